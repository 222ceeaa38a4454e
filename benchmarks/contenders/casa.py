"""CASA's `deconvolve`, on one image with Q and U planes.

PSF. CASA wants image and PSF of one size. To give it the whole PSF, the image is padded to twice
its size, and a mask keeps the search to the real pixels. The `-cropped` runs cut the PSF to the
image instead, as tclean does, and leave the far sidelobes to the major cycles. That is less work,
and the targets take whichever is faster.

Threshold. It has no mode that searches |P| in such an image. hogbom, clarkstokes and multiscale
clean Q and U apart; clark searches |Q| + |U|. Each is given our threshold, and is done once |Q| and
|U| are both under it. That is easier than our task, as |P| may be left √2 times higher. The faster
of clark and clarkstokes stands for its Clark.

Time. Only the calls of `deconvolve` count, with two OpenMP threads and without restoring. They
include its own reading and writing of images, which it cannot do without. The exact residual of
each major cycle is free. Clark returns after ten of its own cycles, and is then called again.
"""

import importlib.util
import os
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.contenders import (
    GAIN,
    NO_LIMIT,
    Contender,
    Job,
    Outcome,
    centred,
    own_memory,
    peak_of,
)

SCALES_IN_BEAMS = (0, 2, 5)
#: Multi-scale's iterations per major cycle. With a cropped PSF and no limit, it diverges on lobes.
MULTISCALE_CYCLE = 1000


def configure() -> None:
    """Let CASA start without a network, and keep its files out of the user's home."""
    home = Path.cwd().parent
    lines = ["measures_auto_update = False", "data_auto_update = False"]
    lines.append(f"logfile = {str(home / 'casa.log')!r}")
    if (data := importlib.util.find_spec("casadata")) and data.origin:
        lines.append(f"measurespath = {str(Path(data.origin).parent / '__data__')!r}")
        (home / ".casa").mkdir(exist_ok=True)
        (home / "siteconfig.py").write_text("\n".join(lines))
        os.environ.update(CASASITECONFIG=str(home / "siteconfig.py"), HOME=str(home))


def write(name: str, q: np.ndarray, u: np.ndarray, job: Job) -> None:
    from casatools import coordsys, image

    axes = coordsys().newcoordsys(direction=True, stokes=["Q", "U"], spectral=True)
    axes.setunits(["rad", "rad"], type="direction")  # As tclean's, which deconvolve assumes.
    axes.setincrement(np.radians([-job.cell, job.cell]).tolist(), type="direction")
    axes.setreferencepixel([len(q) // 2] * 2, type="direction")
    tool = image()
    tool.fromarray(name, np.stack([q.T, u.T], axis=-1)[..., None], axes.torecord())
    if name.endswith(".psf"):
        width = f"{job.beam * job.cell}deg"
        tool.setrestoringbeam(major=width, minor=width, pa="0deg")
    tool.done()


def clean(deconvolver: str, padding: int, job: Job) -> Outcome:
    configure()
    from casatasks import deconvolve
    from casatools import image

    size = padding * len(job.dirty)
    psf = centred(job.psf, size, peak_of(job.psf))
    mask = centred(np.ones(job.dirty.shape, np.float32), size)
    write("sky.residual", centred(job.dirty.real, size), centred(job.dirty.imag, size), job)
    write("sky.psf", psf, psf, job)
    write("sky.mask", mask, mask, job)
    scales = [round(n * job.beam) for n in SCALES_IN_BEAMS] if deconvolver == "multiscale" else []
    started = time.perf_counter()
    deconvolve(
        "sky",
        deconvolver=deconvolver,
        scales=scales,
        niter=MULTISCALE_CYCLE if scales else NO_LIMIT,
        gain=GAIN,
        threshold=f"{job.threshold}Jy",
        restoration=False,
    )
    seconds, memory = time.perf_counter() - started, own_memory()
    if not Path("sky.model").exists():  # It found nothing above the threshold.
        return Outcome(np.zeros_like(job.dirty), seconds, memory)
    tool = image()
    tool.open("sky.model")
    q, u = tool.getchunk()[..., 0].T
    tool.done()
    return Outcome(centred(q + 1j * u, len(job.dirty)), seconds, memory)


CONTENDERS = [
    Contender(
        f"casa-{deconvolver}{suffix}",
        partial(clean, deconvolver, padding),
        installed=bool(importlib.util.find_spec("casatasks")),
        warm_up=0.6,
        major_cycles=True,
        separate=True,
    )
    for deconvolver in ("hogbom", "clark", "clarkstokes", "multiscale")
    for suffix, padding in (("", 2), ("-cropped", 1))
]
