"""The driver of major cycles, whoever makes the residual."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from polclean import engine
from polclean.engine import CleanResult, InMemory, Observation, Progress, Storage
from polclean.engine.interface import Array, KnownSky, ProgressCallback
from polclean.engine.sky.checkpoint import Checkpoint, Checkpointer
from polclean.engine.sky.model import SkyModel
from polclean.pipeline.cycle_control import (
    CycleLimits,
    CycleTarget,
    MajorCycleController,
    State,
    Step,
)
from polclean.pipeline.execution.storage import kept
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.measurements.base import ImageResidual, Measurement, Model, of_image, peak_of
from polclean.pipeline.products.records import Record
from polclean.pipeline.products.restoration import blanked_like
from polclean.settings import REFIT_CYCLES, CleanSettings
from polclean.settings.quantities import format_flux
from polclean.visibilities import Residual

#: Fits from nothing go on until this many have not brought the prediction error below this part of
#: its lowest. They need not converge, so later cycles add to the model.
_REFIT_CHANCES, _REFIT_PROGRESS = 2, 0.8
#: An image of more power than this has extended emission, whose errors do not add up so.
_MOST_CROWDING = 10.0


@dataclass(frozen=True)
class Cycling:
    """How the cycles of a run are conducted."""

    settings: CleanSettings
    limits: CycleLimits = field(default_factory=CycleLimits)
    #: Fit from nothing in each cycle, to the residual plus the PSF's image of the model. That takes
    #: back false components of earlier cycles, which a PSF that is far from the response leaves.
    refits: bool = False
    storage: Storage = field(default_factory=InMemory)
    #: It is offered the model after each major cycle.
    checkpointer: Checkpointer | None = None
    progress: ProgressCallback = lambda point: None


@dataclass(frozen=True)
class Channel:
    """How far one plane has been cleaned."""

    model: Array | None
    residual: Residual
    #: Of the minor cycle that made the model.
    result: CleanResult | None = None


class Group:
    """Planes that are cleaned with one search: one, or channels that are joined."""

    def __init__(
        self,
        planes: Sequence[Plane],
        measurement: Measurement,
        cycling: Cycling,
        known: KnownSky | None = None,
        saved: Checkpoint | None = None,
    ) -> None:
        """It goes on from the models that an interrupted run has `saved`."""
        self.planes, self._measurement, self._cycling = planes, measurement, cycling
        self.known = known or KnownSky()
        settings = replace(CleanSettings.from_settings(cycling.settings), input_is_residual=True)
        if planes[0].stokes != "QU":
            settings = replace(settings, noise_model="isotropic", noise_covariance=None)
        self.channels: dict[Plane, Channel] = {}
        #: The pixels without data, and those where no component may go, if there are any.
        self._blanks: dict[Plane, Array] = {}
        self._masks: dict[Plane, Array] = {}
        has_maps = []
        for plane in self.each():
            observation = measurement.observation(plane)
            first = Channel(observation.start_model, measurement.first_residual(plane))
            self.channels[plane] = kept(cycling.storage, first)
            if (blanks := np.isnan(observation.dirty)).any():
                self._blanks[plane] = kept(cycling.storage, blanks)
            if observation.mask is not None:
                self._masks[plane] = kept(cycling.storage, observation.mask == 0)
            is_evened = observation.noise_map_is_relative and first.residual.noise
            has_maps.append(observation.noise_map is not None and not is_evened)
        self._first_noises = [one.residual.noise or 0.0 for one in self.channels.values()]
        #: With a map or a covariance of the noise, a peak is over σ(x,y) or σ(θ).
        self._has_one_sigma = not (
            settings.local_noise or settings.noise_model == "covariance" or any(has_maps)
        )
        self._is_given = bool(settings.noise)
        self._history: list[Progress] = []
        self._before = dict(self.channels), self._history
        self._chances, self._lowest_error = _REFIT_CHANCES * cycling.refits, math.inf
        self._is_guarded = settings.edge_guard
        error = max(map(measurement.psf_error, planes))
        error *= self._crowding() if settings.faraday else 1
        averaged = len(planes) if settings.faraday else 1
        self.control = MajorCycleController(
            settings, self._state(), error, cycling.limits, math.sqrt(averaged)
        )
        if saved:
            self._take_up(saved)
        #: The last minor cycle, whether it is kept or not.
        self.target, self.step = CycleTarget(0.0, 0, None), Step("blank", 0, 0.0)
        self._is_on_trial, self.seconds = False, 0.0

    @property
    def sky(self) -> SkyModel | None:
        result = self.channels[self.planes[0]].result
        return result.sky if result else self.known.start

    def models(self) -> dict[Plane, Model]:
        models = {}
        for plane, channel in self.channels.items():
            result = channel.result
            left = result.residual if result and self._is_on_trial else channel.residual.image
            done = self._history[-1].iterations if self._history else 0
            models[plane] = Model(channel.model, left, self.sky, done)
        return models

    def minor_cycle(self) -> bool:
        """Go on from the present residuals. Return whether the model is to be measured."""
        self.target = target = self.control.target()
        result = self.channels[self.planes[0]].result
        has_room = target.niter is None or target.niter >= REFIT_CYCLES
        afresh = bool(self._chances > 0 and has_room and result and result.choice.get("refit"))
        afresh &= not self.sky  # A fit with spectra always fits its components again.
        self._clean(target, afresh)
        if self.step.iterations:
            self._is_on_trial = True
            return True
        if afresh:  # It has found less than the model holds.
            self._go_back()
            self._chances = 0
        else:
            self.control.judge(target, self.step, None)
        return False

    def accept(self, residuals: Iterator[Residual]) -> bool:
        """Judge the last minor cycle by the next residuals, and return whether it is kept."""
        predicted, self._is_on_trial = {}, False
        for plane in self.each():
            channel = self.channels[plane]
            assert channel.result
            predicted[plane] = channel.result.residual
            channel = replace(channel, residual=next(residuals))
            self.channels[plane] = kept(self._cycling.storage, channel)
        error = self._joined_peak(lambda p: self.channels[p].residual.image - predicted[p])
        if not self._measurement.has_ended:
            self._shorten_step()
        state = self._state(error)
        if self.control.judge(self.target, self.step, state):
            self._chances -= error > _REFIT_PROGRESS * self._lowest_error
            self._lowest_error = min(self._lowest_error, error)
            self._lift_guard()
            self._offer_checkpoint()
            return True
        if self._measurement.has_ended:
            self.control.reason = "diverged"
            self.control.iterations += self.step.iterations
            return True
        self._go_back()
        if not self._measurement.fall_back(self.planes):
            self._chances = 0
        return False

    def results(self) -> list[CleanResult]:
        """Return what all the cycles have made of each plane."""
        control = self.control
        assert control.reason
        if self.channels[self.planes[0]].result is None:  # No cycle was allowed, or none was kept.
            self._clean(CycleTarget(0.0, 0, control.noise), afresh=False)
        results = []
        for plane in self.each():
            channel = self.channels[plane]
            assert channel.result
            result = replace(
                channel.result,
                residual=kept(self._cycling.storage, self._blanked(plane)),
                iterations=control.iterations,
                stop_reason=control.reason,
                history=self._history,
                sky=self.sky,
            )
            if len(self.planes) == 1:
                result.threshold = control.own_threshold(result.threshold)
                if self._has_one_sigma and not result.parts:
                    result.peak_residual = peak_of(
                        self._measurement.evened(plane, result.residual), result.mask
                    )
            if channel.result.stop_reason != control.reason in ("diverged", "stalled"):
                is_last = self._measurement.has_ended and control.reason == "diverged"
                result.warnings = [*result.warnings, _trouble(control.reason, is_last)]
            results.append(result)
        return results

    def describe(self) -> Record:
        """Return the summary's account of the major cycles, whether they were kept or not."""
        states = self.control.history
        history = {
            "peak_jy": [state.peak for state in states],
            "surprise_jy": [state.prediction_error for state in states],
        }
        return {"major_cycles": len(states), "major_history": history}

    def _crowding(self) -> float:
        """The errors of all sources add up, to this many times those of the brightest."""
        plane = self.planes[len(self.planes) // 2]
        image, psf = self.channels[plane].residual.image, self._measurement.observation(plane).psf
        if not isinstance(psf, np.ndarray) or not (peak := peak_of(image)) > 0:
            return 1.0
        noise = (self.channels[plane].residual.noise or 0.0) ** 2 * (1 + np.iscomplexobj(image))
        power = np.nanmean(np.abs(image[::3] / peak) ** 2) - noise / peak**2
        return math.sqrt(np.clip(power / np.mean(np.abs(psf[::3]) ** 2), 1, _MOST_CROWDING**2))

    def _take_up(self, saved: Checkpoint) -> None:
        self.known, storage = replace(self.known, start=saved.sky), self._cycling.storage
        models = {
            plane: Model(kept(storage, model()), self.channels[plane].residual.image, saved.sky)
            for plane, model in zip(self.each(), saved.models, strict=True)
        }
        residuals = self._measurement.residuals(models, self.planes)
        for plane, residual in zip(self.each(), residuals, strict=True):
            self.channels[plane] = kept(storage, Channel(models[plane].image, residual))
        self.control.resume(self._state(), saved.iterations, saved.psf_error)

    def _offer_checkpoint(self) -> None:
        def model_of(plane: Plane) -> Array:
            self._cycling.storage.release()
            return np.asarray(self.channels[plane].model)

        if checkpointer := self._cycling.checkpointer:
            models = [partial(model_of, plane) for plane in self.planes]
            control = self.control
            checkpointer.offer(
                0, Checkpoint(control.iterations, models, self.sky, control.psf_error)
            )

    def _clean(self, target: CycleTarget, afresh: bool) -> None:
        cycling, started = self._cycling, time.perf_counter()
        self._before = dict(self.channels), self._history
        done = self.control.iterations

        def counted(point: Progress) -> Progress:
            return replace(point, iterations=done + point.iterations)

        settings = replace(target.applied(self.control.settings), edge_guard=self._is_guarded)
        if (last := self.channels[self.planes[0]].result) and last.sky:  # It is taken up again.
            settings = replace(settings, scales=last.choice["scales"])
        known = self.known if afresh else replace(self.known, start=self.sky)
        results = engine.clean_joined(
            self._observations(target, afresh),
            settings,
            lambda point: cycling.progress(counted(point)),
            cycling.storage if self.control.settings.joins_channels else None,
            known=replace(known, is_provisional=bool(target.cycle_threshold)),
        )
        for plane, result in zip(self.each(), results, strict=True):
            channel = self.channels[plane]
            if channel.result:
                result.mask |= channel.result.mask
            arrays = result.model, result.residual, result.mask
            result.model, result.residual, result.mask = kept(cycling.storage, arrays)
            self.channels[plane] = replace(channel, model=result.model, result=result)
        typical = sorted(results, key=lambda result: result.noise)[len(results) // 2]
        self._history = self._history + list(map(counted, typical.history))
        noises = sorted((one.sky or one).noise for one in results)
        self.step = Step(typical.stop_reason, typical.iterations, noises[len(noises) // 2])
        self.seconds += time.perf_counter() - started

    def _observations(self, target: CycleTarget, afresh: bool) -> Iterator[Observation]:
        # The controller follows the channels' median σ, and each keeps its proportion to that.
        scale = target.noise and target.noise / float(np.median(self._first_noises))

        def one(plane: Plane, noise: float) -> Observation:
            observation, model = self._measurement.observation(plane), self.channels[plane].model
            dirty = self._blanked(plane)
            if afresh and model is not None:
                start = observation.start_model
                found, model = model if start is None else model - start, start
                dirty = dirty + engine.convolve(
                    found, observation.psf, self.control.settings.threads
                )
            return replace(
                observation,
                dirty=dirty,
                start_model=model,
                noise=scale * noise if scale else observation.noise,
            )

        return map(one, self.planes, self._first_noises)

    def _shorten_step(self) -> None:
        """If the misfit has risen, go only so far from the earlier model as lowers χ² most.

        Channels that share their components go the same part of the way.
        """
        before, sky, steps = self._before[0], self.sky, {}
        for plane in self.each():
            rise = self.channels[plane].residual.misfit - before[plane].residual.misfit
            steps[plane] = (*_descent(before[plane], self.channels[plane]), rise)
        if sky:
            total = np.sum(list(steps.values()), axis=0)
            steps = dict.fromkeys(steps, tuple(total))
        for plane in self.each():
            (slope, curvature, rise), earlier = steps[plane], before[plane].result
            if rise > 0 and 0 < slope < curvature:
                channel = shortened(
                    before[plane], self.channels[plane], part := float(slope / curvature)
                )
                if sky and channel.result and plane == self.planes[0]:
                    start = earlier.sky if earlier else self.known.start
                    channel.result.sky = sky.scaled(part).after(start and start.scaled(1 - part))
                self.channels[plane] = kept(self._cycling.storage, channel)

    def _go_back(self) -> None:
        self.channels, self._history = dict(self._before[0]), self._before[1]

    def _lift_guard(self) -> None:
        """The edge guard allows for the whole model's sidelobes, which a major cycle has removed.

        What it has hidden and is still there is real, and needs another cycle.
        """
        if self._is_guarded and not all(map(self._measurement.has_wide_psf, self.planes)):
            self._is_guarded, state = False, self.control.state
            left = max(one.result.peak_residual for one in self.channels.values() if one.result)
            if self.control.reason == "threshold" and state.peak > left + state.prediction_error:
                self.control.reason = None

    def each(self) -> Iterator[Plane]:
        """The planes, of which only one at a time need be in memory."""
        for plane in self.planes:
            yield plane
            self._cycling.storage.release()

    def evened(self, plane: Plane) -> Array:
        """The residual, with one σ everywhere."""
        return self._measurement.evened(plane, self.channels[plane].residual.image)

    def _blanked(self, plane: Plane) -> Array:
        image = self.channels[plane].residual.image
        return (
            np.where(self._blanks[plane], blanked_like(image), image)
            if plane in self._blanks
            else image
        )

    def _joined_peak(self, image_of: Callable[[Plane], Array]) -> float:
        """The root of the channels' mean power, at its highest where components may go."""
        power = np.zeros(())
        for plane in self.each():
            own = np.square(np.abs(self._measurement.evened(plane, image_of(plane))), dtype=float)
            if not (is_lost := np.isnan(own)).all():
                own[is_lost] = 0
            for left_out in (self._blanks, self._masks):
                if plane in left_out:
                    own[left_out[plane]] = 0
            power = power + own
        return math.sqrt(power.max() / len(self.planes))

    def _state(self, prediction_error: float = 0.0) -> State:
        residuals = [channel.residual for channel in self.channels.values()]
        noises = [residual.noise or 0.0 for residual in residuals]
        is_measured = self._has_one_sigma and not self._is_given and all(noises)
        return State(
            self._joined_peak(lambda plane: self.channels[plane].residual.image),
            sum(residual.misfit for residual in residuals),
            prediction_error,
            float(np.median(noises)) if is_measured else None,
        )


def run_major_cycles(
    groups: Sequence[Group],
    measurement: Measurement,
    most: int | None = None,
    say: Callable[[str], None] = lambda line: None,
    each: Callable[[Callable[[Group], bool], list[Group]], Iterable[bool]] = map,
) -> None:
    """Clean until every group has ended, and leave each with its best model and residual.

    Groups that `most` cycles do not finish end on "niter". `each` runs their minor cycles.
    """
    count = 0
    while waiting := [group for group in groups if not group.control.reason]:
        if count == most or measurement.has_ended:
            for group in waiting:
                group.control.reason = "niter"
            break
        pairs = zip(waiting, each(partial(_until_changed, groups), waiting), strict=True)
        if changed := [group for group, has_changed in pairs if has_changed]:
            wanted = [plane for group in changed for plane in group.planes]
            residuals = measurement.residuals(_models(groups), wanted)
            are_kept = [group.accept(residuals) for group in changed]
            count += 1
            peak = format_flux(max(group.control.state.peak for group in groups))
            note = " The cycle made things worse, and was undone." * (not all(are_kept))
            where = ", in rms over the planes" * any(len(group.planes) > 1 for group in groups)
            say(f"Major cycle {count}: the peak residual is {peak}{where}.{note}")
    measurement.settle(_models(groups))


def shortened(before: Channel, after: Channel, part: float) -> Channel:
    """Go a part of a step. The residual is linear in the model, so it is not measured again."""
    assert after.model is not None and after.result
    earlier, (slope, curvature) = before.residual, _descent(before, after)
    model = part * after.model + (0 if before.model is None else (1 - part) * before.model)
    image = part * after.residual.image + (1 - part) * earlier.image
    misfit = earlier.misfit - 2 * part * slope + part * part * curvature
    if isinstance(earlier, ImageResidual):
        misfit = of_image(image).misfit
    return Channel(
        model, replace(earlier, image=image, misfit=misfit), replace(after.result, model=model)
    )


def _descent(before: Channel, after: Channel) -> tuple[float, float]:
    """A part t of the step changes χ² by curvature · t² − 2 slope · t."""
    assert after.model is not None
    step = after.model if before.model is None else after.model - before.model
    pixels = np.flatnonzero(step != 0)
    earlier, later = (channel.residual.image.take(pixels) for channel in (before, after))
    products = (step.take(pixels).conj() * image for image in (earlier, earlier - later))
    slope, curvature = (float(np.nansum(product.real, dtype=float)) for product in products)
    return slope, curvature


def _until_changed(groups: Sequence[Group], group: Group) -> bool:
    """Run minor cycles until one changes the model, or the group ends. P follows I's spectrum."""
    if group.planes[0].stokes == "QU":
        for other in (other for other in groups if other.planes[0].stokes == "I" and other.sky):
            group.known = replace(group.known, total=other.sky)
    while not group.control.reason:
        if group.minor_cycle():
            return True
    return False


def _models(groups: Sequence[Group]) -> dict[Plane, Model]:
    return {plane: model for group in groups for plane, model in group.models().items()}


def _trouble(reason: str, is_last_kept: bool) -> str:
    best = "" if is_last_kept else ", and the best model is kept"
    return (
        f"The major cycles {reason}{best}. Check the calibration, and for bright sources beyond "
        "the image; or raise `nsigma`."
    )
