"""An RM is stated only if the data choose it, on spectra of one source in each pixel."""

import numpy as np
import pytest

from polclean.engine.algorithms.faraday.maps import RestoredChannel, map_depths
from polclean.engine.instrument.beam import Gaussian
from polclean.engine.sky.band import Band, trusted_noises

LIGHT, SHAPE = 299_792_458.0, (12, 12)
TWO_WINDOWS = np.r_[1.35e9 + 1e6 * np.arange(16), 1.66e9 + 1e6 * np.arange(16)], 1e6
THREE_BANDS = np.array([15.3e9, 23.8e9, 43.1e9]), 5e8
WIDE = np.linspace(1e9, 2e9, 64), 1e9 / 63


def mapped(channels, spectrum, snr, wanted=None, seed=0):
    """`spectrum` takes λ², and `snr` is that of the band."""
    (hz, width), rng = channels, np.random.default_rng(seed)
    amplitude = snr / np.sqrt(len(hz)) * np.exp(2j * np.pi * rng.random(SHAPE))
    models = [(amplitude * spectrum((LIGHT / one) ** 2)).astype("c8") for one in hz]
    noise = (rng.normal(size=(len(hz), *SHAPE, 2)) @ [1, 1j]).astype("c8")
    images = map(RestoredChannel, models, models + noise)
    band = Band.of([(one, width) for one in hz], wanted)
    return map_depths(band, [1.0] * len(hz), images, Gaussian(2, 2, 0), threads=1)


def screen(rm):
    return lambda square: np.exp(2j * rm * square)


def pulls(maps, rm):
    return np.abs((maps.rm - rm) / maps.rm_error)[np.isfinite(maps.rm)]


@pytest.mark.parametrize("rm", [60.0, -87.0, 3.0])
def test_a_bright_source_in_two_narrow_windows_gets_its_own_rm(rm):
    found = pulls(mapped(TWO_WINDOWS, screen(rm), 400), rm)
    assert len(found) == np.prod(SHAPE) and found.max() < 5
    assert np.mean(found < 1) == pytest.approx(0.68, abs=0.15)


def test_a_faint_one_keeps_its_peak_and_gets_no_rm_until_a_range_decides():
    maps = mapped(TWO_WINDOWS, screen(60), 12)
    assert np.isnan(maps.rm).all() and np.isnan(maps.angle).all()
    assert maps.ambiguous.count == np.prod(SHAPE)
    assert np.median(maps.peak) == pytest.approx(12 / np.sqrt(32), rel=0.05)
    assert min(abs(depth - 60) for depth in maps.ambiguous.depths) < 15
    found = pulls(mapped(TWO_WINDOWS, screen(60), 12, (0, 120)), 60)
    assert len(found) == np.prod(SHAPE) and found.max() < 5


def test_three_frequencies_are_enough_with_a_range():
    found = pulls(mapped(THREE_BANDS, screen(500), 30, (-3000, 3000)), 500)
    assert len(found) == np.prod(SHAPE) and found.max() < 5


@pytest.mark.parametrize("seed", range(4))
def test_errors_of_calibration_between_channels_choose_no_alias(seed):
    hz = np.add.outer(THREE_BANDS[0], 128e6 * np.arange(4)).ravel()
    phases = iter(np.random.default_rng(seed).normal(0, 0.15, len(hz)))
    maps = mapped((hz, 128e6), lambda x: np.exp(1j * (1000 * x + next(phases))), 100)
    assert np.isfinite(maps.peak).all() and not (np.abs(maps.rm - 500) > 3000).any()


@pytest.mark.parametrize("rm", [135.0, 170.0, 300.0])
def test_a_source_just_outside_the_range_gives_no_rm_inside_it(rm):
    maps = mapped(WIDE, screen(rm), 300, (-100, 100))
    assert not (np.abs(maps.rm) < 100).any()
    assert maps.outside == np.prod(SHAPE) and maps.beyond[2] == pytest.approx(rm, abs=15)


def test_the_error_grows_where_one_screen_fits_badly():
    thin = mapped(WIDE, screen(40), 300)
    bent = mapped(WIDE, lambda x: np.exp(2j * (40 * x + 150 * (x - 0.05) ** 2)), 300)
    assert np.median(bent.rm_error) > 5 * np.median(thin.rm_error)
    assert np.mean(pulls(thin, 40) < 1) == pytest.approx(0.68, abs=0.12)


def test_a_channel_that_is_far_too_quiet_gets_the_usual_weight():
    noises = np.r_[0.01, np.linspace(0.8, 1.2, 14), 5.0]
    trusted = trusted_noises(noises, [1e6] * 16)
    assert trusted[0] == pytest.approx(1, rel=0.05)
    np.testing.assert_array_equal(trusted[1:], noises[1:])
