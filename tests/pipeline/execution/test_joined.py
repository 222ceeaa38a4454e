"""One joined clean on Dask workers, in a scratch file, and after an interruption."""

import distributed
import numpy as np
import pytest

import polclean
from polclean.pipeline.execution import snapshots
from tests.pipeline.fields import SIGMA, make_cube, polarised, separate_files
from tests.visibilities.observations import observe, write

WAYS = pytest.mark.parametrize("way", ["faraday", "join_channels"])


@pytest.fixture(scope="module")
def cluster():
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as started,
        distributed.Client(started, set_as_default=False) as client,
    ):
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


def test_a_lost_worker_does_not_cost_the_clean(tmp_path, cluster):
    keywords, lost = keywords_of(tmp_path, "faraday"), []

    def lose_one(progress):
        if progress.point and not lost:
            lost.append(max(cluster.nthreads()))
            cluster.restart_workers(lost)

    summary = polclean.run(**keywords, scheduler=cluster.scheduler.address, progress=lose_one)
    assert lost[0] not in cluster.nthreads()
    assert_close(summary, polclean.run(**keywords | {"out": tmp_path / "alone"}))


@WAYS
def test_an_interrupted_clean_resumes_to_the_same_pixels(tmp_path, monkeypatch, way):
    monkeypatch.setattr(snapshots, "_LEAST_SECONDS", 0.0)
    keywords, seen = keywords_of(tmp_path, way), []

    def interrupt(progress):
        if progress.point and progress.point.iterations == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        polclean.run(**keywords, progress=interrupt)
    with pytest.raises(polclean.InputError, match="the work of an interrupted run"):
        polclean.run(**keywords)
    resumed = polclean.run(**keywords, resume=True, progress=lambda at: seen.append(at.point))
    whole = polclean.run(**keywords | {"out": tmp_path / "whole"})
    assert resumed["execution"]["snapshot_resumed"]
    assert next(filter(None, seen)).iterations > 0
    for kind in ("model", "residual"):
        assert np.array_equal(polarised(resumed, kind), polarised(whole, kind))


@WAYS
def test_a_clean_of_visibilities_resumes_in_a_later_major_cycle(tmp_path, monkeypatch, way):
    monkeypatch.setattr(snapshots, "_LEAST_SECONDS", 0.0)
    keywords = visibilities_of(tmp_path, way)

    def interrupt(level, line):
        if line.startswith("Major cycle 2"):
            raise KeyboardInterrupt

    def points_of(**more):
        seen = []
        summary = polclean.run(**keywords | more, progress=lambda at: seen.append(at.point))
        return summary, set(filter(None, seen))

    with pytest.raises(KeyboardInterrupt):
        polclean.run(**keywords, log=interrupt)
    (resumed, some), (whole, every) = points_of(resume=True), points_of(out=tmp_path / "whole")
    assert resumed["execution"]["snapshot_resumed"] and some < every
    for kind in ("model", "residual"):
        np.testing.assert_array_equal(polarised(resumed, kind), polarised(whole, kind))
