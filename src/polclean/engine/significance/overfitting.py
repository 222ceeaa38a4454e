"""The noise that a model has taken up.

Errors that last have few independent values, so each false source takes a good part of them out of
the residual. σ then falls, and more of their peaks pass for sources. The secure sources alone leave
a residual that still has them all.
"""

import math
from collections.abc import Sequence

import numpy as np

from polclean.engine.interface import Array

#: A source is secure if it reaches the second of these many σ, and extends down to the first.
_RIM, _SECURE = 3.0, 6.0


class Sources:
    """Those of one plane's model, or of several planes' with these shares of the weight."""

    def __init__(self, models: Sequence[Array], shares: Array, beam_width: float) -> None:
        from scipy import ndimage

        self._width, spread = beam_width, beam_width / math.sqrt(8 * math.log(2))
        power = sum(
            share * np.abs(ndimage.gaussian_filter(model, spread)) ** 2
            for model, share in zip(models, shares / shares.sum(), strict=True)
        )
        self._heights = np.sqrt(power) * 2 * math.pi * spread**2

    def count(self, level: float) -> int:
        """How many reach this level, in Jy/beam."""
        from scipy import ndimage

        return int(ndimage.label(self._heights > level)[1])

    def doubtful(self, sigma: float) -> Array:
        """The pixels that are more than a beam from every secure source, or brightest one."""
        from scipy import ndimage

        level = min(_SECURE * sigma, float(self._heights.max()) / 2)
        islands, count = ndimage.label(self._heights > level * _RIM / _SECURE)
        is_secure = np.zeros(count + 1, bool)
        is_secure[islands[self._heights > level]] = True
        return ~ndimage.maximum_filter(is_secure[islands], 2 * round(self._width) + 1)
