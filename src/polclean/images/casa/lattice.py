"""The one array that an image's table holds, or that of its mask."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from polclean.images.axes import Array
from polclean.images.base import Index
from polclean.images.raw import check_length, plane_shape
from polclean.tables import Table

VALUE_TYPES = {"float": np.float32, "double": np.float64, "boolean": np.bool_}
_BITS = {"float": 32, "double": 64, "boolean": 1}
_PIXELS_AT_ONCE = 2**20
_TILE_SIDE = 256


class Lattice:
    def __init__(self, table: Table, column: str) -> None:
        self.table, self._column = table, column
        self.value_type: str = table.tool.getcoldesc(column)["valueType"]
        self.sizes = list(table.shapes(column, np.arange(1)).pop())
        managers = table.managers().values()
        self._manager = next(manager for manager in managers if column in manager["COLUMNS"])
        cubes = self._manager["SPEC"].get("HYPERCUBES", {}).values()
        self._tile = [int(n) for n in next((cube["TileShape"] for cube in cubes), self.sizes)]

    @classmethod
    def create(
        cls,
        kind: type[Table],
        path: Path,
        column: str,
        value_type: str,
        sizes: Sequence[int],
        tile: Sequence[int],
    ) -> "Lattice":
        description = {
            "valueType": value_type,
            "dataManagerType": "TiledCellStMan",
            "dataManagerGroup": column,
            "option": 4,  # A fixed shape, which gives the array its size without writing it.
            "maxlen": 0,
            "comment": "version 4.0",
            "ndim": len(sizes),
            "shape": np.array(sizes, np.int32),
            "_c_order": False,
        }
        spec = {"DEFAULTTILESHAPE": np.array(tile, np.int32)}
        manager = {"TYPE": "TiledCellStMan", "NAME": column, "SPEC": spec, "COLUMNS": [column]}
        return cls(kind.create(path, {column: description}, {"*1": manager}, 1), column)

    def check_complete(self, folder: Path, what: str) -> None:
        """casacore reads a short file without complaint until it reaches the missing tiles."""
        if self._manager["TYPE"].startswith("Tiled"):
            files = folder.glob(f"table.f{self._manager['SEQNR']}_TSM*")
            found = sum(file.stat().st_size for file in files)
            check_length(what, found, stored_bytes(self.value_type, self.sizes, self._tile))

    def read(self, index: Index, dtype: DTypeLike) -> Array:
        index = index[: len(self.sizes)]
        plane = np.empty(plane_shape(self.sizes, index), dtype)
        for rows, first, last in self._strips(index):
            plane[rows] = self.table.get_box(self._column, first, last).reshape(-1, plane.shape[1])
        return plane

    def write(self, index: Index, plane: Array) -> None:
        for rows, first, last in self._strips(index[: len(self.sizes)]):
            shape = np.subtract(last, first)[::-1] + 1
            self.table.put_box(self._column, first, last, plane[rows].reshape(shape))

    def _strips(self, index: Index) -> Iterator[tuple[slice, list[int], list[int]]]:
        """Cut a plane into whole rows of tiles. casacore caches every tile that a slice touches."""
        fast, slow = (axis for axis, at in enumerate(index) if at is None)
        depth = math.prod(self._tile) // (self._tile[fast] * self._tile[slow])
        tiles = _PIXELS_AT_ONCE // (self.sizes[fast] * self._tile[slow] * depth)
        height = max(1, tiles) * self._tile[slow]
        for start in range(0, self.sizes[slow], height):
            first = [at or 0 for at in index]
            last = list(first)
            first[slow], last[slow] = start, min(start + height, self.sizes[slow]) - 1
            last[fast] = self.sizes[fast] - 1
            yield slice(start, last[slow] + 1), first, last


def plane_tile(sizes: Sequence[int], index: Index) -> list[int]:
    """Return a tile that lies in one plane, so that planes can be written in any order."""
    sides = [math.ceil(size / math.ceil(size / _TILE_SIDE)) for size in sizes]
    return [side if at is None else 1 for side, at in zip(sides, index, strict=False)]


def stored_bytes(value_type: str, sizes: Sequence[int], tile: Sequence[int]) -> int:
    tiles = math.prod(-(-size // side) for size, side in zip(sizes, tile, strict=True))
    return tiles * -(-math.prod(tile) * _BITS[value_type] // 8)
