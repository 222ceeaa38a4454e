"""What a measurement set says of its directions, frames and feeds is honoured or refused."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits

import polclean
from polclean import InputError
from polclean.settings.visibilities import ImagingSettings
from polclean.visibilities import Selection
from tests.support import require_module
from tests.visibilities.observations import (
    CIRCULAR,
    GRID,
    LINEAR,
    assert_equal_images,
    direct,
    imager,
    observe,
    write,
)

require_module("casacore")
from casacore import tables  # noqa: E402

START = 5e9


def edit(path, subtable=""):
    return tables.table(str(path / subtable), readonly=False, ack=False)


def select(*paths):
    return Selection(paths, ImagingSettings())


@pytest.fixture
def path(tmp_path):
    return write(tmp_path / "a.ms", observe(LINEAR, times=3))


def set_frames(path, field, uvw=None):
    with edit(path, "FIELD") as table:
        table.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": field})
    with edit(path) as table:
        table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": uvw or field})


def attach_ephemeris(path, days, offset=(0.0, 0.0), system="ICRF/ICRS"):
    columns = {"MJD": START / 86400 + days, "RA": (359.5 + days) % 360, "DEC": 60 + 2.0 * days}
    description = tables.maketabdesc([tables.makescacoldesc(name, 0.0) for name in columns])
    name = str(path / "FIELD/EPHEM3_Mars_57870.tab")
    with tables.table(name, description, nrow=len(days), ack=False) as track:
        for column, values in columns.items():
            track.putcol(column, values)
        track.putkeyword("posrefsys", system)
    follow_ephemeris(path, offset)


def follow_ephemeris(path, offset):
    with edit(path, "FIELD") as table:
        table.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
        table.putcell("EPHEMERIS_ID", 0, 3)
        table.putcell("PHASE_DIR", 0, np.radians([offset]))


def test_a_planet_lies_on_its_ephemeris_at_the_first_time_plus_its_offset(path):
    attach_ephemeris(path, np.array([-1.25, -0.25, 0.75]), offset=(0.01, -0.02))
    selection = select(path)
    assert selection.field.direction == pytest.approx((359.52, 59.98))
    assert selection.field.frame == "ICRS" and "moves" in selection.notes[0]


@pytest.mark.parametrize(
    ("days", "system", "message"), [([1, 2], "J2000", "does not cover"), ([-1, 1], "APP", "in APP")]
)
def test_an_ephemeris_that_gives_no_fixed_frame_or_no_place_is_refused(path, days, system, message):
    attach_ephemeris(path, np.array(days, float), system=system)
    with pytest.raises(InputError, match=message):
        select(path)


def test_a_missing_ephemeris_is_refused_unless_the_field_has_a_direction_of_its_own(path):
    follow_ephemeris(path, (0.0, 0.0))
    with pytest.raises(InputError, match=r"EPHEM3_\*\.tab is missing"):
        select(path)
    with edit(path, "FIELD") as table:
        table.putcell("PHASE_DIR", 0, np.radians([[10.0, 20.0]]))
    assert select(path).field.direction == pytest.approx((10, 20))


def test_a_polynomial_direction_is_taken_at_the_first_time(path):
    with edit(path, "FIELD") as table:
        table.putcell("PHASE_DIR", 0, np.radians([[150, 30], [1e-3, 0], [0, 1e-6]]))
        table.putcell("NUM_POLY", 0, 2)
        table.putcell("TIME", 0, START - 1000)
    assert select(path).field.direction == pytest.approx((151, 31))


def test_the_vlas_b1950_is_fk4(path, tmp_path):
    set_frames(path, "B1950_VLA")
    summary = polclean.run(vis=path, out=tmp_path / "c", niter=0, **GRID)
    header = fits.getheader(summary["products"]["image"])
    assert (header["RADESYS"], header["EQUINOX"], header["CRVAL1"]) == ("FK4", 1950, 150)


@pytest.mark.parametrize("feeds", [LINEAR, CIRCULAR])
@pytest.mark.parametrize("centre", [(150, 30), (300, -70)])
def test_a_galactic_image_counts_angles_from_galactic_north(tmp_path, feeds, centre):
    rows = observe(feeds, times=3)
    path = write(tmp_path / "a.ms", rows, direction=centre)
    set_frames(path, "GALACTIC")
    place = SkyCoord(*centre, unit="deg", frame="galactic")
    north = place.position_angle(place.fk5.directional_offset_by(0, 1 * units.arcsec)).rad
    assert_equal_images(imager(path).residual().image, direct([rows]) * np.exp(2j * north))


@pytest.mark.parametrize(("field", "uvw"), [("GALACTIC", "J2000"), ("J2000", "APP")])
def test_baselines_in_another_frame_than_the_field_are_refused(path, field, uvw):
    set_frames(path, field, uvw)
    with pytest.raises(InputError, match=f"centre in {field}, and its UVW in {uvw}"):
        select(path)


def test_mixed_frames_of_frequency_are_refused(tmp_path):
    path = write(tmp_path / "a.ms", *(observe(frequencies=[hz], times=1) for hz in (1e9, 2e9)))
    with edit(path, "SPECTRAL_WINDOW") as table:
        table.putcell("MEAS_FREQ_REF", 1, 1)
    with pytest.raises(InputError, match="several frames: LSRK and TOPOCENT"):
        select(path)
    assert Selection([path], ImagingSettings(spw="1")).spectral_frame == "LSRK"


def test_feed_angles_put_x_east_only_for_writers_that_mean_it(path):
    usual = imager(path).residual().image
    with edit(path, "FEED") as table:
        table.putcol("RECEPTOR_ANGLE", np.tile([np.pi / 2, 0], (table.nrows(), 1)))
    assert "rotated by 90°" in select(path).warnings[0]
    assert_equal_images(imager(path).residual().image, usual)
    with edit(path) as table:
        table.putkeyword("pyuvdata_flip_conj", False)
    assert not select(path).warnings
    assert_equal_images(imager(path).residual().image, -usual.conj())


@pytest.fixture
def askap(tmp_path):
    """As the observatory writes it: receptors at 20°, I = XX + YY, and beam 1 off the centre."""
    sky, angle = observe(LINEAR, times=3), np.radians(20)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    raw = observe(LINEAR, times=3)
    raw.data = (turn @ sky.data.reshape(-1, 2, 2) @ turn.T / 2).reshape(sky.data.shape)
    path = write(tmp_path / "a.ms", raw, telescope="ASKAP", direction=(150, -60))
    with edit(path) as table:
        table.putcol("FEED1", np.ones(table.nrows(), np.int32))
    with edit(path, "FEED") as table:
        table.putcol("RECEPTOR_ANGLE", np.tile([angle, angle + np.pi / 2], (table.nrows(), 1)))
        table.putcell("FEED_ID", 2, 1)
        table.putcell("BEAM_OFFSET", 2, np.radians([[1.0, 0.5]] * 2))
    return path, sky, raw


def test_a_raw_askap_set_is_imaged_at_its_beam_and_in_the_skys_frame(askap):
    path, sky, _ = askap
    selection = select(path)
    beam = SkyCoord(150, -59.5, unit="deg").directional_offset_by(-90 * units.deg, 1 * units.deg)
    assert selection.field.direction == pytest.approx((beam.ra.deg, beam.dec.deg))
    assert "FixMS" in selection.warnings[0]
    assert_equal_images(imager(path).residual().image, direct([sky]))


def test_what_fixms_has_done_is_not_done_again(askap):
    path, _, raw = askap
    with edit(path, "FEED") as table:
        table.putcell("BEAM_OFFSET", 2, np.zeros((2, 2)))
    assert select(path).field.direction == pytest.approx((150, -60))
    assert "run fix_ms_corrs" in select(path).warnings[0]
    with edit(path, "FEED") as table:
        table.addcols(tables.makearrcoldesc("INSTRUMENT_RECEPTOR_ANGLE", 0.0))
    assert not select(path).warnings
    assert_equal_images(imager(path).residual().image, direct([raw]))
