"""Complex Högbom CLEAN (Pratley & Johnston-Hollitt 2016).

Find the peak of |R|². Add γR there to the model, and subtract γR times the shifted PSF.
A cycle is a run of such iterations, after which the noise is estimated again.
"""

import math

import numpy as np

from polclean.engine.algorithms.base import Algorithm, Tuning
from polclean.engine.algorithms.tiles import TILE_MEMORY, TileLoop, joint_reach
from polclean.engine.significance.search import Peak, PlaneSearch

#: A cycle ends when the peak has fallen to this fraction.
_DEPTH = 0.5
#: Iterations in a cycle of the plain loop.
_PLAIN_CYCLE = 200


class Hogbom(Algorithm):
    niter = 5_000_000

    def __init__(self, search: PlaneSearch, tuning: Tuning) -> None:
        super().__init__(search, tuning)
        self._tiles = self._make_tile_loop()

    def _make_tile_loop(self) -> TileLoop | None:
        """The fast loop, if the response is one real PSF, and a cube's PSFs fit in memory."""
        search = self.search
        psfs = [plane.psf for plane in search.planes]
        stacked = 4 * math.prod(joint_reach(psfs)) * search.count * search.real.itemsize
        if search.count > 1 and stacked > TILE_MEMORY:
            return None
        invariant = all(plane.convolver.is_one_psf for plane in search.planes)
        return TileLoop(search, psfs) if invariant else None

    def cycle(self, peak: Peak, budget: int) -> int:
        stop = max(self.search.limit, _DEPTH * peak.flux)
        if self._tiles is None:
            return self._plain_cycle(peak, stop, min(budget, _PLAIN_CYCLE))
        found, count = self._tiles.run(self.tuning.gain, stop, budget, exact=True)
        for plane, components in zip(self.search.each(), found, strict=True):
            plane.add_components(components)
        return count

    def _plain_cycle(self, peak: Peak, stop: float, budget: int) -> int:
        for count in range(1, budget + 1):
            for plane in self.search.each():
                plane.add_components(
                    plane.components(np.array([peak.y]), np.array([peak.x]), self.tuning.gain)
                )
            if (peak := self.search.quick_peak()).flux <= stop:
                return count
        return budget
