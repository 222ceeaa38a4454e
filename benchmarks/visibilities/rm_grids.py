"""`--full` on fields of points with a beam and leakage: the catalogue against the truth.

Our own fields are summed directly. If the simulators are beside the data, CASA's RM grid is run
too.
"""

import subprocess
import sys
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from benchmarks.contenders import run_command
from benchmarks.cubes import POLCLEAN
from benchmarks.figures import Figure, at_least, at_most, between
from benchmarks.visibilities import fields
from benchmarks.visibilities.commands import Bench

_SEEDS = 6


@dataclass
class Score:
    #: Of the sources above 8σ in I: whether each is found.
    found: np.ndarray
    false: int
    #: By quantity: the errors over the stated ones, and whether each source is above 100σ in it.
    pulls: dict[str, tuple[np.ndarray, np.ndarray]]
    #: Of the sources with an RM, all of which are thin.
    is_complex: np.ndarray
    unpolarised_with_rm: int
    #: The worst errors of I, |P| and α, among sources above 200σ where the beam is above 0.35.
    worst: np.ndarray


def score(rows, sky, gain, noise, width) -> Score:
    """`sky` has the columns of `fields.sources`, `gain` is each one's beam, and `width` ours."""
    apart = np.hypot(sky.y[:, None] - rows["y"], sky.x[:, None] - rows["x"])
    is_found, snr = apart.min(axis=1) < width / 2, sky.i * gain / noise
    own, truth = rows[apart.argmin(axis=1)[is_found]], sky[is_found]
    total = fields.total(truth, own["reffreq_I"])
    p = abs(fields.polarised(truth, own["reffreq_pol"].astype(float)))
    errors = {
        "rm": own["rm"] - truth.rm,
        "derot_polangle": (own["derot_polangle"] - np.degrees(truth.angle) + 90) % 180 - 90,
        "fracpol": own["fracpol"] - truth.fraction,
        "spectral_index": own["spectral_index"] - truth.alpha,
    }
    has_rm, in_p = np.isfinite(own["rm"]), (snr * sky.fraction)[is_found]
    pulls = {}
    for name, error in errors.items():
        is_index = name == "spectral_index"
        at = np.isfinite(error) & (is_index | (truth.fraction > 0))
        pulls[name] = (
            (error / own[f"{name}_err"])[at],
            (snr[is_found] if is_index else in_p)[at] > 100,
        )
    inside = gain[is_found] > 0.35
    of_i, of_p = inside & (snr[is_found] > 200), inside & (in_p > 200)
    worst = (
        (own["stokesI"] / total - 1)[of_i],
        (own["polint"][of_p] / p[of_p] - 1),
        errors["spectral_index"][of_i],
    )
    return Score(
        is_found[snr > 8],
        int((apart.min(axis=0) > width / 2).sum()),
        pulls,
        own["complex_flag"][has_rm] == "Y",
        int((has_rm & (truth.fraction == 0)).sum()),
        np.array([abs(one).max(initial=0) for one in worst]),
    )


def own_field(seed: int, count: int = 48):
    """From 5σ to 10,000σ, and between the pixels."""
    sky, rng = fields.sources(count, seed, 100, radius=60), np.random.default_rng(seed)
    sky = sky.astype([(name, float) for name in sky.dtype.names])
    sky.y, sky.x = np.array([sky.y, sky.x]) + rng.uniform(-0.5, 0.5, (2, count))
    sky.i = np.geomspace(0.2, 0.002, count) * np.where(np.arange(count) % 5 == 4, 0.08, 1)
    return sky, fields.observe(sky, leakage=fields.radial, seed=seed)


def scored(out, sky, beam) -> Score:
    rows, header = fits.getdata(f"{out}.catalogue.fits"), fits.getheader(f"{out}.noise.fits")
    noise = np.nanmin(fits.getdata(f"{out}.noise.fits"))
    arcmin = (
        np.hypot(sky.y + 1 - header["CRPIX2"], sky.x + 1 - header["CRPIX1"]) * header["CDELT2"] * 60
    )
    return score(
        rows, sky, beam(arcmin, header["CRVAL4"]), noise, header["BMIN"] / header["CDELT2"]
    )


def _run(vis, out, *options: str) -> float:
    command = [*POLCLEAN, "run", f"--vis={vis}", f"--out={out}", "--overwrite", "--quiet"]
    return run_command([*command, *options])[0]


def _figures(name: str, scores: list[Score]) -> list[Figure]:
    found, is_complex = (
        np.concatenate([getattr(one, key) for one in scores]) for key in ("found", "is_complex")
    )
    figures = [
        at_least(f"{name}: found, of {len(found)} above 8σ", found.mean(), 0.97),
        at_most(f"{name}: false sources, in the worst field", max(one.false for one in scores), 3),
        at_most(
            f"{name}: unpolarised with an RM", max(one.unpolarised_with_rm for one in scores), 1
        ),
        at_most(f"{name}: called complex, of {len(is_complex)}", is_complex.mean(), 0.05),
    ]
    for key in scores[0].pulls:
        pulls, is_bright = np.concatenate([one.pulls[key] for one in scores], axis=1)
        for which, own in (("all", pulls), ("bright", pulls[is_bright > 0])):
            within = f"{name}: {key} within its error, {which} {len(own)}", np.mean(abs(own) < 1)
            figures.append(between(*within, 0.55, 0.8) if len(own) >= 20 else Figure(*within))
        if key == "rm":
            figures.append(at_most(f"{name}: RMs over 3 errors off", np.mean(abs(pulls) > 3), 0.05))
    worst = zip(
        ("I", "|P|", "α"),
        np.max([one.worst for one in scores], axis=0),
        (0.03, 0.03, 0.1),
        strict=True,
    )
    return figures + [at_most(f"{name}: worst error of {key}", *rest) for key, *rest in worst]


def _of_casa(bench: Bench, out) -> list[Figure]:
    sims, vis = bench.data.parent / "sims", bench.folder / "grid.ms"
    if not vis.exists():
        subprocess.run(
            [sys.executable, "-B", sims / "rm_grid.py", "grid"], cwd=bench.folder, check=True
        )
    plain, corrected = (
        _run(vis, out, "--stokes=IQU", *more) for more in ((), ("--pbcor", "--leakage=fit"))
    )
    full = _run(vis, out, "--full")
    print(f"CASA's grid: {plain:.0f} s; with beam and leakage {corrected:.0f} s; full {full:.0f} s")
    truth = np.genfromtxt(bench.folder / "grid.truth.csv", delimiter=",", names=True)
    header = fits.getheader(f"{out}.noise.fits")
    y, x = (
        header[f"CRPIX{n}"] - 1 + truth[key] / 60 / header[f"CDELT{n}"]
        for n, key in ((2, "north_arcmin"), (1, "east_arcmin"))
    )
    rest = truth["I"], truth["alpha"], truth["frac"], truth["rm"], np.radians(truth["chi0_deg"])
    sky = np.rec.fromarrays([y, x, *rest], names=fields.sources(1).dtype.names)
    time = at_most("CASA's grid: time with beam and leakage", corrected / plain, 1.4)
    return [*_figures("CASA's grid", [scored(out, sky, fields.beam)]), time]


def rm_grids(bench: Bench) -> list[Figure]:
    out, scores = bench.folder / "grid", []
    for seed in range(_SEEDS) if bench.only in "our own" else ():
        (sky, rows), vis = own_field(seed), bench.folder / "field.uvfits"
        vis.unlink(missing_ok=True)
        grid = f"--size={fields.SIZE + 32}", f"--cell={fields.CELL}arcsec"
        _run(fields.saved(vis, rows), out, "--full", "--no-report", *grid)
        sky.y, sky.x = sky.y + 16, sky.x + 16
        scores.append(scored(out, sky, fields.beam))
    figures = _figures("our own", scores) if scores else []
    has_casas = (bench.data.parent / "sims").is_dir() and bench.only in "CASA"
    return figures + (_of_casa(bench, out) if has_casas else [])
