"""`polclean wsclean` as a process, with real WSClean as its child or its parent."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.cli.test_stimela import stimela  # noqa: F401
from tests.pipeline.wsclean.observed import SIZE
from tests.support import ROOT, require, require_module, require_program
from tests.walkthrough import walk_through

POLCLEAN = [sys.executable, "-m", "polclean", "wsclean"]
NEEDED = "-pol QU -join-polarizations -niter 1000000 -mgain 0.9999"


def polclean(*arguments, **env):
    command = [*POLCLEAN, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, env=os.environ | env, timeout=300
    )


def summary_of(field):
    return json.loads(Path(f"{field.name}.summary.json").read_text())


def test_it_runs_from_an_activated_environment_that_wscleans_python_cannot_import_from(field):
    require(sys.prefix != sys.base_prefix, "a virtual environment")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    arguments = [word for word in field.arguments("-pol QU") if word != "-quiet"]
    done = polclean("--nsigma", 4, "--", *arguments, PATH=path, VIRTUAL_ENV=sys.prefix)
    assert done.returncode == 0, done.stderr
    assert not Path(summary_of(field)["wsclean"]["numpy"]).is_relative_to(sys.prefix)
    assert field.error() < 0.03
    assert "major iterations were performed" in done.stdout
    assert "polclean: Added -mgain" in done.stdout
    assert "<img" in Path(f"{field.name}.report.html").read_text()


def test_no_wsclean_is_a_clear_error(tmp_path):
    done = polclean("--", "-name", tmp_path / "field", "obs.ms", PATH=str(tmp_path))
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "wsclean is not on the PATH" in done.stderr
    assert not list(tmp_path.iterdir())


def test_wscleans_message_and_status_reach_the_user(field):
    own = field.wsclean("-data-column NONE")
    done = polclean("--", *field.arguments("-data-column NONE"))
    assert done.returncode == own.returncode != 0
    assert "NONE" in done.stdout + done.stderr
    assert "Traceback" not in done.stderr


def test_an_error_in_the_minor_cycle_ends_the_run_with_our_message(field):
    done = polclean("--scales", "0,5000", "--", *field.arguments())
    assert done.returncode == 2
    assert "polclean: error: --scales: 5000 pixels is wider than the image" in done.stderr
    assert "Traceback" not in done.stderr
    assert not [*field.folder.glob("field.*"), *field.folder.glob("*-image.fits")]


@pytest.mark.parametrize(
    ("number", "to_group", "status"),
    [(signal.SIGINT, True, 130), (signal.SIGTERM, False, 143), (signal.SIGKILL, False, -9)],
    ids=["ctrl-c", "terminated", "killed"],
)
def test_an_interrupt_ends_both_processes(field, number, to_group, status):
    command = [
        *POLCLEAN,
        "--algorithm=hogbom",
        "--gain=0.001",
        "--",
        *field.arguments("-mgain 0.01"),
    ]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        # A shell's background job would hand on that it ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert any("Major cycle 1" in line for line in process.stdout)
        (wsclean,) = psutil.Process(process.pid).children()
        ports = [one for one in psutil.net_connections() if one.pid in (process.pid, wsclean.pid)]
        (os.killpg if to_group else os.kill)(process.pid, number)
        said = process.stdout.read()  # It ends when both have closed it.
    assert (process.returncode, ports) == (status, [])
    assert "Traceback" not in said
    assert "resume" not in said
    assert has_ended(wsclean)
    assert not [*field.folder.glob("*.summary.json"), *field.folder.glob("*-image.fits")]


def has_ended(process):
    for _ in range(100):
        try:
            if process.status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


def hook(folder, *options):
    done = polclean("--print-hook", "--no-report", *options, XDG_CACHE_HOME=str(folder / "cache"))
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_a_printed_hook_serves_a_pipelines_own_wsclean(field):
    path = hook(field.folder, "--nsigma", 5, "--maps", "debiased")
    done = field.wsclean(f"-python-deconvolution {path} {NEEDED}")
    assert done.returncode == 0, done.stderr
    assert summary_of(field)["settings"]["nsigma"] == 5
    assert field.error() < 0.05
    np.testing.assert_allclose(field.ours("poli")[0], abs(field.read("image")), rtol=1e-6)
    assert field.ours("poli_debiased").shape == (1, SIZE, SIZE)


def test_a_printed_hook_fails_a_wsclean_that_lacks_its_arguments(field):
    done = field.wsclean(f"-python-deconvolution {hook(field.folder)} -pol QU -niter 9 -mgain 0.8")
    assert done.returncode != 0
    assert "The hook needs more of WSClean's arguments: -join-polarizations" in done.stderr


def test_the_stimela_example_runs(stimela, tmp_path):  # noqa: F811
    require_program("wsclean")
    require_module("casacore")
    status, log = stimela(ROOT / "examples/wsclean.yml")
    assert status == 0, log
    summary = json.loads((tmp_path / "field.summary.json").read_text())
    assert summary["planes"][0]["stop_reason"] == "threshold"


def test_the_walk_through_runs_as_printed(tmp_path):
    require_program("wsclean")
    require_module("casacore")
    assert "threshold" in walk_through("docs/wsclean.md", tmp_path)
