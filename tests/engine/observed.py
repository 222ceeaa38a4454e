"""The observations in the test data, as arrays."""

import numpy as np

from polclean.images import open_image

#: σ of the simulated ATCA sets, in Jy/beam.
SIGMA = {"lobes": 5.18e-5, "jets": 2.04e-4}
#: Their cell, and the Gaussian under which models are compared, in arcsec.
CELL, SMOOTHING = 1.5, 7.0


def read(path, stokes=0):
    with open_image(path) as image:
        return image.read(0, stokes)


def atca(data, name):
    q, u, psf = (read(data / "atca" / f"{name}.{part}.mir") for part in ("q", "u", "beam"))
    return q + 1j * u, psf


def vlbi(data, name):
    q, u = (read(data / "vlbi" / f"{name}.residual", stokes) for stokes in (1, 2))
    return q + 1j * u, read(data / "vlbi" / f"{name}.psf", 1)


def error_against_truth(data, name, model):
    """The model error, with the true Gaussians smoothed analytically."""
    from scipy.ndimage import gaussian_filter

    y, x = np.indices(model.shape) - len(model) // 2
    truth = np.zeros(model.shape, complex)
    for flux, east, north, major, minor, pa, percent, chi, _ in np.loadtxt(
        data / "atca" / f"{name}.source"
    ):
        offset = (CELL * y - north + 1j * (-CELL * x - east)) * np.exp(-1j * np.radians(pa))
        along, across = major**2 + SMOOTHING**2, minor**2 + SMOOTHING**2
        shape = 0.5 ** (4 * (offset.real**2 / along + offset.imag**2 / across))
        peak = flux * percent / 100 * SMOOTHING**2 / np.sqrt(along * across)
        truth += peak * np.exp(2j * np.radians(chi)) * shape
    sigma = SMOOTHING / CELL / np.sqrt(8 * np.log(2))
    smooth = gaussian_filter(model.astype(complex), sigma, mode="constant") * 2 * np.pi * sigma**2
    return np.linalg.norm(smooth - truth) / np.linalg.norm(truth)
