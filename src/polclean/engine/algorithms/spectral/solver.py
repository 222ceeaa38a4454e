"""The amplitudes of all components and the places of the points, by conjugate gradients.

In the notation of `design`, the amplitudes solve

    (Σ w Sᴴ Gᴴ B G S + 1/V) a = Σ w Sᴴ Gᴴ d

and the points' shifts are further unknowns in it.
"""

import math
from collections.abc import Sequence

import numpy as np

from polclean.engine.algorithms.fit.gradients import ConjugateGradients
from polclean.engine.algorithms.spectral.conditioner import Conditioner
from polclean.engine.algorithms.spectral.design import Design, InChannel, Shifts, rms_fluxes
from polclean.engine.algorithms.spectral.prior import SpectralPoints, SpectralPrior
from polclean.engine.algorithms.spectral.search import Channels
from polclean.engine.interface import Array

_GRADIENTS = ConjugateGradients(steps=16, longest=4.0)
#: The steps end sooner when what is left to do is this part of the level.
_PRECISION = 0.02


def improve(channels: Channels, priors: Sequence[SpectralPrior], level: float) -> float:
    """Step towards the solution. Return the rms change of the residual at the components, in σ."""
    variance = np.concatenate([prior.variance for prior in priors])
    start = np.concatenate([prior.amplitudes for prior in priors])
    if not (count := len(start)):
        return 0.0
    design, sigma = Design(channels, priors), channels.sigma / channels.unit
    conditioner = Conditioner(design, channels, variance)
    # What has been dropped is taken out, and has no part in the steps.
    dropped, variance = variance == 0, np.where(variance > 0, variance, np.inf)
    points = priors[0] if isinstance(priors[0], SpectralPoints) else None
    shifts = Shifts(channels, design, points, start * ~dropped, sigma)

    def condition(gradient: Array) -> Array:
        return np.concatenate([conditioner(gradient[:count]), shifts.shares * gradient[count:]])

    gradient = design.correlate(lambda index, plane: plane.residual, shifts=shifts)
    gradient[:count] -= start / variance
    enough = conditioner.count * (_PRECISION * level / channels.unit) ** 2
    change, gained = _GRADIENTS.solve(
        lambda unknowns: design.apply(unknowns, shifts=shifts),
        condition,
        np.concatenate([variance, shifts.variance]),
        gradient,
        enough,
    )
    change, steps = change[:count], shifts.in_pixels(change[count:])
    change[dropped] = -start[dropped]
    changes = [(design, change)]
    amplitudes = np.split(start + change, np.cumsum([len(prior.indices) for prior in priors]))
    if points and steps.any():
        before = Design(channels, [points])
        points.move(steps)
        changes += [(before, -amplitudes[0]), (Design(channels, [points]), amplitudes[0])]
    if points:
        points.sizes = rms_fluxes(channels, design, start + change)[: len(points.pixels)]
    for prior, own in zip(priors, amplitudes, strict=False):
        prior.amplitudes = own
    for index, plane in enumerate(channels.search.each()):
        sources = [InChannel(*one, index) for one in changes]
        plane.subtract(plane.respond(sources))
        plane.record(*sources)
        plane.noise.parameters = conditioner.count / len(channels.weights)
        plane.noise.weigh_model(plane.model)
    return math.sqrt(gained / max(conditioner.count, 1)) / sigma
