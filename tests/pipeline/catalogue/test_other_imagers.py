"""`full` with WSClean's major cycles, and with tclean's."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from benchmarks.visibilities import fields, rm_grids
from benchmarks.visibilities.fields import CELL, SIZE
from polclean.pipeline import read_summary
from tests.support import require_module, require_program

SKY, ROWS = rm_grids.own_field(1, 24)
TCLEAN = f"""
from polclean_casa import polclean_tclean
polclean_tclean(vis="a.ms", imagename="a", imsize={SIZE}, cell="{CELL}arcsec", specmode="cubedata",
                datacolumn="data", interpolation="nearest", full=True)
"""


def assert_right(folder):
    summary, rows = read_summary(folder / "a"), fits.getdata(folder / "a.catalogue.fits")
    score = rm_grids.score(rows, SKY, np.ones(len(SKY)), 2e-4, 4)
    assert summary["leakage"]["terms"]
    assert summary["leakage"]["rms"] == pytest.approx(0.017, abs=0.004)
    assert score.found.all()
    assert score.unpolarised_with_rm <= 1
    assert np.mean(abs(score.pulls["rm"][0]) > 3) < 0.15
    assert (folder / "a.report.html").exists()


def test_wsclean(tmp_path):
    require_program("wsclean")
    fields.saved(tmp_path / "a.ms", ROWS)
    imaging = (
        f"-name a -size {SIZE} {SIZE} -scale {CELL}asec -channels-out 16 -weight briggs 0.5 a.ms"
    )
    command = [sys.executable, "-m", "polclean", "wsclean", "--full", "--", *imaging.split()]
    subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.DEVNULL)
    assert_right(tmp_path)


def test_tclean_which_blanks_each_channel_at_its_own_radius(casa_env, tmp_path):
    require_module("casatasks")
    fields.saved(tmp_path / "a.ms", ROWS)
    subprocess.run([sys.executable, "-c", TCLEAN], cwd=tmp_path, env=casa_env, check=True)
    assert_right(tmp_path)
