"""`polclean report`: a finished run as one self-contained HTML page."""

import os
import shlex
from collections import Counter
from pathlib import Path
from typing import Any

from polclean.diagnostics.figures import plotting
from polclean.diagnostics.figures.page import Block, Picture, Table, Warnings, render
from polclean.diagnostics.figures.plotting import to_png
from polclean.diagnostics.outputs import staged
from polclean.diagnostics.report import (
    catalogue,
    cube_figures,
    cycle_figures,
    faraday,
    findings,
    misfit,
    plane_figures,
    spectral_index,
)
from polclean.diagnostics.report.paper import scene_of
from polclean.diagnostics.report.plane_figures import PlaneViews
from polclean.diagnostics.report.saved_run import FinishedRun, Record
from polclean.pipeline import beams, troubled
from polclean.pipeline.products.summary import ranges
from polclean.settings.diagnostics import FigureSettings
from polclean.settings.quantities import format_angle, format_flux

_OPEN_ROWS = 20
_REASONS = {
    "threshold": "the residual reached the threshold",
    "niter": "the limit on iterations came before the threshold",
    "diverged": "the residual began to grow, and the best state was kept",
    "stalled": "the residual stopped falling, and the best state was kept",
    "empty_mask": "the mask left no pixel to search",
    "blank": "blank, with nothing to clean",
    "failed": "an error left it blank",
}


def write_report(
    out: str | os.PathLike[str],
    *,
    channel: int | None = None,
    overwrite: bool = False,
    **keywords: Any,
) -> Path:
    """Write OUT.report.html for the run with this `out`, and return its path.

    Of a cube, `channel` is shown in full: by default, the one of highest signal to noise. The
    other keywords are those of `paper_figure`.
    A report that is already there is kept if it is the same, and else needs `overwrite`.
    """
    given = FigureSettings.from_keywords(keywords | {"channel": channel})
    with FinishedRun(out) as run, plotting.style():
        page = render(f"polclean: {run.out.name}", _sections(run, given))
    path = Path(f"{run.out}.report.html")
    if not (path.is_file() and path.stat().st_size == len(page) and path.read_bytes() == page):
        with staged(run.out, [path.name], overwrite) as folder:
            (folder / path.name).write_bytes(page)
    return path


def _polarised(run: FinishedRun) -> list[Record]:
    return [record for record in run.planes if record["stokes"] == "QU"]


def _sections(run: FinishedRun, given: FigureSettings) -> dict[str, list[Block]]:
    is_cube, chosen = len(_polarised(run)) > 1, run.polarised(given.channel)
    shown = [record for record in run.planes if record["channel"] == chosen["channel"]]
    views = {
        record["stokes"]: PlaneViews.read(run, record)
        for record in shown
        if record["stop_reason"] != "blank"
    }
    planes = {
        _heading(record, is_cube): _plane(run, record, views.get(record["stokes"]))
        for record in sorted(shown, key=lambda record: record["stokes"] != "QU")
    }
    figure, cycles = _figure(run, chosen, given), _cycles(run, chosen)
    depths, indices = faraday.section(run), spectral_index.section(run)
    sources = catalogue.section(run)
    outside = {stokes: one.peak_outside for stokes, one in views.items() if one.peak_outside}
    warnings = [*_troubles(run, is_cube), *run.summary.get("warnings", []), *run.notes]
    return {
        "Result": [findings.table(run)],
        "Warnings": [Warnings(list(dict.fromkeys(warnings))) if warnings else "There were none."],
        "Map": figure,
        "Sources": sources,
        "Faraday depth": depths,
        "Spectral index": indices,
        "The run": [_overview(run), *([] if is_cube else [_plane_table(run.planes, outside)])],
        **planes,
        "Major cycles": cycles,
        "Misfit of the visibilities": misfit.section(run, chosen),
        "Channels": _channels(run) if is_cube else [],
        "Settings": [
            Table.of(run.settings),
            Table.of(run.summary["inputs"], "Inputs"),
            Table.of(run.summary["products"], "Products"),
            Table(
                [[str(n), line] for n, line in enumerate(run.header.history, 1)], folded="History"
            ),
        ],
    }


def _heading(record: Record, is_cube: bool) -> str:
    name = "Linear polarisation" if record["stokes"] == "QU" else f"Stokes {record['stokes']}"
    return f"{name}, channel {record['channel']}" if is_cube else name


def _reason(record: Record) -> str:
    return "failed" if record.get("error") else record["stop_reason"]


def _overview(run: FinishedRun) -> Table:
    summary, header = run.summary, run.header
    inputs, common = summary["inputs"], beams.from_record(summary.get("common_beam"))
    counts = Counter(map(_reason, run.planes)).most_common()
    first = inputs.get("vis") or inputs.get("image") or inputs.get("q")
    (xe, ye), (xn, yn) = header.pixel_matrix
    cells = dict.fromkeys(map(format_angle, (abs(complex(xe, xn)), abs(complex(ye, yn)))))
    seconds = summary.get("execution", {}).get("seconds")
    return Table.of(
        {
            "Input": f"{first[0]} and its fellows" if isinstance(first, list) else first,
            "Image": f"{header.shape[1]} × {header.shape[0]} pixels of {' × '.join(cells)}"
            + f", {header.nchan} channels" * (header.nchan > 1),
            "Unit": None
            if header.unit == "Jy/beam"
            else f"{header.unit}, written below as Jy/beam",
            "Planes": "\n".join(f"{n:,}: {_REASONS.get(why, why)}" for why, n in counts),
            "Common beam": common and beams.describe(common),
            "Time": seconds and f"{seconds:.1f} s",
            "Cleaned by": f"polclean {summary.get('polclean_version', '')}",
        }
    )


def _troubles(run: FinishedRun, is_cube: bool) -> list[str]:
    """The planes that did not reach their threshold, for a reason other than being blank."""
    groups: dict[tuple[str, str], list[int]] = {}
    short = [record for record in run.planes if record["stop_reason"] in ("niter", "empty_mask")]
    for record in troubled(run.summary) + short:
        groups.setdefault((record["stokes"], _reason(record)), []).append(record["channel"])
    return [
        f"{stokes}{f' in channel {ranges(channels)}' * is_cube}: {why}; {_REASONS[why]}."
        for (stokes, why), channels in groups.items()
    ]


def _plane_table(records: list[Record], outside: dict[str, float] | None = None) -> Table:
    """`outside` is the largest residual outside the mask, by Stokes parameter."""
    thermal = {"Thermal σ": lambda r: format_flux(r.get("visibility_noise_jy"))}
    columns: dict[str, Any] = {
        "Channel": lambda r: str(r["channel"]),
        "Stokes": lambda r: r["stokes"],
        "Stopped on": _reason,
        "Algorithm": lambda r: r.get("choice", {}).get("algorithm", "-"),
        "Iterations": lambda r: f"{r['iterations']:,}",
        "σ": lambda r: format_flux(r["noise_jy"]),
        **(thermal if any(record.get("visibility_noise_jy") for record in records) else {}),
        "Threshold": lambda r: format_flux(r["threshold_jy"]),
        "Peak left in the mask": lambda r: format_flux(r["peak_residual_jy"]),
        **({"Outside it": lambda r: format_flux(outside.get(r["stokes"]))} if outside else {}),
        "Model flux": lambda r: ", ".join(map(format_flux, r["model_flux_jy"])),
    }
    rows = [[cell(record) for cell in columns.values()] for record in records]
    return Table(rows, list(columns), f"All {len(rows):,} planes" * (len(rows) > _OPEN_ROWS))


def _figure(run: FinishedRun, record: Record, given: FigureSettings) -> list[Block]:
    if not (run.has_restored and record.get("restoring_beam") and record["noise_jy"]):
        return []
    scene = scene_of(run, record, given)
    way = f" To save it: polclean report {shlex.quote(run.out.name)} --figure figure.pdf"
    return [Picture("qu-vectors", to_png(scene.draw(6.8)), scene.caption.rstrip(".") + "." + way)]


def _cycles(run: FinishedRun, record: Record) -> list[Block]:
    if not record.get("major_cycles") or record["stop_reason"] == "blank":
        return []
    psf = None if run.summary["inputs"].get("mosaic") else run.psf(record)
    if not (figure := cycle_figures.cycles_and_coverage(record, psf)):
        return []
    caption = (
        "Each major cycle makes the residual again from the visibilities. The minor cycle's error "
        "is the most that this changes a pixel, and should end well below the threshold. "
    ) * bool(record.get("major_history"))
    caption += "The uv coverage is the PSF's transform, so it shows the weights." * bool(psf)
    return [Picture("cycles", to_png(figure), caption)]


def _plane(run: FinishedRun, record: Record, views: PlaneViews | None) -> list[Block]:
    if not views:
        return [f"This plane is blank. {record.get('error') or 'It has nothing to clean.'}"]
    name = record["stokes"].lower()
    caption = "The ellipse is the beam at half power, and grey pixels are blanked."
    if views.peak_outside:
        caption += (
            " The green line bounds the mask, where components could go. The residual reaches "
            f"{format_flux(views.peak_outside)} outside it."
        )
    if views.is_uneven:
        caption += " σ, the threshold and the peak left are scaled to the most sensitive pixel."
    if run.is_corrected:
        caption += " These maps are not corrected for the primary beam."
    if run.settings.get("input_is_residual"):
        caption += " The dirty image is the input: the residual of the start model."
    if (step := max(view.step for view in views.whole.values() if view)) > 1:
        caption += f" Each dot is the brightest of {step} × {step} pixels, so noise looks higher."
    blocks: list[Block] = [Picture(f"{name}-maps", to_png(plane_figures.four_maps(views)), caption)]
    caption = "Left: σ is estimated again as the sidelobes go."
    if record.get("choice", {}).get("refit") and record["stop_reason"] == "threshold":
        caption += " Where the peak levels off, the fit is settling, and has not stalled."
    caption += (
        " Right: a finished residual follows the black curve. An excess is emission or sidelobes "
        "that remain."
    )
    if run.settings.get("join_channels"):
        caption += " The peak is of all channels together, so it can exceed this channel's own."
    if record.get("faraday"):
        caption += " The peak, the threshold and the falling σ are those of the Faraday spectrum."
    blocks.append(Picture(f"{name}-curves", to_png(plane_figures.curves(views)), caption))
    return [*blocks, _details(record)]


def _details(record: Record) -> Table:
    native, restoring = (beams.from_record(record.get(key)) for key in ("beam", "restoring_beam"))
    choice = {k: v for k, v in record.get("choice", {}).items() if v is not None}
    if choice.get("refit") or record.get("faraday"):  # The fit has no use for these.
        choice = {k: v for k, v in choice.items() if k not in ("gain", "clip", "taper")}
    direction = record.get("instrumental_direction_deg")
    return Table.of(
        {
            "Cleaned with": "; ".join(" = ".join(row) for row in Table.of(choice).rows) or None,
            "Beam": native and f"{beams.describe(native)} ({record.get('beam_origin')})",
            "Restoring beam": beams.describe(restoring)
            if restoring and restoring != native
            else None,
            "Pixels in the model": record.get("components"),
            "Pixels in the mask": record.get("mask_pixels"),
            "Major axis of the noise": direction and f"{direction:.1f}° in the Q-U plane",
        }
    )


def _channels(run: FinishedRun) -> list[Block]:
    records = _polarised(run)
    caption = "Grey bands are blank channels. Red ones diverged, stalled or failed."
    blocks: list[Block] = [Picture("spectra", to_png(cube_figures.spectra(records)), caption)]
    shown = cube_figures.gallery_channels(records, run.header.shape[0] * run.header.shape[1])
    which = "every channel" if shown == records else f"{len(shown)} of {len(records):,} channels"
    for kind, title in (("image", "Restored"), ("residual", "Residual")):
        if kind != "image" or run.has_restored:
            png = to_png(cube_figures.gallery(run, shown, kind))
            blocks.append(Picture(f"gallery-{kind}", png, f"{title} |P| in {which}, on one scale."))
    return [*blocks, _plane_table(run.planes)]
