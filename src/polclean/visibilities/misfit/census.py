"""What a model leaves of the visibilities, summed by cell and by channel.

w is a sample's own weight, g its imaging weight, and r what is left of it. A *level* is the mean of
w r² over real values. It is 1 for noise, if the weights are 1/σ².
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from polclean.visibilities.batches import Batch
from polclean.visibilities.misfit.reweighting import Reweighting
from polclean.visibilities.misfit.spikes import IN_RESIDUAL, SpikeFinder, Spikes, per_channel
from polclean.visibilities.misfit.sums import Sums, Tally
from polclean.visibilities.misfit.tracks import baseline_hours, in_band, part_of
from polclean.visibilities.rows import CHUNK, SPEED_OF_LIGHT, Array


@dataclass(frozen=True)
class Census:
    """Cells and channels both have these columns.

    given, kept: Σ w, before and after the reweighting.
    count, power: the number of real values, and Σ w r².
    variance: Σ g² r², which is their part of the image's.
    imaging: Σ g.
    scatter, differences: the sum and the number of the levels of second differences in time.

    Cells also have Σ w as "weight", Σ w r as "sum0" and "sum1", and Σ w |uv| as "length". The power
    in the means of their rows is "in_rows", and that in the mean of each plane "in_planes".
    "rows" and "planes" count these means. A cell's sums heed the channels' factors and not its
    own, and the other way round.
    """

    cells: Sums
    channels: Sums
    #: Where one band ends and the next begins, in Hz.
    edges: Array
    #: The Stokes parameters in a sample: 2 for Q and U.
    count: int
    #: The spikes that have no weight, and whether any other samples have lost some.
    left_out: Spikes
    is_graded: bool
    #: The spikes that have been found besides, and their Σ g² r².
    spikes: Spikes
    spike_variance: float

    @classmethod
    def of(
        cls, residuals: Iterable[tuple[Batch, Array]], reweighting: Reweighting, edges: Array
    ) -> "Census":
        cells, channels, finder, count = Tally(), Tally(), SpikeFinder(IN_RESIDUAL), 0
        for batch, values in residuals:
            count, step = len(values), max(1, CHUNK // values.shape[2])
            _take_scatter(batch, values, edges, cells, channels)
            for rows in (slice(top, top + step) for top in range(0, values.shape[1], step)):
                _take(batch[rows], values[:, rows], reweighting, edges, cells, channels, finder)
        found = cells.total()
        found.columns["in_planes"] = _power_of_means(found.columns, count)
        found.columns["planes"] = (found["weight"] > 0) * 1.0
        known = edges, count, reweighting.spikes, reweighting.is_graded
        return cls(found, channels.total(), *known, *finder.spikes())

    def __add__(self, other: "Census") -> "Census":
        return Census(
            Sums.total([self.cells, other.cells]),
            Sums.total([self.channels, other.channels]),
            self.edges,
            self.count,
            self.left_out | other.left_out,
            self.is_graded,
            self.spikes | other.spikes,
            self.spike_variance + other.spike_variance,
        )

    @property
    def used(self) -> Sums:
        """The cells that have samples besides spikes."""
        return self.cells.where(self.cells["weight"] > 0)

    def coherent(self, cells: Sums) -> Array:
        """The level of each cell's mean. Errors that last show in it, however small they are."""
        return _power_of_means(cells.columns, self.count) / (2 * self.count)

    def across_the_band(self, cells: Sums, thermal: Array) -> Array:
        """The part of each cell's power that differs between channels, less the noise in it."""
        dof = 2 * self.count
        in_rows = (
            cells["power"] - cells["in_rows"] - (cells["count"] - dof * cells["rows"]) * thermal
        )
        in_planes = cells["in_planes"] - dof * (
            self.coherent(cells) + (cells["planes"] - 1) * thermal
        )
        return in_rows + in_planes

    @property
    def baseline_hours(self) -> int:
        return len(np.unique(baseline_hours(self.used.keys)))

    def middles(self) -> list[float]:
        """Each band's median frequency."""
        parts = np.split(self.channels.keys, self.channels.keys.searchsorted(self.edges))
        return [float(np.median(part)) if len(part) else 0.0 for part in parts]

    def thermal(self) -> Array:
        """By band, the level of the noise. Without differences, it is that of the samples."""
        channels = self.channels.where(self.channels["count"] > 0)
        bands, levels = np.searchsorted(self.edges, channels.keys), np.ones(len(self.edges) + 1)
        for band in np.unique(bands):
            own = channels.where(bands == band)
            levels[band] = np.median(own["power"] / own["count"])
            if (count := own["differences"].sum()) > 100:
                levels[band] = min(levels[band], own["scatter"].sum() / count)
        return np.maximum(levels, 1e-60)

    def excess(self) -> float:
        """The variance at the image's centre, over that of independent samples."""
        cells = self.used
        shares = cells["imaging"] ** 2 / cells["weight"]
        noise = shares @ self.thermal()[part_of(cells.keys, "band")]
        return float(shares @ self.coherent(cells) / noise) if noise else 1.0


def _take(
    batch: Batch,
    values: Array,
    reweighting: Reweighting,
    edges: Array,
    cells: Tally,
    channels: Tally,
    finder: SpikeFinder,
) -> None:
    samples, hz, tracks = batch.samples, batch.hz, batch.tracks
    given, imaging, bands = (
        batch.own.max(axis=0),
        samples.weights.max(axis=0),
        edges.searchsorted(hz),
    )
    own = given * (imaging > 0)
    values = np.where((batch.own > 0) & (own > 0), values, 0)
    with np.errstate(over="ignore"):
        power = (values.real**2 + values.imag**2).sum(axis=0)
    in_cells = in_channels = kept = own
    if reweighting.is_graded:
        factors = reweighting.of_cells(tracks, bands)
        in_cells, in_channels = own * reweighting.of_channels(hz), own * factors
        kept = in_cells * factors
    # A batch of unlike rows has its baselines in wavelengths.
    metres = np.hypot(*samples.uvw[:, :2].T) * (samples.frequencies[0] / hz[:, 0])
    finder.add(power, kept, imaging, tracks.ids, metres, hz)
    both = {"given": given, "kept": kept, "imaging": imaging, "variance": imaging**2 * power}
    both["count"] = (own > 0) * np.float32(2 * len(values))
    columns = both | {"power": in_channels * power}
    channels.add(Sums.of(hz.ravel(), {name: per_channel(x, hz) for name, x in columns.items()}))
    columns = both | {"power": in_cells * power, "weight": in_cells}
    columns |= {f"sum{n}": in_cells * part for n, part in enumerate(values)}
    columns["length"] = in_cells * (hz / SPEED_OF_LIGHT).astype(np.float32)
    if batch.total is not None:
        columns |= _against_templates(batch, values, in_cells)
    for band in (present := np.unique(bands).tolist()):
        is_own = True if len(present) == 1 else bands == band
        sums = {name: x.sum(axis=1, where=is_own) for name, x in columns.items()}
        sums["length"] = sums["length"] * metres
        sums |= {"in_rows": _power_of_means(sums, len(values)), "rows": sums["weight"] > 0}
        cells.add(Sums.of(in_band(tracks.cells, band), sums))


def _power_of_means(sums: dict[str, Array], count: int) -> Array:
    power = sum(np.abs(sums[f"sum{n}"]).astype(float) ** 2 for n in range(count))
    return power / np.where(sums["weight"] > 0, sums["weight"], 1)


def _against_templates(batch: Batch, left: Array, weights: Array) -> dict[str, Array]:
    """Σ w T* r and Σ w |T|², for Stokes I and the model as T, in RL and in the conjugate of LR."""
    model, columns = batch.samples.values - left, {}
    hands = 0 if batch.samples.hands is None else batch.samples.hands
    for hand, sign in enumerate((1, -1)):
        part = np.float32(1) + sign * hands * (len(left) == 2)
        residual, predicted = (
            (x[0] + np.complex64(sign * 1j) * x[1]) / np.maximum(part, 1) if len(x) == 2 else x[0]
            for x in (left, model)
        )
        own = weights * part * (batch.own.min(axis=0) > 0)
        for name, template in (("total", batch.total), ("model", predicted)):
            assert template is not None
            product = own * template.conj() * residual
            columns[f"{name}{hand}"] = product.conj() if hand else product
            columns[f"{name}{hand}_norm"] = own * np.abs(template) ** 2
    return columns


def _take_scatter(batch: Batch, values: Array, edges: Array, cells: Tally, channels: Tally) -> None:
    differences = batch.differences
    rows, columns = np.unravel_index(differences.places, values.shape[1:])
    first, _, last = np.broadcast_to(batch.hz, values.shape[1:])[rows, columns]
    levels = np.mean([differences.levels(n, part) for n, part in enumerate(values)], axis=0)
    sums = {"scatter": levels * (first == last), "differences": first == last}
    channels.add(Sums.of(first, sums))
    bands = np.asarray(edges.searchsorted(first))
    cells.add(Sums.of(in_band(batch.tracks.cells[rows[1]], bands), sums))
