"""The amplitudes of one plane's components: (Gᴴ B G + 1/V) a = Gᴴ d, by conjugate gradients."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from polclean.engine.algorithms.fit.gradients import ConjugateGradients, line_search
from polclean.engine.algorithms.fit.prior import NEGLIGIBLE, Prior
from polclean.engine.instrument.convolution import Convolver
from polclean.engine.instrument.islands import Islands
from polclean.engine.interface import Array
from polclean.engine.plane import PlaneState
from polclean.engine.sky.components import Drawable

#: The most steps in a cycle, and the longest.
_STEPS, _LONGEST_STEP = 5, 2.0
#: The steps end sooner when what is left to do is this part of the level.
_PRECISION = 0.02


class Solver:
    def __init__(self, plane: PlaneState, channel: int, priors: Sequence[Prior]) -> None:
        self._plane = plane
        self._priors = priors = [prior for prior in priors if len(prior.support)]
        self._amplitudes = [prior.amplitudes(channel) for prior in priors]
        sizes = [len(prior.support) for prior in priors]
        self._bounds = np.cumsum(sizes)[:-1]
        flux = [1 / prior.scale.attenuation(channel) for prior in priors]
        self._flux = np.repeat(flux, sizes).astype(plane.real)
        self._variance = np.concatenate([[], *(p.variance for p in priors)]).astype(plane.real)
        self._allowed = [prior.scale.search.planes[channel].allowed for prior in priors]

    def improve(self, level: float) -> float:
        """Step towards the solution. Return the rms change of the residual at the components."""
        plane, variance = self._plane, self._variance
        if not len(variance):
            return 0.0
        pairs = zip(self._allowed, self._priors, strict=True)
        free = np.concatenate([allowed.take(p.support, mode="wrap") for allowed, p in pairs])
        # A lone component takes this share of its residual. Overlapping ones divide it.
        share = free * variance / (1 + variance)
        drawn = plane.draw(self._sources(share.astype(plane.dtype)))
        islands = Islands.of(drawn, len(variance), plane.convolver, plane.workspace)
        convolver = islands or plane.convolver
        crowd = np.abs(self._correlate(convolver.convolve(drawn)))
        conditioner = share * (1 - NEGLIGIBLE / variance) / (1 + crowd)
        plane.noise.parameters = count = float((share / np.maximum(crowd, 1)).sum())
        start = np.concatenate(self._amplitudes)
        gradient = self._correlate(plane.residual) - start / variance
        change, gained = ConjugateGradients(_STEPS, _LONGEST_STEP).solve(
            partial(self._apply, convolver),
            lambda gradient: conditioner * gradient,
            variance,
            gradient.copy(),
            count * (_PRECISION * level) ** 2,
            None if islands else lambda step: plane.subtract(self._response, step),
        )
        if islands and change.any():
            # One whole convolution gives the true response, and says how far the change may go.
            seen = self._apply(plane.convolver, change)
            part, gained = line_search(change, seen, variance, gradient)
            plane.subtract(self._response, part)
            change *= part
        plane.record(*self._sources(change))
        for amplitudes, own in zip(self._amplitudes, np.split(change, self._bounds), strict=True):
            amplitudes += own
        return math.sqrt(gained / max(count, 1))

    def _sources(self, amplitudes: Array) -> list[Drawable]:
        parts = zip(self._priors, np.split(amplitudes * self._flux, self._bounds), strict=True)
        return [prior.source(flux, self._plane) for prior, flux in parts]

    def _apply(self, convolver: Convolver | Islands, amplitudes: Array) -> Array:
        """Gᴴ B G a. B G a is left in `_response`."""
        self._response = convolver.convolve(self._plane.draw(self._sources(amplitudes)))
        seen = self._correlate(self._response)
        if self._plane.dof == 1:
            seen.imag = 0
        return seen

    def _correlate(self, image: Array) -> Array:
        """Gᴴ image."""
        return self._flux * np.concatenate([p.correlate(image, self._plane) for p in self._priors])
