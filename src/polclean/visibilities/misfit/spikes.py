"""Single samples that no sky can explain.

The sky's visibilities fall with the length of the baseline, or stay level. So a spike is far above
nearly all samples of its own length, and of every shorter one. It is also far above the rest in
units of its own σ. A channel that is full of such samples may hold a line, and is left alone here.
"""

from dataclasses import dataclass

import numpy as np

from polclean.visibilities.misfit.sums import Sums, Tally
from polclean.visibilities.misfit.tracks import sample_ids
from polclean.visibilities.rows import SPEED_OF_LIGHT, Array
from polclean.visibilities.stokes import Samples

#: A spike has this many times the power that a tenth of the samples reach: before any model has
#: been subtracted, and after. Noise does so once in 1e8 samples at most.
IN_DATA, IN_RESIDUAL = 32.0, 8.0
#: Lengths and powers are counted in half octaves.
_LENGTHS, _POWERS = 128, 512
#: The most samples that are remembered, to be judged when all have been seen.
_MOST = 2**18
#: A tenth of fewer samples tells nothing. The very shortest baselines may see far more sky.
_FEW = 10
#: A channel is full of them if they are this part of it, and this many times as common as usual.
_FULL, _COMMON = 0.05, 5.0


@dataclass(frozen=True)
class Spikes:
    #: The ids of their rows, and their own.
    rows: Array
    samples: Array

    @classmethod
    def none(cls) -> "Spikes":
        return cls(*np.empty((2, 0), np.int64))

    def __or__(self, other: "Spikes") -> "Spikes":
        return Spikes(np.union1d(self.rows, other.rows), np.union1d(self.samples, other.samples))

    def among(self, ids: Array, hz: Array) -> tuple[Array, Array]:
        """Their rows and channels. `hz` is [row, channel], or [1, channel] for all rows."""
        rows = np.flatnonzero(np.isin(ids, self.rows)) if len(self.rows) else np.empty(0, int)
        own = sample_ids(ids[rows, None], hz[rows % len(hz)])
        row, channel = np.nonzero(np.isin(own, self.samples))
        return rows[row], channel


class SpikeFinder:
    def __init__(self, contrast: float) -> None:
        self._contrast = contrast
        #: [length, power]: counts of |V|². A last row has those of w |V|².
        self._counts = np.zeros((_LENGTHS + 1, _POWERS), np.int64)
        self._channels = Tally()
        self._kept: list[dict[str, Array]] = []

    def add_data(self, samples: Samples, ids: Array) -> None:
        """Take in samples as they were read."""
        with np.errstate(over="ignore"):
            power = (samples.values.real**2 + samples.values.imag**2).sum(axis=0)
        weights, metres = samples.weights.max(axis=0), np.hypot(*samples.uvw[:, :2].T)
        self.add(power, weights, weights, ids, metres, samples.frequencies[None])

    def add(
        self, power: Array, weights: Array, imaging: Array, ids: Array, metres: Array, hz: Array
    ) -> None:
        """The first three are [row, channel]. `metres` is the length of each row's baseline."""
        used = weights > 0
        with np.errstate(over="ignore"):
            waves = metres.astype(np.float32)[:, None] * (hz / SPEED_OF_LIGHT).astype(np.float32)
            lengths = (_half_octaves(waves) - _half_octaves(np.ones(1, "f4"))).clip(0, _LENGTHS - 1)
            levels = _half_octaves(power * weights)
        codes = (lengths * _POWERS + _half_octaves(power))[used]
        self._counts[:-1] += np.bincount(codes, minlength=_LENGTHS * _POWERS).reshape(-1, _POWERS)
        self._counts[-1] += (own := np.bincount(levels[used], minlength=_POWERS))
        self._channels.add(Sums.of(hz.ravel(), {"count": per_channel(used, hz)}))
        usual = min(_reached(counts, 0.5) for counts in (own, self._counts[-1]))
        row, channel = at = np.nonzero(used & (levels > usual + 2 * np.log2(IN_RESIDUAL)))
        self._kept.append(
            {
                "level": levels[at],
                "power": power[at],
                "length": lengths[at],
                "row": ids[row],
                "hz": hz[row % len(hz), channel],
                "variance": np.square(imaging[at], dtype=float) * power[at],
            }
        )
        if sum(len(part["row"]) for part in self._kept) > 2 * _MOST:
            kept = self._candidates()
            worst = np.argpartition(kept["level"], -_MOST)[-_MOST:]
            self._kept = [{name: values[worst] for name, values in kept.items()}]

    def spikes(self) -> tuple[Spikes, float]:
        """Also returns Σ g² |V|² of them, where g is the imaging weight."""
        if not self._kept or not len((kept := self._candidates())["row"]):
            return Spikes.none(), 0.0
        steps, counts = 2 * np.log2(self._contrast), self._counts[:-1]
        sizes = counts.sum(axis=1)
        sky = np.maximum.accumulate([_reached(one, 0.1, least=2) for one in counts])
        highest = np.array([_reached(one, 0.1) for one in counts])
        sky = np.where(np.cumsum(sizes) < 3 * _FEW, np.maximum(sky, highest), sky)
        # But no sky is a million times brighter than all else.
        sky = np.minimum(sky, _reached(counts.sum(axis=0), 0.1, least=2) + 80)
        is_spike = _half_octaves(kept["power"]) > sky[kept["length"]] + steps
        is_spike &= kept["level"] > _reached(self._counts[-1], 0.1) + steps
        channels = self._channels.total()
        places = np.searchsorted(channels.keys, kept["hz"])
        found = np.bincount(places, is_spike, len(channels.keys))
        elsewhere = (found.sum() - found) / (channels["count"].sum() - channels["count"] + 1e-9)
        is_full = found > np.maximum(_FULL, _COMMON * elsewhere) * channels["count"] + _FEW
        is_spike &= ~is_full[places] | (np.count_nonzero(channels["count"]) == 1)
        rows = kept["row"][is_spike]
        spikes = Spikes(rows, sample_ids(rows, kept["hz"][is_spike])) | Spikes.none()
        return spikes, float(kept["variance"][is_spike].sum())

    def _candidates(self) -> dict[str, Array]:
        return {name: np.concatenate([p[name] for p in self._kept]) for name in self._kept[0]}


def per_channel(values: Array, hz: Array) -> Array:
    """Sum [row, channel] as far as the rows share their frequencies. It is then like `hz.ravel`."""
    return values.sum(axis=0, dtype=float) if len(hz) == 1 else values.ravel()


def _half_octaves(values: Array) -> Array:
    """The exponent and the first bit of positive numbers."""
    return values.astype(np.float32, copy=False).view(np.int32) >> 22 & _POWERS - 1


def _reached(counts: Array, part: float, least: int = 1) -> int:
    """The level that this part of the samples reach, and at least so many. 0 if none does."""
    above = np.cumsum(counts[::-1])
    return max(len(counts) - 1 - int(np.searchsorted(above, max(part * above[-1], least))), 0)
