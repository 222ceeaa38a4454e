"""The planes across the band: which channels each holds, and at what frequency its data lie."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from polclean.visibilities.rows import Array

#: A plane keeps its nominal frequency if its data lie within this part of its width of it. An even
#: axis is worth that much, since more programs can read one.
_NEAR = 0.02
#: A plane may pass its limit by this factor, so that a limit of two channels holds two.
_ROUNDING = 1.02
#: A gap of this part of the frequency, and of so many channels, parts two receivers' bands.
_GAP, _GAP_CHANNELS, _MOST_BANDS = 0.1, 4, 32


@dataclass(frozen=True)
class Subband:
    """The channels of one plane: those from `lowest` to `highest`, in Hz."""

    lowest: float
    highest: float
    #: The frequency that the plane is labelled with.
    centre: float
    width: float
    #: The frequency and the width of one even channel that has the plane's mean and variance of λ².
    equivalent: tuple[float, float]
    #: The sum of its samples' own weights, if that is known.
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The distinct frequencies of a selection in rising order, and their channels' widths."""

    frequencies: Array
    widths: Array
    #: Which window each is from, if they are from several.
    windows: Array | None = None

    @property
    def edges(self) -> Array:
        """The frequencies at which one band ends and the next begins."""
        hz, gaps = self.frequencies, np.diff(self.frequencies)
        least = np.maximum(
            _GAP * hz[:-1], _GAP_CHANNELS * np.maximum(self.widths[1:], self.widths[:-1])
        )
        widest = np.sort(np.argsort(-gaps / least, kind="stable")[: _MOST_BANDS - 1])
        return (hz[:-1] + gaps / 2)[widest[gaps[widest] > least[widest]]]

    def divide(self, count: int) -> list[Subband]:
        """Planes of equally many channels, except that none spans a gap wider than itself."""
        starts = self._channel_starts()
        starts = starts if len(starts) > count else np.arange(len(self.frequencies) + 1)
        total, widths = len(starts) - 1, self.widths[starts[:-1]]
        gaps = np.diff(self.frequencies[starts[:-1]]) - (widths[:-1] + widths[1:]) / 2
        usual = float(np.median(gaps)) if len(gaps) else 0.0
        plane = (widths.mean() + usual) * total / count
        widest = np.argsort(-gaps, kind="stable")[: count - 1]
        is_gap = gaps[widest] - max(usual, 0) > max(plane, 0)
        edges = [0, *np.sort(widest[is_gap] + 1), total]
        sizes, planes = np.diff(edges), np.ones(len(edges) - 1, int)
        for _ in range(count - len(planes)):
            planes[np.argmax(sizes / planes)] += 1
        return [
            self._band(slice(*starts[[first + n * size // many, first + (n + 1) * size // many]]))
            for first, size, many in zip(edges, sizes, planes, strict=False)
            for n in range(many)
        ]

    def extent(self, widths: Array, weights: Array) -> float:
        """The sum of these widths over the channels with weight. Overlapping ones count once."""
        return float((widths * self._own_shares())[weights > 0].sum())

    def grouped(self, widths: Array, limit: float, weights: Array) -> list[Subband]:
        """Planes of as many channels as have these `widths` within the limit, gaps included."""
        scales = widths / np.where(self.widths > 0, self.widths, np.inf)
        steps = np.diff(self.frequencies) * (scales[:-1] + scales[1:]) / 2
        places, starts = np.cumsum([0, *steps]), self._channel_starts().tolist()
        edges = [0]
        for start, stop in itertools.pairwise(starts[1:]):
            span = places[stop - 1] - places[edges[-1]] + (widths[edges[-1]] + widths[stop - 1]) / 2
            if not 0 < span <= limit * _ROUNDING:
                edges.append(start)
        shares = [slice(*ends) for ends in itertools.pairwise([*edges, starts[-1]])]
        return [
            replace(self._band(share, own / own.max() if own.any() else None), weight=own.sum())
            for share, own in ((share, weights[share]) for share in shares)
        ]

    def _own_shares(self) -> Array:
        """The part of each channel that the one before it does not cover."""
        apart = np.diff(self.frequencies, prepend=-np.inf)
        return np.minimum(apart / np.maximum(self.widths, 1e-30), 1)

    def _channel_starts(self) -> Array:
        """Where each channel begins among the frequencies, and where the last ends.

        Those of different windows are one channel if they overlap by more than half, as on two
        days with a Doppler shift between them.
        """
        hz, begins = self.frequencies, np.ones(len(self.frequencies) + 1, bool)
        if self.windows is not None:
            first = 0
            for n in (1 + np.flatnonzero(np.diff(hz) < self.widths[1:] / 2)).tolist():
                first = n - 1 if begins[n - 1] else first
                is_near = hz[n] - hz[first] < min(self.widths[n], self.widths[first]) / 2
                begins[n] = not is_near or self.windows[n] in self.windows[first:n]
        return np.flatnonzero(begins)

    def weighted(self, bands: list[Subband], weights: Array) -> list[Subband]:
        """These planes, given each channel's weight. One that has no weight stays as it is."""
        found = []
        for band in bands:
            first, last = np.searchsorted(self.frequencies, [band.lowest, band.highest])
            own = weights[share := slice(first, last + 1)]
            found.append(self._band(share, own / own.max()) if own.any() else band)
        pairs = list(zip(found, bands, strict=True))
        if all(abs(new.centre - old.centre) <= _NEAR * old.width for new, old in pairs):
            return [replace(new, centre=old.centre) for new, old in pairs]
        return found

    def _band(self, share: slice, weights: Array | None = None) -> Subband:
        own, widths = self.frequencies[share], self.widths[share]
        centre = float(np.average(own, weights=weights))
        squares = (centre / own) ** 2
        mean = np.average(squares, weights=weights)
        within = (2 * squares * widths / own) ** 2 / 12
        variance = np.average((squares - mean) ** 2 + within, weights=weights)
        hz = centre / math.sqrt(mean)
        return Subband(
            float(own[0]),
            float(own[-1]),
            centre,
            float(own[-1] - own[0] + (widths[0] + widths[-1]) / 2),
            (hz, float(hz * math.sqrt(3 * variance) / mean)),
        )
