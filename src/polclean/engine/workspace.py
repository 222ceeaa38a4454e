"""The threads, scratch arrays and storage that the planes of one clean share."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from types import TracebackType

import numpy as np
from numpy.typing import DTypeLike

from polclean.engine.storage import Array, InMemory, Storage
from polclean.settings.limits import allowed_cores

#: The scratch array of a convolution's response, which is free for other uses between steps.
RESPONSE = BETWEEN_STEPS = "response"
#: That of a drawn model, which is free once the model has been convolved.
DRAWN = "drawn"
#: Pixels in a band of rows: enough work to outweigh handing it to a thread.
_BAND_PIXELS = 1 << 18


class Workspace:
    """Use as a context manager, which ends the threads."""

    def __init__(self, threads: int | None = None, storage: Storage | None = None) -> None:
        self.threads = self.thread_count(threads)
        self.storage = storage or InMemory()
        self._pool = ThreadPoolExecutor(self.threads, thread_name_prefix="polclean")
        self._scratch: dict[str, Array] = {}

    @staticmethod
    def thread_count(wanted: int | None) -> int:
        cores = allowed_cores()
        return min(wanted or cores, cores)

    def __enter__(self) -> "Workspace":
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self._pool.shutdown()
        self._scratch.clear()

    def scratch(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """An array of undefined content, which the next request for `name` reuses."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._scratch or self._scratch[name].size < size:
            self._scratch.pop(name, None)
            memory = np.empty(size + 64, np.uint8)
            self._scratch[name] = memory[-memory.ctypes.data % 64 :]
        return self._scratch[name][:size].view(dtype).reshape(shape)

    def private_scratch(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Like `scratch`, with one array per thread."""
        return self.scratch(f"{name} {threading.get_ident()}", shape, dtype)

    def spread(self, task: Callable[[int, int], object], count: int, size: int) -> None:
        """Call task(start, stop) on pieces of range(count), on all threads.

        The pieces do not depend on the number of threads, so neither do the results. Each is
        short, and none is begun after an interrupt, so Ctrl-C takes effect at once.
        """
        starts = iter(range(0, count, size))

        def work() -> None:
            try:
                for start in starts:
                    task(start, min(start + size, count))
            finally:
                for _ in starts:
                    pass

        helpers = min(self.threads, math.ceil(count / size)) - 1
        futures = [self._pool.submit(work) for _ in range(helpers)]
        try:
            work()
        finally:
            running = [future for future in futures if not future.cancel()]
            if running:
                wait(running)
        for future in running:
            future.result()

    def over_rows(
        self, kernel: Callable[..., object], shape: tuple[int, ...], *args: object
    ) -> None:
        """Call kernel(start, stop, *args) on bands of rows.

        `shape` is (rows, pixel updates per row): an image's own, for one pass over it.
        """
        rows = max(1, _BAND_PIXELS // shape[1])
        self.spread(lambda start, stop: kernel(start, stop, *args), shape[0], rows)
