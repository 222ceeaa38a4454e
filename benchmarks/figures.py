"""A measured figure, its target, and the table that ends a benchmark."""

from collections.abc import Sequence
from typing import NamedTuple


class Figure(NamedTuple):
    name: str
    value: float
    target: str = ""
    met: bool = True


def at_most(name: str, value: float, limit: float) -> Figure:
    return Figure(name, value, f"at most {limit:.3g}", value <= limit)


def at_least(name: str, value: float, limit: float) -> Figure:
    return Figure(name, value, f"at least {limit:.3g}", value >= limit)


def between(name: str, value: float, low: float, high: float) -> Figure:
    return Figure(name, value, f"from {low:.3g} to {high:.3g}", low <= value <= high)


def report(figures: Sequence[Figure]) -> int:
    """Print the figures. Return the exit status, which is 1 if a target is missed."""
    width = max((len(figure.name) for figure in figures), default=0)
    print()
    for name, value, target, met in figures:
        print(f"{name:<{width}} {value:9.3f}  {target}{'' if met else '  MISSED'}")
    return 0 if all(figure.met for figure in figures) else 1
