"""Radler, WSClean's deconvolver, with Q and U joined and two threads.

PSF. Radler wants image and PSF of one size. To give it the whole PSF, the image is padded to twice
its size, and `border_ratio` keeps the search to the real pixels. The `-cropped` runs cut the PSF to
the image instead, as WSClean does, and leave the far sidelobes to the major cycles. That is less
work, and the targets take whichever is faster.

Threshold. Joined Q and U are searched as sqrt((Q² + U²) / 2), so it is given ours over √2. The
sub-minor loop searches (Q + U) / 2 unless `squared_joins` is set, so that is set.

Speed. With a major loop gain of 1 the sub-minor loop holds every pixel above the final threshold,
and is many times slower; 0.3 to 0.8 are alike. Multi-scale is held to three scales, which on lobes
is faster than its own choice and as accurate.

Time. Only Radler's constructor and `perform` count. The exact residual of each major cycle is free.
"""

import importlib.util
import time
from functools import partial
from typing import Any

import numpy as np

from benchmarks.contenders import (
    GAIN,
    NO_LIMIT,
    THREADS,
    Contender,
    Job,
    Outcome,
    centred,
    own_memory,
    peak_of,
)


def settings_for(mode: str, job: Job, size: int) -> Any:
    import radler

    settings = radler.Settings()
    settings.trimmed_image_width = settings.trimmed_image_height = size
    settings.pixel_scale.x = settings.pixel_scale.y = np.radians(job.cell)
    settings.border_ratio = (size - len(job.dirty)) / 2 / size
    settings.thread_count = THREADS
    settings.linked_polarizations = {radler.Polarization.stokes_q, radler.Polarization.stokes_u}
    settings.squared_joins = True
    settings.absolute_threshold = job.threshold / np.sqrt(2)
    settings.minor_iteration_count = NO_LIMIT
    settings.minor_loop_gain = GAIN
    settings.major_loop_gain = 0.5 if mode == "subminor" else 0.8
    settings.use_sub_minor_optimization = mode != "hogbom"
    if mode == "multiscale":
        settings.algorithm_type = radler.AlgorithmType.multiscale
        settings.multiscale.max_scales = 3
    return settings


def clean(mode: str, padding: int, job: Job) -> Outcome:
    import radler

    size = padding * len(job.dirty)
    psf = centred(job.psf, size, peak_of(job.psf))
    residuals = [centred(part, size) for part in (job.dirty.real, job.dirty.imag)]
    q, u = models = [np.zeros_like(psf) for _ in residuals]
    table = radler.WorkTable(np.empty((0, 2), np.uint64), 1, 1)
    for stokes, residual, model in zip("qu", residuals, models, strict=True):
        entry = radler.WorkTableEntry()
        entry.polarization = getattr(radler.Polarization, f"stokes_{stokes}")
        entry.image_weight = 1.0
        if stokes == "q":  # A channel has one PSF.
            entry.psfs.append(psf)
        entry.residual, entry.model = residual, model
        table.add_entry(entry)
    settings = settings_for(mode, job, size)
    started = time.perf_counter()
    radler.Radler(settings, table, np.radians(job.beam * job.cell)).perform(0)
    seconds = time.perf_counter() - started
    return Outcome(centred(q + 1j * u, len(job.dirty)), seconds, own_memory())


CONTENDERS = [
    Contender(
        f"radler-{mode}{suffix}",
        partial(clean, mode, padding),
        installed=bool(importlib.util.find_spec("radler")),
        warm_up=0.9,
        major_cycles=True,
    )
    for mode in ("hogbom", "subminor", "multiscale")
    for suffix, padding in (("", 2), ("-cropped", 1))
]
