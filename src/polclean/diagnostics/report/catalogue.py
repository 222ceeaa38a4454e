"""The report's section on the catalogue: its brightest rows, and their spectra."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from polclean.diagnostics.figures.page import Block, Picture, Table
from polclean.diagnostics.figures.plotting import BLUE, GREY, ORANGE, FluxUnit, new_figure, to_png
from polclean.diagnostics.report.saved_run import FinishedRun
from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.errors import InputError
from polclean.settings.quantities import format_flux, format_measured

_ROWS, _SPECTRA = 12, 4
_HEADINGS = (
    "Source",
    "Pixel x, y",
    "I",
    "α",
    "|P|",
    "Fraction (%)",
    "RM (rad/m²)",
    "Angle (°)",
    "Flags",
)


def section(run: FinishedRun) -> list[Block]:
    """Empty for a run without `catalogue`."""
    from astropy.io import fits

    if not run.summary.get("catalogue", {}).get("sources"):
        return []
    try:
        rows, spectra = (
            fits.getdata(run.path_of(key), memmap=False) for key in ("catalogue", "spectra")
        )
    except (InputError, OSError) as error:
        run.notes.append(f"The catalogue is not shown. {error}")
        return []
    is_derotated = bool(np.isfinite(rows["derot_polangle"]).any())
    words = f"The brightest {min(_ROWS, len(rows))} of {len(rows):,}. Fluxes are peaks. Angles are "
    words += "the electric field's, " + ("at λ = 0." if is_derotated else "as observed.")
    blocks: list[Block] = [
        words,
        Table([_row(one, is_derotated) for one in rows[:_ROWS]], _HEADINGS),
    ]
    shown = [
        n for n in np.argsort(-np.nan_to_num(rows["polint"]))[:_SPECTRA] if rows["polint"][n] > 0
    ]
    if shown and rows["Nchan"].max() > 1:
        caption = "The sources with most P. Lines are the thin source of the table."
        figure = _spectra([rows[n] for n in shown], [spectra[n] for n in shown])
        blocks.append(Picture("catalogue-spectra", to_png(figure), caption))
    return blocks


def _row(row: Any, is_derotated: bool) -> list[str]:
    def measured(name: str, scale: float = 1) -> str:
        return format_measured(scale * float(row[name]), scale * float(row[f"{name}_err"]))

    def flux(name: str) -> str:
        return format_flux(float(row[name])) if np.isfinite(row[name]) else "-"

    flags = ["complex"] * (row["complex_flag"] == "Y") + ["leakage?"] * bool(row["leakage_flag"])
    return [
        *(str(row["source_number"]), f"{row['x']:.1f}, {row['y']:.1f}", flux("stokesI")),
        measured("spectral_index"),
        flux("polint") if np.isfinite(row["polint"]) else f"< {flux('polint_limit')}",
        *(measured("fracpol", 100), measured("rm")),
        measured("derot_polangle" if is_derotated else "polangle"),
        ", ".join(flags),
    ]


def _spectra(rows: Any, spectra: Any) -> Figure:
    figure = new_figure(2.1 * len(rows))
    panels = figure.subplots(len(rows), 2, squeeze=False)
    for row, own, (left, right) in zip(rows, spectra, panels, strict=True):
        hz, total = own["freq"], own["stokesI"]
        squares, has_total = (SPEED_OF_LIGHT / hz) ** 2, bool(np.isfinite(row["fracpol"]))
        unit = FluxUnit.suiting(float(row["stokesI"] if has_total else row["polint"]))
        left.plot(hz / 1e9, total / unit.janskys, ".", color=GREY, ms=3)
        left.set(ylabel=f"{row['source_number']}: I ({unit.name}/beam)")
        scale, size = (
            (100 / total, 100 * row["fracpol"])
            if has_total
            else (1 / unit.janskys, row["polint"] / unit.janskys)
        )
        grid = np.linspace(squares.min(), squares.max(), 400)
        thin = size * np.exp(2j * (np.radians(row["derot_polangle"]) + row["rm"] * grid))
        for name, line, colour in (("Q", thin.real, BLUE), ("U", thin.imag, ORANGE)):
            values, errors = own[f"stokes{name}"] * scale, own[f"stokes{name}_error"] * abs(scale)
            right.errorbar(squares, values, errors, fmt=".", color=colour, ms=3, lw=0.6, label=name)
            right.plot(grid, line, color=colour, lw=1)
        right.set(ylabel="% of I" if has_total else f"{unit.name}/beam")
    panels[0, 1].legend(ncols=2)
    left.set(xlabel="Frequency (GHz)")
    right.set(xlabel="λ² (m²)")
    return figure
