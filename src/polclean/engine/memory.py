"""The memory that a clean will need, known before it starts."""

import math

from polclean.engine.algorithms.tiles import TILE_MEMORY
from polclean.engine.instrument.convolution import padded_shape
from polclean.engine.sky.band import Band
from polclean.settings import CleanSettings

#: Bytes for each depth and channel, while a table of spectra is made.
_TABLE_BYTES = 64


def depth_memory(band: Band) -> int:
    """Peak bytes of the tables of a search in Faraday depth, and of its maps."""
    depths = max(one.last - one.first + 1 for one in (band, band.wide))
    return _TABLE_BYTES * depths * len(band.squares)


def memory_needed(
    shape: tuple[int, ...], psf_shape: tuple[int, ...], settings: CleanSettings, itemsize: int = 4
) -> int:
    """Peak bytes for one plane, with its dirty image and PSF. `itemsize` is that of one real."""
    pixels = math.prod(shape)
    reach_y, reach_x = (min(m // 2, n - 1) for m, n in zip(psf_shape, shape, strict=True))
    height, width = padded_shape(shape, (reach_y, reach_y, reach_x, reach_x))
    psf = math.prod(psf_shape) + (2 * reach_y + 1) * (2 * reach_x + 1)
    convolution = height * width + 2 * shape[0] * width
    # In reals per pixel: dirty, residual and model (2 each); the power, a margin, and masks.
    images = 9
    if settings.mode == "separate":
        images += 10
    if settings.algorithm in ("auto", "multiscale"):
        images += 9
    tiles = min(TILE_MEMORY, 3 * pixels * itemsize) * (settings.algorithm in ("hogbom", "clark"))
    return (images * pixels + psf + convolution) * itemsize + tiles
