"""The fit of a pattern to the spectra of sources.

Each source's P is I · (Σ c T + f exp(2iφλ²)). The first part does not rotate, and changes smoothly
from source to source. The second is the source's own: one thin component, which may slope and
curve. It is marginalised with a prior as wide as it is large, so a source near φ = 0 says little,
and none can be explained away by terms of its own. Each source also departs from the pattern by a
random amount. The terms, and the *scatter* of that amount, are those that best predict each source
from the others.
"""

from dataclasses import dataclass

import numpy as np

from polclean.engine.leakage.terms import LOW_ORDERS, TERMS
from polclean.engine.sky.band import Band
from polclean.engine.storage import Array

FEWEST_SOURCES = 8
#: Any source may be polarised by this fraction; and all may share one of the second.
_ANY, _SHARED = 0.01, 0.05
#: The slope and the curvature that a source may have over the rms of λ², as parts of its own P.
_SLOPE, _CURVATURE = 0.5, 0.1
#: No coefficient is far above the first; nor, but for the main one, any that is unseen above the
#: second.
_LARGEST, _UNSEEN = 0.1, 0.005
#: What a term must add to the log of the likelihood. Noise passes it in about one field of fifty.
_PRICE = 5.0
_SCATTERS = 2e-4 * 2.0 ** np.arange(9)
#: Sources count in full up to this many errors from the pattern.
_OUTLYING = 2.5
_ROUNDS = 6


@dataclass(frozen=True)
class Spectra:
    """Each is [source, channel], in Jy/beam. σ is infinite where there are no data."""

    polarised: Array
    total: Array
    sigma: Array
    #: None for one frequency.
    band: Band | None


@dataclass(frozen=True)
class Fit:
    #: Indices in `TERMS`. The low orders have errors even if they are not used.
    terms: list[int]
    coefficients: Array
    #: The mean of δc δcᴴ.
    covariance: Array
    #: The rms, complex, of each source's own departure, as a coefficient of the last column.
    scatter: float


def fit_pattern(spectra: Spectra, terms: Array) -> Fit:
    """`terms` is [source, channel, term + 1], as `terms.values` gives it for all of `TERMS`."""
    data, total = spectra.polarised / spectra.sigma, spectra.total / spectra.sigma
    design, pattern = terms * total[..., None], np.zeros(len(TERMS), complex)
    chosen, trust, scatter = frozenset[int](), np.ones(len(data)), len(_SCATTERS) - 1
    for number in range(_ROUNDS):
        own = _Own(data - design[..., :-1] @ pattern, total, spectra.band)
        shared = (total * own.is_unrotated[:, None])[..., None]
        columns = np.concatenate([design[..., :-1], shared, design[..., -1:], data[..., None]], 2)
        products = own.marginalised(columns)
        before, evidence = chosen, _Evidence(products, trust)
        chosen, scatter = evidence.best(chosen, scatter)
        trust, earlier = evidence.trust(chosen, scatter), pattern
        fit, pattern = evidence.fit(chosen, scatter), np.zeros_like(pattern)
        pattern[fit.terms] = fit.coefficients
        errors = np.sqrt(np.diag(fit.covariance).real)
        if (
            number
            and chosen == before
            and (np.abs(pattern - earlier)[fit.terms] < errors / 4).all()
        ):
            break
    return fit


class _Own:
    """Each source's own polarisation, in what a pattern leaves. Values are in units of σ."""

    def __init__(self, left: Array, total: Array, band: Band | None) -> None:
        shapes, self.is_unrotated = total[..., None] + 0j, np.ones(len(left), bool)
        if band:
            depths, rms = _depths(left * total, band), float(band.squares.std())
            x = (band.squares - band.origin) / rms
            self.is_unrotated = np.abs(depths) * rms < 0.5
            polynomials = np.stack([np.ones_like(x), _SLOPE * x, _CURVATURE * (x * x - 1)], 1)
            shapes = (total * band.spectra(depths))[..., None] * polynomials
        power = np.maximum((np.abs(shapes[..., 0]) ** 2).sum(axis=1), 1e-30)
        size = np.abs((shapes[..., 0].conj() * left).sum(axis=1)) ** 2 / power**2 + 2 / power
        widths = np.sqrt(size[:, None] + _ANY**2 * np.eye(1, shapes.shape[2]))
        self._shapes = shapes * widths[:, None]
        #: Of a complex value. Where no smooth spectrum fits, the noise is taken to be higher.
        self._variances = np.full(len(left), 2.0)
        spare = np.count_nonzero(total, axis=1) - shapes.shape[2]
        misfits = 2 * self.marginalised(left[..., None])[:, 0, 0].real
        self._variances = np.maximum(misfits / np.maximum(spare, 1) * (spare > 2), 2)

    def marginalised(self, columns: Array) -> Array:
        """[source, i, j]: Xᴴ C⁻¹ X, where C is the covariance of the noise and of the sources."""
        shapes, variances = self._shapes, self._variances[:, None, None]
        inner = _adjoint(shapes) @ shapes + variances * np.eye(shapes.shape[2])
        left = columns - shapes @ np.linalg.solve(inner, _adjoint(shapes) @ columns)
        return _adjoint(columns) @ left / variances


def _depths(weighted: Array, band: Band) -> Array:
    """Where each source's |F| is highest. A parabola places that between the steps."""
    heights = np.log(np.abs(weighted @ band.spectra(band.depths).conj().T) + 1e-300)
    padded, at = np.pad(heights, [(0, 0), (1, 1)], "edge"), heights.argmax(axis=1)
    below, top, above = (padded[np.arange(len(at)), at + step] for step in range(3))
    return band.depths[at] + band.step * (above - below) / np.maximum(
        4 * top - 2 * (above + below), 1e-9
    )


class _Evidence:
    """The columns are the terms, a fraction that unrotated sources share, the departure, and P."""

    def __init__(self, products: Array, trust: Array) -> None:
        self._products, self._trust = products, trust
        self._scores: dict[tuple[frozenset[int], int], float] = {}

    def best(self, chosen: frozenset[int], scatter: int) -> tuple[frozenset[int], int]:
        """Add or drop terms while that helps. `scatter` is an index in `_SCATTERS`."""
        state = min(((chosen, n) for n in range(len(_SCATTERS))), key=self._score)
        while True:
            chosen, scatter = state
            sets = [chosen ^ {term} for term in range(len(TERMS))]
            sets += [chosen | set(range(len(LOW_ORDERS))), chosen]
            sets = [one for one in sets if 3 * len(one) <= len(self._trust)]
            near = [
                n
                for n in (scatter - 3, scatter - 1, scatter, scatter + 1)
                if 0 <= n < len(_SCATTERS)
            ]
            state = min(((one, n) for one in sets for n in near), key=self._score)
            if self._score(state) >= self._score((chosen, scatter)):
                return chosen, scatter

    def trust(self, chosen: frozenset[int], scatter: int) -> Array:
        """Lower the weight of sources that the others do not predict."""
        at = [*sorted(chosen), len(TERMS)]
        row, others = self._products[:, -2], self._from_others(at, scatter)[0]
        departure, weight = row[:, -1] - (row[:, at] * others).sum(axis=1), row[:, -2].real
        power = np.abs(departure) ** 2 / (weight * (1 + weight * _SCATTERS[scatter] ** 2) + 1e-30)
        return _OUTLYING**2 / np.maximum(power, _OUTLYING**2)

    def fit(self, chosen: frozenset[int], scatter: int) -> Fit:
        """The covariance is the jackknife's, where that is more than the noise gives."""
        others, _, whole, errors = self._from_others([*sorted(chosen | {0}), len(TERMS)], scatter)
        spread = (others - whole).T @ (others - whole).conj()
        factor = max(np.trace(np.linalg.solve(errors, spread)).real / len(whole), 1)
        terms = sorted(chosen | set(range(len(LOW_ORDERS))))
        used, is_used = np.zeros(len(terms), complex), np.isin(terms, list(chosen))
        used[is_used] = self._from_others([*sorted(chosen), len(TERMS)], scatter)[2][:-1]
        widths = np.where(is_used | np.equal(terms, 0), _LARGEST, _UNSEEN)
        *_, whole, covariance = self._from_others([*terms, len(TERMS)], scatter, widths)
        unused = whole[:-1] - used
        covariance = factor * covariance[:-1, :-1]
        # What the unused terms would change counts too, as far as it stands out of their noise.
        power = (unused.conj() @ np.linalg.solve(covariance, unused)).real
        excess = max(1 - np.count_nonzero(used == 0) / max(power, 1e-30), 0)
        covariance = covariance + excess * np.outer(unused, unused.conj())
        return Fit(terms, used, covariance, float(_SCATTERS[scatter]))

    def _score(self, state: tuple[frozenset[int], int]) -> float:
        """−ln of the likelihood of each source given the others, plus the price of the terms."""
        if state not in self._scores:
            chosen, scatter = state
            others, products, *_ = self._from_others([*sorted(chosen), len(TERMS)], scatter)
            vector = np.column_stack([-others, np.ones(len(others))])
            misfit = np.einsum("si,sij,sj->", vector.conj(), products, vector).real
            widening = np.log1p(self._products[:, -2, -2].real * _SCATTERS[scatter] ** 2).sum()
            self._scores[state] = misfit + widening + _PRICE * len(chosen)
        return self._scores[state]

    def _from_others(
        self, at: list[int], scatter: int, widths: Array | float = _LARGEST
    ) -> tuple[Array, Array, Array, Array]:
        """The coefficients without each source; its products; those of all; their errors."""
        own = self._products[:, [*at, -2, -1]][:, :, [*at, -2, -1]]
        inverse = 1 / (own[:, -2, -2].real + _SCATTERS[scatter] ** -2)
        own = own - own[:, :, -2:-1] * own[:, -2:-1] * inverse[:, None, None]
        own = np.delete(np.delete(own, -2, 1), -2, 2) * self._trust[:, None, None]
        total = own.sum(axis=0) + np.diag([*np.ones(len(at) - 1) / widths**2, _SHARED**-2, 0])
        others = np.linalg.solve((total - own)[:, :-1, :-1], (total - own)[:, :-1, -1:])[..., 0]
        covariance = np.linalg.inv(total[:-1, :-1])
        return others, own, covariance @ total[:-1, -1], covariance


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().transpose(0, 2, 1)
