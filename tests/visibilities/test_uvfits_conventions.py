"""What a UVFITS file states is honoured, or refused by name."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from polclean import InputError
from polclean.visibilities.selection import open_visibilities
from tests.visibilities.observations import (
    LIGHT,
    LINEAR,
    assert_equal_images,
    direct,
    imager,
    observe,
    write,
)
from tests.visibilities.uvfits_files import FREQUENCIES, observed, write_as_aips

#: One source, in the header.
SINGLE = {"parameters": {"SOURCE": None}, "SU": None}
PLACE = {"CRVAL6": 150.0, "CRVAL7": 30.0}
EAST = {"POLTYA": ["X"], "POLAA": [90.0], "POLAB": [0.0]}


@pytest.fixture
def opened(tmp_path):
    def make(cards=(), rows=None, **others):
        path = tmp_path / str(len(list(tmp_path.iterdir())))
        return open_visibilities(write_as_aips(path, rows or observed(), cards, **others))

    return make


def assert_images(file, rows):
    """Source 4 has every other row."""
    rows.flags[::2] = True
    assert_equal_images(imager(file.path, field="4").residual().image, direct([rows]))


def frequencies(file, source=4):
    return np.concatenate([w.frequencies for w in file.windows if source in w.fields])


def test_an_ordinary_file_draws_no_remark(opened):
    file = opened({"BUNIT": "UNCALIB", "EPOCH": 2000.0}, AN={"POLAA": [0.0], "freq": 1.1e9})
    assert (file.notes, file.warnings) == ([], [])
    assert frequencies(file) == pytest.approx(FREQUENCIES)


@pytest.mark.parametrize(
    ("cards", "scale"),
    [
        ({"POLCONV": "sum"}, 2),
        ({"POLCONV": "avg", "BUNIT": "Jy"}, 1),
        ({"POLCONV": "sum", "CRVAL5": 1, "CDELT5": 1}, 1),
        ({"POLCONV": "SUM", "BUNIT": "mJy"}, 0.002),
        ({"BUNIT": "MJY"}, 0.001),
    ],
)
def test_fluxes_are_scaled_to_jy_and_to_the_mean_of_the_hands(opened, cards, scale):
    file = opened(cards)
    assert file.convention("DATA", file.fields[0]).scale == scale
    assert bool(file.notes) == (scale != 1)


@pytest.mark.parametrize(
    ("cards", "is_east"),
    [
        ({"IAUORDER": False}, True),
        ({"IAUORDER": True}, False),
        ({"XORIENT": "east"}, True),
        ({"XORIENT": "NORTH"}, False),
        ({"HISTORY": "-" * 50 + " Read/written with pyuvdata version: 3.2.8."}, True),
    ],
)
def test_x_may_lie_east_west(opened, cards, is_east):
    rows = observed(LINEAR)
    if is_east:
        rows.data = rows.data[..., ::-1]
    file = opened(cards | {"TELESCOP": "MWA"}, rows, AN=EAST)
    assert (len(file.notes), file.warnings) == (is_east, [])
    assert_images(file, observed(LINEAR))


@pytest.mark.parametrize(
    ("cards", "antennas", "doubt"),
    [
        ({}, EAST, "rotated by 90°"),
        ({"HISTORY": "Read/written with pyuvdata version: 2.4.1."}, EAST, "rotated by 90°"),
        ({"TELESCOP": "MWA"}, None, "XORIENT = 'east'"),
        ({"ORIGIN": "Miriad fits"}, EAST | {"POLAA": [45.0]}, "op=uvout stokes=i,q,u,v"),
        ({"ORIGIN": "Miriad fits"}, {"MNTSTA": [0]}, "op=uvout stokes=i,q,u,v"),
    ],
)
def test_feeds_in_doubt_draw_a_warning_unless_the_data_are_stokes(opened, cards, antennas, doubt):
    file = opened(cards, observed(LINEAR), AN=antennas)
    (warning,) = file.warnings
    assert doubt in warning and "sign of the RM" in warning
    assert_images(file, observed(LINEAR))
    assert not opened(cards | {"CRVAL5": 1, "CDELT5": 1}, AN=antennas).warnings


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({}, "J2000"),
        ({"EPOCH": 1950.0}, "B1950"),
        ({"EQUINOX": 0.0, "EPOCH": 1950}, "B1950"),
        ({"EQUINOX": "J2000", "EPOCH": 2017.3}, "J2000"),
        ({"EQUINOX": "B1900.0"}, "B1900"),
        ({"EPOCH": 1979.9}, "B1979.9"),
        ({"EPOCH": 2020.0}, "J2020"),
        ({"RADESYS": "fk5", "EPOCH": 1950.0}, "J1950"),
        ({"RADESYS": "fk4"}, "B1950"),
        ({"PHSFRAME": "icrs", "EPOCH": 2000.0}, "ICRS"),
        ({"RADESYS": "galactic"}, "GALACTIC"),
        ({"CTYPE6": "GLON-SIN", "CTYPE7": "GLAT-SIN", "OBSRA": 1.0, "OBSDEC": 1.0}, "GALACTIC"),
        ({"CRVAL6": np.radians(150), "CUNIT6": "rad"}, "J2000"),
    ],
)
def test_the_header_gives_the_frame(opened, cards, frame):
    (field,) = opened(PLACE | cards, **SINGLE).fields
    assert (field.frame, field.refusal) == (frame, "")
    assert field.direction == pytest.approx((150, 30))


def test_each_source_has_its_own_equinox(opened):
    fields = opened({"EPOCH": 2020.0}, SU={"EPOCH": [1950.0, 0.0]}).fields
    assert [field.frame for field in fields] == ["B1950", "J2020"]


def test_a_lone_source_may_be_in_the_table_only(opened):
    lone = {"ID. NO.": [7], "SOURCE": ["a"], "RAEPO": [20.0], "DECEPO": [40.0]}
    assert opened(parameters={"SOURCE": None}, SU=lone).fields[0].direction == (20, 40)
    with pytest.raises(InputError, match="which source it holds"):
        opened({"OBJECT": "MULTI"}, **SINGLE)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"RADESYS": "GAPPT"}, "GAPPT"),
        ({"RADESYS": "FK4-NO-E"}, "FK4-NO-E"),
        ({"EQUINOX": "date"}, "equinox DATE"),
        ({"EQUINOX": "B1950", "RADESYS": "FK5"}, "B1950 FK5"),
        ({"CTYPE6": "ELON", "CTYPE7": "ELAT", "OBSRA": 1.0, "OBSDEC": 1.0}, "ELON"),
        ({"CRPIX7": 129.0, "CDELT7": 1e-4}, "pixel 129"),
    ],
)
def test_a_centre_that_cannot_be_placed_is_refused(opened, cards, cause):
    assert cause in opened(PLACE | cards, **SINGLE).fields[0].refusal


@pytest.mark.parametrize(
    ("columns", "cause"),
    [({"EPOCH": [-1.0, 2000.0]}, "apparent"), ({"PMDEC": [0.5, 8e-6]}, "moves by 0.5° a day")],
)
def test_a_planet_is_refused_but_not_the_star_beside_it(opened, columns, cause):
    planet, star = (file := opened(SU=columns)).fields
    assert cause in planet.refusal and not star.refusal
    assert_images(file, observed())


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"BUNIT": "K str"}, "'K str'"),
        ({"POLCONV": "half"}, "POLCONV = 'half'"),
        ({"XORIENT": "up"}, "XORIENT = 'up'"),
        ({"XORIENT": "east", "IAUORDER": True}, "disagree"),
        ({"CUNIT3": "m/s"}, "m/s"),
    ],
)
def test_a_convention_that_cannot_be_honoured_is_refused(opened, cards, cause):
    with pytest.raises(InputError, match=cause):
        opened(cards, observed(LINEAR))


@pytest.mark.parametrize(
    ("cards", "tables", "doubt"),
    [
        ({"BUNIT": "COUNTS"}, {}, "COUNTS"),
        (PLACE | {"CRPIX6": 0.0}, SINGLE, "pixel 0"),
        ({}, {"AN": {"POLAA": [0.0], "freq": 1.4e9}}, "1400 MHz"),
        ({}, {"SN": {"TIME": [0.0]}}, "AIPS SN"),
    ],
)
def test_other_doubts_draw_a_warning(opened, cards, tables, doubt):
    (warning,) = opened(cards, **tables).warnings
    assert doubt in warning


def test_each_source_has_its_own_frequency_offsets(opened):
    shifted = np.add(FREQUENCIES, [-5e7, -5e7, 3e7, 3e7])
    rows = observed(frequencies=shifted)
    file = opened(rows=rows, SU={"FREQOFF": [[0, 0], [-5e7, 3e7]]})
    assert [window.number for window in file.windows] == [0, 1, 0, 1]
    assert frequencies(file, 3) == pytest.approx(FREQUENCIES)
    assert frequencies(file, 4) == pytest.approx(shifted)
    assert_images(file, rows)


@pytest.mark.parametrize("in_baseline", [False, True])
def test_subarrays_have_their_own_frequencies_and_antennas(opened, in_baseline):
    rows, other = observed(), observed(frequencies=np.add(FREQUENCIES, 2e8))
    second = np.arange(28) >= 14
    rows.data[second] = other.data[second]
    numbers = {"BASELINE": 258 + 0.01 * second * in_baseline}
    file = opened(
        rows=rows,
        parameters=numbers | {"SUBARRAY": None if in_baseline else 1 + second},
        AN={"POLAA": [0.0], "freq": 1e9, "extver": 1},
        AN2={"POLAA": [0.0], "freq": 1.2e9, "extver": 2},
    )
    chunks = file.read("DATA", [4], dict.fromkeys(range(4), np.arange(2)))
    assert len({tuple(pair) for chunk in chunks for pair in chunk.antennas}) == 2
    rows.flags[second], other.flags[~second] = True, True
    rows.flags[::2] = other.flags[::2] = True
    assert_equal_images(imager(file.path, field="4").residual().image, direct([rows, other]))


@pytest.mark.parametrize(
    ("origin", "step", "widths", "sidebands", "directions", "doubts"),
    [
        ("AIPS", 1, (1, -1), (1, 1), (1, -1), 0),
        ("AIPS", 1, (1, 1), (1, -1), (1, -1), 0),
        ("AIPS", -1, (1, 1), (-1, 1), (-1, 1), 0),
        ("AIPS", 1, (1, 1), (-1, -1), (-1, -1), 1),
        ("casacore", -1, (1, 1), (1, 1), (-1, -1), 0),
        ("casacore", 1, (1, 1), (-1, -1), (1, 1), 0),
        ("casacore", 1, (1, 1), (1, -1), (1, -1), 1),
    ],
)
def test_the_order_of_channels(opened, origin, step, widths, sidebands, directions, doubts):
    columns = {"CH WIDTH": [np.multiply(widths, 1e7)], "SIDEBAND": [sidebands]}
    file = opened({"ORIGIN": origin, "CDELT3": step * 1e7}, FQ=columns)
    assert [np.diff(w.frequencies)[0] / 1e7 for w in file.windows] == list(directions)
    assert len(file.warnings) == doubts


def test_frequencies_may_be_in_a_ch_table_in_ghz_and_in_a_named_frame(opened):
    cards = {"CTYPE3": "FREQ-LSR", "CUNIT3": "GHz", "CRVAL3": 1.0, "CDELT3": 0.01}
    bands = {"IF NO.": [2, 1], "FREQUENCY OFFSET": [1e8, 0], "SIDEBAND": [-1, 1]}
    file = opened(cards, FQ=None, CH=bands)
    assert frequencies(file) == pytest.approx(FREQUENCIES)
    assert file.windows[0].frame == "LSRK"


def test_rotated_u_and_v_give_an_image_with_north_up(opened):
    """The file's u and v lie along the axes of an image that has its CROTA."""
    cards = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CDELT1": -1, "CDELT2": 1, "CROTA2": 25}
    to_sky = WCS(fits.Header(cards)).pixel_scale_matrix * [-1, 1]
    rows = observed()
    rows.uvw[:, :2] = rows.uvw[:, :2] @ to_sky
    assert_images(opened({"CROTA7": 25.0}, rows), observed())


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_uu_l_is_in_wavelengths_unless_it_is_scaled_to_seconds(opened, scale):
    uvw = observed().uvw.T * 1e9 / LIGHT
    parameters = dict.fromkeys(("UU---SIN", "VV--")) | {"UU-L-SIN": uvw[0], "VV-L": uvw[1]}
    cards = {"XSCAL1": scale, "XSCAL2": 1.0, "XSCAL3": 1.0, "XSCAL5": scale, "XSCAL6": scale}
    assert_images(opened(cards, parameters=parameters), observed())


def test_a_negative_wtscal_turns_the_sign_of_the_weights(opened):
    rows = observed()
    rows.weights *= -1
    assert_images(opened({"HISTORY": "AIPS WTSCAL = -1.0 / weights"}, rows), observed())


EXPORT = """
import sys, casatasks
for name in sys.argv[1:]:
    for combined in (False, True):
        casatasks.exportuvfits(name, f"{name}.{combined}.uvfits", "data", combinespw=combined)
"""


def test_casas_exports_give_the_image_of_their_measurement_set(casa_env, tmp_path):
    tables = pytest.importorskip("casacore.tables")
    rising, cases = np.array([[1e9, 1.01e9, 1.02e9], [1.1e9, 1.11e9, 1.12e9]]), {}
    for name, bands, sidebands in (
        ("falling", rising[:, ::-1], [1, 1]),
        ("reordered", rising, [-1, -1]),
        ("mixed", [rising[0], rising[1, ::-1]], [1, -1]),
    ):
        cases[name] = [observe(LINEAR, hz, times=2) for hz in bands]
        path = write(tmp_path / f"{name}.ms", *cases[name])
        with tables.table(f"{path}/SPECTRAL_WINDOW", readonly=False, ack=False) as table:
            table.putcol("NET_SIDEBAND", sidebands)
    command = [sys.executable, "-c", EXPORT, *(f"{name}.ms" for name in cases)]
    subprocess.run(command, env=casa_env, cwd=tmp_path, check=True, capture_output=True)
    for name, chunks in cases.items():
        for combined in (False, True):
            path = tmp_path / f"{name}.ms.{combined}.uvfits"
            assert open_visibilities(path).fields[0].direction == pytest.approx((150, 30))
            assert_equal_images(imager(path).residual().image, direct(chunks))
