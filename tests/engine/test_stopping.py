"""A clean always ends, says why, and survives any numbers that it is given."""

import numpy as np
import pytest

from polclean import InputError, clean
from polclean.engine import convolve
from tests.engine.skies import ALL, PAPER, Instrument, complex_noise, galaxy, relative


def unstable_psf():
    """Sidelobes that no uv coverage gives: subtracting one peak raises its neighbours by more."""
    psf = np.zeros((9, 9))
    psf[4, 4], psf[4, [1, 7]], psf[[1, 7], 4] = 1, -0.95, -0.95
    return psf


@pytest.mark.parametrize("algorithm", ALL)
def test_a_clean_that_cannot_converge_keeps_its_best_state(algorithm):
    dirty, psf = galaxy().dirty, unstable_psf()
    result = clean(dirty, psf, algorithm=algorithm, threshold=0.5, gain=0.8, edge_guard=False)
    assert result.stop_reason in ("diverged", "stalled")
    assert "best state" in result.warnings[-1]
    assert np.allclose(convolve(result.model, psf) + result.residual, dirty, atol=1e-6)
    assert result.peak_residual == pytest.approx(abs(result.residual).max())
    assert result.peak_residual <= abs(dirty).max() * (1 + 1e-9)
    if algorithm in PAPER:
        assert result.peak_residual == pytest.approx(min(p.peak for p in result.history))


@pytest.mark.parametrize("algorithm", ALL)
def test_pure_noise_stops_at_once_with_a_nearly_empty_model(algorithm):
    instrument = Instrument(256)
    noise = instrument.noise(np.random.default_rng(4))
    result = clean(noise, instrument.psf, algorithm=algorithm)
    assert result.stop_reason == "threshold"
    assert result.iterations < 30
    assert result.noise == pytest.approx(1, rel=0.03)
    assert np.linalg.norm(noise - result.residual) < 0.05 * np.linalg.norm(noise)
    assert np.mean(abs(result.model) > 0.1) < 0.002


@pytest.mark.parametrize("algorithm", ALL)
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_noiseless_source_is_recovered_and_the_clean_ends(algorithm, dtype):
    sky = np.zeros((48, 48), dtype)
    sky[20, 30] = 3 + 4j
    psf = Instrument(48).psf
    result = clean(convolve(sky, psf), psf, algorithm=algorithm)
    assert result.model.sum() == pytest.approx(3 + 4j, rel=0.02)


@pytest.mark.parametrize("algorithm", ALL)
@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e20, 1e30])
def test_fluxes_of_any_size_give_the_same_model(algorithm, scale):
    sky, scale = galaxy(), 2.0 ** round(np.log2(scale))
    dirty = sky.dirty.astype(np.complex64)
    plain, scaled = (clean(dirty * s, sky.psf, algorithm=algorithm) for s in (1.0, scale))
    assert np.array_equal(scaled.model / scale, plain.model) or (
        relative(scaled.model.astype(complex) / scale, plain.model) < 1e-6
    )
    assert scaled.noise / scale == pytest.approx(plain.noise)


def test_the_larger_of_threshold_and_nsigma_applies():
    sky = galaxy()
    limits = [
        clean(sky.dirty, sky.psf, algorithm="clark", noise=1, **given).threshold
        for given in (
            {},
            {"threshold": "3Jy"},
            {"threshold": 3, "nsigma": 6},
            {"nsigma": 3, "threshold": 7},
        )
    ]
    assert limits == [4, 3, 6, 7]


@pytest.mark.parametrize("algorithm", ALL)
def test_no_iterations_leave_the_image_as_it_is(algorithm):
    result = clean(galaxy().dirty, galaxy().psf, algorithm=algorithm, niter=0)
    assert (result.stop_reason, result.iterations) == ("niter", 0)
    assert np.array_equal(result.residual, galaxy().dirty)


@pytest.mark.parametrize("algorithm", ALL)
def test_an_empty_mask_is_named(algorithm):
    result = clean(galaxy().dirty, galaxy().psf, algorithm=algorithm, mask=np.zeros((96, 96)))
    assert result.stop_reason == "empty_mask"
    assert not result.model.any()


@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize("mode", ["complex", "separate"])
def test_a_flagged_plane_is_blank_whatever_its_psf(fill, mode):
    result = clean(np.full((8, 8), fill, complex), np.zeros((8, 8)), mode=mode)
    assert result.stop_reason == "blank"
    assert not result.model.any()


def test_infinite_pixels_are_blanked_with_a_warning():
    dirty = galaxy().dirty.copy()
    dirty[5, 6] = np.inf
    result = clean(dirty, galaxy().psf)
    assert np.argwhere(np.isnan(result.residual)).tolist() == [[5, 6]]
    assert np.isfinite(result.model).all()
    assert "1 infinite" in result.warnings[0]


def test_a_masked_array_hides_its_pixels():
    hidden = np.zeros((96, 96), bool)
    hidden[:40] = True
    result = clean(np.ma.array(galaxy().dirty, mask=hidden), galaxy().psf)
    assert np.array_equal(np.isnan(result.residual), hidden)


def test_a_psf_of_another_peak_is_normalised_with_a_warning():
    sky = galaxy()
    result = clean(sky.dirty, 250 * sky.psf, algorithm="sdi")
    assert relative(result.model, clean(sky.dirty, sky.psf, algorithm="sdi").model) < 1e-9
    assert "250" in result.warnings[0]


def test_any_memory_layout_and_byte_order_gives_the_same_model():
    sky = galaxy()
    dirty, psf = np.asfortranarray(sky.dirty).astype(">c16"), sky.psf.astype(">f8").T.copy().T
    assert np.array_equal(clean(dirty, psf).model, clean(sky.dirty, sky.psf).model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"psf": np.zeros((9, 9))}, "no positive pixel"),
        ({"psf": np.full((9, 9), np.nan)}, "no positive pixel"),
        ({"psf": np.full((9, 9), np.inf)}, "infinite"),
        ({"psf": 1j * np.ones((9, 9))}, "must be real"),
        ({"psf": np.ones(9)}, "2-dimensional"),
        ({"dirty": np.ones((2, 3, 4))}, "two axes"),
        ({"dirty": "field.residual"}, "array of numbers"),
        ({"mask": np.ones((3, 3))}, "mask has shape"),
        ({"noise_map": np.zeros((20, 20))}, "no positive, finite"),
        ({"start_model": np.full((20, 20), np.inf)}, "infinite"),
        ({"start_model": np.full((20, 20), 1e30)}, "too bright"),
        ({"join_channels": True}, "needs a cube"),
        ({"scales": [0, 500]}, "wider than the image"),
        ({"gain": 0}, "gain"),
        ({"treshold": 1}, "Did you mean 'threshold'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    given = {"dirty": complex_noise(np.random.default_rng(0), (20, 20)), "psf": galaxy().psf}
    with pytest.raises(InputError, match=message):
        clean(**(given | change))
