"""Reading a CASA table, through python-casacore or casatools, without changing it.

casacore expands ``$`` and ``~`` in a name, writes to ``table.lock`` even when it only reads, and
waits for a lock for ever. So it is given a stand-in: a temporary folder of links to the files.
"""

import contextlib
import fcntl
import re
import struct
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from polclean.errors import InputError
from polclean.visibilities.rows import Array

LOCK, DESCRIPTION = "table.lock", "table.dat"
#: In seconds.
LOCK_WAIT = 5.0
#: A lock file of no more bytes than this holds no count of rows.
_EMPTY_LOCK = 264
#: Where table.dat holds its version, and then its count of rows.
_VERSION_AT, _ROWS_AT = 17, 21


class Table:
    """A table of either library, with arrays in NumPy's order. No method goes through TaQL."""

    def __init__(self, tool: Any, transposed: bool) -> None:
        self.tool, self._transposed = tool, transposed

    @classmethod
    def open(cls, path: Path, writable: bool = False) -> "Table":
        library = _library()
        locking = {"option": "auto" if writable else "usernoread"}
        if library.__name__ == "casatools":
            tool = library.table()
            tool.open(str(path), lockoptions=locking, nomodify=not writable)
            return cls(tool, True)
        return cls(
            library.table(str(path), readonly=not writable, lockoptions=locking, ack=False), False
        )

    def __len__(self) -> int:
        return int(self.tool.nrows())

    def __contains__(self, column: str) -> bool:
        return column in self.tool.colnames()

    def cell(self, column: str, row: int) -> Array:
        value = np.asarray(self.tool.getcell(column, row))
        return value.T if self._transposed else value

    def get(self, column: str, start: int = 0, count: int = -1, part: slice | None = None) -> Array:
        """Return rows of a column. `part` is a range of channels."""
        if part is None:
            values = self.tool.getcol(column, start, count)
        else:
            values = self.tool.getcolslice(
                column, *self._corners(column, start, part), start, count
            )
        return np.asarray(values).T if self._transposed else np.asarray(values)

    def put(self, column: str, values: Array, part: slice | None = None) -> None:
        """Fill every row of a column."""
        values = values.T if self._transposed else values
        if part is None:
            self.tool.putcol(column, values)
        else:
            self.tool.putcolslice(column, values, *self._corners(column, 0, part))

    def _corners(self, column: str, row: int, part: slice) -> list[list[int]]:
        last = [part.stop - 1, self.cell(column, row).shape[1] - 1]
        return [c[:: -1 if self._transposed else 1] for c in ([part.start, 0], last, [1, 1])]

    @contextlib.contextmanager
    def selected(self, rows: Array) -> Iterator["Table"]:
        with contextlib.closing(
            Table(self.tool.selectrows(rows.tolist()), self._transposed)
        ) as part:
            yield part

    def managers(self) -> dict[int, list[str]]:
        """The columns of each storage manager, by the number in its files' names."""
        return {one["SEQNR"]: list(one["COLUMNS"]) for one in self.tool.getdminfo().values()}

    def close(self) -> None:
        self.tool.close()


def _library() -> Any:
    """Some versions of the two libraries crash together, so one that is loaded wins."""
    for name in (
        ("casatools",) if sys.modules.get("casatools") else ("casacore.tables", "casatools")
    ):
        with contextlib.suppress(Exception):  # casatools fails in its own ways without its data.
            return import_module(name)
    raise InputError(
        "Measurement sets need python-casacore or casatools: run 'pip install python-casacore' "
        "(on Linux x86_64) or 'pip install casatools casadata', or export the data as UVFITS."
    )


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Table]:
    with tempfile.TemporaryDirectory(prefix="polclean-") as scratch:
        lock = b""
        with contextlib.suppress(OSError), (path / LOCK).open("rb") as file:
            wait_for_lock(path, file.fileno(), fcntl.LOCK_SH)
            lock = file.read(2**16)
        with contextlib.closing(Table.open(stand_in(path, Path(scratch), lock))) as table:
            yield table


def wait_for_lock(path: Path, descriptor: int, kind: int) -> None:
    """Take casacore's own lock, which is on the first byte, until the descriptor is closed."""
    deadline = time.monotonic() + LOCK_WAIT
    while True:
        try:
            return fcntl.lockf(descriptor, kind | fcntl.LOCK_NB, 1)
        except (BlockingIOError, PermissionError):
            if time.monotonic() > deadline:
                raise InputError(
                    f"{path} is locked by another process, and still was after {LOCK_WAIT:g} s. "
                    "Close it in CASA, or wait for the job that is writing it."
                ) from None
            time.sleep(0.1)
        except OSError:  # A file system without locks.
            return None


def manager_files(path: Path) -> list[tuple[Path, int]]:
    """Return the files of a table's storage managers, each with its manager's number."""
    found = (
        (file, re.fullmatch(r"table\.f(\d+)(i|_TSM\d+)?", file.name)) for file in path.iterdir()
    )
    return sorted((file, int(match[1])) for file, match in found if match)


def is_plain(path: Path) -> bool:
    """False for a selection from another table, or for a concatenation such as a multi-MS."""
    with (path / DESCRIPTION).open("rb") as file:
        return b"PlainTable" in file.read(64)


def stand_in(path: Path, scratch: Path, lock: bytes) -> Path:
    """Return a table in `scratch` that is made of links to the files of the one at `path`."""
    if not is_plain(path):  # It finds its parts by where it is.
        if re.search(r"[$~]|::", str(path)):
            raise InputError(f"{path} refers to other tables, so its path cannot hold $, ~ or ::.")
        return path
    folder, real = scratch / "table", scratch / "real"
    folder.mkdir()
    real.symlink_to(path.absolute())  # casacore expands the text of a link too.
    for entry in real.iterdir():
        if entry.name not in (LOCK, DESCRIPTION, "table.info"):
            (folder / entry.name).symlink_to(entry)
    description = bytearray((path / DESCRIPTION).read_bytes())
    if len(lock) > _EMPTY_LOCK:
        (folder / LOCK).write_bytes(lock)
    elif description[_VERSION_AT:_ROWS_AT] == b"\0\0\0\2" and (rows := _stored_rows(path)):
        struct.pack_into(">I", description, _ROWS_AT, rows)
    (folder / DESCRIPTION).write_bytes(description)
    return folder


def _stored_rows(path: Path) -> int | None:
    """Ask the storage managers how many rows there are.

    casacore keeps the count up to date in table.lock, and not in table.dat. Archives often leave
    lock files out, and the table then seems to be empty or short.
    """
    for file in sorted(path.glob("table.f*")):
        if re.fullmatch(r"table\.f\d+", file.name):
            with contextlib.suppress(struct.error, ValueError), file.open("rb") as stream:
                head = stream.read(512)
                if (at := head.find(b"\0\0\0\x0aTiledStMan\0\0\0\2")) > 0:
                    return struct.unpack_from(">I", head, at + 23)[0]
                if head[12:25] == b"StandardStMan":
                    order = ">" if head[8] == 0 else "<"
                    version = struct.unpack_from(order + "I", head, 25)[0]
                    fields = struct.unpack_from(order + "10i", head, 30 if version > 2 else 29)
                    size, buckets, first, offset, length = (fields[n] for n in (0, 5, 6, 7, 9))
                    if buckets == 1:
                        stream.seek(512 + first * size + (offset or 8))
                        return _last_row(stream.read(length), order) + 1
    return None


def _last_row(index: bytes, order: str) -> int:
    """The index of a StandardStMan holds a block of each bucket's last row."""
    version, used = struct.unpack_from(order + "II", index, index.index(b"SSMIndex") + 8)
    rows = np.frombuffer(
        index, order + ("u4" if version == 1 else "u8"), used, index.index(b"Block") + 13
    )
    return int(rows[-1]) if used else -1
