"""Writing MODEL_DATA through casacore, in files that hold neither data nor flags.

A column that has a storage manager to itself is overwritten, so that other handles follow. Any
other is renamed and copied to a new one. No column is ever removed once it is on disk: casacore
deletes its files before it updates the table, which does not open in between.

While cells are written, the keyword `UNFINISHED` says which. A new column joins the table only
when it is flushed, which is when it is whole.
"""

import contextlib
import errno
import itertools
import json
import math
import os
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

import numpy as np

from polclean.errors import InputError, PolcleanError
from polclean.tables import Table, Update, is_plain, manager_files, reading, updating
from polclean.visibilities.bands import Subband
from polclean.visibilities.gridding import SINGLE_ACCURACY, Gridder
from polclean.visibilities.imaging import Prediction, Reporter, room
from polclean.visibilities.mosaic.facets import Direction, Facet
from polclean.visibilities.mosaic.layout import Layout
from polclean.visibilities.mosaic.patches import Patches
from polclean.visibilities.ms.reader import (
    MODEL,
    PRIVATE,
    UNFINISHED,
    MeasurementSet,
    holds_only_models,
)
from polclean.visibilities.ms.virtual_model import clear_virtual_model, has_virtual_model
from polclean.visibilities.rows import CHUNK, Array
from polclean.visibilities.selection import Part, Selection, is_sound
from polclean.visibilities.stokes import from_sky, replace_stokes

#: Gives a plane's models of I, QU and V, from its index in the selection's bands.
Models = Callable[[int], Mapping[str, Prediction]]
#: By field number: the "stokes" that are written, and by DATA_DESC_ID a bit mask of "channels".
_Extents = dict[str, dict]

#: A folder that version 0.2.0 leaves in a set if it is killed.
_FORMER_SCRATCH = ".polclean-model"
#: The storage managers that overwrite a part of a cell exactly. Dysco is not one.
_REWRITABLE = ("StandardStMan", "TiledShapeStMan", "TiledColumnStMan", "TiledDataStMan")
#: The correlations that are 1 in CASA's default model, an unpolarised point of 1 Jy.
_PARALLEL = ("RR", "LL", "XX", "YY", "I")
#: Samples of each correlation in a tile of a new column, and the most channels among them.
_TILE_SAMPLES, _TILE_CHANNELS = 8192, 16


def check_model_column(selection: Selection, stokes: Iterable[str] = "QU") -> None:
    """Refuse, before any imaging, what `save_model` could not write to."""
    for part in selection.parts:
        path = part.file.path
        if not isinstance(part.file, MeasurementSet):
            raise InputError(
                f"{path} is UVFITS, which has no model column. Leave out `save_model`, or convert "
                "the file with CASA's importuvfits."
            )
        if not is_plain(path):
            raise InputError(
                f"{path} only refers to other measurement sets. For `save_model`, give those."
            )
        if part.column == MODEL:
            raise InputError(
                f"`save_model` would replace {MODEL}, which is the column to be imaged."
            )
        if not all(os.access(entry, os.W_OK) for entry in (path, *path.glob("table.*"))):
            raise InputError(f"{path} is read-only. Leave out `save_model`, or work on a copy.")
        if any(path.glob("table.mf*")):
            raise InputError(
                f"{path} keeps all its columns in one file, so saving a model would put the data "
                "at risk. Leave out `save_model`, or copy the set with CASA's split."
            )
        with part.file.readable(), reading(path) as table:
            _left_unfinished(table, part, stokes)
            if _is_in_multi_ms(part.file) and not _is_rewritable(
                table, part.file, _filled_chunks(part.file)
            ):
                raise InputError(
                    f"{path} needs a new {MODEL}, but its multi-MS does not open while the parts' "
                    "columns differ. Add it to the multi-MS with CASA's clearcal(addmodel=True)."
                )


def save_model(
    selection: Selection,
    layout: Layout,
    models: Models,
    memory: float = math.inf,
    threads: int = 1,
    report: Reporter = lambda step, done: None,
) -> list[str]:
    """Predict the selected fields and channels. Other rows, channels and Stokes keep theirs.

    Returns warnings of what else has changed in the sets, or is amiss.
    """
    gridder, bands = Gridder(layout.patch or layout.grid, threads), selection.bands
    most = room(layout.grid, memory)
    warnings: list[str] = []
    stokes = {name for index in range(len(bands)) for name in "".join(models(index))}
    for number, part in enumerate(selection.parts):
        if not part.fields:
            continue
        try:
            with _saving(part, stokes, warnings) as (table, is_first):
                for index, band in enumerate(bands):
                    if (channels := part.within(band)) and (model := models(index)):
                        for own, seen in _views(selection, layout, band, model):
                            for one in own.parts[number].by_direction:
                                known = gridder, own.facet, one.fields[0].direction, seen
                                _predict(
                                    table,
                                    one,
                                    channels,
                                    partial(_visibilities, *known),
                                    most,
                                    is_first,
                                )
                    done = number + (index + 1) / len(bands)
                    report("saving the model", done / len(selection.parts))
        except (RuntimeError, OSError) as error:
            if any(os.strerror(code) in str(error) for code in (errno.ENOSPC, errno.EDQUOT)):
                raise PolcleanError(
                    f"The disk that holds {part.file.path} is full. Free some space."
                ) from None
            raise PolcleanError(f"{part.file.path} could not be written ({error}).") from None
    return warnings


@contextlib.contextmanager
def _saving(part: Part, stokes: set[str], warnings: list[str]) -> Iterator[tuple[Table, bool]]:
    """Yield the set with a marked column, and whether that is the set's first model."""
    file, fields = part.file, [field.number for field in part.fields]
    assert isinstance(file, MeasurementSet)
    filled = _filled_chunks(file)
    with contextlib.ExitStack() as stack:
        update = stack.enter_context(updating(file.path))
        table = update.table
        virtual = [update] if has_virtual_model(table, fields) else []
        if (source := file.place_of("SOURCE")).is_dir():
            with reading(source) as sources:
                if has_virtual_model(sources, fields):
                    virtual.append(stack.enter_context(updating(source)))
        shutil.rmtree(file.path / _FORMER_SCRATCH, ignore_errors=True)
        left = _left_unfinished(table, part, stokes)
        marked = left | _extents(part, stokes)
        if _is_rewritable(table, file, filled):
            _mark(update, marked)
            update.protect(MODEL)
            yield table, False
        else:
            is_first = MODEL not in file.columns
            with _new_column(update, file, marked, filled) as former:
                yield table, is_first
            if former:
                warnings.append(
                    f"{MODEL} of {file.path} could not be overwritten safely, and was replaced. "
                    f"The former column is now {former}, which you may remove."
                )
        update.flush()
        for holder in virtual:
            holder.need_room()
            clear_virtual_model(holder, fields)
        update.need_room()
        _mark(update, left)
    if virtual:
        warnings.append(
            f"Removed the virtual model of field {part.fields[0].name!r} from {file.path}, since "
            f"CASA would use it in place of {MODEL}."
        )
    if left:
        warnings.append(
            f"{MODEL} of {file.path} is still unfinished in field {', '.join(left)}. "
            "Save that field's model again before you calibrate it."
        )


def _is_in_multi_ms(file: MeasurementSet) -> bool:
    folder = file.path.resolve().parent
    return folder.name == "SUBMSS" and (folder.parent / "table.dat").is_file()


def _extents(part: Part, stokes: Iterable[str]) -> _Extents:
    assert isinstance(part.file, MeasurementSet)
    channels = {
        str(part.file.setups[index]): hex(sum(1 << number for number in chosen.tolist()))
        for index, chosen in part.channels.items()
    }
    extent = {"stokes": "".join(sorted(stokes)), "channels": channels}
    return {str(field.number): extent for field in part.fields}


def _left_unfinished(table: Table, part: Part, stokes: Iterable[str]) -> _Extents:
    """Return what is unfinished in other fields. Refuse to keep any of it in the imaged one."""
    if MODEL not in table or UNFINISHED not in table.tool.colkeywordnames(MODEL):
        return {}
    left = json.loads(table.tool.getcolkeyword(MODEL, UNFINISHED))
    for field, now in _extents(part, stokes).items():
        then = left.pop(field, now)
        if set(then["stokes"]) - set(now["stokes"]) or any(
            int(mask, 16) & ~int(now["channels"].get(setup, "0"), 16)
            for setup, mask in then["channels"].items()
        ):
            raise InputError(
                f"{MODEL} of {part.file.path} is unfinished: a run was stopped while it saved "
                f"Stokes {then['stokes']} of field {field}, and this run would not replace all of "
                "that. Save at least the same Stokes parameters, windows and channels, or remove "
                "the column with CASA's delmod(scr=True)."
            )
    return left


def _mark(update: Update, unfinished: _Extents) -> None:
    if unfinished:
        update.table.tool.putcolkeyword(MODEL, UNFINISHED, json.dumps(unfinished))
    else:
        update.table.tool.removecolkeyword(MODEL, UNFINISHED)
    update.flush()
    if unfinished:
        update.need_room()


def _cells(table: Table, file: MeasurementSet) -> Iterator[tuple[Array, Array]]:
    """Yield the numbers of all rows in chunks, each with CASA's default model for one cell."""
    widths = {index: len(window.frequencies) for index, window in enumerate(file.windows)}
    for index, numbers in file.chunks(table, widths):
        point = np.isin(file.windows[index].correlations, _PARALLEL).astype(np.complex64)
        yield numbers, np.tile(point, (widths[index], 1))


def _filled_chunks(file: MeasurementSet) -> set[int]:
    """Return the first row of each chunk in which all the model's cells have the right shape.

    Reading any other at once can crash casacore. This must be known before the set is locked,
    since asking for shapes unlocks it.
    """
    filled = set()
    with reading(file.path) as table:
        for rows, cell in _cells(table, file) if MODEL in table else ():
            with contextlib.suppress(RuntimeError, ValueError):
                if table.shapes(MODEL, rows) == {cell.shape[::-1]}:
                    filled.add(int(rows[0]))
    return filled


def _is_rewritable(table: Table, file: MeasurementSet, filled: set[int]) -> bool:
    """Whether there is a column in which writing changes the cells' bytes and no others."""
    manager = next((one for one in table.managers().values() if MODEL in one["COLUMNS"]), None)
    if not (manager and manager["TYPE"] in _REWRITABLE and holds_only_models(manager)):
        return False
    return all(rows[0] in filled for rows, _ in _cells(table, file))


@contextlib.contextmanager
def _new_column(
    update: Update, file: MeasurementSet, marked: _Extents, filled: set[int]
) -> Iterator[str | None]:
    """Add and fill the column, and yield the former one's new name. An exception undoes it all."""
    table, kind = update.table, "TiledShapeStMan"
    update.require_sole_use(f"{MODEL} is added")
    first = file.windows[0]
    channels = min(len(first.frequencies), _TILE_CHANNELS)
    tile = np.array([len(first.correlations), channels, _TILE_SAMPLES // channels], np.int32)
    size = _stored_bytes(_cells(table, file), tile)
    update.need_room(size)
    taken = {*table.tool.colnames(), *(one["NAME"] for one in table.managers().values())}
    name = next(name for n in itertools.count() if (name := f"{PRIVATE}{n}") not in taken)
    column = {"valueType": "complex", "ndim": 2, "option": 0, "maxlen": 0, "comment": "The model"}
    column |= {"dataManagerType": kind, "dataManagerGroup": name}
    column |= {"keywords": {UNFINISHED: json.dumps(marked)}}
    with contextlib.ExitStack() as undo:
        if former := name if MODEL in table else None:
            table.tool.renamecol(MODEL, former)
            undo.callback(table.tool.renamecol, former, MODEL)
        manager = {"TYPE": kind, "NAME": name, "SPEC": {"DEFAULTTILESHAPE": tile}}
        table.tool.addcols({MODEL: column}, manager)
        undo.callback(table.tool.removecols, [MODEL])
        for numbers, cell in _cells(table, file):
            if former and numbers[0] in filled:
                values = table.get_rows(former, numbers).astype(np.complex64, copy=False)
            else:
                values = _first_values(table, former, numbers, cell)
            table.put_rows(MODEL, numbers, values)
        yield former
        # The tiles that are still in casacore's cache must not take the description's room.
        number = next(n for n, one in table.managers().items() if one["NAME"] == name)
        written = sum(f.stat().st_blocks * 512 for f, n in manager_files(file.path) if n == number)
        update.need_room(max(size - written, 0))
        undo.pop_all()


def _stored_bytes(cells: Iterable[tuple[Array, Array]], tile: Array) -> int:
    """Cells of each shape fill whole tiles."""
    rows: Counter[tuple[int, ...]] = Counter()
    for numbers, cell in cells:
        rows[cell.shape[::-1]] += len(numbers)
    tiles = sum(np.prod(-(-np.array([*shape, count]) // tile)) for shape, count in rows.items())
    return int(tiles * np.prod(tile)) * np.dtype(np.complex64).itemsize


def _first_values(table: Table, former: str | None, rows: Array, cell: Array) -> Array:
    """The former column's cells where it has them, and else `cell`."""
    values = np.tile(cell, (len(rows), 1, 1))
    if former:
        for index, row in enumerate(rows.tolist()):
            defined = table.tool.iscelldefined(former, row)
            if defined and (old := table.cell(former, row)).shape == cell.shape:
                values[index] = old
    return values


def _views(
    selection: Selection, layout: Layout, band: Subband, model: Mapping[str, Prediction]
) -> Iterator[tuple[Selection, Mapping[str, Prediction]]]:
    """Each pointing, with the model as it sees it."""
    if not layout.patch:
        yield selection, model
        return
    patches = Patches(layout, layout.grid.shape, selection.quantiles(band))
    views = {name: patches.seen(one, selection.channels_of(band)[0]) for name, one in model.items()}
    for own, patch in zip(layout.pointings(selection), patches, strict=True):
        yield own, {name: view(patch) for name, view in views.items()}


def _visibilities(
    gridder: Gridder,
    facet: Facet,
    direction: Direction,
    model: Mapping[str, Prediction],
    uvw: Array,
    hz: Array,
) -> dict[str, Array]:
    uvw, factors = facet.moved(direction, uvw, hz)
    # One such w would take more planes than all the rest. It was not imaged, and gets zero.
    too_steep = gridder.grid.aliases(uvw * [0, 0, 1], hz)
    predict = partial(gridder.predict, uvw, hz, wanted=None if too_steep is None else ~too_steep)
    found = {}
    for stokes, one in model.items():
        for name, part in zip(stokes, (np.real, np.imag), strict=False):
            found[name] = predict(part(one.image))
            for term in one.terms:
                own = term.accuracy(one.image, SINGLE_ACCURACY)
                found[name] += predict(part(term.image), own) * term.at(hz)
            if factors is not None:
                found[name] *= factors.conj()
    return found


def _predict(
    table: Table,
    part: Part,
    channels: Mapping[int, Array],
    visibilities: Callable[[Array, Array], dict[str, Array]],
    most: float,
    is_first: bool,
) -> None:
    """A first model has only the imaged Stokes parameters: a point is no model of the others."""
    file = part.file
    assert isinstance(file, MeasurementSet)
    for index, chosen in channels.items():
        window, span = file.windows[index], slice(int(chosen[0]), int(chosen[-1]) + 1)
        chosen = chosen[np.argsort(window.frequencies[chosen])]
        chunks = file.chunks(
            table, {index: span.stop - span.start}, [f.number for f in part.fields]
        )
        while batch := [
            numbers for _, numbers in itertools.islice(chunks, int(min(most / CHUNK, 2**20)))
        ]:
            uvw = table.get_rows("UVW", np.concatenate(batch))
            uvw[~is_sound(uvw)] = 0
            predicted = from_sky(visibilities(uvw, window.frequencies[chosen]), part.convention)
            start = 0
            for numbers in batch:
                cells = table.get_rows(MODEL, numbers, span)
                data = cells[:, chosen - span.start]
                if is_first:
                    data[:] = 0
                share = {name: v[start : start + len(numbers)] for name, v in predicted.items()}
                replace_stokes(data, window.correlations, share)
                cells[:, chosen - span.start] = data
                table.put_rows(MODEL, numbers, cells, span)
                start += len(numbers)
