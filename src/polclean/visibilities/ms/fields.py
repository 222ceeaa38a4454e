"""The phase centres of a measurement set, which FIELD alone does not always give."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from polclean.tables import Table, reading
from polclean.visibilities.rows import Array, Field

#: casacore's own codes, for a column of frames that has no table of them.
_FRAMES = dict(
    enumerate(
        "J2000 JMEAN JTRUE APP B1950 B1950_VLA BMEAN BTRUE GALACTIC HADEC AZEL AZELSW AZELGEO "  # noqa: SIM905
        "AZELSWGEO JNAT ECLIPTIC MECLIPTIC TECLIPTIC SUPERGAL ITRF TOPO ICRS".split()
    )
)
#: The VLA's differs in the epoch of its proper motions, and not in its equinox.
_SYNONYMS = {"B1950_VLA": "B1950"}
_EQUATORIAL = {"J2000", "ICRS", "B1950"}
_MOVES = "The field moves. The image follows it, and has the coordinates of its first time."


def read_field(table: Table, folder: Path, number: int, start: Callable[[], float]) -> Field:
    """Return a row of FIELD. One that moves is placed where it was at its `start` time."""
    terms = table.cell("PHASE_DIR", number)
    frame, refusal = frame_of(table, "PHASE_DIR", number), ""
    terms = terms[: 1 + max(int(table.cell("NUM_POLY", number)), 0)]
    direction, moves = terms[0], bool(terms[1:].any())
    track = int(table.cell("EPHEMERIS_ID", number)) if "EPHEMERIS_ID" in table else -1
    if moves:
        seconds = start() - float(table.cell("TIME", number))
        direction = np.polynomial.polynomial.polyval(seconds, terms)
    elif found := sorted(folder.glob(f"EPHEM{track}_*.tab")):
        moves, (position, frame) = True, _on_track(found[0], start())
        direction = position + direction / [math.cos(position[1]), 1]
        if np.isnan(direction).any():
            refusal = f"was observed at a time that its ephemeris, {found[0].name}, does not cover."
    elif track >= 0 and not direction.any():
        refusal = f"follows an ephemeris, and FIELD/EPHEM{track}_*.tab is missing. Copy it again."
    name = str(table.cell("NAME", number))
    return Field(number, name, _degrees(direction), frame, refusal, _MOVES * moves)


def frame_of(table: Table, column: str, row: int, unset: str = "J2000") -> str:
    measure = table.tool.getcolkeywords(column).get("MEASINFO", {})
    frame = measure.get("Ref", unset)
    if "VarRefCol" in measure:
        code = table.cell(measure["VarRefCol"], row).item()
        names = zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True)
        frame = (_FRAMES | dict(names)).get(code, code)
    return _SYNONYMS.get(frame, str(frame))


def with_axes(field: Field, uvw_frame: str) -> Field:
    """Refuse a field whose north is not that of v.

    ITRF is the label that nobody has set. Between the equatorial frames it is often stale too.
    """
    frames = {field.frame, uvw_frame}
    if field.refusal or uvw_frame == "ITRF" or len(frames) == 1 or frames <= _EQUATORIAL:
        return field
    return replace(
        field,
        refusal=f"has its phase centre in {field.frame}, and its UVW in {uvw_frame}. Compute the "
        "UVW again, with CASA's phaseshift or fixvis.",
    )


def at_askap_beam(field: Field, offset: Array) -> Field:
    """ASKAP phases each beam to itself, and FIELD holds the middle of the footprint.

    `offset` is FEED's, in radians: west along a great circle, from a point that is further north.
    """
    longitude, latitude = np.radians(field.direction)
    east, latitude = -offset[0], latitude + offset[1]
    longitude += math.atan2(math.sin(east), math.cos(east) * math.cos(latitude))
    latitude = math.asin(math.cos(east) * math.sin(latitude))
    note = f"The centre is ASKAP's beam, {math.degrees(np.hypot(*offset)):.2f}° from the field's."
    return replace(field, direction=_degrees(np.array([longitude, latitude])), note=note)


def _on_track(path: Path, seconds: float) -> tuple[Array, str]:
    """An ephemeris's direction in radians, or NaN outside its times, and its frame."""
    with reading(path) as track:
        days, longitude, latitude = (track.get(name) for name in ("MJD", "RA", "DEC"))
        system = str(track.tool.getkeywords().get("posrefsys", "")).upper()
    frames = (name for name in ("J2000", "B1950", "APP", "ICRS", "TOPO") if name in system)
    angles = np.unwrap(np.radians(longitude)), np.radians(latitude)
    position = [np.interp(seconds / 86400, days, one, np.nan, np.nan) for one in angles]
    return np.array(position), next(frames, "APP")


def _degrees(direction: Array) -> tuple[float, float]:
    longitude, latitude = map(math.degrees, direction)
    return longitude % 360, latitude
