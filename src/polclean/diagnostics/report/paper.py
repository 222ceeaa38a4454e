"""The figure that papers print, of a finished run."""

import contextlib
import os
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from polclean.diagnostics.figures import plotting
from polclean.diagnostics.outputs import staged
from polclean.diagnostics.report.saved_run import FinishedRun, Record
from polclean.diagnostics.report.scenes import Scene, band_scene, plane_scene
from polclean.errors import InputError
from polclean.settings.diagnostics import FigureSettings


def paper_figure(out: str | os.PathLike[str], **keywords: Any) -> Figure:
    """Return the matplotlib figure of the run with this `out`. Its axes are `figure.axes[0]`.

    The keywords are channel, window, total_intensity, blank_nsigma, vector_field and colour.
    """
    settings = FigureSettings.from_keywords(keywords)
    with FinishedRun(out) as run, plotting.style():
        return scene_of(run, run.polarised(settings.channel), settings).draw()


def write_figure(
    out: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **keywords: Any,
) -> Path:
    """Save `paper_figure` as a PDF or a PNG, by the ending of `path`."""
    path = Path(path).absolute()
    save = {".pdf": plotting.to_pdf, ".png": plotting.to_png}.get(path.suffix.lower())
    if not save:
        raise InputError(f"`figure` must end in .pdf or .png, and {path.name} does not.")
    figure = paper_figure(out, **keywords)
    with plotting.style(), staged(path, [path.name], overwrite) as folder:
        (folder / path.name).write_bytes(save(figure, 300))
    return path


def scene_of(run: FinishedRun, record: Record, given: FigureSettings) -> Scene:
    """The whole band if the run has RM maps, unless a channel is asked for."""
    if "faraday" in run.summary and given.channel is None:
        with (
            contextlib.suppress(InputError) if given.colour == "poli" else contextlib.nullcontext()
        ):
            if scene := band_scene(run, record, given):
                return scene
    if given.colour != "poli":
        raise InputError(
            f"`colour={given.colour}` needs the whole band of a run that has found RMs."
        )
    return plane_scene(run, record, given)
