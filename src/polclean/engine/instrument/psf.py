"""A point spread function, checked, normalised and with its centre found."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from polclean.engine.interface import Array, StokesPsfs
from polclean.engine.jit import LANES
from polclean.engine.storage import InMemory, Storage
from polclean.errors import InputError

#: Zeros kept around a PSF, so that kernels can read a whole tile that hangs over its edge.
BORDER = LANES
#: Pixels this close to the maximum count as equal to it.
_TIE = 1e-6


@dataclass(frozen=True)
class Psf:
    """A real PSF B with B = 1 at `centre`. It is zero beyond its edges."""

    bordered: Array
    #: (y, x) of the peak in `pixels`.
    centre: tuple[int, int]
    #: The peak of the array that it was made from.
    original_peak: float = 1.0
    #: (y, x) of the peak in that array.
    original_centre: tuple[int, int] = (0, 0)

    @classmethod
    def of(
        cls,
        array: Array,
        dtype: DTypeLike,
        image_shape: tuple[int, ...] | None = None,
        storage: Storage | None = None,
    ) -> "Psf":
        """Take what an image of `image_shape` can use of `array`. Blanked pixels become zero."""
        array = _checked(array)
        centre = found = _find_centre(array)
        peak = float(array[centre])
        reach = array.shape if image_shape is None else (image_shape[0] - 1, image_shape[1] - 1)
        part, centre = _cut(array, centre, reach)
        shape = (part.shape[0] + 2 * BORDER, part.shape[1] + 2 * BORDER)
        psf = cls((storage or InMemory()).zeros(shape, dtype), centre, peak, found)
        np.divide(part, peak, out=psf.pixels, casting="unsafe")
        return psf

    def alongside(self, array: Array) -> Array:
        """Another array of the original's shape, cut and scaled as this PSF was."""
        (top, left), (ny, nx) = np.subtract(self.original_centre, self.centre), self.pixels.shape
        part = np.nan_to_num(array[top : top + ny, left : left + nx], posinf=0, neginf=0)
        return (part / self.original_peak).astype(self.pixels.dtype)

    @property
    def pixels(self) -> Array:
        return self.bordered[BORDER:-BORDER, BORDER:-BORDER]

    @property
    def reach(self) -> tuple[int, int, int, int]:
        """How many pixels it extends from the centre towards -y, +y, -x and +x."""
        (ny, nx), (y, x) = self.pixels.shape, self.centre
        return y, ny - 1 - y, x, nx - 1 - x

    def covers(self, shape: tuple[int, ...]) -> bool:
        """Whether it reaches from any pixel of such an image to any other."""
        return min(self.reach[:2]) >= shape[0] - 1 and min(self.reach[2:]) >= shape[1] - 1

    def patch(self, half_y: int, half_x: int) -> Array:
        """The (2·half_y + 1, 2·half_x + 1) pixels around the centre."""
        part, (y, x) = _cut(self.pixels, self.centre, (half_y, half_x))
        patch = np.zeros((2 * half_y + 1, 2 * half_x + 1), part.dtype)
        patch[half_y - y :, half_x - x :][: part.shape[0], : part.shape[1]] = part
        return patch

    @cached_property
    def lobe_width(self) -> float:
        """The diameter in pixels of a disc with the main lobe's area above half power."""
        return float(np.sqrt(4 / np.pi * np.count_nonzero(self.main_lobe(0.5))))

    @cached_property
    def power(self) -> float:
        """Σ B² within 24 lobe widths: about the pixels per independent measurement."""
        half = round(24 * self.lobe_width)
        around, _ = _cut(self.pixels, self.centre, (half, half))
        return float(np.square(around).sum())

    @cached_property
    def mean_square(self) -> float:
        """The mean of B², from every third row."""
        return float(np.square(self.pixels[self.centre[0] % 3 :: 3]).mean(dtype=float))

    @cached_property
    def lobe_share(self) -> float:
        """The main lobe's part of `power`. Near 1 for a filled uv plane."""
        return float(np.square(self.main_lobe(0.05)).sum()) / self.power

    @cached_property
    def taper_gain(self) -> float:
        """How much large-scale noise exceeds its prediction from B, if B is all due to a taper."""
        patch = self.near_field()
        return float(np.sqrt(max(patch.sum(), 0) / np.square(patch).sum()))

    @cached_property
    def is_interferometric(self) -> bool:
        """Whether its transform is a weight, real and not negative, as a uv coverage is."""
        half = round(3.5 * self.lobe_width) + 2
        window = np.bartlett(2 * half + 3)[1:-1]
        weight = np.fft.rfft2(np.fft.ifftshift(self.patch(half, half) * window[:, None] * window))
        return bool(max(-weight.real.min(), abs(weight.imag).max()) < 0.015 * weight.real.max())

    def near_field(self) -> Array:
        """The main lobe and the first sidelobes, faded to zero at the edge."""
        half = round(3.5 * self.lobe_width) + 2
        window = np.hanning(2 * half + 3)[1:-1]
        return self.patch(half, half) * window[:, None] * window

    def main_lobe(self, level: float) -> Array:
        """A centred patch that holds the main lobe above `level`, and zero elsewhere.

        The lobe is what can be reached from the peak going downhill, so a sidelobe that rises
        from a high saddle is left out.
        """
        half = 8
        while True:
            patch = self.patch(half, half)
            lobe = _downhill_from_centre(patch, level)
            rim = lobe[0].any() or lobe[-1].any() or lobe[:, 0].any() or lobe[:, -1].any()
            if not rim or half >= _WIDEST_LOBE:
                return np.where(lobe, patch, 0)
            half *= 2


def real_parts(psf: Any) -> tuple[Array, Array | None]:
    """The PSF that Q and U share, and the rest if there is any.

    The rest is the imaginary part of a complex PSF, or half the difference of two.
    """
    if isinstance(psf, StokesPsfs):
        q, u = (_checked(np.asanyarray(part)) for part in (psf.q, psf.u))
        if q.shape != u.shape:
            raise InputError(f"the PSF of Q has shape {q.shape}, but that of U has {u.shape}")
        q, u = q / q.max(), u / u.max()
        first, second = (q + u) / 2, (q - u) / 2
    elif np.iscomplexobj(psf := np.ma.filled(np.asanyarray(psf), 0)):
        first, second = psf.real, psf.imag
        if np.nanmax(np.abs(second), initial=0) > np.nanmax(first, initial=0):
            raise InputError("the PSF must be real at its peak")
    else:
        return psf, None
    return first, second if np.nan_to_num(second).any() else None


#: Pixels from the peak beyond which a main lobe is not followed.
_WIDEST_LOBE = 256


def _downhill_from_centre(patch: Array, level: float) -> Array:
    height = np.pad(patch, 1)
    lobe = np.zeros(height.shape, bool)
    lobe[len(lobe) // 2, len(lobe) // 2] = True
    inner, size = (slice(1, -1), slice(1, -1)), len(patch)
    neighbours = [np.s_[y : y + size, x : x + size] for y in range(3) for x in range(3)]
    steps = [(near, (patch >= level) & (patch <= height[near] + _TIE)) for near in neighbours]
    count = 0
    while count < (count := int(np.count_nonzero(lobe))):
        for near, downhill in steps:
            lobe[inner] |= lobe[near] & downhill
    return lobe[inner]


def _checked(array: Array) -> Array:
    array = np.ma.filled(array, 0)
    if array.ndim != 2 or array.size == 0:
        raise InputError(f"the PSF must be a 2-dimensional image, but its shape is {array.shape}")
    if array.dtype.kind not in "fiub":
        raise InputError(f"the PSF must be real, but its type is {array.dtype}")
    if not np.isfinite(array).all():
        if np.isinf(array).any():
            raise InputError("the PSF has infinite pixels")
        array = np.nan_to_num(array)
    peak = float(array.max())
    if peak <= 0:
        raise InputError("the PSF has no positive pixel: it is all zero, blanked or negative")
    if float(array.min()) < -1.5 * peak:
        raise InputError("the PSF's strongest pixel is negative, so it is not a PSF")
    return array


def _find_centre(array: Array) -> tuple[int, int]:
    """The peak. A grating lobe can be as high, so of equals take the nearest to the middle."""
    y, x = np.divmod(np.flatnonzero(array >= array.max() * (1 - _TIE)), array.shape[1])
    best = np.argmin(np.hypot(y - array.shape[0] // 2, x - array.shape[1] // 2))
    return int(y[best]), int(x[best])


def _cut(
    array: Array, centre: tuple[int, int], reach: tuple[int, ...]
) -> tuple[Array, tuple[int, int]]:
    y, x = min(centre[0], reach[0]), min(centre[1], reach[1])
    rows = slice(centre[0] - y, centre[0] + reach[0] + 1)
    return array[rows, centre[1] - x : centre[1] + reach[1] + 1], (y, x)
