"""Releases' runs from visibilities and in Faraday depth open whole, and can be finished."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import polclean
from polclean.diagnostics.report import write_report
from polclean.pipeline import read_summary
from tests.pipeline.fields import polarised
from tests.releases.record import HERE, LATER_RUNS
from tests.releases.test_stored import keys
from tests.support import require_module

pytestmark = [pytest.mark.usefixtures("stored"), pytest.mark.parametrize("release", ["0.2.0"])]


@pytest.fixture(params=LATER_RUNS)
def name(request):
    if request.param == "ms":
        require_module("casacore")
    return request.param


def test_a_summary_still_has_every_key_and_a_run_every_product(name):
    old = read_summary(name)
    new = polclean.run(**LATER_RUNS[name], out=f"{HERE}/{name}", overwrite=True)
    assert keys(old) - keys(new) == set()
    assert old["products"].items() <= new["products"].items()


def test_a_report_is_drawn_from_it(name):
    page = write_report(name).read_text()
    assert "data:image/png" in page and "is not shown" not in page


def test_a_finished_run_is_known_again(name, release):
    summary = polclean.run(**LATER_RUNS[name], out=f"{HERE}/{name}", resume=True)
    assert summary["polclean_version"] == release


def test_an_interrupted_run_finishes_as_the_whole_one_did(name, release):
    """Finished planes are kept. Another version's joined clean starts again."""
    old = read_summary(name)
    new = polclean.run(**LATER_RUNS[name], out=f"{HERE}/{name}-interrupted", resume=True)
    kept = [plane for plane in new["planes"] if plane["polclean_version"] == release]
    assert len(kept) == ("faraday" not in name)
    assert not Path(f"{name}-interrupted.partial").exists()
    noise = max(plane["noise_jy"] for plane in old["planes"])
    assert np.std(polarised(new, "image") - polarised(old, "image")) < 0.75 * noise
    if "faraday" in name:
        rm, then = (fits.getdata(one["products"]["rm"]) for one in (new, old))
        error = fits.getdata(old["products"]["rm_error"])
        assert np.nanmedian(np.abs(rm - then) / error) < 0.5


def test_its_model_is_a_start_model(name):
    old = read_summary(name)
    new = polclean.run(**LATER_RUNS[name], start_model=name, niter=0, out="on")
    noise = min(plane["noise_jy"] for plane in old["planes"])
    # Components with depths now also turn within each plane.
    most = (0.2 if "faraday" in name else 0.1) * noise
    assert np.abs(polarised(new, "residual") - polarised(old, "residual")).max() < most
