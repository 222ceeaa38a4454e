"""The spectra that a fit may give its components: Faraday depths for P, polynomials for I and V.

A basis numbers its spectra from 0. Each has a weighted rms of 1 over the channels, so that all
amplitudes have the noise of the band.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from polclean.engine.sky.band import SPEED_OF_LIGHT, Band
from polclean.engine.storage import Array

#: The share of a component's power that counts for each depth beside it. More makes a thin source
#: look thick, and so too bright in the middle of the band: by 1.5% at 0.15.
_IN_DEPTH = 0.02
#: A power law times a primary beam, out to its null, is within 1e-4 of a sum of so many terms.
_MOST_TERMS = 7
#: The rms spectral index that is expected of a source, the primary beam's included.
_USUAL_INDEX = 1.5


class Basis(ABC):
    #: Real values in an amplitude, and the number of spectra.
    dof: int
    count: int

    def __init__(self, hz: Array, reference: float) -> None:
        #: Each channel's frequency; the one at which fluxes are listed; and ln(ν/ν0).
        self.hz, self.reference, self.logs = hz, reference, np.log(hz / reference)

    @abstractmethod
    def spectra(self, indices: Array) -> Array:
        """[index, channel]."""

    @abstractmethod
    def overlaps(self, count: int, weights: Array) -> Array:
        """The weighted product of two spectra whose indices differ by 0, 1 and so on."""

    @abstractmethod
    def turns(self, indices: Array) -> Array:
        """At each channel, the phase in radians of the fastest product of two of these spectra."""

    @abstractmethod
    def level(self, nsigma: float, weights: Array) -> float:
        """The multiple of σ that noise passes in the search as seldom as one plane passes this."""

    @abstractmethod
    def lent(self, indices: Array) -> list[tuple[int, Array]]:
        """How components share out their power: each offset in index, with each one's share."""

    @abstractmethod
    def listed(self, rows: Array, indices: Array) -> Array:
        """Give rows of `COMPONENT`, whose fluxes are of these spectra, their depths or terms."""

    @abstractmethod
    def placed(self, rows: Array) -> tuple[Array, Array]:
        """The inverse, as nearly as this basis allows: rows, and the index of each."""


class FaradayDepths(Basis):
    """A component lends variance to the depths beside it. Together they make a depth between two
    steps, what its envelope lacks of its spectrum, or a thick layer.
    """

    dof = 2

    def __init__(self, band: Band, weights: Array) -> None:
        hz = SPEED_OF_LIGHT / np.sqrt(band.squares)
        super().__init__(hz, SPEED_OF_LIGHT / math.sqrt(band.origin))
        self.band, self.count = band, len(band.depths)
        self._sensitivity = band.sensitivity(band.depths, weights)

    def spectra(self, indices: Array) -> Array:
        return self.band.spectra(self.band.depths[indices]) / self._sensitivity[indices, None]

    def overlaps(self, count: int, weights: Array) -> Array:
        band = self.band
        turns = np.multiply.outer(band.step * np.arange(count), band.squares - band.origin)
        return np.sum(weights * np.exp(-2j * turns), axis=1)

    def turns(self, indices: Array) -> Array:
        return 2 * self.band.step * (np.ptp(indices) + 1) * self.band.squares

    def level(self, nsigma: float, weights: Array) -> float:
        return self.band.level(nsigma, weights)

    def lent(self, indices: Array) -> list[tuple[int, Array]]:
        own, beside = np.full(len(indices), 1 - 2 * _IN_DEPTH), np.full(len(indices), _IN_DEPTH)
        return [(0, own), (-1, beside), (1, beside)]

    def listed(self, rows: Array, indices: Array) -> Array:
        rows["depth"] = self.band.depths[indices]
        rows["flux"] /= self._sensitivity[indices]
        return rows

    def placed(self, rows: Array) -> tuple[Array, Array]:
        indices = np.rint(rows["depth"] / self.band.step).astype(np.intp) - self.band.first
        inside = (indices >= 0) & (indices < self.count)
        rows, indices = rows[inside], indices[inside]
        rows["flux"] *= self._sensitivity[indices]
        return rows, indices


class SmoothSpectrum(Basis):
    """Orthonormal polynomials in ln ν. Only the first, the mean of the channels, is searched.

    A term lends the higher ones the power that a usual power law has in them. So a component has
    as many terms as stand out of the noise.
    """

    dof = 1

    def __init__(self, hz: Array, weights: Array) -> None:
        super().__init__(hz, math.exp(np.sum(weights * np.log(hz))))
        self.count = min(len(np.unique(hz)), _MOST_TERMS)
        width = math.sqrt(np.sum(weights * self.logs**2)) or 1.0
        powers = np.vander(self.logs / width, self.count, increasing=True)
        upper = np.linalg.qr(powers * np.sqrt(weights)[:, None], "r")
        upper *= np.sign(np.diag(upper))[:, None]
        #: [polynomial, term]: each power of ln(ν/ν0) as a sum of the polynomials; and the inverse.
        self._of_terms = upper * width ** np.arange(self.count)
        self._to_terms = np.linalg.inv(upper) / width ** np.arange(self.count)[:, None]
        self._spectra = (powers @ np.linalg.inv(upper)).T.astype(complex)
        #: The power of each term over that of the first.
        self._powers = np.cumprod([1, *((_USUAL_INDEX * width) ** 2 / np.arange(1, self.count))])

    def spectra(self, indices: Array) -> Array:
        return self._spectra[indices]

    def overlaps(self, count: int, weights: Array) -> Array:
        return np.eye(1, count, dtype=complex)[0]

    def turns(self, indices: Array) -> Array:
        """The polynomials swing as Chebyshev's do."""
        along = (self.logs - self.logs.min()) / (np.ptp(self.logs) or 1)
        return 2 * (indices.max() + 1) * np.arccos(2 * along - 1)

    def level(self, nsigma: float, weights: Array) -> float:
        return nsigma

    def lent(self, indices: Array) -> list[tuple[int, Array]]:
        powers = self._powers
        return [
            (offset, powers.take(indices + offset, mode="clip") / powers[indices])
            for offset in range(self.count)
        ]

    def listed(self, rows: Array, indices: Array) -> Array:
        rows, terms = _expanded(rows, indices, self._to_terms)
        rows["term"] = terms
        return rows

    def placed(self, rows: Array) -> tuple[Array, Array]:
        rows = rows[rows["term"] < self.count]
        return _expanded(rows, rows["term"], self._of_terms)


def _expanded(rows: Array, columns: Array, upper: Array) -> tuple[Array, Array]:
    """Split each row into the parts that its column of a triangular matrix gives."""
    indices, sources = np.nonzero(np.arange(len(upper))[:, None] <= columns)
    parts = rows[sources]
    parts["flux"] *= upper[indices, columns[sources]]
    return parts, indices
