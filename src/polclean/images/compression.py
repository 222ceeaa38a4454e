"""Files that may be compressed as a whole, as archives serve FITS."""

import contextlib
import functools
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import IO

from polclean.errors import InputError

_MODULES = {b"\x1f\x8b": "gzip", b"BZh": "bz2"}


@contextlib.contextmanager
def open_decompressed(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for reading from its start, through gzip or bzip2 if its content says so."""
    module = _compressor(path)
    try:
        with import_module(module).open(path, "rb") if module else path.open("rb") as file:
            yield file
    except (EOFError, zlib.error) as error:
        raise InputError(f"it is truncated or damaged ({error}); copy it again") from None


def seekable_descriptor(path: Path) -> int:
    """Return a new descriptor of the file's plain bytes, which the caller closes."""
    if not _compressor(path):
        return os.open(path, os.O_RDONLY)
    status = path.stat()
    identity = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return os.dup(_unpacked(path.resolve(), identity).descriptor)


def _compressor(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(3)
    return next((module for magic, module in _MODULES.items() if start.startswith(magic)), None)


class _Unpacked:
    """A nameless temporary copy, which the system removes even if the process is killed."""

    descriptor = -1

    def __init__(self, path: Path, identity: tuple[int, ...]) -> None:
        with open_decompressed(path) as source, tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(source, copy, 2**20)
            copy.flush()
            self.descriptor = os.dup(copy.fileno())

    def __del__(self, close=os.close) -> None:  # type: ignore[no-untyped-def]
        if self.descriptor >= 0:
            close(self.descriptor)


# A cube is opened once per channel, and a run has only a few inputs.
_unpacked = functools.lru_cache(maxsize=8)(_Unpacked)
