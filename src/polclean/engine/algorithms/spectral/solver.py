"""The amplitudes of all components in all channels at once, by conjugate gradients.

In the notation of `design`, they solve

    (Σ w Sᴴ Gᴴ B G S + 1/V) a = Σ w Sᴴ Gᴴ d

A step convolves each channel once, and only the sum over channels passes between members.
"""

import math
from collections.abc import Sequence

import numpy as np

from polclean.engine.algorithms.fit.gradients import ConjugateGradients
from polclean.engine.algorithms.spectral.conditioner import Conditioner
from polclean.engine.algorithms.spectral.design import Design, InChannel
from polclean.engine.algorithms.spectral.prior import SpectralPoints, SpectralPrior
from polclean.engine.algorithms.spectral.search import Channels
from polclean.engine.interface import Array

_GRADIENTS = ConjugateGradients(steps=4, longest=4.0, tolerance=0.1)
#: The steps end sooner when what is left to do is this part of σ.
_PRECISION = 0.1


def improve(channels: Channels, priors: Sequence[SpectralPrior]) -> float:
    """Step towards the solution. Return the rms change of the residual at the components, in σ."""
    variance = np.concatenate([prior.variance for prior in priors])
    start = np.concatenate([prior.amplitudes for prior in priors])
    if not len(start):
        return 0.0
    design, sigma = Design(channels, priors), channels.sigma / channels.unit
    condition = Conditioner(design, channels, variance)
    # What has been dropped is taken out, and has no part in the steps.
    dropped, variance = variance == 0, np.where(variance > 0, variance, np.inf)
    gradient = design.correlate(lambda index, plane: plane.residual) - start / variance
    enough = condition.count * (_PRECISION * sigma) ** 2
    change, gained = _GRADIENTS.solve(design.apply, condition, variance, gradient, enough)
    change[dropped] = -start[dropped]
    changes = [(design, change)]
    amplitudes = np.split(start + change, np.cumsum([len(prior.indices) for prior in priors]))
    if isinstance(points := priors[0], SpectralPoints) and points.amplitudes.any():
        before = Design(channels, [points])
        points.move(*_pull(channels, before, points), sigma)
        changes += [(before, -amplitudes[0]), (Design(channels, [points]), amplitudes[0])]
    for prior, own in zip(priors, amplitudes, strict=False):
        prior.amplitudes = own
    for index, plane in enumerate(channels.search.each()):
        sources = [InChannel(*one, index) for one in changes]
        plane.subtract(plane.respond(sources))
        plane.record(*sources)
        plane.noise.parameters = condition.count / len(channels.weights)
        plane.noise.weigh_model(plane.model)
    return math.sqrt(gained / max(condition.count, 1)) / sigma


def _pull(channels: Channels, design: Design, points: SpectralPoints) -> tuple[Array, Array, Array]:
    """What `SpectralPoints.move` needs to know of the residual."""
    stencils, sums = points.sites().stencils, np.zeros((len(points.pixels), 5))
    for index, plane in enumerate(channels.search.each()):
        flux, unit = design.fluxes(points.amplitudes, index), plane.unit / channels.unit
        slope = (flux.conj()[:, None] * stencils.gradient(plane.residual, plane.allowed)).real
        overlap = flux.conj() * stencils.read(plane.residual, plane.allowed) * unit
        terms = np.column_stack([slope * unit, np.abs(flux) ** 2, overlap.real, overlap.imag])
        sums += design.shares(index)[:, None] * terms
    size = np.sqrt(channels.team.add_up(sums)[:, 2])
    return sums[:, :2], size, np.hypot(sums[:, 3], sums[:, 4]) / np.maximum(size, 1e-100)
