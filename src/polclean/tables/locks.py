"""Who has a table open or locked, in this process and in others.

casacore locks bytes of ``table.lock``: the first to read or write, and the second for as long as
it has the table open. These are POSIX locks. So a process's own never block it, and closing any
descriptor of the file drops them all. Nothing else in polclean may open a lock file.
"""

import contextlib
import fcntl
import os
import struct
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from polclean.errors import InputError
from polclean.tables.files import LOCK, is_misread
from polclean.tables.table import CasatoolsTable, Table

#: In seconds.
LOCK_WAIT = 5.0
#: The bytes that casacore locks.
ACCESS, IN_USE = 0, 1
_MAX_LOCK_BYTES = 2**16
# Or one thread would take the descriptor that another has open for a moment for a library's.
_ONE_THREAD = threading.RLock()


class Holder(NamedTuple):
    #: fcntl's F_RDLCK or F_WRLCK.
    kind: int
    process: int

    def __str__(self) -> str:
        return f"process {self.process}" if self.process > 0 else "another process"


def snapshot(path: Path) -> bytes:
    """Return the lock file, once the table on disk is as its last writer meant it."""
    with _ONE_THREAD:
        if descriptors := own_descriptors(path):
            with shared_handle(path) as table:
                if table is not None:
                    table.tool.flush()
                elif _own_locks(descriptors[0]).get(ACCESS) == fcntl.F_WRLCK:
                    raise open_here(path, "may have changes that are not on disk")
        with _lock_file(path) as descriptor:
            if descriptor is None:
                return b""
            if writer := _outlasting(descriptor, ACCESS, fcntl.F_RDLCK):
                raise locked(path, f"for writing by {writer}")
            return os.pread(descriptor, _MAX_LOCK_BYTES, 0)


def holder(path: Path, byte: int, wait: bool = True) -> Holder | None:
    """Return another process that has a lock on this byte, and keeps it through the wait."""
    with _ONE_THREAD, _lock_file(path) as descriptor:
        if descriptor is None:
            return None
        return (_outlasting if wait else _conflict)(descriptor, byte, fcntl.F_WRLCK)


def refuse_if_open(paths: Iterable[Path]) -> None:
    """Raise InputError if a table in one of these folders, which are to be replaced, is open.

    casacore knows a table by its name. A handle would go on showing the old one's contents, and
    write its description over the new one's.
    """
    for path in paths:
        for table in (lock.parent for lock in path.rglob(LOCK)) if path.is_dir() else ():
            if own_descriptors(table):
                raise open_here(path, "cannot be replaced")
            if user := holder(table, IN_USE):
                raise InputError(
                    f"{path} is open in {user}, and cannot be replaced. "
                    "Close it there, as in CASA or CARTA, and run again."
                )


def locked(path: Path, how: str) -> InputError:
    return InputError(
        f"{path}: it is locked {how}, and still was after {LOCK_WAIT:g} s. "
        "Close it in CASA or CARTA, or wait for the job that is using it."
    )


def open_here(path: Path, consequence: str) -> InputError:
    where = "this CASA process" if _casa_names(path) else "this process"
    return InputError(
        f"{path} is open in {where}, and {consequence}. "
        "Close the tool that holds it, as with ia.close() or tb.close()."
    )


def own_descriptors(path: Path) -> list[int]:
    """Return this process's descriptors of the lock file: one for each library and name."""
    found = []
    with _ONE_THREAD, contextlib.suppress(OSError):
        wanted = (path / LOCK).stat()
        for entry in Path("/dev/fd").iterdir():
            with contextlib.suppress(OSError):
                if os.path.samestat(os.fstat(int(entry.name)), wanted):
                    found.append(int(entry.name))
    return found


@contextlib.contextmanager
def shared_handle(path: Path, writable: bool = False) -> Iterator[Table | None]:
    """Yield one more handle of a table that this process has open, or None if none is to be had.

    A library's handles of one name share their caches and locks. Only the default way of locking
    leaves theirs as it is.
    """
    if names := _casa_names(path):
        table: Table | None = CasatoolsTable.open(names[0], writable=writable)
    else:
        table = _join_python_casacore(path, writable)
    try:
        yield table
    finally:
        if table is not None:
            table.let_go()


def _casa_names(path: Path) -> list[Path]:
    return [name for name in CasatoolsTable.open_names() if name.exists() and path.samefile(name)]


def _join_python_casacore(path: Path, writable: bool) -> Table | None:
    """It does not list its tables. A name is one of them if opening it takes no descriptor."""
    before = own_descriptors(path)
    if not (before and sys.modules.get(Table.module)):
        return None
    if writer := _outlasting(before[0], ACCESS, fcntl.F_RDLCK):  # Opening would wait for ever.
        raise locked(path, f"for writing by {writer}")
    held = _own_locks(before[0])
    for name in dict.fromkeys((path.absolute(), path.resolve())):
        if is_misread(name):
            continue
        with contextlib.suppress(RuntimeError):
            table = Table.open(name)
            if own_descriptors(path) == before:
                return Table.open(name, writable=True) if writable else table
            table.close()
        for byte, kind in held.items():  # That has dropped them.
            mode = fcntl.LOCK_EX if kind == fcntl.F_WRLCK else fcntl.LOCK_SH
            fcntl.lockf(before[0], mode | fcntl.LOCK_NB, 1, byte)
    return None


@contextlib.contextmanager
def _lock_file(path: Path) -> Iterator[int | None]:
    """Give a descriptor of the lock file. If a library has one, that is borrowed."""
    lock = path / LOCK
    if borrowed := own_descriptors(path):
        yield borrowed[0]
    elif lock.is_file() and os.access(lock, os.R_OK):
        with lock.open("rb") as file:
            yield file.fileno()
    else:
        yield None


def _own_locks(descriptor: int) -> dict[int, int]:
    """Return the kind of this process's lock on each byte. Only Linux tells."""
    if sys.platform != "linux":
        return {}
    found = {
        byte: _conflict(descriptor, byte, fcntl.F_WRLCK, fcntl.F_OFD_GETLK)
        for byte in (ACCESS, IN_USE)
    }
    return {byte: one.kind for byte, one in found.items() if one and one.process == os.getpid()}


def _outlasting(descriptor: int, byte: int, kind: int) -> Holder | None:
    deadline = time.monotonic() + LOCK_WAIT
    while (found := _conflict(descriptor, byte, kind)) and time.monotonic() < deadline:
        time.sleep(0.1)
    return found


def _conflict(descriptor: int, byte: int, kind: int, ask: int = fcntl.F_GETLK) -> Holder | None:
    """Return what is in the way of a lock of this kind."""
    if sys.platform == "linux":
        layout, fields = "hhqqi4x", ("type", "whence", "start", "length", "process")
    else:
        layout, fields = "qqihh", ("start", "length", "process", "type", "whence")
    question = {"type": kind, "start": byte, "length": 1}
    try:
        packed = struct.pack(layout, *(question.get(field, 0) for field in fields))
        packed = fcntl.fcntl(descriptor, ask, packed)
    except OSError:  # A file system without locks.
        return None
    answer = dict(zip(fields, struct.unpack(layout, packed), strict=True))
    return None if answer["type"] == fcntl.F_UNLCK else Holder(answer["type"], answer["process"])
