"""Arrays in a scratch file, so that joined channels need not fit in memory together."""

import math
import mmap
import os
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil
from numpy.typing import DTypeLike

from polclean.engine.interface import Array
from polclean.engine.storage import Storage, stored

_T = TypeVar("_T")
#: Each mapping holds a file descriptor, so many arrays share one.
_SMALLEST_MAPPING = 2**26


class FileStorage:
    """The engine's `Storage`, in a file without a name, which goes when the process does."""

    def __init__(self, folder: Path, resident: int = 0) -> None:
        """Nothing is let go while the process has fewer than `resident` bytes in memory."""
        self._resident, self._process = resident, psutil.Process()
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._mappings: list[mmap.mmap] = []
        self._start = self._used = self._end = 0
        self._lock = threading.Lock()
        #: By size: the places of arrays that are gone. Each major cycle makes its arrays afresh.
        self._free: dict[int, list[tuple[mmap.mmap, int]]] = defaultdict(list)

    def __enter__(self) -> "FileStorage":
        return self

    def __exit__(self, *exception: object) -> None:
        self._mappings.clear()  # Each is unmapped when its last array is gone.
        self._free.clear()
        self._file.close()

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        grains = math.ceil(math.prod(shape) * np.dtype(dtype).itemsize / mmap.ALLOCATIONGRANULARITY)
        size = max(grains, 1) * mmap.ALLOCATIONGRANULARITY
        with self._lock:
            free = self._free[size]
            is_reused = bool(free)
            place = free.pop() if is_reused else self._append(size)
        array: Array = np.ndarray(shape, dtype, *place)
        if is_reused:
            array.fill(0)
        weakref.finalize(array, free.append, place).atexit = False
        return array

    def _append(self, size: int) -> tuple[mmap.mmap, int]:
        if self._used + size > self._end:
            self._map(max(size, _SMALLEST_MAPPING, self._end))
        if hasattr(os, "posix_fallocate"):
            # A full disk is an OSError here, but SIGBUS when a mapped page is first written.
            os.posix_fallocate(self._file.fileno(), self._used, size)
        offset = self._used - self._start
        self._used += size
        return self._mappings[-1], offset

    def release(self) -> None:
        if hasattr(mmap, "MADV_DONTNEED") and self._process.memory_info().rss > self._resident:
            for mapping in self._mappings:
                mapping.madvise(mmap.MADV_DONTNEED)  # Shared pages keep their data, in the file.

    def _map(self, size: int) -> None:
        self._start = self._used = self._end
        self._end += size
        self._file.truncate(self._end)
        self._mappings.append(mmap.mmap(self._file.fileno(), size, offset=self._start))


def kept(storage: Storage, thing: _T) -> _T:
    """Return `thing` with its arrays in `storage`."""
    copies: dict[int, Array] = {}

    def moved(array: Array) -> Array:
        if id(array) not in copies:
            is_there = isinstance(array.base, mmap.mmap)
            copies[id(array)] = array if is_there else stored(array, storage)
        return copies[id(array)]

    return with_each(np.ndarray, moved, thing) if isinstance(storage, FileStorage) else thing


def with_each(kind: type, change: Callable[[Any], Any], thing: Any) -> Any:
    """Return `thing` with each part of this kind changed, through lists, tuples and dataclasses."""
    if isinstance(thing, kind):
        return change(thing)
    if isinstance(thing, list | tuple):
        return type(thing)(with_each(kind, change, part) for part in thing)
    if is_dataclass(thing) and not isinstance(thing, type):
        parts = {one.name: getattr(thing, one.name) for one in fields(thing)}
        return replace(thing, **{name: with_each(kind, change, v) for name, v in parts.items()})
    return thing
