import subprocess
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from polclean import InputError
from polclean.visibilities import Grid, least_memory
from tests.support import require_program
from tests.visibilities.observations import (
    CELL,
    CIRCULAR,
    LIGHT,
    LINEAR,
    assert_equal_images,
    direct,
    imager,
    observe,
    true_model,
    write,
)

feeds = pytest.mark.parametrize("correlations", [CIRCULAR, LINEAR], ids=["circular", "linear"])
formats = pytest.mark.parametrize("name", ["a.ms", "a.uvfits"])


def spoil(rows):
    """Lose each correlation by itself, in each of the ways that a file has."""
    rng = np.random.default_rng(1)
    fate = rng.integers(0, 20, rows.data.shape)
    rows.weights *= rng.uniform(0.5, 1, fate.shape)
    rows.data[fate < 3] = 1e6
    rows.flags[fate == 0] = True
    rows.weights[fate == 1] = 0
    rows.weights[fate == 2] *= -1
    rows.data[fate == 3] = np.nan
    rows.weights[fate == 4] = np.nan
    return rows


@feeds
@formats
def test_the_dirty_image_and_psf_of_a_wide_field_equal_the_direct_sums(
    tmp_path, name, correlations
):
    rows = observe(correlations, noise=0.3, times=4)
    made = imager(write(tmp_path / name, rows))
    assert_equal_images(made.residual().image, direct([rows]))
    (psf,) = made.psf()
    assert np.isrealobj(psf)
    assert_equal_images(psf, direct([rows], (96, 96), psf=True).real)
    flat = replace(rows, uvw=rows.uvw * [1, 1, 0])
    assert_equal_images(made.psf(flat=True)[0], direct([flat], (96, 96), psf=True).real)
    assert abs(psf - made.psf(flat=True)[0]).max() > 0.05


@feeds
@formats
def test_each_lost_correlation_costs_only_what_needs_it(tmp_path, name, correlations):
    rows = spoil(observe(correlations, (1.1e9, 1.05e9, 1e9), times=4))
    made = imager(write(tmp_path / name, rows))
    assert_equal_images(made.residual().image, direct([rows]))
    psfs = made.psf()
    assert len(psfs) == (1 if correlations == CIRCULAR else 2)
    both = psfs[0] if correlations == CIRCULAR else psfs[0] + 1j * psfs[1]
    assert_equal_images(both, direct([rows], (96, 96), psf=True))
    assert abs(made.residual(true_model()).image).max() < 1e-4


@feeds
def test_a_source_comes_back_at_its_position_angle_and_handedness(tmp_path, correlations):
    path = write(tmp_path / "a.ms", observe(correlations, sky=[(9, 14, 2.0, 0.6, -0.8, 0.1)]))
    for stokes, flux in (("QU", 0.6 - 0.8j), ("I", 2.0), ("V", 0.1)):
        image = imager(path, stokes=stokes).residual().image
        assert np.unravel_index(abs(image).argmax(), image.shape) == (24 + 14, 24 - 9)
        assert image[38, 15] == pytest.approx(flux, abs=1e-4)


@pytest.mark.parametrize("size", [(17, 50), (45, 31)])
def test_any_size_has_the_phase_centre_at_its_middle_pixel(tmp_path, size):
    rows = observe(times=3)
    made = imager(write(tmp_path / "a.uvfits", rows), size=size)
    assert_equal_images(made.residual().image, direct([rows], size[::-1]))
    model = np.zeros(size[::-1], complex)
    model[2, 3] = 1j
    left = observe(times=3, sky=[(size[0] // 2 - 3, 2 - size[1] // 2, 0, 0, 1, 0)])
    assert_equal_images(
        made.residual(model).image, direct([rows], model.shape) - direct([left], model.shape)
    )


def test_windows_and_files_of_different_channels_and_feeds_make_one_image(tmp_path):
    chunks = [
        observe(("XX", "YY", "XY", "YX"), (1.1e9, 1e9), times=2, seed=1),
        observe(LINEAR, (0.9e9,), times=2, seed=2),
        observe(("XX", "YY", "XY", "YX"), (1.1e9, 1e9), times=3, seed=3),
        observe(CIRCULAR, times=2),
    ]
    paths = write(tmp_path / "a.ms", *chunks[:3]), write(tmp_path / "b.uvfits", chunks[3])
    assert_equal_images(imager(*paths).residual().image, direct(chunks))
    assert_equal_images(imager(paths[0], spw="1").residual().image, direct(chunks[1:2]))


def test_a_single_cross_hand_is_enough(tmp_path):
    made = imager(write(tmp_path / "a.ms", observe(("RR", "LR"))))
    assert abs(made.residual().image[38, 15] - (0.6 - 0.8j)) < 0.05
    assert abs(made.residual(true_model()).image).max() < 1e-4


@formats
@pytest.mark.parametrize(
    ("options", "keep"),
    [
        ({"channels": "0,2"}, lambda metres, hz: hz != 1.05e9),
        ({"channels_out": 3, "plane": 2}, lambda metres, hz: hz == 1.1e9),
        ({"uv_range": "10m,0.02km"}, lambda metres, hz: (metres > 10) & (metres < 20)),
        ({"uv_range": "0.05klambda,"}, lambda metres, hz: metres * hz / LIGHT > 50),
    ],
)
def test_a_selection_is_the_same_as_flagging_the_rest(tmp_path, name, options, keep):
    rows = observe(frequencies=(1.1e9, 1.05e9, 1e9), times=3)
    image = imager(write(tmp_path / name, rows), **options).residual().image
    rows.flags |= ~keep(np.hypot(*rows.uvw.T[:2])[:, None], rows.frequencies)[..., None]
    assert_equal_images(image, direct([rows]))


@formats
def test_autocorrelations_damaged_rows_and_aliased_baselines_are_left_out(tmp_path, name):
    rows = observe(times=3)
    kept = replace(rows, uvw=rows.uvw.copy(), flags=rows.flags.copy())
    kept.flags[:4] = True
    rows.antennas[0] = 3
    rows.uvw[1], rows.uvw[2], rows.uvw[3, 0] = np.nan, 1e30, 500
    made = imager(write(tmp_path / name, rows))
    assert_equal_images(made.residual().image, direct([kept]))
    assert made.too_long == 3


def test_the_taper_is_the_transform_of_its_gaussian(tmp_path):
    rows = observe(times=3)
    image = imager(write(tmp_path / "a.ms", rows), uv_taper="0.8deg").residual().image
    wavelengths = np.outer(np.hypot(*rows.uvw.T[:2]), rows.frequencies / LIGHT)
    sigma = np.radians(0.8) / np.sqrt(8 * np.log(2))
    rows.weights *= np.exp(-2 * (np.pi * sigma * wavelengths) ** 2)[..., None]
    assert_equal_images(image, direct([rows]))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_the_weights_does_not_matter(tmp_path, scale):
    rows = observe(noise=1.0)
    usual = imager(write(tmp_path / "a.ms", rows), weighting="briggs").residual()
    rows.weights *= scale
    scaled = imager(write(tmp_path / "b.ms", rows), weighting="briggs").residual()
    assert_equal_images(scaled.image, usual.image)
    assert scaled.noise == pytest.approx(usual.noise, rel=1e-4)


@pytest.mark.parametrize(
    ("correlations", "weighting"),
    [(LINEAR, "natural"), (CIRCULAR, "natural"), (CIRCULAR, "uniform"), (LINEAR, "briggs 0")],
)
def test_images_match_wsclean(tmp_path, correlations, weighting):
    rows = observe(correlations, noise=0.5, times=40)
    if weighting == "natural":  # WSClean counts the density of Stokes I's weights.
        rows.weights *= np.random.default_rng(0).uniform(0.5, 1, rows.weights.shape)
    path = write(tmp_path / "a.ms", rows)
    command = (
        f"{require_program('wsclean')} -j 1 -use-wgridder -no-small-inversion -make-psf -pol QU "
        f"-size 64 64 -scale 0.24deg -weight {weighting} -weighting-rank-filter 0 -name w a.ms"
    )
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    q, u, psf = (
        fits.getdata(tmp_path / f"w-{n}.fits")[0, 0] for n in ("Q-dirty", "U-dirty", "psf")
    )
    made = imager(path, size="64", weighting=weighting.split()[0], robust=0)
    assert_equal_images(made.residual().image, q + 1j * u, 3e-4)
    assert_equal_images(made.psf()[0][32:96, 32:96], psf, 3e-4)


@feeds
@pytest.mark.parametrize("weighting", ["natural", "uniform"])
def test_sigma_is_right_under_a_bright_sky_whatever_the_weights_claim(
    tmp_path, correlations, weighting
):
    bright = [(9, 14, 100, 30, -40, 0)]
    rows, empty = (observe(correlations, times=100, sky=sky) for sky in (bright, [(0,) * 6]))
    rng = np.random.default_rng(5)
    noise = rng.normal(size=(*rows.data.shape, 2)).view(complex)[..., 0] * 0.01 / rows.weights**0.5
    rows.data += noise
    empty.data += noise
    for one in (rows, empty):
        one.flags[:1000, :, 1] = True
    measured = imager(write(tmp_path / "a.ms", rows), weighting=weighting).residual().noise
    image = imager(write(tmp_path / "b.ms", empty), weighting=weighting, size="96").residual()
    assert image.noise == pytest.approx(np.sqrt(np.mean(abs(image.image) ** 2) / 2), rel=0.1)
    image = imager(tmp_path / "b.ms", weighting=weighting).residual()
    assert measured == pytest.approx(image.noise, rel=0.05)


def test_a_snapshots_sigma_comes_from_its_channels_and_too_few_samples_give_none(tmp_path):
    rows = observe(frequencies=np.linspace(1e9, 1.01e9, 64), times=1, noise=0.2)
    rows.weights[:] = 7
    expected = 0.2 / np.sqrt(2 * rows.data[..., 0].size)
    assert imager(write(tmp_path / "a.ms", rows)).residual().noise == pytest.approx(
        expected, rel=0.08
    )
    assert imager(tmp_path / "a.ms", channels="0-2").residual().noise is None


def test_hands_that_are_copies_of_each_other_do_not_pass_for_low_noise(tmp_path):
    rows = observe(times=50, noise=0.5)
    honest = imager(write(tmp_path / "a.ms", rows)).residual().noise
    rows.data[..., 3] = rows.data[..., 0] * (1 + 1e-6)
    assert imager(write(tmp_path / "b.ms", rows)).residual().noise == pytest.approx(honest, rel=0.1)


@formats
def test_streamed_rows_give_the_same_images_in_bounded_memory(tmp_path, name):
    rows = spoil(observe(frequencies=np.linspace(1e9, 1.1e9, 128), times=120, noise=1.0))
    path, results, peaks = write(tmp_path / name, rows), [], []
    limit = least_memory(Grid((48, 48), CELL))
    for memory in (np.inf, limit):
        tracemalloc.start()
        made = imager(path, memory=memory, weighting="briggs", cell="0.02deg")
        results.append((made.streams, made.residual(true_model()), made.psf(flat=True)[0]))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    (streams, held, held_psf), (does_stream, streamed, streamed_psf) = results
    assert does_stream and not streams
    assert_equal_images(streamed.image, held.image)
    assert_equal_images(streamed_psf, held_psf)
    assert (streamed.noise, streamed.misfit) == pytest.approx((held.noise, held.misfit), rel=1e-4)
    assert peaks[1] < limit


def test_q_and_u_on_threads_of_their_own_give_the_same_images(tmp_path):
    path = write(tmp_path / "a.uvfits", observe(noise=0.1))
    one, two = (imager(path, threads=count).residual(true_model() / 2) for count in (1, 2))
    assert_equal_images(two.image, one.image, 1e-6)


def test_a_residual_does_not_depend_on_the_models_before_it(tmp_path):
    path, rng = write(tmp_path / "a.uvfits", observe(noise=0.1)), np.random.default_rng(0)
    followed, model = imager(path), true_model()
    for size in (0, 1e-2, 1e-4, 0, 1, 1e-3):
        model += size * rng.normal(size=model.shape) * (rng.random(model.shape) < 0.01)
        error = followed.residual(model).image - imager(path).residual(model).image
        assert abs(error).max() < 2e-5 * np.linalg.norm(model)


def test_the_misfit_is_the_weighted_power_that_the_model_leaves(tmp_path):
    rows = observe(sky=[(3, 4, 0, 0.6, 0.8, 0)], times=2)
    made = imager(write(tmp_path / "a.uvfits", rows))
    assert made.residual().misfit == pytest.approx(1, rel=1e-5)


def test_a_flagged_plane_is_blank_and_absurd_values_are_refused(tmp_path):
    rows = observe(LINEAR, times=2)
    rows.flags[:, 0, 1] = True
    rows.data[:, 2] = 3e38
    path = write(tmp_path / "a.ms", rows)
    assert [imager(path, channels_out=3, plane=n).is_blank for n in range(2)] == [True, False]
    with pytest.raises(InputError, match="too large to be fluxes"):
        imager(path).residual()
