"""Direct sums of points agree with the gridder's prediction of their image."""

import numpy as np
import pytest

from polclean.engine.sky.interpolation import Stencils
from polclean.visibilities import Grid
from polclean.visibilities.gridding import Gridder
from polclean.visibilities.points import Points


@pytest.mark.parametrize("seed", range(3))
def test_points_have_the_visibilities_of_their_image(seed):
    rng, grid, hz = np.random.default_rng(seed), Grid((90, 75), 1e-4), np.array([1e9, 1.2e9])
    uvw, everywhere = rng.uniform(-450, 450, (300, 3)), np.ones(grid.shape, bool)
    places = rng.uniform(6, 68, (5, 2))
    fluxes = rng.normal(size=(2, 5)) + 1j * rng.normal(size=(2, 5))
    stencils = Stencils(places, everywhere, 90)
    points = Points(places, stencils.corners, stencils.profiles[:, :, 0], hz, fluxes)
    found = points.predict(uvw, hz, hz[None], grid, 2)
    for channel, flux in enumerate(fluxes):
        stencils.draw(flux, everywhere, image := np.zeros(grid.shape, complex))
        for part, own in zip((image.real, image.imag), found, strict=True):
            wanted = Gridder(grid).predict(uvw, hz[[channel]], part, 1e-8)
            np.testing.assert_allclose(own[:, [channel]], wanted, atol=2e-5)
