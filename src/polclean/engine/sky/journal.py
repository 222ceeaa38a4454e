"""The way back to a plane's best state."""

import numpy as np

from polclean.engine.interface import Array
from polclean.engine.sky.components import Drawable


class Journal:
    """What has been added to a model since the last checkpoint."""

    def __init__(self) -> None:
        self._entries: list[Drawable] = []

    def record(self, found: Drawable) -> None:
        self._entries.append(found)

    def checkpoint(self) -> None:
        """Make the present state the one to return to."""
        self._entries.clear()

    def take_back(self, like: Array) -> Array:
        """Empty the journal, and return the sum of its entries as an image."""
        undone = np.zeros(like.shape, like.dtype)
        while self._entries:
            self._entries.pop().add_to(undone)
        return undone
