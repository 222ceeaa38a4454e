"""The demo's picture: dirty, restored and true |P|, side by side."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from polclean.diagnostics.figures import maps, plotting
from polclean.diagnostics.figures.maps import View
from polclean.diagnostics.figures.sky_axes import sky_figure
from polclean.diagnostics.report.saved_run import FinishedRun
from polclean.diagnostics.report.scenes import plane_scene
from polclean.diagnostics.rotation_test.measures import beam_fwhm
from polclean.diagnostics.suite import model_error
from polclean.engine import restore
from polclean.engine.interface import Array
from polclean.pipeline import beams
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.pipeline.products import vectors
from polclean.settings.diagnostics import FigureSettings


class Errors(NamedTuple):
    """Each is ‖result − truth‖ / ‖truth‖, at the beam's resolution."""

    restored: float
    model: float
    #: That of a restored image with nothing wrong but thermal noise.
    noise: float


def draw_beside_truth(out: Path, true_sky: str, picture: Path) -> Errors:
    """Write a PNG of the run `out` and the sky that it observed. Return its errors."""
    with FinishedRun(out) as run, Reader() as reader, plotting.style():
        truth = Source.open(true_sky)
        sky = reader.compose({"Q": truth, "U": truth}, 0, "QU")
        figure, errors = _picture(run, sky)
        picture.write_bytes(plotting.to_png(figure))
    return errors


def _picture(run: FinishedRun, sky: Array) -> tuple[Figure, Errors]:
    """Return dirty, restored and true |P| side by side, and the errors."""
    record, header = run.polarised(None), run.header
    scene = plane_scene(run, record, FigureSettings())
    beam, window = scene.beam, scene.intensity.window
    in_pixels = beams.to_pixels(beam, header)
    restored, truth = run.read("image", record), restore(sky, 0 * sky, in_pixels)
    panels = {
        "Dirty |P|": run.dirty(record),
        "Restored by polclean": restored,
        "True sky, at the same resolution": truth,
    }
    figure, (row,) = sky_figure(header, [list(panels)], 3.6, window, no_bar=(0, 1))
    top = plotting.ceiling(scene.intensity.values)
    for index, (axes, image) in enumerate(zip(row, panels.values(), strict=True)):
        assert image is not None
        maps.draw(axes, View.of(image, window), top, stretch="wide", bar=index == 2)
        maps.draw_beam(axes, beam, header)
        if index:
            above = abs(image) > vectors.source_nsigma(header.shape) * record["noise_jy"]
            step = round(2 * in_pixels.fwhm[1])
            maps.draw_vectors(axes, vectors.lines(image, above, header, step))
    norm = float(np.linalg.norm(truth))
    return figure, Errors(
        float(np.linalg.norm(restored - truth)) / norm,
        model_error(run.read("model", record), sky, beam_fwhm(in_pixels)),
        record["noise_jy"] * math.sqrt(2 * truth.size) / norm,
    )
