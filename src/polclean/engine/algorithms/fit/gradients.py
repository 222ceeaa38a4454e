"""A few steps of preconditioned conjugate gradients on (A + 1/V) a = b."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polclean.engine.interface import Array


@dataclass(frozen=True)
class ConjugateGradients:
    #: The most steps in a cycle. Its variances are provisional, so more would be wasted.
    steps: int
    #: The preconditioned matrix has eigenvalues of about 1 at most, so a much longer step
    #: amplifies the rounding errors of what has converged.
    longest: float
    #: The steps end when the gradient's square has fallen to this part.
    tolerance: float = 0.0

    def solve(
        self,
        apply: Callable[[Array], Array],
        condition: Callable[[Array], Array],
        variance: Array,
        gradient: Array,
        enough: float,
        on_step: Callable[[float], None] | None = None,
    ) -> tuple[Array, float]:
        """Return the change of a, and the power of its response.

        `apply` is A. `gradient` is kept up to date, and the steps also end when its square is below
        `enough`. `on_step` is told how far the direction that was last applied has been followed.
        """
        change, direction = np.zeros_like(gradient), np.zeros_like(gradient)
        previous, gained = math.inf, 0.0
        for _ in range(self.steps):
            slope = _dot(gradient, conditioned := condition(gradient))
            if not slope > enough:
                break
            if math.isinf(previous):
                enough = max(enough, self.tolerance * slope)
            direction = conditioned + (slope / previous) * direction
            seen, held = apply(direction), direction / variance
            fitted, prior = _dot(direction, seen), _dot(direction, held)
            # An inexact PSF can make χ² concave in some direction.
            if fitted <= -prior / 2:
                break
            step, previous = min(slope / (fitted + prior), self.longest), slope
            gained += step * step * max(fitted, 0)
            change += step * direction
            gradient -= step * (seen + held)
            if on_step:
                on_step(step)
        return change, gained


def line_search(
    change: Array, seen: Array, variance: Array, gradient: Array
) -> tuple[float, float]:
    """The best part of `change`, for which A gives `seen`, and the power of its response."""
    fitted, slope = max(_dot(change, seen), 0), _dot(change, gradient)
    part = min(max(slope / (fitted + _dot(change, change / variance)), 0), 1)
    return part, part * part * fitted


def _dot(first: Array, second: Array) -> float:
    """Re Σ first · conj(second), without BLAS and its threads."""
    real = first.real.dtype
    return float((first.view(real) * second.view(real)).sum(dtype=float))
