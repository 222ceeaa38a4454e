"""What every algorithm is: a rule for one cycle, given the search's peak."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polclean.engine.interface import CleanResult, StopReason
from polclean.engine.significance.masks import grow
from polclean.engine.significance.search import Peak, PlaneSearch, Threshold
from polclean.engine.sky.checkpoint import Checkpoint


@dataclass(frozen=True)
class Tuning:
    """An algorithm's parameters, all settled. The names are those of the settings."""

    algorithm: str
    gain: float
    clip: float | None = None
    taper: bool | None = None
    scales: tuple[float, ...] | None = None
    refit: bool | None = None
    deep_nsigma: float | None = None


class Algorithm(ABC):
    #: The iterations allowed when the user sets no limit.
    niter: int
    #: It has diverged when its merit is this many times the lowest so far.
    divergence = 2.0

    def __init__(self, search: PlaneSearch, tuning: Tuning) -> None:
        self.search = search
        self.tuning = tuning

    def peak(self) -> Peak:
        """The most significant thing left, by which the clean is stopped."""
        return self.search.peak()

    def levels(self) -> tuple[float, float]:
        """The threshold and the σ, in Jy, of what `peak` measures."""
        return self.search.limit, self.search.sigma

    def conclude(self, results: Sequence[CleanResult]) -> None:  # noqa: B027
        """Add to the planes' results what only this algorithm knows."""

    def checkpoint(self, iterations: int) -> Checkpoint:
        return Checkpoint(iterations, [plane.model_in_jy for plane in self.search.planes])

    def resume(self, checkpoint: Checkpoint) -> None:
        for plane, model in zip(self.search.each(), checkpoint.models, strict=True):
            plane.return_to(model() / plane.unit)

    def is_done(self, peak: Peak) -> bool:
        return peak.flux <= self.search.limit

    def run(self, clean: Callable[["Algorithm"], StopReason]) -> StopReason:
        """Reach the threshold. `clean` runs an algorithm's cycles until they must stop."""
        return clean(self)

    @abstractmethod
    def cycle(self, peak: Peak, budget: int) -> int:
        """Clean for at most `budget` iterations, and return how many were done."""

    def go_deep(self, clean: Callable[["Algorithm"], StopReason]) -> StopReason:
        """Clean on to the deep threshold, within half a beam of the components found."""
        search = self.search
        assert self.tuning.deep_nsigma
        deep = Threshold(0.0, self.tuning.deep_nsigma)
        found = np.zeros(search.shape, bool)
        for plane in search.each():
            found |= plane.model != 0
        if deep.at(search.sigma) >= search.limit or not found.any():
            return "threshold"
        search.freeze_noise()
        search.region = grow(found, max(1.0, search.typical.psf.lobe_width / 2))
        search.threshold = deep
        return clean(self)
