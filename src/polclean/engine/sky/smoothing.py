"""Gaussian smoothing onto a coarser grid, and its adjoint, which draws Gaussian components.

The grid's step is about the Gaussian's σ, so the cost per pixel does not grow with the scale.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from polclean.engine.jit import kernel
from polclean.engine.sky.components import Components
from polclean.engine.storage import Array
from polclean.engine.workspace import Workspace

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
#: The Gaussian is cut at this many σ.
_EXTENT = 3.5


def gaussian_taps(fwhm: float) -> Array:
    """A one-dimensional Gaussian of unit sum, on whole pixels."""
    sigma = fwhm / FWHM_PER_SIGMA
    half = math.ceil(_EXTENT * sigma)
    taps = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
    return taps / taps.sum()


class Smoother:
    """A circular Gaussian of unit sum, centred on every `step`-th pixel of an image."""

    def __init__(
        self, fwhm: float, shape: tuple[int, ...], real: DTypeLike, workspace: Workspace
    ) -> None:
        self.sigma = fwhm / FWHM_PER_SIGMA
        self.step = max(2, round(self.sigma)) if self.sigma >= 1 else 1
        self.coarse_shape = tuple(-(-n // self.step) for n in shape)
        self._shape = shape
        self._workspace = workspace
        self._real = np.dtype(real)
        self._complex = np.result_type(real, np.complex64)
        self.taps = gaussian_taps(fwhm).astype(real)

    def smooth(self, image: Array, mask: Array, out: Array, rows: Array | None = None) -> None:
        """out = G ⋆ (mask · image) on the coarse grid, or on some of its rows.

        Both are complex. The rows of `image` may be longer than the image's, as a response's are.
        """
        wanted = np.zeros(len(out), bool)
        wanted[slice(None) if rows is None else rows] = True
        self._workspace.over_rows(
            _smooth,
            (len(out), self._shape[1] * self.step),
            image.view(self._real),
            mask,
            wanted,
            self.taps,
            self.step,
            out.view(self._real),
        )

    def smooth_real(self, image: Array) -> Array:
        """G ⋆ image on the coarse grid, for a real image of full size or of one row."""
        source = np.ascontiguousarray(np.broadcast_to(image, self._shape), self._complex)
        out = np.empty(self.coarse_shape, self._complex)
        self.smooth(source, np.ones((1, self._shape[1]), bool), out)
        return out.real.copy()

    def draw(self, centres: Components, mask: Array, image: Array) -> None:
        """image += mask · (G ⋆ centres), whose positions are on the coarse grid."""
        starts = np.searchsorted(centres.y, np.arange(self.coarse_shape[0] + 1))
        arrays = starts, centres.x, centres.flux, mask, self.taps, self.step, image.view(self._real)
        self._workspace.over_rows(_draw, self._shape, *arrays)


@kernel
def _smooth(
    start: int,
    stop: int,
    image: Array,
    mask: Array,
    wanted: Array,
    taps: Array,
    step: int,
    out: Array,
) -> None:
    """Down the columns into one padded line, then along it. Pixels are pairs of reals."""
    ny, width, half = len(image), 2 * mask.shape[1], len(taps) // 2
    zero = taps.dtype.type(0)
    line = np.zeros(width + 4 * half, taps.dtype)
    middle, dense = line[2 * half :], np.zeros(width, taps.dtype)
    for row in range(start, stop):
        if not wanted[row]:
            continue
        for x in range(width):
            middle[x] = zero
        for y in range(max(row * step - half, 0), min(row * step + half + 1, ny)):
            source, tap = image[y], taps[y - row * step + half]
            if len(mask) == 1:
                for x in range(width):
                    middle[x] += tap * source[x]
            else:
                inside = mask[y]
                for x in range(width // 2):
                    factor = tap if inside[x] else zero
                    middle[2 * x] += factor * source[2 * x]
                    middle[2 * x + 1] += factor * source[2 * x + 1]
        # Filtering every pixel vectorises, which pays while the step is small.
        target = out[row]
        if step <= 4:
            for x in range(width):
                dense[x] = zero
            for i in range(len(taps)):
                shifted, tap = line[2 * i :], taps[i]
                for x in range(width):
                    dense[x] += tap * shifted[x]
            for x in range(len(target) // 2):
                at = np.uintp(2 * x * step)
                target[2 * x], target[2 * x + 1] = dense[at], dense[at + np.uintp(1)]
        else:
            for x in range(len(target) // 2):
                window, q, u = line[2 * x * step :], zero, zero
                for i in range(len(taps)):
                    q += taps[i] * window[2 * i]
                    u += taps[i] * window[2 * i + 1]
                target[2 * x], target[2 * x + 1] = q, u


@kernel
def _draw(
    start: int,
    stop: int,
    starts: Array,
    columns: Array,
    flux: Array,
    mask: Array,
    taps: Array,
    step: int,
    image: Array,
) -> None:
    """Each coarse row of centres is spread along a line, which is spread over the band's rows."""
    width, half = image.shape[1], len(taps) // 2
    zero = taps.dtype.type(0)
    line = np.zeros(width + 4 * half, taps.dtype)
    for row in range(
        max((start - half) // step, 0), min((stop + half) // step + 1, len(starts) - 1)
    ):
        if starts[row] == starts[row + 1]:
            continue
        for n in range(starts[row], starts[row + 1]):
            window, q, u = line[2 * columns[n] * step :], flux[n].real, flux[n].imag
            for i in range(len(taps)):
                window[2 * i] += taps[i] * q
                window[2 * i + 1] += taps[i] * u
        left = max(columns[starts[row]] * step - half, 0)
        count = min(columns[starts[row + 1] - 1] * step + half + 1, width // 2) - left
        source = line[2 * (half + left) :]
        for y in range(max(row * step - half, start), min(row * step + half + 1, stop)):
            target, tap = image[y, 2 * left :], taps[y - row * step + half]
            if len(mask) == 1:
                for x in range(2 * count):
                    target[x] += tap * source[x]
            else:
                inside = mask[y, left:]
                for x in range(count):
                    factor = tap if inside[x] else zero
                    target[2 * x] += factor * source[2 * x]
                    target[2 * x + 1] += factor * source[2 * x + 1]
        for x in range(len(line)):
            line[x] = zero
