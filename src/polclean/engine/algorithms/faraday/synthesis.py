"""RM synthesis, F(φ) = Σ X conj(spectrum of φ), on lines of sight that are never all in memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.significance.noise import power_of, robust_sigma
from polclean.engine.sky.band import Band
from polclean.engine.workspace import Workspace

_T = TypeVar("_T")
#: Lines of sight that are transformed together, within the cache; and the most values of F in them.
_CHUNK, _CHUNK_VALUES = 256, 1 << 18
#: Values in a block of all channels.
_BLOCK = 1 << 22
#: Channels that are read before the storage may let go of them.
_READ_TOGETHER = 32
#: Values from which the noise of F is measured. They give it to about 0.5%.
NOISE_VALUES = 1 << 17


class Synthesis:
    """The transform to the band's depths, scaled so that the noise is the same at all of them."""

    def __init__(
        self,
        band: Band,
        weights: Array,
        real: DTypeLike,
        origin: float | None = None,
    ) -> None:
        self._band = band
        self._step = min(_CHUNK, max(_CHUNK_VALUES // len(band.depths), 1))
        # φ and −φ share their cosines and sines, which halves the work.
        sizes = np.abs(np.arange(band.first, band.last + 1))
        self._least = int(sizes.min())
        depths = band.step * np.arange(self._least, sizes.max() + 1)
        spectra = band.spectra(depths, origin) / band.sensitivity(depths, weights)[:, None]
        self._table = np.concatenate([spectra.real, spectra.imag]).astype(real)

    def spectra(self, values: Array) -> Array:
        """F as [depth, line of sight], of weighted values [channel, line of sight]."""
        out = np.empty((len(self._band.depths), values.shape[1]), values.dtype)
        for start in range(0, values.shape[1], self._step):
            part = self._chunk(values, start)
            out[:, start : start + part.shape[1]] = part
        return out

    def peaks(self, values: Array, workspace: Workspace) -> tuple[Array, Array]:
        """The highest |F| on each line of sight, and its place on the grid, between the steps."""
        count = values.shape[1]
        heights, places = np.empty(count, self._table.dtype), np.empty(count, np.float32)

        def find(start: int, stop: int) -> None:
            _summits(self._chunk(values, start), heights[start:stop], places[start:stop])

        with _blas().limit(limits=1):  # The workspace has the threads.
            workspace.spread(find, count, self._step)
        return heights, places

    def highest(self, read: Callable[[int, slice], Array], out: Array, space: Workspace) -> None:
        """Fill `out`, [2, y, x], with `peaks`. `read` gives weighted rows of a channel."""
        count = self._table.shape[1]
        for rows, block in blocks(range(count), read, out.shape[1:], count, space):
            out[:, rows] = np.reshape(self.peaks(block, space), (2, -1, out.shape[2]))

    def scatter(self, values: Array) -> float:
        """A robust σ of F, over all depths of these lines of sight."""
        return robust_sigma(power_of(self.spectra(values)).ravel(), 2) if values.size else 0.0

    def _chunk(self, values: Array, start: int) -> Array:
        real, part = self._table.dtype, values[:, start : start + self._step]
        out = np.empty((len(self._band.depths), part.shape[1]), values.dtype)
        _combine(self._table @ part.view(real), self._least, self._band.first, out.view(real))
        return out


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def blocks(
    channels: Sequence[_T],
    read: Callable[[_T, slice], Array],
    shape: tuple[int, ...],
    length: int,
    workspace: Workspace,
) -> Iterator[tuple[slice, Array]]:
    """Yield bands of an image's rows, with every channel of them.

    `read` gives rows of a channel, as [..., y, x]. A block is [channel, ..., pixel]. `length` is
    the longest axis, of channels or depths, that will be made of a block.
    """
    ny, nx = shape
    height = max(_BLOCK // (nx * length), 1)
    for rows in (slice(top, min(top + height, ny)) for top in range(0, ny, height)):
        first = read(channels[0], rows)
        block = np.empty((len(channels), *first.shape), first.dtype)
        for index, channel in enumerate(channels):
            block[index] = read(channel, rows)
            if index % _READ_TOGETHER == 0:
                workspace.storage.release()
        yield rows, block.reshape(*block.shape[:-2], -1)


@kernel
def _combine(sums: Array, least: int, first: int, out: Array) -> None:
    """F(±φ) = Σ X cos ∓ i Σ X sin. `sums` has those with the cosines, and then the others."""
    for row in range(len(out)):
        size, sign = abs(first + row) - least, sums.dtype.type(1 if first + row > 0 else -1)
        target, with_cos, with_sin = out[row], sums[size], sums[len(sums) // 2 + size]
        for x in range(len(target) // 2):
            target[2 * x] = with_cos[2 * x] + sign * with_sin[2 * x + 1]
            target[2 * x + 1] = with_cos[2 * x + 1] - sign * with_sin[2 * x]


@kernel
def _summits(spectra: Array, heights: Array, places: Array) -> None:
    """A parabola in log power finds a summit that lies between depths."""
    count = spectra.shape[1]
    best, where = np.zeros(count, heights.dtype), np.zeros(count, np.int32)
    for k in range(len(spectra)):
        row = spectra[k]
        for x in range(count):
            power = row[x].real * row[x].real + row[x].imag * row[x].imag
            where[x] = np.int32(k) if power > best[x] else where[x]
            best[x] = power if power > best[x] else best[x]
    for x in range(count):
        k, shift, rise = where[x], 0.0, 0.0
        if 0 < k < len(spectra) - 1:
            one, other = spectra[k - 1, x], spectra[k + 1, x]
            below = math.log(best[x] / (one.real**2 + one.imag**2 + 1e-37))
            above = math.log(best[x] / (other.real**2 + other.imag**2 + 1e-37))
            if below + above > 0:
                shift = min(max((below - above) / (below + above) / 2, -0.5), 0.5)
                rise = min((below - above) * shift / 8, 0.1)
        heights[x], places[x] = math.sqrt(best[x]) * (1 + rise + rise * rise / 2), k + shift
