"""A wide band in one plane, from visibilities that are direct sums over sources with spectra."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import polclean
from polclean import InputError
from polclean.diagnostics.simulate import simulate
from polclean.pipeline import beams, troubled
from polclean.pipeline.execution.dispatch import Execution
from polclean.pipeline.inputs.visibilities import VisibilityInputs
from polclean.visibilities.stokes import replace_stokes
from tests.pipeline.fields import header_of, read
from tests.support import require_module
from tests.visibilities.observations import CIRCULAR, LIGHT, LINEAR, observe, phase, write
from tests.walkthrough import walk_through

CELL, SIZE = np.radians(0.06), 64
OPTIONS = {"size": SIZE, "cell": "0.06deg", "weighting": "natural", "stokes": "IQU", "threads": 1}
HZ = np.linspace(1e9, 1.8e9, 40)


class Source(NamedTuple):
    east: int
    north: int
    flux: float
    alpha: float
    rm: float
    #: Of Stokes I. P is 10%.
    circular: float = 0.0

    @property
    def at(self):
        return SIZE // 2 + self.north, SIZE // 2 - self.east

    def total(self, hz):
        return self.flux * (hz / 1.4e9) ** self.alpha

    def p(self, hz, width=0.0):
        square = (LIGHT / hz) ** 2
        loss = np.sinc(self.rm * 2 * square * width / hz / np.pi)
        return 0.1 * self.total(hz) * np.exp(2j * (0.4 + self.rm * square)) * loss


SOURCES = [Source(9, 14, 10.0, -2.5, 120.0), Source(-17, -5, 3.0, 0.6, -260.0, 0.05)]


def rows_of(sources=SOURCES, hz=HZ, noise=0.1, correlations=CIRCULAR, seed=0):
    width = hz[1] - hz[0]
    rows = observe(correlations, hz, times=12, noise=noise, sky=[(0, 0, 0, 0, 0, 0)], seed=seed)
    sky = np.zeros_like(rows.data)
    stokes = dict.fromkeys("IQUV", 0)
    for source in sources:
        wave = np.exp(1j * phase(rows.uvw, hz, source.east * CELL, source.north * CELL))
        total, p = source.total(hz), source.p(hz, width)
        for name, flux in zip(
            "IQUV", (total, p.real, p.imag, source.circular * total), strict=True
        ):
            stokes[name] = stokes[name] + wave * flux
    replace_stokes(sky, correlations, stokes)
    return replace(rows, data=rows.data + sky, weights=np.ones(sky.shape))


def observed(path, *arguments, **keywords):
    rows = rows_of(*arguments, **keywords)
    return write(path, rows, channel_width=rows.frequencies[1] - rows.frequencies[0])


def run(vis, out="clean", **options):
    return polclean.run(vis=vis, out=vis.with_name(out), **OPTIONS | options)


def one(summary, key):
    return read(summary["products"][key])[0]


def assert_sky_is_found(summary, sources=SOURCES, tolerance=0.02):
    hz, (i, q, u, *_) = summary["planes"][0]["frequency_hz"], one(summary, "image")
    assert [plane["stop_reason"] for plane in summary["planes"]].count("threshold") > 1
    for source in sources:
        at = source.at
        assert i[at] == pytest.approx(source.total(hz), rel=tolerance / 4)
        assert q[at] + 1j * u[at] == pytest.approx(source.p(hz), rel=tolerance)
        for key, truth in (("rm", source.rm), ("alpha", source.alpha)):
            assert abs(one(summary, key)[0][at] - truth) < 4 * one(summary, f"{key}_error")[0][at]


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    require_module("casacore")
    path = observed(tmp_path_factory.mktemp("wide") / "a.ms")
    return run(path, stokes="IQUV", save_model=True, maps="all", report=True)


def test_the_one_plane_is_the_sky_at_the_frequency_in_its_header(summary):
    assert_sky_is_found(summary)
    assert summary["warnings"] == []
    (hz,) = header_of(summary["products"]["image"]).frequencies
    assert hz == summary["planes"][0]["frequency_hz"] == pytest.approx(HZ.mean())
    assert one(summary, "image")[3][SOURCES[1].at] == pytest.approx(
        0.05 * SOURCES[1].total(hz), 0.03
    )
    np.testing.assert_array_equal(one(summary, "total")[0], one(summary, "image")[0])
    assert one(summary, "polf")[0][SOURCES[0].at] == pytest.approx(0.1, rel=0.02)


def test_the_residuals_are_at_the_thermal_noise_that_the_summary_gives(summary):
    thermal = 0.1 / np.sqrt(2 * 28 * 12 * len(HZ))
    assert [plane["noise_jy"] for plane in summary["planes"]] == pytest.approx([thermal] * 3, 0.05)
    assert one(summary, "residual").std(axis=(1, 2)) == pytest.approx([thermal] * 4, rel=0.2)


def test_a_steep_source_is_thin_in_depth_because_p_follows_i(summary):
    from astropy.table import Table

    table = Table.read(summary["products"]["components"])
    near = table[np.hypot(table["y"] - SOURCES[0].at[0], table["x"] - SOURCES[0].at[1]) < 5]
    flux = np.hypot(near["q"], near["u"])
    assert np.average(near["alpha"], weights=flux) == pytest.approx(-2.5, abs=0.05)
    # The data cannot tell how flux is spread within the beam, so each depth's is added up.
    depths, places = np.unique(near["depth"], return_inverse=True)
    power = np.bincount(places, near["q"]) ** 2 + np.bincount(places, near["u"]) ** 2
    assert power[abs(depths - 120) > summary["faraday"]["step_rad_m2"]].sum() < 0.04 * power.sum()


def saved_error(path, truth):
    from casacore import tables

    with tables.table(str(path), ack=False) as table:
        error = np.abs(table.getcol("MODEL_DATA") - truth.data)
    return np.sqrt(np.mean(error**2, axis=(0, 2))).max()


def test_the_saved_model_has_each_channel_at_its_own_frequency(summary):
    assert saved_error(summary["inputs"]["vis"], rows_of(noise=0)) < 0.02


def test_a_cube_has_the_same_stokes_i_and_saves_spectra_within_its_planes(tmp_path):
    sources = [source._replace(rm=source.rm / 3) for source in SOURCES]
    path = observed(tmp_path / "a.ms", sources)
    summary = run(path, stokes="IQUV", channels_out=10, faraday=True, save_model=True, workers=1)
    (hz,) = header_of(summary["products"]["total"]).frequencies
    for source in sources:
        assert one(summary, "total")[0][source.at] == pytest.approx(source.total(hz), rel=0.005)
        assert one(summary, "alpha")[0][source.at] == pytest.approx(source.alpha, abs=0.02)
    assert saved_error(path, rows_of(sources, noise=0)) < 0.02


def test_a_start_model_brings_its_spectra(summary, tmp_path):
    """With no iteration, it leaves noise in other data of the same sky."""
    path, start = observed(tmp_path / "b.uvfits", seed=1), summary["settings"]["out"]
    again = run(path, start_model=start, niter=0)
    assert one(again, "residual").std() < 2 * again["planes"][0]["noise_jy"]
    assert again["faraday"]["components"] == summary["faraday"]["components"]
    assert_sky_is_found(run(path, "on", start_model=start))


def test_the_report_has_the_rm_and_the_spectral_index(summary):
    page = Path(f"{summary['settings']['out']}.report.html").read_text()
    assert "rm-map" in page and "alpha-map" in page and "not shown" not in page


@pytest.mark.parametrize(
    ("hz", "width", "rm"),
    [
        (np.array([4.6e9, 4.9e9, 5.2e9, 5.5e9]), 3e8, 400.0),
        (np.array([4.0e9, 5.0e9]), 1e8, -200.0),
        (np.array([224e9, 226e9, 240e9, 242e9]), 2e9, 4e5),
    ],
    ids=["four IFs", "two IFs", "two sidebands"],
)
def test_few_channels_give_a_slope(tmp_path, hz, width, rm):
    require_module("casacore")
    source, scale = SOURCES[0]._replace(rm=rm, alpha=-0.8), hz.mean() / 1.4e9
    source = source._replace(flux=10 / scale**source.alpha)
    rows = observe(LINEAR, hz, times=24, noise=0.1, sky=[(0, 0, 0, 0, 0, 0)])
    rows.uvw[:] /= scale
    wave, p = np.exp(1j * phase(rows.uvw, hz, 9 * CELL, 14 * CELL)), source.p(hz, width)
    sky = np.zeros_like(rows.data)
    replace_stokes(
        sky, LINEAR, {"I": wave * source.total(hz), "Q": wave * p.real, "U": wave * p.imag}
    )
    rows = replace(rows, data=rows.data + sky, weights=np.ones(sky.shape))
    assert_sky_is_found(run(write(tmp_path / "a.ms", rows, channel_width=width)), [source])


def test_a_source_beyond_the_depths_is_named_and_has_no_rm(tmp_path):
    far, hz = Source(9, 14, 10.0, -0.7, 1900.0), np.linspace(1.3e9, 1.6e9, 100)
    summary = run(observed(tmp_path / "a.uvfits", [far], hz), stokes="QU")
    assert summary["faraday"]["range_rad_m2"][1] == pytest.approx(1000, rel=0.1)
    named = summary["faraday"]["brightest_outside"]
    assert (named["y"], named["x"]) == far.at and named["depth_rad_m2"] == pytest.approx(
        1900, abs=50
    )
    assert np.isnan(one(summary, "rm")[0][far.at]) and "near 19" in " ".join(summary["warnings"])
    wider = run(tmp_path / "a.uvfits", "wider", stokes="QU", faraday_range="-2200,2200")
    assert one(wider, "rm")[0][far.at] == pytest.approx(1900, abs=1)


@pytest.mark.parametrize(("rm", "is_wide"), [(0.0, False), (500.0, True)])
def test_a_narrow_band_is_modelled_only_if_it_shows_rotation(tmp_path, rm, is_wide):
    source, lines = Source(3, 2, 10.0, -0.7, rm), []
    path = observed(tmp_path / "a.uvfits", [source], np.linspace(1.39e9, 1.41e9, 8))
    settings = polclean.settings.RunSettings(
        vis=path, out=str(tmp_path / "x"), **OPTIONS | {"stokes": "QU"}
    )
    summary = polclean.pipeline.run_with(settings, log=lambda *line: lines.append(line))
    said = [text for level, text in lines if "spectra are fitted" in text and level == logging.INFO]
    assert ("rm" in summary["products"], len(said), summary["warnings"]) == (is_wide, is_wide, [])
    assert one(summary, "poli")[0][source.at] == pytest.approx(1.0, rel=0.03)


@pytest.mark.parametrize("plain", [{"channels_out": 1}, {"faraday": False}, {"algorithm": "clark"}])
def test_the_plain_average_warns_only_of_a_spectrum_that_is_there(tmp_path, plain):
    flat = [source._replace(alpha=0.0, rm=0.0) for source in SOURCES]
    for name, sources, count in (("flat", flat, 0), ("steep", SOURCES, 2)):
        summary = run(observed(tmp_path / f"{name}.uvfits", sources), name, **plain)
        warnings = [line for line in summary["warnings"] if "plain average" in line]
        assert len(warnings) == count and "rm" not in summary["products"]
        assert all(f"`{next(iter(plain))}=" in line for line in warnings)


def test_a_run_that_is_stopped_after_stokes_i_resumes_with_its_maps(summary, tmp_path, monkeypatch):
    path, accept = observed(tmp_path / "a.uvfits"), Execution._accept

    def stop(self, finished, earlier=False):
        accept(self, finished, earlier)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Execution, "_accept", stop)
        run(path)
    resumed = run(path, resume=True)
    assert resumed["execution"]["planes_resumed"] == 1
    assert_sky_is_found(resumed)
    again = polclean.run(**resumed["settings"] | {"resume": False, "out": tmp_path / "again"})
    np.testing.assert_array_equal(one(again, "image"), one(resumed, "image"))


def test_channels_on_disk_a_mask_and_a_given_beam_and_noise_give_the_same_sky(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(VisibilityInputs, "joined_bytes", lambda *arguments: 2**60)
    path = observed(tmp_path / "a.uvfits")
    mask = "box[[10pix, 15pix], [58pix, 55pix]]"
    summary = run(path, mask=mask, restoring_beam="0.8deg,0.8deg,0deg", noise=7e-4)
    assert summary["execution"]["channels_on_disk"]
    assert summary["planes"][0]["noise_jy"] == pytest.approx(7e-4, rel=0.02)
    assert_sky_is_found(summary)
    assert not one(summary, "model")[:, :15].any()


def test_a_source_beyond_the_edge_is_taken_out_of_every_plane(tmp_path):
    sources = [SOURCES[0]._replace(flux=1.0), Source(-70, 20, 5.0, -1.0, 80.0)]
    summary = run(observed(tmp_path / "a.uvfits", sources, noise=0.3))
    for plane, residual in zip(summary["planes"], one(summary, "residual"), strict=False):
        assert plane["outlier"]["east_arcsec"] == pytest.approx(-70 * 216, rel=0.03)
        assert residual.std() < 1.5 * plane["noise_jy"]


@pytest.mark.parametrize("sources", [SOURCES, [Source(0, 0, 5.0, 0.0, 0.0)]], ids=["two", "flat"])
def test_a_noiseless_simulation_is_cleaned_and_ends_well(tmp_path, sources):
    summary = run(observed(tmp_path / "a.uvfits", sources, HZ[:16], noise=0), stokes="QU")
    assert not troubled(summary)
    hz, (q, u) = summary["planes"][0]["frequency_hz"], one(summary, "image")
    assert (q + 1j * u)[sources[0].at] == pytest.approx(sources[0].p(hz), rel=0.02)


def test_the_walk_through_ends_on_a_report_with_the_spectral_index(tmp_path):
    walk_through("docs/wide-band.md", tmp_path)
    assert "alpha-map" in (tmp_path / "clean.report.html").read_text()


def test_one_frequency_cannot_be_asked_for_depths(tmp_path):
    path = observed(tmp_path / "a.uvfits")
    with pytest.raises(InputError, match="two or more frequencies"):
        run(path, channels="3", faraday=True)
    with pytest.raises(InputError, match="hold only"):
        run(path, faraday_range="-5000,5000")


@pytest.fixture(scope="module")
def galaxy(tmp_path_factory):
    """Flat-spectrum lobes, nearly as large as the shortest baseline sees: results and truths."""
    folder = tmp_path_factory.mktemp("galaxy")
    made = simulate(
        out=folder / "sky", sky="lobes", seed=6, size=192, snr=60, hours=12, visibilities="uvfits"
    )
    grid = {"size": 192, "cell": f"{made['cell_arcsec']}arcsec"}
    summary = polclean.run(vis=made["products"]["vis"], out=folder / "clean", stokes="IQU", **grid)
    assert summary["planes"][0]["working_planes"] > 1
    q, u = read(made["products"]["sky"])[0]
    return summary["products"], q + 1j * u


def test_the_bowl_around_an_extended_source_is_not_taken_for_sky(galaxy):
    products, p = galaxy
    assert read(products["model"])[0, 0].sum() == pytest.approx(3 * abs(p).sum(), rel=0.05)


def test_a_thin_source_is_not_too_bright_in_the_middle_of_the_band(galaxy):
    products, p = galaxy
    header, (_, q, u) = header_of(products["poli"]), read(products["image"])[0]
    true = polclean.restore(p, 0 * p, beams.to_pixels(header.beam(), header))
    assert np.vdot(true, q + 1j * u).real / np.vdot(true, true).real == pytest.approx(1, abs=0.01)
