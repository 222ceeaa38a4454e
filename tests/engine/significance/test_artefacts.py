"""σ is raised where the residual is noisier, and nowhere else."""

import numpy as np
import pytest
from scipy import ndimage

from polclean.engine.significance.artefacts import raised_noise

WIDTH = 4.0
RADIUS = np.hypot(*(np.indices((384, 384)) - [[[120]], [[250]]]))


def noise(seed):
    white = np.random.default_rng(seed).normal(size=(*RADIUS.shape, 2)) @ [1, 1j]
    smooth = ndimage.gaussian_filter(white, WIDTH / 2.355 / np.sqrt(2))
    return smooth / smooth.real.std()


@pytest.mark.parametrize("seed", range(5))
def test_even_noise_is_not_raised_nor_is_that_under_smooth_emission(seed):
    assert raised_noise(noise(seed), WIDTH) is None
    assert raised_noise(noise(seed) + 3 * np.exp(-((RADIUS / 40) ** 2)), WIDTH) is None


@pytest.mark.parametrize("seed", range(3))
def test_noise_around_a_source_is_followed_whatever_the_axes(seed):
    truth = 1 + 3 * np.exp(-((RADIUS / 40) ** 2))
    found = raised_noise(truth * noise(seed), WIDTH)
    near = RADIUS < 40
    assert np.mean(found[near] / truth[near]) == pytest.approx(1, abs=0.15)
    assert np.mean(found[RADIUS > 150]) < 1.02
    assert raised_noise(truth * noise(seed) * np.exp(0.6j), WIDTH) == pytest.approx(found, rel=1e-3)
