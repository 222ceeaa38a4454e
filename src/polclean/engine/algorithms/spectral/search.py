"""The search over position, scale and depth.

At each scale, the layer that is searched holds the highest |F(φ)| of each line of sight. So the
Faraday cube is never kept, and whatever `Search` knows of masks, noise maps and the edge guard
holds here too.
"""

import math
from collections.abc import Sequence

import numpy as np

from polclean.engine.algorithms.faraday.synthesis import NOISE_VALUES, Synthesis, highest
from polclean.engine.algorithms.scales import Scale, ScaleSearch, SmoothedLayer
from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array
from polclean.engine.sharing.team import Team
from polclean.engine.significance.layer import Layer
from polclean.engine.significance.noise import sample_pixels
from polclean.engine.significance.plane_noise import Noise
from polclean.engine.significance.search import PlaneSearch, Search, Threshold
from polclean.engine.sky.band import Band
from polclean.settings import CleanSettings

#: Pixels along each side of a PSF's rim, from which its likeness between channels is judged.
_RIM_SAMPLES = 256
#: The mean PSF reaches this many widths of its main lobe.
_LOBES = 24


class Channels:
    """All members' channels as one measurement: their band, their weights, and the noise of F."""

    def __init__(self, search: PlaneSearch, settings: CleanSettings) -> None:
        self.search, self.team = search, search.team
        self.threshold = search.threshold
        self.band = Band.of(
            self.team.all_of(plane.channel for plane in search.planes), settings.faraday_range
        )
        #: Sidelobes that no channel shows can stand out in F, so the edge guard goes by its
        #: prediction. But a major cycle has taken away those of the start model.
        self.is_residual = settings.input_is_residual
        #: This member's part of the band.
        self.own = self.team.own_part(len(search.planes))
        #: Amplitudes and F are held in units of this many Jy.
        self.unit = max(self.team.all_of(plane.unit for plane in search.planes))
        #: How much more than noise the sidelobes that no PSF reaches add up over the channels.
        self.coherence = _coherence(search) if search.margin.size else 1.0
        #: The mean of the channels' PSFs, as far as its sidelobes tell.
        self.psf = _mean_psf(search)
        #: The noise of F that is measured, over the one that follows from the channels'.
        self.noise_excess = 1.0
        self.weigh()

    def weigh(self) -> None:
        """Weight the channels by their present noise."""
        sigmas = self.team.all_of(plane.noise.sigma * plane.unit for plane in self.search.planes)
        weights = (min(sigmas) / np.array(sigmas)) ** 2
        self.weights = weights / weights.sum()
        self.predicted = min(sigmas) / math.sqrt(weights.sum())

    @property
    def sigma(self) -> float:
        """The noise of F's real part, in Jy."""
        return self.predicted * self.noise_excess

    @property
    def nsigma(self) -> float:
        """The user's own, allowing for the depths that are searched."""
        return self.band.level(self.threshold.nsigma, self.weights)

    @property
    def limit(self) -> float:
        """The threshold on |F|, in Jy."""
        return Threshold(self.threshold.flux, self.nsigma).at(self.sigma)


class DepthLayer(Layer):
    """The highest |F| of each line of sight at one scale, which has the noise of `Channels`."""

    dof = 2
    derived = ("residual", "places")

    def __init__(self, channels: Channels, layers: Sequence[Layer]) -> None:
        self._channels, self._layers = channels, layers
        first, team = layers[0], channels.team
        self.workspace, self.unit = first.workspace, channels.unit
        self.residual = np.zeros(first.shape, first.dtype)
        #: Where each peak lies, in steps from the band's first depth.
        self.places = np.zeros(first.shape, np.float32)
        self._attenuations = np.array(team.all_of(map(_attenuation, layers)))
        is_even = all(team.all_of(len(layer.allowed) == 1 for layer in layers))
        weight = np.ones((1, self.shape[1]) if is_even else self.shape, self.real)
        self.allowed, measured = weight > 0, np.zeros(weight.shape, bool)
        for layer in layers:
            measured |= layer.noise.weight > 0
            self.workspace.storage.release()
        usable = np.broadcast_to(team.add_up(measured), self.shape)
        samples = sample_pixels(usable, max(NOISE_VALUES // len(channels.weights), 256))
        self.noise = Noise(self.residual, 2, 1.0, weight, samples)

    @property
    def attenuation(self) -> float:
        """How much smoothing to this scale lowers the noise of F."""
        return math.sqrt(np.sum(self._channels.weights * self._attenuations**2))

    def weight_of(self, index: int, rows: slice = slice(None)) -> Array:
        """The weight of one of this member's channels in these rows, or in all as one row."""
        layer, channels = self._layers[index], self._channels
        weight, allowed = (
            a[rows] if len(a) > 1 else a for a in (layer.noise.weight, layer.allowed)
        )
        return weight * allowed * self.real.type(channels.weights[channels.own][index])

    def share_of(self, index: int, pixels: Array) -> Array:
        """That channel's part of the weight at these flat indices."""
        layer, channels = self._layers[index], self._channels
        share = float(channels.weights[channels.own][index])
        if len(self.allowed) == 1:
            return np.full(len(pixels), share)
        weight, allowed = (a.take(pixels, mode="wrap") for a in (layer.noise.weight, layer.allowed))
        return share * weight * allowed / np.maximum(self.noise.weight.take(pixels), 1e-30)

    def renew(self) -> float:
        """Transform the residuals. Return the scatter of F over its predicted noise."""
        channels, team, space = self._channels, self._channels.team, self.workspace
        weight = self.noise.weight
        units = np.array([layer.unit for layer in self._layers]) / self.unit
        factors = (units * self._attenuations[channels.own] / self.attenuation).astype(self.real)
        samples, values, weights = self.noise.samples, [], []
        if len(weight) > 1:
            weight.fill(0)
        for index, layer in enumerate(self._layers):
            if isinstance(layer, SmoothedLayer):
                layer.smooth()
            if len(weight) > 1:
                weight += self.weight_of(index)
            # The noise is measured outside the mask too.
            own = channels.weights[channels.own][index] * layer.noise.weight_at(samples)
            weights.append(np.broadcast_to(own, samples.shape))
            values.append(layer.residual.take(samples) * own * factors[index])
            space.storage.release()
        if len(weight) > 1:
            self.allowed = team.add_up(weight) > 0

        def read(index: int, rows: slice) -> Array:
            own = self.weight_of(index, rows) * factors[index]
            return self._layers[index].residual[rows] * (own if len(own) > 1 else own.max())

        found = np.empty((2, *self.shape), self.real)
        highest(channels.band, channels.weights, channels.own, read, found, space, team)
        heights, self.places[:] = found
        self.residual[:] = np.divide(heights, weight, out=heights, where=weight > 0)

        total = team.add_up(np.sum(weights, axis=0))
        even = np.concatenate(team.gather(np.array(values, self.dtype))) / np.sqrt(total)
        sparse = Synthesis(channels.band.sparse, channels.weights, self.real)
        return sparse.scatter(even.astype(self.dtype)) * self.unit / channels.predicted


class DepthSearch(Search[DepthLayer]):
    """The search at one scale. All scales have the noise and the threshold of the points."""

    def __init__(self, channels: Channels, scale: Scale) -> None:
        self.layer = DepthLayer(channels, scale.search.planes)
        # Every member has the whole of this layer.
        super().__init__([self.layer], channels.threshold, channels.search.margin.size > 0, Team())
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
        channels, planes = self._channels, self._channels.search
        if self._is_points:
            planes.renew(measures=channels.is_residual)
            channels.weigh()
        # The channels' own σ has a floor, which keeps a noiseless image from a clean without end.
        scatter = max(self.layer.renew(), 0.5)
        if self._is_points:
            channels.noise_excess = scatter
        self.noise_excess = scatter / channels.noise_excess
        # The planes' margin is a sum over the channels, each in units of its own σ².
        variance = (channels.predicted / channels.unit) ** 2 / len(channels.weights)
        if isinstance(self._in_channels, ScaleSearch):
            self._in_channels.renew_margin()
        # A wide component's flux adds up over its area, and its sidelobes move less with frequency.
        self.margin[:] = self._in_channels.margin * (variance * channels.coherence * self._area)


class DepthScale(Scale):
    """A scale whose search is over depth. `in_channels` is the one that draws its components."""

    def __init__(self, in_channels: Scale, channels: Channels) -> None:
        self.fwhm, self.area, self.smoother = (
            in_channels.fwhm,
            in_channels.area,
            in_channels.smoother,
        )
        self.of_point = in_channels.of_point
        self.in_channels = in_channels
        self.depths = DepthSearch(channels, in_channels)
        self.search = self.depths  # type: ignore[assignment]

    @property
    def noise_excess(self) -> float:
        return self.depths.noise_excess

    @property
    def usual_attenuation(self) -> float:  # type: ignore[override]
        return self.depths.layer.attenuation


def _attenuation(layer: Layer) -> float:
    return layer.attenuation if isinstance(layer, SmoothedLayer) else 1.0


def _mean_psf(search: PlaneSearch) -> Psf:
    half = min(round(_LOBES * search.typical.psf.lobe_width), max(search.shape))
    total = sum(plane.psf.patch(half, half).astype(float) for plane in search.each())
    return Psf.of(search.team.add_up(np.asarray(total)), search.real)


def _coherence(search: PlaneSearch) -> float:
    """From 1, if far sidelobes move with frequency, to the number of channels if they stay."""
    team = search.team
    reach = np.min(team.all_of(plane.psf.reach for plane in search.planes), axis=0)
    rims = np.concatenate(team.gather([_rim(plane.psf, reach) for plane in search.each()]))
    return max(float(np.square(rims.sum(axis=0)).sum() / (np.square(rims).sum() or 1)), 1.0)


def _rim(psf: Psf, reach: Array) -> Array:
    top, bottom, left, right = np.repeat(psf.centre, 2) + reach * (-1, 1, -1, 1)
    y, x = (np.linspace(*ends, _RIM_SAMPLES).astype(int) for ends in ((top, bottom), (left, right)))
    pixels = psf.pixels
    return np.concatenate([pixels[top, x], pixels[bottom, x], pixels[y, left], pixels[y, right]])
