"""Getting every plane finished: from an interrupted run, in this process, or on Dask."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from polclean import __version__
from polclean.engine import Sitting
from polclean.pipeline.execution.checkpoints import Checkpoints
from polclean.pipeline.execution.job import Job
from polclean.pipeline.execution.resources import Resources
from polclean.pipeline.execution.snapshots import Snapshots
from polclean.pipeline.inputs.input_set import Plane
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
    took_up_snapshot: bool = False

    def finish(self, planes: Sequence[Plane]) -> None:
        joined = self.job.settings.joins_channels
        tasks = tasks_of(planes, joined)
        remaining = [task for task in tasks if not self._take_up(task)]
        if self.resumed:
            self.reporter.say(f"Resumed: {self.resumed} of {len(planes)} planes were done.")
        workers = min(self.resources.workers, len(planes if joined else remaining))
        if remaining and (self.job.settings.scheduler or workers > 1):
            self._on_cluster(remaining, workers)
        else:
            for task in remaining:
                # A lone plane goes straight into the products: there is nothing to resume.
                self._here(task, save=len(planes) > 1)

    def _take_up(self, task: list[Plane]) -> bool:
        if not all(map(self.checkpoints.is_sound, task)):
            return False
        if self.checkpoints.version != __version__ and not all(
            self.job.read_alike(self.checkpoints.load(plane)) for plane in task
        ):
            return False
        for plane in task:
            finished = self.checkpoints.load(plane)
            if finished.record["polclean_version"] != __version__:
                self.job.take_over(finished)
            self._accept(finished, earlier=True)
        self.resumed += len(task)
        return True

    def _here(self, task: list[Plane], save: bool) -> None:
        job = self.job
        if job.settings.joins_channels:
            job = replace(job, sitting=Sitting(keeper=self._keeper(task, 1)[0]))
        for finished in job.clean(task, self.reporter.advance):
            if save:
                self.checkpoints.save(finished)
            self._accept(finished)

    def _keeper(self, task: list[Plane], workers: int) -> tuple[Snapshots, int]:
        """Return the keeper of a joined clean, and how many of these workers are to share it."""
        keeper = Snapshots(self.checkpoints.folder, task[0].stokes)
        members = min(workers, len(task))
        if (earlier := keeper.members()) is None:
            return keeper, members
        if earlier <= members:
            self.reporter.say(f"Resuming the clean of {task[0].stokes} from its last snapshot.")
            self.took_up_snapshot = True
            return keeper, earlier
        self.reporter.warn(
            f"The clean of {task[0].stokes} starts again, since {earlier} workers shared it, and "
            f"there are now {members}."
        )
        return keeper, members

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
            if self.job.settings.joins_channels:
                outcomes = self._shared(client, tasks)
            else:
                outcomes = cluster.clean_on(client, self.job, tasks, self.checkpoints, say)
            for task, reason in outcomes:
                if reason:
                    for plane in task:
                        self._accept(self.job.failed(plane, reason))
                else:
                    for finished in self.checkpoints.load_each(task):
                        self._accept(finished)

    def _shared(
        self, client: Any, tasks: list[list[Plane]]
    ) -> Iterator[tuple[Sequence[Plane], str | None]]:
        from polclean.pipeline.execution import teams

        for task in tasks:
            plan = partial(self._keeper, task)
            teams.clean_together(client, self.job, task, self.checkpoints, plan, self.reporter)
            yield task, None

    def _accept(self, finished: Finished, earlier: bool = False) -> None:
        if finished.sky and finished.plane.stokes == "I":
            self.job = replace(
                self.job, total=finished.sky, total_had_outlier="outlier" in finished.record
            )
        self.deliver(finished)
        self.reporter.finished(finished.record, earlier)
