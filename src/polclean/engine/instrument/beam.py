"""The restoring beam, in pixels, and its fit to the PSF's main lobe."""

import math
from dataclasses import dataclass

import numpy as np

from polclean.engine.array_checks import numeric
from polclean.engine.instrument.psf import Psf, real_parts
from polclean.engine.interface import Array, StokesPsfs
from polclean.engine.sky.smoothing import FWHM_PER_SIGMA
from polclean.errors import InputError

#: The fit uses the main lobe down to this level, or lower if the PSF is coarsely sampled.
_FIT_LEVELS = (0.35, 0.1, 0.01)


@dataclass(frozen=True)
class Gaussian:
    """An elliptical Gaussian of peak 1, by its covariance in pixel². x counts columns, y rows."""

    xx: float
    yy: float
    xy: float

    @property
    def determinant(self) -> float:
        return self.xx * self.yy - self.xy**2

    @property
    def area(self) -> float:
        """Its integral, in pixels."""
        return 2 * math.pi * math.sqrt(self.determinant)

    @property
    def fwhm(self) -> tuple[float, float]:
        """The major and minor full widths at half maximum."""
        mean, spread = (self.xx + self.yy) / 2, math.hypot((self.xx - self.yy) / 2, self.xy)
        major, minor = mean + spread, max(mean - spread, 0)
        return FWHM_PER_SIGMA * math.sqrt(major), FWHM_PER_SIGMA * math.sqrt(minor)

    def at(self, y: Array, x: Array) -> Array:
        """Its value at these offsets from its centre."""
        quadratic = self.yy * x * x + self.xx * y * y - 2 * self.xy * x * y
        return np.exp(-0.5 * quadratic / self.determinant)


def fit_beam(psf: Array | StokesPsfs) -> Gaussian:
    """Fit a Gaussian of peak 1 to the main lobe of `psf` [y, x], by least squares.

    As in MIRIAD's restor, the fit takes in the lobe's surroundings, so negative sidelobes narrow
    the beam. Where a broad shoulder would draw it away from the lobe, the lobe alone is fitted.
    """
    shared, _ = real_parts(psf if isinstance(psf, StokesPsfs) else numeric(psf, "PSF"))
    checked = Psf.of(shared, np.float64, (513, 513))
    for level in _FIT_LEVELS:
        lobe = checked.main_lobe(level)
        terms, values = _terms(len(lobe) // 2)[lobe.ravel() > 0], lobe[lobe > 0]
        if np.linalg.matrix_rank(terms) == 3:
            break
    # log B is linear in the inverse covariance.
    start = np.linalg.lstsq(terms * values[:, None], np.log(values) * values, rcond=None)[0]
    core = _refine(start, terms, values)
    if core is None or core.fwhm[0] > 4 * max(checked.pixels.shape):
        raise InputError(
            "no Gaussian fits the PSF's main lobe: it is a single pixel, or does not fall off in "
            "every direction. Give the restoring beam."
        )
    half = min(math.ceil(2.5 * core.fwhm[0]), *checked.reach)
    whole = _refine(start, _terms(half), checked.patch(half, half).ravel())
    return whole if whole and half >= core.fwhm[0] and whole.area < 2 * core.area else core


def _terms(half: int) -> Array:
    """What the inverse covariance multiplies in log B, for each pixel of a centred patch."""
    y, x = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1)
    return -0.5 * np.stack([x * x, y * y, 2 * x * y], axis=1)


def _refine(inverse: Array, terms: Array, values: Array) -> Gaussian | None:
    """Damped Gauss-Newton on the inverse covariance. None if the result is no ellipse."""
    for _ in range(60):
        fitted = np.exp(np.minimum(terms @ inverse, 1))
        step = np.linalg.lstsq(terms * fitted[:, None], values - fitted, rcond=None)[0]
        inverse = inverse + 0.7 * step
        if np.abs(step).max() <= 1e-7 * np.abs(inverse).max():
            break
    a, b, c = map(float, inverse)
    if a > 0 and (determinant := a * b - c * c) > 0:
        return Gaussian(b / determinant, a / determinant, -c / determinant)
    return None
