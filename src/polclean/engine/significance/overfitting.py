"""The noise that a model has taken up.

Errors that last have few independent values, so each false source takes a good part of them out of
the residual. σ then falls, and more of their peaks pass for sources. The secure sources alone leave
a residual that still has them all.
"""

import math
from collections.abc import Iterable

import numpy as np

from polclean.engine.interface import Array

#: A source is secure if it reaches the second of these many σ, and extends down to the first.
_RIM, _SECURE = 3.0, 6.0


class Sources:
    """Those of one plane's model, or of several planes' with these shares of the weight."""

    def __init__(self, models: Iterable[Array], shares: Array, beam_width: float) -> None:
        from scipy import ndimage

        self._width, spread = beam_width, beam_width / math.sqrt(8 * math.log(2))
        power = sum(
            share * np.abs(ndimage.gaussian_filter(model, spread)) ** 2
            for model, share in zip(models, shares / shares.sum(), strict=True)
        )
        self._heights = np.sqrt(power) * 2 * math.pi * spread**2
        #: The heights of all summits, rising, in Jy/beam.
        self.peaks = np.sort(
            self._heights[self._heights == ndimage.maximum_filter(self._heights, 3)]
        )

    def count(self, level: float) -> int:
        """How many reach this level, in Jy/beam."""
        from scipy import ndimage

        return int(ndimage.label(self._heights > level)[1])

    def noise_that_leaves(self, count: int) -> float:
        """The σ at which only so many peaks are secure."""
        return float(self.peaks[-min(count + 1, len(self.peaks))]) / _SECURE

    def doubtful(self, sigma: float) -> Array:
        """The pixels that are more than a beam from every secure source."""
        from scipy import ndimage

        islands, count = ndimage.label(self._heights > _RIM * sigma)
        is_secure = np.zeros(count + 1, bool)
        is_secure[islands[self._heights > _SECURE * sigma]] = True
        return ~ndimage.maximum_filter(is_secure[islands], 2 * round(self._width) + 1)
