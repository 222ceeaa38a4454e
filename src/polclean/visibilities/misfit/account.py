"""What a census tells the user: which weight went, and what the misfit comes from."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from polclean.visibilities.misfit import places
from polclean.visibilities.misfit.calibration import Explained, Explanations
from polclean.visibilities.misfit.census import Census
from polclean.visibilities.misfit.places import Place
from polclean.visibilities.misfit.sums import add_up
from polclean.visibilities.misfit.tracks import BLOCK, part_of
from polclean.visibilities.rows import Array
from polclean.visibilities.selection import Selection

#: An error of calibration is named from this part of the excess.
_NAMED = 0.1
#: The most points in a curve of the misfit.
_POINTS = 64
#: A variance of this many times that of independent samples is an excess.
_EXCESS = 1.3


def of_lost_weight(census: Census, selection: Selection) -> tuple[dict[str, Any], list[str]]:
    """Return the summary's keys, and the warning if any weight was taken."""
    cells, channels = census.cells, census.channels
    lost, spikes = cells["given"] - cells["kept"], len(census.left_out.samples)
    if not (spikes or census.is_graded):
        return {"weight_lost": 0.0, "spikes": 0}, []
    part, named = float(lost.sum() / cells["given"].sum()), []
    if census.is_graded:
        of_channels = channels["given"] - channels["kept"]
        named = places.of_channels(channels.keys, of_channels, channels["given"], lost.sum())
        # Every cell counts alike, or one sensitive baseline would stand for all of an antenna's.
        whole = cells["given"] > 0
        parts = lost / np.where(whole, cells["given"], 1)
        named += places.of_cells(cells, parts, whole * 1.0, selection.antennas, census.middles())
    what = [one.name for one in named] or ["scattered baselines and times"] * census.is_graded
    what += [f"{spikes:,} single sample{'s' * (spikes > 1)}"] * bool(spikes)
    warning = (
        f"Data far from the model lost {100 * part:.2g}% of the weight, in {_listed(what)}. "
        "Check their flags and calibration. `reweight=False` keeps the file's weights."
    )
    record = {"weight_lost": part, "spikes": spikes, "lost_by": list(map(asdict, named))}
    return record, [warning]


def causes(
    census: Census, selection: Selection, with_total: Callable[[], Census]
) -> tuple[list[Place], list[Place]]:
    """Return the errors of calibration that explain the excess, and where it lies.

    `with_total` takes the census again, with Stokes I.
    """
    cells, thermal = census.used, census.thermal()
    shares = cells["imaging"] ** 2 / cells["weight"]
    noise = shares * (own := thermal[part_of(cells.keys, "band")])
    excess, where = shares * census.coherent(cells) - noise, []
    found = _of_calibration(with_total(), selection)
    if census.excess() > _EXCESS:
        where = places.of_cells(cells, excess, noise, selection.antennas, census.middles())
    # The rest differs between the samples of a cell, and shows further from the centre.
    everything = cells["power"] - cells["count"] * own
    if (whole := shares / cells["count"] @ everything) > (_EXCESS - 1) * noise.sum():
        channels = census.channels.where(census.channels["count"] > 0)
        expected = channels["count"] * thermal[census.edges.searchsorted(channels.keys)]
        over = channels["power"] - expected
        where += places.of_channels(channels.keys, over, expected, over.sum())
        if not where:
            spread = shares / cells["count"] * everything
            where = places.of_cells(cells, spread, noise, selection.antennas, census.middles())
        across = shares / cells["count"] @ census.across_the_band(cells, own) / whole
        if across > 0.5 and not any(one.kind == "channel" for one in where):
            name = "changes across the band: the bandpass, or spectra that the model lacks"
            found.append(Place("bandpass", name, min(float(across), 1.0)))
    elif not (found or where) and census.excess() > _EXCESS:
        name = "noise or small errors that neighbouring samples share, as after Hanning smoothing"
        found.append(Place("correlation", name, 1.0))
    return found, where


def _of_calibration(census: Census, selection: Selection) -> list[Place]:
    fits = Explanations(census, selection.antennas, selection.field)
    leakage, rotation = (
        (fits.leakage(), fits.rotation()) if census.count == 2 else [Explained()] * 2
    )
    gains = fits.gains()  # With their many terms, they can mimic the other two.
    if rotation.part > max(_NAMED, 0.7 * gains.part, 0.7 * leakage.part):
        name = "angles that turn with the parallactic angle, which applycal(parang=True) corrects"
        return [Place("parallactic angle", name, rotation.part)]
    name = f"leakage that follows Stokes I, with D-terms of {100 * leakage.size:.2g}%"
    found = [
        Place("leakage", name, leakage.part),
        Place("gains", "the antennas' gains", gains.part - leakage.part),
    ]
    return sorted((one for one in found if one.part >= _NAMED), key=lambda one: -one.part)


def in_words(found: list[Place], where: list[Place]) -> str:
    sentences = [
        f"{'It' if one.part == 1 else f'{one.part:.0%} of the excess'} is explained by {one.name}."
        for one in found
    ]
    if where:
        parts = [f"{one.name} ({one.part:.0%})" for one in where]
        sentences.append(f"The excess lies in {_listed(parts)}.")
    return " ".join(sentences) or (
        "The excess is spread over the antennas, times and channels, and follows neither Stokes I "
        "nor the model."
    )


def curves(census: Census, selection: Selection) -> dict[str, Any]:
    """The rms misfit over the noise: of cells by antenna and time, and of samples by channel."""
    cells, thermal = census.used, census.thermal()
    levels = np.array([census.coherent(cells), cells["power"] / cells["count"]])
    levels /= thermal[part_of(cells.keys, "band")]
    ends = np.concatenate([part_of(cells.keys, name) for name in ("first", "second")])
    numbers, of_antennas = _rms(ends, np.tile(levels, 2), most=len(ends))
    blocks, of_times = _rms(part_of(cells.keys, "block"), levels)
    channels = census.channels.where(census.channels["count"] > 0)
    levels = (
        channels["power"] / channels["count"] / thermal[census.edges.searchsorted(channels.keys)]
    )
    hz, of_channels = _rms(channels.keys, levels[None])
    names = [places.name_of(selection.antennas, int(number)) for number in numbers]
    return {
        "by_antenna": {"name": names, "rms": of_antennas},
        "by_time": {"mjd": np.round((blocks + 0.5) * BLOCK / 86400, 4), "rms": of_times},
        "by_frequency": {"hz": hz, "rms": of_channels},
    }


def _rms(keys: Array, levels: Array, most: int = _POINTS) -> tuple[Array, list[float]]:
    """In runs of neighbouring keys, each named by its first. The highest row of `levels` counts."""
    distinct, at = np.unique(keys, return_inverse=True)
    step = -(-len(distinct) // most)
    means = np.max([add_up(at // step, row, 0) for row in levels], axis=0) / np.bincount(at // step)
    return distinct[::step], [float(f"{value:.3g}") for value in np.sqrt(means)]


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
