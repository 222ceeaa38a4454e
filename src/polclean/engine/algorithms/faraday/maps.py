"""From cleaned channels to maps of the rotation measure, and to the restored Faraday cube."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polclean.engine.algorithms.faraday.sightlines import Peaks, Sightlines
from polclean.engine.algorithms.faraday.synthesis import blocks
from polclean.engine.instrument.beam import Gaussian
from polclean.engine.interface import Array
from polclean.engine.significance.noise import power_of
from polclean.engine.sky.band import Band
from polclean.engine.storage import Storage, stored
from polclean.engine.workspace import Workspace

#: A peak that was searched for over depth is too high by this many σ², in power.
_BIAS = 2.3
#: The model must have this many σ, or a peak is a sidelobe, or lies outside the mask.
_MODELLED = 2.0
#: Values of the lines of sight that are resolved together.
_TOGETHER = 1 << 18


@dataclass(frozen=True)
class RestoredChannel:
    """One channel at the maps' beam, in Jy/beam."""

    #: The model convolved with the beam, and the same with the residual, which may have NaN.
    model: Array
    image: Array
    #: σ(x,y) of the image over the σ that was given for the channel. None is 1 everywhere.
    noise_shape: Array | None = None


@dataclass(frozen=True)
class FaradayMaps:
    """The highest peak of each line of sight. The first five are NaN where none is detected."""

    #: In rad/m².
    rm: Array
    rm_error: Array
    #: The mean |P| over the band, debiased, in Jy/beam.
    peak: Array
    #: At λ = 0, in degrees from -90 to 90.
    angle: Array
    angle_error: Array
    #: The |F|/σ of a detection, and σ of F at the most sensitive pixel.
    nsigma: float
    noise: float
    #: The depths in rad/m², the λ² that F's angles refer to, and the FWHM of a restored peak.
    depths: Array
    reference: float
    resolution: float
    #: The RMSF, at twice as many depths around 0, with the step of `depths`.
    rmsf: Array
    #: F as [depth, y, x], in Jy/beam per RMSF.
    cube: Array | None
    #: How many pixels are blank because their source lies outside the range of depths.
    outside: int = 0
    #: The brightest of them, as its y, its x and its depth.
    beyond: tuple[float, ...] = ()


def map_depths(
    band: Band,
    noises: Sequence[float],
    channels: Iterable[RestoredChannel],
    beam: Gaussian,
    *,
    with_cube: bool = False,
    threads: int | None = None,
    storage: Storage | None = None,
) -> FaradayMaps:
    """`channels` are read one at a time, in the band's order. `noises` are their σ in Jy/beam."""
    least = min(noises)
    weights = (least / np.asarray(noises, float)) ** 2
    noise, weights = least / math.sqrt(weights.sum()), weights / weights.sum()
    with Workspace(threads, storage) as space:
        images, shares, total, modelled = gather(channels, weights, noise, space)
        shape, real = images[0].shape, images[0].real.dtype
        lines = Sightlines(band, weights, real, space)
        level = detection_level(band, weights, int(np.count_nonzero(total)), beam)
        maps = np.full((5, *shape), np.nan, real)
        cube = (
            space.storage.zeros((len(band.depths), *shape), images[0].dtype) if with_cube else None
        )
        outside, brightest = 0, 0.0
        beyond: tuple[float, ...] = ()
        length = max(len(weights), len(band.depths) * with_cube)
        both = (
            blocks(arrays, lambda array, rows: array[rows], shape, length, space)
            for arrays in (images, shares)
        )
        for (rows, values), (_, share) in zip(*both, strict=True):
            sigma = np.maximum(total[rows].ravel(), np.finfo(real).tiny) ** -0.5
            share *= sigma**2
            heights, _ = lines.synthesis.peaks(values * share, space)
            found = np.flatnonzero(modelled[rows])
            peaks = []
            for start in range(0, len(found), step := max(_TOGETHER // len(weights), 1)):
                at = found[start : start + step]
                own = values[:, at], share[:, at], sigma[at], heights[at]
                far, depths = lines.outside(*own, level)
                if far.max() > brightest:
                    y, x = divmod(int(at[far.argmax()]), shape[1])
                    brightest, beyond = far.max(), (rows.start + y, x, float(depths[far.argmax()]))
                outside += int(np.count_nonzero(far))
                at = at[(far == 0) & (heights[at] > level * sigma[at])]
                left = values[:, at]
                peaks.append((at, lines.resolve(left, share[:, at], sigma[at], level)))
                values[:, at] = left
                y, x = np.divmod(at, shape[1])
                maps[:, rows.start + y, x] = _highest(peaks[-1][1], sigma[at], lines, band, weights)
            if cube is not None:
                spectra = lines.synthesis.spectra(values * share)
                spectra /= band.sensitivity(band.depths, weights)[:, None]
                for at, some in peaks:
                    spectra[:, at] += lines.restored(some)
                spectra[:, total[rows].ravel() == 0] = complex(math.nan, math.nan)
                cube[:, rows] = noise * spectra.reshape(len(cube), -1, shape[1])
    maps[2] *= noise
    rm, rm_error, peak, angle, angle_error = maps
    offsets = band.step * np.arange(1 - len(band.depths), len(band.depths))
    rmsf = sum(
        w * np.exp(-2j * offsets * (x - lines.origin))
        for w, x in zip(weights, band.squares, strict=True)
    )
    facts: Any = band.depths, lines.origin, lines.resolution, rmsf, cube, outside, beyond
    return FaradayMaps(rm, rm_error, peak, angle, angle_error, level, noise, *facts)


def detection_level(band: Band, weights: Array, pixels: int, beam: Gaussian) -> float:
    """The |F|/σ that noise passes about once in so many pixels, at all depths.

    A field that is correlated as the beam has z² summits above z for each beam area that is.
    """
    level = 1.0
    for _ in range(10):
        trials = pixels * min(level**2 / beam.area, 1)
        level = band.level(math.sqrt(2 * math.log(max(trials, math.e))), weights)
    return level


def gather(
    channels: Iterable[RestoredChannel], weights: Array, noise: float, space: Workspace
) -> tuple[list[Array], list[Array], Array, Array]:
    """The images in σ of F, each one's weight, the sum of these, and where there is a model."""
    images, shares, total, power = [], [], np.zeros(()), np.zeros(())
    for channel, weight in zip(channels, weights, strict=True):
        real = channel.image.real.dtype
        share = np.isfinite(channel.image) * real.type(weight)
        if channel.noise_shape is not None:
            share *= np.nan_to_num(channel.noise_shape**-2.0, posinf=0)
        images.append(
            stored(np.where(share > 0, channel.image, 0) / real.type(noise), space.storage)
        )
        is_even = share.min() == share.max()
        shares.append(
            np.broadcast_to(share.max(), share.shape) if is_even else stored(share, space.storage)
        )
        total = total + share
        power = power + share * power_of(np.nan_to_num(channel.model) / noise)
        space.storage.release()
    return images, shares, total.astype(real), power > _MODELLED**2


def _highest(peaks: Peaks, sigma: Array, lines: Sightlines, band: Band, weights: Array) -> Array:
    """The five maps on these lines of sight, with the peak in σ of F."""
    best = np.abs(peaks.amplitude).argmax(axis=0), np.arange(len(sigma))
    depth, amplitude = peaks.depth[best], peaks.amplitude[best]
    spread = sigma / band.sensitivity(depth, weights)
    peak = np.sqrt(np.maximum(np.abs(amplitude) ** 2 - _BIAS * spread**2, 0))
    angle = np.degrees(np.angle(amplitude * np.exp(-2j * depth * lines.origin))) / 2
    errors = sigma * peaks.depth_error[best], np.degrees(sigma * peaks.angle_error[best])
    return np.array([depth, errors[0], peak, angle, errors[1]])
