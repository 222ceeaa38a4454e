"""Every public file is imaged, or refused for the right reason."""

import tarfile

import numpy as np
import pytest
from astropy.io import fits

import polclean
from polclean import InputError
from polclean.settings.visibilities import ImagingSettings
from polclean.visibilities import Imager, Selection, choose_grid, is_visibilities
from polclean.visibilities.selection import open_visibilities
from tests.support import require_module


def unpack(archive, folder):
    require_module("casacore")
    with tarfile.open(archive) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)
    return folder / archive.name.removesuffix(".tar.xz")


def image(path, **options):
    settings = ImagingSettings(**options)
    selection = Selection([path], settings)
    return selection, Imager(
        selection, selection.band, "QU", choose_grid(selection, settings), settings
    )


@pytest.mark.parametrize(
    ("name", "millijanskys"),
    [
        ("3C111_C_2014_05_08.uvf", 8.8),
        ("3C111_Q_2014_05_08.uvf", 32),
        ("3C111_W_2014_05_08.uvf", 22),
        ("0235+164E_Ku.uvf", 36),
        ("3C345MAR18.UVP", 252),
        ("J1033+6051.uvfits", 19),
        ("oj287_eht.uvfits", 172),
        ("m87_eht_casa.uvfits", 20),
    ],
)
def test_calibrated_uvfits_has_its_known_dirty_peak(data, name, millijanskys):
    selection, imager = image(data / "visibilities/science" / name, weighting="natural", size="256")
    assert not selection.warnings
    assert abs(imager.residual().image).max() == pytest.approx(millijanskys / 1000, rel=0.15)


@pytest.mark.parametrize(
    ("name", "options", "samples", "rotated"),
    [
        ("alma_2field.ms", {"field": "J1423-7829"}, 22425, True),
        ("askap.ms", {}, 285, False),
        ("lofar.ms", {}, 928, True),
        ("lofar_bda.ms", {}, 635, True),
        ("lofar_dysco.ms", {}, 22606, True),
        ("lofar_dysco.ms", {"channels": "8-9"}, None, True),
        ("wsrt.ms", {}, 1728, False),
        ("lwa.ms", {}, 20710, False),
        ("atca_1934.uvfits", {}, 22170, True),
    ],
)
def test_each_layout_is_imaged(data, tmp_path, name, options, samples, rotated):
    path = data / "visibilities/layouts" / name
    path = path if path.exists() else unpack(path.with_name(f"{name}.tar.xz"), tmp_path)
    selection, imager = image(path, size="32", **options)
    assert imager.samples == (samples or imager.samples) > 0 == imager.too_long
    assert any("rotated" in warning for warning in selection.warnings) == rotated
    assert 0 < abs(imager.residual().image).max() < np.inf
    assert imager.psf()[0][32, 32] == pytest.approx(1, abs=1e-4)


def test_files_without_polarisation_or_with_two_fields_are_refused(data, tmp_path):
    folder = data / "visibilities/layouts"
    with pytest.raises(InputError, match=r"has only LL\. Q and U need the cross hands"):
        image(folder / "ll_only.uvfits")
    with pytest.raises(InputError, match="every selected visibility is flagged"):
        image(unpack(folder / "meerkat_flagged.ms.tar.xz", tmp_path))
    with pytest.raises(InputError, match=r"J1617-7717.*J1423-7829"):
        image(unpack(folder / "alma_2field.ms.tar.xz", tmp_path))


@pytest.mark.parametrize("name", ["points_wsrt", "3c353_vlaCsnap", "jet_vlba"])
def test_sigma_is_that_of_another_programs_simulation(data, tmp_path, name):
    case = np.load(data / "skies" / f"{name}.npz")
    weighting, _, robust = str(case["weighting"]).partition(" ")
    _, imager = image(
        unpack(data / "skies" / f"{name}.ms.tar.xz", tmp_path),
        size="256",
        cell=f"{case['cell_arcsec']}arcsec",
        weighting=weighting,
        robust=robust or None,
    )
    assert imager.residual().noise == pytest.approx(case["sigma"], rel=0.05)


def test_a_compressed_uv_table_holds_what_astropy_finds_in_it(data):
    path = data / "visibilities/layouts/obit.uvtab"
    assert is_visibilities(path)
    file = open_visibilities(path)
    assert [(f.name, f.frame) for f in file.fields] == [("C346R424", "J2000")]
    assert [w.frequencies[3] for w in file.windows] == pytest.approx([1364.9e6, 1435.1e6])
    (rows,) = file.read("DATA", [4], dict.fromkeys((0, 1), np.arange(7)))
    table = fits.getdata(path, "AIPS UV")
    stored = table["VISIBILITIES"].reshape(-1, 14, 2, 2)
    good = stored[..., 0] != -32767
    assert np.array_equal(np.isfinite(rows.data), good)
    assert np.allclose(rows.data[good], (stored @ [1, 1j] * table["SCALE"][:, None, None])[good])
    assert np.array_equal(rows.weights[:, 3, 1], table["WEIGHT"])
    assert np.allclose(rows.uvw[:, 0], table["UU---SIN"] * 299_792_458.0)
    with pytest.raises(InputError, match="has only RR LL"):
        image(path)


def test_miriads_export_of_atca_correlations_names_the_right_command(data):
    (warning,) = open_visibilities(data / "visibilities/layouts/atca_1934.uvfits").warnings
    assert "'fits op=uvout stokes=i,q,u,v'" in warning


def test_a_model_that_takes_up_noise_under_uniform_weights_does_not_lower_sigma(data, tmp_path):
    vis = unpack(data / "skies" / "galactic_mkat.ms.tar.xz", tmp_path)
    options = {"size": "256", "cell": "1.47arcsec", "weighting": "uniform", "stokes": "QUV"}
    plane = polclean.run(vis=vis, out=tmp_path / "clean", **options)["planes"][0]
    blank = fits.getdata(tmp_path / "clean.dirty.fits").squeeze()[2].std()
    assert plane["noise_jy"] == pytest.approx(blank, rel=0.05)
    assert plane["visibility_noise_jy"] == pytest.approx(blank, rel=0.05)
