"""The task polclean beside CASA's own tasks. test_with_casa.py runs this in a CASA process."""

import inspect
import sys
from pathlib import Path

import casatools
import numpy as np
import pytest
from casatasks import casalog, deconvolve, exportfits, imhead, imhistory, imstat
from casatasks.private.imagerhelpers.imager_return_dict import ImagingDict

from polclean import InputError
from polclean_casa import polclean
from polclean_casa.arguments import UNUSED
from tests.pipeline.fields import read
from tests.support import writable_copy

QUARTER = "box[[64pix, 64pix], [191pix, 191pix]]"


@pytest.fixture
def copy(data, tmp_path):
    def make(folder, name="vlbi/3c273"):
        (tmp_path / folder).mkdir()
        for source in data.glob(f"{name}.*"):
            if source.is_dir():
                writable_copy(source, tmp_path / folder)
        return str(tmp_path / folder / Path(name).name)

    return make


@pytest.mark.parametrize("mask", ["", QUARTER])
@pytest.mark.parametrize("deconvolver", ["sdi", "hogbom", "auto"])
def test_ten_and_ten_iterations_give_the_model_of_twenty(copy, deconvolver, mask):
    twice, once = copy("a"), copy("b")
    keywords = {"deconvolver": deconvolver, "mask": mask, "threshold": "1mJy"}
    for name, niter in ((twice, 10), (twice, 10), (once, 20)):
        assert polclean(imagename=name, niter=niter, **keywords)["iterdone"] == niter
    model = read(f"{once}.model")
    np.testing.assert_allclose(read(f"{twice}.model"), model, atol=1e-4 * np.abs(model).max())
    assert sys.modules["casacore"] is None


@pytest.mark.parametrize("name", ["vlbi/3c273", "cube/faraday"])
def test_imstat_imhead_and_exportfits_accept_every_product(copy, name):
    field = copy("a", name)
    result = polclean(imagename=field, niter=5, workers=2)
    units = {"model": "Jy/pixel", "mask": "", "pola": "deg"}
    shape = imhead(f"{field}.psf")["shape"].tolist()
    for kind in ("model", "residual", "image", "mask", "poli", "pola"):
        path = result["summary"]["products"][kind]
        header = imhead(path)
        assert header["unit"] == units.get(kind, "Jy/beam")
        assert header["shape"].tolist() == [*shape[:2], 1 if "pol" in kind else 4, shape[3]]
        assert imstat(path)["max"][0] == pytest.approx(np.nanmax(read(path)))
        exportfits(path, f"{path}.exported")
        np.testing.assert_array_equal(read(f"{path}.exported"), read(path))
        assert "polclean: niter = 5" in imhistory(path, verbose=False)
    beams = [imhead(f"{field}.{kind}") for kind in ("psf", "image")]
    beams = [b.get("restoringbeam") or b["perplanebeams"]["beams"]["*0"]["*1"] for b in beams]
    assert beams[0]["major"]["value"] == pytest.approx(beams[1]["major"]["value"])


def test_a_call_of_deconvolve_works_under_our_name_and_returns_its_dictionary(copy):
    ours, theirs = copy("a"), copy("b")
    keywords = {"niter": 900, "gain": 0.1, "threshold": "80mJy", "nsigma": 0.0, "mask": QUARTER}
    keywords |= {name: value for name, value in UNUSED.items() if name != "minpercentchange"}
    keywords |= {"deconvolver": "hogbom", "scales": [], "restoringbeam": [], "fullsummary": True}
    expected = deconvolve(theirs, **keywords)
    result = polclean(ours, stokes="IQUV", mode="separate", edge_guard=False, **keywords)
    assert expected.keys() <= result.keys()
    for key in ("iterdone", "stopcode", "niter", "threshold", "loopgain", "nmajordone"):
        assert result[key] == pytest.approx(expected[key]), key
    assert result["maxpsfsidelobe"] == pytest.approx(expected["maxpsfsidelobe"], rel=0.02)
    for stokes, entry in expected["summaryminor"][0][0].items():
        found = result["summaryminor"][0][0][stokes]
        assert found.keys() == entry.keys()
        for key in ("iterDone", "modelFlux", "peakRes", "startPeakRes", "peakResNM", "masksum"):
            assert found[key] == pytest.approx(entry[key], rel=1e-3), (stokes, key)
    for kind in ("mask", "model", "residual", "image"):
        np.testing.assert_allclose(read(f"{ours}.{kind}"), read(f"{theirs}.{kind}"), atol=2e-4)
    reader = ImagingDict()
    reader.returndict = result
    peaks = [entry["peakRes"][0] for entry in result["summaryminor"][0][0].values()]
    assert reader.get_peakres() == max(peaks)


def test_every_parameter_of_deconvolve_is_taken():
    for name, declared in inspect.signature(deconvolve).parameters.items():
        assert name in polclean.arguments or UNUSED[name] == declared.default


@pytest.mark.parametrize("deconvolver", ["hogbom", "multiscale"])
def test_deconvolve_goes_on_from_images_that_the_primary_beam_has_blanked(copy, deconvolver):
    field, tool = copy("a"), casatools.image()
    tool.open(f"{field}.residual")
    good = tool.getchunk(getmask=True)
    good[:20] = False
    tool.putregion(pixelmask=good)
    tool.close()
    polclean(imagename=field, niter=5, mask=QUARTER)
    deconvolve(field, deconvolver=deconvolver, scales=[0, 5], niter=5)
    assert read(f"{field}.model")[0, 0].sum() > 0.5 and np.isfinite(read(f"{field}.model")).all()
    assert np.isfinite(read(f"{field}.image")[..., 20:]).all()
    assert polclean(imagename=field, niter=2)["iterdone"] == 2


def test_a_scale_has_the_width_that_it_has_in_deconvolve(copy):
    def width(field):
        model = np.abs(read(f"{field}.model")[0, 0])
        return 2 * np.sqrt((model > model.max() / 2).sum() / np.pi)

    ours, theirs = copy("a"), copy("b")
    keywords = {"deconvolver": "multiscale", "scales": [20], "niter": 1}
    deconvolve(theirs, **keywords)
    polclean(ours, stokes="IQU", clip=1, **keywords)
    assert width(ours) == pytest.approx(width(theirs), rel=0.05)


def test_progress_and_errors_go_to_casalog(copy, tmp_path):
    casalog.setlogfile(str(tmp_path / "casa.log"))
    polclean(imagename=copy("a"), niter=2)
    with pytest.raises(InputError):
        polclean(imagename=tmp_path / "nothing")
    lines = [line.split("\t")[1:] for line in (tmp_path / "casa.log").read_text().splitlines()]
    ours = "\n".join(f"{level} {text}" for level, origin, text in lines if "polclean" in origin)
    assert "INFO ##### Begin Task: polclean" in ours and "INFO QU: stopped on niter" in ours
    assert "SEVERE Task polclean raised InputError: There is no" in ours


def test_an_image_that_a_tool_holds_open_is_not_replaced_under_it(copy):
    field, tool = copy("a"), casatools.image()
    polclean(imagename=field, niter=2)
    tool.open(f"{field}.model")
    with pytest.raises(InputError, match=r"model is open in this CASA process"):
        polclean(imagename=field, niter=2)
    tool.close()
    flux = polclean(imagename=field, niter=2)["summaryminor"][0][0][1]["modelFlux"][0]
    assert imstat(f"{field}.model", stokes="Q")["sum"][0] == pytest.approx(flux, rel=1e-5)
