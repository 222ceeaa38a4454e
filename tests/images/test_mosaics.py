"""MIRIAD's mosaics, against what its invert, mossen and moscsdi made."""

import numpy as np
import pytest
from scipy.signal import fftconvolve

from polclean.errors import InputError
from polclean.images import mosaic_gain, mosaic_noise, open_image, read_pointings
from tests.images.samples import convert, read
from tests.support import writable_copy


@pytest.fixture
def mosaic(data):
    with open_image(data / "atca/mosaic.q.mir") as image:
        yield image


def response(data, mosaic, model):
    with open_image(data / "atca/mosaic.beam.mir") as psf:
        pointings = read_pointings(mosaic, psf, 0)
    assert len(pointings) == 7
    total = np.zeros(model.shape)
    for p in pointings:
        total[p.window] += p.weight * fftconvolve(p.beam * model[p.window], p.psf, "same")
    return total


@pytest.mark.parametrize(("ours", "name"), [(mosaic_noise, "sen"), (mosaic_gain, "gain")])
def test_noise_and_gain_are_mossens(data, mosaic, ours, name):
    theirs = read(data / f"atca/mosaic.{name}.mir")[1][0, 0]
    np.testing.assert_allclose(ours(mosaic), theirs, rtol=1e-5)


def test_moscsdis_model_leaves_a_residual_below_its_cutoff(data, mosaic):
    model = np.nan_to_num(read(data / "atca/reference/mosaic.moscsdi.q")[1][0, 0])
    residual = mosaic.read() - response(data, mosaic, model)
    assert np.nanmax(np.abs(residual)) < 6e-4 < np.nanmax(mosaic.read()) / 25
    assert np.nanstd(residual / mosaic_noise(mosaic)) < 1.1


def test_a_point_source_has_its_models_flux_wherever_it_lies(data, mosaic):
    for place in ((189, 198), (100, 120), (189, 30)):
        model = np.zeros(mosaic.header.shape)
        model[place] = 1
        assert response(data, mosaic, model)[place] == pytest.approx(1, rel=1e-4)


def test_a_miriad_product_carries_the_mostable(data, mosaic, tmp_path):
    with open_image(convert(mosaic.path, tmp_path / "a", "miriad")) as product:
        assert product.is_mosaic
    assert (tmp_path / "a/mostable").read_bytes() == (mosaic.path / "mostable").read_bytes()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda table: table[:32] + b"MEERKAT".ljust(16) + table[48:],
            "primary beam 'MEERKAT' is unknown",
        ),
        (lambda table: table[:-48], "7 planes for the 6 pointings"),
        (lambda table: table[:-5], "truncated"),
        (lambda table: table[:8] + table[56:] + table[8:56], "different pointings"),
    ],
)
def test_a_mostable_that_cannot_be_used_is_refused(data, mosaic, change, words, tmp_path):
    path = writable_copy(data / "atca/mosaic.beam.mir", tmp_path)
    (path / "mostable").write_bytes(change((path / "mostable").read_bytes()))
    with open_image(path) as psf, pytest.raises(InputError, match=f"mosaic.beam.mir.*{words}"):
        read_pointings(mosaic, psf, 0)
