"""A model as its components, which is far smaller than its image in most fields."""

from dataclasses import dataclass

import numpy as np

from polclean.visibilities.rows import Array


@dataclass(frozen=True)
class Sparse:
    shape: tuple[int, ...]
    #: Flat indices, and the values there.
    pixels: Array
    values: Array

    @classmethod
    def of(cls, image: Array) -> "Sparse":
        pixels = np.flatnonzero(image != 0)
        return cls(image.shape, pixels.astype(np.min_scalar_type(image.size)), image.take(pixels))

    def image(self) -> Array:
        image = np.zeros(self.shape, self.values.dtype)
        image.put(self.pixels.astype(np.intp), self.values)
        return image
