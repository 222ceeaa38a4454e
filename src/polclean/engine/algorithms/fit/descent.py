"""The fit's cycles, in which its level falls from the peak to the threshold.

The model is x = Σ aᵢ gᵢ, where gᵢ is a point or a Gaussian, scaled so that its own noise is σ.
For a dirty image d, the fit minimises

    ½ xᴴBx − Re xᴴd + Σ λᵢ² log(1 + c |aᵢ|/λᵢ) / c

The first two terms are σ² χ²/2 of the visibilities. At the minimum, the residual at a component is
λᵢ / (1 + c |aᵢ|/λᵢ), and nowhere else is it above λᵢ. So λ is CLEAN's threshold for what is new,
while what has been found is cleaned far below it.

Each cycle replaces the penalty by Σ |aᵢ|²/2Vᵢ (`prior`), solves for the amplitudes (`solver`), and
moves the points (`points`).
"""

import math
import statistics
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from polclean.engine.algorithms.base import Algorithm, Tuning
from polclean.engine.algorithms.fit.points import Points, secure_level
from polclean.engine.algorithms.fit.prior import Gaussians
from polclean.engine.algorithms.fit.scale_selection import claim
from polclean.engine.algorithms.fit.solver import Solver
from polclean.engine.algorithms.scales import Scale, survey
from polclean.engine.instrument.psf import Psf
from polclean.engine.significance.search import Peak, PlaneSearch

#: What the level is multiplied by in a cycle without sidelobes. With nothing but sidelobes it
#: loses only this part, since it must not fall below those of what has not been fitted yet.
_DESCENT = 0.2
#: The level is at least this many σ. Below it, the fit would follow the noise.
_LEAST_NSIGMA = 3.5
#: A change of less than this part of the level counts as none.
_STEADY = 0.1


class Descent(Algorithm):
    """The fall of the level, and the cycles in which a fit settles at the bottom."""

    #: The level rises only with σ, which a fit raises when it amplifies errors of the response.
    divergence = 1 + _STEADY / 2
    #: The most cycles at a steady level.
    settling = 8

    def __init__(
        self, search: PlaneSearch, tuning: Tuning, scales: Sequence[Scale], psf: Psf
    ) -> None:
        super().__init__(search, tuning)
        self._scales, self._psf = scales, psf
        #: The part of Σ B² that lies outside the main lobe.
        self._sidelobes = 1 - min(psf.lobe_share, 1)
        self.begin()

    def begin(self) -> None:
        #: The level of the last cycle, and the one for the next, in Jy.
        self._previous = self._level = math.inf
        #: The last level, and that of points. They get their full flux and have the most places
        #: to be false in, so theirs is one that noise seldom passes anywhere.
        self._lowest = self._secure = math.inf
        self._moved = math.inf
        #: The cycles at a steady level, and the highest that it has been in them.
        self._settled, self._steady = 0, math.inf
        self._scatter = math.inf

    def _factor(self, scale: Scale, height: float) -> float:
        """A scale's level over the fit's. `height` is 1 on the way down, and 0 at the end.

        Sidelobes make a wide component fit what is not there. With nothing but sidelobes, the
        level grows as the root of the area, so that the brightest goes first, as in CLEAN.
        """
        doubt = self._sidelobes * height
        return (
            scale.area ** (doubt / 2) if scale.fwhm else self._secure / self._lowest * (1 + doubt)
        )

    def _sidelobes_of(self, peaks: Sequence[Peak]) -> float:
        """From 0 to 1: how high the residual's sidelobes may be, given each scale's peak."""
        return self._sidelobes

    @abstractmethod
    def _survey(self) -> tuple[Peak, list[Peak]]:
        """Search every scale, and settle the last levels."""

    @abstractmethod
    def _refit(self, levels: Sequence[float]) -> float:
        """Admit and solve, at each scale's level. Return the change as a part of the level."""

    def peak(self) -> Peak:
        peak, peaks = self._survey()
        start = self._previous
        if math.isinf(start):
            pairs = zip(self._scales, peaks, strict=True)
            start = max(one.flux / self._factor(scale, 1) for scale, one in pairs)
        descent = _DESCENT + (1 - 2 * _DESCENT) * self._sidelobes_of(peaks)
        self._level = max(descent * start, self._lowest)
        # The empty model is no state to go back to, whatever σ it shows.
        merit = math.inf if math.isinf(self._previous) else self._level
        # σ also rises when a smooth residual is no longer taken for sky. That is no divergence.
        scatters = [plane.noise.scatter * plane.unit for plane in self.search.planes]
        before, self._scatter = self._scatter, statistics.median(scatters)
        is_leap = self._level > self.divergence * self._previous and self._scatter < before
        return replace(peak, merit=merit, is_excused=is_leap)

    def is_done(self, peak: Peak) -> bool:
        if math.isinf(self._previous):
            return peak.flux <= self._secure
        return self._settled >= self.settling or (self._settled > 1 and self._moved < _STEADY / 2)

    def cycle(self, peak: Peak, budget: int) -> int:
        # A slow fall is followed too, but only to a known σ: an estimate falls as noise is fitted.
        is_known = all(plane.noise.thermal for plane in self.search.planes)
        if is_known and self._level < (1 - _STEADY) * self._steady:
            self._settled, self._steady = 0, self._level
        else:
            self._settled += self._level > (1 - _STEADY) * self._previous
            self._steady = max(self._steady, self._level)
        self._previous = level = self._level
        height = min(level / self._lowest - 1, 1)
        self._moved = self._refit([level * self._factor(scale, height) for scale in self._scales])
        return 1


class Fit(Descent):
    """The fit of one plane, or of joined channels that each have their own amplitudes."""

    def __init__(self, search: PlaneSearch, tuning: Tuning, scales: Sequence[Scale]) -> None:
        super().__init__(search, tuning, scales, search.typical.psf)
        self.priors = [Gaussians(s) if s.fwhm else Points(s, search) for s in scales]

    def _survey(self) -> tuple[Peak, list[Peak]]:
        found = survey(self.search, self._scales)
        self._lowest = max(self.search.limit, _LEAST_NSIGMA * self.search.sigma)
        self._secure = max(self._lowest, secure_level(self.search))
        return found

    def _refit(self, levels: Sequence[float]) -> float:
        search, level = self.search, self._level
        significant = search.single_power_at(self._lowest)
        for index, prior in enumerate(self.priors):
            prior.renew(levels[index], partial(claim, self._scales, index, self._psf, significant))
        moved = []
        for channel, plane in enumerate(search.each()):
            # Joined channels each have their own σ, of which the level is the same multiple.
            own = level * plane.noise.sigma / search.sigma
            moved.append(Solver(plane, channel, self.priors).improve(own) / own)
            plane.noise.weigh_model(plane.model)
        # A PSF that is cut short has negative weights. A model that fills the field can grow along
        # them without bound, so it must not be left to settle.
        if not self._psf.covers(search.shape):
            covered = [plane.noise.is_covered for plane in search.planes]
            self.settling = min(self.settling, 2) if any(covered) else self.settling
        if isinstance(points := self.priors[0], Points):
            points.move(level)
        return max(moved)
