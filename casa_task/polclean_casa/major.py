"""polclean_tclean: tclean runs the major cycles, and polclean the minor ones."""

import itertools
import logging
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polclean.engine import InMemory
from polclean.errors import InputError
from polclean.images import create_image, is_image, open_image
from polclean.pipeline import Observations, Plane, Staging
from polclean.pipeline.cycle_control import CycleLimits
from polclean.pipeline.execution import mistake_warnings, resources
from polclean.pipeline.execution.dispatch import tasks_of
from polclean.pipeline.execution.storage import FileStorage
from polclean.pipeline.inputs.kinds import tclean
from polclean.pipeline.inputs.primary_beam import FLAT_NOISE, FLAT_SKY
from polclean.pipeline.inputs.sources import Reader
from polclean.pipeline.major_cycles import Cycling, Group, run_major_cycles
from polclean.pipeline.measurements.base import Model, peak_of
from polclean.pipeline.products import records
from polclean.pipeline.products.records import Finished, Record
from polclean.pipeline.products.summary import grouped_warnings
from polclean.tables import copy_table
from polclean_casa import returned
from polclean_casa.imaging import Cycles, Imager, casatasks, has_linear_feeds
from polclean_casa.logs import Log
from polclean_casa.measurement import Tclean
from polclean_casa.minor import MinorCycle, Summary
from polclean_casa.request import Request
from polclean_casa.returned import Figures, Measured, Outcome
from polclean_casa.wide_psf import make_wide_psf

#: What the summary takes from the cycles. The rest is measured when the images are restored.
_OF_CYCLES = ("stop_reason", "iterations", "choice", "history")
_RESTORING_CHANGES = ("niter", "deep_nsigma", "quiet")


class MajorCycles:
    def __init__(self, values: dict[str, Any], log: Log) -> None:
        casatasks()  # First, so that images are read through casatools.
        self._log = log
        self._remarks: list[str] = []
        #: The minor cycles that changed the model, whether they were kept or not.
        self._done: list[Outcome] = []
        self._control = Cycles(**{name: values[name] for name in Cycles.parameters()})
        if not values["image"]:
            raise InputError("No imagename is given. It is the prefix of the products.")
        request = Request.of(values | {"fit_beam": bool(values["fit_beam"])})
        given = request.settings
        is_open = given.full and given.faraday is None and not given.against_spectra
        if is_open and values["specmode"] not in ("mfs", "cont"):
            request = request.with_settings(faraday=True)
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
            self._clean(work.scratch)
            if self._control.savemodel != "none" and self._request.own("model"):
                self._imager.save_model(self._control.savemodel)
            restoring = self._request.with_settings(niter=0, deep_nsigma=None, quiet=True)
            with MinorCycle(self._with_beam(restoring), self._log_of_restoring) as cycle:
                last = cycle.clean(self._total, dirty, on_plane=self._give_sky)
        return self._dictionary(last)

    def _clean(self, folder: Path) -> None:
        control, settings = self._control, self._settings
        with MinorCycle(self._request, self._log) as cycle:
            cycle.check()
            inputs, self._mask = cycle.inputs, cycle.mask
        self._sidelobe = returned.largest_sidelobe(inputs.psf)
        self._figures, depth = (
            returned.measure(inputs, self._mask, None),
            control.depth(self._sidelobe),
        )
        peak, psf = max(figures.peak_anywhere for figures in self._figures.values()), None
        if peak and control.nmajor != 0 and settings.niter != 0:
            psf = make_wide_psf(self._imager, self._request.prefix, folder, peak)
        self._has_wide_psf = bool(psf)
        self._tclean = Tclean(self._request, self._imager, self._mask, psf, depth)
        planes = list(filter(self._tclean.has_data, inputs.planes(settings.stokes)))
        tasks = tasks_of(planes, settings.joins_channels)
        shares = resources.plan(replace(settings, scheduler=None), inputs, max(len(tasks), 1))
        workers = 1 if settings.joins_channels else shares.workers
        limits = CycleLimits(
            depth if control.depth_rule() else 0.0,
            control.cycleniter if control.cycleniter > 0 else None,
        )
        with ExitStack() as stack:
            is_large = shares.spills if settings.joins_channels else inputs.header.nchan > 1
            storage = stack.enter_context(FileStorage(folder)) if is_large else InMemory()
            threads = shares.threads if workers > 1 else settings.threads
            cycling = Cycling(replace(settings, threads=threads), limits, storage=storage)
            self._groups = [Group(task, self._tclean, cycling) for task in tasks]
            self._totals = {
                plane: self._describe_start(plane, model)
                for group in self._groups
                for plane, model in group.models().items()
            }
            self._map = stack.enter_context(ThreadPoolExecutor(workers)).map if workers > 1 else map
            most = None if control.nmajor < 0 else control.nmajor
            run_major_cycles(self._groups, self._tclean, most, self._say, self._minor_cycles)
            for group in self._groups:
                self._add_up(group)

    def _describe_start(self, plane: Plane, start: Model) -> Record:
        model, residual = self._tclean.on_the_sky(plane, start)
        return {"peak_input_jy": peak_of(residual), "start_model_flux_jy": records.flux(model)}

    def _minor_cycles(self, clean: Callable[[Group], bool], groups: list[Group]) -> list[bool]:
        """Run them, and note what tclean's dictionary tells of each."""
        before = self._measure() if self._request.fullsummary else {}
        are_changed = list(self._map(clean, groups))
        planes, thresholds = [], {}
        for group in itertools.compress(groups, are_changed):
            for plane, channel in group.channels.items():
                assert channel.result
                planes.append(plane._asdict() | records.describe(channel.result))
                thresholds[plane] = group.target.cycle_threshold
        if planes:
            summary = {"planes": planes, "settings": self._settings.keywords()}
            self._done.append(Outcome(summary, before, self._measure(), thresholds))
        return are_changed

    def _measure(self) -> Figures:
        figures = dict(self._figures)
        for plane, model in (pair for group in self._groups for pair in group.models().items()):
            image, residual = self._tclean.on_the_sky(plane, model)
            with Reader() as reader:
                for name, part in zip(plane.parameters, (np.real, np.imag), strict=False):
                    allowed = self._mask.plane(reader, plane.channel, name)
                    figures[plane.channel, name] = Measured.of(part(image), part(residual), allowed)
        return figures

    def _add_up(self, group: Group) -> None:
        """Note what all the cycles have made of a group, and mark those that were undone."""
        for plane, result in zip(group.planes, group.results(), strict=True):
            own = records.describe(result)
            self._totals[plane] |= {key: own[key] for key in _OF_CYCLES} | group.describe()
            totals = self._totals[plane] | plane._asdict()
            goes_on = any(totals.pop("start_model_flux_jy"))
            mistakes = () if goes_on else mistake_warnings.of_result(totals, result, self._settings)
            self._totals[plane]["warnings"] = [*mistakes, *result.warnings]
            every = (record for outcome in self._done for record in outcome.summary["planes"])
            tried = (record for record in every if (record["channel"], record["stokes"]) == plane)
            for record, is_kept in zip(tried, group.control.are_kept, strict=True):
                for part in () if is_kept else (record, *record.get("parts", ())):
                    part["stop_reason"] = "diverged"

    def _give_sky(self, finished: Finished) -> None:
        """The run that restores finds no component itself."""
        for group in self._groups if finished.sky else ():
            if group.planes[0].stokes == finished.plane.stokes:
                finished.sky = group.sky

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
        summary["major_cycles"] = len(self._done)
        summary["settings"] |= {key: getattr(self._settings, key) for key in _RESTORING_CHANGES}
        added = []
        for record in summary["planes"]:
            plane = Plane(record["channel"], record["stokes"])
            record.pop("parts", None)
            record |= {"major_cycles": 0, "major_history": {"peak_jy": [], "surprise_jy": []}}
            record["wide_psf"] = self._has_wide_psf
            if not (totals := records.strict(self._totals.get(plane))):
                continue
            warnings = [line for line in totals.pop("warnings") if line not in record["warnings"]]
            record |= totals | {"warnings": record["warnings"] + warnings}
            added.append(record | {"warnings": warnings})
        summary["warnings"] = [w for w in summary["warnings"] if not w.endswith(tclean.VARYING_PSF)]
        for line in (*self._remarks, *grouped_warnings(added, summary["inputs"]["channels"] > 1)):
            summary["warnings"].append(line)
            self._log(logging.WARNING, line)

    def _dictionary(self, last: Outcome) -> dict[str, Any]:
        done, settings = self._done, self._settings
        cycles = done or [last]
        # Only the last major cycle shows what the last minor one really left.
        cycles = [*cycles[:-1], replace(cycles[-1], after=last.after)]
        result = returned.dictionary(
            settings, cycles, last.summary, self._sidelobe, self._request.fullsummary
        )
        if result["stopcode"] == returned.NITER and any(
            group.control.reason == "niter"
            and (settings.niter is None or group.control.iterations < settings.niter)
            for group in self._groups
        ):
            result["stopcode"] = returned.NMAJOR
            result["stopDescription"] = returned.DESCRIPTIONS[returned.NMAJOR]
        counts = [sum(p["iterations"] for p in one.summary["planes"]) for one in done]
        self._say(f"Stopped on {result['stopDescription']} after {len(counts)} major cycles.")
        return result | {
            "minpsffraction": 0.05,
            **self._control.depth_rule(),
            "cycleniter": self._control.cycleniter,
            "cyclethreshold": max(
                [settings.threshold or 0.0, *cycles[-1].cycle_thresholds.values()]
            ),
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
