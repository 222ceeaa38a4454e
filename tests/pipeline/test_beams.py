from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
import radio_beam
from hypothesis import given
from hypothesis import strategies as st

from polclean.images import Beam, Header
from polclean.pipeline import beams

SHAPES = st.tuples(st.floats(1, 2), st.floats(0.4, 0.95), st.floats(-89, 89))


def beam_of(shape, scale=1 / 3600):
    major, ratio, angle = shape
    return Beam(major * scale, major * ratio * scale, angle)


def grid_of(matrix):
    header = Header.simple((8, 8), 1.0)
    return replace(header, sky=replace(header.sky, matrix=tuple(map(tuple, matrix))))


def test_on_an_ordinary_grid_a_positive_angle_leans_to_the_left():
    east_left = grid_of(np.diag([-1.0, 1.0]))
    gaussian = beams.to_pixels(Beam(10, 2, 45), east_left)
    assert gaussian.at(y=5 / 2**0.5, x=-5 / 2**0.5) == pytest.approx(0.5)
    assert gaussian.at(y=1 / 2**0.5, x=1 / 2**0.5) == pytest.approx(0.5)


@given(SHAPES, st.floats(-3.2, 3.2), st.floats(0.5, 2), st.sampled_from([-1, 1]))
def test_half_power_lies_along_the_position_angle_on_any_grid(shape, turn, aspect, mirror):
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    grid = grid_of(rotation @ np.diag([mirror * aspect, 1]) * 1e-4)
    beam = beam_of(shape)
    gaussian = beams.to_pixels(beam, grid)
    east_north = (
        beam.major / 2 * np.array([np.sin(np.radians(beam.pa)), np.cos(np.radians(beam.pa))])
    )
    x, y = np.linalg.solve(grid.pixel_matrix, east_north)
    assert gaussian.at(y, x) == pytest.approx(0.5)
    back = beams.to_sky(gaussian, grid)
    assert (back.major, back.minor, back.pa) == pytest.approx(
        (beam.major, beam.minor, beam.pa), abs=1e-9
    )


@given(st.lists(SHAPES, min_size=1, max_size=5), st.sampled_from([1 / 3600, 1e-5 / 3600]))
def test_the_common_beam_holds_every_beam_at_any_scale(shapes, scale):
    members = [beam_of(shape, scale) for shape in shapes]
    common = beams.common_beam(members)
    assert all(beams.holds(common, member) for member in members)
    assert common.major * common.minor <= 1.01 * max(member.major for member in members) ** 2


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1])
def test_crossed_beams_get_less_than_the_circle_around_both(scale):
    common = beams.common_beam([Beam(scale, 0.40234375 * scale, angle) for angle in (0, 78)])
    assert common.major * common.minor < 0.995 * scale**2
    assert common.pa == pytest.approx(39, abs=1)


def test_the_common_beam_is_radio_beams_smallest():
    major, minor, angle = np.array([[9, 4, 10], [8, 5, 50], [8.5, 4, -20]]).T
    expected = radio_beam.Beams(major * u.arcsec, minor * u.arcsec, angle * u.deg).common_beam()
    common = beams.common_beam(list(map(Beam, major / 3600, minor / 3600, angle)))
    assert common.major == pytest.approx(expected.major.to_value(u.deg), rel=2e-3)
    assert common.minor == pytest.approx(expected.minor.to_value(u.deg), rel=2e-3)


@pytest.mark.parametrize("index", [0, -0.5, -1])
def test_a_wide_band_has_no_outlier_but_the_channel_that_lost_its_long_baselines(index):
    frequencies = np.linspace(1e9, 4e9, 40)
    major = 1e-3 * (frequencies / 1e9) ** index * np.random.default_rng(0).normal(1, 0.02, 40)
    major[[0, 31]] *= 1.6
    found = beams.outliers([Beam(size, size / 2, 0) for size in major], frequencies)
    assert list(np.flatnonzero(found)) == [0, 31]
