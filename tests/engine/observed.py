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


def true_sky(path, smoothing=0.0):
    """NAME.source in Jy/pixel on NAME.q.mir's grid, under a Gaussian of `smoothing` arcsec."""
    with open_image(path.with_suffix(".q.mir")) as image:
        header = image.header
    offsets = np.indices(header.shape)[::-1] - np.reshape(header.reference_pixel, (2, 1, 1))
    east, north = 3600 * np.tensordot(header.pixel_matrix, offsets, 1)
    sky = np.zeros(header.shape, complex)
    for flux, east0, north0, major, minor, pa, percent, chi, _ in np.loadtxt(path):
        offset = (north - north0 + 1j * (east - east0)) * np.exp(-1j * np.radians(pa))
        major, minor = np.hypot([major, minor], smoothing)
        halvings = 4 * ((offset.real / major) ** 2 + (offset.imag / minor) ** 2)
        shape = 2 ** (halvings.min() - halvings)
        sky += flux * percent / 100 * np.exp(2j * np.radians(chi)) * shape / shape.sum()
    return sky


def smoothed(model, smoothing=SMOOTHING, cell=CELL):
    from scipy.ndimage import gaussian_filter

    sigma = smoothing / cell / np.sqrt(8 * np.log(2))
    return gaussian_filter(model.astype(complex), sigma, mode="constant", truncate=6)


def error_against_truth(data, name, model, smoothing=SMOOTHING, cell=CELL):
    """The model error, with the true Gaussians smoothed analytically."""
    truth = true_sky(data / "atca" / f"{name}.source", smoothing)
    return np.linalg.norm(smoothed(model, smoothing, cell) - truth) / np.linalg.norm(truth)
