"""Small measurement sets from CASA's simulator, whose visibilities are summed here."""

import casatools
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.units import rad
from scipy import special

CORRELATIONS = {"circular": "RR RL LR LL", "linear": "XX XY YX YY", "parallel": "XX YY"}
HZ, CELL, ANTENNAS = 1.4e9, 12.0, 8
MOSAIC_CENTRE = SkyCoord(180, 40, unit="deg")
IMAGING = {"imsize": 64, "cell": f"{CELL}arcsec", "datacolumn": "data"}


def simulator(path, feeds="circular", channels=1, offsets=((0, 0),), reach=500, telescope="VLA"):
    """Observe a field at each of `offsets`, in arcminutes east and north. Close the result."""
    tool, measures = casatools.simulator(), casatools.measures()
    x, y = np.random.default_rng(1).uniform(-reach, reach, (2, ANTENNAS))
    tool.open(str(path))
    tool.setconfig(
        telescope,
        x,
        y,
        0 * x,
        [12.0 if telescope == "ALMA" else 25.0] * ANTENNAS,
        mount=["alt-az"],
        antname=[f"a{n}" for n in range(ANTENNAS)],
        coordsystem="local",
        referencelocation=measures.observatory("VLA"),
    )
    tool.setspwindow("L", f"{HZ}Hz", "20MHz", "20MHz", "TOPO", channels, CORRELATIONS[feeds])
    tool.setfeed("perfect R L" if feeds == "circular" else "perfect X Y")
    tool.setauto(0.0)
    tool.settimes("900s", True, measures.epoch("UTC", "2020/01/01"))
    for n, (east, north) in enumerate(offsets):
        ra, dec = _place(east, north)
        tool.setfield(f"f{n}", measures.direction("J2000", f"{ra}deg", f"{dec}deg"))
    for n, start in enumerate(range(-10800, 10800, 1800)):
        tool.observe(f"f{n % len(offsets)}", "L", f"{start}s", f"{start + 1800}s")
    return tool


def _place(east, north):
    dec = 40 + north / 60
    return 180 + east / 60 / np.cos(np.radians(dec)), dec


def observe_mosaic(path, sky):
    """Three fields of ALMA's dishes, which CASA takes for 10.7 m. A pixel is 3 arcmin.

    `sky` has Q + iU by (pixels right, pixels up).
    """
    fields = np.array([(-30, -18), (30, -18), (0, 33)])
    simulator(path, offsets=fields, reach=40, telescope="ALMA").close()
    table = casatools.table(str(path), nomodify=False)
    wavelength, cell = 299792458 / HZ, np.radians(3 / 60)
    u, v, w = table.getcol("UVW") / wavelength
    centres = SkyCoord(*np.transpose([_place(*field) for field in fields]), unit="deg")
    q_and_u = np.zeros((2, len(u)), complex)
    for (x, y), flux in sky.items():
        source = MOSAIC_CENTRE.directional_offset_by(np.arctan2(-x, y), np.hypot(x, y) * cell * rad)
        angle, reach = (
            each(source).rad[table.getcol("FIELD_ID")]
            for each in (centres.position_angle, centres.separation)
        )
        phase = np.sin(reach) * (u * np.sin(angle) + v * np.cos(angle)) + w * (np.cos(reach) - 1)
        airy = np.pi * 10.7 / wavelength * reach
        seen = (2 * special.j1(airy) / airy) ** 2 * np.exp(2j * np.pi * phase)
        q_and_u += np.outer([np.real(flux), np.imag(flux)], seen)
    _fill(table, *q_and_u[:, None], "circular", 1e-3)
    imaging = {"cell": "3arcmin", "gridder": "mosaic", "phasecenter": "J2000 180deg 40deg"}
    return IMAGING | imaging | {"vis": str(path), "imsize": 96}


def observe(path, sky, feeds="circular", channels=1, sigma=1e-3, rm=0.0, i_over_p=0.0):
    """`sky` has Q + iU by (pixels right, pixels up, FWHM), and `sigma` is a natural image's."""
    simulator(path, feeds, channels).close()
    table = casatools.table(str(path), nomodify=False)
    wavelength = 299792458 / (HZ + 20e6 * np.arange(channels))[:, None]
    u, v = table.getcol("UVW")[:2, None] / wavelength * np.radians(CELL / 3600)
    stokes_i = stokes_q = stokes_u = 0 * u
    for (x, y, fwhm), flux in sky.items():
        shape = np.exp(-3.56 * fwhm**2 * (u * u + v * v) + 2j * np.pi * (v * y - u * x))
        stokes_i = stokes_i + i_over_p * abs(flux) * shape
        flux = flux * np.exp(2j * rm * wavelength**2) if rm else flux
        stokes_q, stokes_u = stokes_q + np.real(flux) * shape, stokes_u + np.imag(flux) * shape
    _fill(table, stokes_q, stokes_u, feeds, sigma, stokes_i)
    return IMAGING | {"vis": str(path)}


def _fill(table, q, u, feeds, sigma, i=0):
    """Write the visibilities of Q and U, [channel, row], with noise."""
    data = np.array(
        [i + 0 * q, q + 1j * u, q - 1j * u, i + 0 * q]
        if feeds == "circular"
        else [i + q, u, u, i - q]
    )
    noise = np.random.default_rng(0).normal(size=(2, *data.shape)) * np.sqrt(2 * q.shape[1])
    table.putcol("DATA", data + sigma * (noise[0] + 1j * noise[1]))
    table.close()


def weigh_short_baselines(path):
    """Give the PSF shoulders, as a dense core of antennas does."""
    table = casatools.table(str(path), nomodify=False)
    length = np.hypot(*table.getcol("UVW")[:2])
    weight = np.tile(np.where(length < 150, 10.0, 1.0), (4, 1))
    table.putcol("WEIGHT", weight)
    table.putcol("SIGMA", weight**-0.5)
    table.close()
