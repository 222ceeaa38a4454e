"""Sums by key, which can be added up over chunks and planes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from polclean.visibilities.rows import Array


@dataclass(frozen=True)
class Sums:
    #: Distinct and rising.
    keys: Array
    columns: dict[str, Array]

    @classmethod
    def of(cls, keys: Array, columns: dict[str, Array]) -> "Sums":
        distinct, places = np.unique(keys, return_inverse=True)
        return cls(
            distinct, {name: add_up(places, x, len(distinct)) for name, x in columns.items()}
        )

    @classmethod
    def total(cls, parts: Iterable["Sums"]) -> "Sums":
        """A column that a part lacks is zero there."""
        parts = list(parts)
        names = {name: None for part in parts for name in part.columns}
        columns = {
            name: [part.columns.get(name, np.zeros(len(part.keys))) for part in parts]
            for name in names
        }
        if all(np.array_equal(part.keys, parts[0].keys) for part in parts):
            return cls(parts[0].keys, {name: np.sum(x, axis=0) for name, x in columns.items()})
        keys = np.concatenate([part.keys for part in parts])
        return cls.of(keys, {name: np.concatenate(x) for name, x in columns.items()})

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def where(self, chosen: Array) -> "Sums":
        return Sums(self.keys[chosen], {name: x[chosen] for name, x in self.columns.items()})

    def look_up(self, name: str, keys: Array, missing: float) -> Array:
        if not len(self.keys):
            return np.full(keys.shape, missing)
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self[name][places], missing)


class Tally:
    """Takes in many `Sums`, and holds little more than their total."""

    def __init__(self) -> None:
        self._parts: list[Sums] = []

    def add(self, sums: Sums) -> None:
        self._parts.append(sums)
        if sum(len(part.keys) for part in self._parts) >= 2 * len(self._parts[0].keys):
            self._parts = [self.total()]

    def total(self) -> Sums:
        return Sums.total(self._parts)


def add_up(places: Array, values: Array, count: int) -> Array:
    if np.iscomplexobj(values):
        return add_up(places, values.real, count) + 1j * add_up(places, values.imag, count)
    return np.bincount(places, values, count)


def medians(keys: Array, values: Array) -> tuple[Array, Array]:
    """Each value's place among the distinct keys, and their medians: the lower of two middles."""
    _, places, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return places, values[np.lexsort((values, places))[np.cumsum(counts) - counts // 2 - 1]]
