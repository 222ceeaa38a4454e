"""Reading a table without changing it.

casacore misreads some names, writes to ``table.lock`` even when it only reads, and waits for a
lock for ever. So it is given a stand-in: a temporary folder of links to the table's files, with a
lock file of its own.
"""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from polclean.errors import InputError
from polclean.tables import files, locks
from polclean.tables.table import Table, backend


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Table]:
    """Yield the table as it is now, with what this process has not yet flushed."""
    kind = backend()
    if files.is_plain(path):
        with files.scratch_folder() as scratch:
            table = kind.open(_stand_in(path, scratch), "usernoread")
            with contextlib.closing(table):
                yield table
        return
    if files.is_misread(path):  # It finds its parts by where it is, so it can have no stand-in.
        raise InputError(f"{path} refers to other tables, so its path cannot hold $, ~ or ::.")
    # User locking would be imposed on this process's other handles of the parts.
    table = kind.open(path, "autonoread")
    try:
        for part in table.parts(path):
            locks.snapshot(part)
        yield table
    finally:
        table.let_go()


def copy_table(path: Path | str, target: Path | str) -> Path:
    """Copy a table and its subtables as they are now. A plain copy would drop their locks."""
    saved = {lock: locks.snapshot(lock.parent) for lock in Path(path).rglob(files.LOCK)}
    shutil.copytree(path, target, ignore=shutil.ignore_patterns(files.LOCK))
    for lock, content in saved.items():
        (target / lock.relative_to(path)).write_bytes(content)
    return Path(target)


def _stand_in(path: Path, scratch: Path) -> Path:
    lock = locks.snapshot(path)
    if not files.counts_rows(lock) and (rows := files.stored_rows(path)):
        lock = files.lock_content(rows, 0)  # Columns are counted only on taking a lock.
    folder, real = scratch / "table", scratch / "real"
    folder.mkdir()
    real.symlink_to(path.absolute())  # casacore expands the text of a link too.
    copies = files.torn_headers(real)
    for entry in real.iterdir():
        if entry.name != files.LOCK:
            (folder / entry.name).symlink_to(copies.get(entry.name, entry))
    if lock:
        (folder / files.LOCK).write_bytes(lock)
    return folder
