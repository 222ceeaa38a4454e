"""A wide band in one plane, given only size, cell and Stokes I: against known skies and peers."""

import importlib
import json
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

import polclean
from benchmarks.contenders import run_command
from benchmarks.cubes import POLCLEAN
from benchmarks.figures import Figure, at_least, at_most
from benchmarks.visibilities.commands import Bench
from polclean.diagnostics.simulate import simulate
from polclean.engine.sky.interpolation import Stencils
from polclean.images import open_image
from polclean.pipeline import beams

#: Our own simulator's, over a band of 2:1. The first has a dynamic range of over 30,000.
_OWN = {
    "points, VLA": {
        "sky": "points",
        "telescope": "vla",
        "scans": 3,
        "snr": 4000,
        "primary_beam": 0.5,
    },
    "points, ATCA": {"sky": "points", "telescope": "atca", "snr": 300, "primary_beam": 0.7},
    "jets, VLBA": {
        "sky": "jets",
        "telescope": "vlbi",
        "snr": 100,
        "frequency": 6e9,
        "rotation_measure": 300,
    },
}
_WSCLEAN = "-multiscale -join-channels -mgain 0.7 -auto-mask 3 -auto-threshold 0.5 -niter 1000000"
#: WSClean's planes and terms, and the terms of tclean's mtmfs.
_FITS, _TERMS = ((8, 3), (8, 4), (16, 4)), (2, 3)
_MTMFS = """
import sys
from casatasks import exportfits, tclean
vis, out, terms = sys.argv[1:]
tclean(vis, imagename=out, datacolumn="data", imsize=192, cell="1.5arcsec", weighting="briggs",
       deconvolver="mtmfs", nterms=int(terms), reffreq="3GHz", scales=[0, 3, 8, 20], pblimit=-1,
       niter=200000, threshold="20uJy", restoration=False)
exportfits(out + ".model.tt0", out + ".fits")
"""


@dataclass(frozen=True)
class Truth:
    """At the reference frequency. The first two are in Jy/pixel."""

    total: np.ndarray
    p: np.ndarray
    alpha: np.ndarray
    rm: np.ndarray | None


class Run:
    def __init__(self, bench: Bench, vis: Path, size: int, cell: float, *more: str) -> None:
        self._out = out = bench.folder / "wide"
        options = f"--size={size} --cell={cell!r}arcsec --stokes=IQU --overwrite --quiet"
        self.seconds, self.mebibytes = run_command(
            [*POLCLEAN, "run", f"--vis={vis}", f"--out={out}", *options.split(), *more]
        )
        self.planes = json.loads(Path(f"{out}.summary.json").read_text())["planes"]
        self.hz = self.planes[0]["frequency_hz"]
        with open_image(f"{out}.poli.fits") as image:
            self._beam = beams.to_pixels(image.header.beam(0, 0), image.header)

    def __getitem__(self, product: str) -> np.ndarray:
        return fits.getdata(f"{self._out}.{product}.fits").squeeze().astype(float)

    def smooth(self, model: np.ndarray) -> np.ndarray:
        return polclean.restore(model, np.zeros_like(model), self._beam)

    def error(self, model: np.ndarray, truth: np.ndarray) -> float:
        return np.linalg.norm(self.smooth(model - truth)) / np.linalg.norm(self.smooth(truth))


def wide_band(bench: Bench) -> Iterator[Figure]:
    sys.dont_write_bytecode = True
    sys.path.append(str(bench.data.parent / "sims"))
    if bench.only in "RM grid":
        yield from _grid(bench)
    if bench.only in "galaxy":
        yield from _galaxy(bench)
    for name, options in _OWN.items():
        if bench.only in name:
            yield from _own(bench, name, options)


def _simulated(bench: Bench, script: str, *arguments: str) -> Path:
    if not (vis := bench.folder / f"{script}.ms").exists():
        command = [sys.executable, "-B", bench.data.parent / "sims" / f"{script}.py", script]
        subprocess.run([*command, *arguments], cwd=bench.folder, check=True, capture_output=True)
    return vis


def _grid(bench: Bench) -> Iterator[Figure]:
    size, cell = 512, 7.0
    run = Run(bench, _simulated(bench, "rm_grid", "0"), size, cell)
    beam = importlib.import_module("rm_grid").beam
    rows = np.genfromtxt(bench.folder / "rm_grid.truth.csv", delimiter=",", names=True)
    offsets = np.column_stack([rows["north_arcmin"], -rows["east_arcmin"]])
    places, radius = size // 2 + offsets * 60 / cell, np.hypot(*offsets.T)
    total = rows["I"] * (run.hz / 1.5e9) ** rows["alpha"] * beam(radius, run.hz)
    angle = np.radians(rows["chi0_deg"]) + rows["rm"] * (299_792_458.0 / run.hz) ** 2
    images, everywhere = np.zeros((2, size, size), complex), np.ones((1, size), bool)
    for image, flux in zip(images, (total, total * rows["frac"] * np.exp(2j * angle)), strict=True):
        Stencils(places, everywhere, size).draw(flux + 0j, everywhere, image)
    alpha = rows["alpha"] + np.log(beam(radius, 1.001 * run.hz) / beam(radius, run.hz)) / 0.001
    labels = np.zeros((size, size), int)
    labels[tuple(np.rint(places).astype(int).T)] = np.arange(1, len(rows) + 1)
    nearest = labels[tuple(ndimage.distance_transform_edt(labels == 0, None, False, True))] - 1
    truth = Truth(images[0].real, images[1], alpha[nearest], rows["rm"][nearest])
    yield from figures("RM grid", run, truth)


def _galaxy(bench: Bench) -> Iterator[Figure]:
    run = Run(bench, vis := _simulated(bench, "radio_galaxy"), 192, 1.5)
    sky = dict(np.load(bench.folder / "radio_galaxy.truth.npz"))
    total, p = importlib.import_module("radio_galaxy").planes(sky, run.hz)
    yield from figures("galaxy", run, Truth(total, p, sky["alpha"], None))
    yield at_most("galaxy: error of the flux", abs(run["model"][0].sum() / total.sum() - 1), 0.03)
    peers = {}
    for planes, terms in _FITS if bench.with_wsclean else ():
        out = bench.folder / f"wsclean{planes}{terms}"
        options = f"-quiet -use-wgridder -size 192 192 -scale 1.5asec -weight briggs 0.5 {_WSCLEAN}"
        options += f" -channels-out {planes} -fit-spectral-pol {terms} -no-update-model-required"
        run_command(["wsclean", *options.split(), "-temp-dir", bench.folder, "-name", out, vis])
        files = [f"{out}-{n:04d}-model.fits" for n in range(planes)]
        offsets = [fits.getval(file, "CRVAL3") / run.hz - 1 for file in files]
        models = np.array([fits.getdata(file).ravel() for file in files], float)
        model = np.polyfit(offsets, models, terms - 1)[-1].reshape(total.shape)
        peers[f"WSClean, {planes} planes and {terms} terms"] = run.error(model, total)
    for terms in _TERMS if bench.with_wsclean else ():
        if not Path(f"{(out := bench.folder / f'mtmfs{terms}')}.fits").exists():
            command = [sys.executable, "-c", _MTMFS, vis, out, str(terms)]
            subprocess.run(command, cwd=bench.folder, check=True, capture_output=True)
        model = fits.getdata(f"{out}.fits").squeeze().astype(float)
        peers[f"mtmfs, {terms} terms"] = run.error(model, total)
    for name, error in peers.items():
        yield at_most(
            f"galaxy: model error of I over {name}", run.error(run["model"][0], total) / error, 1
        )


def _own(bench: Bench, name: str, options: dict) -> Iterator[Figure]:
    out, band = bench.folder / "own", {"spectra": True, "bandwidth": 2 / 3, "channels": 48}
    made = simulate(out=out, visibilities="uvfits", size=192, overwrite=True, **band, **options)
    run = Run(bench, made["products"]["vis"], 192, made["cell_arcsec"])
    (i, q, u), alpha, rm = (
        fits.getdata(made["products"][f"reference.{kind}"]).squeeze().astype(float)
        for kind in ("sky", "alpha", "rm")
    )
    yield from figures(
        name, run, Truth(i, q + 1j * u, alpha, rm if options["sky"] == "points" else None)
    )


def figures(name: str, run: Run, truth: Truth) -> Iterator[Figure]:
    """A source is a peak of the true sky at the beam's resolution."""
    total, p = run.smooth(truth.total), np.abs(run.smooth(truth.p))
    (of_i, of_p), image = (plane["noise_jy"] for plane in run.planes), run["image"]

    def peaks(values: np.ndarray, least: float) -> np.ndarray:
        return (values == ndimage.maximum_filter(values, 5)) & (values > least)

    errors = np.abs(run["poli"] / np.maximum(p, 1e-30) - 1)[peaks(p, 60 * of_p)]
    yield at_least(
        f"{name}: |P| within 5%, of {len(errors)} above 60σ", np.mean(errors < 0.05), 0.8
    )
    errors = np.abs(image[0] / np.maximum(total, 1e-30) - 1)[peaks(total, 500 * of_i)]
    yield at_most(f"{name}: worst I, of {len(errors)} above 500σ", errors.max(), 0.02)
    if truth.rm is not None:
        errors, found = run["rm"] - truth.rm, peaks(p, 8 * of_p)
        yield Figure(f"{name}: rms RM error above 8σ", np.sqrt(np.nanmean(errors[found] ** 2)))
    alpha = run.smooth(truth.total * truth.alpha) / np.maximum(total, 1e-30)
    errors = np.abs(run["alpha"] - alpha)[bright := total > 100 * of_i]
    yield Figure(f"{name}: α within 0.05, above 100σ", np.mean(errors < 0.05))
    yield Figure(f"{name}: rms α error there", np.sqrt(np.mean(errors**2)))
    yield Figure("  in stated errors", np.sqrt(np.mean((errors / run["alpha_error"][bright]) ** 2)))
    blank = np.abs(total) < 0.1 * of_i
    passed = np.mean(run["poli"][blank] > 4 * of_p) / np.exp(-8)
    yield at_most(f"{name}: blank |P| above 4σ, over noise's", passed, 2)
    thermal = [plane["visibility_noise_jy"] for plane in (*run.planes, run.planes[1])]
    yield at_most(
        f"{name}: worst residual over thermal", max(run["residual"].std(axis=(1, 2)) / thermal), 1.3
    )
    yield Figure(f"{name}: dynamic range", total.max() / of_i)
    yield Figure(f"{name}: model error of I", run.error(run["model"][0], truth.total))
    yield Figure(f"{name}: seconds", run.seconds)
