import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from polclean import InputError
from polclean.engine import Gaussian, Pointing, change_beam, convolve, fit_beam, restore
from polclean.engine.instrument.mosaic import make_convolver
from polclean.engine.significance.masks import grow
from polclean.engine.sky.components import Components
from polclean.engine.sky.smoothing import Smoother
from polclean.engine.workspace import Workspace
from tests.engine import reference
from tests.engine.skies import complex_noise, lopsided_psf, odd_observations


def components_of(image):
    y, x = np.nonzero(image)
    return Components(y, x, image[y, x])


@given(odd_observations(largest=90), st.sampled_from([0.002, 0.05, 1]))
def test_few_or_many_components_convolve_linearly(observation, filling):
    dirty, psf, rng = observation
    model = dirty * (rng.random(dirty.shape) < filling)
    expected = reference.convolve(model, psf)
    with Workspace() as workspace:
        convolver = make_convolver(psf, model.shape, float, workspace)
        for form in (components_of(model), model):
            assert np.allclose(convolver.convolve(form)[:, : model.shape[1]], expected, atol=1e-11)


@given(odd_observations(largest=90))
def test_components_may_leave_the_box_of_those_before_them(observation):
    dirty, psf, rng = observation
    with Workspace() as workspace:
        convolver = make_convolver(psf, dirty.shape, float, workspace)
        for _ in range(4):
            model, corner = np.zeros_like(dirty), rng.integers(dirty.shape)
            box = tuple(slice(start, start + rng.integers(1, 12)) for start in corner)
            model[box] = dirty[box]
            response = convolver.convolve(model)[:, : model.shape[1]]
            assert np.allclose(response, reference.convolve(model, psf), atol=1e-11)


def test_a_mosaic_responds_with_each_pointings_psf_and_beam():
    rng = np.random.default_rng(3)
    model, expected = complex_noise(rng, (30, 40)), np.zeros((30, 40), complex)
    pointings = []
    for window in (np.s_[0:22, 5:30], np.s_[10:30, 15:40]):
        beam, weight = rng.random((2, *model[window].shape))
        psf = lopsided_psf(rng, (21, 17), (9, 8))
        pointings.append(Pointing(psf, window, beam, weight))
        expected[window] += weight * reference.convolve(beam * model[window], psf)
    assert np.allclose(convolve(model, pointings), expected)
    with Workspace() as workspace:
        convolver = make_convolver(pointings, model.shape, float, workspace)
        assert np.allclose(convolver.convolve(components_of(model)), expected)


@given(st.integers(1, 70), st.integers(1, 70), st.floats(0.5, 40), st.booleans())
def test_smoothing_is_a_sampled_gaussian_filter_and_drawing_its_adjoint(ny, nx, fwhm, masked):
    rng = np.random.default_rng(ny)
    image = complex_noise(rng, (ny, nx))
    mask = rng.random((ny, nx)) < 0.7 if masked and ny > 1 else np.ones((1, nx), bool)
    with Workspace() as workspace:
        smoother = Smoother(fwhm, image.shape, float, workspace)
        smooth, drawn = np.empty(smoother.coarse_shape, complex), np.zeros_like(image)
        long_rows = np.pad(image, ((0, 0), (0, 9)), constant_values=np.nan)  # As a response has.
        smoother.smooth(long_rows, mask, smooth)
        centres = complex_noise(rng, smooth.shape) * (rng.random(smooth.shape) < 0.3)
        smoother.draw(components_of(centres), mask, drawn)
    expected = ndimage.gaussian_filter(
        image * mask, smoother.sigma, mode="constant", radius=len(smoother.taps) // 2
    )
    assert np.allclose(smooth, expected[:: smoother.step, :: smoother.step])
    assert np.isclose(np.vdot(drawn, image), np.vdot(centres, smooth))


@given(st.integers(1, 12), st.integers(1, 12), st.floats(1, 15))
def test_a_grown_mask_holds_the_pixels_within_the_radius(ny, nx, radius):
    mask = np.random.default_rng(nx).random((ny, nx)) < 0.05
    mask[ny // 3, nx // 2] = True
    assert (grow(mask, radius) == (ndimage.distance_transform_edt(~mask) <= radius)).all()


def image_of(beam, size=81):
    return beam.at(*np.ogrid[-(size // 2) : size - size // 2, -(size // 2) : size - size // 2])


@given(st.floats(0.6, 30), st.floats(0.6, 30), st.floats(-0.7, 0.7))
def test_the_fit_recovers_a_gaussian_psf(xx, yy, correlation):
    beam = Gaussian(xx, yy, correlation * np.sqrt(xx * yy))
    fitted = fit_beam(image_of(beam)[5:, :-9])
    assert np.allclose([fitted.xx, fitted.yy, fitted.xy], [xx, yy, beam.xy], atol=1e-4)


def test_a_broad_shoulder_does_not_take_over_the_beam():
    psf = 0.65 * image_of(Gaussian(3, 3, 0), 201) + 0.35 * image_of(Gaussian(300, 300, 0), 201)
    half_power_width = 2 * np.interp(-0.5, -psf[100, 100:], np.arange(101))
    assert fit_beam(psf).fwhm[0] < 1.6 * half_power_width


@pytest.mark.parametrize("psf", [np.ones((1, 1)), np.ones((9, 9)), np.eye(9)])
def test_a_psf_without_a_main_lobe_has_no_beam(psf):
    with pytest.raises(InputError, match="no Gaussian fits"):
        fit_beam(psf)


def test_a_restored_component_is_the_beam_at_its_flux_on_the_residual():
    beam, model = Gaussian(4, 9, -3), np.zeros((81, 81), complex)
    model[40, 40] = 2 - 1j
    residual = complex_noise(np.random.default_rng(0), model.shape)
    residual[3, 4] = np.nan
    expected = (2 - 1j) * image_of(beam) + residual
    assert np.allclose(restore(model, residual, beam), expected, equal_nan=True)


@pytest.mark.parametrize("new", [Gaussian(4, 3, 1), Gaussian(4.05, 3, 1), Gaussian(9, 14, -2)])
def test_changing_the_beam_keeps_a_point_sources_peak(new):
    image = image_of(Gaussian(4, 3, 1))
    image[0, 0] = np.nan
    changed = change_beam(image, Gaussian(4, 3, 1), new)
    assert np.isnan(changed).sum() == 1
    assert np.nanmax(abs(changed - image_of(new))) < 1e-5


def test_a_beam_cannot_be_made_narrower():
    with pytest.raises(InputError, match="narrower"):
        change_beam(np.ones((9, 9)), Gaussian(4, 3, 0), Gaussian(9, 2, 0))
