"""Slow, obvious NumPy versions of the algorithms, straight from the paper's equations."""

import numpy as np
from scipy.signal import fftconvolve


def centre_of(psf):
    return np.unravel_index(psf.argmax(), psf.shape)


def convolve(image, psf):
    y, x = centre_of(psf)
    return fftconvolve(image, psf)[y : y + image.shape[0], x : x + image.shape[1]]


def subtract_shifted(image, psf, centre, y, x, flux):
    top, left = y - centre[0], x - centre[1]
    rows = slice(max(top, 0), min(top + psf.shape[0], image.shape[0]))
    columns = slice(max(left, 0), min(left + psf.shape[1], image.shape[1]))
    image[rows, columns] -= (
        flux * psf[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]
    )


def significance(residual, mask=True, sigma=None, covariance=None):
    """|R| as the threshold sees it: over σ(x,y)/min σ, and over ξ(θ)/ξ."""
    size = np.abs(residual)
    if sigma is not None:
        size = size * sigma.min() / sigma
    if covariance is not None:
        qq, uu, qu = covariance
        theta = np.angle(residual)
        along = qq * np.cos(theta) ** 2 + uu * np.sin(theta) ** 2 + qu * np.sin(2 * theta)
        size = size / np.sqrt(along / ((qq + uu) / 2))
    return size if mask is True else size * mask


def hogbom(dirty, psf, threshold, gain=0.1, niter=10**9, **search):
    residual, model, centre = dirty.copy(), np.zeros_like(dirty), centre_of(psf)
    for iteration in range(niter):
        size = significance(residual, **search)
        y, x = np.unravel_index(size.argmax(), size.shape)
        if size[y, x] <= threshold:
            return model, residual, iteration
        flux = gain * residual[y, x]
        model[y, x] += flux
        subtract_shifted(residual, psf, centre, y, x, flux)
    return model, residual, niter


def sdi(dirty, psf, threshold, gain=0.1, clip=0.9, taper=False, niter=10**9, **search):
    residual, model = dirty.copy(), np.zeros_like(dirty)
    weight = 1 if search.get("sigma") is None else search["sigma"] ** -2
    for cycle in range(niter):
        size = significance(residual, **search)
        if size.max() <= threshold:
            return model, residual, cycle
        ramp = np.clip((size / size.max() - clip) / (1 - clip), 0, 1)
        components = residual * (ramp if taper else size >= clip * size.max())
        response = convolve(components, psf)
        eta = (weight * residual * response.conj()).sum() / (weight * abs(response) ** 2).sum()
        eta *= max(0.02, abs(eta)) / abs(eta)
        model += gain * eta * components
        residual -= gain * eta * response
    return model, residual, niter


def joined_hogbom(cube, psfs, niter, gain=0.1):
    """Channels of equal noise."""
    residual, model = cube.copy(), np.zeros_like(cube)
    for _ in range(niter):
        y, x = centre_of((abs(residual) ** 2).sum(axis=0))
        for channel, psf in enumerate(psfs):
            flux = gain * residual[channel, y, x]
            model[channel, y, x] += flux
            subtract_shifted(residual[channel], psf, centre_of(psf), y, x, flux)
    return model
