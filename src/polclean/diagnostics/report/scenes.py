"""What the figure for papers shows: P or its RM in colour, Stokes I in contours, and vectors."""

import math
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from polclean.diagnostics.figures import maps, plotting
from polclean.diagnostics.figures.maps import View, Window
from polclean.diagnostics.figures.sky_axes import sky_figure
from polclean.diagnostics.report.saved_run import FinishedRun, Record
from polclean.engine.interface import Array
from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.errors import InputError
from polclean.images import Beam, Header
from polclean.pipeline import beams
from polclean.pipeline.products import vectors
from polclean.pipeline.products.band_maps import MOST_ANGLE_ERROR
from polclean.pipeline.products.estimators import Polarisation, noise_of_total
from polclean.pipeline.products.maps import covariance_of, smoothing_factor
from polclean.settings.diagnostics import FigureSettings

_VECTORS_ACROSS = 52
_MOST_PIXELS = 1024
_MOST_CONTOURS = 10
#: No contour is further than this below the peak. Artefacts outgrow the noise there.
_DEEPEST = 1e4
#: By `colour`: the product, its name, and the largest error that is drawn.
_QUANTITIES = {
    "rm": ("rm", "Rotation measure (rad/m²)", math.inf),
    "fraction": ("rm_fraction", "Polarised fraction", 0.05),
    "alpha": ("alpha", "Spectral index", 0.25),
}
#: The highest fraction that synchrotron emission has.
_MOST_POLARISED = 0.75
#: From pale to dark red, so that black lines show on all of it.
_COLOURS = ListedColormap(matplotlib.colormaps["YlOrRd"](np.linspace(0.03, 0.9, 256)))
_QUANTITY_COLOURS = ListedColormap(matplotlib.colormaps["turbo"](np.linspace(0.15, 0.9, 256)))


@dataclass
class Scene:
    """All that the figure shows."""

    header: Header
    title: str
    beam: Beam
    #: The debiased |P|, with NaN away from what is detected.
    intensity: View
    is_corrected: bool
    nsigma: float
    field: str
    #: [vector, end, (x, y)], in pixels.
    lines: Array
    total: View | None
    #: The contours of Stokes I in Jy/beam, of which the first is negative.
    levels: Array
    #: Whether islands of P are left out, for want of Stokes I.
    is_pruned: bool = False
    is_derotated: bool = False
    #: The name and the values of what takes the place of |P|.
    colour: tuple[str, View] | None = None

    def draw(self, side: float = 5.2) -> Figure:
        """`side` is the map's, in inches."""
        figure, ((axes,),) = sky_figure(self.header, [["\n"]], side, self.intensity.window)
        axes.set_title(self.title, loc="left", pad=18, parse_math=False)
        top = plotting.ceiling(self.intensity.values)
        colours = _COLOURS.with_extremes(bad="white")
        name = "Polarised intensity"
        maps.draw(
            axes,
            self.intensity,
            top,
            stretch="wide",
            colours=colours,
            name=name,
            bar=not self.colour,
        )
        if self.colour:
            axes.images[0].remove()
            _draw_quantity(axes, *self.colour)
        how = "derotated" if self.is_derotated else "as observed"
        key = [f"{'E' if self.field == 'electric' else 'B'} vectors, {how}"]
        key = key if len(self.lines) else ["No polarised source is detected"]
        if self.total and min(self.total.values.shape) > 1:
            axes.contour(
                self.total.values,
                self.levels,
                origin="lower",
                extent=self.total.extent,
                colors="#4a5565",
                linewidths=0.5,
            )
            key.insert(0, f"I contours: {self._contours}")
        axes.annotate("; ".join(key), (0, 1), (0, 5), "axes fraction", "offset points", size=8)
        sticks = LineCollection(list(self.lines), color="black", linewidth=0.8, zorder=3)
        axes.add_collection(sticks, autolim=False)
        maps.draw_beam(axes, self.beam, self.header).set(fc="#c8ccd2", ec="black")
        maps.draw_scale_bar(axes, self.header)
        return figure

    @property
    def caption(self) -> str:
        text = (
            f"Colour is the debiased polarised intensity, and lines show the {self.field} field, "
            f"not corrected for Faraday rotation. Both are drawn above {self.nsigma:g}σ, in "
            f"sources that reach {vectors.source_nsigma(self.header.shape):g}σ in the mask."
            if len(self.lines)
            else "No polarised source is detected. Colour is the debiased polarised intensity."
        )
        if self.is_derotated:
            name = self.colour[0].lower() if self.colour else "debiased polarised intensity"
            text = (
                f"Colour is the {name} of the whole band. Lines show the {self.field} field, "
                f"corrected for Faraday rotation, where its error is below {MOST_ANGLE_ERROR:g}°. "
                f"P is drawn above {self.nsigma:g}σ."
            )
        text += " The colour is corrected for the primary beam." * self.is_corrected
        if not self.total:
            return f"{text} There are no contours, since the run has no cleaned Stokes I."
        uncorrected = ", not corrected for it," * (self.is_corrected and not self.is_derotated)
        text += " Islands that Stokes I rules out are not drawn." * self.is_pruned
        return f"{text} Contours are Stokes I{uncorrected} at {self._contours}"

    @property
    def _contours(self) -> str:
        ratios = [f"{level / self.levels[1]:g}".replace("-", "−") for level in self.levels[:4]]
        more = ", …" * (len(self.levels) > 4)
        unit = plotting.FluxUnit.suiting(self.levels[1])
        return f"{self.levels[1] / unit.janskys:g} {unit.name}/beam × ({', '.join(ratios)}{more})"


def plane_scene(run: FinishedRun, record: Record, given: FigureSettings) -> Scene:
    beam, header = beams.from_record(record.get("restoring_beam")), run.header_of(record)
    if not (beam and run.has_restored and record["noise_jy"]):
        why = "is blank" if run.has_restored else "was not restored"
        raise InputError(f"Channel {record['channel']} of {run.out} {why}, so it has no figure.")
    nsigma, field = (run.choice(given, name) for name in ("blank_nsigma", "vector_field"))
    image = run.read("image", record)
    relative = run.relative_noise(record)
    sigma = record["noise_jy"] * smoothing_factor(record) * relative
    polarisation = Polarisation.of(image, sigma, covariance_of(record))
    above = vectors.detected(polarisation.significance, nsigma, run.searched(record))
    intensity = np.where(above | (not above.any()), polarisation.debiased, np.nan)
    if is_corrected := run.is_corrected:
        with np.errstate(all="ignore"):
            intensity *= np.abs(run.read("image", record, corrected=True)) / np.abs(image)
        above &= np.isfinite(intensity)
    total, levels, emission, count = None, np.empty(0), above, above.sum()
    if found := run.total_intensity(record, given.total_intensity):
        total, its_sigma, searched = found
        its_sigma = its_sigma or noise_of_total(total / relative)
        lowest = vectors.source_nsigma(header.shape) * its_sigma
        levels = _levels(lowest, float(np.fmax.reduce(total, axis=None)))
        if lowest:  # The window takes in what reaches the second contour.
            level = total / (its_sigma * relative)
            most = (np.maximum(total, 0) + 3 * its_sigma * relative) * _MOST_POLARISED
            shown, framed = _beside_total(above, np.abs(image), most, total > lowest)
            intensity[above & ~shown], above = np.nan, shown
            emission = framed | vectors.detected(level, 2 * lowest / its_sigma, searched)
    window, lines = _framed(image, above, emission, header, beam, given, field)
    return Scene(
        header,
        _title(header, record.get("frequency_hz")),
        beam,
        View.of(intensity, window, _MOST_PIXELS),
        is_corrected,
        nsigma,
        field,
        lines,
        View.of(total, window, _MOST_PIXELS) if total is not None and levels.size else None,
        levels,
        bool(above.sum() < count),
    )


def band_scene(run: FinishedRun, record: Record, given: FigureSettings) -> Scene | None:
    """From the RM maps, which have the depth of the whole band. None if they are blank."""
    account, header = run.summary["faraday"], run.header
    beam, peak = beams.from_record(account["beam"]), run.single("rm_peak")
    if not (beam and (above := np.isfinite(peak)).any()):
        return None
    angle, is_sure = run.single("rm_angle"), run.single("rm_angle_error") < MOST_ANGLE_ERROR
    hz, field = (
        SPEED_OF_LIGHT / math.sqrt(account["reference_m2"]),
        given.vector_field or "magnetic",
    )
    if np.sum(peak[is_sure] ** 2) < np.sum(peak[above] ** 2) / 2 and given.colour == "poli":
        return None  # The band is too narrow to reach λ = 0.
    total, levels, emission = None, np.empty(0), above
    if not given.total_intensity and (of_i := run.summary.get("total_intensity")):
        total, gain = run.single("total"), run.gain()
        lowest = vectors.source_nsigma(header.shape) * of_i["noise_jy"]
        lowest = max(lowest, float(np.fmax.reduce(total * gain, axis=None)) / _DEEPEST)
        # The noise rises where the beam falls, and must not reach the contours there.
        levels = _levels(lowest, float(np.fmax.reduce(total, axis=None)))
        total = np.where(np.abs(total * gain) < 0.8 * lowest, total * gain, total)
        emission = above | (total * gain > 2 * lowest)
    elif found := run.total_intensity(record, given.total_intensity):
        total = found[0]
        lowest = vectors.source_nsigma(header.shape) * (found[1] or noise_of_total(total))
        levels = _levels(lowest, float(np.fmax.reduce(total, axis=None)))
    image = np.nan_to_num(peak * np.exp(2j * np.radians(angle)))
    window, lines = _framed(image, is_sure, emission, header, beam, given, field)
    colour = None
    if given.colour != "poli":
        key, name, largest = _QUANTITIES[given.colour]
        if key not in run.summary["products"]:
            raise InputError(
                f"`colour={given.colour}` needs {run.out}.{key}. Run again with `full`."
            )
        values = np.where(run.single(f"{key}_error") < largest, run.single(key), np.nan)
        colour = name, View.of(values, window, _MOST_PIXELS, peaks=False)
    return Scene(
        *(header, _title(header, hz), beam, View.of(peak, window, _MOST_PIXELS), run.is_corrected),
        *(round(account["detection_nsigma"], 1), field, lines),
        View.of(total, window, _MOST_PIXELS) if total is not None and levels.size else None,
        levels,
        is_derotated=True,
        colour=colour,
    )


def _framed(
    image: Array,
    above: Array,
    emission: Array,
    header: Header,
    beam: Beam,
    given: FigureSettings,
    field: str,
) -> tuple[Window, Array]:
    """The window, and the vectors in it."""
    width = beams.to_pixels(beam, header).fwhm
    window = _window(given.window, header) or maps.window_around(
        emission, max(48, round(4 * width[0])), spare=0.005, aspect=0.6
    )
    side = max(part.stop - part.start for part in window)
    step = max(round(side / _VECTORS_ACROSS), round(width[1] / 2), 1)
    lines = vectors.lines(image[window], above[window], header, step, field)
    return window, lines + np.array([window[1].start, window[0].start])


def _draw_quantity(axes: Any, name: str, view: View) -> None:
    limits, values = (axes.get_xlim(), axes.get_ylim()), view.values
    low, high = np.nanpercentile(values, (2, 98)) if np.isfinite(values).any() else (0, 1)
    colours = _QUANTITY_COLOURS.with_extremes(bad="white")
    image = axes.imshow(
        values, colours, vmin=low, vmax=high, aspect=axes.get_aspect(), extent=view.extent
    )
    axes.set(xlim=limits[0], ylim=limits[1])
    bar = axes.figure.colorbar(image, cax=maps.bar_axes(axes), extend="both", extendfrac=0.025)
    bar.set_label(name)
    bar.ax.tick_params(labelsize=8)


def _beside_total(
    above: Array, intensity: Array, most: Array, has_total: Array
) -> tuple[Array, Array]:
    """Return the islands of P to draw, and those that the window must take in.

    One with no Stokes I, and above the `most` that this could hide, is an artefact. But if most of
    P has no Stokes I, the array has resolved that out, and all islands stand.
    """
    from scipy import ndimage

    islands, _ = ndimage.label(above)
    own, power = islands[above], intensity[above] ** 2
    is_seen, is_too_high = (
        np.bincount(own, x[above], 1) > 0 for x in (has_total, intensity > most)
    )
    if power[is_seen[own]].sum() < power.sum() / 2:
        return above, above
    return above & (is_seen | ~is_too_high)[islands], is_seen[islands]


def _levels(lowest: float, peak: float) -> Array:
    """Return contours in equal ratios, from a level of two significant figures."""
    if not 0 < lowest < peak:
        return np.empty(0)
    lowest = float(f"{lowest:.2g}")
    doublings = max(math.log2(peak / lowest), 0.1)
    powers = np.arange(0, doublings, math.ceil(doublings / _MOST_CONTOURS))
    return lowest * np.array([-1, *2**powers])


def _window(corners: tuple[float, ...] | None, header: Header) -> Window | None:
    if not corners:
        return None
    (x0, y0, x1, y1), (ny, nx) = map(round, corners), header.shape
    if x1 >= nx or y1 >= ny:
        raise InputError(f"`window` must lie in the image, whose last pixel is {nx - 1},{ny - 1}.")
    return slice(y0, y1 + 1), slice(x0, x1 + 1)


def _title(header: Header, hz: float | None) -> str:
    frequency = (f"{hz / 1e9:.4g} GHz" if hz >= 1e9 else f"{hz / 1e6:.4g} MHz") if hz else ""
    return ", ".join(filter(None, [header.provenance.object[:24], frequency]))
