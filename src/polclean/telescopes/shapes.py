"""The profiles of primary beams.

Each is a function of ρ, the distance from the pointing in arcmin times the frequency in GHz.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = Callable[[Array], Array]
#: The phase across a metre of aperture, in radians, for ρ = 1.
_PHASE = 2 * math.pi * math.radians(1 / 60) / 0.299792458


@dataclass(frozen=True)
class Profile:
    #: In GHz. Profiles whose bands touch are blended, from the middle of one to that of the other.
    band: tuple[float, float]
    shape: Shape
    #: The beam is zero where it would be this weak.
    cutoff: float
    #: The ρ beyond which the beam is zero. By default, where it last crosses the cut-off.
    limit: float | None = None

    @functools.cached_property
    def radius(self) -> float:
        if self.limit:
            return self.limit
        rho = np.geomspace(1e-4, 1e7, 4000)
        for _ in range(2):
            with np.errstate(all="ignore"):
                edge = np.flatnonzero(np.diff(self.shape(rho) > self.cutoff))[-1]
            rho = np.linspace(rho[edge], rho[edge + 1], 1000)
        return float(rho[-1])

    def __call__(self, rhos: list[Array]) -> Array:
        """Return the mean beam over several centres."""
        values = [
            np.where(r > self.radius, 0, self.shape(np.minimum(r, self.radius))) for r in rhos
        ]
        return cut(np.mean([cut(value, self.cutoff) for value in values], axis=0), self.cutoff)


def cut(values: Array, cutoff: float) -> Array:
    return np.where(values > cutoff, values, 0.0)


def series(*terms: float) -> Shape:
    return lambda rho: np.polyval(terms[::-1], rho**2)


def inverse(*terms: float) -> Shape:
    return lambda rho: 1 / series(*terms)(rho)


def gaussian(
    fwhm: float, band: tuple[float, float] = (0, math.inf), cutoff: float = 0.05
) -> Profile:
    return Profile(band, lambda rho: np.exp2(-4 * (rho / fwhm) ** 2), cutoff)


def cos6(fwhm: float, band: tuple[float, float]) -> Profile:
    scale = 2 * math.acos(2 ** (-1 / 6)) / fwhm
    return Profile(band, lambda rho: np.cos(scale * rho) ** 6, 0.02, math.pi / 2 / scale)


def cosine_taper(fwhm: float, band: tuple[float, float]) -> Profile:
    """A cosine across the aperture, out to the first null."""
    scale = 1.18896 / fwhm

    def shape(rho: Array) -> Array:
        return (math.pi / 4 * (np.sinc(scale * rho + 0.5) + np.sinc(scale * rho - 0.5))) ** 2

    return Profile(band, shape, 0.0, 1.5 / scale)


def blocked_dish(scale: float, hole: float, share: float) -> Shape:
    """An Airy disc in `scale` times ρ, less a `share` of one that is wider by 1/`hole`."""

    def shape(rho: Array) -> Array:
        from scipy.special import j1  # Slow to import, and few models need it.

        def airy(x: Array) -> Array:
            return np.divide(2 * j1(x), x, out=np.ones(np.shape(x)), where=x != 0)

        return ((airy(scale * rho) - share * airy(hole * scale * rho)) / (1 - share)) ** 2

    return shape


def airy(diameter: float, blocked: float) -> Profile:
    """A dish as CASA models it, out to the second null. The diameters are in metres.

    CASA makes the blockage's disc narrower than the dish's, where optics has it wider. ALMA's
    effective diameters go with that form.
    """
    scale, ratio = _PHASE * diameter / 2, diameter / blocked
    return Profile((0, math.inf), blocked_dish(scale, ratio, ratio**-2), 0.0, 7.016 / scale)


def polynomial(terms: Sequence[float], band: tuple[float, float]) -> Profile:
    """1 − aρ²/10³ + bρ⁴/10⁷ − cρ⁶/10¹⁰ + dρ⁸/10¹³, as far as it falls. This is AIPS's form."""
    factors = (-1e-3, 1e-7, -1e-10, 1e-13)
    shape = series(1, *(term * factor for term, factor in zip(terms, factors, strict=False)))
    values = shape(rho := np.linspace(0, 100, 2001))
    return Profile(
        band, shape, 0.0, float(rho[np.argmax((np.diff(values) > 0) | (values[1:] < 0))])
    )


def by_frequency(
    profile: Callable[[Any, tuple[float, float]], Profile], figures: Mapping[int, Any]
) -> list[Profile]:
    """Profiles for figures that were measured at these MHz. Their bands touch, so they blend."""
    ghz = np.array(list(figures)) / 1e3
    edges = [1.5 * ghz[0] - ghz[1] / 2, *(ghz[1:] + ghz[:-1]) / 2, 1.5 * ghz[-1] - ghz[-2] / 2]
    bands = zip(map(float, edges), map(float, edges[1:]), strict=False)
    return [profile(figure, band) for figure, band in zip(figures.values(), bands, strict=True)]
