"""Robust estimates of the noise. σ is that of Q or U alone.

Nothing here looks at Q and U separately, so rotating the residual leaves σ as it is and
rotates the covariance.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array
from polclean.engine.jit import kernel

#: The median of |R|²/σ² for Gaussian noise, by the number of real values in a pixel.
MEDIAN_POWER = {1: 0.4549364231195724, 2: 2 * math.log(2)}
#: Pixels that an estimate uses. With a few pixels per beam this gives σ to better than 1%.
SAMPLES = 1 << 15
#: The side of a box of the local estimate: this many beams, and at least this part of the image.
_BOX_BEAMS = 16
_BOXES_AT_MOST = 64
#: The allowance for error in `Roughness`.
_ROUGHNESS_MARGIN = 1.1


def sample_pixels(usable: Array, count: int = SAMPLES) -> Array:
    """Flat indices of about `count` usable pixels, evenly spread."""
    if not usable.strides[0] and usable[0].all():
        return _evenly_spread(usable.shape, count)
    step = max(1, math.isqrt(int(np.count_nonzero(usable)) // count))
    y, x = np.nonzero(usable[::step, ::step])
    return (y * usable.shape[1] + x) * step if len(y) else np.flatnonzero(usable)[:count]


@lru_cache(16)
def _evenly_spread(shape: tuple[int, ...], count: int) -> Array:
    """Every channel of a cube has the same ones."""
    return sample_pixels(np.ones(shape, bool), count)


def power_of(values: Array) -> Array:
    """|values|²."""
    return values.real**2 + values.imag**2


@kernel
def power_at(image: Array, pixels: Array, offsets: Array) -> Array:
    """|image|² at flat indices; with `offsets`, of the summed differences from those pixels."""
    flat = image.reshape(-1)
    power = np.empty(len(pixels), flat.real.dtype)
    for i in range(len(pixels)):
        centre = flat[pixels[i]]
        value = centre - centre if len(offsets) else centre
        for offset in offsets:
            value += centre - flat[min(max(pixels[i] + offset, 0), len(flat) - 1)]
        power[i] = value.real * value.real + value.imag * value.imag
    return power


def robust_sigma(power: Array, dof: int) -> float:
    """σ from the median of |R|², for pixels of `dof` real values."""
    middle = len(power) // 2
    return math.sqrt(np.partition(power, middle)[middle] / MEDIAN_POWER[dof])


class Roughness:
    """An upper limit on σ from the residual's finest detail, its Laplacian.

    Where emission or its sidelobes fill the field, the median of |R| measures them and not the
    noise. They are smoother than noise, so the Laplacian sees less of them. The limit assumes the
    smoothest noise that a weighting can give: that of a pure taper, correlated as B ⋆ B.
    """

    def __init__(self, psf: Psf, width: int) -> None:
        lag = max(1, round(psf.lobe_width / 4))
        self._offsets = np.array([lag, -lag, lag * width, -lag * width])
        faded = psf.near_field()

        def laplacian(image: Array) -> Array:
            return 4 * image - sum(np.roll(image, s, axis) for s in (lag, -lag) for axis in (0, 1))

        natural = laplacian(laplacian(psf.patch(2 * lag, 2 * lag).astype(float)))[2 * lag, 2 * lag]
        tapered = np.square(laplacian(faded)).sum() / np.square(faded).sum()
        self._response = math.sqrt(max(min(natural, tapered), 0)) / _ROUGHNESS_MARGIN
        #: The limit over σ, for noise that is correlated as B.
        self.allowance = math.sqrt(max(natural, 0)) / self._response if self._response else 1.0

    def limit(self, image: Array, pixels: Array, weight: Array | float, dof: int) -> float:
        """The limit from these flat indices, whose inverse relative variances are `weight`."""
        rough = robust_sigma(power_at(image, pixels, self._offsets) * weight, dof)
        return rough / self._response if self._response else math.inf


@dataclass(frozen=True)
class Covariance:
    """The covariance matrix of the noise in Q and U."""

    qq: float
    uu: float
    qu: float

    @classmethod
    def estimate(cls, values: Array, floor: float) -> "Covariance":
        """Fit the bulk of complex `values`, with no variance below `floor`.

        Each value is weighted by exp(-d²/8) of its Mahalanobis distance d, which ignores sources.
        For Gaussian noise that shrinks the covariance by exactly 1.25, which is undone.
        """
        q, u = values.real.astype(float), values.imag.astype(float)
        products = np.stack([q * q, u * u, q * u])
        start = robust_sigma(products[0] + products[1], 2) ** 2 + floor
        qq, uu, qu = start, start, 0.0
        for _ in range(12):
            distance = (uu * products[0] + qq * products[1] - 2 * qu * products[2]) / (
                qq * uu - qu * qu
            )
            weight = np.exp(-distance / 8)
            qq, uu, qu = 1.25 * (products * weight).sum(axis=1) / weight.sum()
            least = floor + 1e-6 * (qq + uu)
            qq, uu = qq + least, uu + least
        return cls(float(qq), float(uu), float(qu))

    @property
    def mean(self) -> float:
        """The variance averaged over angle."""
        return (self.qq + self.uu) / 2

    @property
    def axes(self) -> tuple[float, float]:
        """The variances along the major and the minor axis."""
        spread = math.hypot((self.qq - self.uu) / 2, self.qu)
        return self.mean + spread, self.mean - spread

    @property
    def direction(self) -> float:
        """θ = arg(Q + iU) of the major axis, in degrees."""
        return math.degrees(math.atan2(2 * self.qu, self.qq - self.uu)) / 2

    def scaled(self, factor: float) -> "Covariance":
        return Covariance(self.qq * factor, self.uu * factor, self.qu * factor)


def local_sigma(residual: Array, usable: Array, beam_width: float, dof: int, floor: float) -> Array:
    """σ(x,y): `robust_sigma` in half-overlapping boxes, interpolated in log σ."""
    box = max(_BOX_BEAMS * beam_width, max(residual.shape) / _BOXES_AT_MOST)
    step = max(1, int(box // 64))
    power, usable = power_of(residual[::step, ::step]), usable[::step, ::step]
    half = math.ceil(box / step / 2)
    nodes = [
        np.linspace(0, n - 1, math.ceil(n / half) + 1).round().astype(int) for n in power.shape
    ]
    grid = np.full([len(along) for along in nodes], np.nan)
    for i, j in np.ndindex(*grid.shape):
        y, x = nodes[0][i], nodes[1][j]
        window = np.s_[max(y - half, 0) : y + half + 1, max(x - half, 0) : x + half + 1]
        values = power[window][usable[window]]
        if len(values) >= half * half / 4:
            grid[i, j] = math.log(max(robust_sigma(values, dof), floor))
    # A box with too few pixels lies at the rim of the data, where noise is highest.
    grid[np.isnan(grid)] = math.log(floor) if np.isnan(grid).all() else np.nanmax(grid)
    ny, nx = residual.shape
    columns = np.array([np.interp(np.arange(ny), nodes[0] * step, line) for line in grid.T])
    sigma = np.empty(residual.shape, power.dtype)
    for y, line in enumerate(columns.T):
        sigma[y] = np.exp(np.interp(np.arange(nx), nodes[1] * step, line))
    return sigma
