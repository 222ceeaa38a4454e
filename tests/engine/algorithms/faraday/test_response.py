"""The quick response at the sites, against convolutions of whole planes."""

import numpy as np
import pytest

from polclean import clean
from polclean.engine.algorithms.spectral import response, solver
from polclean.engine.algorithms.spectral.response import QuickResponse

SIZE, HZ = 192, np.linspace(1e9, 1.5e9, 8)


def observed(sky, hz, rng):
    from scipy import signal

    psfs = np.array([psf_at(one) for one in hz])
    dirty = np.array([signal.fftconvolve(psf, sky)[SIZE:, SIZE:][:SIZE, :SIZE] for psf in psfs])
    dirty = dirty * np.exp(60j * (3e8 / hz[:, None, None]) ** 2)
    return (dirty + 3e-3 * rng.normal(size=(*dirty.shape, 2)) @ [1, 1j]).astype(np.complex64), psfs


def psf_at(hz):
    """A Gaussian with faint sidelobes at all distances. It is symmetric, and lopsided."""
    y, x = np.ogrid[-SIZE:SIZE, -SIZE:SIZE]
    r = np.hypot(y + 0.3 * x, 0.8 * x) * hz / 1.2e9
    return (np.exp(-(r**2) / 8) + 2e-3 * np.cos(0.5 * x + 0.2 * y) * (r > 6)).astype(np.float32)


@pytest.mark.parametrize("has_gaussians", [False, True])
def test_it_is_exact_for_a_few_points_and_nearly_so_with_gaussians(monkeypatch, has_gaussians):
    from scipy import ndimage

    rng, sky, errors = np.random.default_rng(0), np.zeros((SIZE, SIZE)), []
    sky[40, 150] = 3.0 * has_gaussians
    sky = ndimage.gaussian_filter(sky, 2.5)
    sky[[100, 102, 150, 48], [30, 34, 120, 150]] += 1, 0.7, 0.5, 0.6

    class Compared(QuickResponse):
        def __init__(self, channels, design, layout, pairs, bins):
            super().__init__(channels, design, layout, pairs, design.bins)
            flux = rng.normal(size=(design.atoms, 2 * len(design.batches[1])))
            flux = flux.astype(np.float32).view(np.complex64)
            quick, exact = self(1, flux), design.convolved(1, flux)
            errors.append((bool(layout.sizes), np.abs(quick - exact).max() / np.abs(exact).max()))

    monkeypatch.setattr(solver, "QuickResponse", Compared)
    scales = (0, 4, 8) if has_gaussians else (0,)
    clean(*observed(sky, HZ, rng), faraday=True, frequencies=HZ, scales=scales)
    alike = [error for has_boxes, error in errors if has_boxes == has_gaussians]
    assert len(alike) > 2 and max(alike) < (0.02 if has_gaussians else 1e-5)


def test_bins_of_channels_give_nearly_the_sum_over_all(monkeypatch):
    from scipy import ndimage

    rng, sky, errors = np.random.default_rng(0), np.zeros((SIZE, SIZE)), []
    sky[40, 150], hz = 3.0, np.linspace(1e9, 1.5e9, 32)

    class Compared(QuickResponse):
        def __init__(self, channels, design, layout, pairs, bins):
            super().__init__(channels, design, layout, pairs, bins)
            if np.count_nonzero(bins.gains) < len(hz) / 2:
                amplitudes = rng.normal(size=(len(design.sites), 2)) @ [1, 1j]
                exact, design.quick = design.apply(amplitudes), self
                error = design.apply(amplitudes) - exact
                errors.append(np.linalg.norm(error) / np.linalg.norm(exact))

    monkeypatch.setattr(solver, "QuickResponse", Compared)
    dirty, psfs = observed(ndimage.gaussian_filter(sky, 2.5), hz, rng)
    clean(dirty, psfs, faraday=True, frequencies=hz, scales=(0, 4, 8))
    assert len(errors) > 2 and np.median(errors) < 0.05


@pytest.mark.parametrize("fwhm", [17, 26])
def test_wide_gaussians_meet_all_others_on_the_coarse_grid(monkeypatch, fwhm):
    from scipy import ndimage

    rng, sky, errors = np.random.default_rng(0), np.zeros((SIZE, SIZE)), []
    sky[96, 90] = 60.0
    sky = ndimage.gaussian_filter(sky, fwhm / 2.3)
    sky[[100, 102, 3, 170], [94, 98, 20, 175]] += 1, 0.7, 0.5, 0.6

    class Compared(QuickResponse):
        def __init__(self, channels, design, layout, pairs, bins):
            super().__init__(channels, design, layout, pairs, design.bins)
            for seen in range(3) if layout.step else ():
                flux = rng.normal(size=(design.atoms, 2 * len(design.batches[1])))
                flux[design.points : -2 * design.points or None] *= seen != 0
                flux[: design.points] *= seen != 1
                flux[-2 * design.points :] *= seen != 1
                flux = flux.astype(np.float32).view(np.complex64)
                quick, exact = self(1, flux), design.convolved(1, flux)
                errors.append(np.abs(quick - exact).max() / max(np.abs(exact).max(), 1e-9))

    monkeypatch.setattr(solver, "QuickResponse", Compared)
    monkeypatch.setattr(response, "_SAVING", 100)
    clean(*observed(sky, HZ, rng), faraday=True, frequencies=HZ, scales=(0, fwhm))
    assert len(errors) > 12 and max(errors[:12]) < 5e-4
    # Later cycles have hundreds of points. Their far sidelobes are left out, as on the fine grid.
    assert max(errors) < 0.02
