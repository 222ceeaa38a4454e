"""A run on images or visibilities, from the settings to the summary."""

import errno
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from polclean import __version__, engine
from polclean.engine.array_checks import is_blank
from polclean.errors import InputError, PolcleanError
from polclean.pipeline import beams, deprecated
from polclean.pipeline.catalogue.sampling import check_apertures
from polclean.pipeline.execution import resources
from polclean.pipeline.execution.checkpoints import Checkpoints
from polclean.pipeline.execution.dispatch import Execution, tasks_of
from polclean.pipeline.execution.identity import Identity
from polclean.pipeline.execution.job import Job
from polclean.pipeline.full import about_one_plane, as_allowed
from polclean.pipeline.inputs.finding import find_inputs
from polclean.pipeline.inputs.input_set import Inputs, Plane
from polclean.pipeline.inputs.paths import with_absolute_paths
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.inputs.visibilities import VisibilityInputs, find_visibilities
from polclean.pipeline.measurements.gridded import GriddedObservations
from polclean.pipeline.off_axis import leakage
from polclean.pipeline.products import overwriting, total_intensity, writing
from polclean.pipeline.products.model_column import save_model_of
from polclean.pipeline.products.records import Finished, Record
from polclean.pipeline.products.restoration import Targets, choose_targets, restore_like
from polclean.pipeline.products.staging import Staging, check_prefix
from polclean.pipeline.progress import Log, OnProgress, Reporter, Stage
from polclean.pipeline.run import Run
from polclean.settings import RunSettings, Settings


def run_with(
    settings: Settings,
    progress: OnProgress | None = None,
    log: Log | None = None,
    orders: deprecated.Orders | None = None,
    on_plane: Callable[[Finished], None] | None = None,
) -> dict[str, Any]:
    """Clean what `settings` names, write the products, and return the summary.

    `on_plane` sees each cleaned plane before it is written, and may change it.
    """
    check_prefix(settings.out)
    if orders is not None:
        deprecated.warn_of_orders()
    try:
        reporter = Reporter(progress, log, settings.quiet)
        inputs: Inputs
        settings, notes = as_allowed(settings)
        if isinstance(settings, RunSettings) and settings.vis:
            settings, inputs = find_visibilities(
                with_absolute_paths(settings),
                partial(resources.plan, settings, tasks=1),
                lambda done: reporter.advance(Stage("weights", done)),
            )
            notes += about_one_plane(settings)
        else:
            inputs = find_inputs(settings := with_absolute_paths(Settings.from_settings(settings)))
        inputs = replace(inputs, left_out=tuple(notes))
        return _Cleaning(settings, inputs, reporter, orders, on_plane).execute()
    except (MemoryError, OSError) as error:
        if isinstance(error, MemoryError) or error.errno == errno.ENOMEM:
            raise PolcleanError("Memory ran out. Use fewer `workers`, or find more.") from error
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        way_out = " Make room, and run again with `resume`." if full else ""
        raise PolcleanError(f"{error}. No product was written or replaced.{way_out}") from error


class _Cleaning:
    def __init__(
        self,
        settings: Settings,
        inputs: Inputs,
        reporter: Reporter,
        orders: deprecated.Orders | None,
        on_plane: Callable[[Finished], None] | None,
    ) -> None:
        self.settings, self.inputs, self.reporter = settings, inputs, reporter
        self.orders, self.on_plane = orders, on_plane
        self.run = Run(settings, reporter, writing.product_names(settings, inputs), inputs.paths())
        self.out, self.names = self.run.out, self.run.names
        self.planes = inputs.planes(settings.stokes)
        self.is_cube = inputs.header.nchan > 1
        tasks = len(tasks_of(self.planes, settings.joins_channels))
        self.resources = resources.plan(settings, inputs, tasks)
        self.identity = Identity.of(settings, inputs.stamped())

    def execute(self) -> dict[str, Any]:
        with self.run.staged() as staging:
            if summary := self._already_done():
                self.reporter.say(f"Nothing to resume: {self.out}.* are this run's products.")
            else:
                self.run.to_retire()
                checkpoints = Checkpoints.begin(
                    staging.saved,
                    self.identity,
                    resume=self.settings.resume,
                    overwrite=self.settings.overwrite,
                )
                try:
                    summary = self._produce(staging, checkpoints)
                finally:
                    checkpoints.discard_if_empty()
        # The model is saved last, so that a failure there loses nothing else.
        if isinstance(self.inputs, VisibilityInputs) and self._saves_model:
            spare, threads = self.resources.spare, self.resources.threads or 0
            with self._observations() as observations:
                save_model_of(summary, observations, spare, threads, self.reporter)
        return summary

    @property
    def _saves_model(self) -> bool:
        return isinstance(self.settings, RunSettings) and self.settings.save_model

    def _observations(self) -> Observations:
        if not (
            isinstance(self.inputs, VisibilityInputs) and isinstance(self.settings, RunSettings)
        ):
            return Observations(self.settings, self.inputs)
        return GriddedObservations(self.settings, self.inputs, self.resources.spare)

    def _already_done(self) -> dict[str, Any] | None:
        earlier = overwriting.earlier_summary(self.out) if self.settings.resume else {}
        if self.identity.made(earlier):
            whole = overwriting.is_whole(self.out, earlier)
            return earlier if whole and not self.settings.overwrite else None
        if earlier and not self.settings.overwrite:
            raise InputError(
                f"Cannot resume: {self.out}.* are of a finished run, and inputs or settings have "
                "changed since. Set `overwrite` to replace them, or choose another `out`."
            )
        return None

    def _produce(self, staging: Staging, checkpoints: Checkpoints) -> dict[str, Any]:
        shares = self.resources
        records: dict[Plane, Record] = {}
        #: By the plane of P whose beam they need.
        waiting: dict[Plane, list[Plane]] = {}

        def deliver(finished: Finished) -> None:
            if finished.record["error"] and not self.is_cube:
                checkpoints.discard()
                raise InputError(finished.record["error"])
            plane = finished.plane
            of_p = Plane(plane.channel, "QU")
            if has_one_beam and plane != of_p and of_p in self.planes and finished.record["beam"]:
                if of_p not in records:
                    waiting.setdefault(of_p, []).append(plane)
                    return
                restore_like(finished, records[of_p], self.inputs.header, shares.threads)
            if self.on_plane:
                self.on_plane(finished)
            writer.write(finished)
            records[plane] = finished.record
            for other in waiting.pop(plane, ()):
                deliver(work.saved(other))

        with self._observations() as observations:
            warnings = observations.survey()
            targets = choose_targets(observations)
            has_one_beam = isinstance(self.inputs, VisibilityInputs) and not targets.image
            writing.check_primary_beam(observations)
            leakage.check(self.inputs)
            check_apertures(self.settings.apertures, self.inputs.header)
            warnings += total_intensity.check(observations, targets)
            settings = replace(self.settings, threads=shares.threads)
            if isinstance(self.inputs, VisibilityInputs) and self.inputs.working:
                settings = replace(settings, faraday_range=self.inputs.working.depths)
            spill = staging.scratch if shares.spills else None
            job = Job(
                observations,
                settings,
                targets,
                spill,
                self.orders,
                checkpoints.folder,
                shares.resident,
            )
            work = Execution(job, shares, checkpoints, staging.scratch, self.reporter, deliver)
            with writing.ProductWriter(staging.new, observations, targets, self.names) as writer:
                self._announce(targets, warnings)
                work.finish(self.planes)
                ordered = [records[plane] for plane in self.planes]
                self._refuse_if_none_cleaned(ordered, checkpoints)
                self._pass_through(job, writer)
        target = targets.image or targets.export
        return self.run.commit(
            writer,
            ordered,
            fingerprint=self.identity.fingerprint,
            inputs=self.inputs.describe() | {"normalisation": observations.normalisation},
            common_beam=beams.to_record(target.beam if target and target.is_common else None),
            beam_outliers=targets.outliers,
            execution={
                "workers": None if settings.scheduler else shares.workers,
                "threads": shares.threads,
                "planes_resumed": work.resumed,
                "channels_on_disk": shares.spills,
                "snapshot_resumed": work.took_up_checkpoint,
            },
        )

    def _pass_through(self, job: Job, writer: writing.ProductWriter) -> None:
        leaves_i_dirty = False
        for plane in self.inputs.other_planes(self.settings.stokes):
            finished = job.pass_through(plane)
            writer.write(finished)
            if error := finished.record["error"]:
                self.reporter.warn(f"Channel {plane.channel} {plane.stokes} is left blank: {error}")
            elif plane.stokes == "I" and not finished.model.any():
                leaves_i_dirty |= not is_blank(finished.residual)
        if leaves_i_dirty and self.settings.restoration:
            self.reporter.warn(
                f"Stokes I is not cleaned, so it is still dirty in {self.names['image']}. "
                f"To clean it too, set `stokes=I{self.settings.stokes}`."
            )

    def _announce(self, targets: Targets, warnings: list[str]) -> None:
        (ny, nx), channels = self.inputs.header.shape, f"{self.inputs.header.nchan} channels"
        if self.inputs.selected:
            channels = f"{len(self.inputs.selected)} of {channels}"
        self.reporter.say(
            f"polclean {__version__}: {self.settings.stokes} of {self.inputs.name}, "
            f"{nx} × {ny} pixels" + f", {channels}" * self.is_cube
        )
        for line in (*self.inputs.news(), *self.inputs.left_out):
            self.reporter.say(line)
        for warning in (*self.inputs.warnings, *warnings, *self.resources.warnings):
            self.reporter.warn(warning)
        if (target := targets.image or targets.export) and target.is_common:
            self.reporter.say(f"Common beam: {beams.describe(target.beam)}")
        if not self.settings.scheduler and engine.needs_compiling():
            self.reporter.say("Compiling the kernels. This takes some seconds, and happens once.")
        self.reporter.begin(len(self.planes), self.is_cube, self.settings.joins_channels)

    def _refuse_if_none_cleaned(self, records: list[Record], checkpoints: Checkpoints) -> None:
        """One bad channel is that channel's loss. With no good one, the input is at fault."""
        if self.settings.faraday:
            records = [record for record in records if record["stokes"] == "QU"]
        if any(record["stop_reason"] != "blank" for record in records):
            return
        if errors := [record["error"] for record in records if record["error"]]:
            checkpoints.discard()
            raise InputError(f"No channel could be cleaned. {errors[0]}")
        if self.settings.faraday:
            checkpoints.discard()
            raise InputError(
                f"`faraday` needs data, and every plane of {self.inputs.name} is blank."
            )
        self.reporter.warn("Every plane is blank (all zero or NaN), so nothing was cleaned.")
