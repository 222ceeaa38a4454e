"""Building the task, and running it from the shell in a scratch folder."""

import os
import re
import resource
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve

from tests.miriad_task import datasets
from tests.support import ROOT

SOURCE = ROOT / "miriad_patch"


def make(*arguments, **variables):
    """Run make as a user without MIRIAD would, unless `variables` name one."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("MIR", "MAKE", "MFLAGS"))}
    command = ["make", "-s", "-j2", "-C", SOURCE, *arguments]
    done = subprocess.run(command, env=env | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def caps(seconds=10, megabytes=1024, file_bytes=resource.RLIM_INFINITY):
    def apply():
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        resource.setrlimit(resource.RLIMIT_AS, (megabytes << 20,) * 2)
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_bytes,) * 2)

    return apply


@dataclass
class Run:
    folder: Path
    out: str
    status: int
    stdout: str
    stderr: str

    def pair(self, name):
        """Q + iU on the maps' grid: [y, x], or [plane, y, x] for a cube."""
        q, u = (datasets.on_grid(self.folder / f"{name}.{s}", self.folder / "q") for s in "qu")
        return (q + 1j * u)[0] if len(q) == 1 else q + 1j * u

    @property
    def model(self):
        return self.pair(self.out)

    @property
    def header(self):
        return datasets.header(self.folder / f"{self.out}.q")

    @property
    def counts(self):
        """The components so far, after each cycle."""
        return [int(n) for n in re.findall(r"Steer +Iterations: *(\d+)", self.stdout)]

    @property
    def sigma(self):
        return float(re.search(r"sigma (\S+)", self.stdout)[1])


class Task:
    """A program with cclean's keywords, and a folder that holds its inputs q, u and beam."""

    def __init__(self, program, folder):
        self.program, self.folder, self._runs = program, folder, 0

    def given(self, dirty, beam, good=None, **items):
        datasets.write(self.folder / "q", dirty.real, good, **items)
        datasets.write(self.folder / "u", dirty.imag, good, **items)
        cells = {name: value for name, value in items.items() if name.startswith("cdelt")}
        datasets.write(self.folder / "beam", beam, **cells)
        return self

    def command(self, *words, **keywords):
        """A keyword that is None is left out."""
        self._runs += 1
        self._out = f"{Path(self.program).name}{self._runs}"
        usual = {"map": "q,u", "beam": "beam", "out": f"{self._out}.q,{self._out}.u"}
        pairs = [f"{k}={v}" for k, v in (usual | keywords).items() if v is not None]
        return [self.program, *words, *pairs]

    def attempt(self, *words, limits=None, threads=2, **keywords):
        done = subprocess.run(
            self.command(*words, **keywords),
            cwd=self.folder,
            env={**os.environ, "OMP_NUM_THREADS": str(threads)},
            capture_output=True,
            text=True,
            errors="replace",
            preexec_fn=limits,
            timeout=300,
        )
        assert "Fortran runtime" not in done.stderr, done.stderr
        return Run(self.folder, self._out, done.returncode, done.stdout, done.stderr)

    def run(self, *words, **keywords):
        run = self.attempt(*words, **keywords)
        assert run.status == 0, run.stderr
        return run

    def refusal(self, *words, **keywords):
        """The message of a run that must fail as MIRIAD tasks do, and leave nothing behind."""
        before = sorted(self.folder.iterdir())
        run = self.attempt(*words, **keywords)
        assert run.status == 1, run.stderr
        assert sorted(self.folder.iterdir()) == before
        return run.stderr[run.stderr.index("### Fatal Error") :]


def make_beam(shape, width=1.5):
    """A main lobe, ripples, and one lopsided sidelobe that exposes a flip."""
    y, x = np.indices(shape) - np.array(shape)[:, None, None] // 2
    r = np.hypot(y, 0.8 * x)
    beam = np.exp(-0.5 * (r / width) ** 2) + 0.08 * np.cos(0.9 * r) * np.exp(-r / 40)
    beam += 0.05 * np.exp(-0.5 * ((y - 4) ** 2 + (x + 7) ** 2))
    return (beam / beam.max()).astype(np.float32)


def convolve(model, beam):
    y, x = np.unravel_index(beam.argmax(), beam.shape)
    return fftconvolve(model.astype(complex), beam)[y : y + model.shape[0], x : x + model.shape[1]]


def make_dirty(beam, shape=(48, 64), noise=0.005, seed=0):
    """Two points and a blob whose angle turns, all in the inner quarter."""
    (ny, nx), (y, x) = shape, np.indices(shape)
    blob = np.exp(-((y - 0.55 * ny) ** 2 + (x - 0.45 * nx) ** 2) / (0.02 * ny * nx))
    sky = 0.03 * blob * np.exp(0.1j * x)
    sky[ny // 3, 5 * nx // 8] += 0.6 - 0.8j
    sky[2 * ny // 3, nx // 3] += 0.5j
    scatter = np.random.default_rng(seed).normal(0, noise, (2, *shape))
    return (convolve(sky, beam) + scatter[0] + 1j * scatter[1]).astype(np.complex64)


def flat_field(shape):
    """|P| = 1 everywhere. With a point for a beam, one cycle takes every pixel of the region."""
    return np.exp(1j * np.random.default_rng(0).uniform(0, 6, shape))


def point_beam(shape):
    beam = np.zeros(shape)
    beam[shape[0] // 2, shape[1] // 2] = 1
    return beam


def selected(task, region):
    return task.run(region=region, niters=1, clip=0.5).model != 0


def difference(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)
