"""Numbers with units, as users type them. Importing astropy for this would triple start-up."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from polclean.errors import InputError

#: In Hz. The ionosphere passes nothing lower, so a smaller number is in another unit.
LOWEST_FREQUENCY = 1e6
_QUANTITY = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)", re.ASCII | re.S)
_PER_BEAM = re.compile(r"(?:\s?/\s?beam|[ .]beam\^?-1)$", re.IGNORECASE)
_CHANNELS = re.compile(
    r"(?P<first>\d{1,9})(?:(?P<to>[-~])(?P<last>\d{1,9})?(?::(?P<step>\d{1,9}))?)?", re.ASCII
)
_LONGEST = 100
_FLUX_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_JANSKYS = {
    prefix + jansky: factor
    for prefix, factor in _FLUX_PREFIXES.items()
    for jansky in ("Jy", "jy", "JY")
}
_DEGREES = {
    "deg": 1.0,
    "rad": 180 / math.pi,
    "arcmin": 1 / 60,
    "'": 1 / 60,
    "arcsec": 1 / 3600,
    "asec": 1 / 3600,
    '"': 1 / 3600,
    "mas": 1e-3 / 3600,
    "uas": 1e-6 / 3600,
    "µas": 1e-6 / 3600,
    "μas": 1e-6 / 3600,
}


def parse_flux(value: object) -> float:
    """Return Jy from a number (Jy), a text such as ``0.2mJy``, or an astropy quantity."""
    return _parse(value, {"": 1.0, **_JANSKYS}, "a flux such as 0.002, 2mJy or 35uJy/beam")


def parse_angle(value: object) -> float:
    """Return degrees from a text such as ``7.1arcsec``. A bare number is refused as ambiguous."""
    return _parse(value, _DEGREES, "an angle with its unit (deg, rad, arcmin, arcsec, mas or uas)")


def in_hertz(value: Any, name: str) -> Any:
    """Convert an astropy quantity or column, or a list of quantities. Bare numbers are in Hz."""
    if isinstance(value, list | tuple):
        return [in_hertz(one, name) for one in value]
    if getattr(value, "unit", None) is None:
        return value
    from astropy import units

    try:
        return units.Quantity(value, dtype=float).to_value(units.Hz)
    except (units.UnitsError, TypeError, ValueError):
        unit = str(value.unit) or "no unit"
        raise InputError(f"`{name}` is in {unit}. Give it in a unit of frequency.") from None


def check_frequencies(hz: Iterable[float], needed_by: str) -> None:
    """Raise InputError for numbers that cannot be radio frequencies in Hz."""
    for one in hz:
        if not LOWEST_FREQUENCY < one < math.inf:
            raise InputError(
                f"`{needed_by}` needs radio frequencies in Hz, and one is {one:g}. "
                "Give `frequencies` in Hz, such as 1.4e9, or with their unit."
            )


def parse_beam(text: str) -> tuple[float, float, float]:
    """Return FWHMs and position angle in degrees from ``BMAJ,BMIN,BPA``, or from one width."""
    parts = text.split(",")
    if len(parts) not in (1, 3) or not any(character.isdigit() for character in text):
        raise InputError(
            f"{text[:_LONGEST]!r} is not native, common, or BMAJ,BMIN,BPA with units, "
            "such as 8arcsec,5arcsec,30deg"
        )
    major, minor, angle = map(parse_angle, parts if len(parts) == 3 else [text, text, "0deg"])
    if not 0 < minor <= major <= 180:
        raise InputError(f"{text[:_LONGEST]!r} does not have 0 < BMIN ≤ BMAJ ≤ 180deg")
    return major, minor, angle


def parse_channels(text: str) -> list[tuple[int, int | None, int]]:
    """Return (first, last, step) for each part of ``0-3,8,20-:10``. None is the cube's last."""
    parts = []
    for part in re.sub(r"\s*([-~:,])\s*", r"\1", text.strip("[] ")).replace(" ", ",").split(","):
        match = _CHANNELS.fullmatch(part)
        if match:
            first, step = int(match["first"]), int(match["step"] or 1)
            last = int(match["last"]) if match["last"] else None if match["to"] else first
        if not match or not step or (last is not None and last < first):
            raise InputError(
                f"{part[:_LONGEST]!r} is not a channel such as 8, a rising range such as 0-3 or "
                "20-, or a range with a step such as 0-99:10"
            )
        parts.append((first, last, step))
    return parts


def select_channels(text: str, count: int) -> list[int]:
    """Return, in order, the channels that `text` names among `count`."""
    chosen: set[int] = set()
    for first, last, step in parse_channels(text):
        if (top := max(first, last or 0)) >= count:
            raise InputError(f"`channels` names channel {top}, but they are 0 to {count - 1}.")
        chosen.update(range(first, count if last is None else last + 1, step))
    return sorted(chosen)


def format_flux(janskys: float | None) -> str:
    """Write a flux with three figures, in a unit that `parse_flux` reads."""
    if janskys is None:
        return "-"
    for unit, factor in (("mJy", 1e-3), ("uJy", 1e-6), ("nJy", 1e-9)):
        if 0.9995 <= abs(janskys) / factor < 999.5:
            return f"{janskys / factor:.3g} {unit}"
    return f"{janskys:.3g} Jy"


def format_measured(value: float, error: float) -> str:
    """Write "10.81 ± 0.03", with two figures of the error. A value that is not known is "-"."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return "-"
    digits = min(max(1 - math.floor(math.log10(error or 1)), 0), 9)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def format_angle(degrees: float) -> str:
    """Write a small angle with four figures, in a unit that `parse_angle` reads."""
    unit = next((u for u in ("deg", "arcsec", "mas") if abs(degrees) >= _DEGREES[u]), "uas")
    return f"{degrees / _DEGREES[unit]:.4g} {unit}"


def _parse(value: object, units: Mapping[str, float], expected: str) -> float:
    try:
        text = repr(float(value)) if isinstance(value, Real) else str(value).strip()
    except OverflowError:
        text = "inf"
    if isinstance(value, bool):
        text = str(value)
    elif len(text) <= _LONGEST:
        match = _QUANTITY.fullmatch(text)
        if match and (unit := _PER_BEAM.sub("", match[2]) if "Jy" in units else match[2]) in units:
            number = float(match[1]) * units[unit]
            if math.isfinite(number):
                return number
    raise InputError(f"{text[:_LONGEST]!r} is not {expected}")
