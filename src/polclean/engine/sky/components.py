"""CLEAN components as a list: the form in which algorithms hand their findings to a plane."""

from dataclasses import dataclass, replace
from typing import Protocol

from polclean.engine.storage import Array


class Drawable(Protocol):
    """Anything that can be added to a model."""

    def scaled(self, factor: complex) -> "Drawable": ...

    def add_to(self, image: Array) -> None: ...


@dataclass(frozen=True)
class Components:
    """Complex fluxes at distinct pixels, in raster order."""

    y: Array
    x: Array
    flux: Array

    def __len__(self) -> int:
        return len(self.flux)

    def scaled(self, factor: complex | Array) -> "Components":
        return replace(self, flux=(self.flux * factor).astype(self.flux.dtype, copy=False))

    def add_to(self, image: Array) -> None:
        image[self.y, self.x] += self.flux

    def within(self, window: tuple[slice, slice]) -> "Components":
        """Those inside a window, with positions counted from its corner."""
        rows, columns = window
        inside = (self.y >= rows.start) & (self.y < rows.stop)
        inside &= (self.x >= columns.start) & (self.x < columns.stop)
        y, x = self.y[inside] - rows.start, self.x[inside] - columns.start
        return Components(y, x, self.flux[inside])
