"""The clean in position and Faraday depth, and its maps, on arrays."""

import numpy as np
import pytest
from astropy import units

import polclean
from polclean import InputError
from tests.engine.algorithms.faraday.cubes import (
    BAND_SIGMA,
    BEAM,
    HZ,
    PSFS,
    SIGMA,
    SIZE,
    SQUARES,
    WIDTH,
    clean,
    flux_near,
    noise,
    observe,
    sky_of,
    spectrum,
)
from tests.pipeline.fields import convolve

SOURCES = {
    (10, 12): spectrum(200, 37, 0.3, -1.5),
    (28, 9): spectrum(30, -143, 1.0, 0.5),
    (22, 29): spectrum(10, 71, -0.6, -0.7),
}
SKY = sky_of(SOURCES)
DIRTY = observe(SKY)


def misfit(model, y, x, true):
    """The rms error of a source's spectrum, in the band's σ."""
    return np.sqrt(np.mean(np.abs(flux_near(model, y, x) - true) ** 2)) / BAND_SIGMA


@pytest.fixture(scope="module")
def result():
    return clean(DIRTY)


def test_sources_below_a_channels_noise_get_their_spectra(result):
    assert np.abs(SOURCES[22, 29]).max() < 2.5 * SIGMA
    assert result.stop_reason == "threshold"
    assert result.faraday.noise == pytest.approx(BAND_SIGMA, rel=0.06)
    for (y, x), true in SOURCES.items():
        assert misfit(result.model, y, x, true) < 4.5


def test_model_convolved_with_psf_plus_residual_is_the_dirty_cube(result):
    response = [convolve(*pair) for pair in zip(result.model, PSFS, strict=True)]
    assert np.abs(response + result.residual - DIRTY).max() < 1e-3 * SIGMA


def test_the_components_add_up_to_the_model(result):
    listed, widths = result.faraday.components, 2 * SQUARES * (HZ[1] - HZ[0]) / HZ
    turns = np.exp(2j * np.outer(SQUARES - result.faraday.reference, listed["depth"]))
    total = turns * np.sinc(np.outer(widths, listed["depth"]) / np.pi) @ listed["flux"]
    assert np.allclose(total, result.model.sum(axis=(1, 2)), atol=0.5 * BAND_SIGMA)


def test_rotating_the_input_rotates_the_model(result):
    turn = np.complex64(np.exp(0.9j))
    difference = clean(DIRTY * turn).model / turn - result.model
    assert np.abs(difference).max() < 1e-3 * np.abs(result.model).max()


def test_the_maps_have_each_sources_depth_flux_and_angle(result):
    maps = polclean.faraday_maps(result, BEAM)
    for at, snr, depth, angle in zip(
        SOURCES, (200, 30, 10), (37, -143, 71), (0.3, 1, -0.6), strict=True
    ):
        assert abs(maps.rm[at] - depth) < 3 * maps.rm_error[at] < 3 * 0.7 * WIDTH / snr
        assert abs(maps.angle[at] - np.degrees(angle)) < 3 * maps.angle_error[at]
        assert maps.peak[at] / BAND_SIGMA == pytest.approx(snr, abs=3)
    assert np.isnan(maps.rm[33:]).all()


def test_a_constant_screen_only_shifts_the_depths(result):
    screen = np.exp(2j * 53 * SQUARES)[:, None, None]
    before, after = (polclean.faraday_maps(one, BEAM) for one in (result, clean(DIRTY * screen)))
    for at in SOURCES:
        assert after.rm[at] - before.rm[at] == pytest.approx(
            53, abs=0.3 * float(before.rm_error[at]) + 0.05
        )


def test_two_depths_on_a_line_of_sight_are_told_apart():
    true = spectrum(80, -50, 0.2) + spectrum(50, 55, 1.2)
    result = clean(observe(sky_of({(20, 20): true})))
    maps = polclean.faraday_maps(result, BEAM, cube=True)
    assert misfit(result.model, 20, 20, true) < 6
    assert abs(maps.rm[20, 20] + 50) < 1.5
    restored = np.abs(maps.cube[:, 20, 20]) / BAND_SIGMA
    peaks = (
        snr * 0.5 ** (2 * (maps.depths - at) / maps.resolution) ** 2
        for snr, at in ((80, -50), (50, 55))
    )
    between = np.abs(maps.depths) < 30
    assert np.abs(restored - sum(peaks))[~between].max() < 5


@pytest.mark.parametrize(
    "true",
    [
        spectrum(150, 20) * np.sinc(1.5 * WIDTH * SQUARES / np.pi) * 4,
        spectrum(60, 340),
    ],
    ids=["a thick slab", "rotation within a channel"],
)
def test_an_awkward_spectrum_comes_out_right(true):
    assert misfit(clean(observe(sky_of({(20, 20): true}))).model, 20, 20, true) < 6


def test_what_a_bright_source_has_beyond_the_model_is_cleaned_per_channel():
    ripple = 1 + 0.1 * np.random.default_rng(3).normal(size=len(HZ))
    true = spectrum(1000, 10) * ripple
    result = clean(observe(sky_of({(20, 20): true})), faraday_range=(-100, 100))
    assert np.abs(true - spectrum(1000, 10)).max() > 30 * SIGMA
    assert np.abs(result.residual[:, 20, 20]).max() < 4 * SIGMA
    assert np.abs(result.faraday.components["depth"]).max() < 100 + WIDTH / 3


def test_pure_noise_gives_next_to_nothing():
    result = clean(noise(5).astype(np.complex64))
    assert len({(round(y), round(x)) for y, x in result.faraday.components[["y", "x"]]}) < 40
    assert np.count_nonzero(np.isfinite(polclean.faraday_maps(result, BEAM).rm)) < 5


def test_flagged_and_noisy_channels_and_blanked_pixels_do_no_harm():
    dirty = DIRTY.copy()
    dirty[3], dirty[17] = 0, np.nan
    dirty[8] += 30 * noise(9)[8]
    dirty[20:, 18:26, 25:33] = np.nan
    result = clean(dirty)
    assert [part.stop_reason for part in result.parts].count("blank") == 2
    assert result.faraday.noise == pytest.approx(SIGMA / np.sqrt(29), rel=0.08)
    maps = polclean.faraday_maps(result, BEAM)
    assert abs(maps.rm[22, 29] - 71) < 3 * maps.rm_error[22, 29]
    assert maps.peak[10, 12] / BAND_SIGMA == pytest.approx(200, rel=0.05)


def test_components_stay_within_the_mask():
    mask = np.zeros((SIZE, SIZE), bool)
    mask[4:34, 4:18] = True
    result = clean(DIRTY, mask=mask)
    assert not result.model[:, ~mask].any()
    assert misfit(result.model, 28, 9, SOURCES[28, 9]) < 4.5
    assert np.isnan(polclean.faraday_maps(result, BEAM).rm[22, 29])


@pytest.mark.parametrize("given", ["noise_map", "local_noise"])
def test_the_noise_may_vary_over_the_image(given):
    shape = np.linspace(1, 1.6 if given == "local_noise" else 8, SIZE)[:, None] * np.ones(SIZE)
    dirty = DIRTY + noise() * (shape - 1)
    result = clean(dirty, **{given: SIGMA * shape if given == "noise_map" else True})
    assert result.stop_reason == "threshold"
    assert misfit(result.model, 10, 12, SOURCES[10, 12]) < 12
    if given == "noise_map":
        assert np.abs(result.model[:, 34:]).sum(axis=(1, 2)).max() < 20 * BAND_SIGMA
        errors = polclean.faraday_maps(result, BEAM).rm_error
        assert errors[10, 12] == pytest.approx(shape[10, 12] / (2 * 200 * SQUARES.std()), rel=0.2)


def test_a_threshold_in_janskys_is_one_on_the_faraday_spectrum():
    result = clean(DIRTY, threshold=20 * BAND_SIGMA)
    assert result.threshold == pytest.approx(20 * BAND_SIGMA)
    assert result.peak_residual <= result.threshold
    assert not flux_near(result.model, 22, 29).any() and flux_near(result.model, 28, 9).all()


def test_between_major_cycles_the_model_is_fitted_afresh(result):
    shallow = clean(DIRTY, nsigma=50)
    again = clean(shallow.residual, start_model=shallow.model, input_is_residual=True)
    assert again.faraday.has_refitted
    assert np.abs(again.model - result.model).max() < 1e-2 * np.abs(result.model).max()


def test_a_cube_without_noise_ends():
    dirty = DIRTY - noise().astype(np.complex64)
    result = clean(dirty)
    assert result.iterations < 200 and np.abs(result.residual).max() < 1e-3 * np.abs(dirty).max()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"frequencies": None}, "frequency of each of the 32 channels"),
        ({"frequencies": HZ[1:]}, "31 `frequencies` for 32 channels"),
        ({"faraday": False}, "`frequencies` has no meaning without `faraday`"),
        ({"faraday_range": (5, 5)}, "the lower first"),
        ({"algorithm": "hogbom"}, "`algorithm=hogbom` cannot be combined with `faraday`"),
        ({"mode": "separate"}, "`mode=separate` cannot"),
        ({"deep_nsigma": 2}, "`deep_nsigma` cannot"),
    ],
)
def test_what_cannot_be_done_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        clean(DIRTY, **keywords)


def test_frequencies_are_in_hertz_or_carry_their_unit():
    dirty = observe(sky_of({(10, 12): spectrum(50, 60)}))
    with pytest.raises(InputError, match="Hz"):
        clean(dirty, frequencies=HZ / 1e9)
    with_unit = clean(dirty, frequencies=HZ / 1e9 * units.GHz)
    assert np.allclose(with_unit.faraday.frequencies, HZ)
