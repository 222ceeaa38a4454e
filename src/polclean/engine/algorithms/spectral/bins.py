"""Adjacent channels that the solver's steps take as one.

The fit's matrix is a sum over the channels. Where the components span few depths, its terms change
slowly, so the midpoint rule serves: a bin has its middle channel's spectra, and its channels' mean
PSF. The cost of a step then follows the emission in depth, and not the number of channels.
"""

import numpy as np

from polclean.engine.interface import Array
from polclean.engine.jit import LANES

#: Channels that are worked on together. Their fluxes fill a vector.
BATCH = LANES // 2
#: Within a bin, no two spectra turn against each other by more than this many radians. The midpoint
#: rule then errs by a tenth, and only in the RMSF's furthest sidelobes.
_TURN = 1.5
#: The widest bin in ln ν. The main lobe and the envelopes change little across it.
_WIDEST = 0.1


class Bins:
    """A bin is known by its middle channel."""

    def __init__(self, hz: Array, weights: Array, turns: Array | None = None) -> None:
        """`turns` is `Basis.turns` of the components. Without it, each channel is a bin."""
        order, self._weights = np.argsort(hz), weights
        self._members: dict[int, Array] = {}
        start = 0
        while start < len(order):
            rest, count = order[start:], 1
            if turns is not None:
                fits = np.abs(turns[rest] - turns[rest[0]]) <= _TURN
                count = int(np.count_nonzero(fits & (np.log(hz[rest] / hz[rest[0]]) <= _WIDEST)))
                count -= 1 - count % 2
            self._members[int(rest[count // 2])] = rest[:count]
            start += count
        middles = np.array(list(self._members))
        #: By channel: the weight of its bin over its own.
        self.gains = np.zeros(len(hz))
        self.gains[middles] = [weights[own].sum() / weights[n] for n, own in self._members.items()]
        middle = middles[[len(middles) // 2]]
        others = middles[middles != middle]
        step = -(-len(others) // BATCH)
        #: The middle bin, and then sets that each span the band.
        self.batches = [middle, *(others[(n + step // 2) % step :: step] for n in range(step))]

    def shares(self, middle: int) -> list[tuple[int, float]]:
        """A bin's channels, each with its part of the bin's weight."""
        weights = self._weights[own := self._members[middle]]
        return list(zip(own.tolist(), (weights / weights.sum()).tolist(), strict=True))
