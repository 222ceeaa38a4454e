"""Mosaics that CASA's simulator and MIRIAD's uvgen have made, beside tclean and moscsdi.

The model error is ‖C − T‖/‖T‖ for P, at the resolution of the beam, where the mosaic's gain is
above 0.2. Each peer's model is divided by its own gain, and its threshold is the best of those
tried.
"""

import json
import math
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy.ndimage import gaussian_filter

from benchmarks.contenders import run_command
from benchmarks.contenders.casa import configure
from benchmarks.cubes import POLCLEAN
from benchmarks.figures import Figure, at_most
from benchmarks.visibilities.commands import Bench
from polclean.images import open_image

CASA = sys.executable, Path(__file__).parents[1] / "contenders" / "casa_mosaics.py"
CENTRE = 150.0, -30.0
#: East, north and FWHM, in units of the pointings' spacing; then Stokes I and Q + iU.
SKY = [
    (0.0, 0.0, 0.0, 0.2, 0.02 + 0.03j),
    (1.5, 0.4, 0.0, 0.2, -0.03j),
    (-0.6, -1.75, 0.0, 0.3, -0.04),
    (-1.0, 1.2, 0.0, 0.2, 0.02 - 0.02j),
    (0.5, -0.8, 0.35, 0.8, 0.1 + 0.05j),
    (-0.9, 0.1, 0.2, 0.4, -0.06j),
    (0.45, 1.0, 0.6, 1.0, -0.1 + 0.1j),
]


@dataclass(frozen=True)
class Mosaic:
    vis: Path
    #: In arcsec.
    spacing: float
    cell: float
    size: int
    options: tuple[str, ...] = ()

    def pixels(self):
        step = self.spacing / self.cell
        for east, north, fwhm, i, p in SKY:
            y, x = self.size // 2 + round(north * step), self.size // 2 - round(east * step)
            yield y, x, fwhm * step, i, p

    def sky(self) -> tuple[np.ndarray, np.ndarray]:
        """I and P, in Jy/pixel."""
        images = np.zeros((2, self.size, self.size), complex)
        rows, columns = np.indices(images.shape[1:])
        for y, x, fwhm, *fluxes in self.pixels():
            shape = np.exp2(-4 * ((rows - y) ** 2 + (columns - x) ** 2) / max(fwhm, 0.01) ** 2)
            images += np.multiply.outer(fluxes, shape / shape.sum())
        return images[0].real, images[1]


def hexagon(count: int) -> np.ndarray:
    """[pointing, (east, north)]: the nearest places of a hexagonal grid of unit spacing."""
    a, b = np.mgrid[-6:7, -6:7].reshape(2, -1)
    places = np.stack([a + b / 2, b * math.sqrt(3) / 2], 1)
    return places[np.argsort(np.hypot(*places.T), kind="stable")[:count]]


def by_casa(folder: Path, count: int = 7, size: int = 256) -> Mosaic:
    """ALMA's most compact array at 100 GHz."""
    mosaic = Mosaic(folder / f"alma{count}.ms", 30.0, 0.7, size)
    if not mosaic.vis.exists():
        total, p = mosaic.sky()
        wcs = WCS(naxis=4)
        wcs.wcs.ctype = "RA---SIN", "DEC--SIN", "STOKES", "FREQ"
        wcs.wcs.crval, wcs.wcs.crpix = [*CENTRE, 1, 1e11], [size // 2 + 1] * 2 + [1, 1]
        wcs.wcs.cdelt = -mosaic.cell / 3600, mosaic.cell / 3600, 1, 1e8
        wcs.wcs.radesys, wcs.wcs.equinox, wcs.wcs.specsys = "FK5", 2000, "TOPOCENT"
        header = wcs.to_header()
        header["BUNIT"] = "Jy/pixel"
        planes = np.array([[total, p.real, p.imag, 0 * total]], np.float32)
        fits.writeto(sky := folder / "sky.fits", planes, header, overwrite=True)
        np.save(places := folder / "pointings.npy", mosaic.spacing * hexagon(count))
        run_command([*CASA, "simulate", mosaic.vis, "ALMA", "100", "0.02", sky, places])
    return mosaic


def by_miriad(folder: Path) -> Mosaic:
    """The ATCA's 375 m array at 2.1 GHz. uvgen's primary beam is a Gaussian."""
    mosaic = Mosaic(folder / "atca.uvfits", 660.0, 15.0, 256, ("--beam-model=GAUS(1340)",))
    if not mosaic.vis.exists():
        lines, across = [], math.cos(math.radians(CENTRE[1]))
        for y, x, fwhm, i, p in mosaic.pixels():
            # uvgen takes offsets in longitude and latitude.
            ra, dec = _wcs(mosaic).pixel_to_world_values(x, y)
            place = (ra - CENTRE[0]) * across * 3600, (dec - CENTRE[1]) * 3600
            width, angle = max(fwhm * mosaic.cell, 0.01), np.angle(p, deg=True) / 2
            lines.append([i, *place, width, width, 0, 100 * abs(p) / i, angle, 0])
        np.savetxt(folder / "atca.source", lines, "%.4f")
        centres = ",".join(f"{value:.1f}" for value in (mosaic.spacing * hexagon(7)).ravel())
        _miriad(
            f"uvgen source=atca.source ant={os.environ['MIRCAT']}/0.375.ant baseunit=-51.0204 "
            "telescop=atca radec=10:00:00,-30:00:00 stokes=xx,yy,xy,yx lat=-30.3128 jyperk=12.7 "
            "freq=2.1,0 corr=1,1,0,4 harange=-6,6,0.01 cycle=0.01,0 ellim=12 systemp=8 "
            f"pbfwhm=1340 center={centres} seed=1 out=atca.uv",
            "fits op=uvout in=atca.uv stokes=i,q,u,v out=atca.uvfits",
        )
    return mosaic


def _wcs(mosaic: Mosaic) -> WCS:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ("RA---SIN", "DEC--SIN"), CENTRE
    wcs.wcs.crpix, wcs.wcs.cdelt = (
        [mosaic.size // 2 + 1] * 2,
        np.array([-1, 1]) * mosaic.cell / 3600,
    )
    return wcs


def _miriad(*commands: str) -> float:
    return sum(run_command(command.split())[0] for command in commands)


@dataclass(frozen=True)
class Ours:
    seconds: float
    model: np.ndarray
    image: np.ndarray
    gain: np.ndarray
    noise: float
    #: The FWHM of a round beam of the same area, in pixels.
    width: float


def polclean(mosaic: Mosaic) -> Ours:
    out = mosaic.vis.with_name("ours")
    seconds, _ = run_command(
        [
            *(
                *POLCLEAN,
                "run",
                f"--vis={mosaic.vis}",
                f"--out={out}",
                "--field=all",
                "--overwrite",
            ),
            *(f"--size={mosaic.size}", f"--cell={mosaic.cell}arcsec", "--weighting=natural"),
            *(f"--centre={CENTRE[0]},{CENTRE[1]}", "--stokes=IQU", "--quiet", *mosaic.options),
        ]
    )
    record = json.loads(Path(f"{out}.summary.json").read_text())["planes"][1]
    model, image = (
        np.tensordot([0, 1, 1j], fits.getdata(f"{out}.{kind}.fits")[0], 1)
        for kind in ("model", "image")
    )
    major, minor, _ = record["restoring_beam"].values()
    gain, width = fits.getdata(f"{out}.pb.fits")[0, 0], math.sqrt(major * minor) / mosaic.cell
    return Ours(seconds, model, image, gain, record["noise_jy"], width)


def model_error(model: np.ndarray, mosaic: Mosaic, ours: Ours) -> float:
    truth, inside = mosaic.sky()[1], ours.gain > 0.2
    error, truth = (
        gaussian_filter(one * inside, ours.width / 2.355)
        for one in (np.nan_to_num(model) - truth, truth)
    )
    return float(np.linalg.norm(error) / np.linalg.norm(truth))


def flux_error(mosaic: Mosaic, ours: Ours) -> float:
    """The largest relative error of a point's P, which lie at gains down to 0.4."""
    points = [
        (y, x, p) for y, x, fwhm, _, p in mosaic.pixels() if not fwhm and ours.gain[y, x] > 0.1
    ]
    return max(abs(ours.image[y, x] / p - 1) for y, x, p in points)


def tclean(mosaic: Mosaic, ours: Ours, nsigma: float, *scales: int) -> tuple[float, float]:
    for stale in mosaic.vis.parent.glob("tclean.*"):
        shutil.rmtree(stale) if stale.is_dir() else stale.unlink()
    out = mosaic.vis.with_name("tclean")
    known = mosaic.vis, out, mosaic.size, mosaic.cell
    seconds, _ = run_command([*CASA, "clean", *map(str, (*known, nsigma * ours.noise, *scales))])
    model, gain = (fits.getdata(f"{out}.{kind}.fits")[:, 0] for kind in ("model", "pb"))
    return model_error((model[1] + 1j * model[2]) / np.fmax(gain[0], 0.01), mosaic, ours), seconds


def moscsdi(mosaic: Mosaic, ours: Ours, nsigma: float) -> tuple[float, float]:
    for stale in mosaic.vis.parent.glob("m.*"):
        shutil.rmtree(stale)
    seconds = _miriad(
        f"invert vis=atca.uv map=m.q,m.u beam=m.b stokes=q,u cell={mosaic.cell} sup=0 "
        "offset=10:00:00,-30:00:00 options=mosaic,mfs,double,sin",
        f"moscsdi map=m.q,m.u beam=m.b out=m.mq,m.mu cutoff={nsigma * ours.noise} niters=20000",
        "mossen in=m.q gain=m.g",
    )
    planes = []
    for name in ("m.mq", "m.mu", "m.g"):
        with open_image(name) as image:
            x, y = (mosaic.size + mosaic.size // 2 - round(n) for n in image.header.reference_pixel)
            (ny, nx), wide = image.header.shape, np.zeros((3 * mosaic.size,) * 2)
            wide[y : y + ny, x : x + nx] = np.nan_to_num(image.read())
            planes.append(wide[mosaic.size : -mosaic.size, mosaic.size : -mosaic.size])
    q, u, gain = planes
    return model_error((q + 1j * u) / np.maximum(gain, 0.01), mosaic, ours), seconds


def _enter(bench: Bench) -> Path:
    """MIRIAD cuts long paths short, and CASA leaves logs where it runs."""
    (folder := bench.folder / "mosaics").mkdir(exist_ok=True)
    os.chdir(folder)
    configure()
    return folder


def mosaics(bench: Bench) -> list[Figure]:
    folder = _enter(bench)
    cases = [("CASA", by_casa, "tclean", tclean, [(3,), (4, 0, 5, 15), (2.5, 0, 5, 15)])]
    if shutil.which("moscsdi"):
        cases.append(("MIRIAD", by_miriad, "moscsdi", moscsdi, [(20,), (8,), (4,)]))
    figures = []
    for maker, make, name, peer, settings in (case for case in cases if bench.only in case[0]):
        ours = polclean(mosaic := make(folder))
        error = model_error(ours.model, mosaic, ours)
        figures.append(
            at_most(f"{maker}'s mosaic: error of a flux", flux_error(mosaic, ours), 0.03)
        )
        print(f"{maker}'s mosaic: model error {error:.3f} in {ours.seconds:.1f} s, for I, Q and U")
        if bench.with_wsclean:
            theirs, seconds = min(peer(mosaic, ours, *one) for one in settings)
            print(f"  {name}: {theirs:.3f} in {seconds:.1f} s")
            figures.append(
                at_most(f"{maker}'s mosaic: model error over {name}'s", error / theirs, 1)
            )
    return figures


def pointings(bench: Bench) -> list[Figure]:
    folder = _enter(bench)
    few, many = (polclean(by_casa(folder, *one)).seconds for one in ((3, 216), (30, 400)))
    print(f"3 pointings: {few:.1f} s. 30 pointings: {many:.1f} s.")
    return [at_most("ten times the pointings: time", many / few, 10)]
