"""Fields of points, as dishes with a beam and leakage see them, by direct sums on the sphere."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

import polclean
from polclean.diagnostics.simulate.visibility_files import (
    Setup,
    write_measurement_set,
    write_uvfits,
)
from polclean.telescopes.beams import Dish
from polclean.visibilities.rows import SPEED_OF_LIGHT as LIGHT
from polclean.visibilities.rows import Rows

CENTRE, CELL, SIZE = (150.0, -50.0), 20.0, 128
GRID = {"size": SIZE, "cell": f"{CELL}arcsec", "threads": 1, "quiet": True}
HZ = np.linspace(1.02e9, 1.98e9, 16)
ANTENNAS, TIMES = 16, 9
PLACES = np.random.default_rng(3).uniform(-220, 220, (ANTENNAS, 3))
#: That of the whole band in one pointing, with natural weights.
NOISE = 2e-5
_VLA = np.array([-1601185.0, -5041977.0, 3554876.0])
_NAMES = "y,x,i,alpha,fraction,rm,angle"


def sources(count=36, seed=0, depth=60.0, radius=56):
    """They lie on pixels and apart. A quarter are unpolarised. Stokes I is at 1.5 GHz."""
    rng, places = np.random.default_rng(seed), []
    while len(places) < count:
        y, x = rng.integers(-radius, radius, 2)
        if np.hypot(y, x) < radius and all(np.hypot(y - b, x - a) > 11 for b, a in places):
            places.append((y, x))
    fraction = rng.uniform(0.01, 0.08, count) * (np.arange(count) % 4 > 0)
    fluxes, alpha = np.geomspace(0.2, 0.015, count), rng.normal(-0.7, 0.3, count)
    rm, angle = rng.uniform(-depth, depth, count), rng.uniform(0, np.pi, count)
    y, x = np.transpose(places) + SIZE // 2
    return np.rec.fromarrays([y, x, fluxes, alpha, fraction, rm, angle], names=_NAMES)


def total(sky, hz):
    return sky.i * (hz / 1.5e9) ** sky.alpha


def polarised(sky, hz, width=0.0):
    square = (LIGHT / hz) ** 2
    turn = np.exp(2j * (sky.angle + sky.rm * square))
    return total(sky, hz) * sky.fraction * turn * np.sinc(sky.rm * 2 * square * width / hz / np.pi)


def beam(arcmin, hz):
    """The VLA's, which the tests compare with tclean's."""
    return Dish.of("VLA", HZ).at(hz)([np.asarray(arcmin)])


def radial(z, turn=0.0):
    """1.5% at the half-power point, where |z| is 1."""
    return 0.015 * z**2


def direction_of(y, x):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ("RA---SIN", "DEC--SIN"), CENTRE
    wcs.wcs.crpix, wcs.wcs.cdelt = [SIZE // 2 + 1] * 2, [-CELL / 3600, CELL / 3600]
    return wcs.pixel_to_world_values(x, y)


def _axes(ra, dec):
    ra, dec = np.radians(ra), np.radians(dec)
    ahead = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    east = np.array([-np.sin(ra), np.cos(ra), 0 * ra])
    return np.array([east, np.cross(ahead, east, axis=0), ahead])


def observe(sky, direction=CENTRE, leakage=None, hz=HZ, noise=NOISE, seed=0):
    """`leakage` takes z, and an angle by which the dish has turned."""
    pairs, rng = np.stack(np.triu_indices(ANTENNAS, 1), 1), np.random.default_rng(seed)
    hours = np.repeat(np.linspace(-1, 1, TIMES // 3), 3) + 1e-3 * np.arange(TIMES) + 0.1 * seed
    hours = np.repeat(hours, len(pairs))
    x, y, z = np.tile(PLACES[pairs[:, 1]] - PLACES[pairs[:, 0]], (TIMES, 1)).T
    lines = np.stack(
        [x * np.cos(hours) - y * np.sin(hours), x * np.sin(hours) + y * np.cos(hours), z], 1
    )
    axes, width = _axes(*direction), hz[1] - hz[0]
    uvw, places = lines @ axes.T, axes @ _axes(*direction_of(sky.y, sky.x))[2]
    offsets = (places[1] + 1j * places[0]) * np.degrees(60)
    data = rng.normal(size=(len(uvw), len(hz), 4, 2)) @ [1, 1j]
    data *= noise * np.sqrt(2 * len(uvw) * len(hz))
    for channel, own in enumerate(hz):
        waves = np.exp(2j * np.pi * own / LIGHT * (uvw @ places - uvw[:, 2:]))
        waves *= beam(abs(offsets), own)
        i, p = total(sky, own), polarised(sky, own, width)
        p = p + (i * leakage(offsets * own / 21e9, hours[:, None]) if leakage else 0)
        for index, flux in enumerate([i, p, p.conj(), i]):
            data[:, channel, index] += (waves * flux).sum(axis=1)
    time, flags = 5e9 + hours * 13713, np.zeros(data.shape, bool)
    return Rows(
        uvw,
        time,
        np.tile(pairs, (TIMES, 1)),
        hz,
        ("RR", "RL", "LR", "LL"),
        data,
        np.ones(data.shape),
        flags,
    )


def saved(path, rows, direction=CENTRE, telescope="VLA"):
    width, places = rows.frequencies[1] - rows.frequencies[0], _VLA + PLACES
    write = write_measurement_set if path.suffix == ".ms" else write_uvfits
    write(path, Setup(telescope, places, 25.0, "target", direction, width), [rows])
    return path


class Run:
    def __init__(self, out, **options):
        self.summary = polclean.run(
            out=out, **(GRID if "vis" in options else {"quiet": True}) | options
        )
        self.warnings = self.summary["warnings"]

    def __getitem__(self, key):
        return fits.getdata(self.summary["products"][key]).squeeze()

    def hz(self, key):
        return fits.getheader(self.summary["products"][key])["CRVAL4"]

    def at(self, key, sky):
        return self[key][..., sky.y, sky.x]

    def rm_scores(self, sky):
        """The part of the RMs that are over three errors off; and unpolarised sources with one."""
        rm, error = self.at("rm", sky), self.at("rm_error", sky)
        is_found = np.isfinite(rm)
        assert is_found[sky.fraction > 0].mean() > 0.8
        off = (abs(rm - sky.rm) > 3 * error)[is_found & (sky.fraction > 0)]
        return off.mean(), is_found[sky.fraction == 0].sum()


def misfit(path, noise=NOISE):
    """The rms of DATA − MODEL_DATA over that of the noise."""
    from casacore.tables import table

    with table(str(path), ack=False) as main:
        left = main.getcol("DATA") - main.getcol("MODEL_DATA")
    return np.sqrt(np.mean(abs(left) ** 2) / (4 * left[..., 0].size)) / noise
