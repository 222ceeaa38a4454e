"""How much of the misfit each error of calibration would explain. None of them is corrected.

An error multiplies a template, Stokes I or the model, by a sum of two antennas' terms. The terms
are fitted to some baselines, and judged by what they take from the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polclean.visibilities.misfit.census import Census
from polclean.visibilities.misfit.sums import Sums
from polclean.visibilities.misfit.tracks import BLOCK, mixed, part_of
from polclean.visibilities.rows import Antenna, Array, Field

_FOLDS, _STEPS, _MOST_CELLS = 5, 40, 20_000
#: What a fit takes from the other baselines must be this many times what chance would.
_SIGNIFICANT = 5.0


@dataclass(frozen=True)
class Explained:
    #: The part of the excess over the noise.
    part: float = 0.0
    #: The rms of the terms.
    size: float = 0.0


class Explanations:
    def __init__(self, census: Census, antennas: Sequence[Antenna], field: Field) -> None:
        """The census must have compared the residual with Stokes I."""
        cells = census.used
        blocks = np.unique(part_of(cells.keys, "block"), return_inverse=True)[1]
        cells = cells.where(blocks % (1 + len(blocks) // _MOST_CELLS) == 0)
        self._cells, self._thermal = cells, census.thermal()[part_of(cells.keys, "band")]
        # A cell that has lost weight counts for as little as it does in the image.
        self._trust = cells["kept"] / cells["weight"]
        self._count = census.count
        self._ends = np.array([part_of(cells.keys, name) for name in ("first", "second")])
        self._angles = parallactic_angles(cells, antennas, field)

    def leakage(self) -> Explained:
        """It turns with twice the parallactic angle, unless the mounts are equatorial."""
        fits = (self._of_antennas("total", np.exp(2j * n * self._angles), "band") for n in (1, 0))
        return max(fits, key=lambda one: one.part)

    def gains(self) -> Explained:
        return self._of_antennas("model", np.ones(self._ends.shape), "band", "block")

    def rotation(self) -> Explained:
        """The parallactic angle has not been taken out, or has been twice.

        The model has taken up a part of such an error, so Stokes I may be the better template.
        """
        bands = np.tile(part_of(self._cells.keys, "band"), 2)
        fits = []
        for template, sign in (("model", -1), ("model", 1), ("total", -1)):
            turns = np.tile(np.exp(sign * 1j * self._angles.sum(axis=0)), 2)
            columns = np.array([2 * bands, 2 * bands + 1])
            fits.append(self._fitted(template, columns, np.array([turns, np.ones(len(turns))])))
        return max(fits, key=lambda one: one.part)

    def _of_antennas(self, template: str, factors: Array, *apart: str) -> Explained:
        """RL has the first antenna's R and the second's L, and the conjugate of LR the others."""
        keys = self._ends << 1
        for shift, name in zip((17, 22), apart, strict=False):
            keys = keys | part_of(self._cells.keys, name) << shift
        keys = np.hstack([keys | [[0], [1]], keys | [[1], [0]]])
        columns = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
        return self._fitted(template, columns, np.tile(factors, 2))

    def _fitted(self, template: str, columns: Array, factors: Array) -> Explained:
        """Each cell and hand has two terms: their `columns` and `factors`, as [2, hand × cell]."""
        from scipy import sparse
        from scipy.sparse.linalg import lsqr

        sums, norms = (
            np.concatenate([self._cells[f"{template}{hand}{ending}"] for hand in (0, 1)])
            for ending in ("", "_norm")
        )
        # The noise has a mean power of 1 in `values`.
        noise = np.tile(2 * self._count * self._thermal / self._trust, 2)
        scales = np.sqrt(norms / noise)
        values = np.divide(sums, noise * scales, out=np.zeros_like(sums), where=norms > 0)
        rows = np.tile(np.arange(len(values)), 2)
        design = sparse.csr_array(((factors * scales).ravel() + 0j, (rows, columns.ravel())))
        lengths = np.sqrt(abs(design).power(2).sum(axis=0))
        design = design @ sparse.diags_array(1 / np.where(lengths > 0, lengths, 1))
        folds = np.tile(mixed(part_of(self._cells.keys, "baseline")) % _FOLDS, 2)
        predicted, sizes = np.zeros_like(values), []
        for fold in np.unique(folds):
            is_out = folds == fold
            terms = lsqr(design[~is_out], values[~is_out], damp=0.1, iter_lim=_STEPS)[0]
            predicted[is_out] = design[is_out] @ terms
            sizes.append(np.linalg.norm(terms) / (np.linalg.norm(lengths) or 1))
        power = np.abs(values) ** 2
        taken = (power - np.abs(values - predicted) ** 2).sum()
        excess = power.sum() - np.tile(self._trust, 2) @ (norms > 0)
        if not (excess > 0 and taken > _SIGNIFICANT**2 * power.mean()):
            return Explained()
        return Explained(min(float(taken / excess), 1.0), float(np.mean(sizes)))


def parallactic_angles(cells: Sums, antennas: Sequence[Antenna], field: Field) -> Array:
    """[2, cell], in radians, to about a degree. An antenna that has no place on Earth gets 0."""
    places = np.nan_to_num(np.array([one.position for one in antennas] + [(0.0,) * 3]))
    ends = np.array([part_of(cells.keys, name) for name in ("first", "second")])
    x, y, z = np.moveaxis(places[np.minimum(ends, len(antennas))], -1, 0)
    days = (part_of(cells.keys, "block") + 0.5) * BLOCK / 86400 - 51544.5
    ascension, declination = np.radians(field.direction)
    hour = np.radians(280.46061837 + 360.98564736629 * days) + np.arctan2(y, x) - ascension
    across = np.hypot(x, y)
    angles = np.arctan2(
        across * np.sin(hour), z * np.cos(declination) - across * np.sin(declination) * np.cos(hour)
    )
    return angles * (field.frame != "GALACTIC")
