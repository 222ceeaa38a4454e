"""polclean_tclean on known skies. test_with_casa.py runs this in a CASA process."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from casatasks import tclean

from polclean import InputError
from polclean_casa import polclean, polclean_tclean
from polclean_casa.imaging import IMAGING, Imager
from polclean_casa.wide_psf import make_wide_psf
from tests.casa_task import observing
from tests.casa_task.observing import observe, observe_mosaic
from tests.pipeline.fields import header_of, polarised, read

POINT = {(5, -8, 0): 0.3 - 0.4j}
AT_POINT = np.s_[..., 24, 37]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def imager(name, **keywords):
    values = {one.name: keywords.pop(one.name, one.default) for one in IMAGING}
    return Imager(values | {"others": keywords}, str(Path(name).absolute()), "QU")


@pytest.mark.parametrize(
    ("feeds", "planes", "gridding"),
    [("circular", "QU", {"gridder": "wproject", "wprojplanes": 4}), ("linear", "IQUV", {})],
)
def test_a_source_comes_back_with_either_kind_of_feed(feeds, planes, gridding):
    imaging = observe("a.ms", POINT, feeds) | gridding
    result = polclean_tclean(**imaging, imagename="x", fullsummary=True)
    summary = result["summary"]
    assert "".join(header_of("x.image").stokes) == planes
    assert polarised(summary, "image")[AT_POINT] == pytest.approx(0.3 - 0.4j, abs=0.01)
    assert np.nanstd(polarised(summary, "residual").real) < 1.2e-3
    (record,) = summary["planes"]
    assert record["wide_psf"]
    assert len(record["major_history"]["peak_jy"]) == record["major_cycles"] <= 3
    assert record["history"]["iterations"][-1] == record["iterations"] == result["iterdone"]
    codes = result["summaryminor"][0][0][planes.index("Q")]["stopCode"]
    assert (result["stopcode"], codes[0]) == (8, 2) and set(codes) <= {2, 6}
    assert not list(Path().glob("*.partial"))


def test_a_set_that_tclean_cannot_image_is_refused_by_its_cause():
    observing.simulator("two.ms", "parallel").close()
    with pytest.raises(InputError, match=r"two\.ms has neither RL and LR nor XY and YX"):
        polclean_tclean("two.ms", imagename="x")
    imaging = observe("a.ms", POINT, "linear")
    tclean(**imaging, imagename="x", stokes="QU", niter=0, restoration=False)
    assert not np.nan_to_num(read("x.residual")).any()
    with pytest.raises(InputError, match="for linear feeds tclean has to image IQUV"):
        polclean_tclean(**imaging, imagename="x")


def test_a_refusal_that_tclean_only_logs_is_an_error_with_its_words():
    imaging = observe("a.ms", POINT) | {"imagename": "x"}
    polclean_tclean(**imaging, threshold="0.2Jy", deconvolver="hogbom")
    model = read("x.model")
    with pytest.raises(InputError, match="tclean refused its parameters: The briggsbwtaper"):
        polclean_tclean(**imaging, weighting="briggsbwtaper")
    np.testing.assert_array_equal(read("x.model"), model)


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
def test_the_wide_psf_has_the_weights_of_the_image(weighting, tmp_path):
    """It predicts the dirty image of a source near one corner, out to the opposite one."""
    imaging = observe("a.ms", {(-22, 13, 0): 1}, channels=2, sigma=0)
    imaging |= {"imsize": [64, 50], "weighting": weighting, "specmode": "cubedata"}
    maker = imager("x", **imaging)
    maker.begin(None)
    wide = read(make_wide_psf(maker, tmp_path / "x", tmp_path, 1.0))[:, 0]
    assert wide.shape == (2, 99, 127)
    predicted = wide[:, 49 - 38 :, 63 - 10 :][:, :50, :64]
    np.testing.assert_allclose(read("x.residual")[:, 0], predicted, atol=0.02)


def test_emission_that_fills_the_field_is_cleaned_to_the_noise():
    random = np.random.default_rng(1)
    places = zip(*random.uniform(-18, 18, (2, 20)), random.uniform(4, 14, 20), strict=True)
    sky = {(x, y, w): 3e-3 * w**1.7 * np.exp(0.03j * (x + y / 2)) for x, y, w in places}
    result = polclean_tclean(**observe("a.ms", sky), imagename="x")
    assert result["stopcode"] == 8 and np.nanstd(read("x.residual")) < 1.5e-3


def test_a_channel_that_diverges_keeps_its_best_model_and_holds_up_no_other(monkeypatch):
    """After the first cycle, the data of one channel answer a model with the opposite flux."""
    imaging = observe("a.ms", POINT, channels=2) | {"specmode": "cubedata", "imagename": "x"}
    major_cycle, models = Imager.major_cycle, []

    def overshooting(self):
        models.append(read("x.model"))
        if not np.array_equal(models[-1][1], models[0][1]):
            image = observing.casatools.image()
            image.open("x.model")
            image.putchunk(-models[-1][1].T[..., None], [0, 0, 0, 1])
            image.done()
        return major_cycle(self)

    monkeypatch.setattr(Imager, "major_cycle", overshooting)
    result = polclean_tclean(**imaging, deconvolver="hogbom", minpsffraction=0.1, fullsummary=True)
    assert [plane["stop_reason"] for plane in result["summary"]["planes"]] == [
        "threshold",
        "diverged",
    ]
    assert result["stopcode"] == 6 and "best model is kept" in result["summary"]["warnings"][-1]
    assert result["summaryminor"][0][1][0]["stopCode"][:4] == [2, 4, 4, 4]
    np.testing.assert_array_equal(read("x.model")[1], models[0][1])
    residual = read("x.residual")
    tclean(**imaging, stokes="QU", niter=0, calcpsf=False, restoration=False)
    np.testing.assert_allclose(read("x.residual"), residual, atol=1e-6)


def test_pbcor_corrects_all_that_is_restored_and_leaves_tclean_s_image_as_it_is():
    imaging = observe("a.ms", POINT, channels=2) | {"specmode": "cubedata", "imagename": "x"}
    imaging |= {"restoringbeam": "common", "rmtools": True, "deconvolver": "hogbom"}
    polclean_tclean(**imaging, pbcor=True, maps="all", report=True)
    corrected = read("x.image") / read("x.pb")
    assert np.nanmin(read("x.pb")) < 0.85
    np.testing.assert_allclose(read("x.image.pbcor"), corrected, rtol=1e-5)
    np.testing.assert_allclose(read("x.poli")[:, 0], np.hypot(*corrected.swapaxes(0, 1)), rtol=1e-5)
    np.testing.assert_allclose(read("x.rmtools.u.fits")[:, 0], corrected[:, 1], rtol=1e-5)
    np.testing.assert_allclose(read("x.noise") * read("x.pb")[:, :1], 1e-3, rtol=0.4)
    assert Path("x.vectors.reg").exists() and "not shown" not in Path("x.report.html").read_text()
    polclean_tclean(**imaging)
    assert not Path("x.image.pbcor").exists() and not Path("x.noise").exists()


@pytest.mark.parametrize("normtype", ["flatnoise", "flatsky"])
def test_a_mosaic_has_its_fluxes_after_major_cycles_and_a_warning_without(normtype):
    sky = {(0, 0): 0.3 - 0.4j, (20, -10): 0.2j, (-6, 20): -0.1}
    imaging = observe_mosaic("a.ms", sky) | {"normtype": normtype}
    summary = polclean_tclean(**imaging, imagename="x", pbcor=True)["summary"]
    image = polarised(summary, "image")[0]
    for (x, y), flux in sky.items():
        assert image[48 + y, 48 + x] == pytest.approx(flux, rel=0.07)
    assert summary["major_cycles"] > 1 and "is of a mosaic" not in str(summary["warnings"])
    assert "is of a mosaic" in polclean("x", niter=0)["summary"]["warnings"][0]


def test_a_start_model_of_q_and_u_serves_linear_feeds():
    polclean_tclean(**observe("a.ms", POINT), imagename="first", deconvolver="hogbom")
    shutil.move("first.model", "start")
    imaging = observe("b.ms", POINT, "linear")
    summary = polclean_tclean(**imaging, imagename="x", startmodel="start", niter=0)["summary"]
    assert summary["planes"][0]["model_flux_jy"] == pytest.approx([0.3, -0.4], abs=0.02)
    assert np.nanmax(np.abs(read("x.residual"))) < 0.02


@pytest.mark.parametrize("fitbeam", ["", False])
def test_tclean_s_beam_gives_way_where_it_fits_only_the_core_of_the_psf(fitbeam):
    imaging = observe("a.ms", POINT)
    observing.weigh_short_baselines("a.ms")
    result = polclean_tclean(**imaging, imagename="x", niter=0, fitbeam=fitbeam)
    theirs, ours = (header_of(f"x.{kind}").beam() for kind in ("psf", "image"))
    said = any("tclean's beam is far" in line for line in result["summary"]["warnings"])
    assert (ours.minor > 1.2 * theirs.minor) == said == (fitbeam == "")


@pytest.mark.parametrize("has_major_cycles", [True, False])
def test_both_tasks_clean_in_faraday_depth(has_major_cycles):
    imaging = observe("a.ms", POINT, channels=12, rm=60.0, i_over_p=4) | {"specmode": "cubedata"}
    keywords = {"imagename": "x", "faraday": True, "faraday_range": [-300, 300], "stokes": "IQU"}
    if has_major_cycles:
        summary = polclean_tclean(**imaging, **keywords, faraday_cube=True)["summary"]
        assert summary["major_cycles"] > 1 and Path("x.FDF_clean_tot.fits").exists()
        assert np.nanstd(read("x.residual")) < 1.3e-3
    else:
        tclean(**imaging, imagename="x", stokes="IQUV", niter=0, restoration=False)
        summary = polclean(**keywords)["summary"]
    assert summary["planes"][0]["stop_reason"] == "threshold"
    assert read("x.rm")[AT_POINT].item() == pytest.approx(60, abs=1)
    assert read("x.rm_peak")[AT_POINT].item() == pytest.approx(0.5, rel=0.02)
    assert read("x.total")[AT_POINT].item() == pytest.approx(2, rel=0.01)
    assert read("x.alpha")[AT_POINT].item() == pytest.approx(0, abs=0.05)
    assert len(Table.read("x.components_i.ecsv")) == summary["total_intensity"]["components"] > 0
    table = Table.read("x.components.ecsv")
    assert len(table) == summary["faraday"]["components"]
    assert abs((table["q"] + 1j * table["u"]).sum()) == pytest.approx(0.5, rel=0.05)
