"""From MIRIAD's items to a `Header`. MIRIAD keeps radians, GHz and km/s."""

import math
from dataclasses import replace

import numpy as np

from polclean.errors import InputError
from polclean.images.axes import (
    SPECTRAL_UNITS,
    Axis,
    Role,
    frequency_axis,
    spectral_type,
    stokes_names,
)
from polclean.images.beam import Beam, usable_beam
from polclean.images.header import Header, Provenance, assign_roles, check_size, line_fill
from polclean.images.miriad.items import Items
from polclean.images.sky import (
    LATITUDES,
    Sky,
    equatorial_frame,
    pair,
    pairs,
    rotation,
    split_ctype,
)
from polclean.settings.units import brightness_unit

MAX_AXES = 7
JD_OF_MJD_ZERO = 2_400_000.5
#: The size of MIRIAD's spectral units in SI.
SI_PER_UNIT = {"Hz": 1e9, "m/s": 1e3}


def parse_header(items: Items) -> Header:
    count = items.number("naxis", 0)
    if count not in range(2, MAX_AXES + 1):
        raise InputError(f"its header gives {count:g} axes, where an image has 2 to {MAX_AXES}")
    numbers = range(1, int(count) + 1)
    if missing := [f"naxis{n}" for n in numbers if f"naxis{n}" not in items]:
        raise InputError(f"its header lacks {missing[0]}; it is truncated or damaged")
    sizes = [int(items.number(f"naxis{n}", 0)) for n in numbers]
    spelled = [items.text(f"ctype{n}").upper() for n in numbers]
    if "ltype" in items and not items.text("specsys"):
        # invert's velocities are radio ones, but it says just VELO if the data name no frame.
        spelled = ["VRAD" if ctype == "VELO" else ctype for ctype in spelled]
    types = [spectral_type(ctype, radio=True) for ctype in spelled]
    roles = assign_roles([ctype for ctype, _ in types], sizes)
    axes = [_axis(items, n, roles[n - 1], sizes[n - 1], types[n - 1][0]) for n in numbers]
    check_size(axes)
    frame = next((frame for _, frame in types if frame), items.text("specsys"))
    if {"FREQ-HEL", "FREQ-LSR"} & {*spelled}:  # Here the suffix describes only `vobs`.
        frame = "TOPOCENT"
    date = items.number("obstime", 0)
    cells_scale = items.text("cellscal", "1/F") == "1/F" and "CHAN" not in spelled
    header = Header(
        tuple(Axis(a.role, a.size) if a.role in ("x", "y") else a for a in axes),
        _sky(items, axes[roles.index("x")], axes[roles.index("y")]),
        stokes=next((stokes_names(axis) for axis in axes if axis.role == "stokes"), ()),
        unit=brightness_unit(items.text("bunit"))[0],
        rest_frequency=items.number("restfreq", 0) * 1e9,
        spectral_frame=frame,
        cells_scale=cells_scale,
        channel_fill=line_fill(items.number("lwidth", 1), items.number("lstep", 1), cells_scale),
        provenance=Provenance(
            items.text("object"),
            items.text("telescop"),
            items.text("observer"),
            mjd=date - JD_OF_MJD_ZERO if date > 0 else None,
        ),
        format="miriad",
        native=items,
    )
    return replace(header, beams=_beams(items, header))


def _axis(items: Items, n: int, role: Role, size: int, ctype: str) -> Axis:
    unit = SPECTRAL_UNITS.get(ctype[:4], "")
    scale = SI_PER_UNIT.get(unit, 1.0)
    crval = items.number(f"crval{n}", size // 2 + 1) * scale
    crpix = items.number(f"crpix{n}", size // 2 + 1) - 1
    cdelt = (items.number(f"cdelt{n}", 1) or 1.0) * scale
    ctype = "STOKES" if ctype == "ASTOKES" else ctype
    axis = Axis(role, size, ctype, crval, crpix, cdelt, unit)
    if ctype == "CHAN" and "freqs" in items:
        check_size([Axis("x", 1), axis])
        ghz = items.array("freqs")
        knots = np.arange(1, ghz.size + 1)
        return frequency_axis(np.interp(axis.values(), knots, ghz, np.nan, np.nan) * 1e9, 1.0)
    return axis


def _sky(items: Items, x: Axis, y: Axis) -> Sky:
    longitude, projection = split_ctype(x.ctype)
    if longitude not in LATITUDES:
        longitude = projection = ""
    frame, equinox = "", None
    if longitude in ("RA", "ELON"):
        epoch = items.number("epoch", 0)
        frame, equinox = equatorial_frame(items.text("radesys"), epoch if epoch > 1800 else None)
    turn = rotation(math.degrees(items.number("llrot", 0)))
    scale = math.degrees(1) if longitude else 1.0
    peculiar = [name for name in ("phi0", "theta0") if name in items]
    return Sky(
        longitude,
        projection,
        crval=(x.crval * scale, y.crval * scale),
        crpix=pair((x.crpix, y.crpix)),
        matrix=pairs(turn * [x.cdelt * scale, y.cdelt * scale]),
        parameters=tuple((m, items.number(f"pv{m}", 0)) for m in range(30) if f"pv{m}" in items),
        lonpole=items.optional("lonpole"),
        latpole=items.optional("latpole"),
        frame=frame,
        equinox=equinox,
        peculiarity=f"the sky coordinates' term {peculiar[0]}" if peculiar else "",
    )


def _beams(items: Items, header: Header) -> tuple[Beam | None, ...]:
    major, minor, pa = (
        float(items.array(name)[0]) if name in items else 0.0 for name in ("bmaj", "bmin", "bpa")
    )
    if beam := usable_beam(math.degrees(major), math.degrees(minor), pa):
        return (beam,)
    if "beams" not in items:
        return ()
    table = items.array("beams")
    if table.size != 3 * header.nchan * header.nstokes:
        raise InputError("its item beams does not hold one beam per plane; remove it with delhd")
    rows = table.reshape(-1, 3).tolist()
    return tuple(usable_beam(math.degrees(a), math.degrees(b), pa) for a, b, pa in rows)
