"""The task with separate images and with outprefix, and polclean's own abilities through it."""

from pathlib import Path

import numpy as np
import pytest

import polclean as library
from polclean import InputError
from polclean_casa import polclean
from tests.pipeline.fields import SIGMA, header_of, read, separate_files, snapshot, write


@pytest.mark.parametrize("format", ["casa", "fits", "miriad"])
def test_separate_images_give_the_model_of_polclean_run(tmp_path, format):
    files = separate_files(tmp_path, format=format)
    expected = library.run(**files)["products"]
    images = {f"{name}image": files[name] for name in ("q", "u", "psf")}
    result = polclean(**images, imagename=tmp_path / "task")
    for key in expected.keys() - {"summary"}:
        np.testing.assert_array_equal(read(result["summary"]["products"][key]), read(expected[key]))
    assert result["summaryminor"][0][0].keys() == {0, 1}


def test_outprefix_goes_on_from_tclean_s_model_and_changes_no_input(field, tmp_path):
    polclean(field, deconvolver="sdi", niter=5, mask="box[[10pix, 10pix], [35pix, 35pix]]")
    before, out = snapshot(Path(field).parent), tmp_path / "out"
    polclean(field, deconvolver="sdi", niter=5, outprefix=out)
    assert snapshot(Path(field).parent) == before
    with pytest.raises(InputError, match="Set overwrite"):
        polclean(field, outprefix=out)
    polclean(field, deconvolver="sdi", niter=5, outprefix=out, overwrite=True)
    polclean(field, deconvolver="sdi", niter=5)
    for kind in ("model", "residual", "mask"):
        np.testing.assert_array_equal(read(f"{out}.{kind}"), read(f"{field}.{kind}"))


def test_resume_after_a_finished_call_with_outprefix_does_nothing(field, tmp_path):
    keywords = {"imagename": field, "outprefix": tmp_path / "out", "resume": True}
    assert polclean(**keywords)["summary"] == polclean(**keywords)["summary"]


def test_wsclean_s_products_are_found_by_prefix(data, tmp_path):
    (prefix,) = [path.name[:-9] for path in (data / "vlbi/wsclean").glob("*-psf.fits")]
    result = polclean(data / "vlbi/wsclean" / prefix, niter=3, outprefix=tmp_path / "out")
    assert read(result["summary"]["products"]["q.model"]).any()


@pytest.mark.parametrize(
    "keywords",
    [
        {"join_channels": True},
        {"restoring_beam": "common", "rmtools": True},
        {"noise_model": "covariance", "algorithm": "sdi", "taper": True, "clip": 0.6},
        {"noise_map": "sigma", "algorithm": "multiscale", "stokes": "IQUV"},
        {"mode": "separate", "algorithm": "clark", "local_noise": True},
        {"workers": 2, "algorithm": "sdi"},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_a_cube_in_place_is_cleaned_as_by_polclean_run(make_field, tmp_path, monkeypatch, keywords):
    monkeypatch.chdir(tmp_path)
    write("sigma", np.broadcast_to(SIGMA * np.linspace(1, 2, 48), (48, 48)))
    field = make_field(channels=3)
    expected = library.run(image=field, out="run", **keywords | {"workers": 1})["products"]
    products = polclean(imagename=field, **keywords)["summary"]["products"]
    assert products.keys() == expected.keys()
    for key in expected.keys() - {"summary", "mask"}:
        load = np.loadtxt if expected[key].endswith(".txt") else read
        np.testing.assert_array_equal(load(products[key]), load(expected[key]))


@pytest.mark.parametrize(
    ("beam", "expected"),
    [
        ("9arcsec", (9, 9, 0)),
        (["9arcsec"], (9, 9, 0)),
        (["9arcsec", "0.1arcmin"], (9, 6, 0)),
        (["9arcsec", {"value": 6, "unit": "arcsec"}, "30deg"], (9, 6, 30)),
    ],
)
def test_a_restoring_beam_is_spelled_as_for_deconvolve(field, beam, expected):
    polclean(field, niter=1, restoringbeam=beam)
    found = header_of(f"{field}.image").beam()
    assert (found.major * 3600, found.minor * 3600, found.pa) == pytest.approx(expected)
