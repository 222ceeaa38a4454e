"""The peaks of the Faraday spectrum on single lines of sight, free of the RMSF's sidelobes.

Each peak is a thin source at any depth, whose amplitude may slope and curve across the band. They
are taken out one by one, and each is then fitted again with the others out of its way.
"""

import math
from dataclasses import dataclass

import numpy as np

from polclean.engine.algorithms.faraday.synthesis import Synthesis
from polclean.engine.interface import Array
from polclean.engine.significance.noise import power_of
from polclean.engine.sky.band import Band
from polclean.engine.workspace import Workspace

_MOST_PEAKS = 6
_REFITS = 3
_NEWTON_STEPS = 2
#: A slope or a curvature is believed as far as it stands above this many σ.
_SHAPE_NSIGMA = 2.0
#: Keeps them finite where few channels have weight.
_RIDGE = 1e-4
#: A depth outside the range is believed if it explains this part of a spectrum's power. Sidelobes
#: of several depths inside it seldom add up to as much.
_EXPLAINED = 0.75
#: And only if the best depth inside has less than this part of its height, as no alias has.
_ALIAS = 0.9
#: Peaks within this many resolutions of each other are one source that is not thin.
_BLENDED = 2.0
#: The angles' departure from a line is measured up to this order in λ², and counts from so many σ².
_ORDERS, _CHANCE = 3, 2.0


@dataclass
class Peaks:
    """[peak, line of sight]. A peak that was not found has no amplitude."""

    depth: Array
    #: Q + iU: the mean size, with the angle at the band's mean λ², before any loss in channels.
    amplitude: Array
    #: [peak, 3, line of sight]: a constant, the slope and the curvature, which add to |amplitude|.
    shape: Array
    #: The errors of the depth, and of the angle at λ = 0 in radians, for σ = 1.
    depth_error: Array
    angle_error: Array


class Sightlines:
    """Spectra are [channel, line of sight]. Their weights add up to 1 on each line of sight."""

    def __init__(self, band: Band, weights: Array, real: np.dtype, workspace: Workspace) -> None:
        self._band, self._workspace = band, workspace
        self.origin, self._rms = band.moments(weights)
        self.synthesis = Synthesis(band, weights, real, self.origin)
        self._wide, self._around = (Synthesis(x, weights, real) for x in (band.wide, band.around))
        #: The FWHM of the Gaussian that has the curvature of the RMSF's main lobe.
        self.resolution = math.sqrt(2 * math.log(2)) / self._rms
        self._offsets = (band.squares - self.origin).astype(real)[:, None]
        self._widths = band.widths.astype(real)[:, None]
        slope = (band.squares - self.origin) / self._rms
        bend = slope**2 - np.sum(weights * slope**3) * slope - 1
        norm = max(math.sqrt(np.sum(weights * bend**2)), 1e-3)  # Two channels show none.
        self._shapes = np.array([np.ones_like(slope), slope, bend / norm], real)[..., None]
        self._at_origin = np.array([1, 0, -1 / norm])
        powers = np.vander(slope, min(_ORDERS + 1, len(np.unique(slope))), increasing=True)
        #: Polynomials from the first order, orthonormal under the weights, times their root.
        self._orders = np.linalg.qr(powers * np.sqrt(weights)[:, None])[0].T[1:]

    def outside(
        self, spectra: Array, weights: Array, sigma: Array, highest: Array, level: float
    ) -> tuple[Array, Array]:
        """The |F| and the depth of a source beyond the range, of which `highest` is a sidelobe.

        |F| is 0 where there is none.
        """
        band = self._band
        heights, places = self._wide.peaks(np.ascontiguousarray(spectra * weights), self._workspace)
        steps = (band.wide.first + places) * band.wide.step / band.step
        power = (weights * power_of(spectra)).sum(axis=0) - 2 * len(spectra) * sigma**2
        is_better = heights**2 > np.maximum(highest**2 + (level * sigma) ** 2, _EXPLAINED * power)
        is_better &= _ALIAS * heights > highest
        is_outside = is_better & ((steps < band.first) | (steps > band.last))
        return heights * is_outside, steps * band.step

    def resolve(
        self,
        spectra: Array,
        weights: Array,
        sigma: Array,
        level: float,
        first: Array,
        is_alone: bool,
    ) -> Peaks:
        """Take the peaks above `level` σ out of `spectra`, with those beside the range.

        The first is taken in any case, near the depth `first` unless that is NaN. If it `is_alone`,
        no other is.
        """
        size = (_MOST_PEAKS, spectra.shape[1])
        peaks = Peaks(
            np.zeros(size),
            np.zeros(size, complex),
            np.zeros((_MOST_PEAKS, 3, spectra.shape[1])),
            *np.zeros((2, *size)),
        )
        at = np.arange(spectra.shape[1])
        for n in range(1 if is_alone else _MOST_PEAKS):
            heights, depths = self._next(np.ascontiguousarray(spectra[:, at] * weights[:, at]))
            if not n:
                depths = np.where(np.isnan(first), depths, first)
            else:
                apart = np.abs(depths - peaks.depth[:n, at]).min(axis=0) > self.resolution * 0.75
                found = apart & (heights > level * sigma[at])
                at, depths = at[found], depths[found]
            if not len(at):
                break
            peaks.depth[n, at] = depths
            self._fit(peaks, n, at, spectra, weights, sigma)
            for _ in range(_REFITS if n else 0):
                for other in range(n + 1):
                    self._fit(peaks, other, at, spectra, weights, sigma)
        return peaks

    def misfit(self, peaks: Peaks, best: Array, left: Array, weights: Array, sigma: Array) -> Array:
        """The factor on the errors of the `best` peaks. `left` is what all the peaks leave.

        Angles that depart from a line in λ² may have a false slope of the same size. So may those
        that scatter more than their noise.
        """
        lines = np.arange(len(sigma))
        depth, amplitude, values = (
            peaks.depth[best, lines],
            peaks.amplitude[best, lines],
            left.copy(),
        )
        for n, (own, other) in enumerate(zip(peaks.amplitude, peaks.depth, strict=True)):
            is_near = (
                (own != 0) & (best != n) & (np.abs(other - depth) < _BLENDED * self.resolution)
            )
            at = np.flatnonzero(is_near)
            values[:, at] += self._spectrum(peaks, n, at, self._turns(other[at]))
        phases = 2 * depth * self._offsets + np.angle(amplitude)
        across = (values * np.exp(-1j * phases)).imag * np.sqrt(weights) / sigma
        # The fit has used up the first order, unless other peaks have pulled it aside.
        smooth = np.square(self._orders @ across).sum(axis=0) / max(len(self._orders) - 1, 1)
        count = np.maximum(np.count_nonzero(weights, axis=0) - 2, 1)
        rough = np.square(across).sum(axis=0) / count - _CHANCE * np.sqrt(2 / count)
        return np.sqrt(np.maximum(np.maximum(smooth - _CHANCE, rough), 1))

    def reach(self, depths: Array, weights: Array) -> Array:
        """How much of a smooth spectrum at depth 0 enters a peak's angle or depth at these."""
        seen = self._shapes[:2, :, 0] @ (weights * self._turns(depths))
        return np.minimum(np.linalg.norm(seen, axis=0), 1)

    def sidelobe(self, apart: Array, weights: Array) -> Array:
        """How high the RMSF can be at these distances from its peak."""
        near = np.add.outer(np.linspace(-0.5, 0.5, 5) * self.resolution, apart)
        turns = (np.exp(2j * np.multiply.outer(self._band.squares, one)) for one in near)
        return np.max([np.abs((weights * one).sum(axis=0)) for one in turns], axis=0)

    def _next(self, weighted: Array) -> tuple[Array, Array]:
        """The highest peak's |F| and depth. One in the range wins against its own alias."""
        band, around = self._band, self._band.around
        heights, places = self.synthesis.peaks(weighted, self._workspace)
        steps = band.first + places
        if len(around.depths) > len(band.depths):
            others, places = self._around.peaks(weighted, self._workspace)
            is_higher = _ALIAS * others > heights
            heights = np.where(is_higher, others, heights)
            steps = np.where(is_higher, around.first + places, steps)
        return heights, steps * band.step

    def restored(self, peaks: Peaks) -> Array:
        """[depth, line of sight]: the peaks as a Gaussian RMSF would show them."""
        out = np.zeros((len(self._band.depths), peaks.depth.shape[1]), complex)
        for depth, amplitude, shape in zip(peaks.depth, peaks.amplitude, peaks.shape, strict=True):
            at = np.flatnonzero(amplitude)
            size, (more, slope, bend) = np.abs(amplitude[at]), shape[:, at]
            t = 2 * self._rms * (self._band.depths[:, None] - depth[at])
            profile = (size + more - 1j * slope * t - bend * t * t / math.sqrt(2)) * np.exp(
                -t * t / 2
            )
            out[:, at] += profile * amplitude[at] / size
        return out

    def _fit(
        self, peaks: Peaks, n: int, at: Array, spectra: Array, weights: Array, sigma: Array
    ) -> None:
        """Put peak `n` of these lines of sight back into the spectra, fit it, and take it out."""
        offsets, depth, weights = self._offsets, peaks.depth[n, at], weights[:, at]
        values = spectra[:, at]
        if peaks.amplitude[n, at].any():
            values += self._spectrum(peaks, n, at, self._turns(depth))
        for step in range(_NEWTON_STEPS + 1):
            turns = self._turns(depth)
            seen = weights * values * turns.conj()
            total = seen.sum(axis=0)
            size = np.maximum(np.abs(total), np.finfo(offsets.dtype).tiny)
            seen *= total.conj() / size
            # About the λ² where the source's own weight lies, its angle and depth are independent.
            pivot = np.clip((seen.real * offsets).sum(axis=0) / size, -self._rms, self._rms)
            lever = offsets - pivot
            spread = np.maximum((seen.real * lever**2).sum(axis=0), 0.1 * size * self._rms**2)
            if step < _NEWTON_STEPS:
                change = (seen.imag * lever).sum(axis=0) / (2 * spread)
                depth = depth + np.clip(change, -self._band.step, self._band.step)
        power = weights * (turns.real**2 + turns.imag**2)
        shape = self._profile(seen.real - power * size / power.sum(axis=0), power, sigma[at])
        peaks.depth[n, at], peaks.shape[n][:, at] = depth, shape
        peaks.amplitude[n, at] = total / power.sum(axis=0)
        error = np.sqrt((power * lever**2).sum(axis=0)) / (2 * spread)
        peaks.depth_error[n, at] = error
        at_pivot = np.sqrt(power.sum(axis=0)) / (2 * size)
        peaks.angle_error[n, at] = np.hypot(at_pivot, (self.origin + pivot) * error)
        spectra[:, at] = values - self._spectrum(peaks, n, at, turns)

    def _profile(self, left: Array, power: Array, sigma: Array) -> Array:
        """[3, line of sight]: the constant, slope and curvature that fit what a flat source leaves.

        A beam, or the loss within channels, shifts the weights. So each line of sight has its own
        orthonormal polynomials, whose terms are believed one by one.
        """
        shapes = self._shapes[..., 0].astype(float)
        products = (shapes[:, None] * shapes) @ power
        lower = np.linalg.cholesky(
            products.T + _RIDGE * np.diag([0, 1, 1]) * products[0, 0, :, None, None]
        )
        terms = np.linalg.solve(lower, (shapes @ left).T[..., None])
        terms *= np.maximum(1 - (_SHAPE_NSIGMA * sigma[:, None, None]) ** 2 / (terms**2 + 1e-30), 0)
        terms[:, 0] = 0
        return np.linalg.solve(lower.transpose(0, 2, 1), terms)[..., 0].T

    def at_reference(self, peaks: Peaks, which: Array) -> Array:
        """|P| of one peak on each line of sight, at the band's mean λ²."""
        lines = np.arange(len(which))
        return (
            np.abs(peaks.amplitude[which, lines]) + peaks.shape[which, :, lines] @ self._at_origin
        )

    def _turns(self, depth: Array) -> Array:
        depth = depth.astype(self._offsets.dtype)
        angle = 2 * depth * self._offsets
        return np.sinc(depth * self._widths / np.pi) * (np.cos(angle) + 1j * np.sin(angle))

    def _spectrum(self, peaks: Peaks, n: int, at: Array, turns: Array) -> Array:
        amplitude, shape = peaks.amplitude[n, at], peaks.shape[n][:, None, at]
        size = np.abs(amplitude)
        profile = (size + (shape * self._shapes).sum(axis=0)).astype(self._offsets.dtype)
        return turns * profile * np.exp(1j * np.angle(amplitude)).astype(turns.dtype)
