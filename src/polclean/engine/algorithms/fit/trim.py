"""What the fit leaves just above the threshold goes to single pixels, and only its excess.

These peaks are as likely noise as sky, so they must not get their full flux. All are taken at once,
and in proportion to their excess, which a rounding error cannot tip as it can a choice among them.
"""

import numpy as np

from polclean.engine.algorithms.base import Algorithm
from polclean.engine.significance.search import Peak

#: Peaks are cut to this part of the threshold, so that they pass under it in a few cycles.
_UNDER = 0.9
#: What is still left after this many cycles is reached sooner one pixel at a time.
_CYCLES = 50


class Trim(Algorithm):
    _cycles = 0

    def is_done(self, peak: Peak) -> bool:
        return super().is_done(peak) or self._cycles >= _CYCLES

    def cycle(self, peak: Peak, budget: int) -> int:
        search, self._cycles = self.search, self._cycles + 1
        y, x, _ = search.clip(peak, _UNDER * search.limit / peak.flux, taper=False)
        least = search.threshold_power(y * search.shape[1] + x, search.limit)
        floor, height = _UNDER * search.flux_at(least), search.flux_at(search.power[y, x])
        excess = np.maximum(height - floor, 0) / np.where(height > 0, height, 1)
        for plane in search.each():
            found = plane.components(y, x, excess)
            response = plane.convolver.convolve(found)
            seen, norm = plane.correlate(response, found)
            plane.add(found, norm / max(seen.real, norm) if norm else 0.0, response)
        return 1
