"""Our datasets and primary beams against MIRIAD's own tasks, when they are on the PATH."""

import shutil
import struct
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from polclean.images import Beam, Header, mosaic_gain, mosaic_noise, open_image
from polclean.telescopes.table import OF_MIRIAD
from tests.images.samples import (
    BEAM,
    assert_same_beam,
    astropy_wcs,
    convert,
    corners,
    cube_header,
    fits_file,
    noise,
    read,
    shift,
    write,
)
from tests.images.test_round_trips import SKIES

pytestmark = pytest.mark.skipif(not shutil.which("mossen"), reason="needs MIRIAD on the PATH")


@pytest.fixture
def miriad(tmp_path):
    def run(command):
        done = subprocess.run(command.split(), cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.mark.parametrize("through", ["miriad", "fits", "casa"])
def test_restor_takes_our_model_whatever_format_its_header_came_from(
    data, miriad, through, tmp_path
):
    for name in ("q", "beam"):
        shutil.copytree(data / f"atca/jets.{name}.mir", tmp_path / name)
    header, model = read(convert(tmp_path / "q", tmp_path / "other", through))
    model[:] = 0
    model[0, 0, 100, 140] = 2
    write(tmp_path / "model", "miriad", header, model, unit="Jy/pixel")
    miriad("restor model=model beam=beam map=q mode=residual out=residual")
    miriad("restor model=model beam=beam map=q mode=convolve out=smooth")
    taken = (read(tmp_path / "q")[1] - read(tmp_path / "residual")[1])[0, 0]
    psf = read(tmp_path / "beam")[1][0, 0]
    np.testing.assert_allclose(taken, 2 * psf[155:411, 115:371], atol=1e-5)
    assert read(tmp_path / "smooth")[1][0, 0, 100, 140] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("shape", [(2, 2), (33, 47)])
def test_miriad_and_we_agree_on_pixels_mask_beam_and_axes(miriad, shape, tmp_path):
    header = cube_header(shape, stokes="Q")
    header = replace(header, axes=tuple(header.axes[i] for i in (0, 1, 3, 2)))
    pixels = noise(header)
    pixels[pixels > 1] = np.nan
    write(tmp_path / "a", "miriad", header, pixels, lambda c, s: BEAM)
    miriad("fits op=xyout in=a out=a.fits")
    miriad("fits op=xyin in=a.fits out=b")
    for name in ("a.fits", "b"):
        found, values = read(tmp_path / name)
        np.testing.assert_array_equal(values, pixels)
        assert_same_beam(found.beam(), BEAM)
        assert (found.stokes, found.unit) == (("Q",), "Jy/beam")
        assert found.frequencies == pytest.approx(header.frequencies)


@pytest.mark.parametrize("sky", [name for name in SKIES if name not in ("pole", "gls")])
def test_miriad_puts_our_pixels_where_wcslib_does(miriad, sky, tmp_path):
    source = fits_file(tmp_path / "a.fits", **SKIES[sky])
    header = read(convert(source, tmp_path / "a", "miriad"))[0]
    miriad("fits op=xyout in=a out=b.fits")
    assert shift(header, astropy_wcs(tmp_path / "b.fits").wcs_pix2world(*corners(header), 0)) < 0.01


def test_miriad_sees_no_beam_in_a_cube_with_one_per_plane(miriad, tmp_path):
    header = cube_header().with_frequencies([1e9, 1.1e9, 1.5e9]).with_stokes(["Plinear"])
    write(tmp_path / "a", "miriad", header, beam=lambda c, s: Beam(0.01 * (c + 1), 0.01, 0))
    printed = miriad("prthd in=a")
    assert "CHAN" in printed
    assert "polarized_intensity" in printed
    assert "Beam" not in printed


@pytest.mark.parametrize("converted", [False, True])
def test_restor_takes_a_new_cube_and_a_converted_one_after_reorder(miriad, converted, tmp_path):
    header = cube_header((32, 32), stokes="Q")
    if converted:
        header = read(write(tmp_path / "a.fits", "fits", header))[0]
    model = np.zeros((3, 1, 32, 32))
    model[:, 0, 16, 16] = 1, 2, 3
    write(tmp_path / ("a" if converted else "model"), "miriad", header, model, unit="Jy/pixel")
    if converted:
        miriad("reorder in=a mode=1243 out=model")
    miriad("restor model=model mode=convolve fwhm=4 out=smooth")
    found, smooth = read(tmp_path / "smooth")
    assert smooth[:, 0, 16, 16] == pytest.approx([1, 2, 3], rel=1e-4)
    assert found.frequencies == pytest.approx(header.frequencies)


def test_regrid_puts_a_source_in_cells_that_scale_on_one_pixel_of_a_fits_cube(miriad, tmp_path):
    header = replace(cube_header((64, 64), stokes="Q"), cells_scale=True)
    y, x = np.indices(header.shape) - 32
    cube = [[np.exp(-((x * s - 20) ** 2 + (y * s) ** 2) / 18)] for s in header.cell_scales()]
    write(tmp_path / "a", "miriad", header, np.array(cube), lambda c, s: BEAM)
    miriad("regrid in=a options=noscale out=b")
    miriad("fits op=xyout in=b out=b.fits")
    found, pixels = read(tmp_path / "b.fits")
    assert not found.cells_scale
    assert_same_beam(found.beam(), BEAM)
    assert pixels[:, 0, 32, 52] == pytest.approx(1, abs=0.01)


def test_inverts_bare_velo_axis_holds_radio_velocities(miriad, tmp_path):
    (tmp_path / "source").write_text("1 0 0\n")
    (tmp_path / "antennas").write_text("0 0 0\n0 100 0\n0 300 0\n")
    miriad("uvgen source=source ant=antennas baseunit=1 corr=4,1,0,400 freq=2.1,0 out=uv")
    miriad("invert vis=uv map=a beam=beam imsize=16")
    miriad("fits op=xyout in=a out=a.fits")
    for name in ("a", "a.fits"):
        header = read(tmp_path / name)[0]
        assert header.frequencies == pytest.approx([1.95e9, 2.05e9, 2.15e9, 2.25e9], rel=1e-5)


BANDS = [
    (name, max(low, 0.2) * 0.3 + min(high, 100) * 0.7)
    for name, models in OF_MIRIAD.items()
    for low, high in (model.band for model in models)
]


@pytest.mark.parametrize(
    ("name", "ghz", "scanning"),
    [
        *((name, ghz, False) for name, ghz in BANDS),
        *(("ATCA", ghz, False) for ghz in (0.9, 1.25, 1.5, 3.1, 7.0, 12.0)),
        ("GAUS(1200.0)", 1.4, False),
        ("ATCA", 2.1, True),
    ],
)
def test_each_primary_beam_gives_mossens_noise_and_gain(miriad, name, ghz, scanning, tmp_path):
    cell = (OF_MIRIAD[name][0].radius if name in OF_MIRIAD else 30) / ghz / 60 / 20
    header = Header.simple((64, 64), cell, (150, -40), [ghz * 1e9], ["Q"])
    path = write(tmp_path / "a", "miriad", header)
    table = struct.pack(">ii", 0, 2 if scanning else 1)
    for pixel, rms in (((25.3, 30.1), 1e-3), ((40.6, 35.2), 2e-3)):
        centre, heading = np.radians(header.wcs.wcs_pix2world([pixel, (30, 20)], 0))
        table += struct.pack(">iidd16sff", 41, 61, *centre, name.ljust(16).encode(), rms, 0)
        table += struct.pack(">dd", *heading) if scanning else b""
    (path / "mostable").write_bytes(table)
    miriad("mossen in=a sen=sen gain=gain")
    theirs = np.array([read(tmp_path / name)[1][0, 0] for name in ("sen", "gain")])
    with open_image(path) as image:
        ours = mosaic_noise(image), mosaic_gain(image)
    assert np.isfinite(theirs).sum() > 100
    # MIRIAD sums in single precision, in which the terms of ATCA.2's series nearly cancel.
    rtol = 1e-2 if name == "ATCA.2" else 1e-4
    assert np.count_nonzero(~np.isclose(ours, theirs, rtol=rtol, atol=0, equal_nan=True)) <= 4
