"""The phase centres and their frames, from the header or the table of sources (AIPS SU)."""

import math
import re

import numpy as np

from polclean.errors import InputError
from polclean.settings.units import degrees_per
from polclean.visibilities.rows import Array, Field
from polclean.visibilities.uvfits.contents import Contents
from polclean.visibilities.uvfits.extensions import number

#: In degrees a day. Barnard's star is ten times slower, and the planets are faster.
_MOVING = 1e-4
_SYSTEMS = {"FK5": "J", "FK4": "B"}


def read_sources(contents: Contents, used: set[int]) -> tuple[list[Field], dict[int, Array]]:
    """The fields with these numbers, and what each adds to its IFs' frequencies, in Hz."""
    table, count = contents.table("AIPS SU"), contents.layout.sizes[0]
    if table and "SOURCE" in contents.layout.parameters:
        rows = {int(source): row for row, source in enumerate(table.numbers("ID. NO.")[:, 0])}
        if missing := used - rows.keys():
            raise ValueError(f"source {min(missing)} is not in its table of sources")
    else:
        if len(used) > 1:
            raise ValueError("it has several sources, and no table of them (AIPS SU)")
        field = _of_header(contents, min(used))
        # The header of a file that relies on its table has zeros for a position.
        if field.direction != (0, 0) or not (table or field.name == "MULTI"):
            if table and len(table) == 1 and table.numbers("FREQOFF", 0).any():
                contents.warn(
                    "has one source, in its header, and a FREQOFF in its AIPS SU table. polclean "
                    "takes the header to include that offset: check the frequencies."
                )
            return [field], {field.number: np.zeros(count)}
        if not table or len(table) > 1:
            raise ValueError("neither its header nor a table (AIPS SU) says which source it holds")
        rows = {field.number: 0}
    names, shifts = table.texts("SOURCE"), table.numbers("FREQOFF", 0)
    if shifts.shape[1] not in (1, count) and shifts.any():
        raise ValueError(f"its AIPS SU table has FREQOFF for {shifts.shape[1]} IFs, not {count}")
    places = np.hstack([table.numbers(name)[:, :1] for name in ("RAEPO", "DECEPO")])
    epochs = table.numbers("EPOCH", 0)[:, 0]
    speeds = np.hypot(*(table.numbers(name, 0)[:, 0] for name in ("PMRA", "PMDEC")))
    fields, offsets = [], {}
    for source in sorted(used):
        row = rows[source]
        longitude, latitude = places[row].tolist()
        stated = 0 < abs(epochs[row]) < math.inf
        frame, refusal = _frame(contents, f"{epochs[row]:.7g}" if stated else "")
        if speeds[row] > _MOVING:
            refusal = (
                f"moves by {speeds[row]:.3g}° a day (PMRA and PMDEC), so no position holds for it. "
                "To image it about a nominal one, set those to 0 in the AIPS SU table."
            )
        fields.append(Field(source, names[row], (longitude % 360, latitude), frame, refusal))
        offsets[source] = np.resize(shifts[row], count)
        if offsets[source].any():
            contents.note("gives sources their own frequency offsets (FREQOFF), which are added.")
    return fields, offsets


def _of_header(contents: Contents, source: int) -> Field:
    frame, refusal = _frame(contents)
    axes, direction = contents.axes, []
    for names in (("RA", "GLON"), ("DEC", "GLAT")):
        if not (axis := axes.get(names[0]) or axes.get(names[1])):
            direction.append(number(contents.text(f"OBS{names[0]}")))
            continue
        try:
            direction.append(axis.value * degrees_per(axis.unit))
        except InputError as error:
            raise ValueError(error) from None
        if axis.reference != 1 and axis.step not in (0, 1, -1):
            refusal = (
                f"has its {axis.label} axis's reference at pixel {axis.reference:g}, so its phase "
                "centre is in doubt. Put the centre in that axis's CRVAL, and set CRPIX to 1."
            )
        elif axis.reference != 1 and axis.step:  # A step of 1 is only a placeholder.
            contents.warn(
                f"has its {axis.label} axis's reference at pixel {axis.reference:g}, not 1. "
                "polclean takes CRVAL for the phase centre, as other programs do."
            )
    if not refusal and not math.isfinite(sum(direction)):
        raise ValueError("it gives no phase centre")
    return Field(
        source, contents.text("OBJECT"), (direction[0] % 360, direction[1]), frame, refusal
    )


def _frame(contents: Contents, equinox: str = "") -> tuple[str, str]:
    """A frame's name, and why it is refused, if it is. Without `equinox`, the header's is used."""
    advice = "Export the data in J2000 or ICRS."
    system = contents.text("PHSFRAME", "RADESYS", "RADESYSA", "RADECSYS").upper()
    for name in contents.axes:
        if re.fullmatch(r"[^G]LON|..LN", name):
            return name, f"has its phase centre on an axis {name}. {advice}"
    if "GLON" in contents.axes or system == "GALACTIC":
        return "GALACTIC", ""
    cards = map(contents.text, ("EQUINOX", "EPOCH"))
    equinox = equinox or next((text.upper() for text in cards if text and number(text)), "")
    if number(equinox) == -1:
        return "APPARENT", f"is in apparent coordinates (EPOCH = -1), as planets are. {advice}"
    if "ICRS" in (system, equinox):
        return "ICRS", ""
    if system not in ("", *_SYSTEMS):
        return system, f"is in the frame {system} (RADESYS). {advice}"
    year = number(equinox.lstrip("JB")) if equinox else 1950 if system == "FK4" else 2000
    letters = {_SYSTEMS.get(system), equinox[:1]} & {"J", "B"}
    if not 1000 < year < 3000 or len(letters) > 1:
        return equinox, f"has the equinox {equinox} {system}".rstrip() + f". {advice}"
    # FITS's default system changes in 1984.
    return f"{letters.pop() if letters else 'B' if year < 1984 else 'J'}{year:.7g}", ""
