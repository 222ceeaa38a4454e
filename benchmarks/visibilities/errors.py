"""Whether the stated errors hold on real data, and what bad data cost."""

import json
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

from benchmarks.contenders import run_command
from benchmarks.cubes import POLCLEAN
from benchmarks.figures import Figure, at_most, between
from benchmarks.visibilities.commands import Bench
from benchmarks.visibilities.held_out import baseline_hours, read_whole
from polclean.diagnostics.simulate.visibility_files import Setup, write_measurement_set
from polclean.visibilities.rows import Rows

#: How often each set is split in two.
SPLITS = 4


def _real_sets(bench: Bench) -> list[Path]:
    science = (bench.data / "visibilities" / "science").iterdir()
    paths = [bench.data / "vlbi" / "3c273.uvfits", *sorted(science)]
    return [path for path in paths if "cln" not in path.suffix and bench.only in path.name]


class Run:
    """Of Stokes I, Q and U, with error maps and otherwise no options."""

    def __init__(self, bench: Bench, vis: Path, *options: str) -> None:
        out = bench.folder / "errors"
        words = f"--vis={vis}", f"--out={out}", "--stokes=IQU", "--maps=errors", "--threads=1"
        run_command([*POLCLEAN, "run", *words, "--overwrite", "--quiet", *options])
        self.summary = json.loads(Path(f"{out}.summary.json").read_text())
        (self.total, q, u), self.noise, self.angle, self.error = (
            fits.getdata(f"{out}.{kind}.fits").squeeze()
            for kind in ("image", "noise", "pola_blanked", "pola_error")
        )
        self.polarised, self.header = q + 1j * u, fits.getheader(f"{out}.image.fits")
        self.residual = fits.getdata(f"{out}.residual.fits").squeeze()[1:]

    def blank_sky(self) -> np.ndarray:
        """More than two beams from where Stokes I has 8 times its own scatter."""
        scatter = 1.4826 * np.median(np.abs(self.total))
        beams = ndimage.distance_transform_edt(self.total < 8 * scatter) * self.header["CDELT2"]
        return beams > 2 * self.header["BMAJ"]

    def like(self) -> list[str]:
        """The options that give another run this grid and this beam."""
        major, minor, angle = (self.header[key] for key in ("BMAJ", "BMIN", "BPA"))
        return [
            f"--size={self.total.shape[1]},{self.total.shape[0]}",
            f"--cell={self.header['CDELT2']!r}deg",
            f"--restoring-beam={major!r}deg,{minor!r}deg,{angle!r}deg",
        ]


def _written(bench: Bench, setup: Setup, rows: Rows) -> Path:
    shutil.rmtree(vis := bench.folder / "changed.ms", ignore_errors=True)
    write_measurement_set(vis, setup, [rows])
    return vis


def blank_sky(bench: Bench) -> Iterator[Figure]:
    for path in _real_sets(bench):
        run = Run(bench, path)
        blank = run.blank_sky()
        rms = np.sqrt(np.mean(np.abs(run.polarised / run.noise)[blank] ** 2) / 2)
        yield between(f"{path.name}: rms of blank sky over OUT.noise", rms, 0.7, 1.3)
        yield at_most("  its part with an angle", np.isfinite(run.angle[blank]).mean(), 0.03)


def halves(bench: Bench) -> Iterator[Figure]:
    """Halves share no baseline-hour. Their angles are compared where both have one on a source."""
    for path in _real_sets(bench):
        whole, (rows, setup) = Run(bench, path), read_whole(path)
        groups, is_source, pulls = baseline_hours(rows), ~whole.blank_sky(), []
        for seed in range(SPLITS):
            side = np.random.default_rng(seed).permutation(groups.max() + 1)[groups] % 2
            flags = (rows.flags | (side == n)[:, None, None] for n in (0, 1))
            a, b = (
                Run(bench, _written(bench, setup, replace(rows, flags=one)), *whole.like())
                for one in flags
            )
            pull = ((a.angle - b.angle + 90) % 180 - 90) / np.hypot(a.error, b.error)
            pulls.append(pull[is_source & np.isfinite(pull)])
        agree = np.mean(np.abs(np.concatenate(pulls)) <= 1)
        print(f"{path.name:<26} {agree:.2f} of {sum(map(len, pulls)) // SPLITS} pixels", flush=True)
        yield between(f"{path.name}: angles of halves that agree", agree, 0.55, 0.85)


def bad_data(bench: Bench) -> Iterator[Figure]:
    """Each real set with 20 spikes of 1,000σ, and with an antenna whose samples are ruined."""
    for path in _real_sets(bench):
        rows, setup = read_whole(path)
        clean, random = Run(bench, _written(bench, setup, rows)), np.random.default_rng(0)
        used = ~rows.flags
        size = np.median(np.abs(rows.data[..., 1:3][used[..., 1:3]]))
        errors = size * np.exp(2j * np.pi * random.random(rows.data.shape))
        is_spike = np.zeros(used.shape, bool)
        is_spike.flat[random.choice(np.flatnonzero(used), 20)] = True
        counts = np.bincount(rows.antennas.ravel(), np.repeat(used.sum(axis=(1, 2)), 2))
        antenna = np.flatnonzero(counts)[np.argsort(counts[counts > 0])[(counts > 0).sum() // 2]]
        is_its = (rows.antennas == antenna).any(axis=1)[:, None, None]
        for name, added in (("spikes", 1000 * is_spike), ("a bad antenna", 100 * is_its)):
            data = (rows.data + errors * added).astype(rows.data.dtype)
            run = Run(bench, _written(bench, setup, replace(rows, data=data)), *clean.like())
            ratio = run.residual.std() / clean.residual.std()
            yield at_most(f"{path.name}: residual with {name}, over that without", ratio, 1.4)
        record = next(one for one in run.summary["planes"] if one["stokes"] == "QU")
        named = [one["name"] for one in record["misfit"].get("lost_by", ())]
        is_named = f"antenna A{antenna}" in named
        yield Figure("  the antenna is named", is_named, f"1: {', '.join(named)}", is_named)
