"""Reaching a table without letting casacore see its name or touch its lock file.

casacore expands ``$`` and ``~`` in a name, takes ``::`` for a subtable, writes to ``table.lock``
even when it only reads, and waits for a lock for ever. So it is given a stand-in: a temporary
folder of links to the table's files, with a lock file of its own.
"""

import contextlib
import fcntl
import os
import struct
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from polclean.errors import InputError
from polclean.images.casa.tables import CasatoolsTable, Table

#: In seconds.
LOCK_WAIT = 5.0
_LOCK = "table.lock"
_MAX_LOCK_BYTES = 2**16
# Or one thread would take the descriptor that another has open for a moment for CASA's.
_ONE_THREAD = threading.Lock()


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="polclean-") as folder:
        yield Path(folder)


def stand_in(table: Path, folder: Path) -> Path:
    """Make `folder` a stand-in for `table`, once no other process is writing to that."""
    folder.mkdir()
    with _ONE_THREAD, _lock_file(table) as (descriptor, ours):
        if descriptor is not None:
            _wait_for_writer(descriptor)
            if ours:
                _flush(table)
            # The lock file also holds the latest number of rows.
            (folder / _LOCK).write_bytes(os.pread(descriptor, _MAX_LOCK_BYTES, 0))
    # casacore expands the text of a link too, but only of a path's last part.
    real = folder.with_suffix(".real")
    real.symlink_to(table.absolute())
    for entry in real.iterdir():
        if entry.name != _LOCK:
            (folder / entry.name).symlink_to(entry)
    return folder


@contextlib.contextmanager
def _lock_file(table: Path) -> Iterator[tuple[int | None, bool]]:
    """Give a descriptor of the lock file, and say whether this process has the table open.

    Closing any descriptor of a file drops all the process's locks on it. So if CASA has the
    table open here, its own descriptor is borrowed.
    """
    lock = table / _LOCK
    if not (lock.is_file() and os.access(lock, os.R_OK)):
        yield None, False
    elif (borrowed := _open_descriptor(lock)) is not None:
        yield borrowed, True
    else:
        with lock.open("rb") as file:
            yield file.fileno(), False


def _open_descriptor(path: Path) -> int | None:
    wanted = path.stat()
    with contextlib.suppress(OSError):
        for entry in Path("/dev/fd").iterdir():
            with contextlib.suppress(OSError):
                if os.path.samestat(os.fstat(int(entry.name)), wanted):
                    return int(entry.name)
    return None


def _flush(table: Path) -> None:
    """Put on disk what this process has written to a table that it still has open."""
    if sys.modules.get(CasatoolsTable.module):
        for name in sys.modules[CasatoolsTable.module].table().showcache(False):
            if Path(name).exists() and table.samefile(name):
                _flush_through(CasatoolsTable, Path(name))
                return
    if sys.modules.get(Table.module):
        with contextlib.suppress(RuntimeError):
            _flush_through(Table, table.absolute())


def _flush_through(kind: type[Table], path: Path) -> None:
    with contextlib.closing(kind.open(path)) as shared:
        shared.tool.flush()


def _wait_for_writer(descriptor: int) -> None:
    deadline = time.monotonic() + LOCK_WAIT
    while (process := _writer(descriptor)) is not None:
        if time.monotonic() > deadline:
            who = f"process {process}" if process > 0 else "another process"
            raise InputError(
                f"it is locked for writing by {who}, and still was after {LOCK_WAIT:g} s; "
                "close it in CASA or CARTA, or wait for the job that is writing it"
            )
        time.sleep(0.1)


def _writer(descriptor: int) -> int | None:
    """Return the process that holds casacore's write lock, which is on the first byte."""
    if sys.platform == "linux":
        layout, fields = "hhqqi4x", ("type", "whence", "start", "length", "process")
    else:
        layout, fields = "qqihh", ("start", "length", "process", "type", "whence")
    question = {"type": fcntl.F_RDLCK, "length": 1}
    try:
        packed = struct.pack(layout, *(question.get(field, 0) for field in fields))
        packed = fcntl.fcntl(descriptor, fcntl.F_GETLK, packed)
    except OSError:  # A file system without locks.
        return None
    answer = dict(zip(fields, struct.unpack(layout, packed), strict=True))
    return None if answer["type"] == fcntl.F_UNLCK else answer["process"]
