"""Which components of one scale are in the fit, with which spectra, and the variance of each.

The variance follows the amplitude as in the fit of one plane, and a component lends some to other
spectra of the basis. The components of one scale on one line of sight share a *site*.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polclean.engine.algorithms.fit.points import local_peaks, tree_of, whitening
from polclean.engine.algorithms.scales import Blobs, Scale
from polclean.engine.algorithms.spectral.search import SpectralScale
from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array
from polclean.engine.plane import PlaneState
from polclean.engine.sky.bases import Basis
from polclean.engine.sky.components import Components, Drawable
from polclean.engine.sky.envelope import Envelope
from polclean.engine.sky.interpolation import PointSources, Stencils

#: The share of a Gaussian's power that counts for each neighbour on the sky.
_ON_THE_SKY = 0.15
#: A component with less variance than this, in units of σ², is dropped.
_NEGLIGIBLE = 0.03
#: A newcomer is taken to be this part of the level, plus what it stands above it.
_HEAD_START = 0.3
#: A point stays in the fit if it has this part of the last level. A newcomer soon has more.
_UPHELD = 0.65
#: A peak is left to a point that is this near, in standard deviations of the main lobe.
_NEAR = 1.0


@dataclass(frozen=True)
class GaussianSites:
    scale: Scale
    y: Array
    x: Array

    def source(self, flux: Array, plane: PlaneState, index: int) -> Drawable:
        allowed = self.scale.search.planes[index].allowed
        flux = flux * allowed[self.y % len(allowed), self.x]
        return Blobs([(self.scale, Components(self.y, self.x, flux))], plane.allowed)

    def read(self, image: Array, plane: PlaneState) -> Array:
        return self.scale.correlate(image, plane, self.y, self.x)


@dataclass(frozen=True)
class PointSites:
    stencils: Stencils

    def source(self, flux: Array, plane: PlaneState, index: int) -> Drawable:
        return PointSources(self.stencils, flux, plane.allowed)

    def read(self, image: Array, plane: PlaneState) -> Array:
        return self.stencils.read(image, plane.allowed)


class SpectralPrior(ABC):
    #: The share of power that counts for each neighbour on the sky.
    _share: float

    def __init__(self, scale: SpectralScale, count: int, envelope: Envelope | None) -> None:
        """The basis has `count` spectra. All of them are multiplied by the `envelope`."""
        self.scale, self._count, self._envelope = scale, count, envelope
        self._put(np.empty(0, np.intp))
        #: In units of σ², and of the channels' `unit`.
        self.variance, self.amplitudes = np.empty(0), np.empty(0, complex)

    def _put(self, support: Array) -> None:
        #: Each component as pixel · count + the index of its spectrum, in order.
        self._support = support
        pixels, self.indices = np.divmod(support, self._count)
        #: Each site's flat index on the scale's grid, and each component's site.
        self.pixels, self.site_of = np.unique(pixels, return_inverse=True)
        #: [site, (alpha, curvature)], or None if all are flat.
        self.envelopes = self._envelope.at(self._centres) if self._envelope else None

    @property
    def _centres(self) -> Array:
        return np.stack(np.divmod(self.pixels, self.scale.search.shape[1]), 1) * self.scale.step

    @property
    def places(self) -> Array:
        """[site, (y, x)] in the image's pixels."""
        return self._centres

    def take(self, places: Array, indices: Array, amplitudes: Array) -> Array:
        """Begin with these components, each on its nearest site. Return the pixel of each."""
        shape = self.scale.search.shape
        cells = np.rint(places / self.scale.step).astype(np.intp).clip(0, np.subtract(shape, 1))
        pixels = cells[:, 0] * shape[1] + cells[:, 1]
        support, self.amplitudes = _summed([pixels * self._count + indices], [amplitudes])
        self._put(support)
        return pixels

    @abstractmethod
    def sites(self) -> GaussianSites | PointSites:
        """The sites as they are now."""

    @abstractmethod
    def _candidates(self, bar: float) -> tuple[Array, Array]:
        """The pixels of more power than `bar` that ask for a component, and the site for each."""

    def renew(
        self,
        basis: Basis,
        level: float,
        lowest: float,
        concavity: float,
        claim: Callable[[Array], Array],
    ) -> None:
        """Admit what stands above `level` Jy, as far as `claim` has it, and weigh all anew.

        `lowest` is the last level. What is dropped stays for one cycle with no variance, for the
        solver to take it out.
        """
        search, layer = self.scale.depths, self.scale.depths.layer
        self._terms = basis, level, concavity
        ratio = self._ratio(self.amplitudes, level) * self._are_upheld(lowest)[self.site_of]
        pixels, homes = self._candidates(search.power_at(level))
        excess = np.sqrt(search.power.take(pixels) / search.threshold_power(pixels, level)) - 1
        seed = ((excess > 0) * (excess + _HEAD_START) * claim(pixels)) ** 2
        lower, part = np.divmod(layer.places.take(pixels), 1)
        lower = homes * self._count + lower.astype(np.intp)
        keys, ratio = _summed(
            [self._support, lower, lower + (part > 0)], [ratio, seed * (1 - part), seed * part]
        )
        keys, ratio = self._spread(basis, keys[ratio > 0], ratio[ratio > 0])
        variance = np.sqrt(ratio) + concavity * ratio
        kept = (variance > _NEGLIGIBLE) & layer.allowed.take(keys // self._count, mode="wrap")
        present = self.amplitudes != 0
        old, amplitudes = self._support[present], self.amplitudes[present]
        support, self.variance = _summed([keys[kept], old], [variance[kept], 0.0 * old])
        self._put(support)
        self.amplitudes = np.zeros(len(support), complex)
        self.amplitudes[np.searchsorted(support, old)] = amplitudes

    def reweigh(self, amplitudes: Array) -> None:
        """Let the variances follow these amplitudes. No component comes or goes."""
        basis, level, concavity = self._terms
        keys, ratio = self._spread(basis, self._support, self._ratio(amplitudes, level))
        ratio = ratio[np.searchsorted(keys, self._support).clip(max=len(keys) - 1)]
        variance = np.maximum(np.sqrt(ratio) + concavity * ratio, _NEGLIGIBLE)
        self.variance = np.where(self.variance > 0, variance, 0)

    def _ratio(self, amplitudes: Array, level: float) -> Array:
        """Each component's power over that of the level."""
        search, pixels = self.scale.depths, self.pixels[self.site_of]
        power = search.power_of(search.layer, amplitudes, pixels)
        return power / search.threshold_power(pixels, level)

    def _are_upheld(self, lowest: float) -> Array:
        """Whether each site keeps the variance that its amplitudes have earned."""
        return np.ones(len(self.pixels), bool)

    def _spread(self, basis: Basis, keys: Array, power: Array) -> tuple[Array, Array]:
        shape, share = (*self.scale.search.shape, self._count), self._share
        for axis in (0, 1):
            if share:
                stride = math.prod(shape[axis + 1 :])
                along = keys // stride % shape[axis]
                back, on = along > 0, along < shape[axis] - 1
                keys, power = _summed(
                    [keys, keys[back] - stride, keys[on] + stride],
                    [power * (1 - 2 * share), power[back] * share, power[on] * share],
                )
        indices, receivers, powers = keys % self._count, [], []
        for offset, shares in basis.lent(indices):
            lent = power * shares
            # Less than this could not bring a component in, even with others.
            inside = (indices + offset >= 0) & (indices + offset < self._count)
            inside &= lent > (_NEGLIGIBLE**2 / 100 if offset else -1)
            receivers.append(keys[inside] + offset)
            powers.append(lent[inside])
        return _summed(receivers, powers)


class SpectralGaussians(SpectralPrior):
    """Gaussians of one width, on a grid."""

    _share = _ON_THE_SKY

    def sites(self) -> GaussianSites:
        y, x = np.divmod(self.pixels, self.scale.search.shape[1])
        return GaussianSites(self.scale.in_channels, y, x)

    def _candidates(self, bar: float) -> tuple[Array, Array]:
        pixels = np.flatnonzero(self.scale.search.power > bar)
        return pixels, pixels


class SpectralPoints(SpectralPrior):
    """Points. A site is known by the pixel where it was found, and moves to where it fits best."""

    _share = 0.0

    def __init__(
        self, scale: SpectralScale, count: int, envelope: Envelope | None, psf: Psf
    ) -> None:
        super().__init__(scale, count, envelope)
        self.to_lobe = whitening(psf)
        #: Each site's rms flux after the last step, in the channels' unit.
        self.sizes = np.empty(0)
        #: [pixel, (y, x)]: where the site of each pixel lies from it.
        self._offsets = np.zeros((math.prod(scale.search.shape), 2), np.float32)

    @property
    def places(self) -> Array:
        return self._centres + self._offsets[self.pixels]

    def take(self, places: Array, indices: Array, amplitudes: Array) -> Array:
        pixels = super().take(places, indices, amplitudes)
        order = np.argsort(np.abs(amplitudes))  # Of points that share a pixel, the brightest leads.
        centres = np.stack(np.divmod(pixels, self.scale.search.shape[1]), 1)
        self._offsets[pixels[order]] = (places - centres)[order]
        return pixels

    def _are_upheld(self, lowest: float) -> Array:
        """A false point, such as a sidelobe of an earlier cycle, would stay and fit the noise."""
        if len(self.sizes) != len(self.pixels):  # They have only been taken up.
            return super()._are_upheld(lowest)
        search = self.scale.depths
        power = search.power_of(search.layer, self.sizes, self.pixels)
        return power > _UPHELD**2 * search.power_at(lowest)

    def sites(self) -> PointSites:
        return PointSites(self._stencils(self.places))

    def _stencils(self, places: Array) -> Stencils:
        layer = self.scale.depths.layer
        return Stencils(places, layer.allowed, layer.shape[0])

    def _candidates(self, bar: float) -> tuple[Array, Array]:
        power, layer = self.scale.search.power, self.scale.depths.layer
        pixels = local_peaks(power, power.dtype.type(bar))
        centres = np.stack(np.divmod(pixels, power.shape[1]), 1)
        offsets = _summit_offsets(power, pixels)
        offsets *= self._stencils(centres + offsets).is_free[:, None]
        new, homes = ~np.isin(pixels, self.pixels), pixels.copy()
        self._offsets[pixels[new]] = offsets[new]
        if len(self.pixels) and len(pixels):
            known = np.column_stack([(self.places @ self.to_lobe)[self.site_of], self.indices / 4])
            asked = np.column_stack([centres @ self.to_lobe, layer.places.take(pixels) / 4])
            distance, nearest = tree_of(known).query(asked)
            homes = np.where(distance < _NEAR, self.pixels[self.site_of[nearest]], pixels)
        return pixels, homes

    def move(self, step: Array) -> None:
        """Shift the sites by [site, (y, x)], for all their spectra."""
        offsets = (self._offsets[self.pixels] + step).astype(np.float32)
        # At the edge of the mask a point would lose pixels, and so it stays where it is.
        free = self._stencils(self._centres + offsets).is_free
        self._offsets[self.pixels[free]] = offsets[free]


def _summit_offsets(power: Array, pixels: Array) -> Array:
    """[pixel, (y, x)]: where a parabola in log power has its summit, from local maxima."""
    offsets = []
    for stride in (power.shape[1], 1):
        below, top, above = (
            np.log(power.take(pixels + step, mode="clip") + 1e-37) for step in (-stride, 0, stride)
        )
        offsets.append((above - below) / np.maximum(2 * (2 * top - above - below), 1e-6))
    return np.clip(np.stack(offsets, 1), -0.5, 0.5).astype(np.float32)


def _summed(keys: list[Array], values: list[Array]) -> tuple[Array, Array]:
    """The distinct keys in order, and the sum of the values of each."""
    joined = np.concatenate(keys)
    order = np.argsort(joined, kind="stable")  # Quick, since each list is nearly in order.
    starts = np.flatnonzero(np.diff(joined[order], prepend=-1))
    if not len(starts):
        return joined, np.empty(0, np.result_type(*values))
    return joined[order[starts]], np.add.reduceat(np.concatenate(values)[order], starts)
