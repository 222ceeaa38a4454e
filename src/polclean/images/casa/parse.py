"""From a CASA image's table keywords to a `Header`. No frame is ever converted."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from polclean.errors import InputError
from polclean.images.axes import (
    DOPPLER_FRAMES,
    SPECTRAL_UNITS,
    Axis,
    frequency_axis,
    stokes_axis,
)
from polclean.images.beam import Beam, usable_beam
from polclean.images.header import Header, Provenance, assign_roles
from polclean.images.sky import Sky, pair, pairs
from polclean.settings.units import brightness_unit, degrees_per, si_per
from polclean.tables import Record

#: CASA's direction systems, as (longitude, frame, equinox).
SYSTEMS: dict[str, tuple[str, str, float | None]] = {
    "J2000": ("RA", "FK5", 2000.0),
    "ICRS": ("RA", "ICRS", None),
    "B1950": ("RA", "FK4", 1950.0),
    "B1950_VLA": ("RA", "FK4", 1979.9),
    "APP": ("RA", "GAPPT", None),
    "GALACTIC": ("GLON", "", None),
    "ECLIPTIC": ("ELON", "FK5", 2000.0),
    "SUPERGAL": ("SLON", "", None),
}
COORDINATE = re.compile(r"(direction|spectral|stokes|linear|tabular|quality)(\d+)")
MJD_OF_J2000 = 51_544.5
# Old images say LSR.
_FRAMES = {name: frame for frame, name in DOPPLER_FRAMES.items()} | {"LSR": "LSRK"}


def parse_header(keywords: Record, sizes: Sequence[int]) -> Header:
    coords = keywords["coords"]
    records = {match[1]: coords[key] for key in coords if (match := COORDINATE.fullmatch(key))}
    placed = sorted(_axes(coords, sizes), key=lambda found: (found[0] < 0, found[0]))
    if [place for place, _ in placed if place >= 0] != list(range(len(sizes))):
        raise InputError("its coordinates do not match its shape; make the image again")
    roles = assign_roles([axis.ctype for _, axis in placed], [axis.size for _, axis in placed])
    axes = [replace(axis, role=role) for (_, axis), role in zip(placed, roles, strict=True)]
    if not all(axis.stored for axis in axes if axis.role in ("x", "y")):
        raise InputError("it has only one sky axis; give a sky image")
    spectral, info = records.get("spectral", {}), keywords.get("imageinfo", {})
    provenance = _provenance(coords, info)
    header = Header(
        tuple(Axis(a.role, a.size) if a.role in ("x", "y") else a for a in axes),
        _sky(records["direction"], provenance) if "direction" in records else _linear_sky(axes),
        stokes=_stokes(coords),
        unit=brightness_unit(keywords.get("units", ""))[0],
        rest_frequency=float(spectral.get("restfreq", 0)) * si_per(spectral.get("unit", ""), "Hz"),
        spectral_frame=_FRAMES.get(spectral.get("system", ""), ""),
        provenance=provenance,
        format="casa",
    )
    return replace(header, beams=_beams(info, header))


def _axes(coords: Record, sizes: Sequence[int]) -> Iterator[tuple[int, Axis]]:
    """Yield each axis with its place in the array, which is -1 if it has been dropped."""
    for key, record in coords.items():
        if not (match := COORDINATE.fullmatch(key)):
            continue
        for i, place in enumerate(np.ravel(coords[f"pixelmap{match[2]}"]).tolist()):
            if place < 0 and np.ravel(coords[f"worldmap{match[2]}"])[i] < 0:
                if match[1] == "direction":
                    raise InputError("it has only one sky axis; give a sky image")
                if match[1] not in ("spectral", "stokes"):
                    continue
            size = sizes[place] if place >= 0 else 1
            start = float(np.ravel(coords[f"pixelreplace{match[2]}"])[i]) if place < 0 else 0.0
            if match[1] == "direction":
                axis = Axis("other", size, ("RA", "DEC")[i])
            elif match[1] == "stokes":
                axis = stokes_axis(list(record["stokes"])[int(start) :][:size])
            elif match[1] == "spectral":
                axis = _spectral(record, size, start)
            else:
                axis = _linear(record, i, size, start)
            if axis.size != size:
                raise InputError("its coordinates do not match its shape; make the image again")
            yield place, replace(axis, stored=place >= 0)


def _stokes(coords: Record) -> tuple[str, ...]:
    for key, record in coords.items():
        if (match := COORDINATE.fullmatch(key)) and match[1] == "stokes":
            names = tuple(str(name) for name in record["stokes"])
            if np.ravel(coords[f"pixelmap{match[2]}"])[0] >= 0:
                return names
            return (names[int(np.ravel(coords[f"pixelreplace{match[2]}"])[0])],)
    return ()


def _spectral(record: Record, size: int, start: float) -> Axis:
    scale = si_per(record.get("unit", ""), "Hz")
    if "tabular" in record:
        axis = _linear(record["tabular"], 0, size, start)
        scale = si_per(axis.unit, "Hz")
        if axis.table:
            return frequency_axis(axis.values() * scale, axis.cdelt * scale)
        crval, crpix, cdelt = axis.crval, axis.crpix, axis.cdelt
    else:
        wcs = record["wcs"]
        crval, crpix, cdelt = wcs["crval"], wcs["crpix"] - start, wcs["cdelt"] * wcs["pc"]
    return Axis("channel", size, "FREQ", crval * scale, float(crpix), cdelt * scale, "Hz")


def _linear(record: Record, i: int, size: int, start: float) -> Axis:
    """Return one axis of a linear or tabular coordinate."""
    if "crval" not in record:
        return Axis("other", size, "QUALITY")
    crval, crpix, cdelt = (float(record[key][i]) for key in ("crval", "crpix", "cdelt"))
    cdelt *= float(np.atleast_2d(record["pc"])[i, i])
    name, unit = str(record["axes"][i]).upper(), str(record["units"][i])
    if SPECTRAL_UNITS.get(name[:4], unit) != unit or name[4:5].isalpha():
        name = name.lower() if name[:4] in SPECTRAL_UNITS else name  # Not a standard's type.
    axis = Axis("other", size, name, crval, crpix - start, cdelt, unit)
    knots, values = (np.ravel(record.get(key, [])) for key in ("pixelvalues", "worldvalues"))
    if knots.size < 2:
        return axis
    # casacore extends the table's first and last intervals.
    pixels = start + np.arange(size)
    left = np.clip(np.searchsorted(knots, pixels, "right") - 1, 0, knots.size - 2)
    slopes = np.diff(values)[left] / np.diff(knots)[left]
    return replace(axis, table=tuple((values[left] + slopes * (pixels - knots[left])).tolist()))


def _sky(record: Record, provenance: Provenance) -> Sky:
    system, projection = record["system"], record["projection"]
    longitude, frame, equinox = SYSTEMS.get(system, ("RA", system, None))
    if system == "JMEAN" and provenance.mjd:
        frame, equinox = "FK5", round(2000 + (provenance.mjd - MJD_OF_J2000) / 365.25, 8)
    scales = np.array([degrees_per(unit) for unit in record["units"]])
    values = np.ravel(record["projection_parameters"]).tolist()
    poles = [record.get(key, 999.0) for key in ("longpole", "latpole")]
    return Sky(
        longitude,
        projection,
        crval=pair(scales * record["crval"]),
        crpix=pair(record["crpix"]),
        matrix=pairs((scales * record["cdelt"])[:, None] * record["pc"]),
        parameters=tuple(enumerate(values, 0 if projection == "ZPN" else 1)),
        lonpole=None if poles[0] == 999 else float(poles[0]),
        latpole=None if poles[1] == 999 else float(poles[1]),
        frame=frame,
        equinox=equinox,
        peculiarity=f"the coordinate system {system}" if frame == system != "ICRS" else "",
    )


def _linear_sky(axes: Sequence[Axis]) -> Sky:
    x, y = axes[:2]
    return Sky("", "", (x.crval, y.crval), (x.crpix, y.crpix), ((x.cdelt, 0.0), (0.0, y.cdelt)))


def _provenance(coords: Record, info: Record) -> Provenance:
    names = info.get("objectname", ""), coords.get("telescope", ""), coords.get("observer", "")
    date, place = coords.get("obsdate", {}).get("m0", {}), coords.get("telescopeposition", {})
    location = None
    if place.get("refer") == "ITRF":
        east, north, radius = (place[key]["value"] for key in ("m0", "m1", "m2"))
        across = radius * math.cos(north)
        if radius > 6e6:  # Arrays that span the Earth have a token position.
            location = across * math.cos(east), across * math.sin(east), radius * math.sin(north)
    source, telescope, observer = ("" if name == "UNKNOWN" else str(name) for name in names)
    return Provenance(
        source,
        telescope,
        observer,
        mjd=float(date["value"]) if date.get("unit") == "d" and date["value"] > 0 else None,
        location=location,
    )


def _beams(info: Record, header: Header) -> tuple[Beam | None, ...]:
    if table := info.get("perplanebeams"):
        nchan, nstokes = table["nChannels"], table["nStokes"]
        if nchan not in (1, header.nchan) or nstokes not in (1, header.nstokes):
            raise InputError(
                f"it has beams for {nchan} channels and {nstokes} Stokes planes, but pixels for "
                f"{header.nchan} and {header.nstokes}; set them again with ia.setrestoringbeam"
            )
        planes = np.ndindex(header.nstokes, header.nchan)
        return tuple(_beam(table[f"*{s % nstokes * nchan + c % nchan}"]) for s, c in planes)
    beam = _beam(info["restoringbeam"]) if info.get("restoringbeam") else None
    return (beam,) if beam else ()


def _beam(record: Record) -> Beam | None:
    angles = (record[key] for key in ("major", "minor", "positionangle"))
    return usable_beam(*(np.ravel(a["value"])[0] * degrees_per(a["unit"]) for a in angles))
