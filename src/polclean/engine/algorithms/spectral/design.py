"""The components of the fit with spectra as they appear in each channel, and the way back.

G draws the sites, S gives them their spectra, and w and B are a channel's weight and PSF.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polclean.engine.algorithms.fit.points import crowding
from polclean.engine.algorithms.spectral.prior import PointSites, SpectralPoints, SpectralPrior
from polclean.engine.algorithms.spectral.search import Channels
from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.plane import PlaneState
from polclean.engine.sky.components import Drawable
from polclean.engine.sky.interpolation import Dipoles

#: A point's move is taken as linear up to this many standard deviations of the main lobe.
_TRUSTED = 0.5
#: An image at the sites, and as [point, (y, x)] its slopes at the points.
Seen = tuple[Array, Array]


class Design:
    """The components as the priors have them now. A channel is known by its index in the search."""

    def __init__(self, channels: Channels, priors: Sequence[SpectralPrior]) -> None:
        self._channels, basis = channels, channels.basis
        self.parts = [prior.sites() for prior in priors]
        first, self.shape = self.parts[0], channels.search.shape
        #: Those of the points, which are the first sites.
        self.stencils = (
            first.stencils if isinstance(first, PointSites) and len(priors[0].pixels) else None
        )
        #: It takes the place of Gᴴ B G, by convolutions of whole planes.
        self.quick: Callable[[int, PlaneState, Array, Array | None], Seen] | None = None
        self._pixels = [(prior.scale.depths.layer, prior.pixels) for prior in priors]
        self._bounds = np.cumsum([len(prior.pixels) for prior in priors])
        ends = zip(priors, self._bounds, strict=True)
        #: Each component's site, counted over all scales, and the index of its spectrum.
        self.sites = np.concatenate([one.site_of + end - len(one.pixels) for one, end in ends])
        self.indices = np.concatenate([prior.indices for prior in priors])
        flux = [1 / prior.scale.usual_attenuation for prior in priors]
        self._flux = np.repeat(flux, [len(prior.indices) for prior in priors])
        used, self._rows = np.unique(self.indices, return_inverse=True)
        self._spectra = np.ascontiguousarray(basis.spectra(used).T)
        #: [site, 3]: the logarithm of each envelope, as a polynomial in ln(ν/ν0).
        self._envelopes: Array | None = None
        if parts := [prior.envelopes for prior in priors if prior.envelopes is not None]:
            self._envelopes = with_unit_rms(np.concatenate(parts), channels)

    def _envelope(self, index: int) -> Array | float:
        if self._envelopes is None:
            return 1.0
        x = self._channels.basis.logs[index]
        first, alpha, curvature = self._envelopes.T
        return np.exp(first + x * (alpha + x * curvature))

    def fluxes(self, amplitudes: Array, index: int) -> Array:
        """S a: each site's flux in one channel, in the channels' unit."""
        flux = np.zeros(self._bounds[-1], complex)
        _to_channel(amplitudes, self._flux, self.sites, self._rows, self._spectra[index], flux)
        return flux * self._envelope(index)

    def sources(self, amplitudes: Array, index: int) -> list[Drawable]:
        """G S a."""
        return self.drawn(self._in_plane(self.fluxes(amplitudes, index), index), None, index)

    def _in_plane(self, values: Array, index: int) -> Array:
        plane = self._channels.search.planes[index]
        return (values * (self._channels.unit / plane.unit)).astype(plane.dtype)

    def drawn(self, flux: Array, moments: Array | None, index: int) -> list[Drawable]:
        """The sites with these fluxes, and the points' dipoles, in the plane's own unit."""
        plane = self._channels.search.planes[index]
        pairs = zip(self.parts, np.split(flux, self._bounds), strict=False)
        sources = [sites.source(part, plane, index) for sites, part in pairs if len(part)]
        if self.stencils and moments is not None:
            sources.append(Dipoles(self.stencils, moments, plane.allowed))
        return sources

    def read(self, image: Array, plane: PlaneState) -> Seen:
        values = np.concatenate([sites.read(image, plane) for sites in self.parts])
        if not self.stencils:
            return values, np.zeros((0, 2), values.dtype)
        return values, self.stencils.gradient(image, plane.allowed)

    def _convolved(self, index: int, plane: PlaneState, flux: Array, moments: Array | None) -> Seen:
        return self.read(plane.respond(self.drawn(flux, moments, index)), plane)

    def shares(self, index: int) -> Array:
        """w: one channel's part of the weight at each site."""
        return np.concatenate([layer.share_of(index, pixels) for layer, pixels in self._pixels])

    def correlate(
        self,
        seen: Callable[[int, PlaneState], Seen],
        every: int = 1,
        shifts: "Shifts | None" = None,
    ) -> Array:
        """Σ w Sᴴ of what is `seen`, over all channels, or from every so many of them.

        With `shifts`, theirs follow the components'.
        """
        channels, count = self._channels, len(self.sites)
        total = np.zeros(count + (0 if shifts is None else len(shifts.shares)), complex)
        taken = np.argsort(np.argsort(-channels.basis.hz)) % every == every // 2
        for index, plane in enumerate(channels.search.each()):
            if taken[index]:
                values, slopes = seen(index, plane)
                shares = self.shares(index) * (plane.unit / channels.unit)
                values = values * (shares * self._envelope(index))
                _from_channel(values, self.sites, self._rows, self._spectra[index], total)
                if shifts:
                    total[count:] += shares[: len(total) - count] * shifts.read(slopes, index)
        if channels.basis.dof == 1:
            total[:count].imag = 0
        total[:count] *= self._flux
        return total / channels.weights[taken].sum()

    def apply(self, unknowns: Array, every: int = 1, shifts: "Shifts | None" = None) -> Array:
        """Σ w Sᴴ Gᴴ B G S a."""
        amplitudes, moves = np.split(unknowns, [len(self.sites)])

        def respond(index: int, plane: PlaneState) -> Seen:
            flux = self._in_plane(self.fluxes(amplitudes, index), index)
            moments = self._in_plane(shifts.moments(moves, index), index) if shifts else None
            return (self.quick or self._convolved)(index, plane, flux, moments)

        return self.correlate(respond, every, shifts)

    def apply_by_term(self, amplitudes: Array) -> Array:
        """Like `apply`, if the spectra did not meet, and all had the middle channel's PSF."""
        channels, seen = self._channels, np.zeros(len(self.sites), complex)
        middle = np.argsort(channels.basis.hz)[len(channels.weights) // 2]
        plane = channels.search.planes[middle]
        for own in (self.indices == term for term in np.unique(self.indices)):
            flux = np.zeros(self._bounds[-1], plane.dtype)
            flux[self.sites[own]] = (amplitudes * self._flux)[own]
            values, _ = (self.quick or self._convolved)(middle, plane, flux, None)
            seen[own] = values[self.sites[own]]
        return seen * self._flux


class Shifts:
    """Small moves of the points, which change the model in proportion.

    A move is the complex number y + ix, in the main lobe's standard deviations, times the point's
    rms flux. It then has the noise of an amplitude.
    """

    def __init__(
        self,
        channels: Channels,
        design: Design,
        points: SpectralPoints | None,
        amplitudes: Array,
        sigma: float,
    ) -> None:
        count = len(points.pixels) if points else 0
        own = range(len(channels.search.planes))
        self._spectra = np.array([design.fluxes(amplitudes, index)[:count] for index in own])
        power = channels.weights @ np.abs(self._spectra) ** 2
        self._sizes = np.sqrt(power) + 1e-6 * sigma
        self._spectra /= self._sizes
        #: In σ², and the part of its gradient that each move takes.
        self.variance = (_TRUSTED * self._sizes / sigma) ** 2
        self.shares, self._from_lobe = np.zeros(count), np.eye(2)
        if points and design.stencils:
            self._from_lobe = np.linalg.inv(points.to_lobe)
            # Neighbours move too, so each takes only its share of a step.
            crowd = crowding(points.places @ points.to_lobe, self._sizes) / self._sizes
            self.shares = design.stencils.is_free * (power > 0) / (crowd + 1 / self.variance)

    def __bool__(self) -> bool:
        return bool(self.shares.any())

    def in_pixels(self, moves: Array) -> Array:
        """[point, (y, x)], no further than the linear change is trusted."""
        steps = moves / self._sizes
        return self._to_pixels(steps / np.maximum(np.abs(steps) / _TRUSTED, 1))

    def moments(self, moves: Array, index: int) -> Array:
        return self._to_pixels(moves) * self._spectra[index][:, None]

    def read(self, slopes: Array, index: int) -> Array:
        y, x = ((self._spectra[index].conj()[:, None] * slopes).real @ self._from_lobe).T
        return y + 1j * x

    def _to_pixels(self, moves: Array) -> Array:
        return np.column_stack([moves.real, moves.imag]) @ self._from_lobe


def rms_fluxes(channels: Channels, design: Design, amplitudes: Array) -> Array:
    """Each site's over the band."""
    weights = enumerate(channels.weights)
    power = sum(weight * np.abs(design.fluxes(amplitudes, index)) ** 2 for index, weight in weights)
    return np.sqrt(power)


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
