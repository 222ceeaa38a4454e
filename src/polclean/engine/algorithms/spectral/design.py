"""The components of the fit with spectra as they appear in each channel, and the way back.

G draws the sites, S gives them their spectra, and w and B are a channel's weight and PSF.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from polclean.engine.algorithms.fit.points import crowding
from polclean.engine.algorithms.spectral.bins import Bins
from polclean.engine.algorithms.spectral.prior import PointSites, SpectralPoints, SpectralPrior
from polclean.engine.algorithms.spectral.search import Channels
from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.plane import PlaneState
from polclean.engine.sky.components import Drawable
from polclean.engine.sky.interpolation import Dipoles

#: A point's move is taken as linear up to this many standard deviations of the main lobe.
_TRUSTED = 0.5


class Response(Protocol):
    bins: Bins

    def __call__(self, batch: int, flux: Array) -> Array:
        """Gᴴ B G of the atoms' fluxes, which are [atom, bin] for this batch of the bins."""


class Design:
    """The components as the priors have them now. A channel is known by its index in the search.

    The *atoms* are the sites, then the points' dipoles in y, and then those in x.
    """

    def __init__(self, channels: Channels, priors: Sequence[SpectralPrior]) -> None:
        self._channels, basis = channels, channels.basis
        self.parts = [prior.sites() for prior in priors]
        first, self.shape = self.parts[0], channels.search.shape
        #: Those of the points, which are the first sites.
        self.stencils = (
            first.stencils if isinstance(first, PointSites) and len(priors[0].pixels) else None
        )
        #: It takes the place of Gᴴ B G, by convolutions of whole planes.
        self.quick: Response | None = None
        #: Every channel by itself.
        self.bins = Bins(basis.hz, channels.weights)
        self.batches = self.bins.batches
        self._pixels = [(prior.scale.depths.layer, prior.pixels) for prior in priors]
        self._bounds = np.cumsum([len(prior.pixels) for prior in priors])
        ends = zip(priors, self._bounds, strict=True)
        self.points = len(self.stencils.corners) if self.stencils else 0
        self.atoms = int(self._bounds[-1]) + 2 * self.points
        #: Each component's site, counted over all scales, and the index of its spectrum.
        self.sites = np.concatenate([one.site_of + end - len(one.pixels) for one, end in ends])
        self.indices = np.concatenate([prior.indices for prior in priors])
        flux = [1 / prior.scale.usual_attenuation for prior in priors]
        self._flux = np.repeat(flux, [len(prior.indices) for prior in priors])
        used, self._rows = np.unique(self.indices, return_inverse=True)
        self._spectra = basis.spectra(used)
        #: [site, 3]: the logarithm of each envelope, as a polynomial in ln(ν/ν0).
        self._envelopes: Array | None = None
        if parts := [prior.envelopes for prior in priors if prior.envelopes is not None]:
            self._envelopes = with_unit_rms(np.concatenate(parts), channels)

    def _envelope(self, own: Array) -> Array | float:
        if self._envelopes is None:
            return 1.0
        return np.exp(self._envelopes @ self._channels.basis.logs[own] ** np.arange(3)[:, None])

    def fluxes(self, amplitudes: Array, own: Array) -> Array:
        """S a as [site, channel], for these channels and in the channels' unit."""
        flux = np.zeros((self._bounds[-1], len(own)), complex)
        spectra = self._spectra.take(own, axis=1)
        _to_channels(amplitudes, self._flux, self.sites, self._rows, spectra, flux)
        return flux if self._envelopes is None else flux * self._envelope(own)

    def sources(self, amplitudes: Array, index: int) -> list[Drawable]:
        """G S a, in the plane's own unit."""
        plane, flux = (
            self._channels.search.planes[index],
            self.fluxes(amplitudes, np.array([index])),
        )
        return self._drawn(
            (flux[:, 0] * (self._channels.unit / plane.unit)).astype(plane.dtype), index
        )

    def _drawn(self, flux: Array, index: int) -> list[Drawable]:
        plane, (*parts, dipoles) = self._channels.search.planes[index], np.split(flux, self._bounds)
        pairs = zip(self.parts, parts, strict=True)
        sources = [sites.source(part, plane, index) for sites, part in pairs if len(part)]
        if self.stencils and dipoles.any():
            sources.append(Dipoles(self.stencils, dipoles.reshape(2, -1).T, plane.allowed))
        return sources

    def _read(self, image: Array, plane: PlaneState) -> Array:
        slopes = self.stencils.gradient(image, plane.allowed).T if self.stencils else ()
        return np.concatenate([*(sites.read(image, plane) for sites in self.parts), *slopes])

    def _planes(self, batch: int) -> Iterator[tuple[int, PlaneState]]:
        search = self._channels.search
        for index in self.batches[batch].tolist():
            yield index, search.planes[index]
            search.workspace.storage.release()

    def convolved(self, batch: int, flux: Array) -> Array:
        """The exact `Response`."""
        pairs = zip(self._planes(batch), np.ascontiguousarray(flux.T), strict=True)
        seen = [self._read(one.respond(self._drawn(own, n)), one) for (n, one), own in pairs]
        return np.stack(seen, 1)

    def _shares(self, own: Array) -> Array:
        """w: these channels' parts of the weight, at each site or at all."""
        if all(len(layer.allowed) == 1 for layer, _ in self._pixels):
            return self._channels.weights[None, own]
        shares = [[layer.share_of(n, pixels) for n in own] for layer, pixels in self._pixels]
        return np.concatenate(shares, axis=1).T

    def _correlate(self, seen: Array, own: Array, bins: Bins, shifts: "Shifts | None") -> Array:
        """Σ w Sᴴ of what these bins have `seen` at the atoms. The shifts follow the components."""
        total, shares = np.zeros(len(self.sites), complex), self._shares(own) * bins.gains[own]
        values, slopes = np.split(seen, self._bounds[-1:])
        values = np.ascontiguousarray(values * (shares * self._envelope(own)))
        _from_channels(values, self.sites, self._rows, self._spectra.take(own, axis=1), total)
        total = (total if self._channels.basis.dof == 2 else total.real) * self._flux
        moves = shifts.read(slopes, shares[: self.points], own) if shifts else np.empty(0)
        return np.concatenate([total, moves]).astype(complex)

    def gradient(self, shifts: "Shifts") -> Array:
        """Σ w Sᴴ Gᴴ of the residuals."""

        def of(batch: int) -> Array:
            planes, unit = self._planes(batch), self._channels.unit
            seen = [self._read(one.residual, one) * (one.unit / unit) for _, one in planes]
            return self._correlate(np.stack(seen, 1), self.batches[batch], self.bins, shifts)

        return np.sum([of(batch) for batch in range(len(self.batches))], axis=0)

    def apply(self, unknowns: Array, shifts: "Shifts | None" = None, rough: bool = False) -> Array:
        """Σ w Sᴴ Gᴴ B G S a. If `rough`, from one batch."""
        channels, (amplitudes, moves) = self._channels, np.split(unknowns, [len(self.sites)])
        bins = (self.quick or self).bins
        batches = [min(1, len(bins.batches) - 1)] if rough else range(len(bins.batches))
        parts = np.empty((len(batches), len(unknowns)), complex)

        def of(number: int, _: int) -> None:
            own = bins.batches[batch := batches[number]]
            flux = np.zeros((self.atoms, len(own)), channels.search.typical.dtype)
            flux[: self._bounds[-1]] = self.fluxes(amplitudes, own)
            if shifts:
                flux[self._bounds[-1] :] = shifts.moments(moves, own)
            seen = (self.quick or self.convolved)(batch, flux)
            parts[number] = self._correlate(seen, own, bins, shifts)

        if self.quick:
            channels.search.workspace.spread(of, len(batches), 1)
        else:  # A convolution has its own threads, and shared scratch memory.
            for number in range(len(batches)):
                of(number, number + 1)
        weights = channels.weights * bins.gains
        return parts.sum(axis=0) / sum(weights[bins.batches[n]].sum() for n in batches)

    def apply_by_term(self, amplitudes: Array) -> Array:
        """Like `apply`, if the spectra did not meet, and all had the middle channel's PSF."""
        seen = np.zeros(len(self.sites), complex)
        for own in (self.indices == term for term in np.unique(self.indices)):
            flux = np.zeros((self.atoms, 1), self._channels.search.typical.dtype)
            flux[self.sites[own], 0] = (amplitudes * self._flux)[own]
            seen[own] = (self.quick or self.convolved)(0, flux)[self.sites[own], 0]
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
        count = design.points
        #: [point, channel].
        self._spectra = np.empty((count, len(channels.weights)), complex)
        for own in design.batches:
            self._spectra[:, own] = design.fluxes(amplitudes, own)[:count]
        power = np.abs(self._spectra) ** 2 @ channels.weights
        self._sizes = np.sqrt(power) + 1e-6 * sigma
        self._spectra /= self._sizes[:, None]
        #: In σ², and the part of its gradient that each move takes.
        self.variance = (_TRUSTED * self._sizes / sigma) ** 2
        self.shares, self._from_lobe = np.zeros(count), np.eye(2)
        if points and design.stencils:
            self._from_lobe = np.linalg.inv(points.to_lobe)
            # Neighbours move too, so each takes only its share of a step.
            crowd = crowding(points.places @ points.to_lobe, self._sizes) / self._sizes
            self.shares = design.stencils.is_free * (power > 0) / (crowd + 1 / self.variance)

    def __bool__(self) -> bool:
        return len(self.shares) > 0

    def in_pixels(self, moves: Array) -> Array:
        """[point, (y, x)], no further than the linear change is trusted."""
        steps = moves / self._sizes
        return self._to_pixels(steps / np.maximum(np.abs(steps) / _TRUSTED, 1))

    def moments(self, moves: Array, own: Array) -> Array:
        """The dipoles' fluxes in these channels."""
        return (self._to_pixels(moves).T[..., None] * self._spectra[:, own]).reshape(-1, len(own))

    def read(self, slopes: Array, shares: Array, own: Array) -> Array:
        """The adjoint of `moments`, with the channels' `shares` of the weight."""
        seen = slopes.reshape(2, -1, len(own)) * self._spectra[:, own].conj()
        y, x = ((seen.real * shares).sum(axis=2).T @ self._from_lobe).T
        return y + 1j * x

    def _to_pixels(self, moves: Array) -> Array:
        return np.column_stack([moves.real, moves.imag]) @ self._from_lobe


def rms_fluxes(channels: Channels, design: Design, amplitudes: Array) -> Array:
    """Each site's over the band."""
    weights, batches = channels.weights, design.batches
    return np.sqrt(
        sum(np.abs(design.fluxes(amplitudes, own)) ** 2 @ weights[own] for own in batches)
    )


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
def _to_channels(
    amplitudes: Array, flux: Array, sites: Array, rows: Array, spectra: Array, out: Array
) -> None:
    for i in range(len(sites)):
        factor, spectrum, target = flux[i] * amplitudes[i], spectra[rows[i]], out[sites[i]]
        for c in range(len(target)):
            target[c] += factor * spectrum[c]


@kernel
def _from_channels(values: Array, sites: Array, rows: Array, spectra: Array, out: Array) -> None:
    for i in range(len(sites)):
        spectrum, source, total = spectra[rows[i]], values[sites[i]], 0j
        for c in range(len(source)):
            total += source[c] * spectrum[c].conjugate()
        out[i] = total
