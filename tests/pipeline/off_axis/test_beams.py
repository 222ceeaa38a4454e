"""The telescope's own beam, in one pointing."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from benchmarks.visibilities import fields
from benchmarks.visibilities.fields import CELL, SIZE, Run, observe, polarised, saved, total
from polclean.errors import InputError

SKY = fields.sources(10, seed=1, radius=58)
SKY.i, SKY.fraction = 0.1, 0.1
ARCMIN = np.hypot(SKY.y - SIZE // 2, SKY.x - SIZE // 2) * CELL / 60


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("field") / "a.ms", observe(SKY))


@pytest.fixture(scope="module")
def corrected(vis):
    return Run(vis.with_name("out"), vis=vis, pbcor=True, stokes="IQU", maps="all", save_model=True)


def test_fluxes_and_spectra_are_the_skys_at_the_headers_frequency(corrected):
    run, hz = corrected, corrected.hz("total")
    assert fields.beam(ARCMIN, hz).min() < 0.45
    np.testing.assert_allclose(run.at("total", SKY), total(SKY, hz), rtol=0.01)
    np.testing.assert_allclose(run.at("alpha", SKY), SKY.alpha, atol=0.05)
    np.testing.assert_allclose(run.at("poli", SKY), abs(polarised(SKY, hz)), rtol=0.03)
    expected = abs(polarised(SKY, run.hz("rm_peak")))
    np.testing.assert_allclose(run.at("rm_peak", SKY), expected, rtol=0.03)


def test_the_noise_follows_the_beam_and_nothing_is_divided_by_its_rim(corrected):
    gain, noise = corrected["pb"], corrected["noise"]
    np.testing.assert_allclose(
        corrected.at("pb", SKY), fields.beam(ARCMIN, corrected.hz("pb")), atol=0.005
    )
    assert (np.isnan(corrected["poli"]) == (gain <= 0.1)).all()
    assert np.nanmedian(noise * gain) == pytest.approx(
        corrected.summary["planes"][1]["noise_jy"], rel=0.01
    )


def test_the_model_and_the_components_are_the_true_sky(corrected):
    model, hz = corrected["model"][0], corrected.hz("model")
    table = Table.read(corrected.summary["products"]["components_i"])
    for one in SKY:
        assert model[one.y - 5 : one.y + 6, one.x - 5 : one.x + 6].sum() == pytest.approx(
            total(one, hz), rel=0.02
        )
        rows = table[np.hypot(table["y"] - one.y, table["x"] - one.x) < 4]
        for own in (1.1e9, 1.7e9):
            x = np.log(own / table.meta["reference_hz"])
            fluxes = (
                rows["i"] * x ** rows["term"] * np.exp(x * (rows["alpha"] + x * rows["curvature"]))
            )
            assert fluxes.sum() == pytest.approx(total(one, own), rel=0.03)


def test_the_saved_model_has_the_beam_in_it(corrected, vis):
    assert fields.misfit(vis) < 1.02


def test_a_run_goes_on_from_the_true_sky(corrected, vis, tmp_path):
    again = Run(
        tmp_path / "b", vis=vis, pbcor=True, stokes="IQU", start_model=vis.with_name("out"), niter=0
    )
    assert abs(again["residual"]).max() < 10 * corrected.summary["planes"][0]["noise_jy"]


def test_a_cube_of_images_takes_the_beam_from_its_header(vis, tmp_path):
    made = Run(tmp_path / "a", vis=vis, channels_out=16, niter=0).summary["products"]
    run = Run(tmp_path / "b", image=made["dirty"], psf=made["psf"], pbcor=True, faraday=True)
    assert run["pb"].shape == (16, SIZE, SIZE)
    expected = abs(polarised(SKY, run.hz("rm_peak")))
    np.testing.assert_allclose(run.at("rm_peak", SKY), expected, rtol=0.03)


def test_the_run_says_which_model_it_took_and_the_users_wins(vis, tmp_path):
    lines, quick = [], {"vis": vis, "pbcor": True, "niter": 0, "channels": "0"}
    run = Run(
        tmp_path / "a",
        beam_model="meerkat",
        quiet=False,
        log=lambda level, line: lines.append(line),
        **quick,
    )
    assert "MeerKAT: a cosine taper" in "".join(lines)
    assert run.summary["inputs"]["pointings"] == [{"beam_model": "MeerKAT", "x": 64, "y": 64}]
    assert run["pb"].min() > 0.7


def test_in_vlbi_the_beam_is_1_and_an_unknown_telescope_is_refused(tmp_path):
    rows, quick = observe(SKY[:1], hz=fields.HZ[:2]), {"pbcor": True, "niter": 0}
    run = Run(tmp_path / "a", vis=saved(tmp_path / "a.uvfits", rows, telescope="VLBA"), **quick)
    assert abs(run["pb"] - 1).max() < 1e-6
    with pytest.raises(InputError, match=r"b\.uvfits is from 'MINE'.*`beam_model`"):
        Run(tmp_path / "b", vis=saved(tmp_path / "b.uvfits", rows, telescope="MINE"), **quick)


@pytest.mark.parametrize("form", ["{0},{1}", "{0}deg {1}deg", "J2000 {2} {3}", "{4},{5}"])
def test_centre_moves_the_image_and_not_the_beam(vis, tmp_path, form):
    from astropy.coordinates import SkyCoord

    one = SKY[ARCMIN.argmax()]
    place = SkyCoord(*fields.direction_of(one.y, one.x), unit="deg")
    words = [*place.to_string("hmsdms", sep=":").split(), *place.to_string("hmsdms").split()]
    centre = form.format(place.ra.deg, place.dec.deg, *words)
    run = Run(
        tmp_path / "a",
        vis=vis,
        centre=centre,
        size=256,
        channels="0",
        pbcor=True,
        algorithm="clark",
    )
    header = fits.getheader(run.summary["products"]["image"])
    assert (header["CRVAL1"], header["CRVAL2"]) == pytest.approx((place.ra.deg, place.dec.deg))
    expected = polarised(one, fields.HZ[0], np.diff(fields.HZ)[0])
    assert run["image"][:, 128, 128] @ [1, 1j] == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize(
    ("centre", "words"),
    [
        ("150", "not a direction"),
        ("150,-95", "not a direction"),
        ("B1950 150 -50", "is in B1950"),
        ("10,10", "limit is 10°"),
    ],
)
def test_a_centre_that_cannot_be_meant_is_refused(vis, tmp_path, centre, words):
    with pytest.raises(InputError, match=words):
        Run(tmp_path / "a", vis=vis, centre=centre)
