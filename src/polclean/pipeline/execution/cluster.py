"""Planes on Dask. Workers read their own planes and save the results; only names travel."""

import asyncio
import inspect
import logging
import operator
import os
import pickle
import queue
import sys
import threading
import types
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import dask
import distributed
import psutil

from polclean import __version__
from polclean.errors import InputError, PolcleanError
from polclean.pipeline.execution.checkpoints import Checkpoints
from polclean.pipeline.execution.job import Job
from polclean.pipeline.inputs.input_set import Plane
from polclean.settings.limits import GIB

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
#: A worker that pauses near its memory limit collects its garbage, and has this long to go on.
_PAUSED_SECONDS = 10
#: Dask has malloc give memory back at once, so that every temporary array is paged in afresh.
#: These are the values that glibc moves to by itself in an ordinary process.
_REUSE_MEMORY = {"MALLOC_TRIM_THRESHOLD_": 2**26, "MALLOC_MMAP_THRESHOLD_": 2**25}
#: Casacore is not thread-safe, and memory is budgeted for one plane, so a worker process cleans
#: one at a time, with all its threads.
ONE_AT_A_TIME = threading.Lock()


@contextmanager
def existing(scheduler: str, bytes_per_worker: int) -> Iterator[Any]:
    """Yield a client of the scheduler with this address or scheduler file."""
    where: Any = {"scheduler_file" if Path(scheduler).is_file() else "address": scheduler}
    try:
        client = distributed.Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Give the address that "
            "dask scheduler printed, or use `workers` for a local cluster."
        ) from None
    with _silenced("distributed.client"), client:
        limits = [worker["memory_limit"] for worker in workers_of(client).values()]
        if limits and all(limits) and max(limits) < bytes_per_worker:
            raise InputError(
                f"A plane needs about {bytes_per_worker / GIB:.3g} GiB of memory, but the "
                f"workers have {max(limits) / GIB:.3g} GiB each. Start fewer, larger workers."
            )
        yield client


@contextmanager
def local(workers: int, scratch: Path) -> Iterator[Any]:
    """Yield a client of a new cluster on this machine, which listens on loopback only."""
    config = {
        "temporary-directory": str(scratch),
        "distributed.nanny.pre-spawn-environ": {
            **dask.config.get("distributed.nanny.pre-spawn-environ"),
            **_REUSE_MEMORY,
        },
        "distributed.worker.profile.enabled": False,
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.tick.limit": "1h",
        "distributed.admin.system-monitor.interval": "10s",
    }
    with (
        dask.config.set(config),
        _spawning_leaves_no_trace(),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            # Even without a dashboard each has an HTTP port, by default on every interface.
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            worker_dashboard_address=None,
            memory_limit=0,  # It has been budgeted; Dask would pause a worker that is near it.
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        try:
            yield client
        finally:
            _kill_workers(cluster)


def _kill_workers(cluster: Any) -> None:
    """Asked to close, a worker would first finish its plane. It holds nothing that is needed."""
    for nanny in list(cluster.workers.values()):
        nanny.close_gracefully()  # So that it starts no other.
        if pid := nanny.pid:
            with suppress(psutil.NoSuchProcess):
                psutil.Process(pid).kill()


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    """Dask logs a lost scheduler with pages of traceback, which we say in a line."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _spawning_leaves_no_trace() -> Iterator[None]:
    """A spawned process runs the caller's script again, and Dask edits the caller's environment."""
    main, environment = sys.modules["__main__"], dict(os.environ)
    blank = types.ModuleType("__main__")
    vars(blank).update({k: v for k, v in vars(main).items() if k not in ("__file__", "__spec__")})
    sys.modules["__main__"] = blank
    try:
        yield
    finally:
        sys.modules["__main__"] = main
        for name in dask.config.get("distributed.nanny.pre-spawn-environ").keys() | {
            "PYTHONHASHSEED",
            "__DASK_PARENT_PID",
        }:
            os.environ.pop(name, None)
            if name in environment:
                os.environ[name] = environment[name]


def clean_on(
    client: Any,
    job: Job,
    tasks: Sequence[Sequence[Plane]],
    checkpoints: Checkpoints,
) -> Iterator[tuple[Sequence[Plane], str | None]]:
    """Yield each task once its planes are saved, or with the reason why they never will be.

    Dask gives the task of a lost worker to another.
    """
    # As a task, not scattered, so that it can be made again if its worker dies. The scheduler
    # unpickles every task, and may lack polclean, so ours travel as bytes.
    shared = client.submit(pickle.loads, Cleaner.pickled(job, checkpoints), pure=False)
    try:
        blamed = []
        for task, survived in _each(client, shared, tasks):
            if survived:
                yield task, None
            else:
                blamed.append(task)
        # Dask also blames the tasks that were only waiting on a worker that died. Try each alone.
        for task in blamed:
            survived = len(blamed) > 1 and all(ok for _, ok in _each(client, shared, [task]))
            yield task, None if survived else "every worker that took it died. Is memory short?"
    finally:
        shared.release()


def _each(
    client: Any, cleaner: Any, tasks: Sequence[Sequence[Plane]]
) -> Iterator[tuple[Sequence[Plane], bool]]:
    """A task that has got stuck on a paused worker is given out again."""
    submitted: dict[Any, int] = {}
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    watch = Watch(client)

    def submit(number: int) -> None:
        call = operator.methodcaller("clean", pickle.dumps(tasks[number]))
        future = client.submit(call, cleaner, priority=-number, pure=False)
        submitted[future] = number
        future.add_done_callback(ended.put)

    try:
        for number in range(len(tasks)):
            submit(number)
        while submitted:
            try:
                future = ended.get(timeout=1)
            except queue.Empty:
                for future in watch.stuck(list(submitted)):
                    future.release()
                    submit(submitted.pop(future))
                continue
            if future in submitted:
                survived = has_survived(future)
                future.release()  # Or Dask would do it again if the worker that did it were lost.
                yield tasks[submitted.pop(future)], survived
    finally:
        for future in submitted:
            future.release()


@dataclass
class Watch:
    """Asked each second while no task ends. A paused worker that is idle has nothing to free."""

    client: Any
    _all_stuck: int = 0

    def stuck(self, futures: Iterable[Any]) -> list[Any]:
        """Return those that wait on such a worker while others run. Raise if none will run."""
        try:
            workers = workers_of(self.client)
            stuck = [address for address, worker in workers.items() if _is_stuck(worker)]
            waiting = self.client.processing(stuck) if 0 < len(stuck) < len(workers) else {}
        except Exception:  # A lost scheduler ends the tasks, which then say so.
            return []
        self._all_stuck = self._all_stuck + 1 if 0 < len(stuck) == len(workers) else 0
        if self._all_stuck >= _PAUSED_SECONDS:
            limit = max(worker["memory_limit"] or 0 for worker in workers.values()) / GIB
            raise PolcleanError(
                f"Dask has paused every worker, since each holds most of its {limit:.3g} GiB of "
                "memory. Start fewer, larger workers, and run again with `resume`."
            )
        return [one for one in futures if any(one.key in keys for keys in waiting.values())]


def has_ended(future: Any) -> bool:
    """Wait a second for it."""
    with suppress(TimeoutError, asyncio.TimeoutError, CancelledError, asyncio.CancelledError):
        future.exception(timeout=1)
    return bool(future.done())


def workers_died() -> PolcleanError:
    return PolcleanError(
        "Every worker that took a part of the joined clean died. Is memory short? Run again with "
        "`resume`."
    )


def running(client: Any) -> list[str]:
    """The addresses of the workers that take tasks."""
    with suppress(Exception):  # A lost scheduler ends the tasks, which then say so.
        return sorted(at for at, one in workers_of(client).items() if one["status"] == "running")
    return []


def _is_stuck(worker: dict[str, Any]) -> bool:
    executing = worker["metrics"].get("task_counts", {}).get("executing")
    return worker.get("status") == "paused" and not executing


def workers_of(client: Any) -> dict[str, dict[str, Any]]:
    """By address. Newer versions of Dask list only five unless they are asked for all."""
    can_ask = "n_workers" in inspect.signature(client.scheduler_info).parameters
    return dict(client.scheduler_info(**{"n_workers": -1} if can_ask else {})["workers"])


def has_survived(future: Any) -> bool:
    try:
        result_of(future)
    except distributed.KilledWorker:
        return False
    return True


def result_of(future: Any) -> Any:
    try:
        return future.result()
    except (CancelledError, asyncio.CancelledError):
        raise PolcleanError(
            "The Dask scheduler was lost, or dropped the work. Run again with `resume`."
        ) from None
    except ImportError as error:
        raise PolcleanError(f"A worker lacks a package ({error}). Install it there.") from None


@dataclass(frozen=True, eq=False)
class Packed:
    """What each worker holds. Unpickling it checks the version first.

    Dask copies it from a worker that may be in the middle of a plane, so it travels as it was
    packed, and never as it is.
    """

    packed: bytes

    @classmethod
    def pickled(cls, *contents: Any) -> bytes:
        return pickle.dumps(cls(pickle.dumps(contents)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (__version__, self.packed, type(self))

    @cached_property
    def unpacked(self) -> Any:
        return pickle.loads(self.packed)


class Cleaner(Packed):
    """A job, and the checkpoints that its planes go to."""

    def clean(self, planes: bytes) -> None:
        job, checkpoints = self.unpacked
        refuse_unless_seen(job.observations.inputs.psf.paths[0], checkpoints.folder)
        threads = job.settings.threads or distributed.get_worker().state.nthreads
        job = replace(job, settings=replace(job.settings, threads=threads))
        with ONE_AT_A_TIME, job.observations:
            for finished in job.clean(pickle.loads(planes)):
                checkpoints.save(finished)


def refuse_unless_seen(*paths: str | Path) -> None:
    for path in paths:
        if not Path(path).exists():
            raise InputError(
                f"A worker cannot see {path}. Put inputs and products on a shared file system."
            )


def _unpack(version: str, packed: bytes, kind: type[Packed]) -> Packed:
    if version != __version__:
        raise InputError(
            f"A worker has polclean {__version__}, and this is {version}. Install one version."
        )
    return kind(packed)
