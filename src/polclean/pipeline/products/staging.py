"""Replacing a set of files as one, whatever interrupts it.

    with Staging(prefix) as staging:       # one holder at a time; finishes a cut-off commit
        write(staging.new / "field.model")
        staging.commit()                   # now beside the prefix, in place of the old one

All work happens in the folder PREFIX.partial. A commit first writes a journal there, then moves
every old file out, and only then every new file in. So old and new are never seen together, and
whoever finds a journal can finish the job.
"""

import contextlib
import errno
import json
import os
import shutil
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import filelock

from polclean.errors import InputError
from polclean.tables import refuse_if_open

_LOCK = "polclean.lock"
#: A file name has 255 bytes, and this leaves room for the longest ending.
_LONGEST_PREFIX = 230
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Staging:
    """The folder in which files are prepared, and the sole right to write under a prefix."""

    def __init__(self, prefix: str | os.PathLike[str]) -> None:
        self.prefix = Path(prefix).absolute()
        self.folder = self.prefix.with_name(self.prefix.name + ".partial")
        #: What is written here is moved beside the prefix by `commit`, under the same name.
        self.new = self.folder / "new"
        #: For intermediate files. Emptied on entry and on exit.
        self.scratch = self.folder / "scratch"
        #: What is written here outlives a failure, until a commit succeeds.
        self.saved = self.folder / "saved"
        #: True if entering finished an earlier commit that had been cut off.
        self.repaired = False
        self._old = self.folder / "old"
        self._journal = self.folder / "journal.json"

    def __enter__(self) -> "Staging":
        self._created = [folder for folder in self.folder.parents if not folder.exists()]
        self._unlock = self._lock()
        try:
            self.repaired = self._journal.exists()
            if self.repaired:
                self._refuse_open_tables(json.loads(self._journal.read_text()))
                self._finish_commit()
            for folder in (self._old, self.new, self.scratch):
                remove(folder)
                folder.mkdir()
            self.saved.mkdir(exist_ok=True)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        with contextlib.suppress(OSError):
            if not self._journal.exists():
                for path in (self._old, self.new, self.scratch, self._journal.with_suffix(".tmp")):
                    remove(path)
                _prune(self.saved)
            if all(path.stem == Path(_LOCK).stem for path in self.folder.iterdir()):
                (self.folder / _LOCK).unlink()
        self._unlock()
        with contextlib.suppress(OSError):
            for folder in (self.folder, *self._created):
                folder.rmdir()

    def commit(self, *, retire: Iterable[str] = (), last: str = "") -> None:
        """Move everything in `new` beside the prefix, and delete the files named in `retire`.

        The file named `last` leaves first and arrives last: where it is, its set is whole.
        """
        names = sorted((path.name for path in self.new.iterdir()), key=lambda name: name == last)
        journal = {"new": names, "retire": [name for name in retire if name not in names]}
        if any(os.path.lexists(self.prefix.parent / name) for name in names + journal["retire"]):
            _flush_to_disk(self.new)  # Before the only other copy is given up.
        self._refuse_open_tables(journal)
        temporary = self._journal.with_suffix(".tmp")
        temporary.write_text(json.dumps(journal))
        with _signals_deferred():
            temporary.replace(self._journal)
            try:
                self._finish_commit()
            except OSError:
                self._undo_commit(names)
                raise

    def _refuse_open_tables(self, journal: dict[str, list[str]]) -> None:
        waiting = [name for name in journal["new"] if os.path.lexists(self.new / name)]
        refuse_if_open(self.prefix.parent / name for name in journal["retire"] + waiting)

    def _finish_commit(self) -> None:
        journal = json.loads(self._journal.read_text())
        waiting = [name for name in journal["new"] if os.path.lexists(self.new / name)]
        for name in reversed(journal["retire"] + waiting):
            if os.path.lexists(self.prefix.parent / name):
                (self.prefix.parent / name).rename(self._old / name)
        for name in waiting:
            (self.new / name).rename(self.prefix.parent / name)
        shutil.rmtree(self.saved, ignore_errors=True)
        self._journal.unlink()

    def _undo_commit(self, names: list[str]) -> None:
        for name in reversed(names):
            if not os.path.lexists(self.new / name):
                (self.prefix.parent / name).rename(self.new / name)
        for path in list(self._old.iterdir()):
            path.rename(self.prefix.parent / path.name)
        self._journal.unlink()

    def _lock(self) -> Callable[[], object]:
        while True:
            try:
                self._make_folder()
                return _acquire(self.folder / _LOCK).release
            except filelock.Timeout as held:
                is_soft = Path(held.lock_file).name != _LOCK  # That kind can outlive its run.
                way_out = (
                    f"delete {held.lock_file} if it has died" if is_soft else "choose another `out`"
                )
                raise InputError(
                    f"Another run is writing {self.prefix}. Wait for it, or {way_out}."
                ) from None
            except FileNotFoundError as error:
                # Its last holder has just removed the folder, unless it cannot be made at all.
                if error.filename != str(self.folder / _LOCK):
                    raise self._unwritable(error) from None
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise
                raise self._unwritable(error) from None

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(
            f"Cannot write in {self.prefix.parent}: {error.strerror}. Choose another `out`."
        )

    def _make_folder(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            if self.folder.is_file() or _LOCK not in ([*os.listdir(self.folder)] or [_LOCK]):  # noqa: PTH208
                raise InputError(
                    f"{self.folder} is in the way, and polclean did not make it. "
                    "Move it, or choose another `out`."
                )
        self.folder.mkdir(parents=True, exist_ok=True)


def check_prefix(out: str | None) -> None:
    """Raise InputError unless file names can begin with `out`."""
    if not out:
        raise InputError("No `out` is given. It is the prefix of the products, such as clean.")
    if out.endswith(("/", os.sep)) or Path(out).name in ("", ".."):
        raise InputError(
            f"`out` is the prefix of the products, not a folder. Try {Path(out) / 'clean'}."
        )
    if len(os.fsencode(Path(out).name)) > _LONGEST_PREFIX:
        raise InputError("`out` is too long to begin a file name. Choose a shorter one.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of `path` only once it is whole."""
    temporary = path.with_suffix(f".{os.urandom(6).hex()}")
    try:
        with temporary.open("xb") as file:
            yield file
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there. A link is deleted, never what it points to."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _acquire(path: Path) -> filelock.BaseFileLock:
    """Lock `path` until the process ends at the latest, or raise filelock.Timeout.

    A holder deletes the file before it lets go, and filelock takes no lock on a deleted file.
    """
    lock: filelock.BaseFileLock = filelock.FileLock(
        path, timeout=0, thread_local=False, fallback_to_soft=False
    )
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        # As on Lustre without flock. filelock's own fallback knows only one of these errors.
        path.touch()  # It marks the folder as ours.
        lock = filelock.SoftFileLock(path.with_suffix(".held"), timeout=0, thread_local=False)
        lock.acquire()
    return lock


def _prune(folder: Path) -> None:
    if folder.is_dir() and not any(path.is_file() for path in folder.rglob("*")):
        shutil.rmtree(folder)


def _flush_to_disk(folder: Path) -> None:
    for path in folder.rglob("*"):
        if path.is_file() and os.access(path, os.W_OK):
            with path.open("r+b") as file:
                os.fsync(file.fileno())


@contextlib.contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and a batch system's SIGTERM until the block has ended."""
    caught: list[int] = []
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is not None:
                previous[number] = signal.signal(number, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        for pending in caught:
            signal.raise_signal(pending)
