"""Measurement sets."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from polclean.errors import InputError
from polclean.tables import Record, Table, is_plain, manager_files, reading
from polclean.visibilities.ms.subtables import DescribedSet
from polclean.visibilities.rows import (
    CHUNK,
    Array,
    Rows,
    Window,
)

MODEL = "MODEL_DATA"
#: How the names of former model columns begin, which have been set aside.
PRIVATE = "POLCLEAN_"
#: The keyword that MODEL_DATA has while a model is being saved in it.
UNFINISHED = "POLCLEAN_UNFINISHED"
#: Rows of a scalar column that are read at once.
_SCALARS = 2**18


class MeasurementSet(DescribedSet):
    format = "ms"

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.readable(), reading(path) as main:
            if not all(name in main for name in ("UVW", "DATA_DESC_ID", "FIELD_ID")):
                raise InputError(f"{path} is a CASA table, but not a measurement set.")
            self.row_count = len(main)
            if not self.row_count:
                raise InputError(f"{path} has no rows.")
            self.start = float(main.cell("TIME", 0))
            self.columns = _data_columns(main)
            self._places = {
                name: main.linked(main.tool.getkeyword(name), path)
                for name in main.tool.keywordnames()
                if name.isupper() and not (path / name).is_dir()
                if isinstance(main.tool.getkeyword(name), str)
            }
            pairs: set[int] = set()
            for start in range(0, len(main), _SCALARS):
                count = min(_SCALARS, len(main) - start)
                setup, field = (
                    main.get(name, start, count) for name in ("DATA_DESC_ID", "FIELD_ID")
                )
                pair = setup.astype(np.int64) << 32 | field
                pairs.update(pair[np.flatnonzero(np.diff(pair, prepend=~pair[0]))].tolist())
            used = [divmod(pair, 2**32) for pair in pairs]
            #: The DATA_DESC_ID of each of `windows`.
            self.setups = sorted({setup for setup, _ in used})
            self._describe(main, used)

    @contextlib.contextmanager
    def readable(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (RuntimeError, OSError, IndexError, KeyError, ValueError) as error:
            raise InputError(
                f"{self.path} cannot be read as a measurement set: it is damaged or incomplete "
                f"({error}). Copy or export it again."
            ) from None

    def stored_in(self, column: str) -> list[Path]:
        """All but the model column, and the description that saving it changes."""
        self._refuse_unfinished(column)
        if not is_plain(self.path):
            return [self.path]
        with self.readable(), reading(self.path) as main:
            needed = {
                number
                for number, manager in main.managers().items()
                if column in manager["COLUMNS"] or not holds_only_models(manager)
            }
        subtables = ("DATA_DESCRIPTION", "SPECTRAL_WINDOW", "POLARIZATION", "FIELD")
        return [file for file, number in manager_files(self.path) if number in needed] + [
            self.place_of(name) for name in subtables
        ]

    def _refuse_unfinished(self, column: str) -> None:
        if column != MODEL:
            return
        with self.readable(), reading(self.path) as main:
            for part in [self.path] if is_plain(self.path) else main.parts(self.path):
                with reading(part) as table:
                    if UNFINISHED in table.tool.colkeywordnames(MODEL):
                        raise InputError(
                            f"{MODEL} of {part} is unfinished: a run was stopped while it saved "
                            "its model. Repeat that run with `save_model` and `resume`."
                        )

    def read(
        self, column: str, fields: Collection[int], channels: Mapping[int, Array]
    ) -> Iterator[Rows]:
        self._refuse_unfinished(column)
        with self.readable(), reading(self.path) as main:
            widest = {index: int(np.ptp(chosen)) + 1 for index, chosen in channels.items()}
            for index, numbers in self.chunks(main, widest, fields):
                with contextlib.ExitStack() as stack:
                    table, start = main, int(numbers[0])
                    if numbers[-1] - start >= len(numbers):
                        table, start = stack.enter_context(main.selected(numbers)), 0
                    chunk = _Chunk(table, start, len(numbers), self.windows[index], channels[index])
                    rows = chunk.rows(column)
                yield rows

    def chunks(
        self, main: Table, widths: Mapping[int, int], fields: Collection[int] | None = None
    ) -> Iterator[tuple[int, Array]]:
        """Yield a window's index and row numbers. `widths` has the channels read from each."""
        for start in range(0, self.row_count, _SCALARS):
            count = min(_SCALARS, self.row_count - start)
            setups = main.get("DATA_DESC_ID", start, count)
            if fields is not None:
                setups[~np.isin(main.get("FIELD_ID", start, count), list(fields))] = -1
            for index, width in widths.items():
                numbers = start + np.flatnonzero(setups == self.setups[index])
                step = max(1, CHUNK // width)
                for first in range(0, len(numbers), step):
                    yield index, numbers[first : first + step]


def holds_only_models(manager: Record) -> bool:
    """Whether a storage manager's files hold nothing else, such as data or flags."""
    return all(name == MODEL or name.startswith(PRIVATE) for name in manager["COLUMNS"])


def _data_columns(main: Table) -> list[str]:
    names = [
        name
        for name in main.tool.colnames()
        if not name.startswith(PRIVATE) and "complex" in main.tool.coldatatype(name).lower()
    ]
    filled = [name for name in names if main.tool.iscelldefined(name, 0)]
    return sorted(filled, key=lambda name: (name != "CORRECTED_DATA", name != "DATA"))


class _Chunk:
    """Consecutive rows of one window."""

    def __init__(self, table: Table, start: int, count: int, window: Window, channels: Array):
        self._table, self._start, self._count = table, start, count
        self._window, self._channels = window, channels

    def rows(self, column: str) -> Rows:
        data = self._spectra(column).astype(np.complex64, copy=False)
        flags = self._spectra("FLAG") if self._is_filled("FLAG") else np.zeros(data.shape, bool)
        flags[self._get("FLAG_ROW")] = True
        return Rows(
            self._get("UVW"),
            self._get("TIME"),
            np.stack([self._get("ANTENNA1"), self._get("ANTENNA2")], 1),
            self._window.frequencies[self._channels],
            self._window.correlations,
            data,
            np.broadcast_to(self._weights().astype(np.float32, copy=False), data.shape),
            flags,
        )

    def _get(self, column: str) -> Array:
        return self._table.get(column, self._start, self._count)

    def _is_filled(self, column: str, row: int = 0) -> bool:
        return column in self._table and self._table.tool.iscelldefined(column, self._start + row)

    def _spectra(self, column: str) -> Array:
        expected = (len(self._window.frequencies), len(self._window.correlations))
        if (shape := self._table.cell(column, self._start).shape) != expected:
            raise ValueError(f"{column} has cells of shape {shape} where {expected} is declared")
        if len(self._channels) == expected[0]:
            return self._get(column)
        part = slice(int(self._channels[0]), int(self._channels[-1]) + 1)
        values = self._table.get(column, self._start, self._count, part)
        return (
            values
            if values.shape[1] == len(self._channels)
            else values[:, self._channels - part.start]
        )

    def _weights(self) -> Array:
        """WEIGHT_SPECTRUM in the rows that have it, else WEIGHT, else 1."""
        spectrum = "WEIGHT_SPECTRUM"
        if self._is_filled(spectrum):
            with contextlib.suppress(RuntimeError, ValueError):
                return self._spectra(spectrum)
        shape = (len(self._window.frequencies), len(self._window.correlations))
        if self._is_filled("WEIGHT"):
            weights = self._get("WEIGHT")[:, None]
        else:
            weights = np.ones((self._count, 1, shape[1]))
        if self._is_filled(spectrum) or self._is_filled(spectrum, self._count - 1):
            weights = np.repeat(weights, len(self._channels), axis=1)
            for row in range(self._count):
                if self._is_filled(spectrum, row):
                    cell = self._table.cell(spectrum, self._start + row)
                    if cell.shape == shape:
                        weights[row] = cell[self._channels]
        return weights
