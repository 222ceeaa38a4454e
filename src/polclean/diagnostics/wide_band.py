"""Seeded wide-band cubes with Faraday rotation, and the measure of a model against their sky."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from polclean.diagnostics.simulate import skies
from polclean.diagnostics.simulate.imager import Imager, choose_cell, observe
from polclean.diagnostics.simulate.tracks import TELESCOPES, hour_angles, uv_tracks
from polclean.engine.instrument.beam import FWHM_PER_SIGMA
from polclean.engine.interface import Array
from polclean.engine.sky.band import SPEED_OF_LIGHT

#: The edges in Hz, the telescope, and its hours and scans.
BANDS = {
    "vla-l": (1.0e9, 1.9e9, "vla", (0, 1)),
    "askap": (0.8e9, 1.088e9, "vla", (3, 2)),
    "atca": (1.1e9, 3.1e9, "atca", (11, 24)),
}
#: Interference takes these parts of a band.
_GAPS = ((0.17, 0.24), (0.58, 0.66))
#: Frequencies within a channel over which a spectrum is averaged.
_WITHIN = (np.arange(8) + 0.5) / 8 - 0.5
#: The half-width of the kernel that puts a point between pixels.
_LANCZOS = 4
#: σ of F(φ) in Jy/beam.
BAND_NOISE = 1e-5
#: A point source: its position, its band-averaged |P| in σ of F, its depth and its angle at λ = 0.
SOURCE = np.dtype([(name, float) for name in ("y", "x", "snr", "depth", "angle")])
#: Gives a channel's image in Jy/pixel from the frequencies within it.
Sky = Callable[[Array], Array]


@dataclass(frozen=True)
class Observatory:
    """A band of channels with unequal noise and two gaps, each with its own PSF."""

    band: str
    channels: int
    size: int

    @property
    def width(self) -> float:
        low, high, *_ = BANDS[self.band]
        return (high - low) / self.channels

    @property
    def frequencies(self) -> Array:
        return BANDS[self.band][0] + self.width * (np.arange(self.channels) + 0.5)

    @cached_property
    def weights(self) -> Array:
        """They add up to 1, and are 0 in the gaps."""
        along = (np.arange(self.channels) + 0.5) / self.channels
        weights = 1 / (1 + 6 * (along - 0.55) ** 2)
        for start, stop in _GAPS:
            weights[(along > start) & (along < stop)] = 0
        return weights / weights.sum()

    @property
    def resolution(self) -> float:
        """The RMSF's usual width, 2√3 over the span of λ², in rad/m²."""
        return 2 * np.sqrt(3) / np.ptp((SPEED_OF_LIGHT / self.frequencies) ** 2)

    @cached_property
    def cell(self) -> float:
        return choose_cell(self._tracks(self.frequencies[-1]), self.size, 0.0, 2.5)

    @cached_property
    def beam(self) -> float:
        """The middle channel's FWHM in pixels."""
        return float(np.sqrt(np.prod(self.imager(self.channels // 2).beam_axes())))

    def imager(self, channel: int) -> Imager:
        return Imager.of(self._tracks(self.frequencies[channel]), self.cell, self.size, 0.0)

    def within(self, channel: int) -> Array:
        return self.frequencies[channel] + self.width * _WITHIN

    def each(self, sky: Sky, rng: Generator) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each channel's dirty image, PSF of twice the size, and true sky."""
        for channel, weight in enumerate(self.weights):
            imager, true = self.imager(channel), sky(self.within(channel)) * (weight > 0)
            psf, dirty = imager.psf(), np.zeros(true.shape)
            if weight:
                dirty = observe(true, psf) + imager.complex_noise(BAND_NOISE / weight**0.5, rng)
            yield dirty.astype(np.complex64), psf.astype(np.float32), true.astype(np.complex64)

    def observe(self, sky: Sky, rng: Generator) -> tuple[Array, Array, Array]:
        """The same as cubes."""
        dirty, psf, true = map(np.array, zip(*self.each(sky, rng), strict=True))
        return dirty, psf, true

    def _tracks(self, frequency: float) -> Array:
        _, _, name, hours = BANDS[self.band]
        telescope = TELESCOPES[name]
        return uv_tracks(telescope, hour_angles(*hours), telescope.declination, [frequency])


def scattered(seen: Observatory, snr: Iterable[float], rng: Generator, depth: float = 3.0) -> Array:
    """Sources of type `SOURCE` on a jittered grid, within ±`depth` widths of the RMSF."""
    snr = list(snr)
    side = int(np.ceil(np.sqrt(len(snr))))
    cells = np.divmod(rng.permutation(side * side)[: len(snr)], side)
    sources = np.zeros(len(snr), SOURCE)
    for name, cell in zip("yx", cells, strict=True):
        sources[name] = seen.size * (0.05 + 0.9 * (cell + rng.uniform(0.3, 0.7, len(snr))) / side)
    sources["snr"], sources["angle"] = snr, rng.uniform(0, np.pi, len(snr))
    sources["depth"] = rng.uniform(-depth, depth, len(snr)) * seen.resolution
    return sources


def points(seen: Observatory, sources: Array, rng: Generator, thickness: float = 0.0) -> Sky:
    """Points between the pixels, with spectral indices from −1.5 to 0.5.

    With a `thickness` in widths of the RMSF, each is a slab or a pair of depths, up to that thick.
    """
    indices = rng.uniform(-1.5, 0.5, len(sources))
    spans = rng.uniform(0.2, 1, len(sources)) * thickness * seen.resolution
    is_slab = np.arange(len(sources)) % 2 == 0

    def spectra(hz: Array) -> Array:
        squares = (SPEED_OF_LIGHT / hz[..., None]) ** 2
        turns = spans * squares
        thick = np.where(is_slab, np.sinc(turns / np.pi), 1 + 0.6 * np.exp(2j * turns))
        phase = np.exp(2j * (sources["angle"] + sources["depth"] * squares))
        return (hz[..., None] / 1e9) ** indices * thick * phase

    mean = seen.weights @ np.abs(spectra(seen.frequencies))
    offsets = np.arange(seen.size) - np.array([sources["y"], sources["x"]])[..., None]
    taps = np.sinc(offsets) * np.sinc(offsets / _LANCZOS) * (np.abs(offsets) < _LANCZOS)
    rows, columns = taps / taps.sum(axis=-1, keepdims=True)

    def sky(hz: Array) -> Array:
        return (rows.T * spectra(hz).mean(axis=0) * sources["snr"] * BAND_NOISE / mean) @ columns

    return sky


def diffuse(
    seen: Observatory, kind: str, snr: float, rng: Generator, thickness: float = 0.0
) -> Sky:
    """One of the simulator's skies behind a turbulent screen, whose dirty peak is `snr` σ of F.

    With a `thickness` in widths of the RMSF, it is also a slab that is up to that thick.
    """
    image = skies.SKIES[kind](seen.size, seen.beam, rng)
    screen, layer = (
        ndimage.gaussian_filter(rng.standard_normal(image.shape), 3 * seen.beam) for _ in range(2)
    )
    depth = seen.resolution * (rng.uniform(-2, 2) + 0.5 * screen / screen.std())
    span = seen.resolution * thickness * (layer - layer.min()) / np.ptp(layer)
    middle = seen.channels // 2
    origin = (SPEED_OF_LIGHT / seen.frequencies[middle]) ** 2

    def unscaled(hz: Array) -> Array:
        square, width = np.mean(squares := (SPEED_OF_LIGHT / hz) ** 2), np.ptp(squares) * 8 / 7
        loss = np.sinc(span * square / np.pi) * np.sinc(depth * width / np.pi)
        return image * (hz.mean() / 1e9) ** -0.8 * loss * np.exp(2j * depth * (square - origin))

    peak = np.abs(observe(unscaled(seen.within(middle)), seen.imager(middle).psf())).max()
    return lambda hz: unscaled(hz) * (snr * BAND_NOISE / peak)


def model_error(model: Array, sky: Array, fwhm_pixels: float) -> float:
    """The suite's model error, over all the channels of a cube."""
    sigma = (0, fwhm_pixels / FWHM_PER_SIGMA, fwhm_pixels / FWHM_PER_SIGMA)
    difference, truth = (
        ndimage.gaussian_filter(cube, sigma, mode="constant") for cube in (model - sky, sky)
    )
    return float(np.linalg.norm(difference) / np.linalg.norm(truth))
