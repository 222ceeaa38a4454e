"""The report's opening: what was found, whether the residual is at the noise, and what to do."""

from polclean.diagnostics.figures.page import Table
from polclean.diagnostics.report.saved_run import FinishedRun, Record
from polclean.engine.result_warnings import EXCESS
from polclean.pipeline.catalogue.tables import in_words
from polclean.pipeline.off_axis import leakage
from polclean.pipeline.products.summary import ABOVE_THRESHOLD, is_above_threshold
from polclean.settings.quantities import format_flux

#: A peak above this many σ is no noise, in an image of any size.
_NOISE_PEAK = 7.0
_ADVICE = {
    "niter": "Raise `niter`, or leave it out.",
    "diverged": "Check the calibration and the PSF, or give a `mask`.",
    "stalled": "Check the calibration, and for bright sources beyond the image.",
    "empty_mask": "Check the `mask`.",
}


def table(run: FinishedRun) -> Table:
    summary = run.summary
    cleaned = [one for one in run.planes if one["stop_reason"] != "blank" and one["noise_jy"]]
    by_stokes = {
        one["stokes"]: [x for x in cleaned if x["stokes"] == one["stokes"]] for one in cleaned
    }
    verdicts = {stokes: _verdict(records, summary) for stokes, records in by_stokes.items()}
    advice = dict.fromkeys(advice for _, advice in verdicts.values() if advice)
    corrections = [leakage.in_words(one) for one in [summary.get("leakage", {})] if "method" in one]
    if run.is_corrected:
        names = dict.fromkeys(one["beam_model"] for one in summary["inputs"].get("pointings", ()))
        corrections.insert(
            0, f"The primary beam{''.join(f' of {x}' for x in names)} is divided out."
        )
    return Table.of(
        {
            "Found": "\n".join(_found(run, cleaned)),
            "Residual": "\n".join(f"{name}: {words}" for name, (words, _) in verdicts.items())
            or None,
            "What to do": " ".join(advice).replace("`", "") or None,
            "Corrections": "\n".join(corrections).replace("`", "") or None,
            "Left out": "\n".join(summary["inputs"].get("left_out", ())).replace("`", "") or None,
        }
    )


def _found(run: FinishedRun, cleaned: list[Record]) -> list[str]:
    summary = run.summary
    lines = [in_words(summary["catalogue"])] if "catalogue" in summary else []
    if depths := summary.get("faraday"):
        lines.append(f"{depths['detected_pixels']:,} pixels have an RM.")
    of_p = [one for one in cleaned if one["stokes"] == "QU"]
    if not any(one.get("components") for one in of_p):
        return [*lines, "No polarised emission was cleaned."]
    best = max(of_p, key=lambda one: (one.get("peak_input_jy") or 0) / one["noise_jy"])
    if (peak := best.get("peak_input_jy")) and not depths:
        lines.append(
            f"The dirty |P| peaks at {format_flux(peak)}/beam, or {peak / best['noise_jy']:.0f}σ."
        )
    return lines or ["Polarised emission was cleaned."]


def _verdict(records: list[Record], summary: Record) -> tuple[str, str]:
    """Of one Stokes parameter's planes: the state of their residual, and the advice."""
    for reason, advice in _ADVICE.items():
        if count := sum(one["stop_reason"] == reason for one in records):
            where = f" in {count} of {len(records)} planes" * (len(records) > 1)
            return f"not at the noise, since the clean ended as {reason}{where}.", advice
    one = sorted(records, key=lambda one: one["noise_jy"])[len(records) // 2]
    band = summary.get({"QU": "faraday", "I": "total_intensity"}.get(one["stokes"], "")) or {}
    sigma, peak = band.get("noise_jy") or one["noise_jy"], one["peak_residual_jy"] or 0.0
    levels = f"σ is {format_flux(sigma)}, and the highest peak {peak / sigma:.1f}σ"
    if (excess := max(x.get("misfit", {}).get("excess", 1) for x in records)) > EXCESS:
        advice = "Improve the calibration: the warnings and the misfit below name the likely cause."
        return f"{excess:.2g} times the thermal noise. {levels}.", advice
    if peak > _NOISE_PEAK * sigma:
        if is_above_threshold(one):
            return (
                f"above the noise. {levels}. {ABOVE_THRESHOLD}",
                "See the warnings and the residual's map.",
            )
        is_given = summary["settings"].get("threshold") or summary["settings"].get("nsigma")
        advice = (
            "Lower `threshold` or `nsigma`."
            if is_given
            else "See the warnings and the residual's map."
        )
        return f"above the noise. {levels}.", advice
    return f"at the noise. {levels}.", ""
