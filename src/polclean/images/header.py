"""All that is known of an image except its pixels, in terms common to the three formats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polclean.errors import InputError
from polclean.images.axes import (
    OBIT_SUBBANDS,
    SPECTRAL_UNITS,
    Array,
    Axis,
    Role,
    channel_width,
    frequencies_of,
    frequency_axis,
    stokes_axis,
)
from polclean.images.beam import Beam
from polclean.images.sky import LATITUDES, Sky, pair, split_ctype

MAX_SIDE = 2**20
MAX_PLANES = 2**22


@dataclass(frozen=True)
class Provenance:
    """What was observed, by whom and when: the metadata that every format has a place for."""

    object: str = ""
    telescope: str = ""
    observer: str = ""
    #: The start of the observation, as a modified Julian date.
    mjd: float | None = None
    #: The telescope's geocentric position, in metres.
    location: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Header:
    """An image's shape, coordinates, unit, beams and history. Immutable and picklable."""

    #: In the file's order, fastest first.
    axes: tuple[Axis, ...]
    sky: Sky
    #: The name of each plane on the Stokes axis; empty if the header does not say.
    stokes: tuple[str, ...] = ()
    #: The unit of the pixels as they are read: "Jy/beam", "Jy/pixel", "" and so on.
    unit: str = ""
    #: None at all, one for the image, or one per plane with the channel running fastest.
    beams: tuple[Beam | None, ...] = field(default=(), repr=False)
    #: In Hz; 0 if unknown.
    rest_frequency: float = 0.0
    #: As FITS's SPECSYS; empty if unknown.
    spectral_frame: str = ""
    #: True if the cell size goes as 1/frequency, as it does by default in MIRIAD's cubes.
    cells_scale: bool = False
    #: True if U has the sign of HEALPix maps, which is opposite to the IAU's.
    u_is_negated: bool = False
    #: False for an image whose noise is no longer the one that `native` may state.
    has_native_noise: bool = field(default=True, kw_only=True)
    #: The part of the step between channels that a channel's data cover.
    channel_fill: float = field(default=1.0, kw_only=True)
    provenance: Provenance = Provenance()
    history: tuple[str, ...] = field(default=(), repr=False)
    #: The format that the header came from, and its own record, which products in it copy.
    format: str = ""
    native: Any = field(default=None, repr=False, compare=False)
    #: The axes that `native` no longer describes.
    edited: frozenset[Role] = frozenset()

    def __post_init__(self) -> None:
        check_size(self.axes)

    @classmethod
    def simple(
        cls,
        shape: tuple[int, int],
        cell_degrees: float,
        centre_degrees: Sequence[float] = (180.0, -30.0),
        frequencies: Sequence[float] | Array | None = (1.4e9,),
        stokes: Sequence[str] = ("Q", "U"),
    ) -> "Header":
        """Return a J2000 SIN header with axes RA, Dec, Stokes and frequency, as tclean's have."""
        ny, nx = shape
        matrix = ((-float(cell_degrees), 0.0), (0.0, float(cell_degrees)))
        centre = pair((nx // 2, ny // 2))
        sky = Sky("RA", "SIN", pair(centre_degrees), centre, matrix, frame="FK5", equinox=2000.0)
        axes = [Axis("x", nx), Axis("y", ny)]
        if stokes:
            axes.append(stokes_axis(stokes))
        if frequencies is not None:
            axes.append(frequency_axis(frequencies, 1e6))
        return cls(tuple(axes), sky, tuple(stokes), spectral_frame="TOPOCENT")

    def axis(self, role: Role) -> Axis | None:
        return next((axis for axis in self.axes if axis.role == role), None)

    def size(self, role: Role) -> int:
        axis = self.axis(role)
        return axis.size if axis else 1

    def position(self, role: Role) -> int:
        """Return the place in `axes` of an axis that the image has."""
        return [axis.role for axis in self.axes].index(role)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size("y"), self.size("x")

    @property
    def nchan(self) -> int:
        return self.size("channel")

    @property
    def nstokes(self) -> int:
        return self.size("stokes")

    @property
    def frequencies(self) -> Array | None:
        """Each channel's frequency in Hz, in the image's own Doppler frame."""
        axis = self.axis("channel")
        return frequencies_of(axis, self.rest_frequency) if axis else None

    @property
    def channel_width(self) -> float:
        """The signed width of the reference channel in Hz, or 0 without `frequencies`."""
        axis = self.axis("channel")
        known = self.frequencies is not None
        return channel_width(axis, self.rest_frequency) if axis and known else 0.0

    @property
    def pixel_matrix(self) -> Array:
        """Degrees east and north (rows) per pixel in x and y (columns), at the reference pixel."""
        return self.sky.pixel_matrix()

    @property
    def reference_pixel(self) -> tuple[float, float]:
        """(x, y), counted from 0."""
        return self.sky.crpix

    @property
    def wcs(self) -> Any:
        """The celestial astropy WCS, whose pixel axes are x and y."""
        return self.sky.wcs()

    def beam(self, channel: int = 0, stokes: int = 0) -> Beam | None:
        if len(self.beams) > 1:
            self.check_plane(channel, stokes)
            return self.beams[stokes * self.nchan + channel]
        return self.beams[0] if self.beams else None

    @property
    def has_scaled_cells(self) -> bool:
        """Whether a header that is written says cellscal 1/F, which needs a linear axis."""
        axis = self.axis("channel")
        return self.cells_scale and not (axis and axis.table)

    def cell_scales(self) -> Array:
        """Return each channel's cell size as a multiple of that in `pixel_matrix`."""
        axis = self.axis("channel")
        if self.cells_scale and axis:
            rest = self.rest_frequency or 1.0  # It cancels.
            hz = frequencies_of(axis, rest)
            reference = frequencies_of(replace(axis, size=1, crpix=0.0, table=()), rest)
            if hz is not None and reference is not None:
                return reference / hz
        return np.ones(self.nchan)

    def check_plane(self, channel: int, stokes: int) -> None:
        if not (0 <= channel < self.nchan and 0 <= stokes < self.nstokes):
            raise IndexError(
                f"no plane ({channel}, {stokes}) among {self.nchan} channels "
                f"and {self.nstokes} Stokes planes"
            )

    def with_stokes(self, names: Sequence[str]) -> "Header":
        """Return the header of an image of these Stokes planes.

        |P| is "Plinear" and its angle is "Pangle". An image without a Stokes axis gains one only
        for several planes, so that products keep their input's shape.
        """
        names = tuple(names)
        if not names or names == self.stokes or (len(names) == 1 and not self.axis("stokes")):
            return self
        return replace(self._with_axis(stokes_axis(names)), stokes=names)

    def with_frequencies(self, hz: Sequence[float] | Array) -> "Header":
        """Return the header of a cube of these channels, which need not be evenly spaced."""
        new, old = frequency_axis(hz, self.channel_width or 1.0), self.frequencies
        if old is not None and np.array_equal(old, np.ravel(hz)):
            return self
        if new.size != self.nchan:
            return replace(self._with_axis(new), cells_scale=False)
        if (self.cell_scales() != 1).any():
            raise InputError(
                "the cube's cells scale with its own frequencies (cellscal 1/F), so it cannot be "
                "given others; leave out `frequencies`"
            )
        return replace(self._with_axis(new), cells_scale=False, beams=self.beams)

    def with_channels(self, channels: Sequence[int]) -> "Header":
        """Return the header of a cube of these channels only, with their beams."""
        kept, axis, hz = list(channels), self.axis("channel"), self.frequencies
        if not kept or len(set(kept)) < len(kept):
            raise ValueError(f"channels must be given, each at most once, not {kept}")
        for channel in kept:
            self.check_plane(channel, 0)
        if axis is None or kept == list(range(self.nchan)):
            return self
        steps = set(np.diff(kept).tolist()) or {1}
        if len(steps) == 1 and not axis.table:
            # The reference value stays, since cells that scale are those of its frequency.
            step = steps.pop()
            crpix = (axis.crpix - kept[0]) / step
            new = replace(axis, size=len(kept), crpix=crpix, cdelt=axis.cdelt * step)
        elif hz is None:
            new = replace(axis, size=len(kept), table=tuple(axis.values()[kept].tolist()))
        else:
            new = frequency_axis(hz[kept], self.channel_width)
            if new.table and self.cells_scale:
                new = replace(new, crval=float(hz[0] * self.cell_scales()[0]))
        beams = self.beams
        if len(beams) > 1:
            beams = tuple(self.beam(c, stokes) for stokes in range(self.nstokes) for c in kept)
        return replace(self._with_axis(new), beams=beams if any(beams) else ())

    def with_channels_last(self) -> "Header":
        """Return a header in which RM-Tools finds the channels: on an axis FREQ, or on the last."""
        axis, last = self.axis("channel"), self.axes[-1]
        if axis is None or axis is last or (axis.ctype == "FREQ" and not axis.table):
            return self
        others = [other for other in self.axes if other is not axis]
        moved = others[self.position("channel") :]
        axes = tuple(replace(each, stored=True) for each in (*others, axis))
        if moved == [last] and last.role == "stokes":
            return replace(self, axes=axes, edited=self.edited | {"channel", "stokes"})
        return replace(self, axes=axes, format="", native=None)

    def _with_axis(self, new: Axis) -> "Header":
        axes = list(self.axes)
        if old := self.axis(new.role):
            place = self.position(new.role)
            axes[place] = replace(new, stored=old.stored)
        else:
            place = len(axes)
            axes.append(replace(new, stored=axes[-1].stored))
        if new.size > 1:
            axes[: place + 1] = [replace(axis, stored=True) for axis in axes[: place + 1]]
        beams = self.beams if len(self.beams) == 1 else ()
        return replace(self, axes=tuple(axes), beams=beams, edited=self.edited | {new.role})


def assign_roles(ctypes: Sequence[str], sizes: Sequence[int]) -> list[Role]:
    """Say what each axis is, from its standard type. An unnamed long axis counts as channels."""
    names = [split_ctype(ctype)[0].upper() for ctype in ctypes]
    known: dict[str, Role] = {"STOKES": "stokes", "ASTOKES": "stokes", "POINTING": "pointing"}
    known |= dict.fromkeys((*SPECTRAL_UNITS, "CHAN", OBIT_SUBBANDS), "channel")
    for longitude, latitude in LATITUDES.items():
        if longitude in names and latitude in names:
            known |= {longitude: "x", latitude: "y"}
            break
    roles: list[Role] = []
    for name in names:
        role = known.get(name, "other")
        roles.append("other" if role in roles else role)
    if "x" not in roles:
        if roles[:2] != ["other", "other"] or {*names} & {*LATITUDES, *LATITUDES.values()}:
            listed = ", ".join(ctype or "unnamed" for ctype in ctypes)
            raise InputError(f"its axes ({listed}) include no pair of sky axes; give a sky image")
        roles[:2] = "x", "y"
    spare = [i for i, role in enumerate(roles) if role == "other" and sizes[i] > 1]
    # MIRIAD's invert options=sdb adds the spectral dirty beam after the usual one. It is not read.
    spare = [i for i in spare if names[i] != "SDBEAM"]
    if spare and "channel" not in roles:
        roles[spare.pop(0)] = "channel"
    if spare:
        raise InputError(
            f"axis {spare[0] + 1} ({ctypes[spare[0]] or 'unnamed'}) has {sizes[spare[0]]} planes "
            "but is neither spectral nor Stokes; name the axis, or take one plane of it"
        )
    return roles


def line_fill(width: float, step: float, is_cube: bool) -> float:
    """Return `channel_fill` from MIRIAD's line type. A plane imaged alone states its own width."""
    return abs(width / step) if is_cube and 0 < abs(width) < abs(step) else 1.0


def check_size(axes: Sequence[Axis]) -> None:
    """Refuse sizes that no real image has, before anything is allocated for them."""
    sides = [axis.size for axis in axes if axis.role in ("x", "y")]
    planes = math.prod(axis.size for axis in axes if axis.role not in ("x", "y"))
    if min(axis.size for axis in axes) < 1 or max(sides) > MAX_SIDE or planes > MAX_PLANES:
        shape = " × ".join(str(axis.size) for axis in axes)
        raise InputError(
            f"its header gives the size {shape}; an image has 1 to {MAX_SIDE} pixels a side "
            f"and at most {MAX_PLANES} planes, so the header is probably damaged"
        )
