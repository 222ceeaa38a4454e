import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from benchmarks.visibilities import fields, rm_grids
from benchmarks.visibilities.fields import CELL, SIZE, Run, observe, saved
from polclean.cli import cab
from polclean.diagnostics.report import paper_figure
from polclean.engine import convolve
from polclean.errors import InputError
from polclean.images import Header, create_image
from tests.support import require_module

LIGHT = 299_792_458.0
SKY, ROWS = rm_grids.own_field(0)

# RM-Tools 1.5 files its model under a key of sys.modules that is no string, and bilby 2.8 lists
# them.
QU_FIT = """
import bilby, numpy
from RMtools_1D.do_QUfit_1D_mnest import run_qufit
bilby.core.sampler.loaded_modules_dict = dict
run_qufit(numpy.loadtxt("a.dat").T, 1, sampler="nestle", nlive=100, prefixOut="a")
"""


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid")
    return Run(folder / "a", vis=saved(folder / "a.uvfits", ROWS), full=True)


def rows_of(run):
    return fits.getdata(run.summary["products"]["catalogue"])


def test_one_option_gives_a_catalogue_that_is_the_truth_within_its_errors(grid):
    score = rm_grids.scored(grid.summary["settings"]["out"], SKY, fields.beam)
    assert score.found.mean() >= 0.97
    assert (score.false, score.unpolarised_with_rm) == (0, 0)
    assert score.is_complex.mean() <= 0.05
    for pulls, _ in score.pulls.values():
        assert len(pulls) > 20
        assert 0.5 < np.mean(abs(pulls) < 1) < 0.92
    assert grid.summary["catalogue"]["sources"] == len(rows_of(grid))


def test_the_cab_has_an_output_for_each_product(grid, galaxy):
    written = {key for run in (grid, galaxy) for key in run.summary["products"]}
    assert written - {key for key, _ in cab.PRODUCTS.values()} == {"summary"}


def test_places_are_within_their_errors_and_points_have_no_size(grid):
    rows = rows_of(grid)
    own = rows[np.hypot(SKY.y[:, None] - rows["y"], SKY.x[:, None] - rows["x"]).argmin(axis=1)]
    ra, dec = fields.direction_of(SKY.y, SKY.x)
    apart = np.hypot((own["ra"] - ra) * np.cos(np.radians(dec)), own["dec"] - dec)
    assert np.mean(apart < 4 * own["pos_err"]) > 0.9
    assert np.mean(rows["size_maj"] < 4 * rows["size_err"]) > 0.9
    np.testing.assert_allclose(
        own["beamdist"][:9] * 3600 / CELL, np.hypot(SKY.y - 64, SKY.x - 64)[:9], atol=0.1
    )


def test_a_source_without_p_has_a_limit_and_no_rm(grid):
    rows = rows_of(grid)
    is_blank = np.isnan(rows["polint"])
    assert 10 < is_blank.sum() < len(rows) - 10
    assert np.isnan(rows["rm"][is_blank]).all()
    assert (np.isfinite(rows["polint_limit"]) == is_blank).all()
    assert set(rows["complex_flag"][is_blank]) == {"U"}


def test_rmtable_reads_it_with_all_its_columns_units_and_words(grid, capsys):
    require_module("rmtable")
    from rmtable import RMTable

    table = RMTable.read(grid.summary["products"]["catalogue"])
    assert table.colnames[: len(table.standard_columns)] == table.standard_columns
    for name in table.standard_columns:
        assert (table[name].unit or "") == (table.standard_units[name] or ""), name
    table.verify_limits()
    table.verify_standard_strings()
    said = capsys.readouterr().out
    assert "All columns conform" in said and "No problems found" in said, said


def test_polspectra_reads_the_spectra_and_rm_tools_fits_one(grid, tmp_path):
    for name in ("polspectra", "RMtools_1D", "bilby", "tkinter"):
        require_module(name)
    import polspectra

    spectra, rows = polspectra.from_FITS(grid.summary["products"]["spectra"]), rows_of(grid)
    assert spectra.Nrows == len(rows)
    number = int(np.nanargmin(abs(rows["polint"] / rows["polint_err"] - 12)))
    names = ["freq", *(f"stokes{name}{end}" for end in ("", "_error") for name in "IQU")]
    data = np.array([spectra[name][number] for name in names])
    np.savetxt(tmp_path / "a.dat", data.T)
    done = subprocess.run([sys.executable, "-c", QU_FIT], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    fit = json.loads((tmp_path / "a_m1_nestle.json").read_text())
    found = dict(zip(fit["parNames"], fit["values"], strict=True))
    assert found["RM_radm2"] == pytest.approx(rows["rm"][number], abs=float(rows["rm_err"][number]))
    assert found["fracPol"] == pytest.approx(rows["fracpol"][number], rel=0.05)


def test_the_report_opens_with_what_was_found_and_has_the_sources(grid):
    page = Path(f"{grid.summary['settings']['out']}.report.html").read_text()
    places = [
        page.index(words)
        for words in (
            "The catalogue has",
            "at the noise",
            "Leakage is taken",
            "The brightest 12",
            "Cleaned by",
        )
    ]
    assert places == sorted(places)
    assert "± 0.0<" not in page
    assert "gain = " not in page


def cube(folder, hz, total, p, sigma, size=48, width=4.0, exact=None):
    """`total` and `p` are [channel, y, x] in Jy/pixel. The pixel `exact` gets no noise."""
    y, x = np.mgrid[-size:size, -size:size]
    psf, rng = np.exp2(-4 * (y**2 + x**2) / width**2), np.random.default_rng(0)
    header = Header.simple((size, size), 1 / 3600, frequencies=list(hz), stokes="IQU")
    with create_image(folder / "dirty.fits", "fits", header, unit="Jy/beam") as file:
        for n, (i, own, noise) in enumerate(
            zip(total, p, np.broadcast_to(sigma, len(hz)), strict=True)
        ):
            for index, part in enumerate((i, own.real, own.imag)):
                rough = convolve(rng.normal(size=(size, size)), psf**2)
                if exact:
                    rough -= rough[exact] * convolve(spot(*exact, size=size), psf)
                image = convolve(part, psf) + rough * noise / np.linalg.norm(psf**2)
                file.write(image.astype(np.float32), n, index)
    like = Header.simple(psf.shape, 1 / 3600, frequencies=[hz[0]], stokes="Q")
    with create_image(folder / "psf.fits", "fits", like, unit="") as file:
        file.write(psf.astype(np.float32), 0, 0)
    return {"image": folder / "dirty.fits", "psf": folder / "psf.fits"}


def spot(y, x, fwhm=0.1, size=48):
    rows, columns = np.indices((size, size))
    shape = np.exp2(-4 * ((rows - y) ** 2 + (columns - x) ** 2) / fwhm**2)
    return shape / shape.sum()


HZ = np.linspace(1e9, 2e9, 24)
SQUARES = (LIGHT / HZ)[:, None, None] ** 2
STEEP = (HZ[:, None, None] / 1.5e9) ** -0.8


@pytest.mark.parametrize(
    ("name", "rm", "error", "flag"),
    [
        ("QU_20231028", -3.68, 0.16, "N"),
        ("WAPITI_20230923", -4.47, 0.14, "N"),
        ("WAPITI_20231006", None, 0, "Y"),
    ],
)
def test_real_spectra_give_their_observers_rms(data, tmp_path, name, rm, error, flag):
    hz, i, q, u, _, _, sigma, *_ = np.loadtxt(data / f"spectra/SwiftJ1727_{name}.txt").T
    total, p = (np.multiply.outer(one, spot(16, 16, size=32)) for one in (i, q + 1j * u))
    inputs = cube(tmp_path, hz, total, p, sigma, size=32, exact=(16, 16))  # It has its own noise.
    run = Run(tmp_path / "a", full=True, report=False, faraday_range="-600,600", **inputs)
    row = rows_of(run)[0]
    assert row["complex_flag"] == flag
    if rm:
        assert row["rm"] == pytest.approx(rm, abs=error)
        assert error / 2 < row["rm_err"] < 2 * error


def test_a_blend_gives_two_rows_with_their_own_fluxes_and_rms(tmp_path):
    one, other = spot(24, 22), spot(24, 25) * 0.5
    p = 0.1 * STEEP * (one * np.exp(2j * 20 * SQUARES) + other * np.exp(-2j * 35 * SQUARES))
    run = Run(
        tmp_path / "a",
        full=True,
        report=False,
        **cube(tmp_path, HZ, STEEP * (one + other), p, 1e-4),
    )
    rows = rows_of(run)
    np.testing.assert_allclose(
        rows["stokesI"] * (rows["reffreq_I"] / 1.5e9) ** 0.8, [1, 0.5], rtol=0.02
    )
    np.testing.assert_allclose(rows["rm"], [20, -35], atol=0.3)
    np.testing.assert_allclose(rows["fracpol"], 0.1, rtol=0.02)
    assert list(rows["island"]) == [1, 1]
    assert list(rows["complex_flag"]) == ["N", "N"]
    assert "leaves out the primary beam" in run.summary["inputs"]["left_out"][0]


@pytest.fixture(scope="module")
def galaxy(tmp_path_factory):
    """Two lobes, of which the east one is depolarised, and a source that only P has."""
    folder, (east, west) = tmp_path_factory.mktemp("galaxy"), (spot(24, 17, 6), spot(24, 30, 6))
    turn = np.exp(2j * (np.radians(30) + 40 * SQUARES))
    p = 0.2 * STEEP * turn * (east * np.exp(-2 * 8**2 * SQUARES**2) + west + 0.02 * spot(6, 40))
    regions = "image\ncircle(18,25,7.5)\ncircle(25,25,16)"
    inputs = cube(folder, HZ, STEEP * (east + west), p, 1e-4)
    return Run(folder / "a", full=True, report=False, apertures=regions, **inputs)


def test_an_extended_source_has_a_row_for_each_peak_with_its_size(galaxy):
    *lobes, alone = rows_of(galaxy)
    east, west = sorted(lobes, key=lambda row: row["x"])
    assert east["island"] == west["island"] != alone["island"]
    assert west["size_maj"] * 3600 == pytest.approx(6, abs=0.4)
    assert west["total_flux"] == pytest.approx((west["reffreq_I"] / 1.5e9) ** -0.8, rel=0.02)
    assert (east["complex_flag"], west["complex_flag"]) == ("Y", "N")
    assert east["rm_width"] == pytest.approx(8, abs=0.5)
    assert np.isnan([alone["stokesI"], alone["fracpol"]]).all()
    assert (alone["x"], alone["rm"]) == pytest.approx((40, 40), abs=0.5)


def test_the_maps_have_the_fraction_and_burns_dispersion(galaxy):
    loss = np.exp(-2 * 8**2 * (LIGHT / galaxy.hz("rm_fraction")) ** 4)
    np.testing.assert_allclose(galaxy["rm_fraction"][24, [17, 30]], [0.2 * loss, 0.2], rtol=0.02)
    np.testing.assert_allclose(galaxy["rm_dispersion"][24, [17, 30]], [8, 0], atol=0.7)
    assert 0 < galaxy["rm_dispersion_error"][24, 17] < 0.1


def test_apertures_give_sums(galaxy):
    east, both = Table.read(galaxy.summary["products"]["apertures"])
    assert both["stokesI"] == pytest.approx(2 * (both["reffreq_I"] / 1.5e9) ** -0.8, rel=0.01)
    assert (east["rm"], east["derot_polangle"]) == pytest.approx((40, 30), abs=0.5)
    assert east["spectral_index"] == pytest.approx(-0.8, abs=0.01)


def test_an_apertures_error_is_the_scatter_of_blank_sky(tmp_path):
    total = spot(8, 8, size=160)[None]
    places = [(x, y) for x in range(30, 160, 18) for y in range(12, 160, 18)]
    regions = "image\n" + "\n".join(f"circle({x},{y},6)" for x, y in places)
    inputs = cube(tmp_path, [1e9], total, 0.1j * total, 1e-3, size=160)
    run = Run(tmp_path / "a", apertures=regions, stokes="IQU", **inputs)
    rows = Table.read(run.summary["products"]["apertures"])
    assert len(rows) == len(places)
    assert np.std(rows["stokesI"] / rows["stokesI_err"]) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("colour", ["poli", "rm", "fraction", "alpha"])
def test_the_bands_figure_has_the_intrinsic_magnetic_field(galaxy, colour):
    axes = paper_figure(galaxy.summary["settings"]["out"], colour=colour).axes[0]
    assert any("B vectors, derotated" in text.get_text() for text in axes.texts)
    lines = np.array(
        next(one for one in axes.collections if hasattr(one, "get_segments")).get_segments()
    )
    dx, dy = (lines[:, 1] - lines[:, 0]).T
    assert np.median(np.degrees(np.arctan2(-dx, dy)) % 180) == pytest.approx(120, abs=1)
    expected = {"rm": 40, "fraction": 0.2, "alpha": -0.8}.get(colour)
    if expected:
        assert np.percentile(axes.images[0].get_array().compressed(), 70) == pytest.approx(
            expected, rel=0.05
        )


def test_with_one_frequency_the_bands_columns_are_blank(tmp_path):
    total = (spot(20, 20) + 0.1 * spot(30, 35))[None]
    run = Run(tmp_path / "a", full=True, **cube(tmp_path, [1e9], total, 0.02j * total, 1e-3))
    bright, faint = rows = rows_of(run)
    assert np.isnan(
        [rows[name] for name in ("rm", "spectral_index", "derot_polangle", "sigma_add")]
    ).all()
    assert (bright["fracpol"], bright["polangle"]) == pytest.approx((0.02, 45), rel=0.12)
    assert "the RMs: the input has one channel" in run.summary["inputs"]["left_out"][0]
    assert faint["polint_limit"] == pytest.approx(4e-3, rel=0.25)


def test_noise_gives_an_empty_catalogue(tmp_path):
    nothing = np.zeros((8, 48, 48))
    run = Run(tmp_path / "a", full=True, **cube(tmp_path, HZ[:8], nothing, nothing + 0j, 1e-3))
    assert len(rows_of(run)) == 0


def test_the_users_own_options_win_and_what_the_data_lack_is_named(tmp_path):
    rows = observe(SKY[:2], hz=fields.HZ[:2])
    vis = saved(tmp_path / "a.uvfits", rows, telescope="MINE")
    run = Run(tmp_path / "a", vis=vis, full=True, stokes="QU", report=False, catalogue=False)
    assert {"total", "catalogue", "leakage", "pb"}.isdisjoint(run.summary["products"])
    assert {"noise", "rm"} <= run.summary["products"].keys()
    (line,) = run.summary["inputs"]["left_out"]
    assert "the primary beam" in line and "'MINE'" in line
    assert not (tmp_path / "a.report.html").exists()


def test_an_aperture_off_the_image_is_refused_before_the_clean(tmp_path):
    vis = saved(tmp_path / "a.uvfits", observe(SKY[:1], hz=fields.HZ[:2]))
    with pytest.raises(InputError, match="Region 2 of `apertures` has no pixel"):
        Run(tmp_path / "a", vis=vis, apertures=f"image; circle(9,9,3); circle({3 * SIZE},9,3)")
