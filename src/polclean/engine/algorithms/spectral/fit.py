"""The Faraday clean: the multi-scale fit, with components that also have a depth.

A component has one complex amplitude for the whole band, where joined channels have one each. So
it is found in F(φ), whose noise is that of the band. What is still significant in the channels
after that fit, such as a bright source's ripple, is cleaned by the joined multi-scale clean.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from polclean.engine.algorithms.base import Algorithm, Tuning
from polclean.engine.algorithms.fit.descent import Descent
from polclean.engine.algorithms.fit.scale_selection import claim
from polclean.engine.algorithms.multiscale import Multiscale
from polclean.engine.algorithms.scales import Scale, survey
from polclean.engine.algorithms.spectral.prior import DepthGaussians, DepthPoints, DepthPrior
from polclean.engine.algorithms.spectral.search import Channels, DepthScale
from polclean.engine.algorithms.spectral.solver import improve
from polclean.engine.interface import Array, CleanResult, FaradayFit, KnownSky, StopReason
from polclean.engine.result_warnings import ended_by_errors
from polclean.engine.significance.search import Peak, PlaneSearch, Threshold
from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.engine.sky.model import COMPONENT, SkyModel
from polclean.settings import REFIT_CYCLES, CleanSettings

#: The level is at least that of this `nsigma`. Below it, the fit would follow the noise.
_LEAST_NSIGMA = 3.0


class DepthFit(Descent):
    """The fit of all channels at once, in which a component has one amplitude for them all."""

    settling = 5

    def __init__(self, channels: Channels, tuning: Tuning, scales: Sequence[Scale]) -> None:
        self._channels, count = channels, len(channels.band.depths)
        own = [DepthScale(scale, channels) for scale in scales]
        super().__init__(channels.search, tuning, own, channels.psf)
        # The points are searched in any case, since they give the noise.
        self._points = DepthScale(Scale(0.0, self.search), channels) if own[0].fwhm else own[0]
        self._priors = [
            DepthGaussians(scale, count) if scale.fwhm else DepthPoints(scale, count, channels.psf)
            for scale in own
        ]
        #: Whether a start model is to be fitted again and not added to, and whether it has been.
        self.refits = self.has_refitted = False
        #: The highest |F| of the last survey, in Jy.
        self.highest = math.inf
        #: The components now, and at the stopping rules' best state.
        self.components = self.best = np.empty(0, COMPONENT)

    def begin(self) -> None:
        super().begin()
        self._best_level = math.inf

    def levels(self) -> tuple[float, float]:
        return self._channels.limit, self._channels.sigma

    def _survey(self) -> tuple[Peak, list[Peak]]:
        channels = self._channels
        peak, peaks = survey(self._points.search, self._scales)  # type: ignore[arg-type]
        least = channels.band.level(_LEAST_NSIGMA, channels.weights) * channels.sigma
        self._secure = self._lowest = max(channels.limit, least)
        self.highest = peak.flux
        if self.refits and peak.flux > self._lowest:
            self.refits, self.has_refitted = False, True
            for plane in self.search.each():
                plane.return_to(plane.model * ~plane.allowed)
            return self._survey()
        return peak, peaks

    def peak(self) -> Peak:
        peak = super().peak()
        if peak.merit < self._best_level:
            self._best_level, self.best = peak.merit, self.components
        return peak

    def _refit(self, levels: Sequence[float]) -> float:
        concavity = (self._lowest / self._channels.sigma) ** 2
        for index, prior in enumerate(self._priors):
            prior.renew(levels[index], concavity, partial(self._claim, index))
        moved = improve(self._channels, self._priors)
        self.components = np.concatenate([self._listed(prior) for prior in self._priors])
        return moved * self._channels.sigma / self._level

    def _claim(self, index: int, pixels: Array) -> Array:
        """A peak that no scale has been selected for in some cycles goes to all that see it."""
        # A steep spectrum weights the wider beams, so a bright point looks slightly resolved.
        significant = self._points.search.power_at(self._level)
        won = claim(self._scales, index, self._psf, significant, pixels)
        return np.maximum(won, 0.5 * (self._settled > 2))

    def _listed(self, prior: DepthPrior) -> Array:
        channels, scale, present = self._channels, prior.scale, prior.amplitudes != 0
        band, depths = channels.band, prior.depths[present]
        rows = np.zeros(len(depths), COMPONENT)
        rows["y"], rows["x"] = prior.places[prior.site_of[present]].T
        rows["fwhm"], rows["depth"] = scale.fwhm, band.depths[depths]
        seen = scale.usual_attenuation * band.sensitivity(band.depths, channels.weights)[depths]
        rows["flux"] = prior.amplitudes[present] * channels.unit / seen
        return rows


class Faraday(Multiscale):
    """The fit in depth, and then the joined clean of what it has left."""

    def __init__(
        self, search: PlaneSearch, tuning: Tuning, settings: CleanSettings, known: KnownSky
    ) -> None:
        self._channels, self._known = Channels(search, settings), known
        self._range = settings.faraday_range
        #: Where errors of the response have ended the fit, the |F| that they left, in Jy.
        self._error_level = 0.0
        super().__init__(search, tuning)
        self._depths = DepthFit(self._channels, tuning, self._scales)
        # Between major cycles. The model's components are not known, and it may be improved.
        self._depths.refits = settings.input_is_residual and (
            settings.niter is None or settings.niter >= REFIT_CYCLES
        )

    def run(self, clean: Callable[[Algorithm], StopReason]) -> StopReason:
        fit, search, channels = self._depths, self.search, self._channels
        self.renew_weights()
        fit.begin()
        reason = clean(fit)
        if reason in ("diverged", "stalled"):
            fit.components = fit.best
            fit.peak()
            self._error_level = fit.highest
        # The search of the channels counts as one more depth.
        flux = channels.threshold.flux * search.sigma / channels.sigma
        search.threshold = Threshold(flux, channels.nsigma)
        if reason == "niter":
            return reason
        if self.peak().flux <= search.limit:
            return "threshold"
        reason = super().run(clean)
        fit.peak()
        return reason

    def conclude(self, results: Sequence[CleanResult]) -> None:
        channels, band = self._channels, self._channels.band
        hz = tuple((SPEED_OF_LIGHT / np.sqrt(band.squares)).tolist())
        reference = SPEED_OF_LIGHT / math.sqrt(band.origin)
        sky = SkyModel(self._depths.components, reference, channels.sigma)
        sky = sky.after(None if self._depths.has_refitted else self._known.start)
        fit = FaradayFit(
            sky.components,
            band.origin,
            channels.sigma,
            hz,
            self._range,
            self._depths.has_refitted,
        )
        for result in results:
            result.threshold, result.peak_residual = channels.limit, self._depths.highest
            result.faraday, result.sky = fit, sky
            if self._error_level > channels.limit:
                result.warnings.append(ended_by_errors(self._error_level))
