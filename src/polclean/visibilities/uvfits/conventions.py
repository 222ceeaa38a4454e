"""What the numbers mean: correlations, feeds, the unit of flux, and the axes of u and v."""

import math
import re

import numpy as np

from polclean.errors import InputError
from polclean.settings.units import brightness_unit
from polclean.visibilities.rows import SPEED_OF_LIGHT, Array, receptor_warnings, with_x_north
from polclean.visibilities.uvfits.contents import Contents
from polclean.visibilities.uvfits.frequencies import frequency_axis

CORRELATIONS = {
    **dict(zip(range(1, 5), "IQUV", strict=True)),
    **dict(zip(range(-1, -9, -1), ("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), strict=True)),
}
#: In light-seconds, this is longer than any array's median baseline. In wavelengths it is shorter.
_SECONDS_OR_WAVELENGTHS = 2.0
_ALT_AZ = 0


def read_correlations(contents: Contents) -> tuple[str, ...]:
    """The IAU's names for them. This also warns of feeds that may not be in the sky's frame."""
    axis = contents.axes["STOKES"]
    if math.isnan(axis.value):
        raise ValueError("its STOKES axis has no value")
    codes = [round(axis.value + axis.step * pixel) for pixel in axis.pixels]
    names = tuple(CORRELATIONS.get(code, f"type {code}") for code in codes)
    tables = contents.tables("AIPS AN").values()
    first, second, mounts = (
        np.concatenate([[], *(table.numbers(name, unset)[:, 0] for table in tables)])
        for name, unset in (("POLAA", 0), ("POLAB", 0), ("MNTSTA", -1))
    )
    kinds = {kind for table in tables for kind in table.texts("POLTYA")}
    is_linear = bool({"XX", "YY", "XY", "YX"} & set(names))
    angles_say_east = kinds == {"X"} and _along(first, 90) and _along(second, 0)
    x_east = _is_x_east(contents, angles_say_east) if is_linear else None
    if x_east is not None and angles_say_east:
        first = first - 90
    by_miriad = contents.text("ORIGIN").lower().startswith("miriad")
    advice = "Export the data from MIRIAD with 'fits op=uvout stokes=i,q,u,v'." * by_miriad
    found = receptor_warnings(contents.path, first, kinds, names, advice)
    contents.warnings += found
    if by_miriad and is_linear and not found and (mounts == _ALT_AZ).any():
        contents.warn(
            "has correlations from MIRIAD, which leaves them in the feeds' frame. The polarisation "
            f"angles, the polarised fluxes and the sign of the RM can then be wrong. {advice}"
        )
    if is_linear and x_east is None and contents.text("TELESCOP").upper() == "MWA":
        contents.warn(
            "does not say where X points, and the MWA's usually lies east-west. If it does here, "
            "Q, the angles and the sign of the RM are wrong: add the card XORIENT = 'east'. "
            "Otherwise add XORIENT = 'north'."
        )
    return with_x_north(names) if x_east else names


def _along(degrees: Array, direction: float) -> bool:
    return bool((np.abs((degrees - direction + 90) % 180 - 90) <= 0.5).all())


def _is_x_east(contents: Contents, angles_say_east: bool) -> bool | None:
    """None if the file does not say."""
    meanings = {
        "IAUORDER": {"T": False, "F": True, "TRUE": False, "FALSE": True, "1": False, "0": True},
        "XORIENT": dict.fromkeys(("NORTH", "N", "NS"), False)
        | dict.fromkeys(("EAST", "E", "EW"), True),
    }
    said = {key: _choice(contents, key, choices) for key, choices in meanings.items()}
    said = {key: east for key, east in said.items() if east is not None}
    # Other writers keep the hardware's angles after calibration. pyuvdata before 3.2 always
    # wrote 90°, and since then it has given the orientation in this way alone.
    version = contents.primary.last_history(r"pyuvdata\s*version:\s*(\d+)\.(\d+)")
    if not said and angles_say_east and tuple(map(int, version)) >= (3, 2):
        said["pyuvdata's POLAA"] = True
    if len(set(said.values())) > 1:
        raise InputError(
            f"{contents.path} has IAUORDER and XORIENT, which disagree on where X points. "
            "Remove the wrong one."
        )
    if any(said.values()):
        contents.note(f"has X east-west ({', '.join(said)}), so X and Y are exchanged.")
    return any(said.values()) if said else None


def _choice(contents: Contents, key: str, choices: dict[str, bool]) -> bool | None:
    if (text := contents.text(key)) and text.upper() not in choices:
        raise InputError(
            f"{contents.path} has {key} = {text!r}, which polclean does not know. "
            f"Set it to one of {', '.join(choices)}."
        )
    return choices.get(text.upper())


def flux_scale(contents: Contents, correlations: tuple[str, ...]) -> float:
    """What takes the Stokes visibilities to Jy."""
    stated = contents.layout.unit
    unit, scale = brightness_unit(stated)
    if re.match(r"(?i)(m?k|kelvins?)\b", unit):
        raise InputError(
            f"{contents.path} has visibilities in {stated!r} (BUNIT). Convert them to Jy."
        )
    if scale != 1:
        contents.note(f"has visibilities in {stated}, which are scaled to Jy.")
    # AIPS and CASA write UNCALIB on calibrated data too.
    if not unit.startswith("Jy") and unit.upper() not in ("", "UNCALIB"):
        contents.warn(f"has visibilities in {stated!r} (BUNIT). The products call that unit Jy.")
    is_sum = _choice(contents, "POLCONV", {"SUM": True, "AVG": False})
    if is_sum and not set(correlations) <= set("IQUV"):
        contents.note("has I as the sum of the parallel hands (POLCONV), not their mean.")
        scale *= 2
    return scale


def uvw_matrix(contents: Contents, some: Array) -> Array:
    """Stored u, v and w times this are in metres, with v to the north. `some` is [row, 3]."""
    parameters, scale = contents.layout.parameters, SPEED_OF_LIGHT
    if any(parameters[name][0].name.endswith("NCP") for name in ("UU", "VV", "WW")):
        raise InputError(
            f"{contents.path} has u, v and w for the NCP projection. "
            "Compute them again for SIN, with AIPS's UVFIX or CASA's fixvis."
        )
    # UU-L means wavelengths, but some writers keep the name and scale the values to seconds.
    lengths = np.hypot(some[:, 0], some[:, 1])
    is_labelled = parameters["UU"][0].name.startswith("UU-L")
    if is_labelled and np.median(lengths[lengths > 0]) > _SECONDS_OR_WAVELENGTHS:
        contents.note("has u, v and w in wavelengths (UU-L) at its reference frequency.")
        scale /= frequency_axis(contents).value
    # AIPS turns only u and v: Q and U stay with the sky's north.
    latitude = contents.axes.get("DEC") or contents.axes.get("GLAT")
    if degrees := latitude.rotation if latitude else 0.0:
        contents.note(f"has u and v rotated by {degrees:.4g}° (CROTA). They are turned back.")
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return scale * np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
