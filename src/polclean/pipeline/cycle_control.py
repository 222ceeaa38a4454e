"""How deep each minor cycle goes, which cycles are kept, and when they end.

A minor cycle predicts the residual from the PSF, and a major cycle measures it on the
visibilities. The largest difference between the two is the *prediction error*. Over the flux that
was removed, it says how far the PSF can be trusted, and so how deep the next minor cycle may go.
Once a minor cycle has reached the threshold and that error is small beside it, it saw the true
residual all along, and another cycle would change nothing.
"""

import math
from dataclasses import dataclass, field, replace
from typing import TypeVar

from polclean.engine.interface import StopReason
from polclean.settings import DEFAULT_NSIGMA, CleanSettings

#: A prediction error of this part of the threshold, which is 1σ by default, needs no other cycle.
_SMALL = 0.25
#: A minor cycle is asked to remove at least this part of the peak.
_LEAST_STEP = 0.2
#: A cycle that goes wrong is undone and tried again, less deep. This is how often.
_RETRIES = 2
#: Stalled: this many cycles have not lowered the peak, the misfit or the prediction error by a
#: hundredth.
_PATIENCE, _PROGRESS = 5, 0.99
#: A model can absorb some noise. A measured σ that falls below this part of the last held sky.
_NOISE_FALL = 0.8
_S = TypeVar("_S", bound=CleanSettings)


@dataclass(frozen=True)
class State:
    """What the visibilities leave of one plane. Fluxes are in Jy/beam."""

    #: The largest |R| where components may go.
    peak: float
    #: Anything that a good cycle lowers: χ² of the visibilities, or else Σ|R|².
    misfit: float
    #: The largest difference from the residual that the minor cycle left. 0 before the first.
    prediction_error: float = 0.0
    #: σ, if it was measured on the visibilities.
    noise: float | None = None


@dataclass(frozen=True)
class CycleLimits:
    """A user's own bounds on every minor cycle, as tclean has them."""

    #: It stops no lower than this part of the peak.
    depth: float = 0.0
    #: Most iterations.
    niter: int | None = None


@dataclass(frozen=True)
class CycleTarget:
    """How far one minor cycle is to go."""

    #: Stop here, above the user's threshold. 0 for a cycle that goes all the way.
    cycle_threshold: float
    #: What is left of the user's `niter`, or the cycle's limit if that is less.
    niter: int | None
    #: The best σ from the visibilities so far.
    noise: float | None

    def applied(self, settings: _S) -> _S:
        """Return the user's settings for this cycle. σ is left to the caller."""
        settings = replace(settings, niter=self.niter)
        if not self.cycle_threshold:
            return settings
        threshold = max(self.cycle_threshold, settings.threshold or 0)
        return replace(settings, threshold=threshold, nsigma=_nsigma(settings), deep_nsigma=None)


@dataclass(frozen=True)
class Step:
    """How a minor cycle ended."""

    stop_reason: StopReason
    iterations: int
    #: The σ that it worked with.
    noise: float


@dataclass
class MajorCycleController:
    """The cycles of one plane, or of joined channels."""

    settings: CleanSettings
    #: That of the model and residual which the plane now has. No cycle that went wrong is kept.
    state: State
    #: The part of the peak below which the PSF's prediction is not to be trusted.
    psf_error: float
    limits: CycleLimits = CycleLimits()
    #: The noise in the state's peak over the σ of the threshold: √N if that is of N channels' mean.
    peak_noise: float = 1.0
    #: Why the plane needs no more cycles, or None while it does.
    reason: StopReason | None = None
    iterations: int = 0
    #: The state after each major cycle, whether it was kept or not.
    history: list[State] = field(default_factory=list)
    are_kept: list[bool] = field(default_factory=list)
    _retries: int = _RETRIES
    _idle: int = 0
    #: That of the last target whose cycle was kept.
    _cycle_threshold: float = 0.0

    def __post_init__(self) -> None:
        self.noise, self._step_noise = self.state.noise, 0.0
        #: The most that is left to clean. The channels' noise can hide it in the state's peak.
        self._signal = self.state.peak
        self._lowest = replace(self.state, prediction_error=math.inf)
        self.psf_error = max(self.psf_error, self.limits.depth)

    @property
    def threshold(self) -> float:
        """The user's own, as far as σ is known yet."""
        noise = self.settings.noise or self._step_noise or (self.noise or 0.0) / self.peak_noise
        return max(self.settings.threshold or 0.0, _nsigma(self.settings) * noise)

    def own_threshold(self, threshold: float) -> float:
        """The last minor cycle's threshold, or the user's if its target set that.

        One that the clean itself has raised, for errors in the data, stands.
        """
        is_target = math.isclose(threshold, self._cycle_threshold, rel_tol=1e-6)
        return min(threshold, self.threshold) if is_target else threshold

    def resume(self, state: State, iterations: int, psf_error: float) -> None:
        """Go on from where an interrupted run was."""
        self.state, self.iterations, self.psf_error = state, iterations, psf_error
        self._lowest = replace(state, prediction_error=math.inf)
        self._signal = state.peak
        self._takes_noise(state)

    def target(self) -> CycleTarget:
        cycle_threshold = min(self.psf_error, 1 - _LEAST_STEP) * self._signal
        left = None if self.settings.niter is None else self.settings.niter - self.iterations
        niter = min((n for n in (left, self.limits.niter) if n is not None), default=None)
        return CycleTarget(
            cycle_threshold if cycle_threshold > self.threshold else 0.0, niter, self.noise
        )

    def judge(self, target: CycleTarget, step: Step, state: State | None) -> bool:
        """Take in a cycle, and return whether it is kept. No `state`: it changed nothing."""
        # A band's provisional fit has not settled, and takes the errors of the PSF for noise.
        is_provisional = target.cycle_threshold > 0 and self.peak_noise > 1
        if not (is_provisional and self.noise):
            self._step_noise = step.noise if math.isfinite(step.noise) else 0.0
        is_full = target.cycle_threshold <= self.threshold and not is_provisional
        if state is None:
            self.psf_error, self._cycle_threshold = 0.0, target.cycle_threshold
            self.reason = step.stop_reason if is_full or step.stop_reason != "threshold" else None
            return True
        self.history.append(state)
        self.are_kept.append(not self._went_wrong(state))
        if not self.are_kept[-1]:
            # No shallower cycle is tried than one of the least step.
            self._retries -= 1 if self.psf_error < 1 - _LEAST_STEP else _RETRIES + 1
            self.psf_error = math.sqrt(
                max(target.cycle_threshold, self.threshold, 1e-30) / max(self._signal, 1e-30)
            )
            self.reason = "diverged" if self._retries < 0 else None
            return False
        before, self._signal = max(self._signal, 1e-30), state.peak
        if self.peak_noise > 1 and step.stop_reason == "threshold":
            left = max(target.cycle_threshold, self.threshold) + state.prediction_error
            self._signal = min(state.peak, left)
        removed = max(before - self._signal, _LEAST_STEP * before)
        self.psf_error, self.state = max(state.prediction_error / removed, self.limits.depth), state
        self.iterations, self._cycle_threshold = (
            self.iterations + step.iterations,
            target.cycle_threshold,
        )
        is_settled = (
            not self._takes_noise(state) and state.prediction_error <= _SMALL * self.threshold
        )
        if self.settings.niter is not None and self.iterations >= self.settings.niter:
            self.reason = "threshold" if is_full and step.stop_reason == "threshold" else "niter"
        elif step.stop_reason == "niter" and self.limits.niter:  # So short a cycle gains little.
            self.reason = "stalled" if self._is_idle(state, progress=1.0) else None
        elif is_settled and (is_full or step.stop_reason != "threshold"):
            self.reason = step.stop_reason
        elif self._is_idle(state):
            self.reason = "stalled"
        return True

    def _went_wrong(self, state: State) -> bool:
        """Either figure alone can rise for a while on the way to a better model."""
        if not math.isfinite(state.peak + state.misfit + state.prediction_error):
            return True
        higher = state.peak > self._lowest.peak + _SMALL * self.threshold * self.peak_noise
        return higher and state.misfit > self._lowest.misfit

    def _takes_noise(self, state: State) -> bool:
        if not (state.noise and self.noise and state.noise < _NOISE_FALL * self.noise):
            return False
        self._step_noise *= state.noise / self.noise
        self.noise = state.noise
        return True

    def _is_idle(self, state: State, progress: float = _PROGRESS) -> bool:
        names = "peak", "misfit", "prediction_error"
        lower = {n: v for n in names if (v := getattr(state, n)) < getattr(self._lowest, n)}
        moved = any(value < progress * getattr(self._lowest, n) for n, value in lower.items())
        self._lowest, self._idle = replace(self._lowest, **lower), 0 if moved else self._idle + 1
        return self._idle >= _PATIENCE


def _nsigma(settings: CleanSettings) -> float:
    if settings.nsigma is not None:
        return settings.nsigma
    return DEFAULT_NSIGMA if settings.threshold is None else 0.0
