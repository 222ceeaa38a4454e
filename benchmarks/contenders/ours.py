"""polclean, with its defaults, the threshold and two threads.

`polclean.clean` is timed on arrays, after one whole run that loads its compiled kernels. The
command is timed as a whole process: start-up, reading the MIRIAD files, restoring and writing.
"""

import sys
import time
from functools import partial
from pathlib import Path

from benchmarks.contenders import (
    THREADS,
    Contender,
    Job,
    Outcome,
    own_memory,
    read_plane,
    run_command,
)

COMMAND = Path(sys.executable).with_name("polclean")


def clean(algorithm: str, job: Job) -> Outcome:
    from polclean import clean

    started = time.perf_counter()
    result = clean(
        job.dirty, job.psf, algorithm=algorithm, threshold=job.threshold, threads=THREADS
    )
    return Outcome(result.model, time.perf_counter() - started, own_memory())


def command(job: Job) -> Outcome:
    q, u, psf = job.files
    inputs = ["--q", q, "--u", u, "--psf", psf, "--out", "out", "--algorithm", "clark"]
    cost = run_command(
        [COMMAND, "run", *inputs, "--threshold", job.threshold, "--threads", THREADS]
    )
    return Outcome(read_plane("out.q.model") + 1j * read_plane("out.u.model"), *cost)


CONTENDERS = [
    *(
        Contender(f"polclean-{algorithm}", partial(clean, algorithm), warm_up=0)
        for algorithm in ("hogbom", "clark", "sdi", "multiscale", "auto")
    ),
    Contender("polclean-command", command),
]
