"""One joined clean on Dask workers, in a scratch file, and after an interruption."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import distributed
import numpy as np
import psutil
import pytest

import polclean
from polclean.pipeline.execution import interim
from tests.pipeline.fields import SIGMA, make_cube, polarised, separate_files
from tests.visibilities.observations import observe, write

WAYS = pytest.mark.parametrize("way", ["faraday", "join_channels"])


@contextmanager
def two_workers():
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as started,
        distributed.Client(started, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def cluster():
    with two_workers() as client:
        yield client


def keywords_of(folder, way):
    return separate_files(folder, *make_cube(10)) | {way: True, "threads": 1}


def visibilities_of(folder, way):
    """A wide field, which takes several major cycles. One channel is flagged."""
    rows = observe(frequencies=np.linspace(0.8e9, 1.1e9, 10), times=24, noise=0.1)
    rows.flags[:, 2] = True
    grid = {"size": 96, "cell": "0.12deg", "channels_out": 10, "out": folder / "out"}
    return {"vis": write(folder / "a.uvfits", rows), way: True, "threads": 1, **grid}


def assert_close(first, second):
    assert first["planes"][0]["iterations"] == second["planes"][0]["iterations"] > 2
    assert np.abs(polarised(first, "image") - polarised(second, "image")).max() < 0.01 * SIGMA


@WAYS
def test_two_workers_give_what_one_process_does(tmp_path, cluster, way):
    keywords = keywords_of(tmp_path, way)
    shared = polclean.run(**keywords, scheduler=cluster.scheduler.address)
    assert shared["execution"]["channels_on_disk"]
    assert_close(shared, polclean.run(**keywords | {"out": tmp_path / "alone"}))


@WAYS
def test_visibilities_give_the_same_on_workers_with_scratch_files(tmp_path, cluster, way):
    keywords = visibilities_of(tmp_path, way)
    shared = polclean.run(**keywords, scheduler=cluster.scheduler.address)
    alone = polclean.run(**keywords | {"out": tmp_path / "alone"})
    assert [one["execution"]["channels_on_disk"] for one in (shared, alone)] == [True, False]
    first = shared["planes"][0]
    assert first["major_cycles"] == alone["planes"][0]["major_cycles"] > 1
    for kind in ("dirty", "image"):
        np.testing.assert_allclose(
            polarised(shared, kind), polarised(alone, kind), atol=0.1 * first["noise_jy"]
        )


def test_what_the_engine_refuses_on_the_workers_is_bad_input(tmp_path, cluster):
    dirty, psfs = make_cube(10)
    dirty[:9] = 0
    keywords = separate_files(tmp_path, dirty, psfs) | {"scheduler": cluster.scheduler.address}
    with pytest.raises(polclean.InputError, match="2 or more frequencies, and there are 1"):
        polclean.run(**keywords, faraday=True)


def assert_within_noise(first, second):
    difference = polarised(first, "image") - polarised(second, "image")
    assert np.nanstd(difference) < 0.3 * first["planes"][0]["noise_jy"]


def after_the_first_major_cycle(act):
    def log(level, line):
        if line.startswith("Major cycle 1:") and not done:
            done.append(act())

    done = []
    return log, done


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """A run in one process, and its keywords."""
    keywords = visibilities_of(tmp_path_factory.mktemp("reference"), "faraday")
    return polclean.run(**keywords), keywords


def set_status(name, dask_worker):
    dask_worker.memory_manager.memory_pause_fraction = False
    dask_worker.status = distributed.core.Status[name]


def count_tasks(dask_worker):
    return dask_worker.state.executed_count


def test_a_killed_worker_does_not_cost_the_clean(tmp_path, cluster, reference):
    def kill():
        os.kill(pid := max(cluster.run(os.getpid).values()), signal.SIGKILL)
        return pid

    (alone, keywords), (log, killed) = reference, after_the_first_major_cycle(kill)
    keywords = keywords | {"out": tmp_path / "out", "scheduler": cluster.scheduler.address}
    summary = polclean.run(**keywords, log=log)
    cluster.wait_for_workers(2)
    assert killed[0] not in cluster.run(os.getpid).values()
    assert summary["planes"][0]["major_cycles"] == alone["planes"][0]["major_cycles"]
    assert_within_noise(summary, alone)


def test_a_killed_local_worker_does_not_restart_the_clean(tmp_path, reference):
    def kill():
        children = set(psutil.Process().children()) - before
        next(one for one in children if "spawn_main" in " ".join(one.cmdline())).kill()

    before = set(psutil.Process().children())
    (alone, keywords), (log, killed) = reference, after_the_first_major_cycle(kill)
    summary = polclean.run(**keywords | {"out": tmp_path / "out"}, workers=2, log=log)
    assert killed and summary["planes"][0]["major_cycles"] == alone["planes"][0]["major_cycles"]
    assert_within_noise(summary, alone)


def test_a_paused_worker_is_done_without_and_one_that_comes_late_gets_work(
    tmp_path, cluster, reference
):
    first, late = sorted(cluster.nthreads())

    def swap():
        cluster.run(set_status, "running", workers=[late])
        cluster.run(set_status, "paused", workers=[first])
        return cluster.run(count_tasks)

    (alone, keywords), (log, counts) = reference, after_the_first_major_cycle(swap)
    keywords = keywords | {"out": tmp_path / "out", "scheduler": cluster.scheduler.address}
    cluster.run(set_status, "paused", workers=[late])
    try:
        summary = polclean.run(**keywords, log=log)
    finally:
        cluster.run(set_status, "running")
    assert cluster.run(count_tasks)[late] > counts[0][late]
    assert_within_noise(summary, alone)


def test_a_new_worker_takes_over_a_clean_that_has_lost_all_others(tmp_path, reference):
    """Dask does not always bring a killed worker back, so this cluster is the test's own."""

    def replace_all():
        for pid in client.run(os.getpid).values():
            os.kill(pid, signal.SIGKILL)
        client.cluster.scale(3)

    (alone, keywords), (log, done) = reference, after_the_first_major_cycle(replace_all)
    with two_workers() as client:
        keywords = keywords | {"out": tmp_path / "out", "scheduler": client.scheduler.address}
        summary = polclean.run(**keywords, log=log)
    assert done
    assert_within_noise(summary, alone)


def test_two_runs_at_once_share_the_workers(tmp_path, cluster, reference):
    alone, keywords = reference
    keywords = keywords | {"scheduler": cluster.scheduler.address}
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(polclean.run, **keywords | {"out": tmp_path / n}) for n in "ab"]
        for run in runs:
            assert_within_noise(run.result(timeout=600), alone)


def test_a_wide_band_gives_the_same_on_workers(tmp_path, cluster, reference):
    keywords = reference[1] | {"channels_out": None, "faraday": None, "stokes": "IQU"}
    alone = polclean.run(**keywords | {"out": tmp_path / "alone"})
    keywords |= {"out": tmp_path / "out", "scheduler": cluster.scheduler.address}
    shared = polclean.run(**keywords)
    assert shared["planes"][0]["working_planes"] > 1
    assert_within_noise(shared, alone)


def test_what_a_kill_leaves_is_cleared_by_the_next_run(tmp_path, reference):
    keywords = reference[1] | {"out": tmp_path / "out", "workers": 2, "resume": True}
    flags = [f"--{k.replace('_', '-')}" + f"={v}" * (v is not True) for k, v in keywords.items()]
    (temporary := tmp_path / "temporary").mkdir()
    command = [sys.executable, "-m", "polclean", "run", *flags]
    environment = os.environ | {"TMPDIR": str(temporary)}
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        while process.poll() is None and not any(tmp_path.glob("out.partial/saved/*/*.npz")):
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGKILL)
    assert (tmp_path / "out.partial").exists()
    subprocess.run(command, env=environment, check=True)
    assert not (tmp_path / "out.partial").exists() and not any(temporary.iterdir())


@WAYS
def test_an_interrupted_clean_of_images_resumes(tmp_path, monkeypatch, way):
    monkeypatch.setattr(interim, "_LEAST_SECONDS", 0.0)
    keywords, seen = keywords_of(tmp_path, way), []

    def interrupt(progress):
        if progress.point and progress.point.iterations == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        polclean.run(**keywords, progress=interrupt)
    with pytest.raises(polclean.InputError, match="the work of an interrupted run"):
        polclean.run(**keywords)
    resumed = polclean.run(**keywords, resume=True, progress=lambda at: seen.append(at.point))
    assert resumed["execution"]["snapshot_resumed"]
    assert next(filter(None, seen)).iterations > 0
    assert_within_noise(resumed, polclean.run(**keywords | {"out": tmp_path / "whole"}))


def interrupted(keywords):
    def interrupt(level, line):
        if line.startswith("Major cycle 1"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        polclean.run(**keywords, log=interrupt)


@WAYS
def test_a_clean_of_visibilities_resumes_on_other_workers(tmp_path, cluster, way):
    keywords, seen = visibilities_of(tmp_path, way), []
    interrupted(keywords)
    resumed = polclean.run(
        **keywords,
        resume=True,
        scheduler=cluster.scheduler.address,
        progress=lambda at: seen.append(at.point),
    )
    assert resumed["execution"]["snapshot_resumed"] and next(filter(None, seen)).iterations > 0
    assert_within_noise(resumed, polclean.run(**keywords | {"out": tmp_path / "whole"}))


def test_a_damaged_checkpoint_starts_the_clean_again(tmp_path, reference):
    alone, keywords = reference[0], reference[1] | {"out": tmp_path / "out"}
    interrupted(keywords)
    (path,) = tmp_path.glob("out.partial/saved/*/*.models.npz")
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)
    resumed = polclean.run(**keywords, resume=True)
    assert not resumed["execution"]["snapshot_resumed"]
    np.testing.assert_array_equal(polarised(resumed, "image"), polarised(alone, "image"))


def test_a_memory_limit_counts_the_depths(tmp_path):
    windows = [observe(frequencies=hz + 4e3 * np.arange(12), times=4) for hz in (1.4e9, 1.665e9)]
    vis = [write(tmp_path / f"{n}.ms", rows, channel_width=4e3) for n, rows in enumerate(windows)]
    keywords = {"size": 48, "cell": "0.1deg", "channels_out": 24, "faraday": True}
    with pytest.raises(polclean.InputError, match="with its Faraday depths"):
        polclean.run(vis=vis, out=tmp_path / "out", memory_limit=0.6, **keywords)
