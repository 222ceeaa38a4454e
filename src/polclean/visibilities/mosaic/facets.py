"""Bringing a field's visibilities to a patch of an image that has another centre.

The baselines are turned to the image's axes, and the phases moved to the patch's middle (l₀, m₀).
There n slopes, and u − w l₀/n₀ and v − w m₀/n₀ take that slope up (Kogan & Greisen 2009). So a
patch is gridded as an ordinary image is, yet lies in the projection of the whole. What is left out
is (l₀² + m₀²)/2 of the patch's own w term.
"""

import math
from dataclasses import dataclass

import numpy as np

from polclean.visibilities.rows import SPEED_OF_LIGHT, Array

#: A longitude and a latitude, in degrees.
Direction = tuple[float, float]


def axes_at(direction: Direction) -> Array:
    """Unit vectors to the east, to the north and along the line of sight, as rows."""
    (sin, cos), (up, across) = ((math.sin(x), math.cos(x)) for x in map(math.radians, direction))
    return np.array(
        [[-sin, cos, 0], [-up * cos, -up * sin, across], [across * cos, across * sin, up]]
    )


def separation(one: Direction, other: Direction) -> float:
    """In radians."""
    return 2 * math.asin(min(math.dist(axes_at(one)[2], axes_at(other)[2]) / 2, 1))


def mean_of(directions: list[Direction]) -> Direction:
    x, y, z = np.mean([axes_at(one)[2] for one in directions], axis=0).tolist()
    return math.degrees(math.atan2(y, x)) % 360, math.degrees(math.atan2(z, math.hypot(x, y)))


@dataclass(frozen=True)
class Facet:
    #: Of the image.
    centre: Direction
    #: The patch's middle, as direction cosines.
    east: float = 0.0
    north: float = 0.0

    def moved(self, direction: Direction, uvw: Array, hz: Array) -> tuple[Array, Array | None]:
        """Return a field's baselines for this patch, and the factors [row, channel] of its data."""
        if direction == self.centre and not (self.east or self.north):
            return uvw, None
        square = self.east**2 + self.north**2
        n = math.sqrt(1 - square)
        turn = axes_at(self.centre) @ axes_at(direction).T
        delays = uvw @ (np.array([self.east, self.north, n]) @ turn - [0, 0, 1])
        cycles = np.outer(delays, hz / SPEED_OF_LIGHT)
        angles = (np.rint(cycles) - cycles).astype(np.float32) * np.float32(2 * math.pi)
        slope = [[1, 0, -self.east / n], [0, 1, -self.north / n], [0, 0, (1 + square / 2) / n]]
        return uvw @ (slope @ turn).T, np.cos(angles) + np.complex64(1j) * np.sin(angles)
