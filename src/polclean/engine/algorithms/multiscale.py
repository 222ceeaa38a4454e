"""Complex multi-scale CLEAN: SDI with Gaussian components of several widths.

Each cycle takes the scale s whose smoothed residual Rₛ = Gₛ ⋆ R stands out most, clips Rₛ, and
steps along M = Gₛ ⋆ clip(Rₛ) by γ Σ R conj(M) / Σ D conj(M), where D = M ⋆ B. The clip never
reaches far below the threshold, so that it picks up no noise.
"""

from collections.abc import Callable

import numpy as np

from polclean.engine.algorithms.base import Algorithm, Tuning
from polclean.engine.algorithms.clark import Clark
from polclean.engine.algorithms.fit.descent import Fit
from polclean.engine.algorithms.fit.trim import Trim
from polclean.engine.algorithms.scales import Blobs, Scale, SmoothedLayer, survey
from polclean.engine.algorithms.sdi import LEAST_DAMPING
from polclean.engine.interface import Array, StopReason
from polclean.engine.plane import PlaneState
from polclean.engine.significance.search import Peak, PlaneSearch, Threshold
from polclean.engine.sky.components import Components
from polclean.settings import DEFAULT_GAIN

#: A scale's peak counts by this power of its area. At 0 points always win; 0.5 is a matched filter.
_PREFERENCE = 0.2
#: Neither the clip nor a step reaches below this part of the threshold, where peaks are noise.
_FLOOR = 0.97
#: The fit gives a false component its full flux, so it keeps twice the edge guard's distance.
_WARINESS = 2.0**2
#: The deep pass returns to components found at this many times the threshold.
_SECURE = 1.25


class _Points(Clark):
    """Clark's cycles, each counted as one iteration."""

    def cycle(self, peak: Peak, budget: int) -> int:
        super().cycle(peak, Clark.niter)
        return 1


class Multiscale(Algorithm):
    niter = 20_000

    def __init__(self, search: PlaneSearch, tuning: Tuning) -> None:
        super().__init__(search, tuning)
        assert tuning.scales
        self._scales = [Scale(fwhm, search) for fwhm in tuning.scales]
        self._peaks: list[Peak] = []
        if tuning.refit:
            search.wariness = _WARINESS
            for plane in search.each():
                plane.noise.follow_residual()
        self._secure: dict[Scale, Array] = {}
        if tuning.deep_nsigma:
            self._secure = {scale: np.zeros(scale.search.shape, bool) for scale in self._scales}

    def renew_weights(self) -> None:
        for scale in self._scales:
            for layer in scale.search.each():
                if isinstance(layer, SmoothedLayer):
                    layer.renew_weight()

    def run(self, clean: Callable[[Algorithm], StopReason]) -> StopReason:
        self.renew_weights()
        reason = self._fit(clean) if self.tuning.refit else clean(self)
        if reason == "niter" or (reason == "threshold" and not self.tuning.refit):
            return reason
        if self._scales[0].fwhm:
            return clean(self) if self.tuning.refit else reason
        if self.tuning.refit:
            if clean(Trim(self.search, self.tuning)) == "niter":
                return "niter"
            if self.search.peak().flux <= self.search.limit:
                return "threshold"
        # Single points reach the threshold where the fit or the clipped patches have ended short.
        gain = min(self.tuning.gain, DEFAULT_GAIN)
        return clean(_Points(self.search, Tuning("clark", gain)))

    def _fit(self, clean: Callable[[Algorithm], StopReason]) -> StopReason:
        fit = Fit(self.search, self.tuning, self._scales)
        reason = clean(fit)
        search = self.search
        if reason == "diverged":
            peak = search.peak().flux
            if search.limit > search.threshold.flux:
                search.error_level = peak
        for prior in fit.priors if self._secure else ():
            self._secure[prior.scale].flat[prior.support[prior.variance > 1]] = True
        return reason

    def peak(self) -> Peak:
        peak, self._peaks = survey(self.search, self._scales)
        return peak

    def cycle(self, peak: Peak, budget: int) -> int:
        assert self.tuning.clip is not None
        scale, peak = self._choose_scale()
        search = scale.search
        level = max(self.tuning.clip, _FLOOR * search.limit / peak.flux)
        y, x, taper = search.clip(peak, level, bool(self.tuning.taper))
        gain = min(self.tuning.gain, 1 - _FLOOR * search.limit / peak.flux)
        if self._secure:
            self._secure[scale][y, x] |= search.power[y, x] > search.power_at(
                _SECURE * search.limit
            )
        for plane, layer in zip(self.search.each(), search.planes, strict=True):
            blobs = Blobs([(scale, layer.components(y, x, taper))], plane.allowed)
            drawn = blobs.drawn(plane)
            response = plane.convolver.convolve(drawn)
            plane.add(blobs, _step(plane, drawn, response, gain), response)
        return 1

    def _choose_scale(self) -> tuple[Scale, Peak]:
        def strength(candidate: tuple[Scale, Peak]) -> tuple[float, float]:
            scale, peak = candidate
            over = peak.flux > scale.search.limit
            return over, scale.smoothed(peak) * scale.area**_PREFERENCE

        return max(zip(self._scales, self._peaks, strict=True), key=strength)

    def go_deep(self, clean: Callable[[Algorithm], StopReason]) -> StopReason:
        """Go deep at each scale where it had secure components; then check the whole again."""
        assert self.tuning.deep_nsigma
        first, deep = self.search.threshold, Threshold(0.0, self.tuning.deep_nsigma)
        if deep.at(self.search.sigma) >= self.search.limit:
            return "threshold"
        self.search.freeze_noise()
        regions = [scale.search.region for scale in self._scales]
        for scale in self._scales:
            scale.search.region = self._secure.pop(scale)
        self.search.threshold = deep
        reason = clean(self)
        self.search.threshold = first
        for scale, region in zip(self._scales, regions, strict=True):
            scale.search.region = region
        return clean(self) if reason == "threshold" else reason


def _step(plane: PlaneState, drawn: Components | Array, response: Array, gain: float) -> float:
    """γ Σ R conj(M) / Σ D conj(M), which is real for a symmetric PSF.

    It is bounded where the instrument hardly sees M, and so that Σ |R|² does not rise.
    """
    overlap, norm = plane.correlate(plane.residual, drawn)
    seen, _ = plane.correlate(response, drawn)
    descent, size = plane.correlate(plane.residual, response)
    if not (norm and size):
        return 0.0
    step = gain * overlap.real / max(seen.real, 0.2 * norm)
    return min(step, max(1.8 * descent.real / size, gain * LEAST_DAMPING))
