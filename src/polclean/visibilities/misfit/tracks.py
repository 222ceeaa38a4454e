"""What is remembered of each row: its baseline and its time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polclean.visibilities.rows import Array, Rows

#: A *cell* holds one baseline's samples in one band, for this many seconds.
BLOCK = 300.0
#: Errors are taken to last for an hour at most.
_BLOCKS_IN_HOUR = 12
#: Where a cell's key has its parts: the first bit, and how many.
_PARTS = {
    "second": (0, 16),
    "first": (16, 16),
    "baseline": (0, 32),
    "block": (32, 26),
    "band": (58, 5),
}


@dataclass
class Tracks:
    #: [row]: the key of the row's cell in the first band.
    cells: Array
    #: [row]: a hash that is the same whenever the row is read.
    ids: Array

    @classmethod
    def of(cls, rows: Rows) -> "Tracks":
        first, second = rows.antennas.T.astype(np.int64)
        blocks = (np.nan_to_num(rows.time).clip(0, 1e10) // BLOCK).astype(np.int64)
        cells = blocks << 32 | first << 16 | second
        return cls(cells, mixed(mixed(cells ^ _bits(rows.time)) ^ _bits(rows.uvw[:, 0])))

    @classmethod
    def joined(cls, parts: Sequence["Tracks"], repeats: Sequence[int]) -> "Tracks":
        pairs = list(zip(parts, repeats, strict=True))
        cells = np.concatenate([part.cells.repeat(count) for part, count in pairs])
        return cls(cells, np.concatenate([part.ids.repeat(count) for part, count in pairs]))

    def __getitem__(self, rows: slice | Array) -> "Tracks":
        return Tracks(self.cells[rows], self.ids[rows])

    def signs(self, draw: int) -> Array:
        """[row, 1]: ±1 for two halves that share no baseline-hour. Each draw is another split."""
        keys = draw << 58 | baseline_hours(self.cells)
        return np.where(mixed(mixed(keys)) < 0, np.float32(-1), np.float32(1))[:, None]


def part_of(keys: Array, name: str) -> Array:
    start, count = _PARTS[name]
    return keys >> start & (1 << count) - 1


def baseline_hours(cells: Array) -> Array:
    return part_of(cells, "block") // _BLOCKS_IN_HOUR << 32 | part_of(cells, "baseline")


def in_band(cells: Array, band: int | Array) -> Array:
    return cells | band << _PARTS["band"][0]


def sample_ids(rows: Array, hz: Array) -> Array:
    return mixed(rows ^ _bits(hz))


def _bits(values: Array) -> Array:
    return np.array(values, float).view(np.int64)


def mixed(keys: Array) -> Array:
    """Multiply and shift, so that each bit of a key stirs the others."""
    stirred = keys.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (stirred ^ stirred >> np.uint64(32)).view(np.int64)
