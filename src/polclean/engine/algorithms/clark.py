"""Complex Clark CLEAN.

A minor cycle runs Högbom's loop on the brightest tiles alone, with a central patch of the PSF.
A major cycle then subtracts its components from the whole image with the whole PSF.
"""

import numpy as np

from polclean.engine.algorithms.base import Algorithm, Tuning
from polclean.engine.algorithms.tiles import TILE_MEMORY, TileLoop
from polclean.engine.instrument.psf import Psf
from polclean.engine.significance.search import Peak, PlaneSearch

#: The patch is the smallest of these half-widths that leaves out no sidelobe above `_NEGLIGIBLE`,
#: or the largest that many joined channels have room for.
_HALF_WIDTHS = (32, 64, 128, 256)
_NEGLIGIBLE = 0.02
#: A minor cycle goes down to this many times the largest sidelobe left out, within these bounds.
_SAFETY = 3.0
_DEPTHS = (0.3, 0.8)


class Clark(Algorithm):
    niter = 5_000_000

    def __init__(self, search: PlaneSearch, tuning: Tuning) -> None:
        super().__init__(search, tuning)
        for half in _HALF_WIDTHS:
            outside = max(largest_sidelobe_beyond(plane.psf, half) for plane in search.each())
            next_size = search.count * (4 * half) ** 2 * search.real.itemsize
            if outside <= _NEGLIGIBLE or next_size > TILE_MEMORY / 2:
                break
        patches = [
            Psf.of(plane.psf.patch(half, half), search.real, search.shape)
            for plane in search.each()
        ]
        self._tiles = TileLoop(search, patches)
        self._depth = float(np.clip(_SAFETY * outside, *_DEPTHS))

    def cycle(self, peak: Peak, budget: int) -> int:
        stop = max(self.search.limit, self._depth * peak.flux)
        found, count = self._tiles.run(self.tuning.gain, stop, budget, exact=False)
        for plane, components in zip(self.search.each(), found, strict=True):
            plane.add_components(components)
        return count


def largest_sidelobe_beyond(psf: Psf, half: int) -> float:
    """The largest |B| outside the central square of that half-width."""
    pixels, (y, x) = psf.pixels, psf.centre
    top, left = max(y - half, 0), max(x - half, 0)
    band = pixels[top : y + half + 1]
    parts = pixels[:top], pixels[y + half + 1 :], band[:, :left], band[:, x + half + 1 :]
    return max(float(max(part.max(initial=0), -part.min(initial=0))) for part in parts)
