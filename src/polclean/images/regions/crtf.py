"""CASA's region text format, with the pixels that CASA selects.

The `regions` package is not used here: it passes over text that it does not understand, and its
boxes and ellipses are not CASA's.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polclean.errors import InputError
from polclean.images.axes import DOPPLER_FRAMES, Array
from polclean.images.header import Header
from polclean.images.regions.crtf_syntax import NUMBER, Line, parse_line
from polclean.images.regions.frames import CASA_SYSTEMS, as_in_casa
from polclean.images.regions.shapes import (
    Region,
    Shape,
    ellipse,
    on_line,
    polygon,
    rectangle,
    semi_axes,
    sky_basis,
    sky_polygon,
    sky_to_pixel,
)
from polclean.settings.units import degrees_per, si_per

_SEXAGESIMAL = re.compile(
    r"([-+]?)(\d+)(?:([:hd])(\d+)[:m](\d+\.?\d*)?s?|\.(\d+)\.(\d+(?:\.\d*)?))"
)


def parse_crtf(lines: list[str], header: Header, stokes: str) -> list[Region]:
    """Return the regions in order: an excluded shape cuts only those before it."""
    defaults: dict[str, str] = {}
    regions, elsewhere = [], False
    for number, text in enumerate(lines, 1):
        with on_line(number, text):
            for line in parse_line(text):
                if line.kind == "global":
                    defaults |= line.options
                    continue
                options = defaults | line.options
                region = _region(line, _Geometry(header, options.get("coord")))
                if "range" in options:
                    region = replace(region, channels=_channels(options, header))
                if _applies(options.get("corr"), stokes):
                    regions.append(replace(region, include=line.include))
                else:
                    elsewhere = True
    if elsewhere and not any(region.include for region in regions):
        raise InputError(f"no shape's corr list has Stokes {stokes}; remove corr=[...]")
    return regions


class _Geometry:
    """Turns one line's positions and lengths into pixels."""

    def __init__(self, header: Header, system: str | None) -> None:
        self._header, self._frame = header, None
        if system and system.upper() != "IMAGE":
            if system.upper() not in CASA_SYSTEMS:
                raise InputError(f"coord={system} is not supported; use {', '.join(CASA_SYSTEMS)}")
            self._frame = as_in_casa(system.upper(), header.sky)

    def polygon(self, pairs: Sequence[list[str]]) -> Shape:
        if any(_in_pixels(pair) for pair in pairs):
            return polygon(np.array([self.point(pair) for pair in pairs]))
        return sky_polygon(self._header, [self._position(pair) for pair in pairs], self._frame)

    def point(self, pair: list[str]) -> Array:
        if _in_pixels(pair):
            return np.array([_split(text)[0] for text in pair])
        return sky_to_pixel(self._header, self._position(pair), self._frame)

    def axes(self, centre: list[str], sizes: list[str], degrees: float, scale: float = 1) -> Array:
        """Return semi-axes, the first of them `degrees` from west through north."""
        if _in_pixels(sizes):
            basis, lengths = np.eye(2), [_split(text)[0] for text in sizes]
        else:
            position = None if _in_pixels(centre) else self._position(centre)
            basis = sky_basis(self._header, position, self._frame)
            lengths = [_angle(text) for text in sizes]
        return semi_axes(basis, scale * lengths[0], scale * lengths[1], degrees)

    def _position(self, pair: list[str]) -> tuple[float, float]:
        return _angle(pair[0], colon=15), _angle(pair[1])


def _region(line: Line, geometry: _Geometry) -> Region:
    kind, values = line.kind, line.values
    if kind == "poly":
        return Region(geometry.polygon(values))
    if kind == "box":
        return Region(_box(values[0], values[1], geometry))
    centre = geometry.point(values[0])
    if kind in ("centerbox", "rotbox"):
        angle = _angle(values[2]) if kind == "rotbox" else 0
        return Region(rectangle(centre, geometry.axes(values[0], values[1], angle, 0.5)))
    if kind == "ellipse":
        return Region(ellipse(centre, geometry.axes(values[0], values[1], _angle(values[2]) + 90)))
    radii = [values[1]] if kind == "circle" else values[1]
    axes = [geometry.axes(values[0], [r, r], 0) for r in radii]
    if kind == "circle":
        return Region(ellipse(centre, axes[0]))
    if np.abs(axes[0]).sum() > np.abs(axes[1]).sum():
        raise InputError("the inner radius must be less than the outer")
    return Region(ellipse(centre, axes[1]), hole=ellipse(centre, axes[0]))


def _box(corner: list[str], opposite: list[str], geometry: _Geometry) -> Shape:
    """A box on the sky has its corners on two meridians and two parallels."""
    if _in_pixels(corner) or _in_pixels(opposite):
        low, high = np.sort([geometry.point(corner), geometry.point(opposite)], axis=0)
        # CASA compares in single precision, so a corner typed near a pixel's centre takes it in.
        return rectangle((low + high) / 2, np.diag((high - low) / 2 + 2e-4))
    return geometry.polygon([corner, [opposite[0], corner[1]], opposite, [corner[0], opposite[1]]])


def _split(text: str) -> tuple[float, str]:
    match = re.fullmatch(rf"({NUMBER})\s*([a-zA-Z/'\"]*)", text)
    if not match or not abs(float(match[1])) < 1e15:
        raise InputError(f"{text!r} is not a number with a unit")
    return float(match[1]), match[2]


def _in_pixels(pair: list[str]) -> bool:
    first, second = (text.lower().endswith(("pix", "pixel", "pixels")) for text in pair)
    if first != second:
        raise InputError(f"[{', '.join(pair)}] mixes pixels with another unit")
    return first


def _angle(text: str, colon: float = 1) -> float:
    """Return degrees. `colon` is the size of the first field of 12:34:56."""
    if match := _SEXAGESIMAL.fullmatch(text):
        minutes, seconds = (float(match[a] or match[b] or 0) for a, b in ((4, 6), (5, 7)))
        if minutes >= 60 or seconds > 60:
            raise InputError(f"{text!r} has more than 60 minutes or seconds")
        size = {":": colon, "h": 15}.get(match[3], 1) * (-1 if match[1] == "-" else 1)
        return size * (float(match[2]) + minutes / 60 + seconds / 3600)
    number, unit = _split(text)
    if not unit:
        raise InputError(f"{text!r} needs a unit, such as pix, deg or arcsec")
    return number * degrees_per(unit)


def _items(value: str) -> list[str]:
    return [item.strip(" \t'\"") for item in value.strip("[]").split(",")]


def _applies(corr: str | None, stokes: str) -> bool:
    listed = [name in _items(corr.upper()) if corr else True for name in stokes]
    if any(listed) != all(listed):
        raise InputError(f"corr={corr} parts Q from U, which share one mask; list both or neither")
    return all(listed)


def _channels(options: dict[str, str], header: Header) -> range:
    ends = [_split(text) for text in _items(options["range"])]
    units = {unit.lower() for _, unit in ends}
    if len(ends) == 2 and units <= {"chan", "channel", "pix"}:
        low, high = sorted(round(number) for number, _ in ends)
    elif len(ends) == 2 and all(unit.endswith("hz") for unit in units):
        frame = options.get("frame", "").upper()
        if frame not in ("", DOPPLER_FRAMES.get(header.spectral_frame, "UNDEFINED")):
            raise InputError(
                f"frame={frame} is not the image's spectral frame; give the range in channels"
            )
        low, high = _channels_between(sorted(n * si_per(unit, "Hz") for n, unit in ends), header)
    else:
        raise InputError("a range must be two channels or frequencies, as in [2chan, 5chan]")
    if high < 0 or low >= header.nchan:
        raise InputError(f"its range lies outside the image's {header.nchan} channels")
    return range(low, high + 1)


def _channels_between(ends: list[float], header: Header) -> tuple[int, int]:
    """As in CASA, each end goes to the nearest channel."""
    hz: Any = header.frequencies
    if hz is None:
        raise InputError("the image has no frequencies; give the range in channels")
    half = np.abs(np.diff(hz)).max() / 2 if hz.size > 1 else abs(header.channel_width) / 2
    if ends[1] < hz.min() - half or ends[0] > hz.max() + half:
        return -1, -1
    low, high = sorted(int(np.abs(hz - end).argmin()) for end in ends)
    return low, high
