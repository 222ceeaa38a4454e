"""One small interface over the tables of python-casacore and of casatools.

Arrays go in and out in NumPy's order, slowest axis first. Corners are in CASA's, fastest first.
No method goes through TaQL.
"""

import contextlib
import functools
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polclean.errors import InputError

Array = NDArray[Any]
Record = dict[str, Any]
#: How the text of a keyword that names another table begins.
LINK = "Table: "


class Table:
    """A table of python-casacore. `tool` has the methods whose names both libraries share."""

    module = "casacore.tables"
    #: The step that turns CASA's order of axes into the library's.
    _order = -1

    def __init__(self, tool: Any) -> None:
        self.tool = tool

    @classmethod
    def open(cls, path: Path, locking: str = "default", writable: bool = False) -> "Table":
        options = {"option": locking}
        return cls(
            _casacore_table()(str(path), readonly=not writable, lockoptions=options, ack=False)
        )

    @classmethod
    def create(cls, path: Path, columns: Record, managers: Record, rows: int) -> "Table":
        return cls(_casacore_table()(str(path), columns, nrow=rows, dminfo=managers, ack=False))

    def __len__(self) -> int:
        return int(self.tool.nrows())

    def __contains__(self, column: str) -> bool:
        return column in self.tool.colnames()

    def keywords(self) -> Record:
        return self.tool.getkeywords()

    def put_keywords(self, keywords: Record) -> None:
        self.tool.putkeywords(keywords)

    def linked(self, link: str, place: Path) -> Path:
        """Return the table that a keyword names. This one is at `place`, however it was opened."""
        path, opened = Path(link.removeprefix(LINK)), Path(self.tool.name())
        for root in (opened, opened.resolve()):
            for seen, real in ((root, place.absolute()), (root.parent, place.absolute().parent)):
                if path.is_relative_to(seen):
                    return real / path.relative_to(seen)
        return path

    def parts(self, place: Path) -> list[Path]:
        """The tables that hold the rows of a selection or a concatenation, which is at `place`."""
        return [Path(name) for name in self.tool.partnames(True)]

    def managers(self) -> dict[int, Record]:
        """Each storage manager's TYPE, NAME and COLUMNS, by the number in its files' names."""
        return {one["SEQNR"]: one for one in self.tool.getdminfo().values()}

    def shapes(self, column: str, rows: Array) -> set[tuple[int, ...]]:
        """The shapes of these cells, in CASA's order. Raises RuntimeError if one is undefined.

        casacore flushes and unlocks the table for this, so it is not for use during an update.
        """
        texts = {text for run in _runs(rows) for text in self.tool.getcolshapestring(column, *run)}
        return {tuple(_numbers(text)[:: self._order]) for text in texts}

    def cell(self, column: str, row: int) -> Array:
        return self._turned(self.tool.getcell(column, row))

    def get(self, column: str, start: int = 0, count: int = -1, part: slice | None = None) -> Array:
        """Return rows of a column. `part` is a range of channels."""
        if part is None:
            return self._turned(self.tool.getcol(column, start, count))
        corners = self._channels(column, start, part)
        return self._turned(self.tool.getcolslice(column, *corners, start, count))

    def get_rows(self, column: str, rows: Array, part: slice | None = None) -> Array:
        return np.concatenate([self.get(column, *run, part) for run in _runs(rows)])

    def put_rows(self, column: str, rows: Array, values: Array, part: slice | None = None) -> None:
        done = 0
        for start, count in _runs(rows):
            some, done = self._turned(values[done : done + count]), done + count
            if part is None:
                self.tool.putcol(column, some, start, count)
            else:
                corners = self._channels(column, start, part)
                self.tool.putcolslice(column, some, *corners, start, count)

    def get_box(self, column: str, first: Sequence[int], last: Sequence[int]) -> Array:
        """Return a part of the first row's cell."""
        return self._turned(self.tool.getcellslice(column, 0, *self._box(first, last)))

    def put_box(
        self, column: str, first: Sequence[int], last: Sequence[int], values: Array
    ) -> None:
        values = self._turned(np.ascontiguousarray(values))
        self.tool.putcellslice(column, 0, values, *self._box(first, last))

    def texts(self, column: str) -> list[str]:
        """Return a column of text, without any rows that are not UTF-8."""
        texts = []
        for row in range(len(self)):
            with contextlib.suppress(UnicodeError):
                texts.append(str(self.tool.getcell(column, row)))
        return texts

    def selected(self, rows: Array) -> contextlib.AbstractContextManager["Table"]:
        """Faster than `get_rows` on scattered rows, but casacore unlocks the table for it."""
        return contextlib.closing(type(self)(self.tool.selectrows(rows.tolist())))

    def close(self) -> None:
        self.tool.close()

    def let_go(self) -> None:
        """Give up this handle only. Closing would unlock the table for all its handles."""
        self.tool = None

    def _turned(self, values: Any) -> Array:
        return np.asarray(values).T if self._order == 1 else np.asarray(values)

    def _channels(self, column: str, row: int, part: slice) -> list[list[int]]:
        return self._box([0, part.start], [self.cell(column, row).shape[1] - 1, part.stop - 1])

    def _box(self, first: Sequence[int], last: Sequence[int]) -> list[list[int]]:
        return [list(corner[:: self._order]) for corner in (first, last, [1] * len(first))]


class CasatoolsTable(Table):
    """A table of casatools, whose arrays are in CASA's order."""

    module = "casatools"
    _order = 1

    @classmethod
    def open(cls, path: Path, locking: str = "default", writable: bool = False) -> "Table":
        tool = import_module(cls.module).table()
        tool.open(str(path), lockoptions={"option": locking}, nomodify=not writable)
        return cls(tool)

    @classmethod
    def create(cls, path: Path, columns: Record, managers: Record, rows: int) -> "Table":
        tool = import_module(cls.module).table()
        tool.create(str(path), columns, dminfo=managers, nrow=rows)
        return cls(tool)

    @classmethod
    def open_names(cls) -> list[Path]:
        """The tables that CASA's tools have open in this process."""
        loaded = sys.modules.get(cls.module)
        return [Path(name) for name in _idle_tool(loaded).showcache(False)] if loaded else []

    def parts(self, place: Path) -> list[Path]:
        """It does not tell. A multi-MS holds its parts, and a selection links to its parent's."""
        if held := sorted(file.parent for file in place.glob("SUBMSS/*/table.dat")):
            return held
        values = map(self.tool.getkeyword, self.tool.keywordnames())
        links = [value for value in values if isinstance(value, str) and value.startswith(LINK)]
        return sorted({self.linked(link, place).parent for link in links})

    def keywords(self) -> Record:
        return _transposed(super().keywords())

    def put_keywords(self, keywords: Record) -> None:
        super().put_keywords(_transposed(keywords))

    def let_go(self) -> None:
        self.close()  # This library's does not unlock.


@functools.cache  # CASA logs a line whenever an unopened one is deleted.
def _idle_tool(casatools: Any) -> Any:
    return casatools.table()


@functools.cache
def _casacore_table() -> Any:
    """Return python-casacore's table class without its row buffer, which would hold the cube."""
    table = import_module(Table.module).table
    return type("table", (table,), {"_makerow": lambda self: setattr(self, "_row", None)})


def backend() -> type[Table]:
    """Choose a library. Some versions of the two crash together, so one that is loaded wins."""
    if sys.modules.get("casatools"):
        return CasatoolsTable
    problems = ""
    for kind in (Table, CasatoolsTable):
        try:
            import_module(kind.module)
        except Exception as error:  # casatools fails in its own ways without its data.
            if _is_installed(kind.module.partition(".")[0]):
                problems += f" ({kind.module} is installed but does not load: {error})"
        else:
            return kind
    raise InputError(
        "Measurement sets and CASA images need python-casacore or casatools: run "
        "'pip install python-casacore' (on Linux x86_64) or 'pip install casatools casadata', "
        f"or use UVFITS and FITS{problems}"
    )


def _is_installed(name: str) -> bool:
    with contextlib.suppress(ImportError, ValueError):
        return find_spec(name) is not None
    return False


def _runs(rows: Array) -> list[tuple[int, int]]:
    """Return the start and the length of each run of consecutive numbers."""
    firsts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
    return list(zip(rows[firsts].tolist(), np.diff(firsts, append=len(rows)).tolist(), strict=True))


def _numbers(text: str) -> list[int]:
    return [int(part) for part in text.strip("[]").split(",")]


def _transposed(value: Any) -> Any:
    """Swap the order of a record's matrices, and give its arrays of text as lists."""
    if isinstance(value, dict):
        return {key: _transposed(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype.kind == "U" and value.ndim == 1 else value.T
    return value
