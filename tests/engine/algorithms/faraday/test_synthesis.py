"""The band and the transform, against their equations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polclean import InputError
from polclean.engine import Band
from polclean.engine.algorithms.faraday.synthesis import Synthesis
from polclean.engine.workspace import Workspace
from tests.engine.algorithms.faraday.cubes import HZ, spectrum

CHANNELS = [(hz, None) for hz in HZ]
EVEN = np.full(len(HZ), 1 / len(HZ))


@given(st.integers(8, 21), st.floats(-1, 0.9), st.floats(0.05, 1), st.sampled_from([1, 300]))
def test_the_transform_is_the_sum_over_channels(count, low, span, lines):
    random = np.random.default_rng(count)
    reach = Band.of(CHANNELS[:count]).reach
    band = Band.of(CHANNELS[:count], (low * reach, min(low + span, 1) * reach))
    weights = random.dirichlet(np.ones(count))
    values = random.normal(size=(count, lines, 2)) @ [1, 1j]
    loss = np.sinc(np.outer(band.depths, band.widths) / np.pi)
    kernel = loss * np.exp(-2j * np.outer(band.depths, band.squares - band.squares.mean()))
    expected = kernel @ values / np.sqrt(loss**2 @ weights)[:, None]
    assert np.allclose(Synthesis(band, weights, float).spectra(values), expected)


@pytest.mark.parametrize("depth", [0.0, 37.0, -212.0, 350.0])
def test_a_peak_between_depths_has_its_height_and_place(depth):
    band, values = Band.of(CHANNELS), spectrum(1, depth)
    with Workspace(1) as space:
        heights, places = Synthesis(band, EVEN, float).peaks((values * EVEN)[:, None], space)
    assert heights[0] == pytest.approx(np.sqrt(np.mean(np.abs(values) ** 2)), rel=0.003)
    assert (band.first + places[0]) * band.step == pytest.approx(depth, abs=0.02 * band.step)


@pytest.mark.parametrize("depths", [None, (-40, 40)])
def test_noise_passes_the_level_at_some_depth_as_often_as_one_plane_passes_nsigma(depths):
    band = Band.of(CHANNELS, depths)
    values = np.random.default_rng(0).normal(size=(len(HZ), 60_000, 2)) @ [1, 1j]
    with Workspace(1) as space:
        heights, _ = Synthesis(band, EVEN, float).peaks(values / np.sqrt(len(HZ)), space)
    assert np.mean(heights > band.level(3, EVEN)) == pytest.approx(np.exp(-4.5), rel=0.2)


@pytest.mark.parametrize(
    ("channels", "depths", "message"),
    [
        (CHANNELS[:1], None, "2 or more frequencies, and there are 1"),
        ([(1e9, 1e6)] * 12, None, "and there are 1"),
        ([(None, None)] * 12, None, "frequency of each of the 12 channels"),
        ([(-1.0, None), *CHANNELS], None, "one is -1"),
        (CHANNELS, (0, 1000), r"0 to 1000 rad/m², but channels of 25.81 MHz .* only ±373"),
        ([(hz, 1e3) for hz in np.linspace(1e9, 2e9, 9000)], None, "9000 channels and .* at most"),
    ],
)
def test_a_band_that_will_not_do_is_refused_with_the_numbers(channels, depths, message):
    with pytest.raises(InputError, match=message):
        Band.of(channels, depths)
