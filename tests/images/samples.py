"""Images for the tests, and ways to compare them."""

import hashlib
import subprocess
import sys
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from polclean.images import Beam, Header, create_image, open_image
from tests.support import ROOT, require_module

FORMATS = ("casa", "fits", "miriad")
BEAM = Beam(4 / 3600, 2 / 3600, 30.0)
OBSERVATORIES = (
    "headers/GRB120422A-120429.fits",
    "headers/GRB201006A*",
    "headers/L55596*",
    "headers/M17_SWex_unit.image",
    "headers/M17_SWex_unit.miriad",
    "headers/M31.fits",
    "headers/SB56659*",
    "headers/map.fits",
    "headers/ros13co.fits",
    "headers/small_perplanebeam.fits",
    "vlbi/m87eht.psf",
    "cube/faraday.psf",
    "atca/mosaic.q.mir",
)
SKY = {
    "CTYPE1": "RA---SIN", "CRVAL1": 150.0, "CDELT1": -0.01, "CRPIX1": 4.0,
    "CTYPE2": "DEC--SIN", "CRVAL2": -40.0, "CDELT2": 0.01, "CRPIX2": 3.0, "EQUINOX": 2000.0,
}  # fmt: skip


def need(format):
    if format == "casa" and "casatools" not in sys.modules:
        require_module("casacore")
    return format


def cube_header(shape=(6, 7), frequencies=(1.0e9, 1.1e9, 1.2e9), stokes="QU"):
    return Header.simple(shape, 1 / 3600, (150.0, -40.0), frequencies, tuple(stokes))


def noise(header, dtype=np.float32):
    """Return pixels [channel, stokes, y, x]."""
    shape = (header.nchan, header.nstokes, *header.shape)
    return np.random.default_rng(1).normal(size=shape).astype(dtype)


def write(path, format, header, pixels=None, beam=lambda channel, stokes: None, **keywords):
    pixels = noise(header) if pixels is None else pixels
    keywords = {"unit": "Jy/beam", "history": ["made for a test"]} | keywords
    with create_image(path, need(format), header, **keywords) as writer:
        for plane in np.ndindex(header.nchan, header.nstokes):
            writer.write(pixels[plane], *plane, beam=beam(*plane))
    return path


def read(path):
    """Return the header, and the pixels [channel, stokes, y, x]."""
    with open_image(path) as image:
        header = image.header
        planes = [[image.read(c, s) for s in range(header.nstokes)] for c in range(header.nchan)]
    return header, np.array(planes)


def convert(source, target, format):
    header, pixels = read(source)
    return write(target, format, header, pixels, header.beam)


def find(data, pattern):
    (path,) = data.glob(pattern)
    if (path / "table.dat").exists():
        need("casa")
    return path


def fits_file(path, pixels=None, **cards):
    """Write a FITS image with astropy alone. A card given as None is left out."""
    hdu = fits.PrimaryHDU(np.arange(42, dtype="f4").reshape(6, 7) if pixels is None else pixels)
    hdu.header.update({key: value for key, value in (SKY | cards).items() if value is not None})
    hdu.writeto(path)
    return path


def astropy_wcs(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = fits.getheader(path)
        for card in header.cards:
            card.verify("silentfix")
        return WCS(header)


def corners(header):
    ny, nx = header.shape
    return np.array([[0, nx - 1, 0, nx - 1, nx / 3], [0, 0, ny - 1, ny - 1, ny / 2]])


def shift(header, world):
    """Return how many pixels `world` lies from where the header puts the `corners`."""
    ours = np.array(header.wcs.wcs_pix2world(*corners(header), 0))
    east, north = (ours - world + 180) % 360 - 180
    cell = np.hypot(*header.pixel_matrix).min()
    return np.hypot(east * np.cos(np.radians(ours[1])), north).max() / cell


def assert_same_beam(found, expected):
    assert (found is None) == (expected is None)
    if expected:
        values = [(beam.major, beam.minor, beam.pa) for beam in (found, expected)]
        assert values[0] == pytest.approx(values[1], rel=1e-6)


def fingerprint(folder):
    """Return the name, time and content of everything in a folder."""
    return {
        path: (path.stat().st_mtime_ns, path.is_file() and hashlib.md5(path.read_bytes()).digest())
        for path in (folder, *folder.rglob("*"))
    }


def python(code, *arguments, env=None, cwd=ROOT):
    """Run code in a new interpreter, and return what it prints."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, env=env, cwd=cwd, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    return done.stdout
