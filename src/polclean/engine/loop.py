"""The clean loop, which all algorithms share, and the passes that it is run in."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple, dataclass, replace
from functools import partial

from polclean.engine.algorithms.base import Algorithm
from polclean.engine.algorithms.choice import ALGORITHMS, choose
from polclean.engine.algorithms.spectral.fit import Spectral
from polclean.engine.interface import CleanResult, KnownSky, ProgressCallback, StopReason
from polclean.engine.plane import PlaneState
from polclean.engine.result_warnings import warnings_for
from polclean.engine.significance.search import PlaneSearch, Threshold
from polclean.engine.sky.checkpoint import Checkpoint, Checkpointer
from polclean.engine.stopping import Stopping
from polclean.settings import DEFAULT_NSIGMA, CleanSettings

#: The most times that σ(x,y) or the covariance is estimated. It settles within a few.
_NOISE_PASSES = 20


def deconvolve(
    planes: Sequence[PlaneState],
    settings: CleanSettings,
    progress: ProgressCallback | None,
    known: KnownSky,
    checkpointer: Checkpointer | None,
    part: int,
) -> list[CleanResult]:
    """Clean one plane, or several with one search. The results take over the planes' arrays."""
    default_nsigma = DEFAULT_NSIGMA if settings.threshold is None else 0.0
    nsigma = default_nsigma if settings.nsigma is None else settings.nsigma
    threshold = Threshold(settings.threshold or 0.0, nsigma)
    search = PlaneSearch(planes, threshold, settings.edge_guard)
    tuning = choose(
        search, replace(settings, algorithm="multiscale") if settings.faraday else settings
    )
    if settings.faraday:
        algorithm: Algorithm = Spectral(search, tuning, settings, known)
    else:
        algorithm = ALGORITHMS[tuning.algorithm](search, tuning)
    niter = algorithm.niter if settings.niter is None else settings.niter
    stopping = Stopping(search, niter, tuning.gain, progress)

    if checkpointer and (saved := checkpointer.last(part)):
        algorithm.resume(saved)
        stopping.iterations = saved.iterations
    clean = _Passes(stopping, partial(checkpointer.offer, part) if checkpointer else None)
    reason = _clean_while_noise_settles(algorithm, clean)
    if reason == "threshold" and tuning.deep_nsigma:
        reason = algorithm.go_deep(clean)
    if not any(plane.allowed.any() for plane in search.each()):
        reason = "empty_mask"

    peak = search.peak().flux
    choice = {name: value for name, value in asdict(tuning).items() if value is not None}
    results = [_result(search, plane, stopping, reason, peak, choice) for plane in search.each()]
    algorithm.conclude(results)
    return results


@dataclass
class _Passes:
    """Runs an algorithm's cycles until they must stop.

    The first pass does nearly all of the work, and its checkpoints are offered. What follows it is
    done again after an interruption.
    """

    stopping: Stopping
    offer: Callable[[Checkpoint], None] | None

    def __call__(self, algorithm: Algorithm) -> StopReason:
        stopping, offer, self.offer = self.stopping, self.offer, None
        stopping.begin_pass()
        while not (reason := stopping.check(peak := algorithm.peak(), algorithm)):
            stopping.iterations += algorithm.cycle(peak, stopping.remaining)
            if offer:
                offer(algorithm.checkpoint(stopping.iterations))
        return reason


def _clean_while_noise_settles(algorithm: Algorithm, clean: _Passes) -> StopReason:
    """One pass, or with an estimated σ(x,y) or covariance, passes until one finds nothing."""
    search, stopping = algorithm.search, clean.stopping
    if not any(plane.noise.has_shape for plane in search.planes):
        return algorithm.run(clean)
    for number in range(_NOISE_PASSES):
        for plane in search.each():
            plane.noise.renew_shape(sidelobes_dominate=number == 0)
        before = stopping.iterations
        reason = algorithm.run(clean)
        if reason != "threshold" or (number > 0 and stopping.iterations == before):
            break
    return reason


def _result(
    search: PlaneSearch,
    plane: PlaneState,
    stopping: Stopping,
    reason: StopReason,
    peak: float,
    choice: dict[str, object],
) -> CleanResult:
    mask = plane.stored(search.searched(plane) | (plane.model != 0))
    warnings = [
        *plane.warnings,
        *plane.noise.warnings,
        *warnings_for(search, plane, reason, stopping.iterations),
    ]
    noise = (plane.noise.thermal or plane.noise.sigma) * plane.unit
    relative = plane.noise.sigma * plane.unit / search.sigma
    model, residual = plane.finish()
    result = CleanResult(
        model=model,
        residual=residual,
        mask=mask,
        iterations=stopping.iterations,
        stop_reason=reason,
        noise=noise,
        threshold=search.limit * relative,
        peak_residual=peak * relative,
        choice=dict(choice),
        history=stopping.history,
        warnings=warnings,
        weight=plane.noise.weight if len(plane.noise.weight) > 1 else None,
    )
    if plane.noise.covariance:
        qq, uu, qu = astuple(plane.noise.covariance.scaled(plane.unit**2))
        result.covariance = qq, uu, qu
        result.instrumental_direction = plane.noise.covariance.direction
    return result
