"""The files of a table, and the little that must be known of their contents."""

import contextlib
import errno
import os
import re
import shutil
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

LOCK, DESCRIPTION, INFO = "table.lock", "table.dat", "table.info"
#: The ending of our copy of a storage manager's header, which is there while casacore rewrites it.
HEADER_COPY = ".polclean-copy"
#: A lock file begins with this many bytes of requests, and then the length of its record.
_REQUESTS = 260
_MAGIC = b"\xbe" * 4


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="polclean-") as folder:
        yield Path(folder)


def reserve(folder: Path, size: int) -> IO[bytes]:
    """Hold `size` bytes of disk until the returned file is closed."""
    with contextlib.ExitStack() as on_error:
        file = on_error.enter_context(tempfile.TemporaryFile(dir=folder))
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        elif shutil.disk_usage(folder).free < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        on_error.pop_all()
    return file


def is_misread(path: Path) -> bool:
    """casacore expands ``$`` and ``~`` in a name, and takes ``::`` for a subtable."""
    return bool(re.search(r"[$~]|::", str(path)))


def is_plain(path: Path) -> bool:
    """False for a selection from another table, or for a concatenation such as a multi-MS."""
    with (path / DESCRIPTION).open("rb") as file:
        return not re.search(b"RefTable|ConcatTable", file.read(64))


def manager_files(path: Path) -> list[tuple[Path, int]]:
    """Return the files of a table's storage managers, each with its manager's number."""
    found = (
        (file, re.fullmatch(r"table\.f(\d+)(i|_TSM\d+)?", file.name)) for file in path.iterdir()
    )
    return sorted((file, int(match[1])) for file, match in found if match)


def torn_headers(path: Path) -> dict[str, Path]:
    """Return, by name, the copy of each header that a kill has cut short."""
    copies = {copy.stem: copy for copy in path.glob("table.f*" + HEADER_COPY)}
    return {
        name: copy
        for name, copy in copies.items()
        if (path / name).exists() and not _is_whole(path / name) and _is_whole(copy)
    }


def _is_whole(header: Path) -> bool:
    content = header.read_bytes()
    return len(content) > 8 and content[:8] == _MAGIC + struct.pack(">I", len(content) - 4)


def counts_rows(lock: bytes) -> bool:
    return len(lock) > _REQUESTS + 4


def lock_content(rows: int, columns: int) -> bytes:
    """Return a lock file that says how large its table is, as casacore's TableSyncData does."""

    def named(name: bytes, content: bytes) -> bytes:
        body = struct.pack(">I", len(name)) + name + struct.pack(">I", 1) + content
        return struct.pack(">I", len(body) + 4) + body

    changes = struct.pack(">II", 1, 1) + named(b"Block", struct.pack(">I", 0))
    record = _MAGIC + named(b"sync", struct.pack(">II", rows, columns) + changes)
    return bytes(_REQUESTS) + struct.pack(">I", len(record)) + record


def stored_rows(path: Path) -> int | None:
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
