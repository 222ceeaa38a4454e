import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from benchmarks.visibilities import fields
from benchmarks.visibilities.fields import CELL, HZ, SIZE, Run, observe, polarised, radial, saved
from polclean.engine import Band
from polclean.engine.leakage import terms
from polclean.engine.leakage.fit import Spectra, fit_pattern
from polclean.errors import InputError

SKY = fields.sources()
_Y, _X = np.indices((SIZE, SIZE)) - SIZE // 2
#: z over the frequency.
PER_HZ = (_Y - 1j * _X) * CELL / 60 / 21e9


def not_among_the_terms(z, turn=0.0):
    return 0.02 * np.sin(1.5 * z.real) * np.cos(z.imag) + 0.012j * np.tanh(2 * z.imag) * abs(z)


def turning(z, turn):
    return radial(z) + 0.015 * z.conj() * np.exp(3j * turn) + 0.01 * z * np.exp(1j * turn)


def assert_right(run, sky=SKY):
    off, false = run.rm_scores(sky)
    assert off <= 0.05
    assert false <= 1
    assert "leakage_flag" not in run.summary["products"]


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("field") / "a.ms", observe(SKY, leakage=radial))


@pytest.fixture(scope="module")
def cube(vis):
    made = Run(vis.with_name("cube"), vis=vis, channels_out=16, stokes="IQU", niter=0).summary
    return {"image": made["products"]["dirty"], "psf": made["products"]["psf"]}


def test_a_fit_finds_the_pattern_and_leaves_the_true_sky(vis, tmp_path):
    run = Run(tmp_path / "a", vis=vis, leakage="fit", pbcor=True, save_model=True)
    assert_right(run)
    assert run.summary["leakage"]["terms"] == 1
    q, u = run.at("leakage", SKY)
    assert abs(q + 1j * u - radial(PER_HZ * run.hz("leakage"))[SKY.y, SKY.x]).max() < 1e-3
    table = Table.read(run.summary["products"]["components"])
    for one in SKY[SKY.fraction == 0]:
        near = np.hypot(table["y"] - one.y, table["x"] - one.x) < 3
        assert np.hypot(table["q"], table["u"])[near].sum() < 1e-3 * one.i
    assert fields.misfit(vis) < 1.02


@pytest.mark.parametrize("stokes", ["QU", "IQU"])
def test_without_a_correction_what_it_could_explain_is_flagged(vis, tmp_path, stokes):
    run = Run(tmp_path / "a", vis=vis, stokes=stokes)
    flags, is_false = (
        run.at("leakage_flag", SKY),
        (SKY.fraction == 0) & np.isfinite(run.at("rm", SKY)),
    )
    assert is_false.sum() >= 4
    assert (flags[is_false] == 1).all()
    assert not (
        flags[(SKY.fraction > 0.07) | (abs(SKY.rm) > 45) & (SKY.fraction > 0.03)] == 1
    ).any()
    assert any("leakage from Stokes I could explain" in one for one in run.warnings)


@pytest.mark.parametrize(
    ("depth", "leakage"),
    [(3, radial), (3, None), (60, None), (60, not_among_the_terms), (60, turning)],
)
def test_real_polarisation_is_not_eaten(tmp_path, depth, leakage):
    sky = fields.sources(depth=depth)
    vis = saved(tmp_path / "a.uvfits", observe(sky, leakage=leakage))
    run = Run(tmp_path / "a", vis=vis, leakage="fit", pbcor=True)
    assert_right(run, sky)
    assert bool(run.summary["leakage"]["terms"]) == bool(leakage)
    expected = abs(polarised(sky, run.hz("rm_peak")))
    noise = run.summary["faraday"]["noise_jy"] / run.at("pb", sky)
    assert not (abs(run.at("rm_peak", sky) - expected) > 0.03 * expected + 4 * noise).any()


def fitted(seed, count, depth, pattern, aligned=False, dispersion=0.0):
    """Return the error of the pattern at each source, and its stated one."""
    sky, rng = fields.sources(count, seed, depth, radius=62), np.random.default_rng(seed)
    sky.angle *= not aligned
    z = PER_HZ[sky.y, sky.x, None] * HZ
    total = np.stack([fields.total(sky, hz) for hz in HZ], 1) * np.exp2(-(abs(z) ** 2))
    own = np.stack([polarised(sky, hz) / fields.total(sky, hz) for hz in HZ], 1)
    own *= np.exp(-2 * np.outer(rng.uniform(0, dispersion, count), (3e8 / HZ) ** 2) ** 2)
    p = total * (own + pattern(z)) + 8e-5 * rng.normal(size=(*z.shape, 2)) @ [1, 1j]
    values = np.stack(
        [terms.values(terms.TERMS, z[:, n], np.log(hz / 1.4e9)) for n, hz in enumerate(HZ)], 1
    )
    band = Band.of([(hz, 1e6) for hz in HZ])
    fit = fit_pattern(Spectra(p, total, np.full(z.shape, 8e-5), band), values)
    used, missed = values[:, 6, fit.terms], abs(values[:, 6, -1]) * fit.scatter
    variance = ((used @ fit.covariance) * used.conj()).sum(axis=1).real + missed**2
    return abs(used @ fit.coefficients - pattern(z[:, 6])), np.sqrt(variance)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("pattern", [radial, not_among_the_terms, np.zeros_like])
@pytest.mark.parametrize(
    "sky",
    [
        {"count": 40, "depth": 60},
        {"count": 12, "depth": 60},
        {"count": 40, "depth": 2, "dispersion": 15},
        {"count": 40, "depth": 0, "aligned": True},
    ],
    ids=["usual", "few", "depolarised", "aligned"],
)
def test_the_patterns_error_is_no_more_than_it_says(seed, pattern, sky):
    error, stated = fitted(seed, pattern=pattern, **sky)
    assert np.mean(error > 3 * stated) <= 0.1


def test_one_source_shows_no_pattern_and_nothing_is_corrected(tmp_path):
    vis = saved(tmp_path / "a.uvfits", observe(SKY[1:2], leakage=radial))
    plain, run = (Run(tmp_path / x, vis=vis, leakage=x, stokes="IQU") for x in ("none", "fit"))
    assert any("No leakage is taken out: the fit needs 8" in one for one in run.warnings)
    np.testing.assert_array_equal(run["image"], plain["image"])
    assert not run["leakage"].any()


@pytest.mark.parametrize("faraday", [True, False])
def test_a_cube_of_images_is_corrected_and_keeps_the_model_that_predicts_it(
    cube, tmp_path, faraday
):
    plain, run = (
        Run(tmp_path / x, leakage=x, stokes="IQU", faraday=faraday, **cube) for x in ("none", "fit")
    )
    np.testing.assert_array_equal(run["model"], plain["model"])
    before, after = (np.mean(one.at("image", SKY[::4])[:, 1:], axis=0) for one in (plain, run))
    assert np.linalg.norm(after) < 0.2 * np.linalg.norm(before)
    if faraday:
        assert_right(run)


def pattern_files(folder, hz, scale=1.0):
    """On coarser and wider cells than the run's."""
    y, x = np.indices((41, 41)) - 20
    values = scale * radial((y - 1j * x) * 2 / 21e9 * np.reshape(hz, (-1, 1, 1)))
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CTYPE3": "FREQ"})
    axes = [(fields.CENTRE[0], 21, -2 / 60), (fields.CENTRE[1], 21, 2 / 60), (hz[0], 1, 1e8)]
    for n, axis in enumerate(axes, 1):
        header.update(dict(zip((f"CRVAL{n}", f"CRPIX{n}", f"CDELT{n}"), axis, strict=True)))
    for name, part in (("q", values.real), ("u", values.imag)):
        fits.writeto(folder / f"{name}.fits", part, header)
    return f"{folder}/q.fits,{folder}/u.fits"


@pytest.mark.parametrize("hz", [np.arange(1e9, 2.05e9, 1e8), [1.4e9]], ids=["cube", "plane"])
def test_a_measured_pattern_is_taken_from_any_grid(vis, tmp_path, hz):
    assert_right(Run(tmp_path / "a", vis=vis, leakage=pattern_files(tmp_path, hz)))


def test_a_measured_pattern_corrects_one_plane(vis, tmp_path):
    options = {"vis": vis, "channels": "8", "leakage": pattern_files(tmp_path, [1.4e9])}
    run = Run(tmp_path / "a", **options, maps="all")
    assert (run.at("poli", SKY[::4]) < 4 * run.at("noise", SKY[::4])).all()


def test_a_pattern_in_per_cent_is_refused(vis, tmp_path):
    with pytest.raises(InputError, match="takes parts of Stokes I"):
        Run(tmp_path / "a", vis=vis, leakage=pattern_files(tmp_path, [1.4e9], 100))
