"""What is written in any format is what is read."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polclean.errors import InputError
from polclean.images import Beam, check_format, create_image, image_format, open_image
from tests.images.samples import (
    BEAM,
    FORMATS,
    OBSERVATORIES,
    assert_same_beam,
    astropy_wcs,
    convert,
    corners,
    cube_header,
    find,
    fits_file,
    need,
    noise,
    read,
    shift,
    write,
)

TURNED = {"PC1_1": 0.8, "PC1_2": -0.6, "PC2_1": 0.6, "PC2_2": 0.8}
SKIES = {
    "ncp": {"CTYPE1": "RA---NCP", "CTYPE2": "DEC--NCP", "CDELT1": -1.0, "CDELT2": 1.0},
    "slant": {"PV2_1": 0.2, "PV2_2": -0.7, "CDELT1": -1.0, "CDELT2": 1.0},
    "pc": TURNED,
    "crota": {"CROTA2": 130.0, "CDELT2": 0.02},
    "cd": {"CDELT1": None, "CDELT2": None, "CD1_2": 0.01, "CD2_1": 0.02},
    "lonpole": {"LONPOLE": 150.0},
    "pole": {"CRVAL2": -90.0},
    "b1950": {"EQUINOX": 1950.0, "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"},
    "galactic": {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL2": 0.0, "CRPIX2": 900.0},
    "gls": {"CTYPE1": "RA---GLS", "CTYPE2": "DEC--GLS"},
    "azp": {"CTYPE1": "RA---AZP", "CTYPE2": "DEC--AZP", "PV2_1": 1.0, "PV2_2": 20.0},
    "arcsec": {"CUNIT1": "arcsec", "CUNIT2": "arcsec", "CDELT1": -3.0, "CDELT2": 3.0},
}


def test_pixels_blanks_unit_beam_and_history_come_back(format, tmp_path):
    header = cube_header()
    pixels = noise(header)
    pixels[1, 1, 2:4, 1] = pixels[2, 0] = np.nan
    lines = ["first", "second\nthird"]
    path = write(tmp_path / "a", format, header, pixels, lambda c, s: BEAM, history=lines)
    found, values = read(path)
    np.testing.assert_array_equal(values, pixels, strict=True)
    assert (image_format(path), found.unit, found.stokes) == (format, "Jy/beam", ("Q", "U"))
    assert (found.history, found.spectral_frame) == (("first", "second", "third"), "TOPOCENT")
    assert found.frequencies == pytest.approx(header.frequencies, rel=1e-14)
    assert len(found.beams) == 1
    assert_same_beam(found.beam(2, 1), BEAM)
    assert pickle.loads(pickle.dumps(found)) == found


@pytest.mark.parametrize("format", FORMATS)
@settings(max_examples=12)
@given(order=st.permutations(range(4)), planes=st.permutations(list(np.ndindex(3, 2))))
def test_planes_go_in_any_order_with_axes_in_any_order(format, tmp_path_factory, order, planes):
    header = cube_header()
    header = replace(header, axes=tuple(header.axes[i] for i in order))
    pixels = noise(header)
    pixels[1:][pixels[1:] > 1] = np.nan
    path = tmp_path_factory.mktemp("order") / "a"
    with create_image(path, need(format), header, unit="", history=[]) as writer:
        for plane in planes:
            writer.write(pixels[plane], *plane)
    found, values = read(path)
    np.testing.assert_array_equal(values, pixels)
    assert [axis.role for axis in found.axes] == [axis.role for axis in header.axes]
    assert shift(found, header.wcs.wcs_pix2world(*corners(header), 0)) < 1e-6


def test_a_plane_too_large_to_move_at_once_comes_back(format, tmp_path):
    header = cube_header((1031, 1100), [1e9], "Q")
    pixels = noise(header)
    pixels[pixels > 2] = np.nan
    np.testing.assert_array_equal(read(write(tmp_path / "a", format, header, pixels))[1], pixels)


def test_a_plane_that_was_never_written_is_blank_and_not_zero(format, tmp_path):
    with create_image(tmp_path / "a", format, cube_header(), unit="", history=[]) as writer:
        writer.write(np.full((6, 7), np.nan), 1, 0)
        writer.write(np.ones((6, 7)), 1, 0)
    values = read(tmp_path / "a")[1]
    assert np.nansum(values) == values[1, 0].sum() == np.isfinite(values).sum() == 42


def test_double_precision_is_kept_where_the_format_has_it(format, tmp_path):
    pixels = noise(cube_header(), np.float64)
    values = read(write(tmp_path / "a", format, cube_header(), pixels, dtype=np.float64))[1]
    expected = pixels.astype(np.float32) if format == "miriad" else pixels
    np.testing.assert_array_equal(values, expected, strict=True)


def test_each_plane_keeps_its_beam_and_a_flagged_one_gets_the_largest(format, tmp_path):
    def beam(channel, stokes):
        return None if channel == 1 else Beam((5 - channel + stokes / 4) / 3600, 1 / 3600, channel)

    found = read(write(tmp_path / "a", format, cube_header(), beam=beam))[0]
    for plane in np.ndindex(3, 2):
        assert_same_beam(found.beam(*plane), beam(*plane) or beam(0, 1))


@pytest.mark.parametrize("name", OBSERVATORIES)
def test_observatories_images_survive_in_each_format(data, name, format, tmp_path):
    source = find(data, name)
    header, pixels = read(source)
    found, values = read(convert(source, tmp_path / "a", format))
    np.testing.assert_array_equal(values, pixels)
    assert shift(found, header.wcs.wcs_pix2world(*corners(header), 0)) < 0.01
    assert (found.stokes, found.sky.system()) == (header.stokes, header.sky.system())
    assert found.spectral_frame == header.spectral_frame
    assert found.provenance.object == header.provenance.object
    assert_same_beam(found.beam(found.nchan - 1), header.beam(header.nchan - 1))
    if header.frequencies is None:
        assert found.axis("channel").values() == pytest.approx(header.axis("channel").values())
    else:
        assert found.frequencies == pytest.approx(header.frequencies, rel=1e-12)
    if format == "fits":
        world = astropy_wcs(tmp_path / "a").sub(2).wcs_pix2world(*corners(header), 0)
        assert shift(header, world) < 0.01


def test_the_list_of_observatories_images_is_complete(data):
    listed = {path for name in OBSERVATORIES for path in data.glob(name)}
    assert {path.name for path in {*data.glob("headers/*")} - listed} == {"ORIGIN.tsv"}


@pytest.mark.parametrize("sky", SKIES)
def test_sky_coordinates_survive_there_and_back_as_wcslib_reads_them(sky, format, tmp_path):
    source = fits_file(tmp_path / "a", **SKIES[sky])
    header = read(source)[0]
    world = astropy_wcs(source).wcs_pix2world(*corners(header), 0)
    there = convert(source, tmp_path / "b", format)
    back = convert(there, tmp_path / "c", "fits")
    assert max(shift(header, world), shift(read(there)[0], world)) < 1e-6
    assert shift(header, astropy_wcs(back).wcs_pix2world(*corners(header), 0)) < 1e-6
    assert read(there)[0].pixel_matrix == pytest.approx(header.pixel_matrix, abs=1e-12)


@pytest.mark.parametrize("ctype", ["VRAD", "VOPT", "VOPT-F2W", "VELO", "FELO-HEL", "VELO-LSR"])
def test_a_velocity_axis_gives_wcslibs_frequencies_in_each_format(ctype, format, tmp_path):
    cards = {"CTYPE3": ctype, "CRVAL3": 3e7, "CDELT3": 2e6, "CRPIX3": 2.0, "RESTFRQ": 1.42e9}
    source = fits_file(tmp_path / "a", np.zeros((4, 6, 7), "f4"), **cards)
    wcs = astropy_wcs(source).sub([3])
    wcs.wcs.sptr("FREQ-???")
    found = read(convert(source, tmp_path / "b", format))[0]
    assert found.frequencies == pytest.approx(wcs.wcs_pix2world(np.arange(4), 0)[0], rel=1e-12)
    assert found.spectral_frame == wcs.wcs.specsys


@pytest.mark.parametrize("hz", [(1e9, 1.1e9, 1.2e9), (1e9, 1.1e9, 1.2001e9), (3e9, 2e9, 1.5e9)])
@pytest.mark.parametrize("source", FORMATS)
def test_gathered_channels_keep_their_own_frequencies(source, format, hz, tmp_path):
    single = read(write(tmp_path / "a", source, cube_header(frequencies=[5e8], stokes="Q")))[0]
    cube = write(tmp_path / "b", format, single.with_frequencies(hz))
    for path in (cube, convert(cube, tmp_path / "c", format)):
        assert read(path)[0].frequencies == pytest.approx(hz, rel=1e-12)
        assert read(path)[0].spectral_frame == "TOPOCENT"


@pytest.mark.parametrize("names", [("Plinear",), ("Pangle",), ("U",), ("I", "V")])
@pytest.mark.parametrize("source", FORMATS)
def test_the_stokes_axis_can_be_cut_down_and_relabelled(source, format, names, tmp_path):
    header = read(write(tmp_path / "a", source, cube_header(stokes="IQUV")))[0]
    found = read(write(tmp_path / "b", format, header.with_stokes(names)))[0]
    assert (found.stokes, found.nstokes, found.nchan) == (names, len(names), 3)
    assert found.frequencies == pytest.approx(header.frequencies)


def test_an_image_without_a_stokes_axis_gains_one_only_for_several_planes(format, tmp_path):
    header = read(convert(fits_file(tmp_path / "a"), tmp_path / "b", format))[0]
    assert len(read(write(tmp_path / "c", format, header.with_stokes(["Plinear"])))[0].axes) == 2
    assert read(write(tmp_path / "d", format, header.with_stokes("QU")))[0].stokes == ("Q", "U")


@pytest.mark.parametrize(
    ("cards", "format", "words"),
    [
        ({"PC1_2": 0.3}, "miriad", "right angles"),
        ({"EQUINOX": 1900.0}, "casa", "FK4 1900"),
        ({"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}, "casa", "TAN-SIP"),
        ({"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PV2_1": 1.0}, "casa", "ZPN"),
        ({"PV1_2": 45.0}, "miriad", "PV1_2"),
        ({"CTYPE3": "FREQ", "CRVAL3": 1e9, "CDELT3": 1e8, "CELLSCAL": "1/F"}, "casa", "1/F"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_by_name(cards, format, words, tmp_path):
    header = read(fits_file(tmp_path / "a", np.zeros((2, 6, 7), "f4"), **cards))[0]
    with pytest.raises(InputError, match=f"{words}.*--format fits"):
        write(tmp_path / "b", format, header)
    assert not (tmp_path / "b").exists()
    check_format(header, "fits")


def test_only_casa_holds_stokes_planes_whose_codes_are_uneven(format, tmp_path):
    header = cube_header(stokes="IQV")
    if format == "casa":
        assert read(write(tmp_path / "a", format, header))[0].stokes == ("I", "Q", "V")
    else:
        with pytest.raises(InputError, match="I, Q, V"):
            write(tmp_path / "a", format, header)


@pytest.mark.parametrize("name", ["headers/M31.fits", "headers/M17*image", "atca/jets.beam.mir"])
def test_a_product_does_not_inherit_its_inputs_beam(data, name, format, tmp_path):
    header = read(find(data, name))[0]
    found = read(write(tmp_path / "a", format, header, unit="Jy/pixel"))[0]
    assert header.beam()
    assert (found.beam(), found.unit) == (None, "Jy/pixel")


def test_users_text_stays_text_in_the_history(format, tmp_path):
    lines = ["mask='a b' $HOME \"x\"", "Table: /", "END", "σ = 3 µJy", "x" * 300]
    history = read(write(tmp_path / "a", format, cube_header(), history=lines))[0].history
    if format == "fits":  # It holds only ASCII, in lines of 72.
        lines[3:] = [r"\u03c3 = 3 \xb5Jy", *["x" * 72] * 4, "x" * 12]
    assert list(history) == lines


def test_a_plane_outside_the_cube_is_an_error_and_not_another_plane(format, tmp_path):
    with open_image(write(tmp_path / "a", format, cube_header())) as image:
        for plane in ((3, 0), (0, 2), (-1, 0)):
            with pytest.raises(IndexError):
                image.read(*plane)


def test_a_new_miriad_cube_has_frequency_third_but_a_converted_one_keeps_its_order(tmp_path):
    header = cube_header(stokes="Q")
    new, pixels = read(write(tmp_path / "a", "miriad", header))
    assert [axis.role for axis in new.axes] == ["x", "y", "channel", "stokes"]
    np.testing.assert_array_equal(pixels, noise(header))
    converted = read(convert(write(tmp_path / "b", "fits", header), tmp_path / "c", "miriad"))[0]
    assert [axis.role for axis in converted.axes] == ["x", "y", "stokes", "channel"]


def test_cells_that_scale_with_frequency_are_refused_with_the_ways_out(tmp_path):
    header = read(write(tmp_path / "a", "miriad", replace(cube_header(), cells_scale=True)))[0]
    with pytest.raises(InputError, match=r"--format miriad, or add --rmtools or --faraday"):
        check_format(header, "fits")
