"""Where a residual is noisier than elsewhere, as it is beside bright sources.

Only its finest detail counts, the Laplacian, so emission that was not cleaned is not taken for
noise. That is averaged as the root of its magnitude, on which a single source has little effect.
"""

import math

import numpy as np

from polclean.engine.interface import Array

#: The σ of each Gaussian that the detail is smoothed with, in beams.
_SCALES = (2, 4, 8, 16)
#: An island counts down to the first of these many standard deviations if it reaches the second.
_RIM, _PEAK = 1.0, 6.0
#: And only if σ is this much higher there.
_LEAST = 1.2


def raised_noise(residual: Array, beam_width: float) -> Array | None:
    """Return σ(x,y) over its median, and nowhere below 1. None if it is 1 everywhere."""
    from scipy import ndimage

    cell = max(1, round(beam_width))
    detail, is_measured = _detail(residual, max(1, round(beam_width / 4)), cell)
    if min(detail.shape) < 8 * _SCALES[0] or not detail.any():
        return None
    raised, spread = np.ones(detail.shape, np.float32), detail[is_measured].std()
    for scale in (scale for scale in _SCALES if 8 * scale <= min(detail.shape)):
        total, share = (
            ndimage.gaussian_filter(x, scale, mode="constant")
            for x in (detail, np.float32(is_measured))
        )
        mean = np.divide(total, share, out=total, where=is_measured)
        low, usual = np.percentile(mean[is_measured], [16, 50])
        # Few baselines correlate the noise over many beams, which only its own scatter shows.
        deviation = max(usual - low, spread / math.sqrt(4 * math.pi) / scale)
        height = (mean - usual) * np.sqrt(share) * is_measured / deviation
        islands, count = ndimage.label(height > _RIM)
        ratio = (mean / max(usual, 1e-30)) ** 2
        is_real = np.zeros(count + 1, bool)
        is_real[islands[(height > _PEAK) & (ratio > _LEAST)]] = True
        raised = np.maximum(raised, np.where(is_real[islands], ratio, 1))
    if not raised.max() > 1:
        return None
    ny, nx = residual.shape
    return ndimage.zoom(raised, cell, order=1, mode="nearest", grid_mode=True)[:ny, :nx]


def _detail(residual: Array, lag: int, cell: int) -> tuple[Array, Array]:
    """The mean root of |Laplacian| in cells of about a beam, and whether each has data."""
    step = max(1, cell // 3)  # Finer samples tell no more.
    padded = np.pad(residual, (lag, lag + cell), constant_values=np.nan)
    counts = [-(-n // cell) for n in residual.shape]
    sums, numbers = np.zeros((2, *counts), np.float32)

    def at(y: int, x: int) -> Array:
        return padded[y::cell, x::cell][: counts[0], : counts[1]]

    for y in range(lag, lag + cell, step):
        for x in range(lag, lag + cell, step):
            around = at(y - lag, x) + at(y + lag, x) + at(y, x - lag) + at(y, x + lag)
            root = np.sqrt(np.abs(4 * at(y, x) - around))
            sums += np.where(root > 0, root, 0)
            numbers += root > 0
    return sums / np.maximum(numbers, 1), numbers > 0
