"""Whole observations, read and written by polclean's own image classes."""

import numpy as np
import pytest

import polclean
from polclean.images import create_image, open_image
from tests.engine.observed import SIGMA, error_against_truth, smoothed
from tests.miriad_task import datasets
from tests.miriad_task.running import Task, difference
from tests.support import require_module


def plane(path):
    with open_image(path) as image:
        return image.read()


def arrays(task):
    q, u, beam = (plane(task.folder / name) for name in ("q", "u", "beam"))
    return q + 1j * u, beam


@pytest.mark.parametrize("name", SIGMA)
@pytest.mark.parametrize("region", [None, "quarter"])
def test_the_first_five_cycles_equal_the_engines(atca, name, region):
    task = atca(name)
    dirty, beam = arrays(task)
    mask = np.pad(np.ones((len(dirty) // 2,) * 2), len(dirty) // 4) if region else None
    niters = task.run(clip=0.9, niters=1000, region=region).counts[4]
    run = task.run(clip=0.9, niters=niters, region=region)
    engine = polclean.clean(dirty, beam, mask=mask, algorithm="sdi", clip=0.9, niter=5, threshold=0)
    assert len(run.counts) == 5
    assert np.abs(run.model - engine.model).max() < 1e-4 * np.abs(engine.model).max()


@pytest.mark.parametrize("name", SIGMA)
def test_at_four_sigma_the_smoothed_model_is_the_engines(atca, name):
    task = atca(name)
    run = task.run(clip=0.9, cutoff=4 * SIGMA[name], niters="1e6")
    engine = polclean.clean(*arrays(task), algorithm="sdi", clip=0.9, threshold=4 * SIGMA[name])
    assert "cutoff limit reached" in run.stdout
    assert difference(smoothed(run.model), smoothed(engine.model)) < 0.03


@pytest.mark.parametrize("depth", [{"cutoff": 4 * SIGMA["lobes"]}, {"nsigma": 4}], ids=str)
def test_the_lobes_are_recovered(atca, data, depth):
    run = atca("lobes").run(niters="1e6", **depth)
    assert error_against_truth(data, "lobes", run.model) <= 0.175


@pytest.mark.parametrize("name", SIGMA)
@pytest.mark.parametrize("options", [None, "taper"])
def test_rotating_the_maps_by_45_degrees_rotates_the_model(atca, name, options):
    task, turn = atca(name), np.exp(0.25j * np.pi)
    rotated = arrays(task)[0] * turn
    for stokes, pixels in (("q", rotated.real), ("u", rotated.imag)):
        with open_image(task.folder / stokes) as like:
            path = task.folder / f"turned.{stokes}"
            with create_image(path, "miriad", like.header, unit="Jy/beam", history=[]) as image:
                image.write(pixels)
    keywords = {"cutoff": 4 * SIGMA[name], "niters": "1e6", "options": options}
    a = task.run(**keywords).model
    b = task.run(map="turned.q,turned.u", **keywords).model / turn
    used = (a != 0) | (b != 0)
    for part in (np.real, np.imag):
        assert np.polyfit(part(b[used]), part(a[used]), 1)[0] == pytest.approx(1, abs=0.005)
    if options:
        assert difference(a, b) < 1e-4


def test_the_models_header_and_default_clip_are_ccleans(atca, data):
    task = atca("jets")
    run = task.run(region="perc(100)", mode="steer")
    reference = data / "atca" / "reference" / "jets.steer.q"
    assert run.header | {"niters": 0} == datasets.header(reference) | {"niters": 0}
    history = (task.folder / f"{run.out}.q" / "history").read_text()
    assert history.startswith((task.folder / "q" / "history").read_text())
    for line in (reference / "history").read_text().splitlines():
        if "Clip Level" in line or "Bounding" in line or "region=" in line:
            assert line.replace("CCLEAN", "CSDICLEAN") in history


def test_polclean_reads_the_products(atca):
    task = atca("jets")
    run = task.run(region="box(101,91,150,170)", resid="r.q,r.u")
    with open_image(task.folder / f"{run.out}.u") as model, open_image(task.folder / "r.u") as left:
        assert (model.header.unit, left.header.unit) == ("Jy/pixel", "Jy/beam")
        assert model.header.stokes == left.header.stokes == ("U",)
        assert np.array_equal(model.read(), run.model.imag[90:170, 100:150])
        corner = model.header.wcs.pixel_to_world_values(0, 0)
        assert np.allclose(corner, left.header.wcs.pixel_to_world_values(100, 90), rtol=1e-12)


@pytest.mark.parametrize("name", ["3c273", "m87eht"])
def test_a_beam_no_larger_than_the_map_is_guarded_as_in_the_engine(fast_task, data, name):
    """Real VLBI data, whose sidelobes are strong at the beam's edge."""
    require_module("casacore")
    with open_image(data / "vlbi" / f"{name}.residual") as image:
        dirty = image.read(0, 1) + 1j * image.read(0, 2)
    with open_image(data / "vlbi" / f"{name}.psf") as image:
        beam = image.read(0, 1)
    run = fast_task.given(dirty, beam).run(region="perc(100)", nsigma=4, clip=0.9, niters="1e6")
    engine = polclean.clean(dirty, beam, algorithm="sdi", clip=0.9, nsigma=4)
    assert "cutoff limit reached" in run.stdout
    assert difference(run.model, engine.model) < 0.01


def test_a_mosaic_is_sent_to_polclean_run(atca):
    assert "polclean run" in atca("mosaic").refusal()


def test_the_checked_build_cleans_a_real_size_map_alike(atca, build):
    task = atca("jets")
    keywords = {"nsigma": "4,3", "niters": "1e6", "options": "taper"}
    expected = task.run(**keywords).model
    checked = Task(build("checked"), task.folder).run(out="c.q,c.u", **keywords)
    assert difference(checked.pair("c"), expected) < 1e-3
