"""MIRIAD's cubes, whose cells shrink with frequency, in RM synthesis."""

import subprocess

import numpy as np
import pytest

import polclean
from polclean import InputError
from polclean.pipeline.inputs.resampling import magnified
from tests.miriad_task import datasets
from tests.miriad_task.conftest import miriad  # noqa: F401
from tests.pipeline.fields import header_of, read

SIZE, HZ = 64, np.linspace(1.4e9, 1.9e9, 16)
#: Its place is in the first channel's pixels.
NORTH, WEST, FLUX, RM = 12.3, -15.6, 0.05 * np.exp(0.6j), 90.0
U, V = np.random.default_rng(1).uniform(-1, 1, (2, 400))


def response(size, y=0.0, x=0.0):
    offsets = np.arange(size) - size // 2
    rows, columns = np.outer(offsets - y, V), np.outer(U, offsets - x)
    return (np.exp(1j * rows) @ np.exp(1j * columns)).real / len(U)


@pytest.fixture
def cube(tmp_path):
    """As invert makes it: one PSF, and a source that moves outwards from channel to channel."""
    spectrum = FLUX * np.exp(2j * RM * (299_792_458.0 / HZ) ** 2)
    dirty = [response(SIZE, NORTH * f, WEST * f) for f in HZ / HZ[0]] * spectrum[:, None, None]
    dirty += np.random.default_rng(0).normal(size=(*dirty.shape, 2)) @ [1e-4, 1e-4j]
    axis = {"cdelt3": (HZ[1] - HZ[0]) / 1e9, "cellscal": "1/F"}
    for name, pixels in {"q": dirty.real, "u": dirty.imag, "psf": response(2 * SIZE)}.items():
        datasets.write(tmp_path / name, pixels, **axis)
    return {name: str(tmp_path / name) for name in ("q", "u", "psf", "out")}


def test_a_source_has_one_place_and_its_rm(cube):
    summary = polclean.run(**cube, faraday=True, format="fits")
    assert any("resampled" in warning for warning in summary["warnings"])
    peak, rm = (read(summary["products"][key])[0, 0] for key in ("rm_peak", "rm"))
    y, x = np.unravel_index(np.nanargmax(peak), peak.shape)
    cell = header_of(summary["products"]["rm"]).pixel_matrix[1, 1] * 3600
    assert cell == pytest.approx(HZ[0] / HZ[-1])
    assert np.hypot((y - SIZE // 2) * cell - NORTH, (x - SIZE // 2) * cell - WEST) < cell / 2
    assert rm[y, x] == pytest.approx(RM, abs=0.2)
    assert peak[y, x] == pytest.approx(abs(FLUX), rel=0.03)


def test_the_export_to_rm_tools_keeps_a_source_on_its_pixel(cube):
    products = polclean.run(**cube, rmtools=True)["products"]
    p = (read(products["rmtools.q"]) + 1j * read(products["rmtools.u"]))[:, 0]
    assert len({np.abs(plane).argmax() for plane in p}) == 1
    assert np.abs(p).max(axis=(1, 2)) == pytest.approx(abs(FLUX), rel=0.03)


def test_cubes_that_imcat_has_joined_are_refused(cube, tmp_path):
    (tmp_path / "q" / "history").write_text("INVERT: made\nIMCAT: Command line inputs follow:\n")
    with pytest.raises(InputError, match="joined by imcat"):
        polclean.run(**cube, faraday=True)


def test_resampling_gives_the_image_that_finer_cells_would_have():
    found = magnified(response(SIZE, 3.0, -5.0), (SIZE // 2, SIZE // 2), 1.5, "image")
    offsets = (np.arange(SIZE) - SIZE // 2) / 1.5
    rows, columns = np.outer(offsets - 3, V), np.outer(U, offsets + 5)
    assert np.abs(found - (np.exp(1j * rows) @ np.exp(1j * columns)).real / len(U)).max() < 1e-3


def test_a_cube_from_invert_has_its_source_in_place(miriad, tmp_path):  # noqa: F811
    (tmp_path / "sky").write_text("1 40 -30 0.01 0.01 0 10 30 0\n")
    for command in (
        f"uvgen source=sky ant={miriad}/cat/1.5a.ant baseunit=-51.0204 telescop=atca out=a.uv "
        "radec=05:00:00,-60:00:00 stokes=xx,yy,xy,yx lat=-30.3 freq=5.5,0 corr=16,1,0,2000 "
        "harange=-6,6,0.1 systemp=50 jyperk=12.7",
        "invert vis=a.uv map=q,u beam=psf stokes=q,u imsize=256 cell=0.6 options=double sup=0",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    files = {name: str(tmp_path / name) for name in ("q", "u", "psf", "out")}
    products = polclean.run(**files, faraday=True, format="fits")["products"]
    peak, rm = (read(products[key])[0, 0] for key in ("rm_peak", "rm"))
    y, x = np.unravel_index(np.nanargmax(peak), peak.shape)
    header = header_of(products["rm"])
    east, north = 3600 * header.pixel_matrix @ (np.array([x, y]) - header.reference_pixel)
    assert np.hypot(east - 40, north + 30) < 0.5
    assert abs(rm[y, x]) < 5 and peak[y, x] == pytest.approx(0.1, rel=0.03)
