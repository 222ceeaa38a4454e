"""How many processes and threads a run uses, and whether memory allows it."""

import math
import sys
from dataclasses import dataclass

from polclean.errors import InputError
from polclean.pipeline.inputs.input_set import Inputs
from polclean.settings import Settings
from polclean.settings.limits import GIB, Limit, allowed_cores, memory_limits

#: Python with NumPy, numba and an image library loaded.
_PROCESS_BYTES = 250 * 2**20
#: Joined channels meet in blocks and tiles, which take this much.
_JOINING_BYTES = 200 * 2**20
#: Starting a cluster takes a few seconds, which a job of fewer pixels does not win back.
_SMALL_JOB_PIXELS = 64 * 512 * 512
_FEWEST_PLANES_PER_WORKER = 2
#: What a worker of an existing cluster is taken to have, unless `memory_limit` says.
_REMOTE_GIB = 2.0
#: Unless `memory_limit` offers more, planes that visibilities were gridded into stay in memory up
#: to this size. The system's cache of their file costs some time, and yields to other work.
_UNASKED_BYTES = 400 * 2**20


@dataclass(frozen=True)
class Resources:
    #: Local worker processes. 1 means none: this process does the work.
    workers: int
    #: None leaves it to each worker of an existing cluster.
    threads: int | None
    #: What a process needs while it cleans.
    bytes_per_worker: int
    #: True if joined channels are to be kept in a scratch file.
    spills: bool = False
    #: What each process may take beyond its needs, to hold visibilities.
    spare: int = 0
    #: Up to this size, a process that spills need not let go of anything.
    resident: int = 0

    @property
    def warnings(self) -> list[str]:
        if self.workers <= allowed_cores():
            return []
        return [f"{self.workers} workers share {allowed_cores()} cores. Fewer would be faster."]


def plan(settings: Settings, inputs: Inputs, tasks: int) -> Resources:
    """Share the cores among `tasks` pieces of work, or raise InputError if memory is too small."""
    limits = memory_limits()
    if settings.memory_limit:
        limits = [Limit(int(settings.memory_limit * GIB), "`memory_limit`")]
    shares = settings.joins_channels
    base = _PROCESS_BYTES + _JOINING_BYTES * shares
    if not settings.scheduler:  # Before a plane is read to learn its precision.
        _refuse_unless_fits(limits, inputs, inputs.plane_bytes(settings, 4) + base)
    itemsize = inputs.dtype.itemsize
    need = inputs.plane_bytes(settings, itemsize) + base
    if (depths := inputs.depth_bytes(settings)) and need <= min(limits).bytes < need + depths:
        raise InputError(
            f"{inputs.name} needs about {(need + depths) / GIB:.3g} GiB of memory with its Faraday "
            f"depths, but {min(limits).source} allows {min(limits).bytes / GIB:.3g} GiB. Give a "
            "narrower `faraday_range`, or find more memory."
        )
    need += depths
    # A client only holds one finished plane: model, residual and two restored images, and
    # from visibilities the dirty image and the PSFs. But it runs the cycles of joined ones.
    pixels, coordinates = math.prod(inputs.header.shape), shares and bool(inputs.made)
    client = (10 + 20 * bool(inputs.made)) * pixels * itemsize + _PROCESS_BYTES
    if coordinates:
        client, need = need, inputs.gridding_bytes() + _PROCESS_BYTES
    if settings.scheduler:
        _refuse_unless_fits(limits, inputs, client)
        spare = max(0, int((settings.memory_limit or _REMOTE_GIB) * GIB) - need) // 2
        return Resources(1, settings.threads, need, shares, spare)

    _refuse_unless_fits(limits, inputs, alone := client if coordinates else need)
    shared = min(limit.bytes for limit in limits if not limit.per_process)
    affordable = max((shared - client) // need, 1)
    cores = allowed_cores()
    if shares:  # On one machine, threads share a joined clean better than workers do.
        workers = (settings.workers or 1) if coordinates else 1
    else:
        workers = min(settings.workers or min(_useful_workers(settings, inputs), affordable), tasks)
    if workers > affordable:
        pooled = [limit for limit in limits if not limit.per_process]
        _refuse_unless_fits(pooled, inputs, workers * need + client, workers, affordable)
    if workers > 1 and _is_daemon():
        raise InputError(
            "`workers` cannot be started from a daemon process. Use `scheduler`, or 1."
        )
    threads = settings.threads or cores
    if shares and not coordinates:
        threads *= settings.workers or 1
    threads = max(min(threads, cores // workers), 1)
    room = min(limit.bytes for limit in limits) - (
        workers * need + client if workers > 1 else alone
    )
    # Half, so that what malloc keeps of freed arrays stays within the limit too.
    spare = max(0, room) // workers // 2
    if coordinates and not settings.memory_limit:
        room = min(room, _UNASKED_BYTES)
    spills = shares and inputs.joined_bytes(settings, itemsize) > room
    return Resources(workers, threads, need, spills, spare, base + max(0, room) // 2)


def _useful_workers(settings: Settings, inputs: Inputs) -> int:
    planes = len(inputs.planes(settings.stokes))
    if inputs.work(planes) < _SMALL_JOB_PIXELS:
        return 1
    if _is_daemon():
        return 1
    most = allowed_cores() // (settings.threads or 1)
    return max(min(most, planes // _FEWEST_PLANES_PER_WORKER), 1)


def _is_daemon() -> bool:
    """A pipeline may call us in a Dask or multiprocessing worker, which cannot have children."""
    multiprocessing = sys.modules.get("multiprocessing")
    return bool(multiprocessing and multiprocessing.current_process().daemon)


def _refuse_unless_fits(
    limits: list[Limit], inputs: Inputs, need: int, workers: int = 1, affordable: int = 1
) -> None:
    tightest = min(limits)
    if need <= tightest.bytes:
        return
    ny, nx = inputs.header.shape
    way_out = (
        f"Use at most {affordable}"
        if workers > 1
        else "Choose a smaller `size`"
        if inputs.made
        else "Cut the image down"
    )
    raise InputError(
        f"{inputs.name} ({nx} × {ny} pixels) needs about {need / GIB:.3g} GiB of memory"
        f"{f' on {workers} workers' * (workers > 1)}, but {tightest.source} allows "
        f"{tightest.bytes / GIB:.3g} GiB. {way_out}, or find more memory."
    )
