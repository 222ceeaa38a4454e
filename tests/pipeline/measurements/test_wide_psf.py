import numpy as np
import pytest

from polclean.pipeline.measurements.wide_psf import probe, widened


def psf_at(y, x, curvature=0.0):
    """A lopsided PSF by a direct Fourier sum, with a phase for the w term."""
    u, v, w = np.random.default_rng(0).uniform(-0.2, 0.2, (3, 200, 1, 1))
    return np.cos(2 * np.pi * (u * x + (v + u / 2) * y + w * curvature)).mean(axis=0)


def measured(shape, w=0.0):
    y, x = np.indices(shape)
    ny, nx = shape
    n = w * ((y - ny // 2) ** 2 + (x - nx // 2) ** 2)
    points = probe(shape, 1.0)
    response = sum(points[j, i] * psf_at(y - j, x - i, n - n[j, i]) for j, i in np.argwhere(points))
    return widened(psf_at(y - ny // 2, x - nx // 2, n), response)


@pytest.mark.parametrize("shape", [(16, 16), (12, 20), (15, 9)])
def test_two_points_in_corners_give_the_psf_at_every_offset(shape):
    y, x = np.mgrid[1 - shape[0] : shape[0], 1 - shape[1] : shape[1]]
    np.testing.assert_allclose(measured(shape), psf_at(y, x), atol=1e-6)


def test_a_psf_that_varies_across_the_field_is_not_widened():
    assert measured((16, 16), w=0.01) is None
