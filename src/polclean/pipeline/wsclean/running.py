"""A run with WSClean, from its arguments to the summary: started by us, or starting us."""

import shlex
import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from polclean import __version__, engine
from polclean.engine import InMemory
from polclean.engine.interface import Array
from polclean.errors import InputError, PolcleanError
from polclean.pipeline import beams
from polclean.pipeline.cycle_control import CycleLimits
from polclean.pipeline.execution.dispatch import tasks_of
from polclean.pipeline.execution.storage import FileStorage
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.major_cycles import Cycling, Group, run_major_cycles
from polclean.pipeline.measurements.wsclean import Wsclean
from polclean.pipeline.products import records, writing
from polclean.pipeline.products.records import Finished
from polclean.pipeline.products.restoration import Targets, blanked_like
from polclean.pipeline.products.staging import check_prefix
from polclean.pipeline.progress import Log, Reporter
from polclean.pipeline.run import Run
from polclean.pipeline.wsclean import process, products
from polclean.pipeline.wsclean.link import Disconnected, Link
from polclean.pipeline.wsclean.plan import Plan, in_wsclean_terms, make_plan
from polclean.pipeline.wsclean.search_area import open_files
from polclean.settings.wsclean import WscleanSettings

#: How long WSClean is given to remove its temporary files after an error of ours.
_TIDYING_SECONDS = 10


def run_wsclean(
    arguments: list[str], settings: WscleanSettings, log: Log | None = None
) -> dict[str, Any] | None:
    """Run WSClean with our minor cycle, and return the summary. After -dry-run there is none."""
    plan = make_plan(arguments, settings)
    program = process.find_program(settings.program)
    plan = plan.with_exact_gridding(process.manual(program))
    # The model that -continue goes on from is meant to be replaced, and so are its maps.
    overwrite = settings.overwrite or "continue" in plan.arguments
    with _staged(plan, log, overwrite) as (run, cycling), process.started(program, plan) as wsclean:
        _load_kernels(run.reporter)
        if not (link := wsclean.connect()):
            if "dry-run" not in plan.arguments:
                raise PolcleanError(f"{program} ended without calling polclean's minor cycle.")
            run.reporter.say(f"It would run: {shlex.join(wsclean.command)}")
            return None
        try:
            with closing(link):
                measurement, groups = _clean(plan, link, cycling, run.reporter)
        except Disconnected:
            wsclean.check()
            raise
        except Exception:
            wsclean.end(_TIDYING_SECONDS)
            raise
        wsclean.check()
        return _finish(run, plan, measurement, groups, link, wsclean.command)


def serve_wsclean(
    connection: socket.socket, settings: WscleanSettings, log: Log | None = None
) -> dict[str, Any]:
    """Serve the hook of a WSClean that a pipeline has started, and return the summary."""
    import psutil

    link = Link(connection)
    command = psutil.Process(link.greeting["pid"]).cmdline()
    # WSClean has already replaced the images that any earlier maps were made from.
    plan = make_plan(command[1:], settings, is_running=True)
    with _staged(plan, log, overwrite=True) as (run, cycling):
        return _finish(run, plan, *_clean(plan, link, cycling, run.reporter), link, command)


def _load_kernels(reporter: Reporter) -> None:
    """While WSClean makes its first images."""
    if engine.needs_compiling():
        reporter.say("Compiling the kernels. This takes some seconds, and happens once.")
    y, x = np.mgrid[-16:16, -16:16]
    psf = np.exp(-(x**2 + y**2) / 4, dtype=np.float32)
    engine.clean(psf.astype(np.complex64), psf, threshold=0.5, threads=1)


@contextmanager
def _staged(plan: Plan, log: Log | None, overwrite: bool) -> Iterator[tuple[Run, Cycling]]:
    try:
        check_prefix(plan.name)
    except InputError as error:
        raise InputError(str(error).replace("`out`", "WSClean's -name")) from None
    reporter = Reporter(None, log, plan.settings.quiet)
    run = Run(plan.as_run, reporter, products.own_names(plan), open_files(plan))
    run.overwrite = overwrite
    with run.staged() as staging:
        try:
            run.to_retire()
        except InputError as error:
            raise InputError(in_wsclean_terms(str(error))) from None
        reporter.say(f"Version {__version__}, as WSClean's minor cycle on {plan.stokes}.")
        for option, why in plan.missing.items():
            reporter.say(f"Added {option}: {why}.")
        for note in plan.notes:
            reporter.say(note)
        for warning in plan.as_run.idle():
            reporter.warn(in_wsclean_terms(warning))
        # WSClean itself holds a cube in memory three times over while the hook runs.
        with (
            FileStorage(staging.scratch)
            if plan.channels > 1
            else nullcontext(InMemory()) as storage
        ):
            yield run, Cycling(plan.settings, CycleLimits(plan.depth), refits=True, storage=storage)


def _clean(
    plan: Plan, link: Link, cycling: Cycling, reporter: Reporter
) -> tuple[Wsclean, list[Group]]:
    """Answer the hook until WSClean has written its images."""
    measurement = Wsclean(plan, link, cycling.storage, reporter)
    if not any(plane.stokes == "QU" for plane in measurement.peaks):
        if plan.settings.faraday:
            raise InputError("`faraday` needs data, and all of WSClean's Q and U are blank.")
        reporter.warn("All of WSClean's Q and U are blank. Are the data flagged?")
    measurement.widen_psfs()
    tasks = tasks_of(list(measurement.peaks), plan.is_joined)
    groups = [Group(planes, measurement, cycling) for planes in tasks]
    run_major_cycles(groups, measurement, say=reporter.say)
    return measurement, groups


def _finish(
    run: Run, plan: Plan, measurement: Wsclean, groups: list[Group], link: Link, command: list[str]
) -> dict[str, Any]:
    """Our images come from WSClean's restored ones, and so have its beam and its corrections."""
    planes = {
        plane: _blank(plan, plane, measurement)
        for plane in measurement.planes
        if plane not in measurement.peaks
    }
    for group in groups:
        for plane, result in zip(group.planes, group.results(), strict=True):
            record = products.plane_record(plan, plane, result) | group.describe()
            record["peak_input_jy"] = measurement.peaks[plane]
            record["wide_psf"] = measurement.has_wide_psf(plane)
            record["seconds"] = round(group.seconds / len(group.planes), 3)
            planes[plane] = Finished(
                record, result.model, result.residual, result.mask, sky=result.sky
            )
    run.reporter.begin(len(planes), plan.channels > 1)

    def read(kind: str, plane: Plane) -> Array:
        image = products.read_planes(plan, kind, plane)
        return image if plane in measurement.peaks else blanked_like(image)

    is_corrected = products.has_corrected_images(plan)
    names = {
        k: n for k, n in run.names.items() if is_corrected or not k.endswith(writing.CORRECTED)
    }
    with (area := measurement.area):
        for plane, finished in planes.items():
            if (start := measurement.observation(plane).start_model) is not None:
                finished.record["start_model_flux_jy"] = records.flux(start)
            finished.record = records.strict(finished.record)
        area.take_images()
        for line in (*area.inputs.news(), *area.inputs.left_out):
            run.reporter.say(line)
        if not area.inputs.footprint:
            names.pop("pb", None)
        with writing.ProductWriter(run.folder, area, Targets(), names, read) as writer:
            for plane in measurement.planes:
                record = planes[plane].record
                run.reporter.finished(record, earlier=True)
                writer.write(replace(planes[plane], image=read("image", plane)))
                if plane.stokes == "QU" and "poli_pb" in names:
                    beam = beams.from_record(record["restoring_beam"])
                    image = read("image-pb", plane)
                    writer.write_polarisation(image, plane.channel, beam, writing.CORRECTED)
    return run.commit(
        writer,
        [planes[plane].record for plane in measurement.planes],
        inputs=products.describe_inputs(plan, measurement.shape),
        products=products.wsclean_products(plan),
        wsclean={
            "command": command,
            "major_cycles": measurement.calls,
            "python": link.greeting["python"],
            "numpy": link.greeting["numpy"],
        },
    )


def _blank(plan: Plan, plane: Plane, measurement: Wsclean) -> Finished:
    observation = measurement.observation(plane)
    result = records.untouched(observation.dirty, observation.start_model)
    record = products.plane_record(plan, plane, result) | {"major_cycles": 0, "seconds": 0.0}
    return Finished(record, result.model, result.residual, result.mask)
