"""The report's section on Faraday depth: the RM map, the RMSF and the brightest sources."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy import ndimage

from polclean.diagnostics.figures import maps
from polclean.diagnostics.figures.maps import View
from polclean.diagnostics.figures.page import Block, Picture, Table
from polclean.diagnostics.figures.plotting import (
    BLUE,
    GREY,
    ORANGE,
    FluxUnit,
    ceiling,
    new_figure,
    to_png,
)
from polclean.diagnostics.figures.sky_axes import sky_figure
from polclean.diagnostics.report.saved_run import FinishedRun
from polclean.engine import Gaussian
from polclean.engine.interface import Array
from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.errors import InputError
from polclean.images import Beam
from polclean.pipeline import beams
from polclean.pipeline.products.band_maps import MAPS
from polclean.settings.quantities import format_flux, format_measured

_SOURCES = 4
#: A source's spectrum is drawn this many widths of the RMSF to either side of its peak.
_WIDTHS = 10
_DEPTH = "Faraday depth (rad/m²)"


@dataclass(frozen=True)
class Spectra:
    """[channel, source] in Jy/beam, at the maps' beam: the data, and the model alone."""

    squares: Array
    noise: Array
    data: Array
    model: Array

    @classmethod
    def read(cls, run: FinishedRun, pixels: list[tuple[int, int]], beam: Gaussian) -> "Spectra":
        taken = set(run.summary["faraday"]["channels"])
        records = [one for one in run.planes if one["stokes"] == "QU" and one["channel"] in taken]
        is_native = run.settings.get("restoring_beam", "native").lower() == "native"
        data, model = np.zeros((2, len(records), len(pixels)), complex)
        for row, record in enumerate(records):
            components = run.read("model", record)
            model[row] = [_restored_at(components, y, x, beam) for y, x in pixels]
            rest = run.read("residual" if is_native else "image", record)
            data[row] = [rest[pixel] for pixel in pixels] + model[row] * is_native
        hz, noise = (
            np.array([one[key] for one in records]) for key in ("frequency_hz", "noise_jy")
        )
        return cls((SPEED_OF_LIGHT / hz) ** 2, noise, data, model)

    def transformed(self, source: int, depths: Array) -> tuple[Array, Array]:
        """|F| of the data and of the model, with the RMSF's sidelobes."""
        weights = np.isfinite(self.data[:, source]) / self.noise**2
        kernel = np.exp(-2j * np.outer(depths, self.squares)) * weights / weights.sum()
        data, model = (np.nan_to_num(values[:, source]) for values in (self.data, self.model))
        return np.abs(kernel @ data), np.abs(kernel @ model)


def _restored_at(model: Array, y: int, x: int, beam: Gaussian) -> complex:
    reach = math.ceil(2 * beam.fwhm[0])
    rows, columns = (
        np.arange(max(at - reach, 0), min(at + reach + 1, size))
        for at, size in zip((y, x), model.shape, strict=True)
    )
    return complex(np.sum(model[np.ix_(rows, columns)] * beam.at(rows[:, None] - y, columns - x)))


def brightest_sources(peak: Array, beam: Gaussian) -> list[tuple[int, int]]:
    """The highest summits of the map that are at least a beam apart."""
    peak = np.nan_to_num(peak)
    around = ndimage.maximum_filter(peak, 2 * math.ceil(beam.fwhm[0]) + 1)
    y, x = np.nonzero((peak == around) & (peak > 0))
    return [(int(y[n]), int(x[n])) for n in np.argsort(-peak[y, x], kind="stable")[:_SOURCES]]


def section(run: FinishedRun) -> list[Block]:
    """Empty for a run without `faraday`."""
    if not (account := run.summary.get("faraday")):
        return []
    try:
        images = {key: run.single(key) for key in MAPS}
        rmsf = np.loadtxt(run.path_of("rmsf"))
    except (InputError, OSError, ValueError) as error:
        run.notes.append(f"The Faraday depths are not shown. {error}")
        return []
    beam = beams.from_record(account["beam"])
    assert beam
    in_pixels = beams.to_pixels(beam, run.header)
    pixels, (low, high) = brightest_sources(images["rm_peak"], in_pixels), account["range_rad_m2"]
    step, count, level = (
        account[key] for key in ("step_rad_m2", "detected_pixels", "detection_nsigma")
    )
    facts = {
        "Depths searched": f"{low:.0f} to {high:.0f} rad/m², in steps of {step:.3g}",
        "Resolution": f"{account['resolution_rad_m2']:.3g} rad/m²",
        "σ over the band": format_flux(account["noise_jy"]),
        "Detected": f"{count:,} pixels, above {level:.1f}σ",
        "Beam of the maps": beams.describe(beam),
    }
    numbered = [] if "catalogue" in run.summary else pixels
    caption = "The highest peak of each Faraday spectrum. Grey pixels have no detection."
    blocks: list[Block] = [
        Table.of(facts),
        Picture("rm-map", to_png(_rm_map(run, images, beam, numbered)), caption),
        Picture("rmsf", to_png(_rmsf(rmsf, account["resolution_rad_m2"])), "The RMSF."),
    ]
    if not pixels:
        return blocks
    if "catalogue" in run.summary:  # That has the sources, and their spectra.
        return blocks
    if run.header.nchan == 1:  # The working planes of a wide band are not kept.
        return [*blocks, _table(images, pixels)]
    figure = _sources(
        Spectra.read(run, pixels, in_pixels), [images["rm"][at] for at in pixels], account
    )
    caption = (
        "The brightest sources, as numbered on the map. Left: the Faraday spectrum, with the "
        "RMSF's sidelobes. Right: the channels as points, and the model as lines."
    ) + " These are not corrected for the primary beam." * run.is_corrected
    return [*blocks, Picture("faraday-sources", to_png(figure), caption), _table(images, pixels)]


def beside_brightness(
    run: FinishedRun,
    values: Array,
    brightness: Array,
    titles: list[str],
    unit: str,
    beam: Beam,
    margin: float,
) -> tuple[Figure, Any]:
    """Draw a map in colour beside the brightness. Also returns the latter's axes."""
    window = maps.window_around(known := np.isfinite(values))
    figure, ((left, right),) = sky_figure(run.header, [titles], 3.9, window)
    low, high = np.nanpercentile(values, (1, 99)) if known.any() else (0.0, 0.0)
    low, high = low - margin, high + margin
    # As the angle of a complex image, a value goes with the brightest pixel of each block.
    view = View.of(brightness * np.exp(1j * np.clip((values - low) / (high - low), 0, 1)), window)
    colours = colormaps["turbo"].with_extremes(bad=maps.BLANK)
    shown = low + (high - low) * np.angle(view.values)
    image = left.imshow(
        shown, colours, vmin=low, vmax=high, aspect=left.get_aspect(), extent=view.extent
    )
    figure.colorbar(image, cax=maps.bar_axes(left), label=unit)
    view = View.of(brightness.astype(complex), window)
    maps.draw(right, view, ceiling(view.values), stretch="wide")
    left.set(xlim=right.get_xlim(), ylim=right.get_ylim())
    maps.draw_beam(left, beam, run.header)
    return figure, right


def _rm_map(
    run: FinishedRun, images: dict[str, Array], beam: Beam, pixels: list[tuple[int, int]]
) -> Figure:
    titles = ["Rotation measure", "Peak of the Faraday spectrum"]
    figure, right = beside_brightness(
        run, images["rm"], images["rm_peak"], titles, "rad/m²", beam, 1.0
    )
    for number, (y, x) in enumerate(pixels, 1):
        right.annotate(str(number), (x, y), (7, 7), textcoords="offset points", color="white")
    return figure


def _rmsf(rmsf: Array, resolution: float) -> Figure:
    figure, (depth, real, imaginary) = new_figure(2.6), rmsf.T
    near, whole = figure.subplots(1, 2)
    for axes in (near, whole):
        axes.plot(depth, np.hypot(real, imaginary), color="black", lw=1, label="amplitude")
        axes.set(xlabel=_DEPTH)
    near.plot(depth, real, color=BLUE, lw=1, label="real")
    near.plot(depth, imaginary, color=ORANGE, lw=1, label="imaginary")
    near.set_xlim(np.array([-1, 1]) * min(6 * resolution, depth[-1]))
    near.legend()
    return figure


def _sources(spectra: Spectra, depths: list[float], account: dict[str, Any]) -> Figure:
    figure, (low, high) = new_figure(2.3 * len(depths)), account["range_rad_m2"]
    reach, order = _WIDTHS * account["resolution_rad_m2"], np.argsort(spectra.squares)
    for source, (left, right) in enumerate(figure.subplots(len(depths), 2, squeeze=False)):
        grid = np.linspace(max(depths[source] - reach, low), min(depths[source] + reach, high), 400)
        data, model = spectra.transformed(source, grid)
        unit = FluxUnit.suiting(data.max())
        left.plot(grid, data / unit.janskys, color=GREY, lw=2.5, label="data")
        left.plot(grid, model / unit.janskys, color=ORANGE, lw=1, label="model")
        left.set(ylabel=f"{source + 1}: |F| ({unit.name}/beam)", ylim=(0, None))
        for name, part, colour in (("Q", np.real, BLUE), ("U", np.imag, ORANGE)):
            seen, fitted = (
                part(one[order, source]) / unit.janskys for one in (spectra.data, spectra.model)
            )
            right.plot(spectra.squares[order], seen, ".", color=colour, ms=3, label=name)
            right.plot(spectra.squares[order], fitted, color=colour, lw=1)
        right.set(ylabel=f"{unit.name}/beam")
        if not source:
            left.legend()
            right.legend()
    left.set(xlabel=_DEPTH)
    right.set(xlabel="λ² (m²)")
    return figure


def _table(images: dict[str, Array], pixels: list[tuple[int, int]]) -> Table:
    rows = []
    for number, at in enumerate(pixels, 1):
        rm, error, peak, angle, angle_error = (float(images[key][at]) for key in MAPS)
        measured = format_measured(rm, error), format_measured(angle, angle_error)
        rows.append([str(number), f"{at[1]}, {at[0]}", format_flux(peak), *measured])
    return Table(rows, ["Source", "Pixel x, y", "Peak", "RM (rad/m²)", "Angle at λ = 0 (degrees)"])
