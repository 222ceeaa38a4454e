"""The amplitudes of all components and the places of the points, by conjugate gradients.

In the notation of `design`, the amplitudes solve

    (Σ w Sᴴ Gᴴ B G S + 1/V) a = Σ w Sᴴ Gᴴ d

and the points' shifts are further unknowns in it. The steps use `QuickResponse`, and only their sum
is convolved with whole planes.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from polclean.engine.algorithms.fit.gradients import ConjugateGradients
from polclean.engine.algorithms.spectral.conditioner import Conditioner
from polclean.engine.algorithms.spectral.design import Design, InChannel, Shifts, rms_fluxes
from polclean.engine.algorithms.spectral.prior import SpectralPoints, SpectralPrior
from polclean.engine.algorithms.spectral.response import QuickResponse
from polclean.engine.algorithms.spectral.search import Channels
from polclean.engine.interface import Array

#: Between the turns of a cycle the variances follow the amplitudes, which saves surveys.
_TURNS = 2
_LONGEST_STEP = 4.0
#: The steps end sooner when what is left to do is this part of the level.
_PRECISION = 0.02
#: A step that changes the residual at no component by this part of the level is not taken.
_SLIGHT = 0.1


def improve(
    channels: Channels, priors: Sequence[SpectralPrior], level: float, steps: int
) -> float | None:
    """Step towards the solution. Return the rms change of the residual at the components, in σ.

    None if nothing was worth changing.
    """
    start = np.concatenate([prior.amplitudes for prior in priors])
    if not (count := len(start)):
        return None
    design, sigma = Design(channels, priors), channels.sigma / channels.unit
    design.quick = QuickResponse.of(channels, design, np.abs(start) * channels.unit > 2 * level)
    ends = np.cumsum([len(prior.indices) for prior in priors])
    kept = start * np.concatenate([prior.variance > 0 for prior in priors])
    points = priors[0] if isinstance(priors[0], SpectralPoints) else None
    shifts = Shifts(channels, design, points, kept, sigma)
    apply = partial(design.apply, shifts=shifts)
    first = design.gradient(shifts)

    # What has been dropped is taken out, and has no part in the steps.
    unknowns = np.concatenate([kept, np.zeros(len(shifts.shares))])
    before = np.concatenate([start, unknowns[count:]])
    left = first - apply(unknowns - before) if (kept != start).any() else first
    # A smooth spectrum's higher terms grow slowly, and would lose their variance before they have.
    turns = _TURNS if channels.band else 1
    gradients = ConjugateGradients(steps * _TURNS // turns, _LONGEST_STEP)
    for turn in range(turns):
        for prior, own in zip(priors if turn else (), np.split(unknowns, ends), strict=False):
            prior.reweigh(own)
        variance = np.concatenate([prior.variance for prior in priors])
        conditioner = Conditioner(design, channels, variance)
        variance = np.concatenate([np.where(variance > 0, variance, np.inf), shifts.variance])
        condition = partial(_condition, conditioner, shifts)
        enough = conditioner.count * (_PRECISION * level / channels.unit) ** 2
        gradient = left - unknowns / variance
        step, _ = gradients.solve(apply, condition, variance, gradient, enough)
        unknowns += step
        left = gradient + unknowns / variance

    for plane in channels.search.planes:
        plane.noise.parameters = conditioner.count / len(channels.weights)
    change, moves = unknowns[:count] - start, shifts.in_pixels(unknowns[count:])
    if np.abs(first - left).max() * channels.unit < _SLIGHT * level:
        return None
    changes, amplitudes = [(design, change)], np.split(unknowns, ends)
    design.quick = None
    if points and moves.any():
        earlier = Design(channels, [points])
        points.move(moves)
        changes += [(earlier, -amplitudes[0]), (Design(channels, [points]), amplitudes[0])]
    if points:
        points.sizes = rms_fluxes(channels, design, start + change)[: len(points.pixels)]
    for prior, own in zip(priors, amplitudes, strict=False):
        prior.amplitudes = own
    for index, plane in enumerate(channels.search.each()):
        sources = [InChannel(*one, index) for one in changes]
        plane.subtract(plane.respond(sources))
        plane.record(*sources)
        plane.noise.weigh_model(plane.model)
    gained = max(np.sum((unknowns - before).conj() * (first - left)).real, 0)
    return math.sqrt(gained / max(conditioner.count, 1)) / sigma


def _condition(conditioner: Conditioner, shifts: Shifts, gradient: Array) -> Array:
    count = len(gradient) - len(shifts.shares)
    return np.concatenate([conditioner(gradient[:count]), shifts.shares * gradient[count:]])
