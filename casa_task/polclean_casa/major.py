"""polclean_tclean: tclean runs the major cycles, and polclean the minor ones."""

import itertools
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polclean.errors import InputError
from polclean.images import create_image, is_image, open_image
from polclean.pipeline import Observations, Plane, Staging
from polclean.pipeline.inputs.kinds import tclean
from polclean.pipeline.inputs.primary_beam import FLAT_NOISE, FLAT_SKY
from polclean.pipeline.major_cycles import Course, Pace, run_major_cycles
from polclean.pipeline.products.records import major_history
from polclean.pipeline.products.summary import grouped_warnings
from polclean.tables import copy_table
from polclean_casa import returned
from polclean_casa.cycles import TcleanCycles
from polclean_casa.imaging import Cycles, Imager, casatasks, has_linear_feeds
from polclean_casa.logs import Log
from polclean_casa.minor import MinorCycle, Summary
from polclean_casa.request import Request
from polclean_casa.returned import Outcome, Record
from polclean_casa.wide_psf import make_wide_psf

#: How far tclean's gridder departs from any one PSF, as a part of its peak.
_GRIDDING_ERROR = 0.01
_RESTORING_CHANGES = ("niter", "deep_nsigma", "quiet")


class MajorCycles:
    def __init__(self, values: dict[str, Any], log: Log) -> None:
        casatasks()  # First, so that images are read through casatools.
        self._log = log
        self._remarks: list[str] = []
        self._control = Cycles(**{name: values[name] for name in Cycles.parameters()})
        if not values["image"]:
            raise InputError("No imagename is given. It is the prefix of the products.")
        request = Request.of(values | {"fit_beam": bool(values["fit_beam"])})
        self._chooses_beam = values["fit_beam"] is None and "psfcutoff" not in values.get(
            "others", {}
        )
        self._start_model = request.settings.start_model
        if self._control.cycleniter == 0:
            raise InputError("cycleniter=0 allows no iteration. -1 sets no limit.")
        for name in ("join_channels", "faraday", "rmtools"):
            if getattr(request.settings, name) and values["specmode"] in ("mfs", "cont"):
                raise InputError(f"`{name}` needs a cube. Give specmode='cube'.")
        for part in request.masks:  # Imaging can take hours, so find a slip before it.
            if not os.path.lexists(part) and not set("[(; ") & set(part):
                raise InputError(f"mask: there is no such file as {part}, and it is no region.")
        with Staging(request.prefix):  # tclean must not meet a set that is half moved.
            request.going_on() if request.own("residual") else request.refuse_multi_term()
        self._imager = Imager(values, str(request.prefix), _stokes_to_image(request, values["vis"]))
        self._request = _normalised(request.with_settings(start_model=None), self._imager.normtype)
        self._settings = self._request.settings

    def run(self) -> dict[str, Any]:
        prefix = self._request.prefix
        # Its lock keeps a second call out between the cycles, and what a kill leaves is cleared.
        with Staging(f"{prefix}.cycles") as work:
            self._imager.begin(_with_planes(self._start_model, self._imager.stokes, work.scratch))
            dirty = None
            if self._settings.report:
                dirty = str(copy_table(f"{prefix}.residual", work.scratch / "dirty"))
            self._cycles = TcleanCycles(self._request, self._imager, work.scratch, self._log)
            self._courses = self._clean(work.scratch)
            if self._control.savemodel != "none" and self._request.own("model"):
                self._imager.save_model(self._control.savemodel)
            restoring = self._request.with_settings(niter=0, deep_nsigma=None, quiet=True)
            with MinorCycle(self._with_beam(restoring), self._log_of_restoring) as cycle:
                last = cycle.clean(self._total, dirty, on_plane=self._cycles.give_components)
        return self._dictionary(last)

    def _clean(self, folder: Path) -> dict[Plane, Course]:
        control, cycles = self._control, self._cycles
        states, depth = cycles.states(), control.depth(cycles.sidelobe)
        peak = max(state.peak for state in states)
        if peak and control.nmajor != 0 and self._settings.niter != 0:
            cycles.psf = make_wide_psf(self._imager, self._request.prefix, folder, peak)
        courses = run_major_cycles(
            cycles,
            states,
            self._settings,
            error=_GRIDDING_ERROR if cycles.psf else depth,
            most=None if control.nmajor < 0 else control.nmajor,
            say=self._say,
            pace=Pace(
                depth if control.depth_rule() else 0.0,
                control.cycleniter if control.cycleniter > 0 else None,
            ),
        )
        pairs = zip(cycles.groups, courses, strict=True)
        return {plane: course for group, course in pairs for plane in group}

    def _with_beam(self, request: Request) -> Request:
        """On a PSF with shoulders, as MeerKAT's has, tclean fits only the core.

        Under that beam the residual would count for much more than the model does.
        """
        if not (self._chooses_beam and request.settings.restoration):
            return request
        with Observations(request.going_on()) as planes:
            if not planes.header_beam_is_far():
                return request
        self._remarks.append(
            "tclean's beam is far from the main lobe of its PSF, so the images are restored with "
            "a beam that is fitted to the lobe. `fit_beam=False` keeps tclean's."
        )
        return request.with_settings(fit_beam=True)

    def _log_of_restoring(self, level: int, message: str) -> None:
        if not message.endswith(tclean.VARYING_PSF):
            self._log(level, message)

    def _total(self, summary: Summary) -> None:
        """Make the summary of the restoring run that of the whole task."""
        summary["major_cycles"] = len(self._cycles.done)
        summary["settings"] |= {key: getattr(self._settings, key) for key in _RESTORING_CHANGES}
        added = []
        for record in summary["planes"]:
            plane = Plane(record["channel"], record["stokes"])
            record.pop("parts", None)
            states = self._courses[plane].history
            record |= {"major_cycles": len(states), "major_history": major_history(states)}
            record["wide_psf"] = bool(self._cycles.psf)
            if record["stop_reason"] == "blank":
                continue
            totals = _totals(self._courses[plane], self._cycles.kept[plane])
            warnings = [line for line in totals.pop("warnings") if line not in record["warnings"]]
            record |= totals | {"warnings": record["warnings"] + warnings}
            added.append(record | {"warnings": warnings})
        summary["warnings"] = [w for w in summary["warnings"] if not w.endswith(tclean.VARYING_PSF)]
        for line in (*self._remarks, *grouped_warnings(added, summary["inputs"]["channels"] > 1)):
            summary["warnings"].append(line)
            self._log(logging.WARNING, line)

    def _dictionary(self, last: Outcome) -> dict[str, Any]:
        done, settings = self._cycles.done, self._settings
        cycles = done or [last]
        # Only the last major cycle shows what the last minor one really left.
        cycles = [*cycles[:-1], replace(cycles[-1], after=last.after)]
        result = returned.dictionary(
            settings, cycles, last.summary, self._cycles.sidelobe, self._request.fullsummary
        )
        if result["stopcode"] == returned.NITER and any(
            course.reason == "niter"
            and (settings.niter is None or course.iterations < settings.niter)
            for course in self._courses.values()
        ):
            result["stopcode"] = returned.NMAJOR
            result["stopDescription"] = returned.DESCRIPTIONS[returned.NMAJOR]
        counts = [sum(p["iterations"] for p in one.summary["planes"]) for one in done]
        floors = [order.floor for order in cycles[-1].orders.values()]
        self._say(f"Stopped on {result['stopDescription']} after {len(counts)} major cycles.")
        return result | {
            "minpsffraction": 0.05,
            **self._control.depth_rule(),
            "cycleniter": self._control.cycleniter,
            "cyclethreshold": max([settings.threshold or 0.0, *floors]),
            "nmajordone": 1 + len(counts),
            "summarymajor": np.cumsum([0, *counts]),
        }

    def _say(self, message: str) -> None:
        if not self._settings.quiet:
            self._log(logging.INFO, message)


def _stokes_to_image(request: Request, vis: str | list[str]) -> str:
    """With linear feeds, tclean's stokes='QU' gives zeros. An existing set keeps its planes."""
    is_linear = has_linear_feeds(vis)
    needs_all = is_linear or request.settings.stokes != "QU"
    if not (residual := request.own("residual")):
        return "IQUV" if needs_all else "QU"
    with open_image(residual) as image:
        planes = "".join(image.header.stokes)
    if planes != "IQUV" and (needs_all or planes != "QU"):
        cause = "for linear feeds" if is_linear else f"for stokes={request.settings.stokes!r}"
        raise InputError(
            f"{residual} has Stokes {planes}, and {cause} tclean has to image "
            f"{'IQUV' if needs_all else 'QU'}. Remove the old images, or choose another "
            "imagename."
        )
    return planes


def _with_planes(model: str | None, stokes: str, folder: Path) -> str | None:
    """tclean regrids a start model, but takes only one that has the image's Stokes planes."""
    if not (model and is_image(model)):
        return model
    with open_image(model) as image:
        header, path = image.header, folder / "start"
        if header.stokes == tuple(stokes) or not {*header.stokes} & {*stokes}:
            return model
        with create_image(path, "casa", header.with_stokes(stokes), unit=header.unit) as writer:
            for channel, (index, name) in itertools.product(range(header.nchan), enumerate(stokes)):
                plane = np.zeros(header.shape)
                if name in header.stokes:
                    plane = np.nan_to_num(image.read(channel, header.stokes.index(name)))
                writer.write(plane, channel, index)
    return str(path)


def _normalised(request: Request, normtype: str) -> Request:
    """Say how tclean's residual relates to the primary beam, unless the user has."""
    settings = request.settings
    if normtype == "pbsquare" and settings.pbcor:
        raise InputError(
            "pbcor divides by the primary beam once, which normtype='pbsquare' defeats."
        )
    if settings.normalisation:
        return request
    if normtype == "flatsky":
        return request.with_settings(
            normalisation=FLAT_SKY, pb=settings.pb or f"{request.prefix}.pb"
        )
    return request.with_settings(normalisation=FLAT_NOISE)


def _totals(course: Course, kept: list[Record]) -> Record:
    """Return what the summary says of all of a plane's cycles together."""
    totals: Record = {"stop_reason": course.reason, "iterations": course.iterations, "warnings": []}
    if kept:
        totals |= {key: kept[-1][key] for key in ("choice", "warnings")}
        totals |= {k: kept[0][k] for k in ("peak_input_jy", "start_model_flux_jy") if k in kept[0]}
        history, before = {key: [] for key in kept[0]["history"]}, 0  # type: ignore[var-annotated]
        for record in kept:
            counts = [before + count for count in record["history"]["iterations"]]
            for key, values in (record["history"] | {"iterations": counts}).items():
                history[key] += values
            before += record["iterations"]
        totals["history"] = history
    if course.reason in ("diverged", "stalled") and not (
        kept and kept[-1]["stop_reason"] == course.reason
    ):
        totals["warnings"] = [
            *totals["warnings"],
            f"The major cycles {course.reason}, and the best model is kept. Try a mask, a higher "
            "threshold or a higher cyclefactor.",
        ]
    return totals
