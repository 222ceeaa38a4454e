"""Changing a table where it is, through casacore and under its write lock.

Other handles then learn of the change as they do of any program's. casacore's flush has three
weaknesses, which are covered here:

- It replaces ``table.dat`` in one step, but empties a tiled manager's header before it writes it
  again, and the table does not open without that. So a copy is kept meanwhile, and one of
  ``table.info``, which says that the table is a measurement set.
- It records the number of columns in ``table.lock`` afterwards, and trusts that over the table.
- If it fails, as on a full disk, it is tried again in a destructor, which aborts the process. So
  does a failure to write ``table.dat``, for which room is therefore kept and tried.
"""

import contextlib
import ctypes
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from polclean.errors import InputError
from polclean.tables import files, locks
from polclean.tables.stand_in import reading
from polclean.tables.table import Table, backend

#: Room for headers and keywords to grow in a flush.
_SPARE_BYTES = 2**17


class Update:
    """A table that is locked for writing."""

    def __init__(self, path: Path, table: Table) -> None:
        self.path, self.table = path, table
        #: True once a flush has failed.
        self.is_stuck = False
        self._spare = contextlib.ExitStack()

    def need_room(self, size: int = 0) -> None:
        """Raise OSError unless so many bytes are free, and hold enough more for the next flush."""
        self._spare.close()
        self._spare.enter_context(self._reserve(_SPARE_BYTES))
        if size:
            files.reserve(self.path, size).close()

    def require_sole_use(self, change: str) -> None:
        """Another process cannot follow a change of columns, and may write the old ones back."""
        if user := locks.holder(self.path, locks.IN_USE):
            raise InputError(
                f"{self.path} is open in {user}, which could not go on using it after {change}. "
                "Close it there."
            )

    def protect(self, column: str) -> None:
        """Call this before writing cells of a column that is on disk."""
        for number, manager in self.table.managers().items():
            if column in manager["COLUMNS"] and manager["TYPE"].startswith("Tiled"):
                header = self.path / f"table.f{number}"
                _sync(shutil.copy(header, self.path / (header.name + files.HEADER_COPY)))

    def flush(self) -> None:
        self._spare.close()
        try:
            self._reserve(_SPARE_BYTES // 8).close()
            self.table.tool.flush()
        except (RuntimeError, OSError):
            self.is_stuck = True
            raise
        for copy in self.path.glob("table.f*" + files.HEADER_COPY):
            copy.unlink()

    def close(self) -> None:
        self._spare.close()

    def _reserve(self, more: int) -> IO[bytes]:
        return files.reserve(self.path, (self.path / files.DESCRIPTION).stat().st_size + more)


@contextlib.contextmanager
def updating(path: Path) -> Iterator[Update]:
    """Yield a plain table to change. What is written is flushed, even after an exception."""
    with contextlib.ExitStack() as stack:
        if len(descriptors := locks.own_descriptors(path)) > 1:
            raise locks.open_here(path, "not all its handles would see a change")
        _mend_info(path)
        table = _shared(path, stack) if descriptors else _opened(path, stack)
        update = stack.enter_context(contextlib.closing(Update(path, table)))
        update.need_room()
        stack.enter_context(_keeping_info(path))
        try:
            yield update
        finally:
            try:
                if not update.is_stuck:
                    update.flush()
            finally:
                if update.is_stuck:  # It stays open for good, so that no destructor runs.
                    ctypes.pythonapi.Py_IncRef(ctypes.py_object(stack.pop_all()))


def _mend_info(path: Path) -> None:
    """Put back a ``table.info`` that a kill has cut short."""
    info, copy = path / files.INFO, path / (files.INFO + files.HEADER_COPY)
    if info.exists() and copy.exists() and copy.read_bytes().startswith(info.read_bytes()):
        shutil.copyfile(copy, info)


@contextlib.contextmanager
def _keeping_info(path: Path) -> Iterator[None]:
    info, copy = path / files.INFO, path / (files.INFO + files.HEADER_COPY)
    if info.exists():
        shutil.copy(info, copy)
    try:
        yield
    finally:
        if copy.exists() and info.stat().st_size:
            copy.unlink()


def _shared(path: Path, stack: contextlib.ExitStack) -> Table:
    """Join the handles that this process has, and leave them with the locks that they had."""
    table = stack.enter_context(locks.shared_handle(path, writable=True))
    if table is None:
        raise locks.open_here(path, "that handle would not see a change")
    if not table.tool.haslock(True):
        was_reading = table.tool.haslock(False)
        _lock(path, table)
        if was_reading:
            stack.callback(table.tool.lock, False, 1)
        stack.callback(table.tool.unlock)
    table.tool.flush()
    return table


def _opened(path: Path, stack: contextlib.ExitStack) -> Table:
    _mend(path)
    name = path.absolute()
    if files.is_misread(name):
        # casacore expands the text of a link too, but only if the link is a path's last part.
        scratch = stack.enter_context(files.scratch_folder())
        (scratch / "real").symlink_to(name)
        (name := scratch / "table").symlink_to(f"{scratch}/real/.")
    description = path / files.DESCRIPTION
    known = description.stat().st_mtime_ns
    table = backend().open(name, "usernoread", writable=True)
    stack.callback(table.close)
    try:
        _lock(path, table)
    except RuntimeError:  # The number of columns is not the lock file's. The lock has been taken.
        if description.stat().st_mtime_ns != known or not table.tool.haslock(True):
            table.tool.unlock()
            raise
    return table


def _lock(path: Path, table: Table) -> None:
    """casacore tries once a second, and asks the holder to let go."""
    table.tool.lock(True, math.ceil(locks.LOCK_WAIT) + 1)
    if not table.tool.haslock(True):
        user = locks.holder(path, locks.ACCESS, wait=False)
        raise locks.locked(path, f"by {user or 'another process'}")


def _mend(path: Path) -> None:
    """Put back what casacore needs to open the whole table: headers, and the number of rows."""
    lock = locks.snapshot(path)
    for name, copy in files.torn_headers(path).items():
        copy.replace(path / name)
    if not files.counts_rows(lock):
        with reading(path) as table:
            content = files.lock_content(len(table), len(table.tool.colnames()))
        (path / files.LOCK).write_bytes(content)


def _sync(path: Path | str) -> None:
    with Path(path).open("rb") as file:
        os.fsync(file.fileno())
