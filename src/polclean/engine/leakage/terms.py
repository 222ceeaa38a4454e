"""The terms of a pattern of leakage.

A dish's pattern shrinks with frequency as its beam does. So with z = (north + i·east) · ν/ν0, a
term is zᵃ conj(z)ᵇ ln(ν/ν0)ⁿ. The main one, z², is radial and stays as the dish turns on the sky.
"""

from collections.abc import Sequence

import numpy as np

from polclean.engine.storage import Array

#: (a, b, n)
Powers = tuple[int, int, int]
#: Up to the second order: these are tried together too, since none may stand out alone.
LOW_ORDERS: list[Powers] = [(2, 0, 0), (0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0), (0, 2, 0)]
TERMS: list[Powers] = [
    *LOW_ORDERS,
    *((a, order - a, 0) for order in (3, 4) for a in range(order + 1)),
    (4, 2, 0),
    *((a, b, 1) for a, b, _ in LOW_ORDERS),
    *((a, b, 2) for a, b, _ in LOW_ORDERS[:2]),
]
#: What the terms miss is this part as large at the centre as it is at |z| = 1.
_AT_CENTRE = 0.3


def values(terms: Sequence[Powers], z: Array, log: float) -> Array:
    """[place, term + 1]. The last is the size of what the terms miss."""
    powers = z[:, None] ** np.arange(5)
    columns = [powers[:, a] * powers[:, b].conj() * log**n for a, b, n in terms]
    return np.stack([*columns, _AT_CENTRE + np.abs(z) ** 2], 1)
