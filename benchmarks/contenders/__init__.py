"""The programs that `benchmarks.peers` races, one module each, and what they share.

A module lists its `CONTENDERS`, and imports its program only inside the function that runs it,
so that no process holds another program's libraries.
"""

import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

THREADS = 2
GAIN = 0.1
NO_LIMIT = 10_000_000

# A child's peak memory starts from its parent's, so commands are started by a bare interpreter.
LAUNCHER = """
import os, sys, time
started = time.perf_counter()
quiet = [(os.POSIX_SPAWN_DUP2, 2, 1)]
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ,
                                            file_actions=quiet), 0)
print(time.perf_counter() - started, usage.ru_maxrss)
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Job:
    """What to clean. Arrays are indexed [y, x], in single precision."""

    dirty: np.ndarray
    psf: np.ndarray
    #: In Jy/beam.
    threshold: float
    #: The geometric mean of the beam's two FWHM, in pixels.
    beam: float
    #: The pixel's side, in degrees.
    cell: float
    #: The MIRIAD images of Q, U and the PSF.
    files: tuple[Path, ...]


@dataclass(frozen=True)
class Outcome:
    model: np.ndarray
    seconds: float
    mebibytes: float


@dataclass(frozen=True)
class Contender:
    name: str
    #: Called in a process of its own, in an empty working directory.
    clean: Callable[[Job], Outcome]
    installed: bool = True
    #: A library is called once before the clock starts, down to this fraction of the dirty peak
    #: or to the threshold. None for a command.
    warm_up: float | None = None
    #: If so, it is given the exact residual again and again until that is under the threshold.
    major_cycles: bool = False
    #: If so, its threshold bounds |Q| and |U|, not |P|.
    separate: bool = False


def own_memory() -> float:
    """Return the peak resident set of this process in MiB, on Linux."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def run_command(command: Sequence[object]) -> tuple[float, float]:
    """Return the seconds and the peak MiB of a whole process."""
    launch = [sys.executable, "-I", "-S", "-c", LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr[-500:]}")
    seconds, kibibytes = map(float, done.stdout.split())
    return seconds, kibibytes / 1024


def read_plane(path: Path | str) -> np.ndarray:
    from polclean.images import open_image

    with open_image(Path(path)) as image:
        return image.read()


def peak_of(psf: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(psf.argmax(), psf.shape))


def centred(image: np.ndarray, size: int, centre: Sequence[int] | None = None) -> np.ndarray:
    """Pad or crop to size², with `centre` (by default the middle pixel) at size // 2."""
    y, x = centre or [n // 2 for n in image.shape]
    top, left = y + size - size // 2, x + size - size // 2
    return np.pad(image, size)[top : top + size, left : left + size].copy()
