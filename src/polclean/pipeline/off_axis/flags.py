"""Detections that uncorrected leakage could explain."""

from typing import Any

import numpy as np

from polclean.engine.interface import Array
from polclean.telescopes.footprint import Footprint

#: The part of I that may leak at the pointing centre, what is added at the half-power point, and
#: the most. They bound what the VLA, MeerKAT and ASKAP show after a usual calibration.
_ON_AXIS, _AT_HALF_POWER, _MOST = 0.02, 0.02, 0.15


def envelope(footprint: Footprint, y: Array, x: Array, hz: float) -> Array:
    """The highest fraction that leakage may give. In VLBI it is another matter, and this is 0."""
    weights, total = footprint.beams_at(y, x, [hz]) ** 2, np.zeros(len(y))
    for aim, weight in zip(footprint.aims, weights, strict=True):
        if aim.dish.name != "VLBI":
            square = (np.abs(aim.offsets(y, x)) / aim.dish.falls_to(0.5, hz)) ** 2
            total += weight * np.minimum(_ON_AXIS + _AT_HALF_POWER * square, _MOST)
    return total / np.maximum(weights.sum(axis=0), 1e-30)


def are_unrotated(rm: Array, resolution: float) -> Array:
    return np.abs(rm) < resolution / 2


def flagged(
    footprint: Footprint, suspects: Array, peak: Array, total: Array, hz: float
) -> tuple[Array, dict[str, Any]]:
    """Return which of the `suspects` are flagged, and the summary's account of them.

    A source counts if its brightest pixel is flagged.
    """
    from scipy import ndimage

    flags, (y, x) = np.zeros(peak.shape, bool), np.nonzero(suspects)
    flags[y, x] = peak[y, x] < envelope(footprint, y, x, hz) * total[y, x]
    islands, count = ndimage.label(np.isfinite(peak), np.ones((3, 3)))
    summits = ndimage.maximum_position(np.nan_to_num(peak), islands, np.arange(count) + 1)
    sources = sorted((one for one in summits if flags[one]), key=lambda one: -peak[one])
    account: dict[str, Any] = {"flagged_pixels": int(flags.sum()), "flagged_sources": len(sources)}
    for y, x in sources[:1]:
        fraction = float(peak[y, x] / total[y, x])
        account["brightest_flagged"] = {"y": int(y), "x": int(x), "fraction": fraction}
    return flags, account


def warning(account: dict[str, Any], name: str, has_tried: bool) -> list[str]:
    if not (source := account.get("brightest_flagged")):
        return []
    count = account["flagged_sources"]
    return [
        f"{count} source{'s have' if count > 1 else ' has'} an RM near 0 and a low fraction, which "
        f"leakage from Stokes I could explain. The brightest is at x = {source['x']}, "
        f"y = {source['y']}, with {source['fraction']:.1%}. {name} marks the pixels."
        + " `leakage=fit` can take it out of a field with many sources."
        * (not has_tried)
    ]
