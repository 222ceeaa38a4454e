"""Bad visibilities lose weight and are named, and σ is the noise that the image has."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from astropy.io import fits

import polclean
from polclean.diagnostics.report import write_report
from tests.pipeline.fields import read
from tests.visibilities import tracks
from tests.visibilities.tracks import NOISE, observe

ROWS = observe()
THERMAL = NOISE / np.sqrt(2 * ROWS.data[..., 0].size)
HOURS = (ROWS.time - ROWS.time[0]) / 3600
#: Each fault's samples, and the words that name it.
FAULTS = {
    "antenna": ((ROWS.antennas == 4).any(axis=1), "antenna A4"),
    "baseline": ((ROWS.antennas == [2, 7]).all(axis=1), "baseline A2 - A7"),
    "time": ((HOURS > 2) & (HOURS < 2.5), "the scans from"),
    "channel": (np.broadcast_to(np.arange(8) == 3, (len(HOURS), 8)), "the channel at 5.0003 GHz"),
}


class Run(NamedTuple):
    summary: dict

    @property
    def plane(self):
        return next(one for one in self.summary["planes"] if one["stokes"] == "QU")

    @property
    def warnings(self):
        return " ".join(self.summary["warnings"])

    def image(self, kind="image"):
        q, u = read(self.summary["products"][kind])[0][-2:]
        return q + 1j * u

    def rms(self, kind="residual"):
        """West of the sources."""
        image = self.image(kind)
        return np.sqrt(np.mean(np.abs(image[:, len(image) // 2 + 22 :]) ** 2) / 2)

    def kinds(self, key):
        return [one["kind"] for one in self.plane["misfit"][key]]


@pytest.fixture
def run(tmp_path):
    def run(rows, **options):
        name = f"run{len(list(tmp_path.glob('*.uvfits')))}"
        vis = tracks.saved(tmp_path / f"{name}.uvfits", rows)
        before = vis.read_bytes()
        summary = polclean.run(vis=vis, out=tmp_path / name, **tracks.GRID | options)
        assert vis.read_bytes() == before
        return Run(summary)

    return run


def with_spikes(rows, height):
    errors = np.zeros_like(rows.data)
    errors[[70, 4000, 9001], [1, 5, 2], [1, 2, 1]] = height * NOISE
    return tracks.with_added(rows, errors)


def test_good_data_keep_their_weights_and_their_thermal_noise(run):
    found = run(ROWS)
    assert found.plane["misfit"] == {"weight_lost": 0.0, "spikes": 0}
    assert found.plane["noise_jy"] == pytest.approx(THERMAL, rel=0.03)
    assert not found.warnings
    np.testing.assert_array_equal(found.image(), run(ROWS, reweight=False).image())


@pytest.mark.parametrize("height", [1e3, 1e9])
def test_spikes_are_left_out(run, height):
    found = run(with_spikes(ROWS, height))
    assert found.plane["misfit"]["spikes"] == 3 and "3 single samples" in found.warnings
    assert found.rms() < 1.1 * THERMAL
    assert found.image()[48, 48] == pytest.approx(tracks.SKY[0][3], abs=5 * THERMAL)


def test_a_spike_in_a_parallel_hand_does_not_change_the_noise_of_p(run):
    errors = np.zeros_like(ROWS.data)
    errors[::500, 2, 0] = 1e4 * NOISE
    found = run(tracks.with_added(ROWS, errors))
    assert found.plane["noise_jy"] == pytest.approx(run(ROWS).plane["noise_jy"], rel=2e-3)


@pytest.mark.parametrize("kind", FAULTS)
def test_bad_data_lose_their_weight_and_are_named(run, kind):
    where, words = FAULTS[kind]
    found = run(tracks.with_noise(ROWS, where))
    assert found.kinds("lost_by") == [kind] and words in found.warnings
    assert found.plane["misfit"]["weight_lost"] == pytest.approx(where.mean(), rel=0.2)
    assert found.rms() < 1.25 * THERMAL
    assert found.plane["noise_jy"] == pytest.approx(found.rms(), rel=0.15)


@pytest.mark.parametrize("kind", FAULTS)
def test_without_reweighting_sigma_has_the_bad_data_in_it(run, kind):
    found = run(tracks.with_noise(ROWS, FAULTS[kind][0]), reweight=False)
    assert found.plane["misfit"]["weight_lost"] == 0 and found.rms() > 3 * THERMAL
    assert found.plane["noise_jy"] == pytest.approx(found.rms(), rel=0.3)


def test_without_reweighting_an_antenna_with_lasting_errors_is_still_named(run):
    where, words = FAULTS["antenna"]
    errors = tracks.with_lasting_errors(ROWS, NOISE).data - ROWS.data
    found = run(tracks.with_added(ROWS, errors * where[:, None, None]), reweight=False)
    assert words in found.warnings and found.kinds("causes") == ["antenna"]


def test_a_baseline_with_an_offset_is_no_source_beyond_the_edge(run):
    where, words = FAULTS["baseline"]
    found = run(tracks.with_added(ROWS, 0.5 * where[:, None, None]))
    assert words in found.warnings and "outlier" not in found.plane
    assert found.rms() < 1.25 * THERMAL


def test_the_reweighting_turns_with_the_sky(run):
    rows = with_spikes(tracks.with_noise(ROWS, FAULTS["antenna"][0]), 1e5)
    found, turned = run(rows), run(tracks.with_turned_hands(rows, 0.7))
    lost = found.plane["misfit"]["weight_lost"]
    assert turned.plane["misfit"]["weight_lost"] == pytest.approx(lost, rel=1e-4)
    assert np.abs(turned.image() - found.image() * np.exp(0.7j)).max() < 0.2 * THERMAL


@pytest.mark.parametrize("options", [{"niter": 1}, {"mask": "box[[40pix,40pix],[56pix,56pix]]"}])
def test_sky_that_the_model_lacks_takes_no_weight(run, options):
    rows = observe([*tracks.SKY, (-30, 25, 3.0, 1.0), (300, 40, 3.0, 1.0j)])
    assert run(rows, outliers=False, **options).plane["misfit"]["weight_lost"] == 0


def test_a_line_is_no_bad_channel(run):
    line = observe([(10, 10, 1.0, 0.5)], seed=1).data - observe([], seed=1).data
    found = run(tracks.with_added(ROWS, line * (np.arange(8) == 3)[:, None]))
    assert found.plane["misfit"]["weight_lost"] == 0
    assert found.image()[58, 38] == pytest.approx(0.5 / 8, rel=0.02)


@pytest.mark.parametrize("options", [{"workers": 2}, {"faraday": True}, {"join_channels": True}])
def test_every_plane_of_a_cube_loses_the_bad_antenna(run, options):
    found = run(tracks.with_noise(ROWS, FAULTS["antenna"][0]), channels_out=2, **options)
    assert "antenna A4" in found.warnings
    for plane in found.summary["planes"]:
        assert plane["noise_jy"] == pytest.approx(THERMAL * np.sqrt(2 * 6 / 5), rel=0.1)


def test_samples_that_are_read_again_get_the_same_weights(run, monkeypatch):
    rows = with_spikes(tracks.with_noise(ROWS, FAULTS["antenna"][0]), 1e5)
    held = run(rows)
    monkeypatch.setattr("polclean.visibilities.imaging.room", lambda grid, memory: 1000)
    streamed = run(rows)
    assert streamed.plane["streamed"] and not held.plane["streamed"]
    assert np.abs(streamed.image() - held.image()).max() < 0.2 * THERMAL


def test_noise_that_neighbouring_channels_share_is_in_sigma(run):
    noise = observe([], seed=2, channels=10).data
    smoothed = (noise[:, :-2] + 2 * noise[:, 1:-1] + noise[:, 2:]) / 4
    found = run(tracks.with_added(ROWS, smoothed - observe([]).data))
    assert found.plane["noise_jy"] > 1.4 * found.plane["visibility_noise_jy"]
    assert found.plane["noise_jy"] == pytest.approx(found.rms("image"), rel=0.15)
    assert found.kinds("causes") == ["correlation"]


@pytest.mark.parametrize("options", [{}, {"algorithm": "clark"}, {"size": 256}])
def test_errors_that_last_are_in_sigma_and_not_in_the_model(run, options):
    errors = tracks.with_lasting_errors(observe([]), NOISE)
    truth = run(errors, niter=0, **options).rms()
    found = run(tracks.with_lasting_errors(ROWS, NOISE), **options)
    assert found.plane["visibility_noise_jy"] == pytest.approx(THERMAL, rel=0.1)
    assert truth > 3 * THERMAL
    assert found.plane["noise_jy"] == pytest.approx(truth, rel=0.3)
    assert found.rms("image") == pytest.approx(found.plane["noise_jy"], rel=0.3)


def test_many_real_sources_are_not_taken_for_errors_that_last(run):
    truth = run(tracks.with_lasting_errors(observe([]), NOISE), niter=0, size=256).rms()
    rng = np.random.default_rng(0)
    fluxes = 3 * truth * np.exp(rng.exponential(size=80) + 2j * np.pi * rng.random(80))
    sky = [(*rng.integers(-110, 110, 2), 1.0, flux) for flux in fluxes]
    found = run(tracks.with_lasting_errors(observe(sky), NOISE), size=256)
    assert found.plane["noise_jy"] == pytest.approx(truth, rel=0.15)


def test_errors_that_all_channels_share_are_in_the_noise_of_the_band(run):
    options = {"channels_out": 4, "faraday": True, "size": 192}
    truth = run(tracks.with_lasting_errors(observe([]), NOISE), niter=0, size=192).rms()
    summary = run(tracks.with_lasting_errors(ROWS, NOISE), **options).summary
    noises = [summary["faraday"]["noise_jy"], *(one["noise_jy"] for one in summary["planes"])]
    assert noises == pytest.approx([truth] * 5, rel=0.3)


@pytest.mark.parametrize("algorithm", ["auto", "clark"])
def test_a_clean_into_the_noise_does_not_lower_sigma(run, algorithm):
    found = run(ROWS, threshold=THERMAL, algorithm=algorithm)
    assert found.plane["noise_jy"] == pytest.approx(THERMAL, rel=0.1)


def test_leakage_is_named_with_its_size(run):
    found = run(tracks.with_leakage(ROWS, 0.02))
    assert found.kinds("causes")[0] == "leakage"
    assert float(re.search(r"D-terms of (.*?)%", found.warnings)[1]) == pytest.approx(2, rel=0.4)


def test_angles_that_turn_with_the_parallactic_angle_are_named(run):
    found = run(tracks.with_turned_hands(ROWS, -2 * tracks.parallactic_angle(ROWS)))
    assert found.kinds("causes")[0] == "parallactic angle"


def test_gains_are_named(run):
    rows = observe([(0, 0, 3.0, 1.0)])
    gains = np.exp(0.05 * tracks.noise((tracks.ANTENNAS, 12), 3))
    first, second = (gains[end, (2 * HOURS).astype(int)] for end in rows.antennas.T)
    found = run(replace(rows, data=rows.data * (first * second.conj())[:, None, None]))
    assert found.kinds("causes")[0] == "gains"


def test_i_q_and_u_share_one_beam_though_their_flags_differ(run):
    flags = ROWS.flags.copy()
    flags[np.hypot(*ROWS.uvw[:, :2].T) > 1200, :, 1:3] = True
    found = run(replace(ROWS, flags=flags), stokes="IQU")
    total, polarised = found.summary["planes"]
    assert total["beam"] != polarised["beam"]
    assert total["restoring_beam"] == polarised["restoring_beam"]
    assert "BMAJ" in fits.getheader(found.summary["products"]["image"])


def test_the_report_shows_the_misfit_and_the_thermal_noise(run):
    found = run(tracks.with_noise(ROWS, FAULTS["antenna"][0]))
    curve = found.plane["misfit"]["by_antenna"]
    assert curve["name"][np.argmax(curve["rms"])] == "A4"
    page = write_report(found.summary["settings"]["out"]).read_text()
    assert all(words in page for words in ('id="qu-misfit"', "antenna A4", "Thermal σ"))
