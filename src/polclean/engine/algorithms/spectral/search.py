"""The search over position, scale and spectrum.

At each scale, the layer that is searched holds the highest |F(φ)| of each line of sight, or for
Stokes I the mean of the channels. So the Faraday cube is never kept, and whatever `Search` knows of
masks, noise maps and the edge guard holds here too.
"""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from polclean.engine.algorithms.faraday.synthesis import NOISE_VALUES, Synthesis
from polclean.engine.algorithms.fit.points import IMAGES
from polclean.engine.algorithms.scales import Scale, ScaleSearch, SmoothedLayer
from polclean.engine.algorithms.spectral.coarse import smooth_part
from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array, KnownSky
from polclean.engine.significance.layer import Layer
from polclean.engine.significance.noise import SAMPLES, Roughness, robust_sigma, sample_pixels
from polclean.engine.significance.plane_noise import AGREEMENT, Noise
from polclean.engine.significance.search import PlaneSearch, Search, Threshold
from polclean.engine.sky.band import Band, trusted_noises
from polclean.engine.sky.bases import Basis, FaradayDepths, SmoothSpectrum
from polclean.settings import CleanSettings

#: Pixels along each side of a PSF's rim, from which its likeness between channels is judged.
_RIM_SAMPLES = 256
#: The mean PSF reaches this many widths of its main lobe.
_LOBES = 24


class Channels:
    """All channels as one measurement: their band, their weights, and the noise of F."""

    def __init__(self, search: PlaneSearch, settings: CleanSettings, known: KnownSky) -> None:
        self.search = search
        self._is_for_one_plane = known.is_for_one_plane
        self.threshold = search.threshold
        # What is false in a provisional fit costs time, and what is missed there costs nothing.
        self._is_default = known.is_provisional or (settings.nsigma, settings.threshold) == (
            None,
            None,
        )
        channels = [plane.channel for plane in search.planes]
        self._hz = np.array([hz for hz, _ in channels], float)
        #: For P. Stokes I and V have none.
        self.band = Band.of(channels, settings.faraday_range) if search.planes[0].dof == 2 else None
        #: Sidelobes that no channel shows can stand out in F, so the edge guard goes by its
        #: prediction. But a major cycle has taken away those of the start model.
        self.is_residual = settings.input_is_residual
        #: Amplitudes and F are held in units of this many Jy.
        self.unit = max(plane.unit for plane in search.planes)
        #: How much more than noise the far sidelobes add up over the channels.
        self.coherence = _coherence(search)
        #: The mean of the channels' PSFs, as far as its sidelobes tell.
        self.psf = _mean_psf(search)
        self.roughness = Roughness(self.psf, search.shape[1])
        #: The noise of F that is measured, over the one that follows from the channels'.
        self.noise_excess = 1.0
        #: Whether each channel has one PSF, and all allow components on the same pixels. They do
        #: not if each is blanked at a level of its own primary beam.
        self.are_alike = all(
            one.convolver.is_one_psf and np.array_equal(one.allowed, search.typical.allowed)
            for one in search.each()
        )
        self._smooth_parts: dict[int, list[Psf]] = {}
        self.weigh()
        self.settle_basis()

    def smooth_parts(self, step: int) -> list[Psf]:
        """Those of the channels' PSFs, on a grid of this step."""
        if step not in self._smooth_parts:
            self._smooth_parts[step] = [smooth_part(one.psf, step) for one in self.search.each()]
        return self._smooth_parts[step]

    def settle_basis(self) -> None:
        """Scale the spectra by the present weights. They must not change once amplitudes exist."""
        self.basis_weights = weights = self.weights
        self.basis: Basis = (
            FaradayDepths(self.band, weights) if self.band else SmoothSpectrum(self._hz, weights)
        )

    def renew_noise(self) -> None:
        self.search.renew(measures=self.is_residual)
        self.weigh()

    def weigh(self) -> None:
        """Weight the channels by their noise.

        If it is known, their residuals do not count: one that is fitted worst would lose weight,
        and so be fitted worse still.
        """
        planes = self.search.planes
        own = [(one.noise.thermal or one.noise.sigma) * one.unit for one in planes]
        sigmas = trusted_noises(own, [one.channel[1] for one in planes]).tolist()
        #: Each channel's own σ over the one that it is weighted by.
        self.quietness = np.divide(own, sigmas)
        self.is_known = all(one.noise.thermal for one in planes)
        weights = (min(sigmas) / np.array(sigmas)) ** 2
        self.weights = weights / weights.sum()
        #: The noise of F that follows from the channels', and that of a typical one, in Jy.
        self.predicted = min(sigmas) / math.sqrt(weights.sum())
        self.typical = statistics.median(sigmas)
        #: To all the depths, and to those that show the noise. Every scale uses them.
        self.syntheses = [
            Synthesis(band, self.weights, self.search.real)
            for band in ((self.band, self.band.sparse) if self.band else ())
        ]

    @property
    def sigma(self) -> float:
        """The noise of F's real part, in Jy."""
        return self.predicted * self.noise_excess

    def nsigma(self, area: float = 1.0) -> float:
        """The user's own, allowing for the depths that are searched, for a scale of this `area`.

        By default, noise passes it about once in the image, as it does the RM maps' level. For one
        plane that is too often: a false component brings its whole flux there, whatever its depth.
        """
        nsigma = self.threshold.nsigma
        if self._is_default:
            # Noise has z² summits above z for each beam area that is above it.
            summits = nsigma**2 / (self.psf.lobe_width**2 * area)
            summits = IMAGES * summits if self._is_for_one_plane else min(summits, 1)
            trials = max(math.prod(self.search.shape) * summits, 1)
            nsigma = max(nsigma, math.sqrt(2 * math.log(trials)))
        return self.basis.level(nsigma, self.weights)

    @property
    def limit(self) -> float:
        """The threshold on |F|, in Jy."""
        return Threshold(self.threshold.flux, self.nsigma()).at(self.sigma)


class BandLayer(Layer):
    """What the whole band shows at one scale. It has the noise of `Channels`."""

    def __init__(self, channels: Channels, layers: Sequence[Layer]) -> None:
        self._channels, self._layers = channels, layers
        first = layers[0]
        self.workspace, self.unit, self.dof = first.workspace, channels.unit, first.dof
        self.residual = np.zeros(first.shape, first.dtype)
        #: Where each peak lies, in steps from the band's first depth.
        self.places = np.zeros(first.shape, np.float32)
        self._attenuations = np.array(list(map(_attenuation, layers)))
        is_even = all(len(layer.allowed) == 1 for layer in layers)
        weight = np.ones((1, self.shape[1]) if is_even else self.shape, self.real)
        self.allowed, measured = weight > 0, np.zeros(weight.shape, bool)
        for layer in layers:
            measured |= layer.noise.weight > 0
            self.workspace.storage.release()
        usable = np.broadcast_to(measured, self.shape)
        count = max(NOISE_VALUES // len(channels.weights), 256) if channels.band else SAMPLES
        self.noise = Noise(self.residual, self.dof, 1.0, weight, sample_pixels(usable, count))

    def attenuation(self, weights: Array) -> float:
        """How much smoothing to this scale lowers the noise of F."""
        return math.sqrt(np.sum(weights * self._attenuations**2))

    def weight_of(self, index: int, rows: slice = slice(None)) -> Array:
        """The weight of a channel in these rows, or in all as one row."""
        layer, channels = self._layers[index], self._channels
        weight, allowed = (
            a[rows] if len(a) > 1 else a for a in (layer.noise.weight, layer.allowed)
        )
        return weight * allowed * self.real.type(channels.weights[index])

    def share_of(self, index: int, pixels: Array) -> Array:
        """That channel's part of the weight at these flat indices."""
        layer, channels = self._layers[index], self._channels
        share = float(channels.weights[index])
        if len(self.allowed) == 1:
            return np.full(len(pixels), share)
        weight, allowed = (a.take(pixels, mode="wrap") for a in (layer.noise.weight, layer.allowed))
        return share * weight * allowed / np.maximum(self.noise.weight.take(pixels), 1e-30)

    def renew(self) -> float:
        """Transform the residuals. Return the scatter of F over its predicted noise."""
        channels, space = self._channels, self.workspace
        weight = self.noise.weight
        units = np.array([layer.unit for layer in self._layers]) / self.unit
        factors = units * self._attenuations / self.attenuation(channels.weights)
        if len(weight) > 1:
            weight.fill(0)
        for index, layer in enumerate(self._layers):
            if isinstance(layer, SmoothedLayer):
                layer.noise.sigma = layer.plane.noise.sigma
                layer.smooth()
            if len(weight) > 1:
                weight += self.weight_of(index)
            space.storage.release()
        if len(weight) > 1:
            self.allowed = weight > 0
        factors = factors.astype(self.real)
        scatter = self._in_depth(factors) if channels.band else self._mean(factors)
        return scatter * self.unit / channels.predicted

    def _mean(self, factors: Array) -> float:
        """It is made outside the mask too, where the noise is measured."""
        channels, mean, total = self._channels, np.zeros(self.shape, self.real), np.zeros(())
        for layer, share, factor in zip(self._layers, channels.weights, factors, strict=True):
            weight = layer.noise.weight * self.real.type(share)
            mean += layer.residual.real * (weight * factor)
            total = total + weight
            self.workspace.storage.release()
        total = np.array(np.broadcast_to(total, self.shape), self.real)
        self.residual[:] = np.divide(mean, total, out=mean, where=total > 0)
        #: The weight of each sample.
        self.sampled = total.take(self.noise.samples)
        return robust_sigma(mean.take(self.noise.samples) ** 2 * self.sampled, 1)

    def _in_depth(self, factors: Array) -> float:
        channels, space = self._channels, self.workspace
        weight, samples = self.noise.weight, self.noise.samples
        values, total = np.empty((len(factors), len(samples)), self.dtype), np.zeros(())
        for index, layer in enumerate(self._layers):
            # The noise is measured outside the mask too.
            own = float(channels.weights[index]) * layer.noise.weight_at(samples)
            np.multiply(layer.residual.take(samples), own * factors[index], out=values[index])
            total = total + own
            space.storage.release()
        even = (channels.weights * factors).astype(self.real)

        def read(index: int, rows: slice) -> Array:
            own = self.weight_of(index, rows) * factors[index] if len(weight) > 1 else even[index]
            return self._layers[index].residual[rows] * own

        found = np.empty((2, *self.shape), self.real)
        dense, sparse = channels.syntheses
        dense.highest(read, found, space)
        heights, self.places[:] = found
        self.residual[:] = np.divide(heights, weight, out=heights, where=weight > 0)

        return sparse.scatter(values / np.sqrt(total).astype(self.real))


class SpectralSearch(Search[BandLayer]):
    """The search at one scale. All scales have the noise and the threshold of the points."""

    def __init__(self, channels: Channels, scale: Scale) -> None:
        self.layer = BandLayer(channels, scale.search.planes)
        super().__init__([self.layer], channels.threshold, channels.search.margin.size > 0)
        self._channels, self._in_channels, self._is_points = channels, scale.search, not scale.fwhm
        self._area = scale.area
        #: The measured noise at this scale over its prediction from that of the points.
        self.noise_excess = 1.0

    @property
    def sigma(self) -> float:
        return self._channels.sigma

    @property
    def limit(self) -> float:
        return self._channels.limit

    def scale(self, plane: Layer) -> float:
        return 1 / self.noise_excess

    def renew(self) -> None:
        channels = self._channels
        if self._is_points:
            channels.renew_noise()
        # The channels' own σ has a floor, which keeps a noiseless image from a clean without end.
        scatter = max(self.layer.renew(), 0.5)
        if self._is_points and channels.band:
            # What is below a known σ has been fitted.
            channels.noise_excess = max(scatter, float(channels.is_known))
        elif self._is_points:
            channels.noise_excess = self._excess_in_mean(scatter)
        elif channels.band:
            self.noise_excess = scatter / channels.noise_excess
        elif isinstance(self._in_channels, ScaleSearch):
            self.noise_excess = self._in_channels.believed(scatter / channels.noise_excess)
        # The planes' margin is a sum over the channels, each in units of its own σ².
        variance = (channels.predicted / channels.unit) ** 2 / len(channels.weights)
        if isinstance(self._in_channels, ScaleSearch):
            self._in_channels.renew_margin()
        # A wide component's flux adds up over its area, and its sidelobes move less with frequency.
        self.margin[:] = self._in_channels.margin * (variance * channels.coherence * self._area)

    def _excess_in_mean(self, scatter: float) -> float:
        """The mean has no empty depths to show its noise, so it is judged as one plane is."""
        channels, layer = self._channels, self.layer
        to_ratio, samples = layer.unit / channels.predicted, layer.noise.samples
        limit = channels.roughness.limit(layer.residual, samples, layer.sampled, 1) * to_ratio
        is_covered = any(plane.noise.is_covered for plane in channels.search.planes)
        if is_covered or scatter > limit:
            return 1.0
        # The sidelobes of the brightest pixel are no error, since the fit will remove them.
        peak = float(np.abs(layer.residual.take(samples)).max(initial=0)) * to_ratio
        left = max(scatter**2 - peak**2 * channels.search.typical.psf.mean_square, 0)
        return max(math.sqrt(left) / AGREEMENT, 1.0)


class SpectralScale(Scale):
    """A scale that is searched in the whole band. `in_channels` draws its components."""

    def __init__(self, in_channels: Scale, channels: Channels) -> None:
        self.fwhm, self.area, self.smoother = (
            in_channels.fwhm,
            in_channels.area,
            in_channels.smoother,
        )
        self.of_point = in_channels.of_point
        self.in_channels, self._channels = in_channels, channels
        self.depths = SpectralSearch(channels, in_channels)
        self.search = self.depths  # type: ignore[assignment]

    @property
    def noise_excess(self) -> float:
        return self.depths.noise_excess

    @property
    def usual_attenuation(self) -> float:  # type: ignore[override]
        return self.depths.layer.attenuation(self._channels.basis_weights)


def _attenuation(layer: Layer) -> float:
    return layer.attenuation if isinstance(layer, SmoothedLayer) else 1.0


def _mean_psf(search: PlaneSearch) -> Psf:
    half = min(round(_LOBES * search.typical.psf.lobe_width), max(search.shape))
    total = sum(plane.psf.patch(half, half).astype(float) for plane in search.each())
    return Psf.of(np.asarray(total), search.real)


def _coherence(search: PlaneSearch) -> float:
    """From 1, if far sidelobes move with frequency, to the number of channels if they stay."""
    reach = np.min([plane.psf.reach for plane in search.planes], axis=0)
    rims = np.array([_rim(plane.psf, reach) for plane in search.each()])
    return max(float(np.square(rims.sum(axis=0)).sum() / (np.square(rims).sum() or 1)), 1.0)


def _rim(psf: Psf, reach: Array) -> Array:
    top, bottom, left, right = np.repeat(psf.centre, 2) + reach * (-1, 1, -1, 1)
    y, x = (np.linspace(*ends, _RIM_SAMPLES).astype(int) for ends in ((top, bottom), (left, right)))
    pixels = psf.pixels
    return np.concatenate([pixels[top, x], pixels[bottom, x], pixels[y, left], pixels[y, right]])
