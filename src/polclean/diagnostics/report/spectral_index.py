"""The report's section on Stokes I across the band."""

import numpy as np

from polclean.diagnostics.figures.page import Block, Picture, Table
from polclean.diagnostics.figures.plotting import to_png
from polclean.diagnostics.report.faraday import beside_brightness
from polclean.diagnostics.report.saved_run import FinishedRun
from polclean.errors import InputError
from polclean.pipeline import beams
from polclean.settings.quantities import format_flux

#: Pixels with a larger error of the index are left out of the picture.
_WORST = 0.3


def section(run: FinishedRun) -> list[Block]:
    """Empty unless Stokes I was fitted with spectra."""
    if not (account := run.summary.get("total_intensity")):
        return []
    try:
        total, alpha, error = map(run.single, ("total", "alpha", "alpha_error"))
    except InputError as problem:
        run.notes.append(f"The spectral index is not shown. {problem}")
        return []
    beam = beams.from_record(account["beam"])
    assert beam
    facts = {
        "Reference frequency": f"{account['reference_hz'] / 1e6:.6g} MHz",
        "σ over the band": format_flux(account["noise_jy"]),
        "Detected": f"{account['detected_pixels']:,} pixels",
    }
    shown = np.where(error < _WORST, alpha, np.nan)
    titles = ["Spectral index", "Stokes I"]
    figure, _ = beside_brightness(run, shown, np.abs(total), titles, "α", beam, margin=0.05)
    caption = f"I ∝ ν^α. Grey pixels have no detection, or an error above {_WORST}."
    caption += " α includes the primary beam's, which steepens it outwards." * (
        not run.is_corrected
    )
    return [Table.of(facts), Picture("alpha-map", to_png(figure), caption)]
