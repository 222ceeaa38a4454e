"""One small interface over the tables of python-casacore and of casatools.

Arrays go in and out in NumPy's order, slowest axis first. Corners are in CASA's, fastest first.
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

from polclean.errors import InputError
from polclean.images.axes import Array

Record = dict[str, Any]


class Table:
    """A table of python-casacore. `tool` has the methods whose names both libraries share."""

    module = "casacore.tables"

    def __init__(self, tool: Any) -> None:
        self.tool = tool

    @classmethod
    def open(cls, path: Path) -> "Table":
        return cls(_casacore_table()(str(path), ack=False))

    @classmethod
    def create(cls, path: Path, columns: Record, managers: Record, rows: int) -> "Table":
        return cls(_casacore_table()(str(path), columns, nrow=rows, dminfo=managers, ack=False))

    def keywords(self) -> Record:
        return self.tool.getkeywords()

    def put_keywords(self, keywords: Record) -> None:
        self.tool.putkeywords(keywords)

    def sizes(self, column: str) -> list[int]:
        return _numbers(self.tool.getcolshapestring(column, 0, 1)[0])[::-1]

    def get(self, column: str, first: Sequence[int], last: Sequence[int]) -> Array:
        return self.tool.getcellslice(column, 0, list(first[::-1]), list(last[::-1]))

    def put(self, column: str, first: Sequence[int], last: Sequence[int], values: Array) -> None:
        values = np.ascontiguousarray(values)
        self.tool.putcellslice(column, 0, values, list(first[::-1]), list(last[::-1]))

    def texts(self, column: str) -> list[str]:
        """Return a column of text, without any rows that are not UTF-8."""
        texts = []
        for row in range(self.tool.nrows()):
            with contextlib.suppress(UnicodeError):
                texts.append(str(self.tool.getcell(column, row)))
        return texts

    def close(self) -> None:
        self.tool.close()


class CasatoolsTable(Table):
    """A table of casatools, whose arrays are in CASA's order."""

    module = "casatools"

    @classmethod
    def open(cls, path: Path) -> "Table":
        tool = import_module(cls.module).table()
        tool.open(str(path))
        return cls(tool)

    @classmethod
    def create(cls, path: Path, columns: Record, managers: Record, rows: int) -> "Table":
        tool = import_module(cls.module).table()
        tool.create(str(path), columns, dminfo=managers, nrow=rows)
        return cls(tool)

    def keywords(self) -> Record:
        return _transposed(super().keywords())

    def put_keywords(self, keywords: Record) -> None:
        super().put_keywords(_transposed(keywords))

    def sizes(self, column: str) -> list[int]:
        return super().sizes(column)[::-1]

    def get(self, column: str, first: Sequence[int], last: Sequence[int]) -> Array:
        return self.tool.getcellslice(column, 0, list(first), list(last), [1] * len(first)).T

    def put(self, column: str, first: Sequence[int], last: Sequence[int], values: Array) -> None:
        values = np.ascontiguousarray(values).T
        self.tool.putcellslice(column, 0, values, list(first), list(last), [1] * len(first))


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
        "CASA images need python-casacore or casatools: run 'pip install python-casacore' (on "
        f"Linux x86_64) or 'pip install casatools casadata', or use FITS images{problems}"
    )


def _is_installed(name: str) -> bool:
    with contextlib.suppress(ImportError, ValueError):
        return find_spec(name) is not None
    return False


def _numbers(text: str) -> list[int]:
    return [int(part) for part in text.strip("[]").split(",")]


def _transposed(value: Any) -> Any:
    """Swap the order of a record's matrices, and give its arrays of text as lists."""
    if isinstance(value, dict):
        return {key: _transposed(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype.kind == "U" and value.ndim == 1 else value.T
    return value
