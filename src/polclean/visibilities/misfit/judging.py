"""Which antennas, baselines, times and channels are far from the model, and what weight they keep.

A group is far off if most of its cells have several times the level of other baselines of their
length. That holds both in σ and in Jy, so a sensitive antenna is not blamed for seeing more sky.
"""

import numpy as np

from polclean.visibilities.misfit.census import Census
from polclean.visibilities.misfit.reweighting import Reweighting
from polclean.visibilities.misfit.sums import Sums, medians
from polclean.visibilities.misfit.tracks import part_of
from polclean.visibilities.rows import Array

#: A group loses weight from this many times the usual level, beyond what chance can give it.
_FAR, _CHANCE = 4.0, 1e-4
#: New weights are worth a new clean if they lower the image's variance by this factor.
_WORTH = 1.25
#: Or if they are no worse, and give back this part of all weight.
_NOTABLE = 0.01
#: Fewer baselines or channels have no majority.
_FEWEST = 5
#: A misfit is noise if this part of it changes from one sample to the next.
_NOISE = 0.5
_LEAST_FACTOR = 1e-12


def improved(census: Census, present: Reweighting, has_sky_left: bool) -> Reweighting | None:
    """Return weights that give a clearly better image than the `present` ones, if there are any.

    Sky that the model plainly lacks could pass for a bad baseline, so cells are then not judged.
    """
    cells, channels = census.used, census.channels.where(census.channels["count"] > 0)
    if not (total := cells["variance"].sum()) > 0:
        return None
    of_cells = before = present.cells.look_up("factor", cells.keys, 1.0)
    levels = cells["power"] / cells["count"], census.coherent(cells)
    for band in () if has_sky_left else np.unique(bands := part_of(cells.keys, "band")):
        own = bands == band
        excess = _excess_of_cells(cells.where(own), before[own], levels[1][own], census.count)
        of_cells = np.where(own, 0.0, of_cells)
        of_cells[own] = _factors(excess)
    until_now = present.channels.look_up("factor", channels.keys, 1.0)
    of_channels = _factors(_excess_of_channels(channels, until_now, census))

    shares = cells["imaging"] ** 2 / cells["weight"]
    gain = max(_gain(of_cells / before, cells["imaging"], shares * level) for level in levels)
    gain *= _gain(of_channels / until_now, channels["imaging"], channels["variance"])
    # The first model has spread the errors of bad baselines to good ones, which are now cleared.
    lost, still = (cells["given"] @ (1 - factors) for factors in (before, of_cells))
    is_cleared = lost - still > max(still / 2, _NOTABLE * cells["given"].sum())
    if gain * total < (1 if is_cleared else _WORTH) * (total - census.spike_variance):
        return None
    graded = (
        Sums(sums.keys, {"factor": factors}).where(factors < 1)
        for sums, factors in ((cells, of_cells), (channels, of_channels))
    )
    return Reweighting(census.left_out | census.spikes, *graded)


def _gain(change: Array, weights: Array, variances: Array) -> float:
    """By how much the image's variance falls if the weights change so."""
    after = variances @ change**2 / (weights @ change) ** 2
    return float(variances.sum() / weights.sum() ** 2 / after) if after > 0 else 1.0


def _factors(excess: Array) -> Array:
    """Lower than inverse variances, since the model has taken up a part of each error."""
    return np.clip(_FAR / np.maximum(excess, 1) ** 2, _LEAST_FACTOR, 1)


def _significant(excess: Array, dof: Array) -> Array:
    """The excess of groups of so many real values, or 1 where it is too small."""
    from scipy import special

    return np.where(excess > _FAR * special.chdtri(dof, _CHANCE) / dof, excess, 1.0)


def _excess_of_cells(cells: Sums, factors: Array, coherent: Array, count: int) -> Array:
    """`factors` are the present ones, which the cells' differences have in them."""
    levels = cells["power"] / cells["count"]
    first, second, block, baseline = (
        np.tile(part_of(cells.keys, name), 2) for name in ("first", "second", "block", "baseline")
    )
    size, worst = len(cells.keys), np.ones(len(cells.keys))
    if len(np.unique(baseline)) < _FEWEST:
        return worst
    # Each cell is listed twice, once for each of its antennas.
    antenna = np.concatenate([first[:size], second[size:]])
    groupings = antenna, baseline, block, block << 16 | antenna, np.tile(cells.keys, 2)
    places = np.unique(baseline[:size], return_inverse=True)[1]
    changes = cells["scatter"] / factors - _NOISE * levels * cells["differences"]
    is_noise = np.bincount(places, changes)[places] > 0
    for level, dof in ((levels, cells["count"]), (coherent, np.full(size, 2.0 * count))):
        ratios = (
            x / np.where(is_noise, max(np.median(x), 1e-60), _usual(cells, x))
            for x in (level, level * dof / cells["weight"])
        )
        excess = np.tile(np.minimum(*ratios), 2)
        for keys in groupings:
            places, middle = medians(keys, excess)
            values = np.bincount(places, np.tile(dof, 2)) / 2
            worst = np.maximum(worst, _significant(middle, values)[places].reshape(2, -1).max(0))
    return worst


def _usual(cells: Sums, levels: Array) -> Array:
    """Where the misfit is not noise, extended sky may raise it towards the shortest baselines."""
    from scipy import ndimage

    baselines = part_of(cells.keys, "baseline")
    places, own = medians(baselines, levels)
    order = np.argsort(medians(baselines, cells["length"] / cells["weight"])[1])
    own, half = own[order], int(np.clip(len(own) // 16, 4, 32))
    usual = ndimage.median_filter(own, 2 * half + 1, mode="mirror")
    usual[:half] = [np.median(own[: 2 * n + 1]) for n in range(min(half, len(own)))]
    # Sky in a few of the shortest does not count against the rest, nor does the lack of it.
    usual[:half] = np.maximum.accumulate(usual[: half + 1][::-1])[::-1][:half]
    usual = np.maximum(np.minimum.accumulate(usual), max(float(np.median(levels)), 1e-60))
    return usual[np.argsort(order)][places]


def _excess_of_channels(channels: Sums, factors: Array, census: Census) -> Array:
    """Only what changes from one sample to the next counts, since a line is sky."""
    bands, excess = census.edges.searchsorted(channels.keys), np.ones(len(channels.keys))
    for band in np.flatnonzero(np.bincount(bands) >= _FEWEST):
        own = channels.where(bands == band)
        levels = own["power"] / own["count"]
        is_noise = own["scatter"] / factors[bands == band] > _NOISE * levels * own["differences"]
        ratios = (
            x / np.maximum(np.median(x), 1e-60) for x in (levels, own["power"] / own["given"])
        )
        excess[bands == band] = _significant(np.minimum(*ratios) * is_noise, own["count"])
    return excess
