"""The restoring beam, in pixels, and its fit to the PSF's main lobe."""

import math
from dataclasses import dataclass

import numpy as np

from polclean.engine.data import Array
from polclean.engine.inputs import numeric
from polclean.engine.psf import Psf
from polclean.errors import InputError

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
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


def fit_beam(psf: Array) -> Gaussian:
    """Fit a Gaussian of peak 1 to the main lobe of `psf` [y, x], by least squares."""
    array = numeric(psf, "PSF")
    return fit_main_lobe(Psf.of(array, np.float64, (1025, 1025)))


def fit_main_lobe(psf: Psf) -> Gaussian:
    for level in _FIT_LEVELS:
        lobe = psf.main_lobe(level).astype(float)
        rows, columns = np.nonzero(lobe)
        values, y, x = lobe[rows, columns], rows - len(lobe) // 2, columns - len(lobe) // 2
        terms = -0.5 * np.stack([x * x, y * y, 2 * x * y], axis=1)
        if np.linalg.matrix_rank(terms) == 3:
            break
    if np.linalg.matrix_rank(terms) >= 2:
        # log B is linear in the inverse covariance, which gives the start for Gauss-Newton.
        inverse = np.linalg.lstsq(terms * values[:, None], np.log(values) * values, rcond=None)[0]
        for _ in range(10):
            fitted = np.exp(np.minimum(terms @ inverse, 1))
            inverse += np.linalg.lstsq(terms * fitted[:, None], values - fitted, rcond=None)[0]
        a, b, c = map(float, inverse)
        if a > 0 and (determinant := a * b - c * c) > 0:
            beam = Gaussian(b / determinant, a / determinant, -c / determinant)
            if beam.fwhm[0] < 4 * max(psf.pixels.shape):
                return beam
    raise InputError(
        "no Gaussian fits the PSF's main lobe: it is a single pixel, or does not fall off in "
        "every direction. Give the restoring beam."
    )
