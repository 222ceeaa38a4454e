"""The image's noise, measured on the visibilities.

Weights are seldom 1/σ², and a filled field leaves no empty sky. But from one sample of a baseline
to the next the sky changes smoothly, so the second difference a − 2b + c holds little but noise.
What it keeps of a bright sky can only raise the estimate. Stokes V has the same noise and almost
no sky, so its differences are measured too, and the lower figure stands.

A model takes up noise from the few samples that robust or uniform weights favour. So V is overruled
only as far as the differences are lower with natural weights too.
"""

from dataclasses import dataclass

import numpy as np

from polclean.visibilities.rows import Array, Rows
from polclean.visibilities.stokes import Samples, can_form, form

_STENCIL = np.array([1.0, -2.0, 1.0])
#: With fewer differences, σ would be less certain than an estimate from the image.
_FEWEST = 100
#: Stokes V that is this much quieter was not measured: one hand is a copy of the other.
_COPIED = 1e-3
#: A difference of V with this many times the usual power is a spike that the image does not have.
_SPIKE = 100.0


@dataclass
class Neighbours:
    """Triples of usable samples that follow each other."""

    #: [3, n]: flat indices in [row, channel].
    places: Array
    #: [n]: the second difference of Stokes V. NaN where it cannot be formed.
    circular: Array

    @classmethod
    def of(cls, rows: Rows, samples: Samples, share: float) -> "Neighbours":
        """Take about this share of the chunk's triples."""
        places = _triples(rows, samples, share)
        circular = np.full(places.shape[1], np.nan, np.complex64)
        if can_form("V", rows.correlations):
            row, channel = np.divmod(places.ravel(), len(rows.frequencies))
            at = row[:, None], np.argsort(rows.frequencies, kind="stable")[channel][:, None]
            few = Rows(
                *(rows.uvw[row], rows.time[row], rows.antennas[row]),
                np.ones(1),
                rows.correlations,
                rows.data[at],
                rows.weights[at],
                rows.flags[at],
            )
            v = form(few, "V", np.ones((len(row), 1), bool))
            good = v.weights.reshape(3, -1).all(axis=0)
            if samples.hands is not None:  # One hand is noisier than the two that give V.
                good &= samples.hands.take(places[0]) == 0
            circular[good] = (_STENCIL @ v.values.reshape(3, -1))[good]
        return cls(places, circular)


def _triples(rows: Rows, samples: Samples, share: float) -> Array:
    """They follow in time if they can.

    Channels are a second choice, since a correlator's window makes neighbours' noise alike.
    Every other channel is far enough apart.
    """
    usable, channels = samples.weights.all(axis=0), len(samples.frequencies)
    baseline = rows.antennas[:, 0].astype(np.int64) << 32 | rows.antennas[:, 1]
    order = np.lexsort((rows.time, baseline))
    baseline, steps = baseline[order], np.diff(rows.time[order])
    before, after = steps[:-1], steps[1:]
    even = (baseline[:-2] == baseline[2:]) & (np.abs(after - before) < 0.25 * before)
    if even.any():
        starts, columns, across, along = np.flatnonzero(even), channels, 1, 0
    else:
        starts, columns, across, along = np.arange(len(order)), max(channels - 4, 0), 0, 2
    count = len(starts) * columns
    if share < 1:  # At random, since a regular step could fall in with the baselines.
        picks = np.sort(np.random.default_rng(0).integers(count or 1, size=round(share * count)))
    else:
        picks = np.arange(count)
    first, column = np.divmod(picks, max(columns, 1))
    triples = np.stack(
        [order[starts[first] + n * across] * channels + column + n * along for n in range(3)]
    )
    good = usable.ravel()[triples].all(axis=0)
    if samples.hands is not None:
        good &= np.ptp(samples.hands.ravel()[triples], axis=0) == 0
    return triples[:, good]


@dataclass
class Differences:
    """What each triple says of the image's noise."""

    places: Array
    circular: Array
    #: [Stokes, n]: the variance of a difference, if a sample's were 1 / its own weight.
    variances: Array
    #: [Stokes, n]: the share of the image's variance that its samples bring, on that assumption.
    shares: Array

    @classmethod
    def of(cls, triples: Neighbours, own: Array, imaging: Array) -> "Differences":
        """Both kinds of weight are [Stokes, row, channel]."""
        own, imaging = (w.reshape(len(w), -1) for w in (own, imaging))
        is_used = own.take(triples.places, 1).all(axis=(0, 1))
        at, circular = triples.places[:, is_used], triples.circular[is_used]
        own, imaging = (w.take(at, 1).astype(float) for w in (own, imaging))
        return cls(at, circular, _STENCIL**2 @ (1 / own), (imaging**2 / own).sum(axis=1))

    def levels(self, index: int, values: Array) -> Array:
        """Each difference's power in one Stokes parameter, over what the weights predict."""
        found = _STENCIL @ values.take(self.places)
        return np.abs(found) ** 2 / (2 * self.variances[index % len(self.variances)])

    @classmethod
    def joined(cls, parts: list["Differences"], starts: Array) -> "Differences":
        """`starts` has the flat index at which each part's samples now begin."""
        return cls(
            np.concatenate([part.places + starts[n] for n, part in enumerate(parts)], -1),
            *(
                np.concatenate([getattr(part, name) for part in parts], -1)
                for name in ("circular", "variances", "shares")
            ),
        )


class NoiseMeter:
    """Adds up differences over a pass through the data."""

    def __init__(self, count: int) -> None:
        #: [own, V's, or own with natural weights; Stokes]: Σ share × (power over its nominal
        #: value), Σ share, and how many.
        self._sums, self._shares, self._counts = np.zeros((3, 3, count))

    def add(self, differences: Differences, index: int, values: Array) -> None:
        """Take in one Stokes parameter's values, [row, channel]."""
        variances, shares = (
            rows[index % len(rows)] for rows in (differences.variances, differences.shares)
        )
        own = _STENCIL @ values.take(differences.places)
        both = np.abs([own, differences.circular]) ** 2 / (2 * variances)
        if (formed := np.isfinite(both[1])).any():
            usual = np.maximum(both[0], np.median(both[1, formed]))
            both[1, both[1] > _SPIKE * usual] = np.nan
        kinds = (both[0], shares), (both[1], shares), (both[0], 1 / variances)
        for kind, (levels, weights) in enumerate(kinds):
            good = np.isfinite(levels)
            self._sums[kind, index] += np.sum(weights * levels, where=good)
            self._shares[kind, index] += weights.sum(where=good)
            self._counts[kind, index] += good.sum()

    @property
    def has_circular_noise(self) -> bool:
        """Whether Stokes V has noise, as it has not in a noiseless simulation."""
        own, circular, _ = self._sums.sum(axis=1) / np.maximum(self._shares.sum(axis=1), 1e-300)
        return bool(self._counts[1].min() >= _FEWEST and circular > _COPIED**2 * own)

    def sigma(self, nominal: Array) -> float | None:
        """Return σ in Jy/beam. `nominal` is each image's variance if the weights were 1/σ²."""
        if self._counts[0].min() < _FEWEST:
            return None
        own, circular, natural = (
            float(np.sqrt(np.mean(nominal * sums / shares)))
            if counts.min() >= _FEWEST and shares.all()
            else 0.0
            for sums, shares, counts in zip(self._sums, self._shares, self._counts, strict=True)
        )
        return min(circular, max(own, natural)) if circular > _COPIED * own else own
