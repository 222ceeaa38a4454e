"""As many samples as are gridded at once."""

from dataclasses import dataclass, replace

import numpy as np

from polclean.visibilities.misfit.tracks import Tracks
from polclean.visibilities.noise import Differences
from polclean.visibilities.rows import Array
from polclean.visibilities.sparse import Sparse
from polclean.visibilities.stokes import Samples


@dataclass
class Batch:
    #: With their imaging weights.
    samples: Samples
    differences: Differences
    #: Each sample's frequency, as [row, channel] or for all rows as [1, channel].
    hz: Array
    #: The weights that the file gives them, as [Stokes, row, channel] or [1, row, channel].
    own: Array
    tracks: Tracks
    #: Stokes I as [row, channel], if it was asked for.
    total: Array | None = None
    #: The latest model, and its visibilities.
    last: tuple[Sparse, Array] | None = None

    def __getitem__(self, rows: slice) -> "Batch":
        """The differences stay those of the whole."""
        one = self.samples
        hands = None if one.hands is None else one.hands[rows]
        return replace(
            self,
            samples=Samples(
                one.uvw[rows], one.frequencies, one.values[:, rows], one.weights[:, rows], hands
            ),
            hz=self.hz[rows] if len(self.hz) > 1 else self.hz,
            own=self.own[:, rows],
            tracks=self.tracks[rows],
            total=None if self.total is None else self.total[rows],
        )

    def forget(self) -> None:
        """Let go of the arrays, whoever still has a name for the batch."""
        vars(self.samples).clear()
        vars(self).clear()


def join(batches: list[Batch]) -> Batch:
    """Empty `batches` into one. If their channels differ, each sample becomes a row at 1 Hz."""
    every, parts = batches[:], [batch.samples for batch in batches]
    batches.clear()
    is_alike = all(np.array_equal(part.frequencies, parts[0].frequencies) for part in parts)

    def joined(arrays: list[Array]) -> Array:
        if not is_alike:
            arrays = [array.reshape(*array.shape[:-2], -1, 1) for array in arrays]
        return np.concatenate(arrays, -2)

    hz, frequencies, uvw = every[0].hz, parts[0].frequencies, [part.uvw for part in parts]
    if not is_alike:
        hz = np.concatenate([np.tile(part.frequencies, len(part.uvw)) for part in parts])[:, None]
        uvw = [(part.uvw[:, None] * part.frequencies[:, None]).reshape(-1, 3) for part in parts]
        frequencies = np.ones(1)
    hands = None
    if any(part.hands is not None for part in parts):
        hands = joined(
            [np.zeros(p.weights.shape[1:], np.int8) if p.hands is None else p.hands for p in parts]
        )
    values, weights = (joined([getattr(p, name) for p in parts]) for name in ("values", "weights"))
    starts = np.cumsum([0] + [part.weights[0].size for part in parts])
    totals = [batch.total for batch in every if batch.total is not None]
    repeats = [1 if is_alike else len(part.frequencies) for part in parts]
    return Batch(
        Samples(np.concatenate(uvw), frequencies, values, weights, hands),
        Differences.joined([batch.differences for batch in every], starts),
        hz,
        joined([batch.own for batch in every]),
        Tracks.joined([batch.tracks for batch in every], repeats),
        joined(totals) if totals else None,
    )
