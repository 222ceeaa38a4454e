"""MIRIAD's `cclean`, if it is on the PATH.

It reads the original files, whose PSF is twice the image's size, and uses that PSF in full. Its
region is the whole image, its cutoff bounds |P| as ours does, and it runs its own major cycles.
It has one thread. Steer mode chooses its own clip level. The time is that of the whole process,
since it cannot be called in any other way; it writes two models and restores nothing.
"""

import shutil
from functools import partial
from pathlib import Path

from benchmarks.contenders import GAIN, NO_LIMIT, Contender, Job, Outcome, read_plane, run_command


def clean(mode: str, job: Job) -> Outcome:
    for name, source in zip(("q", "u", "beam"), job.files, strict=True):
        Path(name).symlink_to(source)  # MIRIAD cuts long paths short.
    keywords = f"map=q,u beam=beam out=mq,mu region=percentage(100) mode={mode} gain={GAIN}"
    cost = run_command(
        ["cclean", *keywords.split(), f"cutoff={job.threshold}", f"niters={NO_LIMIT}"]
    )
    return Outcome(read_plane("mq") + 1j * read_plane("mu"), *cost)


CONTENDERS = [
    Contender(f"cclean-{mode}", partial(clean, mode), installed=bool(shutil.which("cclean")))
    for mode in ("hogbom", "clark", "steer")
]
