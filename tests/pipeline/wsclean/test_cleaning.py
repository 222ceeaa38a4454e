"""Our minor cycle inside real WSClean."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import polclean
from polclean.diagnostics.report import write_report
from polclean.errors import InputError
from polclean.images import open_image
from polclean.pipeline import beams
from polclean.pipeline.wsclean import WscleanError
from tests.pipeline.fields import header_of
from tests.pipeline.wsclean.observed import CHANNELS, NOISE, SIZE, Field, observe

CUBE = f"-channels-out {CHANNELS}"


def change(ms, column, edit):
    from casacore.tables import table

    with table(str(ms), readonly=False, ack=False) as rows:
        rows.putcol(column, edit(rows.getcol(column)))


def test_the_sky_is_found_and_the_products_agree_with_wscleans(field):
    summary = field.run()
    (plane,), image = summary["planes"], field.read("image")
    assert field.error() < 0.03
    assert (plane["stop_reason"], plane["wide_psf"]) == ("threshold", True)
    assert plane["noise_jy"] == pytest.approx(NOISE / CHANNELS**0.5, rel=0.3)
    assert plane["peak_residual_jy"] == pytest.approx(abs(field.read("residual")).max(), rel=0.01)
    flux = field.read("model").sum()
    assert plane["model_flux_jy"] == pytest.approx([flux.real, flux.imag], rel=1e-4)
    np.testing.assert_allclose(field.ours("poli")[0], abs(image), rtol=1e-6)
    np.testing.assert_allclose(field.ours("pola")[0], np.angle(image, deg=True) / 2, atol=1e-4)
    with (
        open_image(f"{field.name}.poli.fits") as ours,
        open_image(summary["products"]["q.image"]) as q,
    ):
        assert (ours.header.unit, ours.header.beam(0, 0)) == ("Jy/beam", q.header.beam(0, 0))
    assert any("Added -join-polarizations" in line for line in field.said)
    assert not field.warned


def test_the_model_column_holds_the_final_model_and_not_the_probe(field):
    summary = field.run()
    left = field.read("residual")
    gridding = [word for word in summary["wsclean"]["command"] if "grid" in word or "inver" in word]
    field.wsclean(f"-pol QU -subtract-model {' '.join(gridding)}").check_returncode()
    np.testing.assert_allclose(field.read("dirty"), left, atol=NOISE / 10)


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ("", {"wide_psf": False}),
        ("-mgain 0.8", {}),
        ("-auto-mask 5 -auto-threshold 1", {}),
        ("-local-rms", {}),
        ("", {"algorithm": "clark"}),
        ("", {"mode": "separate"}),
    ],
)
def test_other_ways_to_clean_find_it_too(field, options, settings):
    (plane,) = field.run(options, **settings)["planes"]
    assert plane["stop_reason"] == "threshold"
    assert field.error() < 0.1


def test_mgain_bounds_each_minor_cycle(field):
    (plane,) = field.run("-mgain 0.5 -nmiter 2", algorithm="hogbom")["planes"]
    left = abs(field.read("residual")).max() / abs(field.read("dirty")).max()
    assert left == pytest.approx(0.25, rel=0.2)
    assert (plane["stop_reason"], plane["major_cycles"]) == ("niter", 2)
    assert plane["peak_residual_jy"] == pytest.approx(abs(field.read("residual")).max(), rel=0.01)


def test_niter_counts_over_all_cycles(field):
    (plane,) = field.run("-niter 25 -mgain 0.5", algorithm="hogbom")["planes"]
    assert (plane["stop_reason"], plane["iterations"]) == ("niter", 25)


def test_a_threshold_leaves_what_it_leaves_in_wscleans_own_joined_clean(field):
    options = "-pol QU -join-polarizations -niter 100000 -mgain 0.8 -threshold 3mJy"
    field.wsclean(f"{options} -no-fast-subminor").check_returncode()
    theirs = abs(field.read("residual")).max()
    field.run(options, algorithm="hogbom")
    assert abs(field.read("residual")).max() == pytest.approx(theirs, rel=0.05)


@pytest.mark.parametrize("pol", ["IQU", "VUQI"])
def test_each_stokes_parameter_gets_its_own_model(field, pol):
    # The correlations are RR RL LR LL: this adds a point of I = 50 and V = 10 mJy.
    change(field.ms, "DATA", lambda data: data + np.array([0.06, 0, 0, 0.04]))
    summary = field.run(f"-pol {pol}")
    assert [plane["stokes"] for plane in summary["planes"]] == ["I", "QU", "V"][: len(pol) - 1]
    assert field.error() < 0.03
    assert field.read("model", stokes="I").sum() >= 0.049
    assert abs(field.read("residual", stokes="I")).max() < 5 * NOISE
    if "V" in pol:
        assert field.read("model", stokes="V").sum() == pytest.approx(0.01, rel=0.03)


@pytest.mark.parametrize("joined", ["", "-join-channels"])
def test_each_channel_gets_its_own_sky_and_a_flagged_one_is_blank(field, joined):
    def flag_the_middle(flags):
        third = flags.shape[1] // CHANNELS
        flags[:, third : 2 * third] = True
        return flags

    change(field.ms, "FLAG", flag_the_middle)
    summary = field.run(f"{CUBE} {joined}", maps="debiased")
    assert [p["stop_reason"] for p in summary["planes"]] == ["threshold", "blank", "threshold"]
    assert summary["settings"]["join_channels"] == bool(joined)
    assert max(field.error(0), field.error(2)) < 0.05
    assert not np.nan_to_num(field.read("model", 1)).any()
    for key in ("poli", "poli_debiased"):
        assert np.isnan(field.ours(key)).all(axis=(1, 2)).tolist() == [False, True, False]
    np.testing.assert_allclose(field.ours("poli")[2], abs(field.read("image", 2)), rtol=1e-6)
    with open_image(f"{field.name}.poli.fits") as cube:
        theirs = fits.getheader(f"{field.name}-0002-Q-image.fits")
        assert cube.header.frequencies[2] == pytest.approx(theirs["CRVAL3"])
        assert cube.header.beam(2, 0).major == pytest.approx(theirs["BMAJ"])
    assert write_report(field.name).exists()


def test_faraday_finds_the_rotation_measure(tmp_path_factory, tmp_path):
    from astropy.table import Table

    wide = {"channels": 8, "bandwidth": 0.4, "scans": 1, "snr": 20, "rotation_measure": 60}
    field = Field(observe(tmp_path_factory.mktemp("wide"), **wide), tmp_path)
    summary = field.run("-channels-out 8 -join-channels", faraday=True, faraday_cube=True)
    assert {plane["stop_reason"] for plane in summary["planes"]} == {"threshold"}
    brightest = np.nanargmax(field.ours("rm_peak"))
    assert field.ours("rm").flat[brightest] == pytest.approx(60, abs=3)
    assert max(map(field.error, range(8))) < 0.25
    table = Table.read(summary["products"]["components"])
    assert len(table) == summary["faraday"]["components"] > 0
    assert table["depth"][0] == pytest.approx(60, abs=10)
    assert Path(summary["products"]["fdf.abs"]).exists()
    assert write_report(field.name).exists()


def test_faraday_maps_stokes_i_and_its_spectral_index(tmp_path_factory, tmp_path):
    wide = {"channels": 12, "bandwidth": 0.3, "scans": 1, "snr": 100, "spectra": True}
    field = Field(folder := observe(tmp_path_factory.mktemp("spectra"), **wide), tmp_path)
    summary = field.run("-channels-out 12 -pol IQU", faraday=True)
    assert {plane["stop_reason"] for plane in summary["planes"]} == {"threshold"}
    account, total = summary["total_intensity"], field.ours("total")[0]
    sky, alpha = (fits.getdata(folder / f"sim.reference.{k}.fits")[0, 0] for k in ("sky", "alpha"))
    sky = sky * (account["reference_hz"] / 1.5e9) ** alpha
    beam = beams.to_pixels(
        beams.from_record(account["beam"]), header_of(summary["products"]["total"])
    )
    truth, sloped = (polclean.restore(one, 0 * one, beam) for one in (sky, sky * alpha))
    assert total.max() == pytest.approx(truth.max(), rel=0.01)
    at = np.unravel_index(truth.argmax(), truth.shape)
    assert field.ours("alpha")[0][at] == pytest.approx(sloped[at] / truth[at], abs=0.05)


def test_every_mask_bounds_the_model(field):
    left, low = np.zeros((2, SIZE, SIZE), bool)
    left[:, :36], low[:40] = True, True
    theirs, ours = field.on_grid("left.fits", left), field.on_grid("low.fits", low)
    field.run(f"-fits-mask {theirs} -clean-border 25", mask=ours)
    allowed = left & low
    allowed[:16] = allowed[:, :16] = False
    assert field.read("model")[allowed].any()
    assert not field.read("model")[~allowed].any()
    assert not field.ours("mask")[0][~allowed].any()


def test_a_region_is_a_mask_too(field):
    field.run(mask="circle[[32pix, 32pix], 6pix]")
    y, x = np.nonzero(field.read("model"))
    assert 3 < np.hypot(y - 32, x - 32).max() <= 6


def test_a_mask_of_another_field_ends_the_run_and_leaves_none_of_our_files(field):
    mask = field.on_grid("mask.fits", np.ones((SIZE, SIZE)), CRVAL2=-10.0)
    with pytest.raises(InputError, match=r"mask\.fits are not on one grid"):
        field.run(f"-fits-mask {mask} -reorder")
    assert not [*field.folder.glob("field.*"), *field.folder.glob("*tmp*")]


def test_a_mask_that_is_missing_costs_no_imaging(field):
    with pytest.raises(InputError, match=r"nowhere\.fits"):
        field.run("-fits-mask nowhere.fits")
    assert not list(field.folder.glob("field*"))


def test_a_noise_map_sets_the_threshold(field):
    sigma = field.on_grid("sigma.fits", np.full((SIZE, SIZE), 1e-3))
    field.run(noise_map=sigma, algorithm="hogbom")
    assert abs(field.read("residual")).max() == pytest.approx(4e-3, rel=0.1)


def test_continue_goes_on_from_the_model(field):
    field.run(threshold="10mJy", algorithm="hogbom")
    flux = field.read("model").sum()
    (plane,) = field.run("-continue")["planes"]
    assert plane["start_model_flux_jy"] == pytest.approx([flux.real, flux.imag], rel=1e-4)
    assert field.error() < 0.05


def test_maps_are_those_that_polclean_run_makes_of_the_same_images(field):
    summary = field.run("-pol IQU", maps="all")
    again = polclean.run(
        image=field.name,
        start_model=field.name,
        input_is_residual=True,
        stokes="IQU",
        niter=0,
        noise=summary["planes"][1]["noise_jy"],
        maps="all",
        out=field.folder / "again",
    )["products"]
    bright = field.ours("poli")[0] > 30 * NOISE
    assert bright.sum() > 20
    for key in ("poli_debiased", "noise", "pola_error", "polf"):
        theirs = fits.getdata(again[key]).squeeze()
        np.testing.assert_allclose(field.ours(key)[0][bright], theirs[bright], rtol=0.02)
    assert "line(" in Path(summary["products"]["vectors"]).read_text()


def test_a_fraction_needs_stokes_i_at_the_same_beam(field):
    with pytest.raises(InputError, match="Give WSClean -pol IQU"):
        field.run(maps="fraction")
    total = field.on_grid("total.fits", np.ones((SIZE, SIZE)), BMAJ=1.0, CRVAL4=1.0)
    with pytest.raises(InputError, match="-beam-shape"):
        field.run(maps="fraction", total_intensity=total)


def test_earlier_products_are_replaced_only_on_request(field):
    field.run("-nmiter 1", maps="debiased")
    with pytest.raises(InputError, match="`overwrite`"):
        field.run()
    field.run("-nmiter 1 -no-dirty", overwrite=True)
    assert not Path(f"{field.name}.poli_debiased.fits").exists()
    assert Path(f"{field.name}-Q-image.fits").exists()


def test_wscleans_failure_has_its_own_status(field):
    own = subprocess.run(["wsclean", *field.arguments("-no-such")], capture_output=True)
    with pytest.raises(WscleanError) as raised:
        field.run("-no-such")
    assert raised.value.status == own.returncode != 0


def test_a_dry_run_shows_the_command(field):
    assert field.run("-dry-run") is None
    assert "-python-deconvolution" in field.said[-1]
