"""Imaging weights, as WSClean defines them.

With w a sample's own weight, and W the sum of w over its cell of the image's uv grid:

    natural  w          uniform  w / W          Briggs  w / (1 + W (5·10^−R)² Σw / ΣW²)
"""

import math

import numpy as np

from polclean.settings.visibilities import ImagingSettings, parse_width
from polclean.visibilities.grid import Grid
from polclean.visibilities.rows import Array
from polclean.visibilities.stokes import Samples


class Weighting:
    """Every chunk is shown to `count`, and then each to `weights`."""

    def __init__(self, grid: Grid, settings: ImagingSettings) -> None:
        self._grid, self._scheme, self._robust = grid, settings.weighting, settings.robust
        self._taper = parse_width(settings.uv_taper) / grid.cell if settings.uv_taper else 0.0
        # WSClean counts on the grid of its padded image.
        self._shape = height, width = [4 * math.ceil(1.2 * n / 4) for n in grid.shape]
        self._row = width + 1
        cells = 1 if self._scheme == "natural" else (height // 2 + 1) * self._row
        #: [Stokes, cell] over the half plane v ≥ 0: first W, and then what multiplies w.
        self.table = np.zeros((1, cells))
        #: Samples that are used, and those whose fringes are too fine for the pixels.
        self.used = self.too_long = 0

    @property
    def is_shared(self) -> bool:
        """Whether Q and U have the same weights."""
        return len(self.table) == 1

    def drop_too_long(self, samples: Samples) -> None:
        """Take the weight from samples whose fringes the pixels would alias."""
        if (outside := self._grid.aliases(samples.uvw, samples.frequencies)) is not None:
            samples.weights[:, outside] = 0

    def count(self, samples: Samples) -> None:
        before = np.count_nonzero(samples.weights.any(axis=0))
        self.drop_too_long(samples)
        cells = self._place(samples)
        after = np.count_nonzero(samples.weights.any(axis=0))
        self.used, self.too_long = self.used + int(after), self.too_long + int(before - after)
        if len(samples.weights) > len(self.table):
            self.table = np.repeat(self.table, 2, axis=0)
        for index, density in enumerate(self.table):
            weights = samples.weights[index % len(samples.weights)].ravel().astype(float)
            if cells is None:
                density += weights.sum()
            else:
                np.add.at(density, cells.ravel(), weights)

    def finish(self) -> None:
        """The weights get a mean of 1, so single precision holds them whatever the file's scale."""
        for density in self.table:
            occupied = np.flatnonzero(density)
            sums = density[occupied]
            factors = np.ones(len(sums))
            if self._scheme == "uniform":
                factors = 1 / sums
            elif self._scheme == "briggs" and len(sums):
                factors /= 1 + sums * ((5 * 10.0**-self._robust) ** 2 * sums.sum() / (sums @ sums))
            density[occupied] = factors * self.used / (factors @ sums or 1)

    def weights(self, samples: Samples) -> Array:
        """Return [Stokes, row, channel], with one Stokes if `is_shared`."""
        cells = self._place(samples)
        factor = self.table[..., None] if cells is None else self.table.take(cells, axis=1)
        weights = (samples.weights * factor).astype(np.float32)
        if self._taper:
            u, v = self._grid.cycles(samples)
            weights *= np.exp((u * u + v * v) * -((math.pi * self._taper) ** 2 / math.log(16)))
        return weights

    def _place(self, samples: Samples) -> Array | None:
        """Return each sample's cell. Those that are off the grid get one at its edge."""
        if self._scheme == "natural":
            return None
        u, v = (cycles.clip(-0.5, 0.5, out=cycles) for cycles in self._grid.cycles(samples))
        height, width = self._shape
        u *= np.where(samples.uvw[:, 1:2] < 0, np.float32(-width), np.float32(width))
        rows = (np.abs(v) * height).astype(np.intp)
        return rows * self._row + np.floor(u).astype(np.intp) + width // 2
