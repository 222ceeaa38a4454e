"""What the visibilities say of a finished clean: which are bad, and what noise the image has.

Thermal σ comes from neighbouring samples, in which errors that last cancel, as does noise that they
share. Both stay in the difference of two halves that share no baseline-hour, and the sky does not.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from polclean.engine import CleanResult, convolve
from polclean.engine.interface import Array
from polclean.engine.result_warnings import EXCESS, SCATTER
from polclean.engine.significance.overfitting import Sources
from polclean.engine.significance.plane_noise import AGREEMENT
from polclean.pipeline.major_cycles import Group
from polclean.pipeline.measurements.base import peak_of, scatter
from polclean.pipeline.measurements.gridded import GriddedObservations
from polclean.pipeline.measurements.scatter_meter import ScatterMeter, rms
from polclean.pipeline.measurements.visibilities import Visibilities
from polclean.pipeline.products.records import Record
from polclean.visibilities.misfit import account
from polclean.visibilities.misfit.census import Census
from polclean.visibilities.misfit.judging import improved
from polclean.visibilities.misfit.reweighting import Reweighting

#: A residual that peaks at this many times its scatter still has sources.
_SKY_LEFT = 10.0
#: Halves are drawn until their images have this many pixels, and at most so often.
_PIXELS, _MOST_DRAWS = 2**19, 8
#: The variance at the centre of the image, over the thermal one, from which halves are imaged.
_SUSPECT = 1.3
#: A source has this many σ. With more of them than this part of the baseline-hours, a model can
#: take up any error that lasts.
_SOURCE, _TOO_MANY = 5.0, 0.25
#: With fewer than this part, it takes up none to speak of.
_FEW = 0.02
#: The most rounds in which σ and the secure sources are found from each other.
_STEPS = 10


@dataclass
class Findings:
    #: For the summary.
    misfit: Record = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    #: σ of the planes' weighted mean, or 0 if that is thermal.
    band_noise: float = 0.0


class Audit:
    def __init__(
        self, measurement: Visibilities, source: GriddedObservations, may_reweight: bool
    ) -> None:
        self._measurement, self._source = measurement, source
        self._may_reweight = may_reweight and source.settings.reweight
        #: Weights with which the clean should start again.
        self.better: Reweighting | None = None
        self._census: Census | None = None
        #: Errors that planes share add up in their mean. So each is cleaned as if it had this many
        #: times its σ.
        self._shared = 1.0

    def finds_better_weights(self, group: Group) -> bool:
        self._census = census = self._measurement.census(group.models())
        if self._may_reweight and self._source.settings.niter != 0:
            self.better = improved(census, self._source.reweighting, self._has_sky_left(group))
        return self.better is not None

    def finds_hidden_noise(self, group: Group) -> bool:
        """If the model has fitted errors, tell the measurement the σ with which to clean again."""
        assert self._census
        channels, settings = list(group.channels.values()), self._source.settings
        thermal = np.array([one.residual.noise or 0.0 for one in channels])
        models = [one.model for one in channels if one.model is not None]
        if not (group.control.noise and len(models) == len(channels) and self._has_ended(group)):
            return False
        meter, shares = self._meter(group), np.full(len(channels), 1 / len(channels))
        levels, is_smooth = meter.of_planes(self._residuals(group), shares)
        is_noisy = rms(levels[:-1] / thermal) > AGREEMENT and is_smooth.mean() < 0.5
        at_centre, hours = self._census.excess(), self._census.baseline_hours
        if not (is_noisy or at_centre > _SUSPECT):
            return False
        in_turn = (model for _, model in zip(group.each(), models, strict=True))
        sources = Sources(in_turn, thermal**-2, meter.beam_width)
        if (count := np.count_nonzero(sources.peaks > levels[-1])) < _FEW * hours:
            return False
        # The highest of M beams takes the power of about ln M values, and a baseline-hour has two.
        taken = count * math.log(models[0].size / meter.beam_width**2 + 1) / (2 * hours)
        plausible = levels[-1] * math.exp(min(taken / 2, 30))
        # The visibilities still show a part of what the model has hidden in the image.
        sigma = float(max(levels[-1], np.linalg.norm(shares * thermal) * at_centre**0.5))
        if self._has_too_many(sources.count(_SOURCE * sigma)):
            # Even bright ones may be false. As many as the data can hold start as secure.
            sigma = max(sigma, sources.noise_that_leaves(round(_TOO_MANY * hours / 2)))

        def with_sidelobes(where: Array) -> Iterator[list[Array]]:
            for plane, one, model in zip(group.each(), channels, models, strict=True):
                psf = self._measurement.observation(plane).psf
                image = one.residual.image + convolve(model * where, psf, settings.threads)
                yield [self._measurement.evened(plane, image)]

        for _ in range(_STEPS):
            levels, _ = meter.of_planes(with_sidelobes(sources.doubtful(sigma)), shares)
            before, sigma = sigma, float(levels[-1])
            if math.isclose(sigma, before, rel_tol=0.03):
                break
        if sigma > plausible and sources.doubtful(sigma).all():
            # Real sources have ruled themselves out by their own sidelobes.
            levels, sigma = levels * plausible / sigma, plausible
        levels, results = np.maximum(levels[:-1], thermal), [one.result for one in channels]
        used = np.array([one.noise for one in results if one])
        is_higher = rms(levels / np.maximum(used, thermal)) > AGREEMENT**2
        if sky := group.sky:
            is_higher |= sigma > AGREEMENT**2 * sky.noise
        if is_higher:
            self._shared = max(sigma / float(np.linalg.norm(shares * levels)), 1) if sky else 1.0
            excess = self._shared * levels / thermal
            self._measurement.excess = dict(zip(group.planes, excess.tolist(), strict=True))
        return is_higher

    def conclude(self, group: Group, results: list[CleanResult]) -> Findings:
        """Give the `results` of the group that was last judged the σ that they really have."""
        census, selection, settings = (
            self._census,
            self._source.inputs.selection,
            self._source.settings,
        )
        assert census
        found = Findings(*account.of_lost_weight(census, selection))
        least = np.array([one.residual.noise or 0.0 for one in group.channels.values()])
        excess = 1.0
        if least.all() and settings.niter != 0:
            shares = np.array([self._measurement.imager(plane).weight for plane in group.planes])
            shares /= shares.sum()
            thermal = least / [self._measurement.excess.get(plane, 1) for plane in group.planes]
            least, thermal = (np.append(x, np.linalg.norm(shares * x)) for x in (least, thermal))
            least[:-1] /= self._shared
            for result in results:
                result.noise /= self._shared
            if (levels := self._levels(group, shares, least)) is not None:
                excess = max(rms(levels / thermal), levels[-1] / thermal[-1])
                if group.control.noise:  # Else the user has said what σ is.
                    found.band_noise = float(levels[-1])
                    _raise_noise(results, levels, least)
            for result in results:
                result.warnings = [one for one in result.warnings if not one.startswith(SCATTER)]
        if excess > AGREEMENT or census.is_graded:
            found.misfit |= {"excess": excess} | account.curves(census, selection)
        if (excess > AGREEMENT or census.excess() > _SUSPECT) and self._has_ended(group):
            self._explain(group, results, excess, found)
        return found

    def _explain(
        self, group: Group, results: list[CleanResult], excess: float, found: Findings
    ) -> None:
        assert self._census
        causes, places = account.causes(
            self._census,
            self._source.inputs.selection,
            lambda: self._measurement.census(group.models(), with_total=True),
        )
        found.misfit["causes"] = list(map(asdict, causes + places))
        words = account.in_words(causes, places)
        is_fault = any(one.kind != "correlation" for one in causes)
        if excess > EXCESS or (excess > AGREEMENT and is_fault):
            used = ", and σ is that of the residual" * bool(found.band_noise)
            found.warnings.append(
                f"{SCATTER} {excess:.2g} times more than the thermal noise{used}. {words}"
            )
        elif is_fault or (places and self._census.excess() > EXCESS**2):
            found.warnings.append(f"The visibilities have errors that σ does not show. {words}")
        one, hours = results[len(results) // 2], self._census.baseline_hours
        width = self._meter(group).beam_width
        sources = Sources([one.model], np.ones(1), width).count(_SOURCE * one.noise)
        if self._has_too_many(sources):
            found.warnings.append(
                f"The model has {sources} sources, and the data only {hours} baseline-hours. "
                "Errors of calibration can then pass for sources, and σ does not show them. Give a "
                "`mask`."
            )

    def _has_too_many(self, sources: int) -> bool:
        assert self._census
        hours = self._census.baseline_hours
        return self._census.excess() > EXCESS**2 and sources > _TOO_MANY * hours

    def _meter(self, group: Group) -> ScatterMeter:
        return ScatterMeter(self._measurement.typical_psf(group.planes[len(group.planes) // 2]))

    def _residuals(self, group: Group) -> Iterator[list[Array]]:
        return ([group.evened(plane)] for plane in group.each())

    def _has_ended(self, group: Group) -> bool:
        return group.control.reason not in ("niter", "empty_mask") and not self._has_sky_left(group)

    def _has_sky_left(self, group: Group) -> bool:
        planes = group.planes[:: 1 + len(group.planes) // 8]
        images = map(group.evened, planes)
        return bool(np.median([peak_of(x) / (scatter(x) or math.inf) for x in images]) > _SKY_LEFT)

    def _levels(self, group: Group, shares: Array, thermal: Array) -> Array | None:
        """σ of each plane, and then of their mean. None if nothing speaks against `thermal`."""
        assert self._census
        meter = self._meter(group)
        left, is_smooth = meter.of_planes(self._residuals(group), shares)
        ratios = left / thermal
        is_suspect = self._census.excess() > _SUSPECT or self._measurement.excess
        if max(rms(ratios), ratios[-1]) < AGREEMENT and not is_suspect:
            return None
        pixels = math.prod(self._source.header.shape) * len(shares)
        draws = int(np.clip(_PIXELS // pixels, 1, _MOST_DRAWS))
        halves = self._measurement.half_differences(group.models(), draws)
        errors, are_smooth = meter.of_planes(halves, shares)
        # What is smoother than noise is emission, unless the clean has found none in it.
        settings = self._source.settings
        is_deep = group.control.reason == "threshold" and not (settings.threshold or settings.mask)
        errors = np.where(are_smooth, np.minimum(errors, left) * is_deep, errors)
        levels = np.maximum(thermal, np.maximum(errors, left * ~is_smooth))
        # The thermal σ of a single plane is the more precise.
        return np.where(levels > math.sqrt(AGREEMENT) * thermal, levels, thermal)


def _raise_noise(results: list[CleanResult], levels: Array, thermal: Array) -> None:
    sky = results[0].sky
    if sky and levels[-1] > max(thermal[-1], sky.noise):
        sky = replace(sky, noise=float(levels[-1]))
    for result, level, least in zip(results, levels, thermal, strict=False):
        if level > max(least, result.noise):
            for one in (*result.parts, result):
                one.noise *= float(level) / result.noise
        result.sky = sky
        if sky and result.faraday:
            result.faraday = replace(result.faraday, noise=sky.noise)
