"""Run one contender in a process of its own, and judge its model in this one."""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.contenders import THREADS, Contender, Job, Outcome, peak_of

#: A residual within 1% of the threshold has reached it.
TOLERANCE = 1.01
#: A program that has not got there in this many calls, or seconds of its own, has stopped short.
MOST_CYCLES = 200
MOST_SECONDS = 90


@dataclass(frozen=True)
class Run:
    outcome: Outcome
    #: How often the program was called.
    calls: int
    #: The largest |P| of the recomputed residual, over the threshold.
    peak: float
    #: The same for what the program's threshold bounds: |P|, or |Q| and |U|.
    own_peak: float


def residual_of(model: np.ndarray, job: Job) -> np.ndarray:
    """Return dirty - model ⋆ PSF in double precision, with none of polclean's code."""
    from scipy.signal import fftconvolve

    (y, x), (ny, nx) = peak_of(job.psf), model.shape
    response = fftconvolve(model.astype(np.complex128), job.psf.astype(np.float64))
    return job.dirty - response[y : y + ny, x : x + nx]


def _enter(scratch: str) -> None:
    log = os.open(f"{scratch}/log", os.O_WRONLY | os.O_CREAT)
    for stream in (1, 2):
        os.dup2(log, stream)


def _call(contender: Contender, job: Job, scratch: str) -> Outcome:
    os.chdir(tempfile.mkdtemp(dir=scratch))
    return contender.clean(job)


def run(contender: Contender, job: Job) -> Run:
    """Clean to the threshold. The time is the sum of the program's own calls."""
    # Radler has its own threads, and wants OpenBLAS to have none.
    blas = 1 if contender.name.startswith("radler") else THREADS
    os.environ.update(OMP_NUM_THREADS=str(THREADS), OPENBLAS_NUM_THREADS=str(blas))
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _enter, (scratch,)) as process,
    ):

        def call(**changes: object) -> Outcome:
            return process.submit(_call, contender, replace(job, **changes), scratch).result()

        if contender.warm_up is not None:
            call(threshold=max(job.threshold, contender.warm_up * float(np.abs(job.dirty).max())))
        model, residual, steps = np.zeros(job.dirty.shape, complex), job.dirty, []
        while len(steps) < (MOST_CYCLES if contender.major_cycles else 1):
            steps.append(call(dirty=residual.astype(np.complex64)))
            model += steps[-1].model
            residual = residual_of(model, job)
            bounded = [residual.real, residual.imag] if contender.separate else residual
            own_peak = float(np.abs(bounded).max()) / job.threshold
            spent = sum(step.seconds for step in steps)
            if own_peak <= TOLERANCE or spent > MOST_SECONDS or not steps[-1].model.any():
                break
    total = Outcome(model, spent, max(step.mebibytes for step in steps))
    return Run(total, len(steps), float(np.abs(residual).max()) / job.threshold, own_peak)
