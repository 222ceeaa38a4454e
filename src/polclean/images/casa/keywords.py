"""From a `Header` to a CASA image's table keywords."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from polclean.images.axes import DOPPLER_FRAMES, Axis, channel_width, frequency_axis
from polclean.images.beam import Beam
from polclean.images.casa.parse import COORDINATE, MJD_OF_J2000, SYSTEMS
from polclean.images.header import Header
from polclean.images.sky import Sky, split_matrix
from polclean.images.stale import is_stale, quantity
from polclean.tables import Record

_AXIS_NAMES = {"RA": ["Right Ascension", "Declination"]}
_TYPES = {"rotation_measure": "Rotation Measure"}
_PER_COORDINATE = ("worldmap", "worldreplace", "pixelmap", "pixelreplace")


def direction_system(sky: Sky) -> str | None:
    """Return CASA's name for the coordinate system, if it has one."""
    if sky.longitude == "ELON" and sky.frame == "ICRS":
        return "ECLIPTIC"
    equinox = sky.equinox and round(sky.equinox, 3)
    for name, meaning in SYSTEMS.items():
        if meaning == (sky.longitude, sky.frame, equinox):
            return name
    return "JMEAN" if (sky.longitude, sky.frame) == ("RA", "FK5") else None


def stored_sizes(header: Header) -> list[int]:
    return [axis.size for axis in header.axes if axis.stored or header.format != "casa"]


def image_keywords(header: Header) -> Record:
    """Return every keyword but those that point to subtables."""
    own = header.format == "casa"
    keywords = dict(header.native.keywords) if own else {}
    if not own or header.edited:
        keywords["coords"] = _coordinates(header, keywords.get("coords"))
        keywords.pop("regions", None)  # They count planes along the old axes.
    info = keywords.get("imageinfo", {"imagetype": "Intensity"})
    info = {key: info[key] for key in info if key not in ("restoringbeam", "perplanebeams")}
    keywords["imageinfo"] = {"objectname": header.provenance.object, **info, **_beams(header)}
    if is_stale("BTYPE", header):
        keywords["imageinfo"]["imagetype"] = _TYPES.get(quantity(header), "Undefined")
    misc = keywords.get("miscinfo", {})
    keywords["miscinfo"] = {key: misc[key] for key in misc if not is_stale(key, header)}
    keywords["units"] = header.unit
    return keywords


def mask_keywords(table: str, sizes: Sequence[int]) -> Record:
    box = {"isRegion": 1, "name": "LCBox", "comment": "", "oneRel": True}
    box |= {"blc": np.ones(len(sizes), np.float32), "trc": np.array(sizes, np.float32)}
    box["shape"] = np.array(sizes, np.int32)
    mask = {"isRegion": 1, "name": "LCPagedMask", "comment": "", "mask": table, "box": box}
    return {"masks": {"mask0": mask}, "Image_defaultmask": "mask0"}


def _beams(header: Header) -> Record:
    beams = [_beam(beam) for beam in header.beams if beam]
    if len(beams) <= 1:
        return {"restoringbeam": beams[0]} if beams else {}
    table = {f"*{number}": beam for number, beam in enumerate(beams)}
    return {"perplanebeams": {"nChannels": header.nchan, "nStokes": header.nstokes, **table}}


def _beam(beam: Beam) -> Record:
    return {
        "major": _quantity(beam.major * 3600, "arcsec"),
        "minor": _quantity(beam.minor * 3600, "arcsec"),
        "positionangle": _quantity(beam.pa, "deg"),
    }


def _quantity(value: float, unit: str) -> Record:
    return {"value": float(value), "unit": unit}


def _coordinates(header: Header, old: Record | None) -> Record:
    """Describe the axes. The records of an input's own coordinates are kept unless edited."""
    kept = {m[1]: old[key] for key in old if (m := COORDINATE.fullmatch(key))} if old else {}
    coords = (
        _observation(header)
        if old is None
        else {
            key: value
            for key, value in old.items()
            if not (COORDINATE.fullmatch(key) or key.startswith(_PER_COORDINATE))
        }
    )
    stored = len(stored_sizes(header))
    for n, (kind, record, places) in enumerate(_records(header)):
        axis = header.axes[places[0]]
        if kind in ("direction", "spectral") and axis.stored and axis.role not in header.edited:
            record = kept.get(kind, record)
        values = record["wcs"] if "wcs" in record else record.get("tabular", record)
        coords[f"{kind}{n}"] = record
        coords[f"worldmap{n}"] = np.array(places, np.int32)
        coords[f"worldreplace{n}"] = np.array(values["crval"], float, ndmin=1)
        coords[f"pixelmap{n}"] = np.array([p if p < stored else -1 for p in places], np.int32)
        coords[f"pixelreplace{n}"] = np.zeros(len(places))
    return coords


def _observation(header: Header) -> Record:
    provenance, sky = header.provenance, header.sky
    mjd = provenance.mjd or 0.0
    if direction_system(sky) == "JMEAN" and sky.equinox:
        mjd = MJD_OF_J2000 + (sky.equinox - 2000) * 365.25  # The date is this system's equinox.
    record = {
        "telescope": provenance.telescope or "UNKNOWN",
        "observer": provenance.observer or "UNKNOWN",
        "obsdate": {"type": "epoch", "refer": "UTC", "m0": _quantity(mjd, "d")},
        "pointingcenter": {"value": np.zeros(2), "initial": True},
    }
    if provenance.location:
        x, y, z = provenance.location
        record["telescopeposition"] = {
            "type": "position",
            "refer": "ITRF",
            "m0": _quantity(math.atan2(y, x), "rad"),
            "m1": _quantity(math.atan2(z, math.hypot(x, y)), "rad"),
            "m2": _quantity(math.hypot(x, y, z), "m"),
        }
    return record


def _records(header: Header) -> Iterator[tuple[str, Record, list[int]]]:
    """Yield each coordinate's kind and record, and the places of its axes."""
    sky = header.sky.standard()
    places = [header.position("x"), header.position("y")]
    yield "direction" if sky.longitude else "linear", _direction(sky), places
    for place, axis in enumerate(header.axes):
        if axis.role == "stokes" and header.stokes:
            record = _linear(Axis("stokes", 1, "Stokes", axis.values()[0]))
            del record["units"]
            yield "stokes", record | {"stokes": list(header.stokes)}, [place]
        elif axis.role == "channel" and header.frequencies is not None:
            yield "spectral", _spectral(header, axis), [place]
        elif place not in places:
            yield "tabular" if axis.table else "linear", _linear(axis), [place]


def _direction(sky: Sky) -> Record:
    cdelt, pc = split_matrix(np.array(sky.matrix))
    record: Record = {"crpix": np.array(sky.crpix), "pc": pc}
    if not sky.longitude:
        names = {"axes": ["X", "Y"], "units": ["deg", "deg"]}
        return record | names | {"crval": np.array(sky.crval), "cdelt": cdelt}
    given = dict(sky.parameters)
    count = max([*given, 2 if sky.projection == "SIN" else 0])
    numbers = range(1, count + 1)
    return record | {
        "system": direction_system(sky) or sky.frame,
        "conversionSystem": direction_system(sky) or sky.frame,
        "projection": sky.projection,
        "projection_parameters": np.array([given.get(m, 0.0) for m in numbers], float),
        "crval": np.radians(sky.crval),
        "cdelt": np.radians(cdelt),
        "axes": _AXIS_NAMES.get(sky.longitude, ["Longitude", "Latitude"]),
        "units": ["rad", "rad"],
        "longpole": 999.0 if sky.lonpole is None else sky.lonpole,
        "latpole": 999.0 if sky.latpole is None else sky.latpole,
    }


def _spectral(header: Header, axis: Axis) -> Record:
    """CASA's spectral axis is always in frequency. It only displays velocities."""
    rest, optical = float(header.rest_frequency), axis.ctype.startswith("VOPT")
    if axis.ctype != "FREQ":
        hz: Any = header.frequencies
        axis = frequency_axis(hz, channel_width(axis, rest))
    rest = rest or axis.crval  # As tclean does: imhead fails on some images without one.
    record: Record = {
        "version": 2,
        "system": DOPPLER_FRAMES.get(header.spectral_frame, "Undefined"),
        "restfreq": rest,
        "restfreqs": np.array([rest]),
        "velType": int(optical),
        "nativeType": 0,
        "velUnit": "km/s",
        "waveUnit": "mm",
        "formatUnit": "",
        "unit": "Hz",
        "name": "Frequency",
    }
    if axis.table:
        return record | {"tabular": _linear(axis) | {"axes": ["Frequency"]}}
    wcs = {"crval": axis.crval, "crpix": axis.crpix, "cdelt": axis.cdelt or 1.0, "pc": 1.0}
    return record | {"wcs": {key: float(value) for key, value in wcs.items()} | {"ctype": "FREQ"}}


def _linear(axis: Axis) -> Record:
    record = {
        "axes": [axis.ctype],
        "units": [axis.unit],
        "crval": np.array([axis.crval], float),
        "crpix": np.array([axis.crpix], float),
        "cdelt": np.array([axis.cdelt or 1.0], float),
        "pc": np.ones((1, 1)),
    }
    if axis.table:
        record |= {"pixelvalues": np.arange(float(axis.size)), "worldvalues": axis.values()}
    return record
