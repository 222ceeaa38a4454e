"""The channels of each IF.

frequency = the FREQ axis's value + the subarray's offset (FREQ of AIPS AN)
            + the source's (FREQOFF of AIPS SU) + the IF's (AIPS FQ) + pixels × width
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from polclean.errors import InputError
from polclean.settings.units import si_per
from polclean.visibilities.rows import Array, Window
from polclean.visibilities.uvfits.contents import Contents
from polclean.visibilities.uvfits.extensions import number
from polclean.visibilities.uvfits.layout import Axis

_FRAMES = {"LSR": "LSRK", "HEL": "BARYCENT"}
#: A row's FREQSEL, SOURCE and subarray.
Kind = tuple[int, int, int]


@dataclass
class Tuning:
    """Rows that share their frequencies."""

    kinds: set[Kind]
    #: The index of each IF in the file's windows.
    windows: range


def frequency_axis(contents: Contents) -> Axis:
    """In Hz."""
    axis = contents.axes["FREQ"]
    try:
        hz = si_per(axis.unit, "Hz")
    except InputError as error:
        raise ValueError(error) from None
    if np.isnan(axis.value):
        raise ValueError("its FREQ axis has no value")
    return replace(axis, value=axis.value * hz, step=axis.step * hz)


def read_windows(
    contents: Contents,
    kinds: set[Kind],
    source_offsets: Mapping[int, Array],
    correlations: tuple[str, ...],
) -> tuple[list[Window], list[Tuning]]:
    """An IF has a window for each offset of a source or subarray, all with one number."""
    axis = frequency_axis(contents)
    frame = contents.text("SPECSYS").upper() or _FRAMES.get(axis.label[5:], "")
    setups = sorted({kind[0] for kind in kinds})
    bands = _bands(contents, axis, setups)
    subarray_offsets = _subarray_offsets(contents, axis.value, bands)
    groups: dict[tuple[int, tuple[float, ...]], set[Kind]] = {}
    for kind in sorted(kinds):
        setup, source, subarray = kind
        if shift := subarray_offsets.get(subarray, 0):
            contents.note("has subarrays with reference frequencies of their own, which are used.")
        centres = axis.value + bands[setup][0] + source_offsets[source] + shift
        groups.setdefault((setup, tuple(centres)), set()).add(kind)
    windows: list[Window] = []
    tunings = []
    for (setup, values), its_kinds in groups.items():
        tunings.append(Tuning(its_kinds, range(len(windows), len(windows) + len(values))))
        windows += [
            Window(
                setups.index(setup) * len(values) + band,
                value + width * axis.pixels,
                np.full(axis.size, abs(width)),
                correlations,
                frame,
                frozenset(kind[1] for kind in its_kinds),
            )
            for band, (value, width) in enumerate(zip(values, bands[setup][1], strict=True))
        ]
    return windows, tunings


def _bands(contents: Contents, axis: Axis, setups: list[int]) -> dict[int, tuple[Array, Array]]:
    """Each setup's offsets and signed channel widths, by IF."""
    count = contents.layout.sizes[0]
    alone = count * len(setups) == 1
    if table := contents.table("AIPS FQ"):
        numbers = table.numbers("FRQSEL")[:, 0]
        offsets, widths = table.numbers("IF FREQ"), table.numbers("CH WIDTH")
        sidebands = table.numbers("SIDEBAND", 1)
    elif (table := contents.table("AIPS CH")) and len(setups) == 1:  # The FQ table's forerunner.
        order = np.argsort(table.numbers("IF NO.")[:, 0])
        offsets, sidebands = table.numbers("FREQUENCY OFFSET"), table.numbers("SIDEBAND", 1)
        numbers, offsets, sidebands = np.ones(1), offsets[order].T, sidebands[order].T
        widths = np.full(offsets.shape, abs(axis.step))
    elif alone:
        return {setups[0]: (np.zeros(1), np.full(1, axis.step))}
    else:
        raise InputError(
            f"{contents.path} has several IFs and no table of their frequencies (AIPS FQ), so it "
            "may be truncated. Copy or export it again."
        )
    if not offsets.shape[1] == widths.shape[1] == count:
        raise ValueError(f"it has {count} IFs, and frequencies for {offsets.shape[1]}")
    falling = _falling(contents, axis, widths, np.broadcast_to(sidebands, widths.shape))
    widths = np.where(falling, -1, 1) * np.abs(axis.step if alone else widths)
    bands = {}
    for setup in setups:
        rows = np.flatnonzero(numbers == setup)
        if not len(rows) and len(numbers) * len(setups) > 1:
            raise ValueError(f"frequency setup {setup} is not in its AIPS FQ table")
        row = rows[0] if len(rows) else 0
        bands[setup] = offsets[row], widths[row]
    return bands


def _falling(contents: Contents, axis: Axis, widths: Array, sidebands: Array) -> Array:
    """[setup, IF]: where frequency falls with the channel's number.

    Writers say so with CH WIDTH, with SIDEBAND, or only with the axis, which is the first IF's.
    casacore leaves the sign out of CH WIDTH, and its SIDEBAND is the receiver's, which stays
    when channels are put in order.
    """
    by_casacore = contents.text("ORIGIN").lower().startswith("casa")
    falling, doubtful = widths < 0, False
    if not falling.any():
        falling = sidebands < 0
        is_overruled = falling[0, 0] != (axis.step < 0) and (by_casacore or axis.step < 0)
        doubtful = bool(falling.any() and not falling.all() and (by_casacore or is_overruled))
        if is_overruled:
            falling = np.full(widths.shape, axis.step < 0)
        elif axis.size > 1 and (falling != (axis.step < 0)).any():
            contents.note("gives the order of its IFs' channels by SIDEBAND, which is followed.")
    if axis.size > 1 and (doubtful or falling[0, 0] != (axis.step < 0)):
        order = ", ".join(np.where(falling[0, :16], "falling", "rising"))
        contents.warn(
            "leaves the order of its channels in doubt: the FREQ axis, CH WIDTH and SIDEBAND "
            f"disagree. polclean takes the IFs to be {order}. If they are not, frequencies and "
            "RMs are wrong: correct the AIPS FQ table, or export each IF by itself."
        )
    return falling


def _subarray_offsets(
    contents: Contents, reference: float, bands: Mapping[int, tuple[Array, Array]]
) -> dict[int, float]:
    """From the first subarray's frequency, whose table is often stale where the header is not."""
    stated = {n: number(t.header.text("FREQ")) for n, t in contents.tables("AIPS AN").items()}
    stated = {subarray: hz for subarray, hz in stated.items() if hz > 1}
    first = stated.get(1, reference)
    known = reference + np.concatenate([[0], *(offsets for offsets, _ in bands.values())])
    if np.abs(known - first).min() > 0.01 * first:
        contents.warn(
            f"has the reference frequency {reference / 1e6:.7g} MHz in its header, which polclean "
            f"uses, and {first / 1e6:.7g} MHz in its AIPS AN table. Check which is right."
        )
    return {subarray: hz - first for subarray, hz in stated.items()}
