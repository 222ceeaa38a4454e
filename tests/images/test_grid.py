"""Sky geometry, and whether two images share a grid."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polclean.images import Beam, cell_difference, grid_difference
from polclean.images.sky import pairs, rotation
from tests.images.samples import cube_header, read

HEADER = cube_header((400, 500))
CELL = 1 / 3600


def changed(header=HEADER, **sky):
    return replace(header, sky=replace(header.sky, **sky))


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (cube_header((400, 501)), "500 × 400 and 501 × 400"),
        (changed(crpix=(250.0, 200.02)), "positions differ by up to 0.02 pixels"),
        (changed(crval=(150.0, -40 + CELL)), "positions differ by up to 1 pixels"),
        (changed(crval=(330.0, 40.0)), "positions differ"),
        (changed(matrix=((-1.001 * CELL, 0), (0, CELL))), "1″ × 1″ and 1.001″ × 1″"),
        (changed(matrix=((CELL, 0), (0, CELL))), "different directions"),
        (changed(lonpole=170.0), "different directions"),
        (changed(projection="NCP"), "projections differ (SIN and NCP)"),
        (changed(frame="FK4", equinox=1950.0), "FK5 2000 and FK4 1950"),
    ],
)
def test_a_difference_between_grids_is_put_into_words(other, words):
    assert words in grid_difference(HEADER, other)


@pytest.mark.parametrize(
    "other",
    [
        changed(crval=(-210.0, -40.0)),
        changed(crval=(150.0, -40 + CELL), crpix=(250.0, 201.0)),
        changed(matrix=pairs(np.float32(HEADER.sky.matrix))),
        changed(frame="ICRS", equinox=None),
        changed(projection="TAN"),
        HEADER.with_stokes("I").with_frequencies([5e9]),
    ],
)
def test_headers_that_put_every_pixel_in_the_same_place_share_a_grid(other):
    assert grid_difference(HEADER, other) is None


def test_a_psf_of_another_size_has_the_same_cells(data):
    dirty, psf, other = (
        read(data / f"atca/{n}.mir")[0] for n in ("jets.q", "jets.beam", "mosaic.q")
    )
    assert cell_difference(dirty, psf) is None
    assert "1.5″ × 1.5″ and 14″ × 14″" in cell_difference(dirty, other)


@given(
    projection=st.sampled_from(["SIN", "NCP", "TAN"]),
    latitude=st.floats(15, 89) | st.floats(-89, -15),
    turn=st.floats(-180, 180),
    lonpole=st.none() | st.floats(0, 360),
)
def test_our_geometry_is_wcslibs(projection, latitude, turn, lonpole):
    matrix = pairs(rotation(turn) * [-0.004, 0.003])
    header = changed(projection=projection, crval=(359.9, latitude), matrix=matrix, lonpole=lonpole)
    pixels = np.array([[0.0, 499, 250.001, 250], [399, 20, 200, 200.001]])
    longitudes, latitudes = header.wcs.wcs_pix2world(*pixels, 0)
    assert header.sky.to_pixel(longitudes, latitudes) == pytest.approx(pixels, abs=1e-6)
    steps = [(longitudes[2:] - 359.9) * np.cos(np.radians(latitude)), latitudes[2:] - latitude]
    assert header.pixel_matrix == pytest.approx(np.array(steps) * 1000, abs=1e-6)


def test_a_beam_goes_to_radio_beam_and_back():
    beam = Beam(0.002, 0.001, -20.0)
    assert beam.to_radio_beam().major.to_value("arcsec") == pytest.approx(7.2)
    assert Beam.from_radio_beam(beam.to_radio_beam()) == beam
