"""A rough inverse of the fit's matrix, which makes conjugate gradients converge quickly."""

import math

import numpy as np

from polclean.engine.algorithms.spectral.design import Design
from polclean.engine.algorithms.spectral.search import Channels
from polclean.engine.interface import Array
from polclean.engine.jit import kernel

#: The most depths of one site that are taken together.
_LARGEST_BLOCK = 16
#: Keeps a block's inverse finite, however bright the source.
_RIDGE = 1e-3


class Conditioner:
    """It is exact for the spectra of a lone site, if its envelope is flat."""

    def __init__(self, design: Design, channels: Channels, variance: Array) -> None:
        self._free = np.flatnonzero(variance)
        depths, variance = design.indices[self._free], variance[self._free]
        # Depths that lie apart hardly meet, so each run of neighbours is a block of its own.
        begins = (np.diff(design.sites[self._free], prepend=-1) != 0) | (
            np.diff(depths, prepend=0) > 1
        )
        places = np.arange(len(begins))
        begins |= (places - np.maximum.accumulate(places * begins)) % _LARGEST_BLOCK == 0
        self._starts = np.append(np.flatnonzero(begins), len(begins))
        rmsf = channels.basis.overlaps(_LARGEST_BLOCK, channels.weights)
        # A lone component takes this share of its residual. Overlapping ones divide it.
        share = np.zeros(len(design.sites), complex)
        share[self._free] = variance / (1 + variance)
        crowd = design.apply(share, rough=True) if channels.band else design.apply_by_term(share)
        crowd, share = np.abs(crowd)[self._free], share.real[self._free]
        #: How many free parameters the components amount to.
        self.count = float((share / np.maximum(crowd, 1)).sum())
        self._factors = np.zeros((len(variance), _LARGEST_BLOCK), complex)
        _factorise(self._starts, rmsf, share, crowd, variance, self._factors)

    def __call__(self, gradient: Array) -> Array:
        values, direction = gradient[self._free], np.zeros_like(gradient)
        _substitute(self._starts, self._factors, values)
        direction[self._free] = values
        return direction


@kernel
def _factorise(
    starts: Array, rmsf: Array, share: Array, crowd: Array, variance: Array, factors: Array
) -> None:
    """Cholesky's L of each block of √c R √c + 1/V, where c is the crowding by other sites."""
    root = np.empty(len(rmsf))
    for block in range(len(starts) - 1):
        first, size = starts[block], starts[block + 1] - starts[block]
        lower = factors[first:]
        for i in range(size):
            own = 0j
            for j in range(size):
                own += share[first + j] * (rmsf[i - j] if j <= i else rmsf[j - i].conjugate())
            root[i] = math.sqrt(max(crowd[first + i] / max(abs(own), share[first + i]), 1))
            for j in range(i + 1):
                value = root[i] * root[j] * rmsf[i - j]
                for k in range(j):
                    value -= lower[i, k] * lower[j, k].conjugate()
                if j < i:
                    lower[i, j] = value * lower[j, j]
                else:  # The diagonal is kept as its inverse.
                    least = _RIDGE * root[i] ** 2
                    lower[i, i] = 1 / math.sqrt(value.real + 1 / variance[first + i] + least)


@kernel
def _substitute(starts: Array, factors: Array, values: Array) -> None:
    """values = (L Lᴴ)⁻¹ values."""
    for block in range(len(starts) - 1):
        first, size = starts[block], starts[block + 1] - starts[block]
        lower, part = factors[first:], values[first:]
        for i in range(size):
            for k in range(i):
                part[i] -= lower[i, k] * part[k]
            part[i] *= lower[i, i]
        for i in range(size - 1, -1, -1):
            for k in range(i + 1, size):
                part[i] -= lower[k, i].conjugate() * part[k]
            part[i] *= lower[i, i]
