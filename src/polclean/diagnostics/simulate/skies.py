"""Random polarised skies: P = Q + iU per pixel, in arbitrary units, on a square grid."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from polclean.engine.interface import Array


def points(size: int, beam: float, rng: Generator) -> Array:
    """Compact sources with steep counts: some on a pixel, some barely resolved, some in pairs."""
    sky = np.zeros((size, size), complex)
    count = rng.integers(12, 40)
    for flux in np.minimum(1 + rng.pareto(0.8, count), 60):
        place = rng.uniform(0.06, 0.94, 2) * size
        width = rng.choice([0, 0.5, 0.3 * beam], p=[0.5, 0.35, 0.15])
        sky += flux * _phase(rng) * _spot(size, place, width)
        if rng.random() < 0.2:
            offset = beam * rng.uniform(0.8, 2.5) * _phase(rng)
            place = np.clip(place + np.array([offset.imag, offset.real]), 1, size - 2)
            sky += flux * rng.uniform(0.3, 1) * _phase(rng) * _spot(size, place, 0.5)
    return sky


def jets(size: int, beam: float, rng: Generator) -> Array:
    """A core with two bent, knotty jets that widen and fade, polarised along or across the flow."""
    sky = np.zeros((size, size), complex)
    core = size * rng.uniform(0.45, 0.55, 2)
    heading, bend = rng.uniform(0, 2 * np.pi), rng.uniform(-1.2, 1.2)
    along = np.linspace(0.02, 1, 90)
    for side, strength in ((0, 1.0), (1, rng.uniform(0.15, 0.9))):
        wiggle = rng.uniform(0, 0.35) * np.sin(rng.uniform(5, 12) * along + rng.uniform(0, 6))
        direction = heading + side * np.pi + (1 - 2 * side) * bend * along**1.5 + wiggle
        path = np.cumsum(np.exp(1j * direction)) * size * rng.uniform(0.22, 0.38) / len(along)
        widths = beam * (0.12 + rng.uniform(0.5, 1.3) * along**1.3)
        knots = np.exp(0.7 * _unit(ndimage.gaussian_filter1d(rng.standard_normal(len(along)), 2)))
        flux = strength * knots * (1 - along**6) * (0.4 + along)
        angle = direction + np.pi / 2 * (along > rng.uniform(0.2, 0.8))
        for step, width, value in zip(path, widths, flux * np.exp(2j * angle), strict=True):
            sky += value * _spot(size, core + np.array([step.imag, step.real]), width)
    sky += rng.uniform(1, 4) * _phase(rng) * _spot(size, core, 0)
    return sky * _faraday_screen(size, 6 * beam, 0.8, rng)


def lobes(size: int, beam: float, rng: Generator) -> Array:
    """A double radio galaxy: sharp-edged, filamentary lobes with hot spots, and a faint core."""
    y, x = np.indices((size, size)) - size / 2
    heading = rng.uniform(0, np.pi)
    sky = np.zeros((size, size), complex)
    for side in (0, np.pi):
        axis = np.exp(1j * (heading + side + rng.normal(0, 0.15)))
        distance, length, width = size * rng.uniform([0.16, 0.12, 0.07], [0.22, 0.17, 0.12])
        local = (x + 1j * y) / axis - distance
        radius = np.hypot(local.real / length, local.imag / width)
        radius *= 1 + 0.1 * _turbulence(size, size / 6, 4.5, rng)
        depth = np.sqrt(np.clip(1 - radius**2, 0, None)) * np.exp(0.5 * local.real / length)
        filaments = np.exp(0.4 * _turbulence(size, 6 * beam, 3.3, rng))
        # The field is wrapped around the edge, and tangled enough to depolarise the middle.
        ordered = (0.25 + radius) * np.exp(2j * np.angle((local + 0.3 * length) * axis))
        sky += rng.uniform(0.6, 1) * depth * filaments * ordered
        tip = (distance + 0.8 * length) * axis + size / 2 * (1 + 1j)
        hot_spot = _spot(size, np.array([tip.imag, tip.real]), beam * rng.uniform(0.25, 0.6))
        sky += rng.uniform(2, 7) * beam**2 * _phase(rng) * hot_spot
    sky += beam**2 * _phase(rng) * _spot(size, np.full(2, size / 2), 0)
    return sky * _faraday_screen(size, 12 * beam, rng.uniform(0.5, 1.2), rng)


def field(size: int, beam: float, rng: Generator) -> Array:
    """Galactic emission to the image's edges, broken up by a Faraday screen, and a few sources."""
    brightness = np.exp(0.5 * _turbulence(size, size / 3, 3.5, rng))
    screen = _faraday_screen(size, beam * rng.uniform(12, 24), rng.uniform(2, 3.5), rng)
    y, x = np.indices((size, size)) / size - 0.5
    primary_beam = np.exp(-(x**2 + y**2) / (2 * 0.3**2))
    background = points(size, beam, rng)
    background *= 1.5 * beam**2 / np.abs(background).max()
    return primary_beam * (brightness * screen + background)


def spectra(size: int, beam: float, rng: Generator) -> tuple[Array, Array]:
    """Maps of a synchrotron spectral index, and of a Faraday screen with an rms of 1."""
    index, screen = (_turbulence(size, 20 * beam, 5.0, rng) for _ in range(2))
    return -0.75 + 0.3 * index, screen


#: Each takes the image's size and the beam's FWHM in pixels, and a random generator.
SKIES: dict[str, Callable[[int, float, Generator], Array]] = {
    "points": points,
    "jets": jets,
    "lobes": lobes,
    "field": field,
}


def _phase(rng: Generator) -> complex:
    return complex(np.exp(2j * np.pi * rng.random()))


def _unit(values: Array) -> Array:
    return (values - values.mean()) / values.std()


def _spot(size: int, place: Array, sigma: float) -> Array:
    """Unit flux at (y, x): a Gaussian, or the nearest pixel if `sigma` is 0."""
    offsets = np.arange(size) - place[:, None]
    exponent = offsets**2 / (2 * max(sigma, 1e-3) ** 2)
    rows, columns = np.exp(exponent.min(axis=1, keepdims=True) - exponent)
    return np.outer(rows / rows.sum(), columns / columns.sum())


def _turbulence(size: int, outer_scale: float, slope: float, rng: Generator) -> Array:
    """A Gaussian field of unit variance, with power ∝ k^-slope below `outer_scale` pixels."""
    k = np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size))
    amplitude = (1 + (k * outer_scale) ** 2) ** (-slope / 4)
    white = np.fft.rfft2(rng.standard_normal((size, size)))
    return _unit(np.fft.irfft2(white * amplitude, (size, size)))


def _faraday_screen(size: int, outer_scale: float, radians: float, rng: Generator) -> Array:
    return _phase(rng) * np.exp(1j * radians * _turbulence(size, outer_scale, 4.7, rng))
