"""From FITS keywords to a `Header`."""

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from polclean.errors import InputError
from polclean.images.axes import (
    DOPPLER_FRAMES,
    LIGHT_SPEED,
    SPECTRAL_UNITS,
    Array,
    Axis,
    Role,
    spectral_type,
    stokes_names,
)
from polclean.images.beam import Beam, usable_beam
from polclean.images.header import Header, Provenance, assign_roles, line_fill
from polclean.images.sky import (
    LATITUDES,
    Sky,
    equatorial_frame,
    pair,
    pairs,
    rotation,
    split_ctype,
)
from polclean.settings.units import brightness_unit, degrees_per, si_per

MJD_ZERO = datetime(1858, 11, 17)
MATRIX_KEY = re.compile(r"(PC|CD)(?:0*(\d+)_0*(\d+)|0+([1-9])0+([1-9]))")
_NUMBER = r"\s*=\s*([-+]?[\d.]+(?:[ED][-+]?\d+)?)"
# AIPS's own summary line is in degrees. Tasks such as CONVL log other beams, in arcsec.
_HISTORY_BEAM = re.compile(
    rf"\s*(?:AIPS\s+\w+\s+|CLEAN\s+)?BMAJ{_NUMBER}\s*BMIN{_NUMBER}\s*BPA{_NUMBER}"
)


class Keywords(dict[str, Any]):
    """A header's values, with numbers accepted in quotes too."""

    def text(self, key: str) -> str:
        return str(self.get(key, "")).strip()

    def optional(self, *keys: str) -> float | None:
        """Return the value of the first of `keys` that has one."""
        for key in keys:
            if text := self.text(key):
                try:
                    return float(text.upper().replace("D", "E"))
                except ValueError:
                    raise InputError(f"{key} is {text!r}, not a number; repair it") from None
        return None

    def number(self, key: str, default: float) -> float:
        value = self.optional(key)
        return float(default) if value is None else value


def parse_header(keys: Keywords, sizes: Sequence[int], history: Sequence[str]) -> Header:
    """Interpret the keywords, but for beams, of an array with these `sizes`, fastest first."""
    count = len(sizes)
    while keys.text(f"CTYPE{count + 1}"):
        count += 1
    velref = round(keys.number("VELREF", 0))
    radio = velref > 256 or keys.text("ORIGIN").lower().startswith("miriad")
    types = [spectral_type(keys.text(f"CTYPE{i + 1}").upper(), radio) for i in range(count)]
    # With AIPS's VELREF, a bare VELO is AIPS's too, and not the standard's relativistic velocity.
    velocity = "VRAD" if velref > 256 else "VOPT" if velref > 0 else "VELO"
    if radio and keys.text("LTYPE") and not keys.text("SPECSYS"):  # From MIRIAD's invert.
        velocity = "VRAD"
    ctypes = [velocity if ctype == "VELO" else ctype for ctype, _ in types]
    lengths = [*sizes, *[1] * (count - len(sizes))]
    roles = assign_roles(ctypes, lengths)
    matrix = _matrix(keys, roles)
    axes = tuple(
        _axis(keys, i + 1, roles[i], lengths[i], ctypes[i], matrix[i, i], i < len(sizes))
        for i in range(count)
    )
    frames = [keys.text("SPECSYS").upper(), *(frame for _, frame in types)]
    frames.append(dict(enumerate(DOPPLER_FRAMES, 1)).get(velref % 256, ""))
    wavelength = keys.number("RESTWAV", 0)
    rest = keys.optional("RESTFRQ", "RESTFREQ") or (wavelength and LIGHT_SPEED / wavelength)
    cells_scale = keys.text("CELLSCAL") == "1/F"
    return Header(
        axes,
        _sky(keys, roles, ctypes, matrix),
        stokes=next((stokes_names(axis) for axis in axes if axis.role == "stokes"), ()),
        unit=brightness_unit(keys.text("BUNIT"))[0],
        rest_frequency=rest,
        spectral_frame=next(filter(None, frames), "").replace("HELIOCEN", "BARYCENT"),
        cells_scale=cells_scale,
        channel_fill=line_fill(keys.number("LWIDTH", 1), keys.number("LSTEP", 1), cells_scale),
        u_is_negated=keys.text("POLCCONV").upper() == "COSMO",
        provenance=_provenance(keys),
        history=tuple(history),
        format="fits",
    )


def _matrix(keys: Keywords, roles: Sequence[Role]) -> Array:
    """Return world units per pixel, from PC, CD or CROTA in that order of preference."""
    count = len(roles)
    given: dict[str, dict[tuple[int, int], float]] = {"PC": {}, "CD": {}}
    for key in keys:
        if match := MATRIX_KEY.fullmatch(key):
            i, j = (int(digits) - 1 for digits in match.groups()[1:] if digits)
            if 0 <= i < count and 0 <= j < count:
                given[match[1]][i, j] = keys.number(key, 0)
    cdelt = np.array([keys.number(f"CDELT{i + 1}", 1) for i in range(count)])
    sky = [roles.index("x"), roles.index("y")]
    matrix = np.diag(cdelt)
    for (i, j), value in given["PC"].items():
        matrix[i, j] = cdelt[i] * value
    if not given["PC"]:
        for i, _ in given["CD"]:
            matrix[i] = [given["CD"].get((i, j), 0) for j in range(count)]
    turn = keys.number(f"CROTA{sky[1] + 1}", 0)
    if turn and math.isfinite(turn) and not any(i in sky for i, _ in given["PC"] or given["CD"]):
        matrix[np.ix_(sky, sky)] = rotation(turn) * cdelt[sky]
    for i, j in np.argwhere(matrix):
        if i != j and not (i in sky and j in sky):
            raise InputError(f"its PC or CD matrix mixes axes {i + 1} and {j + 1}; regrid it")
    return matrix


def _axis(
    keys: Keywords, n: int, role: Role, size: int, ctype: str, cdelt: float, stored: bool
) -> Axis:
    if role in ("x", "y"):
        return Axis(role, size)
    unit, si = keys.text(f"CUNIT{n}"), SPECTRAL_UNITS.get(ctype[:4], "")
    scale = si_per(unit, si)
    crval, crpix = keys.number(f"CRVAL{n}", 0), keys.optional(f"CRPIX{n}")
    if crpix is None:  # The standard says 0, but whoever labels a single plane means that plane.
        crpix = 1 if size == 1 else 0
    cdelt = float(cdelt * scale)
    return Axis(role, size, ctype, crval * scale, crpix - 1, cdelt, si or unit, stored=stored)


def _sky(keys: Keywords, roles: Sequence[Role], ctypes: Sequence[str], matrix: Array) -> Sky:
    places = [roles.index("x"), roles.index("y")]
    x, y = (place + 1 for place in places)
    longitude, projection = split_ctype(ctypes[places[0]])
    if longitude in LATITUDES:
        scales = np.array([degrees_per(keys.text(f"CUNIT{n}")) for n in (x, y)])
    else:
        longitude, projection, scales = "", "", np.ones(2)
        with contextlib.suppress(InputError):
            scales = np.array([degrees_per(keys.text(f"CUNIT{n}")) for n in (x, y)])
    found = {m: keys.optional(f"PV{y}_{m}", f"PV{y:02}_{m:02}", f"PROJP{m}") for m in range(30)}
    frame, equinox = "", None
    if longitude in ("RA", "ELON"):
        year = Keywords({key: keys.text(key).lstrip("JB") for key in ("EQUINOX", "EPOCH")})
        named = (keys.text("RADESYS") or keys.text("RADECSYS")).upper()
        frame, equinox = equatorial_frame(named, year.optional("EQUINOX", "EPOCH"))
    peculiar = [key for key in (f"PV{x}_1", f"PV{x}_2", "A_ORDER") if keys.optional(key)]
    return Sky(
        longitude,
        projection,
        crval=pair(scales * [keys.number(f"CRVAL{n}", 0) for n in (x, y)]),
        crpix=pair([keys.number(f"CRPIX{n}", 0) - 1 for n in (x, y)]),
        matrix=pairs(scales[:, None] * matrix[np.ix_(places, places)]),
        parameters=tuple((m, value) for m, value in found.items() if value is not None),
        lonpole=keys.optional("LONPOLE", f"PV{x}_3"),
        latpole=keys.optional("LATPOLE", f"PV{x}_4"),
        frame=frame,
        equinox=equinox,
        peculiarity=f"the sky coordinates' term {peculiar[0]}" if peculiar else "",
    )


def header_beams(keys: Keywords, header: Header) -> tuple[Beam | None, ...]:
    """Return each channel's beam if the keywords list them, or else the image's."""
    # That release copied other programs' beam cards from its inputs, though they had become false.
    trusted = not any(line.startswith("polclean 0.1.0:") for line in header.history)
    beam = _beam(keys, "BMAJ", "BMIN", "BPA")
    if trusted and not (beam and header.nchan == 1) and any(listed := _numbered(keys, header)):
        return listed * header.nstokes
    if trusted:
        beam = beam or _beam(keys, "CLEANBMJ", "CLEANBMN", "CLEANBPA")
    if not beam and (matches := [m for line in header.history if (m := _HISTORY_BEAM.match(line))]):
        with contextlib.suppress(ValueError):
            beam = usable_beam(*(float(text.replace("D", "E")) for text in matches[-1].groups()))
    return (beam,) if beam else ()


def _numbered(keys: Keywords, header: Header) -> tuple[Beam | None, ...]:
    """DDFacet counts BMAJn from 0, and CARACal and pfb from 1. pfb calls the angle PAn."""
    first = 0 if "BMAJ0" in keys else 1
    given = [int(match[1]) for key in keys if (match := re.fullmatch(r"BMAJ(\d+)", key))]
    if not given or max(given) >= first + header.nchan:  # Cut from a cube, we know not where.
        return ()
    numbers = range(first, first + header.nchan)
    return tuple(_beam(keys, f"BMAJ{n}", f"BMIN{n}", f"BPA{n}", f"PA{n}") for n in numbers)


def _beam(keys: Keywords, major: str, minor: str, *angle: str) -> Beam | None:
    length = keys.number(major, 0)
    return usable_beam(length, keys.number(minor, length), keys.optional(*angle) or 0)


def _provenance(keys: Keywords) -> Provenance:
    """Take what can be understood. None of it is needed to clean the image."""
    mjd = location = None
    with contextlib.suppress(InputError):
        mjd = keys.optional("MJD-OBS")
        xyz = [keys.number(f"OBSGEO-{letter}", 0) for letter in "XYZ"]
        location = tuple(xyz) if any(xyz) else None
    source, telescope, observer = (keys.text(key) for key in ("OBJECT", "TELESCOP", "OBSERVER"))
    return Provenance(source, telescope, observer, _date(keys.text("DATE-OBS")) or mjd, location)


def _date(text: str) -> float | None:
    if match := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text):
        text = f"19{match[3]}-{match[2]}-{match[1]}"
    if match := re.fullmatch(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d):([\d.]+))?Z?", text):
        with contextlib.suppress(ValueError):
            day = datetime(int(match[1]), int(match[2]), int(match[3]))
            hours, minutes, seconds = (float(part or 0) for part in match.groups()[3:])
            time = timedelta(hours=hours, minutes=minutes, seconds=seconds)
            return (day + time - MJD_ZERO) / timedelta(days=1)
    return None
