import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.visibilities import fields, mosaics
from benchmarks.visibilities.fields import HZ, Run, observe, polarised, radial, saved, total
from polclean.errors import InputError
from polclean.visibilities.mosaic.facets import Facet, axes_at
from tests.visibilities.observations import LIGHT

SKY = fields.sources(24, seed=2, radius=58)
SKY.i = SKY.i.clip(0.05)
AIMS = [tuple(map(float, fields.direction_of(*at))) for at in ((100, 64), (46, 30), (46, 98))]
CENTRE = {"centre": "150,-50"}


def files(folder, change=lambda number, rows: rows, suffix="uvfits", **more):
    """Each pointing is observed at other hour angles."""
    return [
        saved(folder / f"{n}.{suffix}", change(n, observe(SKY, aim, seed=n, **more)), aim)
        for n, aim in enumerate(AIMS)
    ]


def assert_right(run):
    hz, noise = run.hz("total"), run.summary["planes"][1]["noise_jy"]
    np.testing.assert_allclose(run.at("total", SKY), total(SKY, hz), rtol=0.015)
    np.testing.assert_allclose(run.at("alpha", SKY), SKY.alpha, atol=0.1)
    _, q, u = run.at("image", SKY)
    np.testing.assert_allclose(q + 1j * u, polarised(SKY, hz), rtol=0.03, atol=12 * noise)
    off, false = run.rm_scores(SKY)
    assert off < 0.1
    assert false <= 1


def test_a_facet_puts_a_point_where_the_images_projection_has_it():
    rng, field, facet = np.random.default_rng(0), (151.9, -48.8), Facet((150, -50), 0.02, 0.021)
    uvw, hz, step = rng.normal(size=(50, 3)) * 1000, np.array([1.4e9]), np.array([3e-3, -2e-3])
    place = step + np.array([facet.east, facet.north])
    point = axes_at(field) @ (np.append(place, np.sqrt(1 - place @ place)) @ axes_at(facet.centre))
    moved, factors = facet.moved(field, uvw, hz)
    found = np.exp(2j * np.pi * hz / LIGHT * (uvw @ (point - [0, 0, 1]))) * factors[:, 0]
    expected = moved @ np.append(step, np.sqrt(1 - step @ step) - 1)
    np.testing.assert_allclose(found, np.exp(2j * np.pi * hz / LIGHT * expected), atol=2e-3)


def test_a_wide_band_gives_the_true_sky_and_a_model_for_each_pointing(tmp_path):
    vis = files(tmp_path, suffix="ms", leakage=radial)
    run = Run(tmp_path / "a", vis=vis, leakage="fit", save_model=True, **CENTRE)
    assert_right(run)
    assert not run.warnings
    assert max(map(fields.misfit, vis)) < 1.03


def test_workers_give_the_same_mosaic(tmp_path):
    options = {"vis": files(tmp_path, hz=HZ[4:8]), **CENTRE}
    one, two = (Run(tmp_path / f"w{n}", workers=n, **options) for n in (1, 2))
    np.testing.assert_allclose(two["image"], one["image"], atol=2e-6)


def test_a_pointing_may_lack_channels_and_have_weights_of_another_scale(tmp_path):
    def change(number, rows):
        flags = rows.flags | ((HZ > 1.6e9) & (HZ < 1.8e9))[:, None] * (number == 1)
        return replace(rows, flags=flags, weights=rows.weights * 1000**number)

    assert_right(Run(tmp_path / "a", vis=files(tmp_path, change), stokes="IQU", **CENTRE))


def test_the_noise_map_holds_where_one_pointing_is_noisier(tmp_path):
    vis = [
        saved(
            tmp_path / f"{n}.uvfits",
            observe(SKY[:0], aim, seed=n, hz=HZ[8] + 1e5 * np.arange(4), noise=2e-5 * 4**n),
            aim,
        )
        for n, aim in enumerate(AIMS[:2])
    ]
    run = Run(tmp_path / "a", vis=vis, maps="errors", **CENTRE)
    ratio = run["image"] / run["noise"]
    for part in (ratio[:, 90:], ratio[:, :35, :40]):
        assert np.sqrt(np.nanmean(part**2)) == pytest.approx(1, abs=0.15)
    assert np.nanmin(run["noise"][:35]) > 2.5 * np.nanmin(run["noise"])


def test_a_cube_is_a_mosaic_in_each_channel_and_the_image_is_chosen_to_hold_it(tmp_path):
    vis = files(tmp_path, hz=HZ[8] + 1e6 * np.arange(2))
    run = Run(tmp_path / "a", vis=vis, channels_out=2, size=None, stokes="IQU")
    gain, flux = run["pb"][0], run.summary["planes"][0]["model_flux_jy"][0]
    assert gain.max() == pytest.approx(1, abs=1e-3)
    assert max(gain[[0, -1]].max(), gain[:, [0, -1]].max()) < 0.1
    assert flux == pytest.approx(total(SKY, HZ[8]).sum(), rel=0.02)


def test_a_source_beyond_a_small_image_is_taken_out_of_each_pointing(tmp_path):
    offsets = np.maximum(abs(SKY.y - 64), abs(SKY.x - 64))
    sky, hz = SKY[(offsets < 28) | (offsets == offsets.max())], HZ[8] + 1e6 * np.arange(2)
    inside = sky[np.maximum(abs(sky.y - 64), abs(sky.x - 64)) < 28]
    vis = [
        saved(tmp_path / f"{n}.uvfits", observe(sky, aim, seed=n, hz=hz), aim)
        for n, aim in enumerate(AIMS)
    ]
    run = Run(tmp_path / "a", vis=vis, size=64, stokes="IQU", **CENTRE)
    assert "outlier" in run.summary["planes"][0]
    found = run["image"][0, inside.y - 32, inside.x - 32]
    np.testing.assert_allclose(found, total(inside, HZ[8]), rtol=0.005)
    assert not any(plane["misfit"]["weight_lost"] for plane in run.summary["planes"])


def test_a_field_whose_beam_meets_no_other_is_refused(tmp_path):
    rows = observe(SKY[:1], hz=HZ[:2])
    vis = [saved(tmp_path / f"{n}.uvfits", rows, aim) for n, aim in enumerate([*AIMS, (150, -44)])]
    with pytest.raises(InputError, match=r"3\.uvfits is 5.* from the nearest other"):
        Run(tmp_path / "a", vis=vis, size=None)


@pytest.fixture(scope="module")
def of_casa(casa_env, tmp_path_factory):
    folder = tmp_path_factory.mktemp("alma")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name, value in casa_env.items():
            patch.setenv(name, value)
        return mosaics.by_casa(folder)


def test_casas_mosaic_has_its_fluxes(of_casa):
    ours = mosaics.polclean(of_casa)
    assert mosaics.flux_error(of_casa, ours) < 0.03
    assert mosaics.model_error(ours.model, of_casa, ours) < 0.07


@pytest.mark.parametrize(("field", "count"), [("p1,p2", 2), ("0,p3, 4", 3), ("2-5", 4), ("ALL", 7)])
def test_fields_are_chosen_by_names_numbers_and_ranges(of_casa, tmp_path, field, count):
    run = Run(tmp_path / "a", vis=of_casa.vis, field=field, niter=0, cell="0.7arcsec")
    assert len(run.summary["inputs"]["pointings"]) == count
    assert run.summary["inputs"]["mosaic"]


@pytest.mark.parametrize(
    ("field", "words"), [(None, "Choose one with `field`"), ("p1,p9", "no field 'p9'")]
)
def test_no_mosaic_is_made_unasked_or_with_a_field_missing(of_casa, tmp_path, field, words):
    with pytest.raises(InputError, match=words):
        Run(tmp_path / "a", vis=of_casa.vis, field=field)


def test_the_model_is_saved_in_every_field_of_one_set(of_casa, tmp_path):
    from casacore.tables import table

    vis = shutil.copytree(of_casa.vis, tmp_path / "a.ms")
    Run(
        tmp_path / "a",
        vis=vis,
        field="all",
        stokes="IQU",
        save_model=True,
        size=256,
        cell="0.7arcsec",
    )
    with table(str(vis), ack=False) as main:
        left = main.getcol("DATA") - main.getcol("MODEL_DATA")
    assert left.real.std() == pytest.approx(0.02 / np.sqrt(2), rel=0.02)


@pytest.mark.skipif(not shutil.which("uvgen"), reason="needs MIRIAD on the PATH")
def test_miriads_mosaic_has_its_fluxes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mosaic = mosaics.by_miriad(tmp_path)
    assert mosaics.flux_error(mosaic, mosaics.polclean(mosaic)) < 0.03
