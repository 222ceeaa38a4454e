"""Major cycles through our own gridder, for one plane or for joined channels."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from polclean import engine
from polclean.engine import (
    CleanResult,
    InMemory,
    Observation,
    Progress,
    Sitting,
    StokesPsfs,
    Storage,
)
from polclean.engine.interface import Array, ProgressCallback
from polclean.pipeline.execution.storage import kept
from polclean.pipeline.major_cycles import Course, Order, State, Step, run_major_cycles
from polclean.settings import CleanSettings
from polclean.visibilities import Imager, Residual
from polclean.visibilities.gridding import SINGLE_ACCURACY

#: Single precision holds no more than this range below the dirty peak, so no σ is taken as less.
_DYNAMIC_RANGE = 1e6
#: The gridder is allowed errors of this part of σ. Its worst pixels have about a tenth of that.
_TOLERATED = 0.4
#: The loosest accuracies: of a model's visibilities, and of the image of what they leave.
_LOOSEST_MODEL, _LOOSEST_RESIDUAL = 1e-4, 1e-3


@dataclass
class Channel:
    """One plane's data, and how far it has been cleaned."""

    imager: Imager
    #: With the dirty image, and the PSF that the minor cycles use.
    observation: Observation
    dirty: Residual
    #: How far the response departs from that PSF, as a part of its peak.
    psf_error: float
    storage: Storage = field(default_factory=InMemory)

    def __post_init__(self) -> None:
        self.peak = peak_of(self.dirty.image)
        self.model = self.observation.start_model
        self.residual = self.dirty
        if self.model is not None:
            model = np.nan_to_num(self.model).astype(self.dirty.image.dtype)
            self.model = kept(self.storage, model)
            self.subtract(self.peak)
        self.result: CleanResult | None = None

    def afresh(self) -> "Channel":
        """Start again, from data that have changed."""
        dirty, before = self.imager.residual(), self.observation.dirty
        observation = replace(
            self.observation, dirty=np.where(np.isnan(before), before, dirty.image)
        )
        observation, dirty = kept(self.storage, (observation, dirty))
        return replace(self, observation=observation, dirty=dirty)

    def subtract(self, expected_peak: float) -> None:
        """Grid no more accurately than the noise can show, since accuracy costs time."""
        error = _TOLERATED * (self.residual.noise or 0.0)
        of_model = float(np.clip(error / self.peak, 0.1 / _DYNAMIC_RANGE, _LOOSEST_MODEL))
        if of_model > SINGLE_ACCURACY / 4:  # That is not worth double precision.
            of_model = max(of_model, SINGLE_ACCURACY)
        error = max(SINGLE_ACCURACY * self.peak, error / 40)
        of_residual = np.clip(error / (expected_peak or error), SINGLE_ACCURACY, _LOOSEST_RESIDUAL)
        residual = self.imager.residual(self.model, float(of_residual), of_model)
        self.residual = kept(self.storage, residual)

    def shorten_step(self, model: Array | None, residual: Residual) -> None:
        """Go only so far from that earlier model and residual as lowers χ² most.

        The residual is linear in the model, so no gridding is needed.
        """
        assert self.model is not None and self.result
        step = self.model if model is None else self.model - model
        removed = residual.image - self.residual.image
        slope, curvature = (
            float((step.conj() * image).real.sum(dtype=float))
            for image in (residual.image, removed)
        )
        if 0 < slope < curvature:
            part = slope / curvature
            self.model = self.result.model = kept(self.storage, self.model - (1 - part) * step)
            image, misfit = residual.image - part * removed, residual.misfit - part * slope
            self.residual = kept(self.storage, Residual(image, residual.noise, misfit))

    @property
    def image(self) -> Array:
        """The residual, blanked where the observation is."""
        dirty = self.observation.dirty
        return np.where(np.isnan(dirty), dirty, self.residual.image)

    @property
    def noise(self) -> float | None:
        noise = self.residual.noise
        return None if noise is None else max(noise, self.peak / _DYNAMIC_RANGE)


class OwnCycles:
    """The `Cycles` of channels that are cleaned with one search. To the driver they are plane 0."""

    def __init__(
        self,
        channels: Sequence[Channel],
        settings: CleanSettings,
        progress: ProgressCallback,
        sitting: Sitting | None = None,
    ) -> None:
        """Each member of the sitting's team has some channels, and all take the same turns."""
        self._sitting = sitting or Sitting()
        self._all_of = self._sitting.team.all_of
        self._channels, self._progress = channels, progress
        self._settings = CleanSettings.from_settings(settings)
        self._history: list[Progress] = []
        self._done = 0
        self._noises = [channel.noise or 0.0 for channel in channels]
        self._measures_noise = not (
            settings.noise
            or settings.local_noise
            or settings.noise_model == "covariance"
            or any(self._all_of(one.observation.noise_map is not None for one in channels))
        )

    def run(self, most: int | None, say: Callable[[str], None]) -> tuple[list[CleanResult], Course]:
        error = max(self._all_of(channel.psf_error for channel in self._channels))
        (course,) = run_major_cycles(self, [self._state()], self._settings, error, most, say)
        if self._channels[0].result is None:  # No cycle was allowed, or none was kept.
            self.minor_cycle({0: Order(0.0, 0, course.noise)})
        return [self._result(channel, course) for channel in each(self._channels)], course

    def minor_cycle(self, orders: Mapping[int, Order]) -> Mapping[int, Step]:
        order, channels = orders[0], self._channels
        self._before = (
            [(c.model, c.residual, c.result) for c in channels],
            self._history,
            self._done,
        )
        settings = replace(order.applied(self._settings), input_is_residual=True)
        # The driver follows the channels' median σ, and each keeps its proportion to that.
        scale = order.noise and order.noise / float(np.median(self._all_of(self._noises)))
        observations = (
            replace(
                c.observation, dirty=c.image, start_model=c.model, noise=scale and scale * noise
            )
            for c, noise in zip(channels, self._noises, strict=True)
        )
        results = engine.clean_joined(
            observations,
            settings,
            lambda point: self._progress(self._on(point)),
            channels[0].storage,
            self._sitting,
        )
        fit, earlier = results[0].faraday, channels[0].result
        fit = fit and fit.after(earlier.faraday if earlier else None)
        for channel, result in zip(each(channels), results, strict=True):
            result.faraday = fit
            if channel.result:
                result.mask |= channel.result.mask
            channel.model, channel.result = result.model, result
        typical = sorted(results, key=lambda result: result.noise)[len(results) // 2]
        self._history = self._history + [self._on(point) for point in typical.history]
        self._done += typical.iterations
        noises = sorted(self._all_of((fit or result).noise for result in results))
        return {0: Step(typical.stop_reason, typical.iterations, noises[len(noises) // 2])}

    def major_cycle(self, planes: Collection[int]) -> Mapping[int, State]:
        surprises = []
        for channel, (model, residual, _) in zip(
            each(self._channels), self._before[0], strict=True
        ):
            assert channel.result
            predicted = channel.result.residual
            channel.subtract(
                peak_of(predicted) + channel.psf_error * peak_of(channel.residual.image)
            )
            difference = peak_of(channel.residual.image - predicted, channel.observation.mask)
            surprises.append(difference)
            # One channel's misfit may rise under a model that is fitted to them all.
            if channel.residual.misfit > residual.misfit and not self._settings.faraday:
                channel.shorten_step(model, residual)
        return {0: self._state(overall(self._all_of(surprises), self._settings.faraday))}

    def go_back(self, planes: Collection[int]) -> None:
        states, self._history, self._done = self._before
        for channel, state in zip(self._channels, states, strict=True):
            channel.model, channel.residual, channel.result = state

    def _on(self, point: Progress) -> Progress:
        return replace(point, iterations=self._done + point.iterations)

    def _state(self, surprise: float = 0.0) -> State:
        noises = self._all_of(channel.noise or 0.0 for channel in self._channels)
        peaks = self._all_of(
            peak_of(one.image, one.observation.mask) for one in each(self._channels)
        )
        return State(
            overall(peaks, self._settings.faraday),
            sum(self._all_of(channel.residual.misfit for channel in self._channels)),
            surprise,
            float(np.median(noises)) if self._measures_noise and all(noises) else None,
        )

    def _result(self, channel: Channel, course: Course) -> CleanResult:
        assert channel.result and course.reason
        result = replace(
            channel.result,
            residual=kept(channel.storage, channel.image),
            iterations=course.iterations,
            stop_reason=course.reason,
            history=self._history,
        )
        if len(self._channels) == len(self._sitting.team) == 1:
            result.threshold = course.without_floor(result.threshold)
            # With a map or a covariance of the noise, the peak is over σ(x,y) or σ(θ).
            if self._measures_noise or self._settings.noise:
                result.peak_residual = peak_of(result.residual, result.mask)
        if course.reason in ("diverged", "stalled") and course.reason != channel.result.stop_reason:
            result.warnings.append(
                f"The major cycles {course.reason}, and the best model is kept. Check the "
                "calibration, and for bright sources beyond the image; or raise `nsigma`."
            )
        return result


def each(channels: Iterable[Channel]) -> Iterator[Channel]:
    """The channels, of which only one at a time need be in memory."""
    for channel in channels:
        yield channel
        channel.storage.release()


def response_of(psf: list[Array]) -> Array | StokesPsfs:
    """Put what `Imager.psf` gives in the engine's terms."""
    return psf[0] if len(psf) == 1 else StokesPsfs(*psf)


def overall(peaks: Sequence[float], is_faraday: bool) -> float:
    """The Faraday clean works on a mean of the channels, which their rms bounds."""
    return math.sqrt(np.mean(np.square(peaks))) if is_faraday else float(max(peaks))


def peak_of(image: Array, mask: Array | None = None) -> float:
    inside = True if mask is None else mask != 0
    peak = float(np.fmax.reduce(np.abs(image), axis=None, initial=0.0, where=inside))
    return peak if np.isfinite(image).any() else math.nan
