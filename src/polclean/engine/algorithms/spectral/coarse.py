"""The smooth part of a PSF, on a coarser grid, where wide Gaussians cost little.

As in Ewald's sums, B = L + (B − L), and L has only the low frequencies of B. Wide Gaussians see
nothing else. So all atoms meet through L on the coarse grid, and only the narrow ones need boxes
for the rest. Both parts are positive semi-definite, as conjugate gradients need.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from ducc0 import fft

from polclean.engine.instrument.psf import BORDER, Psf
from polclean.engine.interface import Array
from polclean.engine.sky.interpolation import Stencils

#: In cycles for each coarse pixel: where L has half of B, and the σ of that edge. Interpolation
#: is good to 10⁻³ there.
_HALF_POWER, _EDGE = 0.23, 0.02
#: A Gaussian whose σ is this many coarse pixels has fallen to 10⁻³ where L begins to fall.
_WIDE = 3.5
#: The coarse pixels beyond each edge of the image, which interpolation needs.
_MARGIN = Stencils.size // 2


def step_for(sigma: float) -> int:
    """The coarsest grid on which a Gaussian of this σ in pixels is wide."""
    return math.floor(sigma / _WIDE)


def shape_of(shape: tuple[int, ...], step: int) -> tuple[int, ...]:
    return tuple((n - 1) // step + 2 * _MARGIN + 1 for n in shape)


def footprint(corners: Array, size: int, step: int) -> tuple[Array, int]:
    """The corners and the size of these squares of pixels on the coarse grid."""
    return corners // step + 1, (size + step - 2) // step + Stencils.size


def profiles_of(starts: Array, profiles: Array, length: int, step: int) -> Array:
    """The adjoint of interpolation, for [atom, pixel] along an axis of this length."""
    size = profiles.shape[1]
    pixels = starts[:, None] + np.arange(size)
    cut = profiles * ((pixels >= 0) & (pixels < length))
    weights = _interpolation(size + step - 1, step).toarray()
    coarse = np.empty((len(starts), weights.shape[1]))
    for phase in range(step):
        own = starts % step == phase
        coarse[own] = cut[own] @ weights[phase : phase + size]
    return coarse


@cache
def _interpolation(length: int, step: int) -> Any:
    """A sparse matrix [pixel, coarse pixel]. Pixel 0 is coarse pixel `_MARGIN` − 1."""
    from scipy import sparse

    size, places = Stencils.size, np.arange(length) / step + _MARGIN - 1
    count = (length - 1) // step + size
    stencils = Stencils(np.column_stack([places, places]), np.ones((1, count), bool), count)
    columns = stencils.corners[:, :1] + np.arange(size)
    arrays = stencils.profiles[:, 0, 0].ravel(), columns.ravel(), size * np.arange(length + 1)
    return sparse.csr_matrix(arrays, (length, count))


def smooth_part(psf: Psf, step: int) -> Psf:
    """L, at every step-th pixel from the centre. Its peak is below 1."""
    pixels, centres = psf.pixels, []
    for axis in (1, 0):
        centre, length = psf.centre[axis], psf.pixels.shape[axis]
        before = -centre % step
        count = int(fft.good_size(-(-(before + length) // step), True))
        widths = [(0, 0), (0, 0)]
        widths[axis] = before, count * step - before - length
        spectrum = fft.r2c(np.pad(pixels, widths), axes=(axis,))
        cycles = np.arange(count // 2 + 1) / count
        window = [math.erfc((one - _HALF_POWER) / _EDGE / 2**0.5) / 2 / step for one in cycles]
        spectrum = spectrum.take(np.arange(len(cycles)), axis)
        spectrum *= np.expand_dims(np.array(window, pixels.dtype), 1 - axis)
        pixels = fft.c2r(spectrum, axes=(axis,), lastsize=count, forward=False, inorm=2)
        centres.append((centre + before) // step)
    return Psf(np.pad(pixels, BORDER), (centres[1], centres[0]))


@dataclass(frozen=True)
class SharpPart:
    """B − L, at every pixel."""

    whole: Psf
    smooth: Psf
    step: int

    def patch(self, half_y: int, half_x: int) -> Array:
        halves = [-(-half // self.step) for half in (half_y, half_x)]
        smooth = self.smooth.patch(*(half + _MARGIN for half in halves))[1:, 1:]
        for half, coarse in zip((half_y, half_x), halves, strict=True):
            middle = coarse * self.step
            weights = _interpolation(2 * middle + 1, self.step)[middle - half : middle + half + 1]
            smooth = (weights @ smooth).T
        whole = self.whole.patch(half_y, half_x)
        return (whole - smooth).astype(whole.dtype)
