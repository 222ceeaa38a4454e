"""What a user should know about how the clean of a plane has ended."""

from collections.abc import Iterator

import numpy as np

from polclean.engine.interface import Array, StopReason
from polclean.engine.plane import PlaneState
from polclean.engine.significance.search import PlaneSearch
from polclean.settings.quantities import format_flux

#: Over the threshold: the least that is worth a word where the edge guard hid it, and outside
#: the mask, where noise alone often passes the threshold.
_HIDDEN, _OUTSIDE = 1.1, 3.0
#: A residual whose `PlaneState.smoothness` exceeds both of these is not noise.
_SMOOTHEST = (0.95, 1.4)
#: A residual that scatters this many times more than the known noise is worth a word.
EXCESS = 1.5
#: How that word begins.
SCATTER = "The residual scatters"
#: A fit with this many parameters per measurement takes an unknown part of the noise with it.
_FITTED = 0.1


def warnings_for(
    search: PlaneSearch, plane: PlaneState, reason: StopReason, iterations: int
) -> Iterator[str]:
    if reason in ("diverged", "stalled"):
        yield (
            f"The clean {reason}; its best state was kept. "
            "Try a mask, a higher threshold, a lower gain or a larger PSF."
        )
    limit = search.limit * plane.noise.sigma * plane.unit / search.sigma
    hidden = search.hidden
    if iterations and hidden is not None and (top := _highest(plane, hidden)) > _HIDDEN * limit:
        yield (
            f"{np.count_nonzero(hidden)} pixels of up to {format_flux(top)} were not cleaned, "
            "since they could be sidelobes that the PSF is too small to subtract. This is usual "
            "with a PSF of the image's size. Major cycles remove them. So does a PSF of twice that "
            "size, if it has the image's own weights: natural weights, or WSClean's -super-weight "
            "2 (Briggs and uniform weights change with the size). `edge_guard=False` would clean "
            "them as sources."
        )
    if search.error_level > EXCESS * search.threshold.at(search.sigma):
        yield ended_by_errors(limit)
    if reason == "threshold" and search.limit > search.threshold.flux:
        yield from _about_sigma(plane, limit)


def ended_by_errors(level: float) -> str:
    return (
        f"The clean ended at {format_flux(level)}, because fitting any deeper raised the "
        "residual. The PSF is not this image's exact response. Major cycles go further, unless the "
        "calibration is at fault."
    )


def about_scatter(excess: float) -> Iterator[str]:
    """For a residual that scatters this many times more than the known noise."""
    if excess > EXCESS:
        yield (
            f"{SCATTER} {excess:.2g} times more than the noise, and the threshold "
            "was raised with it. The usual causes are errors of the PSF or the calibration, "
            "and sources outside the image. Give `threshold` to go deeper all the same."
        )


def _about_sigma(plane: PlaneState, limit: float) -> Iterator[str]:
    """For a clean that stopped at a multiple of σ."""
    noise = plane.noise
    if noise.thermal:
        yield from about_scatter(noise.sigma / noise.thermal)
    elif noise.is_tracked and (noise.is_covered or noise.fitted_share > _FITTED):
        extent = "fills the field" if noise.is_covered else "needs much of what the data can tell"
        yield (
            f"The emission {extent}, so σ cannot be measured, and its estimate may be wrong by "
            "several times. Give `noise`, or an input with Stokes V."
        )
    elif noise.is_tracked and (cause := _not_noise(plane, limit)):
        yield (
            f"The estimated σ may be too high, and the clean too shallow: {cause}. "
            "Give `noise` or `threshold`."
        )


def _not_noise(plane: PlaneState, limit: float) -> str | None:
    if (top := _highest(plane, ~plane.allowed)) > _OUTSIDE * limit:
        return f"emission of up to {format_flux(top)} is left outside the mask, with its sidelobes"
    if all(found > most for found, most in zip(plane.noise.smoothness(), _SMOOTHEST, strict=True)):
        return "the residual is smoother than noise, as when emission or sidelobes fill the field"
    return None


def _highest(plane: PlaneState, where: Array) -> float:
    """The largest |R| in Jy, scaled to the most sensitive pixel. `where` may be a single row."""
    weight, where = (np.broadcast_to(array, plane.shape) for array in (plane.noise.weight, where))
    rows = np.flatnonzero(where.any(axis=1))
    peaks = ((np.abs(plane.residual[y]) * weight[y] ** 0.5)[where[y]].max() for y in rows)
    return float(max(peaks, default=0)) * plane.unit
