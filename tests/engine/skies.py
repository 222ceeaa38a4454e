"""Small observations for the engine's tests."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from hypothesis import strategies as st

from tests.engine.reference import convolve

PAPER = ("hogbom", "clark", "sdi")
ALL = (*PAPER, "multiscale", "auto")


def complex_noise(rng, shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def lopsided_psf(rng, shape, centre):
    """A tilted main lobe on random sidelobes, with no symmetry that could hide a flip."""
    y, x = np.indices(shape) - np.reshape(centre, (2, 1, 1))
    psf = np.exp(-(y * y + 0.6 * x * x + 0.5 * x * y) / 4)
    psf += rng.uniform(-0.04, 0.04, shape) * (1 - psf)
    return psf


@st.composite
def odd_observations(draw, largest=40):
    """Any image shape, with a PSF of any size whose peak is anywhere."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.integers(1, largest)), draw(st.integers(1, largest))
    psf_shape = draw(st.integers(1, 2 * largest + 9)), draw(st.integers(1, 2 * largest + 9))
    psf = lopsided_psf(rng, psf_shape, [draw(st.integers(0, n - 1)) for n in psf_shape])
    sky = complex_noise(rng, shape) * (rng.random(shape) < 0.03)
    return convolve(sky, psf) + 0.02 * complex_noise(rng, shape), psf, rng


class Instrument:
    """A filled aperture with holes: a PSF of twice the image's size, and noise correlated as it."""

    def __init__(self, size, beam=3.5):
        self.size = size
        k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(2 * size)] * 2))
        gaps = np.random.default_rng(0).random(k.shape) < 0.9
        gaps &= np.roll(gaps[::-1, ::-1], (1, 1), (0, 1))
        self.uv = gaps * np.exp(-((k * beam / 0.62) ** 4))
        self.uv /= self.uv.mean()
        self.psf = np.fft.fftshift(np.fft.ifft2(self.uv).real)

    def noise(self, rng):
        """σ = 1 in Q and in U."""
        white = np.fft.fft2(complex_noise(rng, self.uv.shape))
        return np.fft.ifft2(white * np.sqrt(self.uv))[: self.size, : self.size]


@cache
def galaxy(size=96, seed=1):
    """Two points and a diffuse blob whose angle winds, at σ = 1. Tests must not change it."""
    instrument = Instrument(size)
    y, x = np.indices((size, size)) / size
    sky = 3 * np.exp(-((y - 0.55) ** 2 + (x - 0.4) ** 2) / 0.012 + 6j * x)
    sky[size // 4, 3 * size // 4] += 60 * np.exp(0.7j)
    sky[3 * size // 4, 4 * size // 5] -= 25j
    dirty = convolve(sky, instrument.psf) + instrument.noise(np.random.default_rng(seed))
    for array in (sky, dirty, instrument.psf):
        array.flags.writeable = False
    return SimpleNamespace(sky=sky, dirty=dirty, psf=instrument.psf, instrument=instrument)


def relative(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)
