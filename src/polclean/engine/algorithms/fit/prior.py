"""The components of one scale that are in the fit, and the prior variance V of each.

V = ρ + cρ², for an amplitude of ρ times the level, makes |a|²/2V touch the fit's penalty from
above, so lowering the one lowers the other. A component that the data support gains variance and
reaches its full flux; any other withers. Every step is blind to the data's angle.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from polclean.engine.algorithms.scales import Blobs, Scale
from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.plane import PlaneState
from polclean.engine.sky.components import Components, Drawable
from polclean.engine.workspace import BETWEEN_STEPS

#: c. The evidence of a Gaussian prior has c = (λ/σ)², which is 16 at the default threshold.
_CONCAVITY = 16.0
#: The share of a Gaussian component's power that counts for each neighbour. It lets a source grow.
_NEIGHBOUR = 0.25
#: A component comes to rest as its variance falls to this, and then drops out.
NEGLIGIBLE = 1e-3

#: From 0 to 1: how far the residual at these flat indices asks for this scale and no other.
Claim = Callable[[Array], Array]


class Prior(ABC):
    def __init__(self, scale: Scale) -> None:
        self.scale = scale
        #: The components' flat indices on the scale's grid, and their variances in units of σ².
        self.support = np.empty(0, np.intp)
        self.variance = np.empty(0)
        self._amplitudes = [np.empty(0, layer.dtype) for layer in scale.search.planes]

    def amplitudes(self, channel: int) -> Array:
        """The support's amplitudes, to read or to change."""
        return self._amplitudes[channel][: len(self.support)]

    @abstractmethod
    def renew(self, level: float, claim: Claim) -> None:
        """Admit what stands above `level` Jy, and weigh all components anew."""

    @abstractmethod
    def source(self, flux: Array, plane: PlaneState) -> Drawable:
        """The components with these fluxes."""

    @abstractmethod
    def correlate(self, image: Array, plane: PlaneState) -> Array:
        """Σ image · component, for each component at unit flux."""

    def _power(self) -> Array:
        """The power that each component would have as a residual."""
        search, power = self.scale.search, np.zeros(len(self.support))
        for channel, layer in enumerate(search.each()):
            power += search.power_of(layer, self.amplitudes(channel), self.support)
        return power

    def _excess(self, pixels: Array, level: float) -> Array:
        """How many times the level the residual stands above it: a newcomer's variance."""
        search = self.scale.search
        return np.maximum(
            np.sqrt(search.power.take(pixels) / search.threshold_power(pixels, level)) - 1, 0
        )

    def _earned(self, pixels: Array, power: Array, level: float) -> Array:
        """V for components of this power."""
        search = self.scale.search
        ratio = power / search.threshold_power(pixels, level)
        # The variance of one channel follows from the mean power, not from the sum.
        per_channel = search.power_at(level) / search.single_power_at(level) / search.count
        return np.sqrt(ratio) + _CONCAVITY * per_channel * ratio

    def _carry(self, support: Array, old: Array, new: Array) -> None:
        """Move amplitudes to their places in a new support. What drops out stays in the model."""
        for channel, layer in enumerate(self.scale.search.each()):
            values = self._amplitudes[channel][old]
            if len(support) > len(self._amplitudes[channel]):
                room = layer.workspace.storage.zeros((2 * len(support),), layer.dtype)
                self._amplitudes[channel] = room
            self._amplitudes[channel][: len(support)] = 0
            self._amplitudes[channel][new] = values
        self.support = support


class Gaussians(Prior):
    """Gaussians of one width, on a grid."""

    def renew(self, level: float, claim: Claim) -> None:
        search = self.scale.search
        shared = search.workspace.scratch(BETWEEN_STEPS, search.shape, search.real)
        shared.fill(0)
        _spread(self.support, self._power(), _NEIGHBOUR, shared)
        pixels = np.flatnonzero((search.power > search.power_at(level)) | (shared > 0))
        variance = self._earned(pixels, shared.take(pixels), level)
        seed = self._excess(pixels, level)
        rising = np.flatnonzero(seed)
        variance[rising] += seed[rising] * claim(pixels[rising])
        kept = variance > NEGLIGIBLE
        _, old, new = np.intersect1d(self.support, pixels[kept], True, return_indices=True)
        self._carry(pixels[kept], old, new)
        self.variance = variance[kept]
        self._y, self._x = np.divmod(self.support, search.shape[1])

    def source(self, flux: Array, plane: PlaneState) -> Drawable:
        return Blobs([(self.scale, Components(self._y, self._x, flux))], plane.allowed)

    def correlate(self, image: Array, plane: PlaneState) -> Array:
        return self.scale.correlate(image, plane, self._y, self._x)


@kernel
def _spread(pixels: Array, power: Array, share: float, image: Array) -> None:
    ny, nx = image.shape
    for n in range(len(pixels)):
        y, x = pixels[n] // nx, pixels[n] % nx
        for j in range(max(y - 1, 0), min(y + 2, ny)):
            row = power[n] * (1 - 2 * share if j == y else share)
            for i in range(max(x - 1, 0), min(x + 2, nx)):
                image[j, i] += row * (1 - 2 * share if i == x else share)
