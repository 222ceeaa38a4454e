"""Arrays, and where the engine keeps them."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]


class Storage(Protocol):
    """Where the engine keeps each channel's arrays. Files can hold a cube that memory cannot."""

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Return a new C-contiguous array of zeros."""

    def release(self) -> None:
        """Called between channels: what has been touched need not stay in memory."""


class InMemory:
    """The ordinary `Storage`."""

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return np.zeros(shape, dtype)

    def release(self) -> None:
        """Memory is all there is, so nothing can be let go."""


def stored(array: Array, storage: Storage) -> Array:
    """A copy of `array` in `storage`."""
    copy = storage.zeros(array.shape, array.dtype)
    copy[:] = array
    return copy
