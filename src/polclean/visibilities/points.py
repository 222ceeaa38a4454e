"""The visibilities of a few point sources, by direct sums.

A point between pixels is a small patch of the model image, the product of a profile in y and one in
x. So is its transform. The w term is taken at the point itself.
"""

import math
from dataclasses import dataclass

import numpy as np

from polclean.visibilities.grid import Grid
from polclean.visibilities.rows import SPEED_OF_LIGHT, Array

#: Pairs of a sample and a point that are summed together, within the cache.
_CHUNK = 1 << 15
#: So many such pairs cost what a pixel does in the gridder.
_PAIRS_PER_PIXEL = 4


def is_quicker(points: int, samples: int, grid: Grid) -> bool:
    return 0 < points * samples < _PAIRS_PER_PIXEL * math.prod(grid.shape)


@dataclass(frozen=True)
class Points:
    #: [point, (y, x)]: where each lies, and the first pixel of its patch.
    places: Array
    corners: Array
    #: [point, (y, x), pixel].
    profiles: Array
    #: In Hz, rising; and [frequency, point] in Jy.
    frequencies: Array
    fluxes: Array

    def predict(self, uvw: Array, scales: Array, hz: Array, grid: Grid, parts: int) -> Array:
        """[part, row, channel], of the fluxes' real part and then their imaginary one.

        The baselines are `uvw` in metres at the frequencies `scales`, and the fluxes are at `hz`.
        """
        shape, middle = (len(uvw), len(scales)), np.array(grid.shape) // 2
        cycles = (uvw[:, None, [1, 0, 2]] * (scales[:, None] / SPEED_OF_LIGHT)).reshape(-1, 3)
        cycles *= grid.cell, -grid.cell, 1
        depths = np.sqrt(1 - np.sum(((self.places - middle) * grid.cell) ** 2, axis=1)) - 1
        paths = np.vstack([(self.corners - middle).T, depths])
        channels = np.broadcast_to(np.searchsorted(self.frequencies, hz), shape).ravel()
        fluxes = [part.astype(np.float32) for part in (self.fluxes.real, self.fluxes.imag)[:parts]]
        profiles, steps = self.profiles.T.astype(np.complex64), np.arange(self.profiles.shape[2])
        values = np.empty((parts, len(cycles)), np.complex64)
        for start in range(0, len(cycles), size := max(_CHUNK // len(depths), 1)):
            own = slice(start, start + size)
            fringes = _turned(cycles[own] @ paths)
            for axis in (0, 1):
                fringes *= _turned(cycles[own, axis, None] * steps) @ profiles[:, axis]
            for out, flux in zip(values, fluxes, strict=True):
                out[own] = (fringes * flux[channels[own]]).sum(axis=1)
        return values.reshape(parts, *shape)


def _turned(cycles: Array) -> Array:
    """exp(2πi cycles), in single precision."""
    angles = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * math.pi)
    turned = np.empty(angles.shape, np.complex64)
    turned.real, turned.imag = np.cos(angles), np.sin(angles)
    return turned
