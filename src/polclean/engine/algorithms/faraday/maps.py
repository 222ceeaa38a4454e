"""From cleaned channels to maps of the rotation measure, and to the restored Faraday cube."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polclean.engine.algorithms.faraday.aliases import Aliases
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
#: A peak must stand this many errors of the leakage above the level.
_LEAKED = 4.0
#: The maps that an alias would spoil: all but the peak.
_OF_ANGLES = [0, 1, 3, 4]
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
    #: The primary beam that these were divided by.
    gain: Array | None = None


@dataclass
class Withheld:
    """Pixels that have a source and get no RM."""

    count: int = 0
    #: The y and x of the brightest, its |F|/σ, and the depths that it may have.
    brightest: tuple[int, ...] = ()
    height: float = 0.0
    depths: Sequence[float] = ()

    def add(self, heights: Array, pixels: Array, depths_of: Callable[[int], list[float]]) -> None:
        """Take in those of some pixels, [2, n], that have a height."""
        self.count += int(np.count_nonzero(heights))
        if heights.max(initial=0) > self.height:
            n = int(heights.argmax())
            self.brightest, self.height = tuple(pixels[:, n].tolist()), float(heights[n])
            self.depths = depths_of(n)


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
    #: The pixels that have a `peak` and no RM, since the data cannot choose among its aliases.
    ambiguous: Withheld = field(default_factory=Withheld)


def map_depths(
    band: Band,
    noises: Sequence[float],
    channels: Iterable[RestoredChannel],
    beam: Gaussian,
    *,
    with_cube: bool = False,
    at_reference: bool = False,
    leakage: Array | None = None,
    threads: int | None = None,
    storage: Storage | None = None,
) -> FaradayMaps:
    """`channels` are read one at a time, in the band's order. `noises` are their σ in Jy/beam.

    The peak is the mean over the band, unless it is to be `at_reference`. `leakage` is the σ of a
    false P at depth 0, in Jy/beam.
    """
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
        survey = Survey(band, weights, lines, level, at_reference)
        survey.leakage = None if leakage is None else np.nan_to_num(leakage) / noise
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
                y, x = pixels = np.add(np.divmod(at, shape[1]), [[rows.start], [0]])
                left = values[:, at]
                some, own, five = survey.measure(pixels, left, share[:, at], sigma[at], heights[at])
                values[:, at], maps[:, y[some], x[some]] = left, five
                peaks.append((at[some], own))
            if cube is not None:
                spectra = lines.synthesis.spectra(values * share)
                spectra /= band.sensitivity(band.depths, weights)[:, None]
                for at, own in peaks:
                    spectra[:, at] += lines.restored(own)
                spectra[:, total[rows].ravel() == 0] = complex(math.nan, math.nan)
                cube[:, rows] = noise * spectra.reshape(len(cube), -1, shape[1])
    if survey.ambiguous.count:
        survey.ambiguous.count += _blank_doubtful_islands(maps)
    maps[2] *= noise
    rm, rm_error, peak, angle, angle_error = maps
    offsets = band.step * np.arange(1 - len(band.depths), len(band.depths))
    rmsf = sum(
        w * np.exp(-2j * offsets * (x - lines.origin))
        for w, x in zip(weights, band.squares, strict=True)
    )
    far = survey.outside
    facts: Any = band.depths, lines.origin, lines.resolution, rmsf, cube
    facts += far.count, (*far.brightest, *far.depths), survey.ambiguous
    return FaradayMaps(rm, rm_error, peak, angle, angle_error, level, noise, *facts)


def _blank_doubtful_islands(maps: Array) -> int:
    """Where most of an island's power is ambiguous, the rest has lined up by chance.

    Return how many more pixels that blanks.
    """
    from scipy import ndimage

    islands, _ = ndimage.label(is_detected := np.isfinite(maps[2]))
    y, x = np.nonzero(is_detected)
    is_known, islands = np.isfinite(maps[0, y, x]), islands[y, x]
    votes = np.bincount(islands, maps[2, y, x] ** 2 * np.where(is_known, 1.0, -1.0))
    lost = is_known & (votes[islands] < 0)
    maps[np.array(_OF_ANGLES)[:, None], y[lost], x[lost]] = np.nan
    return int(lost.sum())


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


class Survey:
    """Measures lines of sight, and remembers those that stay blank though they have a source."""

    def __init__(
        self, band: Band, weights: Array, lines: Sightlines, level: float, at_reference: bool
    ) -> None:
        self._at_reference = at_reference
        #: [y, x]: the σ of a false P at depth 0, in σ of F.
        self.leakage: Array | None = None
        self._band, self._weights, self._lines, self._level = band, weights, lines, level
        self._aliases = Aliases(band, weights)
        self.outside, self.ambiguous = Withheld(), Withheld()

    def measure(
        self, pixels: Array, spectra: Array, weights: Array, sigma: Array, heights: Array
    ) -> tuple[Array, Peaks, Array]:
        """Return the places among these that are detected, their peaks, and the five maps there.

        `pixels` is [2, line of sight]. The peaks are taken out of `spectra`.
        """
        lines, aliases, level = self._lines, self._aliases, self._level
        far, depths = lines.outside(spectra, weights, sigma, heights, level)
        at = np.flatnonzero((far == 0) & (heights > level * sigma))
        left, own = spectra[:, at], (weights[:, at], sigma[at])
        first, is_known = aliases.choose(left, *own, heights[at])
        peaks = lines.resolve(left, *own, level, first, aliases.are_twins)
        sizes, each = np.abs(peaks.amplitude), np.arange(len(at))
        is_inside = self._band.holds(peaks.depth)
        best, other = ((sizes * part).argmax(axis=0) for part in (is_inside, ~is_inside))
        inside, outside = (sizes * is_inside)[best, each], (sizes * ~is_inside)[other, each]
        apart = peaks.depth[best, each] - peaks.depth[other, each]
        # What the fit leaves of a source beside the range is below that source's sidelobes.
        if len(beside := np.flatnonzero(outside)):
            limit = outside[beside] * lines.sidelobe(apart[beside], own[0][:, beside])
            beside = beside[inside[beside] <= np.maximum(limit, level * own[1][beside])]
            far[at[beside]], depths[at[beside]] = outside[beside], peaks.depth[other, each][beside]
        self.outside.add(far / sigma, pixels, lambda n: [float(depths[n])])
        is_known &= ~(np.abs(peaks.depth[best, each] - first) > aliases.spacing / 2)
        self.ambiguous.add(
            heights[at] / own[1] * (~is_known & (far[at] == 0)),
            pixels[:, at],
            lambda n: aliases.rivals(spectra[:, at[[n]]], own[0][:, [n]], own[1][[n]]),
        )
        factor, is_false = lines.misfit(peaks, best, left, *own), np.zeros(len(at), bool)
        if self.leakage is not None:
            false = self.leakage[tuple(pixels[:, at])] * lines.reach(
                peaks.depth[best, each], own[0]
            )
            factor = np.hypot(factor, false / own[1])
            is_false = inside < np.hypot(level * own[1], _LEAKED * false) * (false > 0)
        maps = self._maps(peaks, best, own[1], factor)
        # An alias has the right height.
        maps[_OF_ANGLES] = np.where(is_known, maps[_OF_ANGLES], np.nan)
        maps[:, (far[at] > 0) | is_false] = np.nan
        spectra[:, at] = left
        return at, peaks, maps

    def _maps(self, peaks: Peaks, which: Array, sigma: Array, misfit: Array) -> Array:
        """The peak is in σ of F."""
        best = which, np.arange(len(sigma))
        depth, amplitude = peaks.depth[best], peaks.amplitude[best]
        spread = sigma / self._band.sensitivity(depth, self._weights)
        size = self._lines.at_reference(peaks, which) if self._at_reference else np.abs(amplitude)
        peak = np.sqrt(np.maximum(np.maximum(size, 0) ** 2 - _BIAS * spread**2, 0))
        angle = np.degrees(np.angle(amplitude * np.exp(-2j * depth * self._lines.origin))) / 2
        errors = sigma * misfit * [peaks.depth_error[best], np.degrees(peaks.angle_error[best])]
        return np.array([depth, errors[0], peak, angle, errors[1]])
