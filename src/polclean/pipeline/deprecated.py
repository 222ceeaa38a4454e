"""What release 0.2.0 offered, and the design has outgrown."""

import warnings
from collections.abc import Mapping

from polclean.pipeline.cycle_control import CycleTarget
from polclean.pipeline.inputs.input_set import Plane
from polclean.settings import Settings

Orders = Mapping[Plane, CycleTarget]


def warn_of_orders() -> None:
    message = "`orders` of run_with is deprecated. Give `threshold` and `niter` in the settings."
    warnings.warn(message, DeprecationWarning, stacklevel=3)


def ordered(settings: Settings, orders: Orders, plane: Plane) -> Settings:
    """The settings of a plane in a run with `orders`, in which one without an order rests."""
    return orders.get(plane, CycleTarget(0.0, 0, None)).applied(settings)


def Order(floor: float, niter: int | None, noise: float | None) -> CycleTarget:
    return CycleTarget(floor, niter, noise)
