"""deconvolve's dictionary, from a run's summary and its images."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polclean import engine
from polclean.engine.interface import Array
from polclean.errors import InputError
from polclean.pipeline import Inputs, Plane
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.pipeline.products.records import Record
from polclean.settings import Settings
from polclean_casa.masks import Mask

NITER, THRESHOLD, FORCED, STALLED, DIVERGED, EMPTY_MASK, NSIGMA, NMAJOR = 1, 2, 3, 4, 6, 7, 8, 9
#: The planes' codes combine to the first of these that any has.
DESCRIPTIONS = {
    DIVERGED: "peak residual increased from the minimum reached",
    STALLED: "no change in peak residual",
    FORCED: "force stop",
    NMAJOR: "reached nmajor",
    NITER: "iteration limit",
    NSIGMA: "n-sigma",
    THRESHOLD: "threshold",
    EMPTY_MASK: "zero mask",
}
_CODES = {
    "niter": NITER,
    "diverged": DIVERGED,
    "stalled": STALLED,
    "empty_mask": EMPTY_MASK,
    "blank": EMPTY_MASK,
}
#: A plane's code in summaryminor is from another table, that of CASA's minor cycles. It has 0 for
#: a plane that was skipped, and 3 for one that was allowed no iteration.
_MINOR_CODES = {
    EMPTY_MASK: 0,
    NITER: 1,
    THRESHOLD: 2,
    DIVERGED: 4,
    STALLED: 5,
    FORCED: 5,
    NSIGMA: 6,
}
_BRIEF = ("iterDone", "peakRes", "modelFlux", "cycleThresh")


class Measured(NamedTuple):
    """One Stokes plane, as imstat sees it."""

    peak: float
    peak_anywhere: float
    model_flux: float
    mask_pixels: float

    @classmethod
    def of(cls, model: Array | int, residual: Array, allowed: Array) -> "Measured":
        level = np.abs(np.nan_to_num(residual))
        peaks = level.max(where=allowed, initial=0), level.max()
        return cls(*map(float, (*peaks, np.nansum(model, dtype=float), allowed.sum())))


#: By channel and Stokes parameter, in the order of the image's planes.
Figures = dict[tuple[int, str], Measured]


@dataclass(frozen=True)
class Outcome:
    summary: Record
    #: Of the images before and after. `before` is empty unless fullsummary is set.
    before: Figures
    after: Figures
    #: Where each plane's minor cycle was to stop, if a major cycle follows. 0 is at the end.
    cycle_thresholds: Mapping[Plane, float] = field(default_factory=dict)


def measure(inputs: Inputs, mask: Mask, summary: Record | None) -> Figures:
    """Measure a run's products, or without a summary its inputs."""
    residuals, models = inputs.dirty, inputs.start_model
    if summary:
        residuals, models = (_product(summary, kind, inputs) for kind in ("residual", "model"))
    figures = {}
    with Reader() as reader:
        for channel in inputs.channels:
            for name, source in residuals.items():
                try:
                    residual = reader.read(source, channel, name)
                    allowed = mask.plane(reader, channel, name)
                    model = reader.read(models[name], channel, name) if name in models else 0
                except InputError:  # The run reports this plane.
                    figures[channel, name] = Measured(0.0, 0.0, 0.0, 0.0)
                    continue
                figures[channel, name] = Measured.of(model, residual, allowed)
    return figures


def _product(summary: Record, kind: str, inputs: Inputs) -> dict[str, Source]:
    if whole := summary["products"].get(kind):
        return dict.fromkeys(inputs.dirty, Source.open(whole).of_selection(inputs.selected))
    paths = {name: summary["products"][f"{name.lower()}.{kind}"] for name in inputs.dirty}
    return {name: Source.open(path).of_selection(inputs.selected) for name, path in paths.items()}


def largest_sidelobe(psf: Source) -> float:
    """The deepest trough of the PSF, or its largest excess over its main lobe, in any channel."""
    largest = 0.0
    with Reader() as reader:
        for channel in psf.selected or range(psf.header.nchan):
            with contextlib.suppress(InputError):  # A flagged channel has no main lobe.
                stokes = "Q" if "Q" in psf.header.stokes else (*psf.header.stokes, "Q")[0]
                largest = max(largest, _sidelobe(np.nan_to_num(reader.read(psf, channel, stokes))))
    return largest


def _sidelobe(psf: Array) -> float:
    beam, peak = engine.fit_beam(psf), psf.max()
    point = np.zeros_like(psf)
    point.flat[psf.argmax()] = -peak
    return float(max(-psf.min(), engine.restore(point, psf, beam).max()) / peak)


def stop_code(record: Record, settings: Record) -> int:
    """Return CASA's code for why a plane stopped, given the summary's settings."""
    if record.get("error"):
        return FORCED
    if record["stop_reason"] != "threshold":
        return _CODES[record["stop_reason"]]
    threshold, in_sigma = settings["threshold"], (settings["nsigma"] or 0) * record["noise_jy"]
    return NSIGMA if threshold is None or in_sigma > threshold else THRESHOLD


def _minor_code(record: Record, settings: Record, cycle_threshold: float | None) -> int:
    code = stop_code(record, settings)
    if code == NITER and not record["iterations"]:
        return 3
    return _MINOR_CODES[THRESHOLD if code == NSIGMA and cycle_threshold else code]


def worst(codes: Iterable[int]) -> int:
    return min(codes, key=list(DESCRIPTIONS).index)


def dictionary(
    settings: Settings, cycles: Sequence[Outcome], summary: Record, sidelobe: float, full: bool
) -> Record:
    """Return deconvolve's dictionary, with one entry in its lists for each of `cycles`."""
    planes = summary["planes"]
    code = (
        FORCED if settings.niter == 0 else worst(stop_code(p, summary["settings"]) for p in planes)
    )
    gains = [plane["choice"]["gain"] for plane in planes if "gain" in plane["choice"]]
    niter = -1 if settings.niter is None else settings.niter
    return {
        "cleanstate": "running",
        "cyclefactor": 1.0,
        "cycleiterdone": 0,
        "cycleniter": niter,
        "cyclethreshold": settings.threshold or 0.0,
        "interactiveiterdone": 0,
        "interactivemode": False,
        "interactiveniter": 0,
        "interactivethreshold": 0.0,
        "iterdone": sum(plane["iterations"] for plane in planes),
        "loopgain": gains[0] if gains else settings.gain or 0.0,
        "maxpsffraction": 0.8,
        "maxpsfsidelobe": sidelobe,
        "minpsffraction": 0.1,
        "niter": niter,
        "nmajordone": 0,
        "nsigma": settings.nsigma or 0.0,
        "stopcode": code,
        "stopDescription": DESCRIPTIONS[code] if niter else "Zero iterations performed",
        "summarymajor": np.zeros(0, int),
        "summaryminor": {0: _summary_minor(cycles, full)},
        "threshold": settings.threshold or 0.0,
        "summary": summary,
    }


def _summary_minor(cycles: Sequence[Outcome], full: bool) -> dict[int, dict[int, Record]]:
    channels: dict[int, dict[int, Record]] = {}
    done = 0
    for cycle in cycles:
        at_start, settings = done, cycle.summary["settings"]
        records = {}
        for plane in cycle.summary["planes"]:
            level = cycle.cycle_thresholds.get(Plane(plane["channel"], plane["stokes"]))
            for name, part in zip(plane["stokes"], plane.get("parts") or [plane] * 2, strict=False):
                records[plane["channel"], name] = part, done, _minor_code(part, settings, level)
            done += plane["iterations"]
        stokes = list(dict.fromkeys(name for _, name in cycle.after))
        for (channel, name), after in cycle.after.items():
            record, started, code = records.get((channel, name), ({}, at_start, 0))
            before = cycle.before.get((channel, name), after)
            figures = {
                "iterDone": record.get("iterations", 0),
                "peakRes": after.peak,
                "modelFlux": after.model_flux,
                "cycleThresh": record.get("threshold_jy") or 0,
                "cycleStartIters": at_start,
                "startIterDone": started,
                "startPeakRes": before.peak,
                "startModelFlux": before.model_flux,
                "startPeakResNM": before.peak_anywhere,
                "peakResNM": after.peak_anywhere,
                "masksum": after.mask_pixels,
                "mpiServer": 0,
                "stopCode": code,
            }
            lists = channels.setdefault(channel, {}).setdefault(stokes.index(name), {})
            for key in figures if full else _BRIEF:
                lists.setdefault(key, []).append(float(figures[key]))
    return channels
