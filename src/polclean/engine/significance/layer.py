"""An image that can be searched: a plane's residual, or that residual at a larger scale."""

from typing import Any

import numpy as np

from polclean.engine.interface import Array
from polclean.engine.significance.plane_noise import Noise
from polclean.engine.sky.components import Components
from polclean.engine.storage import stored
from polclean.engine.workspace import Workspace


class Layer:
    """A residual with its noise."""

    workspace: Workspace
    #: Complex, also for a real image, in units of `unit` Jy.
    residual: Array
    unit: float
    #: Real values in a pixel: 2, or 1 for a real image.
    dof: int
    noise: Noise
    #: Where components may go. One row if all rows are alike.
    allowed: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.residual.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.residual.dtype

    @property
    def real(self) -> np.dtype[Any]:
        return self.residual.real.dtype

    def stored(self, array: Array) -> Array:
        """A copy in the workspace's storage."""
        return stored(array, self.workspace.storage)

    def components(self, y: Array, x: Array, taper: Array | float) -> Components:
        """The residual at those of the given pixels that are allowed, times `taper`."""
        flux = self.residual[y, x] * self.allowed[y % len(self.allowed), x]
        return Components(y, x, flux).scaled(taper)
