"""Points between pixels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polclean.engine.sky.interpolation import Stencils
from tests.engine.skies import complex_noise

EVERYWHERE = np.ones((1, 40), bool)


def wave(y, x):
    return np.exp(1j * (0.9 * y - 0.6 * x))


def test_a_wave_is_read_between_pixels_with_its_gradient():
    places = np.random.default_rng(0).uniform(8, 30, (50, 2))
    stencils, image = Stencils(places, EVERYWHERE, 40), wave(*np.indices((40, 40)))
    expected = wave(*places.T)
    assert stencils.read(image, EVERYWHERE) == pytest.approx(expected, abs=1e-4)
    assert stencils.gradient(image, EVERYWHERE) == pytest.approx(
        np.outer(expected, [0.9j, -0.6j]), abs=1e-3
    )


@given(st.integers(0, 2**32))
def test_drawing_keeps_flux_and_place_inside_any_mask_and_is_the_adjoint_of_reading(seed):
    rng = np.random.default_rng(seed)
    allowed, place = rng.random((12, 14)) < 0.97, rng.uniform(0, 11, (1, 2))
    if not Stencils(place, allowed, 12).is_free[0]:
        place = rng.choice(np.argwhere(allowed), 1).astype(float)
    stencils, drawn = Stencils(place, allowed, 12), np.zeros((12, 14), complex)
    stencils.draw(np.ones(1, complex), allowed, drawn)
    assert not drawn[~allowed].any()
    assert drawn.sum() == pytest.approx(1)
    assert (np.indices(drawn.shape) * drawn).sum(axis=(1, 2)) == pytest.approx(place[0], abs=1e-9)
    image = complex_noise(rng, drawn.shape)
    assert stencils.read(image, allowed)[0] == pytest.approx((image * drawn).sum())
