"""What every format of visibilities gives: a description of the file, and its rows in chunks.

The sign convention is that of measurement sets and UVFITS alike:

    V(u, v, w) = Σ I(l, m) exp(+2πi (ul + vm + w(n − 1))),   l east, m north.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
SPEED_OF_LIGHT = 299_792_458.0
#: Rows × channels in a chunk: enough to hide the cost of a read, and few enough for the cache.
CHUNK = 2**17
#: What each further subarray adds to the numbers of its antennas.
SUBARRAY = 2**20


@dataclass(frozen=True)
class Field:
    number: int
    name: str
    #: The phase centre's longitude and latitude, in degrees.
    direction: tuple[float, float]
    #: ICRS, GALACTIC, or an equinox: J2000 or J2020 in FK5, B1950 or B1900 in FK4. Any other
    #: name is refused if the field is chosen.
    frame: str
    #: Why it cannot be imaged, if it cannot. This follows the words "Field 3 of obs.ms".
    refusal: str = ""
    #: A sentence on how its direction was found, if that is unusual.
    note: str = ""


@dataclass(frozen=True)
class Antenna:
    name: str
    #: From the Earth's centre, in metres.
    position: tuple[float, ...]


@dataclass(frozen=True)
class Convention:
    """How the sky's Stokes visibilities follow from those that `stokes.py` forms of a file's."""

    #: They are multiplied by this: 2 where I = XX + YY.
    scale: float = 1.0
    #: This is added to the polarisation angle, in radians.
    turn: float = 0.0


@dataclass(frozen=True, eq=False)
class Window:
    """A spectral window, or an IF."""

    number: int
    #: Of each channel, in Hz and in the file's order.
    frequencies: Array
    widths: Array
    #: Such as ("RR", "RL", "LR", "LL"), in the file's order.
    correlations: tuple[str, ...]
    #: FITS's name for the frame of the frequencies, or "" if it is not known.
    frame: str = ""
    #: The fields that have rows in it.
    fields: frozenset[int] = frozenset()


@dataclass
class Rows:
    """Consecutive rows that share their channels and correlations."""

    #: [row, 3] in metres.
    uvw: Array
    #: [row] in seconds since MJD 0.
    time: Array
    #: [row, 2]
    antennas: Array
    #: [channel] in Hz, in any order.
    frequencies: Array
    correlations: tuple[str, ...]
    #: [row, channel, correlation], as are the next two.
    data: Array
    weights: Array
    flags: Array


class VisibilityFile(ABC):
    """A measurement set or a UVFITS file. It holds nothing open, so it can be sent to a worker."""

    format: str
    path: Path
    row_count: int
    #: Those that have rows.
    fields: list[Field]
    windows: list[Window]
    #: The columns that could be imaged, with the default first.
    columns: list[str]
    telescope: str = ""
    #: By their numbers in `Rows`, as far as the file lists them.
    antennas: Mapping[int, Antenna] = {}
    #: Of the dishes in metres, as far as the file gives them.
    diameters: Sequence[float] = ()
    #: The first row's time, in seconds since MJD 0.
    start: float = 0.0
    #: The signs in the file that its data are not ready for imaging.
    warnings: list[str]
    #: A sentence on each unusual convention that the file states, and that is honoured.
    notes: list[str]

    @property
    def diameter(self) -> float | None:
        """That of the smallest dish."""
        return min(self.diameters, default=None)

    def convention(self, column: str, field: Field) -> Convention:
        return Convention()

    def stored_in(self, column: str) -> list[Path]:
        """The files and folders on which images of `column` depend."""
        return [self.path]

    @abstractmethod
    def read(
        self, column: str, fields: Collection[int], channels: Mapping[int, Array]
    ) -> Iterator[Rows]:
        """Yield these fields' rows. `channels` holds rising indices, by index in `windows`."""


def with_x_north(correlations: tuple[str, ...]) -> tuple[str, ...]:
    """Give the IAU's names to the correlations of a file whose X lies east-west."""
    return tuple(name.translate(str.maketrans("XY", "YX")) for name in correlations)


def receptor_warnings(
    path: Path,
    degrees: Array,
    kinds: Collection[str],
    correlations: Collection[str] = (),
    advice: str = "",
) -> list[str]:
    """Judge the antennas' first receptors: their angles, and their kinds (R, L, X or Y).

    They say nothing of `correlations` that are Stokes parameters. `advice` is the way out.
    """
    if correlations and set(correlations) <= set("IQUV"):
        return []
    warnings = []
    turned = np.abs((degrees + 90) % 180 - 90) > 0.5
    if turned.any():
        warnings.append(
            f"{path} has receptors that are rotated by {degrees[turned][0]:.4g}°. polclean does "
            "not correct for that: unless calibration has turned the data to the sky's frame, "
            "the polarisation angles, the polarised fluxes and the sign of the RM can be wrong. "
            + (advice or "In CASA, applycal(parang=True) turns them.")
        )
    if set(kinds) & set("RL") and set(kinds) & set("XY"):
        warnings.append(
            f"{path} has antennas with linear feeds and antennas with circular ones. "
            "Q and U are wrong unless the data have been converted to one kind."
        )
    return warnings
