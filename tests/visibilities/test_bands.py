"""How the band is divided into planes, and where each plane's data lie."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polclean.visibilities.bands import Spectrum


def spectrum(channels, width=1e7):
    return Spectrum(1e9 + 1e7 * np.array(channels, float), np.full(len(channels), width))


def sizes(bands):
    return [round((band.highest - band.lowest) / 1e7) + 1 for band in bands]


@given(st.sets(st.integers(0, 200), min_size=1), st.floats(0, 1), st.sampled_from([0, 1e7, 3e7]))
def test_every_channel_is_in_one_plane_and_no_plane_is_empty(channels, part, width):
    whole, count = spectrum(sorted(channels), width), max(round(part * len(channels)), 1)
    bands = whole.divide(count)
    inside = np.array([[b.lowest <= hz <= b.highest for hz in whole.frequencies] for b in bands])
    assert len(bands) == count and (inside.sum(axis=0) == 1).all() and inside.any(axis=1).all()


def test_no_plane_spans_a_gap_that_is_wider_than_itself():
    two = spectrum([*range(22), *range(45, 55)])
    assert sizes(two.divide(4)) == [7, 7, 8, 10]
    assert sizes(two.divide(1)) == [55]
    assert sizes(spectrum([*range(7), *range(8, 17)]).divide(2)) == [9, 8]
    assert sizes(spectrum(range(0, 32, 4)).divide(4)) == [5] * 4


def test_a_plane_lies_where_its_weights_are_and_turns_as_its_channels_do():
    whole, weights = spectrum(range(12)), np.array([3, 1, 0, 0, 1, 1, 1, 1, 0, 0, 0, 0.0])
    nominal = whole.divide(3)
    first, *others = whole.weighted(nominal, weights)
    assert first.centre == pytest.approx(1.0025e9) and others == nominal[1:]
    hz = whole.frequencies[:2, None] + 1e7 * (np.arange(100) - 49.5) / 100
    exact = np.exp(2j * 300 * (3e8 / hz) ** 2).mean(axis=1) @ [0.75, 0.25]
    square = (3e8 / first.equivalent[0]) ** 2
    loss = np.sinc(300 * 2 * square * first.equivalent[1] / first.equivalent[0] / np.pi)
    assert loss < 0.9 and abs(exact - loss * np.exp(2j * 300 * square)) < 0.02


def test_slightly_unequal_weights_leave_the_axis_even():
    whole = spectrum(range(12))
    nominal = whole.divide(3)
    found = whole.weighted(nominal, np.linspace(1, 1.1, 12))
    assert [band.centre for band in found] == [band.centre for band in nominal]
    assert found[0].equivalent[0] > nominal[0].equivalent[0]


@given(st.lists(st.floats(0, 1.5), min_size=1, max_size=3), st.sampled_from([2, 4, 8]))
def test_days_with_doppler_shifts_share_the_planes_evenly(shifts, count):
    hz = 1e9 + 1e7 * np.add.outer([0, *shifts], np.arange(64)).ravel()
    distinct, first = np.unique(hz, return_index=True)
    bands = Spectrum(distinct, np.full(len(distinct), 1e7), first // 64).divide(count)
    shares = [np.count_nonzero((hz >= band.lowest) & (hz <= band.highest)) for band in bands]
    assert sum(shares) == len(hz) and max(shares) < 1.4 * min(shares)


def test_a_channel_of_two_days_stays_in_one_plane():
    hz = 1e9 + np.add.outer(1e7 * np.arange(7), [0, 5e4]).ravel()
    bands = Spectrum(hz, np.full(14, 1e7), np.tile([0, 1], 7)).divide(2)
    assert [(band.lowest, band.highest) for band in bands] == [(hz[0], hz[5]), (hz[6], hz[13])]
