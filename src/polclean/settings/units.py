"""The units of pixels and axes, in the spellings that headers use."""

import math
import re

from polclean.errors import InputError

_BRIGHTNESS = re.compile(
    r"(?P<prefix>milli|micro|[mMuUµμnk]?)(?i:jy|janskys?)"
    r"(?i:\s*(?:/|per)\s*(?P<per>beam|bm|pixel|pix|px)"
    r"|[ .*]*(?P<inverse>beam|pixel|pix)(?:\^|\*\*)?[({]?-1[)}]?)?"
)
_PREFIXES = {"": 1.0, "k": 1e3, "n": 1e-9}
_PREFIXES |= dict.fromkeys(("m", "M", "milli"), 1e-3)
_PREFIXES |= dict.fromkeys(("u", "U", "µ", "μ", "micro"), 1e-6)

_DEGREES = {"": 1.0, "mas": 1 / 3.6e6, "uas": 1 / 3.6e9}
_DEGREES |= dict.fromkeys(("deg", "degree", "degrees"), 1.0)
_DEGREES |= dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi)
_DEGREES |= dict.fromkeys(("arcmin", "arcmins", "'"), 1 / 60)
_DEGREES |= dict.fromkeys(("arcsec", "arcsecs", '"', "''"), 1 / 3600)

_SI = {
    "Hz": {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12, "s-1": 1.0},
    "m/s": {"m/s": 1.0, "ms-1": 1.0, "m/sec": 1.0, "km/s": 1e3, "kms-1": 1e3, "km/sec": 1e3},
    "m": {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "angstrom": 1e-10},
}


def brightness_unit(text: str) -> tuple[str, float]:
    """Return the usual spelling of a pixel unit, and the factor that takes pixels to it.

    ``mJy/beam`` gives ("Jy/beam", 0.001). A unit that is not based on the jansky is kept.
    """
    text = text.strip()
    # astropy puts the factors in alphabetical order: "beam-1 Jy".
    ordered = re.sub(r"^(\w+-1) (\w+)$", r"\2 \1", text)
    match = _BRIGHTNESS.fullmatch(ordered)
    # In capitals, MJY is how AIPS spells mJy. MJy is a megajansky, which is no unit of ours.
    if not match or ordered.startswith("MJy"):
        return text, 1.0
    per = (match["per"] or match["inverse"] or "").lower()
    unit = "Jy" if not per else "Jy/beam" if per.startswith("b") else "Jy/pixel"
    return unit, _PREFIXES[match["prefix"]]


def degrees_per(unit: str) -> float:
    """Return the size of an angular unit. Without one, angles are in degrees."""
    try:
        return _DEGREES[unit.strip().lower()]
    except KeyError:
        raise InputError(f"{unit!r} is not a known unit of angle; use deg or rad") from None


def si_per(unit: str, si: str) -> float:
    """Return the size of a spectral axis's `unit` in the `si` unit, which is also the default."""
    if not unit.strip() or not si:
        return 1.0
    try:
        return _SI[si][re.sub(r"[ .]", "", unit.lower())]
    except KeyError:
        raise InputError(f"the spectral axis is in {unit!r}, which is not a form of {si}") from None
