"""Components with spectra: their formula, their bases, and the models that they stand for."""

from dataclasses import replace

import numpy as np
import pytest

from polclean import engine
from polclean.engine import Observation
from polclean.engine.algorithms.spectral.indices import map_indices
from polclean.engine.interface import KnownSky
from polclean.engine.sky.bases import SmoothSpectrum
from polclean.engine.sky.model import COMPONENT, SkyModel, merged
from polclean.pipeline.measurements.visibilities import within_plane
from polclean.settings import CleanSettings
from tests.engine.algorithms.faraday.cubes import (
    BAND_SIGMA,
    HZ,
    PSFS,
    SIGMA,
    observe,
    sky_of,
    spectrum,
)


def random_sky(seed, count=12):
    random, rows = np.random.default_rng(seed), np.zeros(count, COMPONENT)
    rows["y"], rows["x"] = random.integers(8, 12, (2, count)) + 0.3
    rows["flux"] = random.normal(size=(count, 2)) @ [1, 1j]
    rows["term"] = random.integers(0, 4, count)
    rows["depth"], rows["alpha"], rows["curvature"] = random.normal(size=(3, count)) * [
        [80],
        [1],
        [1],
    ]
    return SkyModel(rows, 1.4e9, 1.0)


@pytest.mark.parametrize("seed", range(5))
def test_another_reference_frequency_is_the_same_sky(seed):
    sky = random_sky(seed)
    other = sky.referred_to(1.1e9)
    for hz in (0.9e9, 1.4e9, 2e9):
        np.testing.assert_allclose(other.at_sites(hz, 1e7), sky.at_sites(hz, 1e7), atol=1e-9)


@pytest.mark.parametrize("count", [1, 2, 5, 60])
def test_the_terms_of_a_plane_give_each_of_its_channels(count):
    sky, everywhere = random_sky(count), np.ones((24, 24), bool)
    hz, widths = 1.2e9 + np.linspace(0, 6e7, count), np.full(count, 1e6)
    model = sky.draw(sky.at_sites(1.23e9, 6e7), everywhere, complex)
    mean, terms = within_plane(sky, model, (1.23e9, 6e7), (hz, widths), 1e-7)
    for one in hz:
        found = mean + sum(term.image * term.at(one) for term in terms)
        assert abs(found - sky.draw(sky.at_sites(one, 1e6), everywhere, complex)).max() < 1e-5


@pytest.mark.parametrize("count", [1, 2, 4, 30])
def test_smooth_spectra_are_orthonormal_and_are_listed_as_powers(count):
    random = np.random.default_rng(count)
    hz, weights = random.uniform(1e9, 2e9, count), random.dirichlet(np.full(count, 3))
    basis = SmoothSpectrum(hz, weights)
    indices, rows = np.arange(basis.count), np.zeros(basis.count, COMPONENT)
    spectra, rows["flux"] = basis.spectra(indices), random.normal(size=basis.count)
    np.testing.assert_allclose(spectra * weights @ spectra.T, np.eye(basis.count), atol=1e-8)
    sky = SkyModel(merged(basis.listed(rows.copy(), indices)), basis.reference, 1.0)
    np.testing.assert_allclose(
        [sky.at_sites(one)[0] for one in hz], rows["flux"] @ spectra, atol=1e-7
    )
    parts, places = basis.placed(sky.components)
    np.testing.assert_allclose(np.bincount(places, parts["flux"].real), rows["flux"], atol=1e-7)


def test_the_components_are_the_channels_models_and_can_be_taken_up_again():
    total = sky_of({(10, 12): 3000 * BAND_SIGMA * (HZ / 1.4e9) ** -3}).real
    cubes = observe(total).real, observe(sky_of({(10, 12): spectrum(300, 70, index=-3)}))
    settings, known = CleanSettings(faraday=True, threads=1), KnownSky()
    for cube in cubes:
        channels = [
            Observation(*pair, frequency=hz, noise=SIGMA)
            for *pair, hz in zip(cube, PSFS, HZ, strict=True)
        ]
        results = engine.clean_joined(channels, settings, known=known)
        sky = results[0].sky
        for result, hz in zip(results, HZ, strict=True):
            drawn = sky.draw(sky.at_sites(hz, HZ[1] - HZ[0]), result.mask, cube.dtype)
            assert abs(drawn - result.model).max() < 1e-4 * abs(result.model).max()
        pairs = zip(channels, results, strict=True)
        left = [replace(one, dirty=done.residual, start_model=done.model) for one, done in pairs]
        again = engine.clean_joined(
            left, replace(settings, input_is_residual=True), known=replace(known, start=sky)
        )
        assert again[0].iterations < results[0].iterations
        assert abs(again[0].sky.at_sites(1.4e9).sum() - sky.at_sites(1.4e9).sum()) < 3 * BAND_SIGMA
        known = KnownSky(total=sky)


@pytest.mark.parametrize("snr", [20, 1000])
def test_the_error_of_the_spectral_index_holds_even_near_a_null_of_the_beam(snr):
    logs = np.log(HZ / 1.4e9)
    values = np.exp(-0.7 * logs) * np.cos(1.1 * HZ / 1.4e9) ** 2
    truth = -0.7 - 2 * 1.1 * np.tan(1.1)
    noise = values.mean() / snr * np.sqrt(len(HZ))
    cube = values[:, None, None] + noise * np.random.default_rng(0).normal(size=(len(HZ), 30, 30))
    channels = [engine.RestoredChannel(np.full_like(image, 1.0), image) for image in cube]
    maps = map_indices(logs, [noise] * len(HZ), channels, None)
    assert np.sqrt(np.mean(((maps.alpha - truth) / maps.alpha_error) ** 2)) < 2


def test_the_error_of_the_spectral_index_holds_under_a_beam_that_is_not_quite_its_model():
    rng, logs, noise = np.random.default_rng(0), np.log(HZ / 1.4e9), 1e-4
    # Each pixel has a beam of its own, with the errors that the manual says are allowed for.
    radii, (*drifts, wings) = rng.uniform(0.3, 0.55, (30, 30)), rng.normal(size=(4, 30, 30))
    channels = []
    for x in logs:
        widths = 1 + 0.01 * np.polyval(drifts, x / abs(logs).max())
        model, true = (0.5 ** (2 * radii * np.exp(x) / own) ** 2 for own in (1, widths))
        true += 0.02 * wings * (1 - model) ** 2
        image = (np.exp(-0.7 * x) * true + noise * rng.normal(size=true.shape)) / model
        channels.append(engine.RestoredChannel(image, image, 1 / model, model))
    maps = map_indices(logs, [noise] * len(HZ), channels, None)
    assert 0.85 < np.std((maps.alpha + 0.7) / maps.alpha_error) < 1.15
    assert np.std((maps.slope + 0.7) / maps.slope_error) > 10
