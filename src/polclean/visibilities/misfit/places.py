"""The antennas, baselines, times and channels that hold far more of something than their share."""

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from polclean.visibilities.misfit.sums import Sums
from polclean.visibilities.misfit.tracks import BLOCK, part_of
from polclean.visibilities.rows import Antenna, Array

#: A place is named if its part of the whole is above its share by this much.
_MARKED = 0.3
#: A smaller place is named, in place of one that holds it, if it is this nearly as marked.
_NEARLY = 0.8
_MOST_NAMED = 4
_MJD_0 = datetime.datetime(1858, 11, 17)


@dataclass(frozen=True)
class Place:
    #: antenna, baseline, short baselines, time, channel or band.
    kind: str
    name: str
    #: Its part of the whole.
    part: float


def name_of(antennas: Sequence[Antenna], number: int) -> str:
    return antennas[number].name if number < len(antennas) else str(number % 2**15)


def of_cells(
    cells: Sums, amount: Array, share: Array, antennas: Sequence[Antenna], hz: Sequence[float]
) -> list[Place]:
    """Each cell has an `amount`, and would have its `share` of it if none stood out.

    `hz` is the middle of each band. Each place is found with the earlier ones left out.
    """
    places: list[Place] = []
    whole = amount.sum()
    while len(places) < _MOST_NAMED and amount.sum() > _MARKED * whole > 0 and share.sum() > 0:
        marks = amount / amount.sum() - share / share.sum()
        found = [(marks[one[2]].sum(), *one) for one in _candidates(cells, marks, antennas, hz)]
        if (best := max(one[0] for one in found)) < _MARKED:
            break
        _, kind, name, inside = next(one for one in found if one[0] >= _NEARLY * best)
        places.append(Place(kind, name, min(float(amount[inside].sum() / whole), 1.0)))
        cells, amount, share = cells.where(~inside), amount[~inside], share[~inside]
    return places


def of_channels(hz: Array, amount: Array, share: Array, whole: float) -> list[Place]:
    """The run of channels that stands out, if it has a marked part of the `whole`."""
    if not (amount.sum() > 0 and whole > 0):
        return []
    marks = amount / amount.sum() - share / share.sum()
    inside = _best_run(np.arange(len(hz)), marks)
    if min(marks[inside].sum(), part := amount[inside].sum() / whole) < _MARKED:
        return []
    ends = dict.fromkeys(map(_frequency, hz[inside][[0, -1]]))
    name = f"the channel{'s from' if len(ends) > 1 else ' at'} {' to '.join(ends)}"
    return [Place("channel", name, min(float(part), 1.0))]


def _candidates(
    cells: Sums, marks: Array, antennas: Sequence[Antenna], hz: Sequence[float]
) -> Iterator[tuple[str, str, Array]]:
    """The most marked place of each kind, with the smaller kinds first."""
    first, second, baseline, block, band = (
        part_of(cells.keys, name) for name in ("first", "second", "baseline", "block", "band")
    )
    inside = baseline == _best(baseline, marks)
    ends = (name_of(antennas, int(end[inside][0])) for end in (first, second))
    yield "baseline", f"baseline {' - '.join(ends)}", inside
    antenna = _best(np.concatenate([first, second]), np.tile(marks, 2))
    yield (
        "antenna",
        f"antenna {name_of(antennas, antenna)}",
        (first == antenna) | (second == antenna),
    )
    inside = _best_run(block, marks)
    start, end = (
        _MJD_0 + datetime.timedelta(seconds=BLOCK * int(n))
        for n in (block[inside].min(), block[inside].max() + 1)
    )
    until = f"{end:%H:%M}" if start.date() == end.date() else f"{end:%Y-%m-%d %H:%M}"
    yield "time", f"the scans from {start:%Y-%m-%d %H:%M} to {until} UTC", inside
    worst = _best(band, marks)
    yield "band", f"the band at {_frequency(hz[worst])}", band == worst
    lengths = cells["length"] / np.maximum(cells["weight"], 1e-300)
    order = np.argsort(lengths)
    longest = lengths[order[np.cumsum(marks[order]).argmax()]]
    yield "short baselines", f"the baselines below {longest:.3g} wavelengths", lengths <= longest


def _best(keys: Array, marks: Array) -> int:
    distinct, places = np.unique(keys, return_inverse=True)
    return int(distinct[np.bincount(places, marks).argmax()])


def _best_run(keys: Array, marks: Array) -> Array:
    """Whether each key lies in the range whose marks add up to most."""
    distinct, places = np.unique(keys, return_inverse=True)
    sums = np.cumsum([0, *np.bincount(places, marks)])
    stop = 1 + int((sums[1:] - np.minimum.accumulate(sums[:-1])).argmax())
    return (keys >= distinct[sums[:stop].argmin()]) & (keys <= distinct[stop - 1])


def _frequency(hz: float) -> str:
    return f"{hz / 1e9:.6g} GHz" if hz >= 1e9 else f"{hz / 1e6:.6g} MHz"
