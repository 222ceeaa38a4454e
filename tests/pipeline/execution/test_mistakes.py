"""Mistakes that would otherwise end in exit status 0 and products that look finished."""

import numpy as np
import pytest
from astropy.io import fits

import polclean
from polclean import InputError
from polclean.cli import main
from polclean.cli.terminal import closing_lines
from tests.pipeline.fields import SIGMA, make_cube, options, read, separate_files, write

(DIRTY,), (PSF,) = make_cube()
ONES = np.ones(DIRTY.shape)


def warnings_of(folder, **changes):
    return " ".join(polclean.run(**separate_files(folder) | changes)["warnings"])


def bare(path, pixels):
    fits.writeto(path, pixels)
    return path


def test_an_ordinary_run_its_sequel_and_pure_noise_give_no_warning(tmp_path):
    keywords = separate_files(tmp_path)
    assert not polclean.run(**keywords)["warnings"]
    sequel = {"out": tmp_path / "sequel", "start_model": keywords["out"]}
    assert not polclean.run(**keywords | sequel)["warnings"]
    (tmp_path / "noise").mkdir()
    noise = separate_files(tmp_path / "noise", *make_cube(sources={}))
    assert not polclean.run(**noise, nsigma=6)["warnings"]


def test_a_threshold_meant_in_millijanskys_is_pointed_out(tmp_path):
    assert "Nothing was cleaned: the threshold, 5 Jy" in warnings_of(tmp_path, threshold=5)


def test_a_mask_beside_the_image_is_pointed_out(tmp_path):
    assert "no pixel to search" in warnings_of(tmp_path, mask="circle[[500pix, 500pix], 5pix]")


def test_a_mask_given_as_the_start_model_is_pointed_out(tmp_path):
    model = write(tmp_path / "ones", [ONES, ONES], "QU", unit="")
    assert "Check that the start model" in warnings_of(tmp_path, start_model=model, niter=3)


def test_a_residual_given_as_the_noise_map_is_pointed_out(tmp_path):
    noise_map = write(tmp_path / "rms", DIRTY.real)
    assert "negative pixels" in warnings_of(tmp_path, noise_map=noise_map, niter=3)
    assert not read(tmp_path / "out.mask.fits")[0, 0][DIRTY.real < 0].any()


def test_a_variance_is_no_noise_map(tmp_path):
    noise_map = write(tmp_path / "variance", ONES * SIGMA**2, unit="(Jy/beam)^2")
    with pytest.raises(InputError, match="not a variance"):
        warnings_of(tmp_path, noise_map=noise_map)


@pytest.mark.parametrize("name", ["a.q.image.fits", "a-Q-image.fits", "a.image.tt0.pbcor"])
def test_a_restored_image_given_as_the_dirty_one_is_pointed_out(tmp_path, name):
    assert "restored image" in warnings_of(tmp_path, q=write(tmp_path / name, DIRTY.real))


def test_arrays_saved_without_headers_are_cleaned_but_their_beam_is_doubted(tmp_path):
    arrays = {"q": DIRTY.real, "u": DIRTY.imag, "psf": PSF}
    files = {name: bare(tmp_path / f"{name}.fits", pixels) for name, pixels in arrays.items()}
    assert "no sky coordinates" in warnings_of(tmp_path, **files)


@pytest.mark.parametrize(("role", "pixels"), [("mask", ONES), ("psf", PSF)])
def test_one_array_saved_without_a_header_needs_the_images(tmp_path, role, pixels):
    with pytest.raises(InputError, match=r"bare\.fits has no sky coordinates"):
        warnings_of(tmp_path, **{role: bare(tmp_path / "bare.fits", pixels)})


def test_a_unit_set_apart_from_its_number_gets_an_example(tmp_path, capsys):
    assert main([*options(separate_files(tmp_path)), "--threshold", "5", "mJy"]) == 2
    assert "--threshold 5mJy" in capsys.readouterr().err


def test_the_closing_table_fits_a_terminal_of_80_columns(tmp_path):
    summary = polclean.run(**separate_files(tmp_path))
    wide, narrow = (list(closing_lines(summary, width))[1] for width in (200, 80))
    assert len(narrow) <= 80 < len(wide)
    assert "stopped on" in narrow
    assert "model flux" in narrow


def test_a_mask_that_leaves_bright_emission_out_makes_the_noise_doubtful(tmp_path):
    box = "box[[10pix, 26pix], [18pix, 34pix]]"
    files = separate_files(tmp_path, *make_cube(sources={(20, 26): 1.0, (30, 14): 0.5j}))
    assert "left outside the mask" in " ".join(polclean.run(**files, mask=box)["warnings"])
    assert not polclean.run(**files, mask=box, threshold=0.2, overwrite=True)["warnings"]


@pytest.mark.parametrize(
    "settings",
    [{"algorithm": "clark", "clip": 0.8}, {"deep_nsigma": 5}, {"normalisation": "flat-sky"}],
)
def test_a_setting_without_effect_is_pointed_out(tmp_path, settings):
    assert f"`{[*settings][-1]}` has no effect" in warnings_of(tmp_path, **settings)


@pytest.mark.parametrize("convention", ["COSMO", "IAU"])
def test_healpixs_sign_of_u_is_pointed_out(tmp_path, convention):
    keywords = separate_files(tmp_path)
    fits.setval(keywords["u"], "POLCCONV", value=convention)
    assert bool(polclean.run(**keywords)["warnings"]) == (convention == "COSMO")
