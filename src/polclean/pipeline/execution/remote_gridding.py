"""The imagers of a joined clean on Dask's workers.

Each call of an imager is a task that any worker can do. One that has done the plane before still
holds its samples, and any other reads them. So workers may come and go, and none waits for another.
"""

import itertools
import operator
import pickle
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import distributed
import numpy as np

from polclean.engine import InMemory, Storage
from polclean.errors import PolcleanError
from polclean.pipeline.execution import cluster
from polclean.pipeline.execution.storage import FileStorage, kept, with_each
from polclean.pipeline.measurements.crew import Crew, MakeImager
from polclean.visibilities import Imager, Subband
from polclean.visibilities.imaging import Prediction
from polclean.visibilities.sparse import Sparse

_T = TypeVar("_T")
_R = TypeVar("_R")
#: The most planes that are under way, however many workers there are.
_MOST_AHEAD = 256
#: What the coordinator knows of an imager. Each call brings it up to date.
_FACTS = "grid size channels streams samples too_long is_blank has_w_term weight"


@dataclass
class DaskCrew(Crew):
    client: Any
    #: For each worker. None takes as many as it has.
    threads: int | None
    #: A folder that all can see, and whether samples are to be kept in a file there.
    scratch: Path
    spills: bool
    _numbers: Iterator[int] = field(default_factory=itertools.count)
    _ended: threading.Event = field(default_factory=threading.Event)

    def __enter__(self) -> "DaskCrew":
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()

    def imagers(self, make: MakeImager) -> MakeImager:
        host = _Host.pickled(make, self.threads, self.scratch, self.spills)
        shared = self.client.submit(pickle.loads, host, pure=False)

        def remote(band: Subband, threads: int) -> Imager:
            return cast(
                Imager, _RemoteImager(partial(self._run, shared, next(self._numbers)), band)
            )

        return remote

    def map(self, work: Callable[[_T], _R], planes: Iterable[_T]) -> Iterator[_R]:
        """A thread waits for each plane. Two for each worker keep it busy, and fit in memory."""
        pool = ThreadPoolExecutor(_MOST_AHEAD, thread_name_prefix="polclean")
        waiting: deque[Future[_R]] = deque()
        try:
            for plane in planes:
                waiting.append(pool.submit(work, plane))
                while len(waiting) >= max(2 * len(cluster.running(self.client)), 1):
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _run(self, host: Any, number: int, *call: Any) -> Any:
        """A task that has got stuck on a paused worker is given out again."""
        task = operator.methodcaller("call", pickle.dumps((number, *call)))
        watch = cluster.Watch(self.client)
        while True:
            ready = cluster.running(self.client)
            usual = [ready[number % len(ready)]] if ready else None
            future = self.client.submit(
                task, host, workers=usual, allow_other_workers=bool(usual), pure=False
            )
            try:
                while not (cluster.has_ended(future) or watch.stuck([future])):
                    if self._ended.is_set():
                        raise PolcleanError("The joined clean has been given up.")
                if future.done():
                    return cluster.result_of(future)
            except distributed.KilledWorker:
                raise cluster.workers_died() from None
            finally:
                future.release()


class _RemoteImager:
    """It has `Imager`'s methods and properties."""

    def __init__(self, run: Callable[..., Any], band: Subband) -> None:
        self._run, self._band = run, band
        self._removed: list[Any] = []
        self.gridding_seconds = 0.0
        self._call("")

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._call, method)

    def keep_with(self, keep: Callable[[Any], Any]) -> None:
        """The worker keeps the samples."""

    def remove(self, model: Prediction) -> None:
        self._removed.append(with_each(np.ndarray, Sparse.of, model))

    def _call(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        call = method, with_each(np.ndarray, Sparse.of, arguments), keywords
        result, facts, seconds = self._run(self._band, self._removed, *call)
        vars(self).update(facts)
        self.gridding_seconds += seconds
        return result


class _Host(cluster.Packed):
    """What each worker holds: the imagers that it has made, and how many removals each has had."""

    @cached_property
    def _imagers(self) -> dict[int, tuple[Imager, int]]:
        return {}

    @cached_property
    def _storage(self) -> Storage:
        *_, scratch, spills = self.unpacked
        if not spills:
            return InMemory()
        storage = FileStorage(scratch)
        weakref.finalize(self, storage.__exit__)
        return storage

    def call(self, packed: bytes) -> tuple[Any, dict[str, Any], float]:
        make, threads, scratch, _ = self.unpacked
        number, band, removed, method, arguments, keywords = pickle.loads(packed)
        cluster.refuse_unless_seen(scratch)
        with cluster.ONE_AT_A_TIME:
            imager, done = self._imagers.pop(number, (None, 0))
            if imager is None:
                imager = make(band, threads or distributed.get_worker().state.nthreads)
                imager.keep_with(partial(kept, self._storage))
            arguments = with_each(Sparse, Sparse.image, arguments)
            before = imager.gridding_seconds
            for model in removed[done:]:
                imager.remove(with_each(Sparse, Sparse.image, model))
            result = getattr(imager, method)(*arguments, **keywords) if method else None
            self._imagers[number] = imager, len(removed)
            self._storage.release()
            facts = {name: getattr(imager, name) for name in _FACTS.split()}
            return result, facts, imager.gridding_seconds - before
