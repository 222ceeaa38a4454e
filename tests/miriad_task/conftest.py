import os
import shutil
import subprocess
from pathlib import Path

import pytest
from filelock import FileLock

from tests.miriad_task.running import Task, make, make_beam, make_dirty
from tests.support import require, require_program, writable_copy

FLAGS = {"optimised": [], "checked": ["FFLAGS=-O0 -g -fcheck=all"]}


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """Builds a variant of the task, once for all workers, and returns the program."""
    require_program("gfortran")
    require_program("make")
    for library, package in (("casa_mirlib", "casacore-dev"), ("fftw3f", "libfftw3-dev")):
        found = subprocess.getoutput(f"gfortran -print-file-name=lib{library}.so")
        require(Path(found).is_absolute(), package)
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def built(name):
        folder = root / f"csdiclean-{name}"
        with FileLock(f"{folder}.lock"):
            if not (folder / "log").exists():
                log = make(f"BUILD={folder}", *FLAGS[name])
                (folder / "log").write_text(log)
        return folder / "csdiclean"

    return built


@pytest.fixture(params=FLAGS)
def task(request, build, tmp_path):
    """The task as users build it, and again with every run-time check."""
    return Task(build(request.param), tmp_path)


@pytest.fixture
def fast_task(build, tmp_path):
    return Task(build("optimised"), tmp_path)


@pytest.fixture
def beam():
    return make_beam((95, 127))


@pytest.fixture
def dirty(beam):
    return make_dirty(beam)


@pytest.fixture
def ready(task, dirty, beam):
    return task.given(dirty, beam)


@pytest.fixture
def atca(data, fast_task):
    """Copies a simulated ATCA observation to the task's folder."""

    def copy(name):
        for part in ("q", "u", "beam"):
            image = writable_copy(data / "atca" / f"{name}.{part}.mir", fast_task.folder)
            image.rename(fast_task.folder / part)
        return fast_task

    return copy


@pytest.fixture(scope="session")
def miriad():
    """MIRIAD's root. It is no package, so these tests skip without it, in CI too."""
    if not shutil.which("cclean"):
        pytest.skip("needs MIRIAD on the PATH")
    return Path(os.environ.get("MIR") or Path(shutil.which("cclean")).parents[1])
