"""The clean of a band: the multi-scale fit, with components that also have spectra.

A component has one amplitude for the whole band, where joined channels have one each. So it is
found at the noise of the band. What is still significant in the channels after that fit, such as a
line or a bright source's ripple, is cleaned by the joined multi-scale clean.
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
from polclean.engine.algorithms.spectral.design import Design, with_unit_rms
from polclean.engine.algorithms.spectral.prior import (
    SpectralGaussians,
    SpectralPoints,
    SpectralPrior,
)
from polclean.engine.algorithms.spectral.search import Channels, SpectralScale
from polclean.engine.algorithms.spectral.solver import improve
from polclean.engine.interface import Array, CleanResult, FaradayFit, KnownSky, StopReason
from polclean.engine.result_warnings import about_scatter, ended_by_errors
from polclean.engine.significance.search import Peak, PlaneSearch, Threshold
from polclean.engine.sky.checkpoint import Checkpoint
from polclean.engine.sky.envelope import Envelopes
from polclean.engine.sky.model import COMPONENT, SkyModel, merged
from polclean.settings import REFIT_CYCLES, CleanSettings

#: The level is at least that of this `nsigma`. Below it, the fit would follow the noise.
_LEAST_NSIGMA = 3.0
#: The prior is no more concave than the evidence has it at this `nsigma`.
_MOST_NSIGMA = 5.0
#: Noise changes the joined power of N channels by about 2√N σ². Neighbouring scales differ by a
#: tenth of a source's power, so they are told apart at 5σ if that power is this many √N σ².
_BRIGHT = 100.0
#: The fewest and the most cycles at the last level, and steps in each turn of the solver.
_SETTLING, _STEPS = (2, 5), (4, 12)
#: A provisional fit ends within this factor of its last level.
_NEARLY = 2.0
#: A start model stands for its components if they differ by this many σ in all.
_ROUNDING = 0.3


class SpectralFit(Descent):
    """The fit of all channels at once, in which a component has one amplitude for them all."""

    def __init__(
        self, channels: Channels, tuning: Tuning, scales: Sequence[Scale], known: KnownSky
    ) -> None:
        self._channels, self._start, basis = channels, known.start, channels.basis
        own = [SpectralScale(scale, channels) for scale in scales]
        super().__init__(channels.search, tuning, own, channels.psf)
        # The points are searched in any case, since they give the noise.
        self._points = SpectralScale(Scale(0.0, self.search), channels) if own[0].fwhm else own[0]
        self._in_channels = scales
        total, shape = known.total if channels.band else None, self.search.shape
        envelopes = total and Envelopes(
            total, basis.hz, basis.reference, shape, self._psf.lobe_width
        )
        self._priors: list[SpectralPrior] = []
        for scale in own:
            envelope = envelopes.of_scale(scale.fwhm, self.search.workspace) if envelopes else None
            self._priors.append(
                SpectralGaussians(scale, basis.count, envelope)
                if scale.fwhm
                else SpectralPoints(scale, basis.count, envelope, channels.psf)
            )
        #: Whether a start model is to be fitted again and not added to, and whether it has been.
        self.refits = self.has_refitted = False
        #: The components of a checkpoint, until they are taken up.
        self.resumed: SkyModel | None = None
        self._is_new, self._must_cycle, self._is_provisional = True, False, known.is_provisional
        #: Whether the last cycle found nothing to do, and whether taking up changed the model.
        self._is_idle = self._is_changed = False
        #: The highest |F| of the last survey, in Jy.
        self.highest = math.inf
        #: The components now, and at the stopping rules' best state.
        self.components = self.best = np.empty(0, COMPONENT)

    def begin(self) -> None:
        super().begin()
        self._best_level = math.inf
        self._surveyed: tuple[Peak, list[Peak]] | None = None

    def levels(self) -> tuple[float, float]:
        return self._channels.limit, self._channels.sigma

    def _factor(self, scale: Scale, height: float) -> float:
        """Wide components have fewer places to be false in, so their last level may be lower."""
        lower = self._channels.nsigma(scale.area) / (self._channels.nsigma() or 1) or 1.0
        # What the PSF misses of a point looks like structure, up to twice the last level.
        doubt = _NEARLY / (1 + height) if self._is_provisional and scale.fwhm else 1.0
        return super()._factor(scale, height) * (lower + (1 - lower) * height) * doubt

    def _sidelobes_of(self, peaks: Sequence[Peak]) -> float:
        """Those of an extended source add up to a bowl, which is deeper than a point's sidelobes.

        A newcomer to this fit gets its whole flux at once, so a bowl that is admitted stays.
        """
        extended = 1 - peaks[0].flux / self.highest if self.highest > 0 else 0.0
        return max(self._sidelobes, extended)

    def _survey(self) -> tuple[Peak, list[Peak]]:
        channels = self._channels
        if self._is_new:
            self._begin_fit()
        if self._surveyed and (self._is_idle or self._is_enough):
            return self._surveyed
        peak, _ = self._surveyed = survey(self._points.search, self._scales)  # type: ignore[arg-type]
        least = channels.basis.level(_LEAST_NSIGMA, channels.weights) * channels.sigma
        self._secure = self._lowest = max(channels.limit, least)
        self.highest = peak.flux
        if self.refits and peak.flux > self._lowest:
            self._take_up(None)
            return self._survey()
        return self._surveyed

    def _begin_fit(self) -> None:
        self._is_new = False
        self._channels.renew_noise()
        self._channels.settle_basis()
        if self.resumed or (self.refits and self._start):
            self._take_up(self.resumed or self._start)

    def survey_again(self) -> None:
        self._surveyed = None
        self.peak()

    def checkpoint(self, iterations: int) -> Checkpoint:
        channels = self._channels
        sky = SkyModel(self.components, channels.basis.reference, channels.sigma)
        return Checkpoint(iterations, [], sky)

    def _take_up(self, sky: SkyModel | None) -> None:
        """Begin with these components, as nearly as this fit's can stand for them.

        In a refit they replace the start model.
        """
        channels = self._channels
        start = sky.referred_to(channels.basis.reference) if sky else None
        for prior in self._priors if start else ():
            assert start
            is_own = np.isclose(start.components["fwhm"], prior.scale.fwhm, rtol=1e-3)
            rows, indices = channels.basis.placed(start.components[is_own])
            prior.take(np.column_stack([rows["y"], rows["x"]]), indices, rows["flux"])
            prior.amplitudes /= self._flux_per_amplitude(prior)
        self.components = self.best = self._listed()
        design = Design(channels, self._priors)
        amplitudes = np.concatenate([prior.amplitudes for prior in self._priors])
        for index, plane in enumerate(self.search.each()):
            drawn = plane.draw(design.sources(amplitudes, index))
            drawn += plane.model * ~(plane.allowed & self.refits)
            if np.abs(drawn - plane.model).sum() * plane.unit > _ROUNDING * channels.sigma:
                plane.return_to(drawn.copy())
                self._is_changed = True
        self.has_refitted, self.refits, self._must_cycle = self.refits, False, True

    @property
    def _is_enough(self) -> bool:
        """A model that a major cycle will correct need not settle."""
        return self._is_provisional and self._previous <= _NEARLY * self._lowest

    def is_done(self, peak: Peak) -> bool:
        is_steady = self._is_idle and self._previous <= self._level
        return not self._must_cycle and (is_steady or self._is_enough or super().is_done(peak))

    def cycle(self, peak: Peak, budget: int) -> int:
        """One that has changed nothing does not count, so no major cycle follows it."""
        super().cycle(peak, budget)
        count, self._is_changed = int(self._is_changed or not self._is_idle), False
        return count

    def peak(self) -> Peak:
        peak = super().peak()
        if peak.merit < self._best_level:
            self._best_level, self.best = peak.merit, self.components
        return peak

    def _refit(self, levels: Sequence[float]) -> float:
        # A high threshold must not make the prior any wider: the faintest seed would grow at once.
        channels = self._channels
        usual = channels.basis.level(_MOST_NSIGMA, channels.weights)
        concavity = min(self._lowest / channels.sigma, usual) ** 2
        for scale in self._in_channels:
            scale.search.quick_peak()
        for index, prior in enumerate(self._priors):
            prior.renew(
                self._channels.basis,
                levels[index],
                self._lowest,
                concavity,
                partial(self._claim, index),
            )
        # The brighter the model, the worse the fit's condition, and so the more work it needs.
        brightest = max(np.abs(prior.amplitudes).max(initial=0) for prior in self._priors)
        octaves = math.log2(max(brightest * channels.unit, self.highest, self._level) / self._level)
        self.settling = int(np.clip(octaves / 2, *_SETTLING))
        moved = improve(channels, self._priors, self._level, int(np.clip(1.5 * octaves, *_STEPS)))
        self.components, self._must_cycle, self._is_idle = self._listed(), False, moved is None
        return (moved or 0.0) * self._channels.sigma / self._level

    def _claim(self, index: int, pixels: Array) -> Array:
        """A peak that no scale has been selected for in some cycles goes to all that see it."""
        significant = self._points.search.power_at(self._level)
        won = claim(self._scales, index, self._psf, significant, pixels)
        # A steep spectrum weights the wider beams, so in the band's image a point looks resolved.
        # In the channels it does not, and they can tell for a source that is bright enough.
        scale, channels = self._scales[index], self._channels
        also = claim(
            self._in_channels, index, self._psf, (self._level / channels.sigma) ** 2, pixels
        )
        agreed = np.minimum(won, also) if scale.fwhm else np.maximum(won, also)
        power = scale.search.power.take(pixels) * (channels.unit / channels.sigma) ** 2
        won += (agreed - won) * np.minimum(power / (_BRIGHT * math.sqrt(self.search.count)), 1)
        return np.maximum(won, 0.5 * (self._settled > 2))

    def _flux_per_amplitude(self, prior: SpectralPrior) -> Array:
        """For each component, in Jy at the basis's reference."""
        factor = np.full(len(prior.indices), self._channels.unit / prior.scale.usual_attenuation)
        if prior.envelopes is not None:
            factor *= np.exp(with_unit_rms(prior.envelopes, self._channels)[prior.site_of, 0])
        return factor

    def _listed(self) -> Array:
        lists = []
        for prior in self._priors:
            rows, present = np.zeros(len(prior.indices), COMPONENT), prior.amplitudes != 0
            (rows["y"], rows["x"]), rows["fwhm"] = prior.places[prior.site_of].T, prior.scale.fwhm
            rows["flux"] = prior.amplitudes * self._flux_per_amplitude(prior)
            if prior.envelopes is not None:
                rows["alpha"], rows["curvature"] = prior.envelopes[prior.site_of].T
            lists.append(self._channels.basis.listed(rows[present], prior.indices[present]))
        return np.concatenate(lists)


class Spectral(Multiscale):
    """The fit with spectra, and then the joined clean of what it has left."""

    def __init__(
        self, search: PlaneSearch, tuning: Tuning, settings: CleanSettings, known: KnownSky
    ) -> None:
        self._channels, self._known = Channels(search, settings, known), known
        self._range = settings.faraday_range
        #: Where errors of the response have ended the fit, the |F| that they left, in Jy.
        self._error_level = 0.0
        super().__init__(search, tuning)
        self._spectra = SpectralFit(self._channels, tuning, self._scales, known)
        # Between major cycles, the model may be improved.
        self._spectra.refits = settings.input_is_residual and (
            settings.niter is None or settings.niter >= REFIT_CYCLES
        )

    def resume(self, checkpoint: Checkpoint) -> None:
        self._spectra.resumed = checkpoint.sky

    def run(self, clean: Callable[[Algorithm], StopReason]) -> StopReason:
        fit, search, channels = self._spectra, self.search, self._channels
        self.renew_weights()
        fit.begin()
        reason = clean(fit)
        if reason in ("diverged", "stalled"):
            fit.components = fit.best
            fit.survey_again()
            self._error_level = fit.highest
        # The search of the channels counts as one more depth.
        to_channel = channels.typical / channels.predicted
        least = channels.basis.level(_LEAST_NSIGMA, channels.weights)
        nsigma = max(channels.nsigma(), least)
        search.threshold = Threshold(channels.threshold.flux * to_channel, nsigma)
        # Errors that the band shows are in the channels too, even where a model hides them.
        errors = max(channels.nsigma() * channels.sigma, self._error_level)
        search.error_level = errors * to_channel
        is_provisional = self._known.is_provisional and reason == "threshold"
        if is_provisional or (reason != "niter" and self.peak().flux <= search.limit):
            reason = "threshold"
        elif reason != "niter":
            reason = super().run(clean)
            fit.survey_again()
        search.error_level = 0.0  # The band's own warnings tell of it.
        return reason

    def conclude(self, results: Sequence[CleanResult]) -> None:
        channels, fit, basis = self._channels, self._spectra, self._channels.basis
        sky = SkyModel(merged(fit.components), basis.reference, channels.sigma)
        sky = sky.after(None if fit.has_refitted else self._known.start)
        hz, square = tuple(basis.hz.tolist()), sky.reference_square
        depths = FaradayFit(sky.components, square, sky.noise, hz, self._range, fit.has_refitted)
        for result, own, quietness in zip(results, hz, channels.quietness, strict=True):
            if quietness < 1:
                result.warnings.append(
                    f"The noise at {own / 1e6:.6g} MHz is {quietness:.2g} of the other channels', "
                    "as if its gain were too low. It is given their weight. Check it, or flag it."
                )
            result.threshold, result.peak_residual = channels.limit, fit.highest
            result.sky, result.faraday = sky, depths if channels.band else None
            if channels.limit > channels.threshold.flux and result.stop_reason == "threshold":
                result.warnings += about_scatter(channels.noise_excess)
            if self._error_level > channels.limit:
                result.warnings.append(ended_by_errors(self._error_level))
