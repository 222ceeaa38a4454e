"""The components of the fit with spectra as they appear in each channel, and the way back.

G draws the sites, S gives them their spectra, and w and B are a channel's weight and PSF.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polclean.engine.algorithms.spectral.prior import SpectralPrior
from polclean.engine.algorithms.spectral.search import Channels
from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.plane import PlaneState
from polclean.engine.sky.components import Drawable


class Design:
    """The components as the priors have them now. A channel is known by its index in the search."""

    def __init__(self, channels: Channels, priors: Sequence[SpectralPrior]) -> None:
        self._channels, basis = channels, channels.basis
        self.parts = [prior.sites() for prior in priors]
        self._pixels = [(prior.scale.depths.layer, prior.pixels) for prior in priors]
        self._bounds = np.cumsum([len(prior.pixels) for prior in priors])
        ends = zip(priors, self._bounds, strict=True)
        #: Each component's site, counted over all scales, and the index of its spectrum.
        self.sites = np.concatenate([one.site_of + end - len(one.pixels) for one, end in ends])
        self.indices = np.concatenate([prior.indices for prior in priors])
        flux = [1 / prior.scale.usual_attenuation for prior in priors]
        self._flux = np.repeat(flux, [len(prior.indices) for prior in priors])
        used, self._rows = np.unique(self.indices, return_inverse=True)
        self._spectra = np.ascontiguousarray(basis.spectra(used).T[channels.own])
        #: [site, 3]: the logarithm of each envelope, as a polynomial in ln(ν/ν0).
        self._envelopes: Array | None = None
        if parts := [prior.envelopes for prior in priors if prior.envelopes is not None]:
            self._envelopes = with_unit_rms(np.concatenate(parts), channels)

    def _envelope(self, index: int) -> Array | float:
        if self._envelopes is None:
            return 1.0
        x = self._channels.basis.logs[self._channels.own][index]
        first, alpha, curvature = self._envelopes.T
        return np.exp(first + x * (alpha + x * curvature))

    def fluxes(self, amplitudes: Array, index: int) -> Array:
        """S a: each site's flux in one channel, in the channels' unit."""
        flux = np.zeros(self._bounds[-1], complex)
        _to_channel(amplitudes, self._flux, self.sites, self._rows, self._spectra[index], flux)
        return flux * self._envelope(index)

    def sources(self, amplitudes: Array, index: int) -> list[Drawable]:
        """G S a."""
        plane = self._channels.search.planes[index]
        flux = (self.fluxes(amplitudes, index) * (self._channels.unit / plane.unit)).astype(
            plane.dtype
        )
        pairs = zip(self.parts, np.split(flux, self._bounds), strict=False)
        return [sites.source(part, plane, index) for sites, part in pairs if len(part)]

    def shares(self, index: int) -> Array:
        """w: one channel's part of the weight at each site."""
        return np.concatenate([layer.share_of(index, pixels) for layer, pixels in self._pixels])

    def correlate(self, image_of: Callable[[int, PlaneState], Array], every: int = 1) -> Array:
        """Σ w Sᴴ Gᴴ image, over every member's channels, or from every so many of them."""
        channels = self._channels
        total = np.zeros(len(self.sites), complex)
        taken = np.argsort(np.argsort(-channels.basis.hz)) % every == every // 2
        for index, plane in enumerate(channels.search.each()):
            if taken[channels.own][index]:
                image = image_of(index, plane)
                values = np.concatenate([sites.read(image, plane) for sites in self.parts])
                values = values * (self.shares(index) * self._envelope(index))
                values *= plane.unit / channels.unit
                _from_channel(values, self.sites, self._rows, self._spectra[index], total)
        if channels.basis.dof == 1:
            total.imag = 0
        return channels.team.add_up(total) * self._flux / channels.weights[taken].sum()

    def apply(self, amplitudes: Array, every: int = 1) -> Array:
        """Σ w Sᴴ Gᴴ B G S a."""
        return self.correlate(lambda n, plane: plane.respond(self.sources(amplitudes, n)), every)


def with_unit_rms(envelopes: Array, channels: Channels) -> Array:
    """Put before each [alpha, curvature] the constant term that gives it a weighted rms of 1."""
    alpha, curvature = 2 * envelopes.T
    pairs = zip(channels.basis_weights, channels.basis.logs, strict=True)
    power = sum(weight * np.exp(x * (alpha + x * curvature)) for weight, x in pairs)
    return np.column_stack([-np.log(power) / 2, envelopes])


@dataclass(frozen=True)
class InChannel:
    """Components as one channel has them. A journal keeps them without a copy per channel."""

    design: Design
    amplitudes: Array
    index: int

    def scaled(self, factor: complex) -> "InChannel":
        return replace(self, amplitudes=self.amplitudes * factor)

    def add_to(self, image: Array) -> None:
        for source in self.design.sources(self.amplitudes, self.index):
            source.add_to(image)


@kernel
def _to_channel(
    amplitudes: Array, flux: Array, sites: Array, rows: Array, spectrum: Array, out: Array
) -> None:
    for i in range(len(sites)):
        out[sites[i]] += flux[i] * amplitudes[i] * spectrum[rows[i]]


@kernel
def _from_channel(values: Array, sites: Array, rows: Array, spectrum: Array, out: Array) -> None:
    for i in range(len(sites)):
        out[i] += values[sites[i]] * spectrum[rows[i]].conjugate()
