"""Between visibilities and real images, through ducc0's w-gridder.

    image(l, m) = Re Σ V exp(−2πi (ul + vm + w(n − 1)))

and `predict` is its adjoint. Neither divides by n, so a point of 1 Jy peaks at 1 anywhere.
"""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any

import numpy as np
from ducc0 import misc, wgridder

from polclean.visibilities.grid import Grid
from polclean.visibilities.rows import SPEED_OF_LIGHT, Array

#: The best accuracy that ducc0 offers in single precision, with a margin.
SINGLE_ACCURACY = 2e-5
_SMALLEST = 32
#: ducc0 counts channels in 16 bits, and wraps round without a word.
_MOST_CHANNELS = 2**15


class Gridder:
    def __init__(self, grid: Grid, threads: int = 1, flat: bool = False) -> None:
        """With `flat`, w is taken to be zero."""
        self.grid, self._threads, self._flat = grid, threads, flat
        # ducc0 takes only even sizes, and none that is very small.
        self._padded = tuple(max(_SMALLEST, n + n % 2) for n in grid.shape)
        self._inner = tuple(
            slice(m // 2 - n // 2, m // 2 - n // 2 + n)
            for n, m in zip(grid.shape, self._padded, strict=True)
        )
        #: The time spent inside ducc0.
        self.seconds = 0.0

    def each(
        self, work: Callable[["Gridder", Array], Array], parts: Sequence[Array]
    ) -> list[Array]:
        """Return work(gridder, part) for each part, such as Q and U.

        The parts share out the threads if they can: ducc0's own threads wait for each other at
        every plane in w.
        """
        share, left = divmod(self._threads or misc.thread_pool_size(), len(parts))
        if left or len(parts) == 1:
            return [work(self, part) for part in parts]
        gridders = [Gridder(self.grid, share, self._flat) for _ in parts]
        with ThreadPoolExecutor(len(parts), thread_name_prefix="polclean") as pool:
            results = list(pool.map(work, gridders, parts))
        self.seconds += max(gridder.seconds for gridder in gridders)
        return results

    def image(
        self, uvw: Array, frequencies: Array, values: Array, accuracy: float = SINGLE_ACCURACY
    ) -> Array:
        """Return [y, x] from weighted values, [row, channel], to `accuracy` of the image's rms."""
        real, both = _types(accuracy)
        images = (
            self._call(
                wgridder.vis2dirty,
                uvw,
                frequencies[run],
                accuracy,
                vis=values[:, run].astype(both, copy=False),
                dirty=np.zeros(self._padded, real),
            )
            for run in _runs(frequencies)
        )
        return reduce(np.add, images)[self._inner]

    def predict(
        self,
        uvw: Array,
        frequencies: Array,
        model: Array,
        accuracy: float = SINGLE_ACCURACY,
        wanted: Array | None = None,
    ) -> Array:
        """Return [row, channel] from a model in Jy/pixel. It is zero where not `wanted`."""
        real, both = _types(accuracy)
        values: Array = np.zeros((len(uvw), len(frequencies)), both)
        if model.any() and (wanted is None or wanted.any()):
            padded: Array = np.zeros(self._padded, real)
            padded[self._inner] = model
            for run in _runs(frequencies):
                mask = None if wanted is None else wanted[:, run].view(np.uint8)
                arrays = {"dirty": padded, "vis": values[:, run], "mask": mask}
                self._call(wgridder.dirty2vis, uvw, frequencies[run], accuracy, **arrays)
        return values

    def w_phase(self, uvw: Array, frequencies: Array) -> float:
        """The largest phase that w gives anywhere in the image, in radians."""
        longest = np.abs(uvw[:, 2]).max() * frequencies[-1] / SPEED_OF_LIGHT
        return 0.0 if self._flat else float(2 * math.pi * longest * self.grid.depth)

    def _call(
        self, function: Any, uvw: Array, frequencies: Array, accuracy: float, **arrays: Any
    ) -> Array:
        start = time.perf_counter()
        result = function(
            # ducc0's first axis is to be north, and its second west.
            uvw=np.stack([-uvw[:, 1], uvw[:, 0], uvw[:, 2]], 1),
            freq=frequencies,
            pixsize_x=self.grid.cell,
            pixsize_y=self.grid.cell,
            epsilon=accuracy,
            do_wgridding=self.w_phase(uvw, frequencies) > accuracy,
            divide_by_n=False,
            nthreads=self._threads,
            **arrays,
        )
        self.seconds += time.perf_counter() - start
        return result


def _runs(frequencies: Array) -> list[slice]:
    return [slice(n, n + _MOST_CHANNELS) for n in range(0, len(frequencies), _MOST_CHANNELS)]


def _types(accuracy: float) -> tuple[type, type]:
    return (
        (np.float32, np.complex64) if accuracy >= SINGLE_ACCURACY else (np.float64, np.complex128)
    )
