"""`faraday` on files: its products, and what other programs make of them."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

import polclean
from polclean import InputError
from polclean.diagnostics.report.faraday import Spectra, brightest_sources
from polclean.diagnostics.report.saved_run import FinishedRun
from polclean.pipeline import beams
from tests.engine.algorithms.faraday.cubes import (
    BAND_SIGMA,
    HZ,
    PSFS,
    SIZE,
    flux_near,
    observe,
    sky_of,
    spectrum,
)
from tests.pipeline.fields import header_of, polarised, read, write
from tests.support import require_module
from tests.visibilities import observations
from tests.walkthrough import walk_through

SOURCES = {(10, 12): (100, 37, 0.3), (28, 29): (25, -143, 1.0)}
SKY = sky_of({at: spectrum(*source) for at, source in SOURCES.items()})


def files(folder, dirty=None, hz=HZ):
    dirty = observe(SKY) if dirty is None else dirty
    cubes = {"q": dirty.real, "u": dirty.imag, "psf": PSFS}
    return {
        name: write(
            folder / name, cube[: len(hz)], name.upper()[0].replace("P", "Q"), frequencies=hz
        )
        for name, cube in cubes.items()
    } | {"out": str(folder / "out"), "faraday": True, "threads": 1}


def maps_of(summary):
    keys = ("rm", "rm_error", "rm_peak", "rm_angle", "rm_angle_error")
    return [read(summary["products"][key])[0, 0] for key in keys]


def assert_sources_are_mapped(summary, slack=3):
    rm, error, peak, angle, angle_error = maps_of(summary)
    for at, (snr, depth, turn) in SOURCES.items():
        assert abs(rm[at] - depth) < 3 * error[at]
        assert abs(angle[at] - np.degrees(turn)) < 3 * angle_error[at]
        assert peak[at] / BAND_SIGMA == pytest.approx(snr, abs=slack)


def rm_tools(module, *arguments):
    require_module("RMtools_3D")
    command = [sys.executable, "-m", f"RMtools_3D.{module}", *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True)


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    return polclean.run(
        **files(tmp_path_factory.mktemp("faraday")), faraday_cube=True, rmtools=True
    )


def test_the_maps_have_the_sources_one_beam_and_their_units(summary):
    assert_sources_are_mapped(summary)
    headers = [header_of(summary["products"][key]) for key in ("rm", "rm_peak", "rm_angle")]
    assert [header.unit for header in headers] == ["rad/m2", "Jy/beam", "deg"]
    majors = [plane["beam"]["major_arcsec"] for plane in summary["planes"]]
    assert min(majors) < headers[1].beam().major * 3600 < max(majors)
    assert ndimage.label(np.isfinite(maps_of(summary)[0]))[1] in (2, 3)


def test_the_table_gives_each_component_on_the_sky(summary):
    table = Table.read(summary["products"]["components"])
    assert len(table) == summary["faraday"]["components"] and table["depth"].unit == "rad/m2"
    near = table[np.hypot(table["x"] - 12, table["y"] - 10) < 2]
    where = header_of(summary["products"]["rm"]).wcs.pixel_to_world_values(12, 10)
    assert np.allclose([near["ra"][0], near["dec"][0]], where, rtol=0, atol=0.1 / 3600)
    flux = (near["q"] + 1j * near["u"]).sum()
    expected = 100 * BAND_SIGMA * np.exp(2j * (0.3 + 37 * table.meta["reference_m2"]))
    assert abs(flux - expected) < 8 * BAND_SIGMA


def test_the_rmsf_peaks_at_one_with_the_stated_width(summary):
    depth, real, imaginary = np.loadtxt(summary["products"]["rmsf"]).T
    assert real[depth == 0] == pytest.approx(1)
    half = np.interp(summary["faraday"]["resolution_rad_m2"] / 2, depth, np.hypot(real, imaginary))
    assert half == pytest.approx(0.5, abs=0.07)


def test_rm_tools_reads_the_faraday_cube_and_finds_the_same_peaks(summary, tmp_path):
    products = summary["products"]
    assert fits.getheader(products["fdf.abs"])["CTYPE3"] == "FDEP"
    rm_tools("RMpeakfit_3D", products["fdf.abs"], products["rmtools.frequencies"], tmp_path / "fit")
    theirs = [
        fits.getdata(tmp_path / f"fit{name}.fits")
        for name in ("phiPeakPIfit_rm2", "ampPeakPIfitEff", "polAngle0Fit_deg")
    ]
    rm, _, peak, angle, _ = maps_of(summary)
    for at in SOURCES:
        assert theirs[0][at] == pytest.approx(rm[at], abs=1)
        assert theirs[1][at] == pytest.approx(peak[at], rel=0.02)
        assert theirs[2][at] == pytest.approx(angle[at], abs=3)


def test_a_second_run_replaces_the_products_and_retires_the_cube(tmp_path):
    first = polclean.run(**files(tmp_path), faraday_cube=True, format="casa")
    keywords = {k: first["settings"][k] for k in ("q", "u", "psf", "out", "faraday")}
    second = polclean.run(**keywords, overwrite=True, restoring_beam="common", format="miriad")
    assert not Path(first["products"]["fdf.abs"]).exists()
    assert_sources_are_mapped(second, slack=4)
    assert second["faraday"]["beam"] == second["common_beam"]


@pytest.mark.parametrize("normalisation", ["flat-sky", "flat-noise"])
def test_a_primary_beam_that_narrows_with_frequency_is_taken_out(tmp_path, normalisation):
    radius = np.hypot(*np.indices((SIZE, SIZE)) - SIZE // 2)
    pb = np.exp(-((radius * HZ[:, None, None] / 1.4e9 / 16) ** 2))
    dirty = observe(SKY * pb) / (pb if normalisation == "flat-sky" else 1)
    keywords = files(tmp_path, dirty) | {"pb": write(tmp_path / "pb", pb, unit="", frequencies=HZ)}
    summary = polclean.run(**keywords, normalisation=normalisation, pbcor=True, pb_limit=0.1)
    assert_sources_are_mapped(summary, slack=6)
    true = SKY * (1 if normalisation == "flat-sky" else pb)
    error = flux_near(polarised(summary, "model") - true, 10, 12)
    assert np.sqrt(np.mean(np.abs(error) ** 2)) < 8 * BAND_SIGMA


def test_what_the_channels_cannot_do_is_refused_before_anything_is_written(tmp_path):
    keywords = files(tmp_path)
    with pytest.raises(InputError, match="2 or more frequencies, and there are 1"):
        polclean.run(**keywords, channels="3")
    with pytest.raises(InputError, match="hold only ±373"):
        polclean.run(**keywords, faraday_range="-400,0")
    assert not list(tmp_path.glob("out*"))


def test_visibilities_are_cleaned_in_depth_with_major_cycles(tmp_path):
    from polclean.diagnostics.simulate import simulate

    observation = {"telescope": "vla", "hours": 3, "scans": 1, "bandwidth": 0.5, "channels": 24}
    sky = {"sky": "points", "snr": 30, "rotation_measure": 60, "size": 48}
    made = simulate(**observation, **sky, visibilities="uvfits", out=tmp_path / "sim")
    grid = {"size": 48, "cell": f"{made['cell_arcsec']}arcsec", "channels_out": 24}
    summary = polclean.run(vis=made["products"]["vis"], **grid, faraday=True, out=tmp_path / "out")
    assert {plane["stop_reason"] for plane in summary["planes"]} == {"threshold"}
    rm, error, peak, *_ = maps_of(summary)
    brightest = np.unravel_index(np.nanargmax(peak), peak.shape)
    assert abs(rm[brightest] - 60) < 3 * error[brightest] < 1
    assert summary["faraday"]["components"] and summary["planes"][0]["major_cycles"]


def test_flags_and_a_gap_within_the_planes_bias_no_rm(tmp_path):
    hz = 1e9 + 5e6 * np.r_[0:30, 60:94]
    rows = observations.observe(frequencies=hz, noise=0.05, sky=[(0, 0, 0, 1, 0, 0)])
    within = (299_792_458 / (hz[:, None] + 5e6 * np.linspace(-0.45, 0.45, 10))) ** 2
    turns = np.exp(2j * (0.4 - 150 * within)).mean(axis=1)
    rows.data[..., 1:3] += np.stack([turns, turns.conj()], -1) - 1
    rows.flags[:, [0, 1, 2, 4, 5, 8, 9, 10, 14, 15, 40, 41]] = True
    vis = observations.write(tmp_path / "a.ms", rows, channel_width=5e6)
    keywords = {"vis": vis, **observations.GRID, "channels_out": 16, "faraday": True, "threads": 1}
    summary = polclean.run(**keywords, out=tmp_path / "out", rmtools=True)
    rm, error, peak, angle, _ = (image[24, 24] for image in maps_of(summary))
    assert abs(rm + 150) < 3 * error < 0.2
    assert (peak, angle) == (pytest.approx(1, abs=0.01), pytest.approx(np.degrees(0.4), abs=0.5))
    listed = np.loadtxt(summary["products"]["rmtools.frequencies"])
    assert listed[1] == pytest.approx(hz[[3, 6]].mean(), abs=5e5)
    assert not ((listed > hz[29]) & (listed < hz[30])).any()
    assert header_of(summary["products"]["image"]).frequencies == pytest.approx(listed)
    polclean.run(**keywords, out=tmp_path / "again", start_model=tmp_path / "out", niter=0)


@pytest.mark.parametrize(("depth", "wanted"), [(-143, (-50, 100)), (650, None), (1500, None)])
def test_a_source_beyond_the_depths_is_blank_with_a_warning(tmp_path, depth, wanted):
    sky = sky_of({(10, 12): spectrum(100, 37), (28, 29): spectrum(1000, depth)})
    summary = polclean.run(**files(tmp_path, observe(sky)), faraday_range=wanted)
    rm, error, peak, *_ = maps_of(summary)
    assert np.isnan(rm[27:30, 28:31]).all() and abs(rm[10, 12] - 37) < 4 * error[10, 12]
    assert np.nanmax(peak) < 110 * BAND_SIGMA
    assert any("lies beyond the depths" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("beam", ["common", "narrow"])
def test_no_channel_is_lost_to_the_restoring_beam(tmp_path, summary, beam):
    if beam == "narrow":
        beam = "{major_arcsec}arcsec,{minor_arcsec}arcsec,{pa_deg}deg".format(
            **summary["planes"][-5]["beam"]
        )
    other = polclean.run(**files(tmp_path), restoring_beam=beam)
    assert other["faraday"]["channels"] == list(range(len(HZ)))
    assert maps_of(other)[2][10, 12] == pytest.approx(100 * BAND_SIGMA, rel=0.05)


def test_all_five_sources_of_a_tclean_cube_have_their_rm_and_that_of_rm_tools(data, tmp_path):
    out = tmp_path / "out"
    summary = polclean.run(image=data / "cube/faraday", faraday=True, rmtools=True, out=out)
    exports = [summary["products"][f"rmtools.{name}"] for name in ("q", "u", "frequencies")]
    rm_tools("do_RMsynth_3D", *exports, "-d", 1, "-l", 150, "-R", "-o", "theirs_")
    theirs = np.squeeze(fits.getdata(tmp_path / "theirs_FDF_peakRM.fits"))
    rm, error, *_ = maps_of(summary)
    for _, east, north, *_, depth in np.loadtxt(data / "cube/sky.txt"):
        at = round(64 + north / 3.5), round(64 - east / 3.5)
        assert abs(rm[at] - depth) < 2 * error[at]
        assert abs(rm[at] - theirs[at]) < 1 + error[at]


def test_the_walk_through_ends_on_a_report_with_the_rm_map(tmp_path):
    assert re.search(r"median RM 1(19|20|21),", walk_through("docs/faraday.md", tmp_path))
    page = (tmp_path / "clean.report.html").read_text()
    assert {"rm-map", "rmsf", "faraday-sources"} <= set(re.findall('<figure id="(.*?)">', page))


def test_the_report_draws_the_spectra_that_went_in(summary):
    with FinishedRun(summary["settings"]["out"]) as run:
        beam = beams.to_pixels(beams.from_record(summary["faraday"]["beam"]), run.header)
        pixels = brightest_sources(run.single("rm_peak"), beam)
        spectra = Spectra.read(run, pixels, beam)
    assert pixels[:2] == list(SOURCES)
    assert np.abs(spectra.model[:, 0] - SKY[:, 10, 12]).max() < 6 * BAND_SIGMA
    assert np.abs(spectra.data[:, 0] - observe(SKY)[:, 10, 12]).max() < 10 * BAND_SIGMA


def test_a_report_says_so_when_nothing_is_detected(tmp_path):
    summary = polclean.run(**files(tmp_path, observe(0 * SKY)), nsigma=6, report=True)
    assert summary["faraday"]["detected_pixels"] == summary["faraday"]["components"] == 0
    assert "0 pixels, above" in (tmp_path / "out.report.html").read_text()
