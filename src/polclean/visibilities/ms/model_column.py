"""Writing MODEL_DATA so that a kill at any moment leaves the old column or the whole new one.

casacore changes a table's files in place. So the column is written in a stand-in, which has its
own table.dat, and becomes part of the set when that one file replaces the set's.
"""

import contextlib
import fcntl
import itertools
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from polclean.errors import InputError, PolcleanError
from polclean.visibilities.grid import Grid
from polclean.visibilities.gridding import Gridder
from polclean.visibilities.imaging import Reporter, room
from polclean.visibilities.ms.casa_tables import (
    DESCRIPTION,
    LOCK,
    Table,
    is_plain,
    manager_files,
    stand_in,
    wait_for_lock,
)
from polclean.visibilities.ms.reader import MODEL, PRIVATE, MeasurementSet
from polclean.visibilities.rows import CHUNK, Array
from polclean.visibilities.selection import LONGEST_BASELINE, Part, Selection
from polclean.visibilities.stokes import replace_stokes

_SCRATCH = ".polclean-model"
#: Gives a plane's images in Jy/pixel, by Stokes parameter, from its index in the selection's bands.
Models = Callable[[int], Mapping[str, Array]]


def check_model_column(selection: Selection) -> None:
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


def save_model(
    selection: Selection,
    grid: Grid,
    models: Models,
    memory: float = math.inf,
    threads: int = 1,
    report: Reporter = lambda step, done: None,
) -> None:
    """Predict the selected field and channels. Other rows, channels and Stokes keep theirs."""
    gridder = Gridder(grid, threads)
    for number, part in enumerate(selection.parts):
        file = part.file
        assert isinstance(file, MeasurementSet)
        try:
            with _changing(file.path) as table:
                new = _add_column(table, file)
                for index, band in enumerate(selection.bands):
                    if channels := part.within(band):
                        _predict(
                            table, new, part, channels, models(index), gridder, room(grid, memory)
                        )
                    done = number + (index + 1) / len(selection.bands)
                    report("saving the model", done / len(selection.parts))
                if MODEL in table:
                    table.tool.renamecol(MODEL, _unused_name(table))
                table.tool.renamecol(new, MODEL)
        except (RuntimeError, OSError) as error:
            raise PolcleanError(
                f"The model could not be saved in {file.path}, which is as it was: {error}"
            ) from None
        # Some storage managers cannot give up a column. It then stays, under its private name.
        with contextlib.suppress(RuntimeError, OSError), _changing(file.path) as table:
            _remove_private_columns(table)


@contextlib.contextmanager
def _changing(path: Path) -> Iterator[Table]:
    """Yield the table to add, rename or remove columns in. No existing cell may be written."""
    with contextlib.ExitStack() as stack:
        lock = os.open(path / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        stack.callback(os.close, lock)
        wait_for_lock(path, lock, fcntl.LOCK_EX)
        shutil.rmtree(path / _SCRATCH, ignore_errors=True)
        (path / _SCRATCH).mkdir()
        stack.callback(shutil.rmtree, path / _SCRATCH, ignore_errors=True)
        # New files must be on the set's own file system, under a name that casacore leaves alone.
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="polclean-"))) / "in"
        scratch.symlink_to(path / _SCRATCH)
        folder = stand_in(path, scratch, os.pread(lock, 2**16, 0))
        with contextlib.closing(Table.open(folder, writable=True)) as table:
            for link in _strays(folder, table.managers()):
                link.unlink()
            yield table
            managers = table.managers()
        written = [entry for entry in folder.glob("table.f*") if not entry.is_symlink()]
        for entry in [*written, folder / DESCRIPTION]:
            with entry.open("rb") as file:
                os.fsync(file.fileno())
            shutil.copymode(path / DESCRIPTION, entry)
            entry.replace(path / entry.name)
        # Other processes learn from this that the columns have changed.
        os.pwrite(lock, (folder / LOCK).read_bytes(), 0)
        for stray in _strays(path, managers):
            stray.unlink()


def _strays(folder: Path, managers: Mapping[int, object]) -> list[Path]:
    """The files of storage managers other than these."""
    return [file for file, number in manager_files(folder) if number not in managers]


def _remove_private_columns(table: Table) -> None:
    private = {name for name in table.tool.colnames() if name.startswith(PRIVATE)}
    kept = {number: names for number, names in table.managers().items() if set(names) - private}
    for link in _strays(Path(table.tool.name()), kept):  # Or casacore would delete through them.
        link.unlink()
    for name in private:
        table.tool.removecols([name])


def _unused_name(table: Table) -> str:
    taken = {*table.tool.colnames(), *(one["NAME"] for one in table.tool.getdminfo().values())}
    return next(name for n in itertools.count() if (name := f"{PRIVATE}{n}") not in taken)


def _add_column(table: Table, file: MeasurementSet) -> str:
    """Add a copy of the model column, or a column of zeros, and return its name."""
    name, kind = _unused_name(table), "TiledShapeStMan"
    shapes = [(len(window.frequencies), len(window.correlations)) for window in file.windows]
    channels = min(shapes[0][0], 16)
    tile = np.array([shapes[0][1], channels, max(1, 8192 // channels)], np.int32)
    column = {"valueType": "complex", "ndim": 2, "option": 0, "maxlen": 0, "keywords": {}}
    column |= {"comment": "The model", "dataManagerType": kind, "dataManagerGroup": name}
    table.tool.addcols(
        {name: column}, {"TYPE": kind, "NAME": name, "SPEC": {"DEFAULTTILESHAPE": tile}}
    )
    for index, numbers in file.chunks(table, {n: shape[0] for n, shape in enumerate(shapes)}):
        with table.selected(numbers) as rows:
            if MODEL in rows and rows.tool.iscelldefined(MODEL, 0):
                rows.put(name, rows.get(MODEL))
            else:
                rows.put(name, np.zeros((len(numbers), *shapes[index]), np.complex64))
    return name


def _predict(
    table: Table,
    column: str,
    part: Part,
    channels: Mapping[int, Array],
    model: Mapping[str, Array],
    gridder: Gridder,
    most: float,
) -> None:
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
            with table.selected(np.concatenate(batch)) as rows:
                uvw = rows.get("UVW")
            uvw[~(np.abs(uvw).sum(axis=1) < LONGEST_BASELINE)] = 0
            predicted = {
                name: gridder.predict(uvw, window.frequencies[chosen], image)
                for name, image in model.items()
            }
            start = 0
            for numbers in batch:
                with table.selected(numbers) as rows:
                    cells = rows.get(column, part=span)
                    data = cells[:, chosen - span.start]
                    share = {name: v[start : start + len(numbers)] for name, v in predicted.items()}
                    replace_stokes(data, window.correlations, share)
                    cells[:, chosen - span.start] = data
                    rows.put(column, cells, span)
                start += len(numbers)
