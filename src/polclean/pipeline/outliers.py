"""Bright sources beyond the image's edge.

Their sidelobes cross the image, where a clean takes them for sources and cannot remove them. So
they are cleaned on a wider grid, and taken out of the visibilities.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polclean.engine import Observation, memory_needed
from polclean.engine.interface import Array, KnownSky
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.major_cycles import Channel, Cycling, Group, run_major_cycles
from polclean.pipeline.measurements.base import peak_of, scatter
from polclean.pipeline.measurements.visibilities import Visibilities, response_of
from polclean.pipeline.products.records import Record
from polclean.settings import CleanSettings
from polclean.settings.quantities import format_angle
from polclean.visibilities import Grid, least_memory
from polclean.visibilities.imaging import Prediction

#: A residual whose scatter is this many times the thermal noise holds something else.
_EXCESS = 1.1
#: A source stands this many times above the wide residual's scatter. Noise and the artefacts of
#: calibration do not.
_CONTRAST = 10.0
#: It is cleaned to this part of its peak, in so many major cycles: only its sidelobes matter.
_DEPTH, _CYCLES = 0.01, 6
_CLEAN = CleanSettings(edge_guard=False)
#: A small image is searched to three times its width, and one of more pixels to twice.
_SMALL = 1024**2
_ROUGH = 1e-2
#: A bright outlier can hide a fainter one, so they are looked for once more.
_ROUNDS = 2


@dataclass(frozen=True)
class Outlier:
    """The brightest of what was removed."""

    #: From the phase centre, in pixels.
    north: int
    east: int

    def describe(self, cell: float) -> Record:
        """Return its entry in the summary, and its warning. `cell` is in degrees."""
        east, north = (format_angle(pixels * cell) for pixels in (self.east, self.north))
        warning = (
            f"A bright source lies beyond the image's edge, {east} east and {north} north of "
            "the centre. It was taken out of the visibilities, and is in neither the model nor "
            f"the residual. It needs a `size` above {2 * max(abs(self.east), abs(self.north))}."
        )
        place = {"east_arcsec": self.east * cell * 3600, "north_arcsec": self.north * cell * 3600}
        return {"outlier": place, "warnings": [warning]}


def wider(grid: Grid) -> Grid:
    factor = 3 if math.prod(grid.shape) <= _SMALL else 2
    return Grid((factor * grid.shape[0], factor * grid.shape[1]), grid.cell)


def memory_to_search(grid: Grid) -> int:
    wide = wider(grid)
    return least_memory(wide) + memory_needed(wide.shape, wide.doubled.shape, _CLEAN)


def cycle_without_outliers(
    measurement: Visibilities,
    cycling: Cycling,
    known: KnownSky,
    most: int | None,
    seeks: bool,
    is_expected: bool,
    say: Callable[[str], None],
    is_given_up: Callable[[Group], bool],
) -> tuple[Group, dict[Plane, Record]]:
    """Run the major cycles. If it `seeks` outliers and finds some, start again without them.

    One `is_expected` if another Stokes parameter, or other weights, have shown one. Also returns
    what the summary says of each plane's cycles. Bad samples can pass for an outlier, and an
    outlier for bad samples. So `is_given_up` is asked before the search, unless one is expected.
    """
    planes, states = measurement.planes, []
    found: Outlier | None = None
    saved = cycling.checkpointer.last(0) if cycling.checkpointer else None
    for rounds_left in range(_ROUNDS * seeks, -1, -1):
        group, saved = Group(planes, measurement, cycling, known, saved), None
        run_major_cycles([group], measurement, most, say)
        control = group.control
        states += control.history
        is_last = (
            not rounds_left
            or control.reason == "empty_mask"
            or control.iterations == cycling.settings.niter
        )
        is_due = is_expected and not (found or is_last)
        if not is_due and (is_given_up(group) or is_last):
            break
        removed = _remove_outliers(measurement, group, cycling, is_expected=False)
        if is_due and not removed:
            removed = _remove_outliers(measurement, group, cycling, is_expected=True)
        if not removed:
            if is_due:
                is_given_up(group)
            break
        found = found or removed
        say("Starting again, without the sources beyond the image's edge.")
        measurement.regrid()
    control.history = states
    records = {}
    for plane, channel in group.channels.items():
        cell = math.degrees(measurement.imager(plane).grid.cell)
        records[plane] = group.describe() | measurement.describe(plane)
        noise = channel.residual.noise
        records[plane]["visibility_noise_jy"] = noise and noise / measurement.excess.get(plane, 1)
        records[plane] |= found.describe(cell) if found else {}
    return group, records


def _remove_outliers(
    measurement: Visibilities, group: Group, cycling: Cycling, is_expected: bool
) -> Outlier | None:
    """If the group's residuals show the need, look for them in all its planes, and remove them.

    A model can absorb all the sidelobes of one that `is_expected`, so the model is left out.
    """
    grid = measurement.imager(group.planes[0]).grid
    wide, channels = wider(grid), group.channels
    ratios = [
        scatter(group.evened(plane)) / one.residual.noise if one.residual.noise else math.nan
        for plane, one in channels.items()
    ]
    has_excess = np.mean(np.square(ratios)) > (0 if is_expected else _EXCESS**2)
    if not has_excess or math.hypot(*wide.shape) * wide.cell >= 2:
        return None
    inner = tuple(
        slice(m // 2 - n // 2, m // 2 - n // 2 + n)
        for n, m in zip(grid.shape, wide.shape, strict=True)
    )
    # The mean power of the planes, each in units of its own scatter.
    power, outside = np.zeros(wide.shape, np.float32), np.ones(wide.shape, bool)
    outside[inner], peaks = False, {}

    def widely(plane: Plane) -> Array:
        channel = channels[plane]
        model = np.zeros(wide.shape, channel.residual.image.dtype)
        model[inner] = 0 if channel.model is None or is_expected else channel.model
        return measurement.imager(plane).residual(model, _ROUGH).image

    lefts = measurement.crew.map(widely, channels)
    for (plane, channel), left in zip(channels.items(), lefts, strict=True):
        power += np.abs(left / max(scatter(left), channel.residual.noise or 0)) ** 2 / len(ratios)
        peaks[plane] = peak_of(left, outside)
        cycling.storage.release()
    y, x = np.unravel_index(power.argmax(), wide.shape)
    if not outside[y, x] or power[y, x] < _CONTRAST**2:
        return None
    # A component on a sidelobe out there would take flux from the sources inside the image.
    mask = ~outside | (power > (_CONTRAST / 2) ** 2)
    removed = [
        _remove(measurement, plane, channels[plane], mask, outside, peaks[plane], cycling)
        for plane in group.planes
    ]
    place = int(y) - wide.shape[0] // 2, wide.shape[1] // 2 - int(x)
    return Outlier(*place) if any(removed) else None


def _remove(
    measurement: Visibilities,
    plane: Plane,
    channel: Channel,
    mask: Array,
    outside: Array,
    peak: float,
    cycling: Cycling,
) -> bool:
    """The plane's model has taken up some sidelobes, so the wide field starts from nothing."""
    imager, whole, noise = measurement.imager(plane), Visibilities(), channel.residual.noise or 0
    dirty = imager.residual(np.zeros(outside.shape, channel.residual.image.dtype), _ROUGH)
    psf = response_of(imager.psf(True, _ROUGH, wider(imager.grid)))
    whole.add(
        plane, imager, Observation(dirty.image, psf, mask), dirty, measurement.psf_error(plane)
    )
    threshold = max(_DEPTH * peak, _CONTRAST / 2 * noise)
    settings = replace(_CLEAN, threshold=threshold, threads=cycling.settings.threads)
    group = Group([plane], whole, Cycling(settings))
    run_major_cycles([group], whole, _CYCLES)
    model = group.results()[0].model * outside
    if is_found := bool(model.any()):
        imager.remove(Prediction(model))
    cycling.storage.release()
    return is_found
