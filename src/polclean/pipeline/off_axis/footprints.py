"""The telescope's own beam on a run's image."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.engine.sky.model import SkyModel
from polclean.errors import InputError
from polclean.images import Header
from polclean.settings import Settings
from polclean.telescopes.beams import UNKNOWN, Dish
from polclean.telescopes.footprint import Aim, Footprint

#: The frequencies at which a beam's spectrum is fitted.
_NODES = 9


def of_image(header: Header, channels: Sequence[int], settings: Settings) -> Footprint:
    """Raise InputError with the words that follow "It"."""
    if header.frequencies is None:
        raise InputError("has no frequency, which a model needs. Name an image with `pb`.")
    name = settings.beam_model if settings.names_beam else header.provenance.telescope
    dish = Dish.of(name, header.frequencies[list(channels)], is_given=settings.names_beam)
    return _at(header, dish, header.reference_pixel)


def as_far_as_known(
    header: Header,
    direction: tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    diameters: Sequence[float] = (),
) -> Footprint:
    """One pointing, by default at the reference pixel. Without a model, its beam is λ/D wide."""
    hz = np.array(band or ([1e9] if header.frequencies is None else header.frequencies))
    dish, names = Dish(UNKNOWN, (hz.min(), hz.max())), [header.provenance.telescope]
    for diameter in diameters[:1]:
        width = math.degrees(SPEED_OF_LIGHT / np.mean(dish.band) / diameter) * 3600
        names.insert(0, f"GAUS({width:.6f})")
    for name in names:
        with contextlib.suppress(InputError):
            dish = Dish.of(name, hz, diameters)
    if direction is None:
        return _at(header, dish, header.reference_pixel)
    x, y = header.sky.to_pixel(*np.array(direction)[:, None])[:, 0]
    return _at(header, dish, (x, y))


def _at(header: Header, dish: Dish, pixel: tuple[float, float]) -> Footprint:
    (east_x, east_y), (north_x, north_y) = header.pixel_matrix * 60
    aim = Aim(dish, pixel[::-1], (complex(north_y, east_y), complex(north_x, east_x)))
    return Footprint.of([aim], header.shape)


def through(footprint: Footprint, sky: SkyModel, limit: float, power: int) -> SkyModel:
    """Multiply components by a power of the gain at their middles, which is at least `limit`.

    That is exact at the reference frequency. Across the band it is a power law with a curvature.
    """
    rows, hz = sky.components.copy(), np.geomspace(*footprint.band, _NODES)
    own, *others = (
        np.maximum(footprint.gain_at(rows["y"], rows["x"], [one]), limit).astype(float)
        for one in (sky.reference, *hz)
    )
    logs, gains = np.log(hz / sky.reference)[:, None] ** [1, 2], np.transpose(others)
    design = gains[..., None] * logs
    change = np.linalg.pinv(design) @ (gains * np.log(gains / own[:, None]))[..., None]
    rows["flux"] *= own**power
    rows["alpha"] += power * change[:, 0, 0]
    rows["curvature"] += power * change[:, 1, 0]
    return replace(sky, components=rows)


def idle(settings: Settings, footprint: Footprint | None) -> list[str]:
    return ["`beam_model` has no effect without `pbcor`."] * (settings.names_beam and not footprint)


def news(footprint: Footprint | None, place: str = "") -> list[str]:
    """Say which models were taken, and about what `place` if that is assumed."""
    dishes = dict.fromkeys(aim.dish for aim in footprint.aims) if footprint else ()
    about = f", about {place}" * bool(place)
    return [f"The primary beam is that of {one.name}: {one.source}{about}." for one in dishes]


def describe(footprint: Footprint | None) -> dict[str, Any]:
    if not footprint:
        return {}
    pointings = [
        {"beam_model": aim.dish.name, "x": round(aim.place[1], 3), "y": round(aim.place[0], 3)}
        for aim in footprint.aims
    ]
    return {"pointings": pointings}
