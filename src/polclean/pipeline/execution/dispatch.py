"""Getting every plane finished: from an interrupted run, in this process, or on Dask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from polclean import __version__
from polclean.pipeline.execution.checkpoints import Checkpoints
from polclean.pipeline.execution.interim import Interim
from polclean.pipeline.execution.job import Job
from polclean.pipeline.execution.resources import Resources
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.measurements.crew import Crew
from polclean.pipeline.measurements.gridded import GriddedObservations
from polclean.pipeline.products.records import Finished
from polclean.pipeline.progress import Reporter


def tasks_of(planes: Sequence[Plane], joined: bool) -> list[list[Plane]]:
    """Group planes into what is cleaned with one search."""
    if not joined:
        return [[plane] for plane in planes]
    groups = dict.fromkeys(plane.stokes for plane in planes)
    return [[plane for plane in planes if plane.stokes == group] for group in groups]


@dataclass
class Execution:
    job: Job
    resources: Resources
    checkpoints: Checkpoints
    scratch: Path
    reporter: Reporter
    #: Receives each plane once, in no fixed order.
    deliver: Callable[[Finished], None]
    resumed: int = 0
    took_up_checkpoint: bool = False

    def finish(self, planes: Sequence[Plane]) -> None:
        joined = self.job.settings.joins_channels
        tasks = tasks_of(planes, joined)
        remaining = [task for task in tasks if not self._take_up(task)]
        if self.resumed:
            self.reporter.say(f"Resumed: {self.resumed} of {len(planes)} planes were done.")
        for task in remaining if joined else ():
            if Interim(self.checkpoints.folder, task[0].stokes).last(0):
                self.reporter.say(f"Resuming the clean of {task[0].stokes} from its checkpoint.")
                self.took_up_checkpoint = True
        workers = self.resources.workers if joined else min(self.resources.workers, len(remaining))
        if remaining and (self.job.settings.scheduler or workers > 1):
            self._on_cluster(remaining, workers)
        else:
            for task in remaining:
                # A lone plane goes straight into the products: there is nothing to resume.
                self._here(task, save=len(planes) > 1)

    def saved(self, plane: Plane) -> Finished:
        """Read a finished plane again. In a run of several, each is saved and then delivered."""
        finished = self.checkpoints.load(plane)
        if finished.record["polclean_version"] != __version__:
            self.job.take_over(finished)
        return finished

    def _take_up(self, task: list[Plane]) -> bool:
        if not all(map(self.checkpoints.is_sound, task)):
            return False
        if self.checkpoints.version != __version__ and not all(
            self.job.read_alike(self.checkpoints.load(plane)) for plane in task
        ):
            return False
        for plane in task:
            self._accept(self.saved(plane), earlier=True)
        self.resumed += len(task)
        return True

    def _here(self, task: list[Plane], save: bool) -> None:
        for finished in self.job.clean(task, self.reporter.advance):
            if save:
                self.checkpoints.save(finished)
            self._accept(finished)

    def _on_cluster(self, tasks: list[list[Plane]], workers: int) -> None:
        from polclean.pipeline.execution import cluster

        say, scheduler, threads = (
            self.reporter.say,
            self.job.settings.scheduler,
            self.resources.threads,
        )
        if scheduler:
            say(f"Using the Dask scheduler at {scheduler}.")
            connection = cluster.existing(scheduler, self.resources.bytes_per_worker)
        else:
            say(f"Starting {workers} workers of {threads} thread{'s' * (threads != 1)}.")
            connection = cluster.local(workers, self.scratch)
        with connection as client:
            if not cluster.workers_of(client):
                say("The cluster has no workers yet. Waiting for some.")
            if not self.job.settings.joins_channels:
                self._as_tasks(client, tasks)
            elif isinstance(self.job.observations, GriddedObservations):
                self._coordinate(client, tasks, self.job.observations)
            else:
                for task in tasks:  # P needs Stokes I.
                    self._as_tasks(client, [task])

    def _as_tasks(self, client: Any, tasks: list[list[Plane]]) -> None:
        from polclean.pipeline.execution import cluster

        for task, reason in cluster.clean_on(client, self.job, tasks, self.checkpoints):
            if reason and self.job.settings.joins_channels:
                raise cluster.workers_died()
            if reason:
                self._accept(self.job.failed(task[0], reason))
            else:
                for finished in self.checkpoints.load_each(task):
                    self._accept(finished)

    def _coordinate(
        self, client: Any, tasks: list[list[Plane]], observations: GriddedObservations
    ) -> None:
        """The workers grid. They rest in the minor cycles, so those get all the threads."""
        from polclean.pipeline.execution.remote_gridding import DaskCrew

        shares = self.resources
        threads = None if self.job.settings.scheduler else shares.workers * (shares.threads or 1)
        self.job = replace(self.job, settings=replace(self.job.settings, threads=threads))
        with DaskCrew(client, shares.threads, self.scratch, shares.spills) as observations.crew:
            for task in tasks:
                self._here(task, save=True)
        observations.crew = Crew()

    def _accept(self, finished: Finished, earlier: bool = False) -> None:
        if finished.sky and finished.plane.stokes == "I":
            self.job = replace(
                self.job,
                total=finished.sky,
                total_had_outlier="outlier" in finished.record,
                total_maps=finished.maps,
            )
        self.deliver(finished)
        self.reporter.finished(finished.record, earlier)
