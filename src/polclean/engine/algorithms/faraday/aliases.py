"""Which of the RMSF's rival peaks is the source, where separate windows make them nearly as high.

Each window has an amplitude of its own. A depth is judged by how well it lines up the channels of
each window, and the angles of all windows. The chances of all depths are then added up.
"""

import math

import numpy as np

from polclean.engine.interface import Array
from polclean.engine.significance.noise import power_of
from polclean.engine.sky.band import Band

#: From this height a sidelobe can pass for the peak of a faint source; from the second, of any; and
#: from the third, a second source could not be told from it.
_RIVAL, _HIGH, _TWIN = 0.45, 0.7, 0.85
#: A source is faint unless its sidelobes have this many σ² less than it has.
_SAFE = 100.0
#: What calibration leaves in the phase of Q + iU, in radians: between windows, which is 3° of
#: angle, and between the channels of one.
_OF_WINDOWS, _OF_CHANNELS = 0.1, 0.02
#: Both follow Student's t with so many degrees of freedom, since they are often far larger.
_TAILS = 4.0
#: The chance that may lie outside the main lobe of a depth that is stated.
_DOUBT = 0.003
#: Windows are parted by this part of λ², or by a gap of this part of its range and so many steps.
_APART, _GAP, _STEPS = 0.2, 0.15, 3.0
#: Depths × lines of sight that are judged together.
_TOGETHER = 1 << 19


class Aliases:
    """Spectra are [channel, line of sight], as `Sightlines` has them."""

    def __init__(self, band: Band, weights: Array) -> None:
        self._band, rms = band, band.moments(weights)[1]
        offsets = band.step / 2 * np.arange(2 * min(len(band.around.depths), 2**14))
        rmsf = np.abs(
            sum(w * np.exp(2j * offsets * x) for w, x in zip(weights, band.squares, strict=True))
        )
        beyond = np.maximum.accumulate(np.diff(rmsf, prepend=2) > 0)
        self._height = float(rmsf[beyond].max(initial=0))
        self.are_twins = self._height > _TWIN
        #: From a depth to its nearest rival, in rad/m².
        self.spacing = 0.0
        if self._height > _RIVAL:
            first = int((beyond & (rmsf > _RIVAL)).argmax())
            self.spacing = float(offsets[first + (np.diff(rmsf[first:], append=0) < 0).argmax()])
        self._windows = _windows(band.squares)
        step = min(_OF_WINDOWS / rms / math.sqrt(len(self._windows)), band.step / 4)
        low, high = band.wanted or band.depths[[0, -1]]
        self._depths = np.linspace(low, high, 2 + math.ceil((high - low) / step))

    def choose(
        self, spectra: Array, weights: Array, sigma: Array, heights: Array
    ) -> tuple[Array, Array]:
        """The likeliest depth of each line of sight, and whether it is beyond doubt.

        The depth is NaN where it is not, and where the highest peak has no rival. `heights` are
        those of these peaks.
        """
        best, is_known = np.full(len(sigma), np.nan), np.ones(len(sigma), bool)
        is_faint = (heights / sigma) ** 2 * (1 - self._height**2) < _SAFE
        lines = np.flatnonzero(is_faint & (self._height > _RIVAL) | (self._height > _HIGH))
        for start in range(0, len(lines), step := max(_TOGETHER // len(self._depths), 1)):
            at = lines[start : start + step]
            chances = self._chances(spectra[:, at], weights[:, at], sigma[at])
            best[at] = self._depths[chances.argmax(axis=0)]
            is_far = np.abs(self._depths[:, None] - best[at]) > self.spacing / 2
            is_known[at] = chances.sum(axis=0, where=is_far) < _DOUBT
        return np.where(is_known, best, np.nan), is_known

    def rivals(self, spectrum: Array, weights: Array, sigma: Array) -> list[float]:
        """Two or more depths that one line of sight allows, with those nearest to 0 first."""
        chances, found = self._chances(spectrum, weights, sigma)[:, 0], list[float]()
        while chances.max() > _DOUBT / 10 or len(found) < 2:
            found.append(float(self._depths[chances.argmax()]))
            chances[np.abs(self._depths - found[-1]) <= self.spacing / 2] = -1
        return sorted(found, key=abs)

    def _chances(self, spectra: Array, weights: Array, sigma: Array) -> Array:
        """[depth, line of sight]"""
        chi_square, of_angles, mean = (np.zeros((len(self._depths), len(sigma)), t) for t in "ddD")
        for own in self._windows:
            part = Band(self._band.squares[own], self._band.widths[own], 0, 0, 0, 0)
            table = part.spectra(self._depths, self._band.origin)
            total = np.maximum(power_of(table) @ weights[own], 1e-30)
            seen = table.conj() @ (spectra[own] * weights[own])
            power = power_of(seen) / total / sigma**2
            # The power that it would have with every channel lined up.
            lined_up = (weights[own] * np.abs(spectra[own])).sum(axis=0) ** 2 / sigma**2
            lined_up /= np.maximum(weights[own].sum(axis=0), 1e-30)
            drift = _OF_CHANNELS**2 * lined_up / len(own)
            chi_square += _tolerant(lined_up - power, 1 + drift, drift, len(own) - 1)
            certainty = power / (1 + _OF_WINDOWS**2 * power)
            of_angles += certainty
            mean += certainty * seen / np.maximum(np.abs(seen), 1e-30)
        drift = _OF_WINDOWS**2 * of_angles / len(self._windows)
        chi_square += _tolerant(2 * (of_angles - np.abs(mean)), 1.0, drift, len(self._windows) - 1)
        chances = np.exp((chi_square.min(axis=0) - chi_square) / 2)
        return chances / chances.sum(axis=0)


def _tolerant(misfit: Array, variance: Array | float, drift: Array, dof: int) -> Array:
    """-2 ln of a misfit's chance. `drift` is the part of the variance that may be far larger."""
    misfit = np.maximum(misfit, 0)
    heavy = (_TAILS + dof) * np.log1p(misfit / np.maximum(drift, 1e-30) / _TAILS)
    return np.minimum(misfit / variance, heavy)


def _windows(squares: Array) -> list[Array]:
    """The channels of each."""
    order = np.argsort(squares)
    gaps = np.diff(squares[order])
    is_wide = (gaps > _GAP * gaps.sum()) & (gaps > _STEPS * np.median(gaps))
    return np.split(order, 1 + np.flatnonzero(is_wide | (gaps > _APART * squares[order][:-1])))
