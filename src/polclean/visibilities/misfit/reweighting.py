"""The weight that is taken from samples. Only |V| enters, so the axes of Q and U do not matter."""

from dataclasses import dataclass, field

import numpy as np

from polclean.visibilities.misfit.spikes import Spikes
from polclean.visibilities.misfit.sums import Sums
from polclean.visibilities.misfit.tracks import Tracks, in_band
from polclean.visibilities.rows import Array


def _unchanged() -> Sums:
    return Sums(np.empty(0, np.int64), {"factor": np.empty(0)})


@dataclass(frozen=True)
class Reweighting:
    #: These lose all of it.
    spikes: Spikes = field(default_factory=Spikes.none)
    #: The "factor" of those cells, and those frequencies, that lose some.
    cells: Sums = field(default_factory=_unchanged)
    channels: Sums = field(default_factory=_unchanged)

    def apply(
        self, tracks: Tracks, hz: Array, edges: Array, weights: Array, values: Array
    ) -> Array | None:
        """Lower `weights`, and clear the spikes' `values`. Return the factors, unless all are 1."""
        spikes = self.spikes.among(tracks.ids, hz)
        if not (self.is_graded or len(spikes[0])):
            return None
        factors = np.ones(weights.shape[1:], np.float32)
        factors *= self.of_cells(tracks, edges.searchsorted(hz)) * self.of_channels(hz)
        factors[spikes] = values[(slice(None), *spikes)] = 0
        weights *= factors
        return factors

    def of_cells(self, tracks: Tracks, bands: Array) -> Array:
        """[row, channel], or with axes of length 1. `bands` has the band of each frequency."""
        factors = np.ones((1, 1), np.float32)
        for band in np.unique(bands).tolist() if len(self.cells.keys) else ():
            own = self.cells.look_up("factor", in_band(tracks.cells, band), 1.0)
            factors = np.where(bands == band, own.astype(np.float32)[:, None], factors)
        return factors

    def of_channels(self, hz: Array) -> Array:
        return self.channels.look_up("factor", hz, 1.0).astype(np.float32)

    @property
    def is_graded(self) -> bool:
        return bool(len(self.cells.keys) or len(self.channels.keys))
