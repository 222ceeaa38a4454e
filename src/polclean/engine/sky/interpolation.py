"""A point between pixels, as Lagrange's interpolation spreads it over the pixels around it.

Its transform is then that of a shifted point at all the frequencies that a well-sampled PSF has.
A point on a pixel's centre is that pixel alone.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from polclean.engine.jit import kernel
from polclean.engine.storage import Array

#: The pixels on each side of a point. At four pixels a beam, the error is 10⁻⁴ of the peak.
_REACH = 6


@cache
def _basis(half: int, reach: int) -> Array:
    """[power, pixel]: polynomials that are 1 at one of 2·half pixels and 0 at the others."""
    nodes = np.arange(1 - half, half + 1.0)
    others = [np.delete(nodes, index) for index in range(len(nodes))]
    basis = [
        polynomial.polyfromroots(o) / np.prod(n - o) for n, o in zip(nodes, others, strict=True)
    ]
    return np.pad(np.transpose(basis), ((0, 2 * (reach - half)), (reach - half, reach - half)))


class Stencils:
    """The pixels of some points. Near the edge of the mask a point has fewer."""

    def __init__(self, places: Array, allowed: Array, height: int) -> None:
        """`places` is [point, (y, x)]. `allowed` may be one row that stands for `height`."""
        whole = np.floor(places).astype(np.intp)
        self.corners, halves = whole + 1 - _REACH, _room(whole, _REACH, allowed, height)
        #: Whether a point has room to lie between pixels.
        self.is_free = halves > 0
        powers = polynomial.polyvander(places - whole, 2 * _REACH - 1)
        self._taps, self._slopes = np.zeros((2, *powers.shape))
        for half in np.unique(halves):
            which, basis = halves == half, _basis(max(half, 1), _REACH)
            self._taps[which] = powers[which] @ basis
            self._slopes[which] = powers[which, :, :-1] @ polynomial.polyder(basis)

    #: The pixels along each side.
    size = 2 * _REACH

    @property
    def profiles(self) -> Array:
        """[point, axis, (value, derivative), pixel]."""
        return np.stack([self._taps, self._slopes], 2)

    def read(self, image: Array, allowed: Array) -> Array:
        """The image at the points."""
        return _read(self.corners, self._taps[:, 0], self._taps[:, 1], allowed, image)

    def gradient(self, image: Array, allowed: Array) -> Array:
        """[point, (y, x)]: the derivatives of `read`."""
        slopes, taps = self._slopes, self._taps
        pairs = (slopes[:, 0], taps[:, 1]), (taps[:, 0], slopes[:, 1])
        return np.stack([_read(self.corners, *pair, allowed, image) for pair in pairs], 1)

    def draw(self, flux: Array, allowed: Array, image: Array) -> None:
        """The adjoint of `read`."""
        _draw(self.corners, self._taps[:, 0], self._taps[:, 1], flux, allowed, image)

    def draw_moved(self, moments: Array, allowed: Array, image: Array) -> None:
        """The adjoint of `gradient`."""
        slopes, taps = self._slopes, self._taps
        _draw(self.corners, slopes[:, 0], taps[:, 1], moments[:, 0].copy(), allowed, image)
        _draw(self.corners, taps[:, 0], slopes[:, 1], moments[:, 1].copy(), allowed, image)


@dataclass(frozen=True)
class Dipoles:
    """What points gain by moving a little. `moments` is [point, (y, x)]: flux times shift."""

    stencils: Stencils
    moments: Array
    allowed: Array

    def scaled(self, factor: complex) -> "Dipoles":
        return replace(self, moments=(self.moments * factor).astype(self.moments.dtype))

    def add_to(self, image: Array) -> None:
        self.stencils.draw_moved(self.moments, self.allowed, image)


@dataclass(frozen=True)
class PointSources:
    """Points with their fluxes, cut to a mask."""

    stencils: Stencils
    flux: Array
    allowed: Array

    def scaled(self, factor: complex) -> "PointSources":
        return replace(self, flux=(self.flux * factor).astype(self.flux.dtype))

    def add_to(self, image: Array) -> None:
        self.stencils.draw(self.flux, self.allowed, image)


@kernel
def _room(whole: Array, reach: int, allowed: Array, height: int) -> Array:
    """How many pixels on each side of each point are allowed, up to `reach`."""
    halves = np.full(len(whole), reach)
    for n in range(len(whole)):
        for j in range(1 - reach, reach + 1):
            for i in range(1 - reach, reach + 1):
                y, x = whole[n, 0] + j, whole[n, 1] + i
                if not (
                    0 <= y < height and 0 <= x < allowed.shape[1] and allowed[y % len(allowed), x]
                ):
                    halves[n] = min(halves[n], max(j - 1, -j, i - 1, -i))
    return halves


@kernel
def _read(corners: Array, down: Array, across: Array, allowed: Array, image: Array) -> Array:
    values, size = np.zeros(len(corners), image.dtype), down.shape[1]
    for n in range(len(corners)):
        top, left, total = corners[n, 0], corners[n, 1], 0j
        for y in range(max(top, 0), min(top + size, len(image))):
            for x in range(max(left, 0), min(left + size, allowed.shape[1])):
                if allowed[y % len(allowed), x]:
                    total += down[n, y - top] * across[n, x - left] * image[y, x]
        values[n] = total
    return values


@kernel
def _draw(
    corners: Array, down: Array, across: Array, flux: Array, allowed: Array, image: Array
) -> None:
    size = down.shape[1]
    for n in range(len(corners)):
        top, left = corners[n, 0], corners[n, 1]
        for y in range(max(top, 0), min(top + size, len(image))):
            for x in range(max(left, 0), min(left + size, allowed.shape[1])):
                if allowed[y % len(allowed), x]:
                    image[y, x] += down[n, y - top] * across[n, x - left] * flux[n]
