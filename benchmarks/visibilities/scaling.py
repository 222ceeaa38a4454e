"""A large observation: speed beside WSClean, and how time and memory go with rows and workers.

The array resembles MeerKAT, with 16 channels at 1.1 to 1.5 GHz, for eight hours.
"""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure, at_least, at_most
from benchmarks.visibilities.commands import JOINED, MULTISCALE, Bench, Imaging, Result
from polclean.diagnostics.simulate.skies import lobes
from polclean.diagnostics.simulate.tracks import Telescope, baselines, connected
from polclean.diagnostics.simulate.visibility_files import Setup, write_measurement_set
from polclean.engine import restore
from polclean.images import Beam, Header
from polclean.pipeline import beams
from polclean.visibilities import Grid
from polclean.visibilities.gridding import Gridder
from polclean.visibilities.rows import Rows

FREQUENCIES = np.linspace(1.1e9, 1.5e9, 16)
CELL, DECLINATION = 1.5, -40.0
#: With natural weights, in Jy/beam.
SIGMA = 1e-5
MEMORY_LIMIT = 0.6


def sky(size: int) -> np.ndarray:
    """300 points of 10σ to 10,000σ at 2048², and a radio galaxy, on a grid of half the cell."""
    rng, fine = np.random.default_rng(1), np.zeros((2 * size, 2 * size), np.complex64)
    galaxy = lobes(size // 2, 8.0, rng)
    galaxy *= SIGMA / 2 / abs(galaxy)[abs(galaxy) > 0.05].mean()
    corner = size - size // 3
    fine[corner:, corner:][: size // 2, : size // 2] = galaxy
    count = round(300 * (size / 2048) ** 2)
    y, x = rng.integers(size // 20, 2 * size - size // 20, (2, count))
    flux = 10 * SIGMA * np.minimum(1 + rng.pareto(0.9, count), 1000)
    fine[y, x] += flux * np.exp(2j * np.pi * rng.random(count))
    return fine


def meerkat() -> tuple[np.ndarray, Telescope]:
    """The antennas' places on the Earth, and the array. 45 of its 64 dishes are in a dense core."""
    rms = np.where(np.arange(64) < 45, 250, 1500)
    east, north = np.random.default_rng(0).normal(size=(2, 64)) * rms
    local = connected(-30.71, east, north)
    turned = (local[:, 0] + 1j * local[:, 1]) * np.exp(1j * math.radians(21.44))
    places = np.column_stack([turned.real, turned.imag, local[:, 2]])
    return places, Telescope(local, DECLINATION, 1.3e9)


def errors_of(result: Result, fine: np.ndarray, beam: np.ndarray) -> dict[str, float]:
    """The model's at this beam, and the restored image's at its own. `fine` is from `sky`."""

    def smoothed(image: np.ndarray, axes: np.ndarray, step: int) -> np.ndarray:
        shape = Beam(axes[0] * step / 3600, axes[1] * step / 3600, axes[2])
        gaussian = beams.to_pixels(shape, Header.simple(image.shape, 1 / 3600))
        return restore(image.astype(np.complex64), np.zeros(image.shape, np.complex64), gaussian)

    pairs = {"model": (smoothed(result.model, beam, 1), beam)}
    pairs["restored"] = result.image, result.beam
    errors = {}
    for name, (image, axes) in pairs.items():
        truth = smoothed(fine, axes, 2)[::2, ::2]
        errors[name] = float(np.linalg.norm(image - truth) / np.linalg.norm(truth))
    return errors


def observed(bench: Bench, size: int, times: int) -> Path:
    path = bench.folder / f"large-{size}-{times}.ms"
    if not path.exists():
        places, telescope = meerkat()
        setup = Setup("MeerKAT", places, 13.5, "field", (180.0, DECLINATION), 2.5e7)
        write_measurement_set(path, setup, _rows(telescope, len(places), size, times))
    return path


def _rows(telescope: Telescope, count: int, size: int, times: int) -> Iterator[Rows]:
    fine, rng = sky(size), np.random.default_rng(2)
    gridder = Gridder(Grid(fine.shape, math.radians(CELL / 7200)), threads=0)
    samples = count * (count - 1) / 2 * times * len(FREQUENCIES)
    for hours in np.array_split(np.linspace(-4, 4, times), math.ceil(times / 60)):
        tracks = baselines(telescope, hours, DECLINATION)
        uvw, antennas, when = (column[np.argsort(tracks[2], kind="stable")] for column in tracks)
        q, u = (gridder.predict(uvw, FREQUENCIES, part) for part in (fine.real, fine.imag))
        data = np.stack([q, u, u, -q], -1)
        noise = rng.standard_normal((*q.shape, 8), np.float32).view(np.complex64)
        data += noise * np.float32(SIGMA * math.sqrt(2 * samples))
        weights, flags = np.ones(data.shape, np.float32), np.zeros(data.shape, bool)
        names = ("XX", "XY", "YX", "YY")
        yield Rows(uvw, 5e9 + 3600 * when, antennas, FREQUENCIES, names, data, weights, flags)


def large(bench: Bench) -> Iterator[Figure]:
    vis, imaging = observed(bench, 2048, 120), Imaging(2048, CELL, "briggs 0")
    small = observed(bench, 256, 2), Imaging(256, CELL, "briggs 0")
    bench.polclean(*small, "--channels-out=1")  # It compiles.
    ours = bench.polclean(vis, imaging, "--channels-out=1")  # The sky has no spectra.

    def judged(name, result):
        errors = errors_of(result, sky(2048), ours.beam)
        print(
            f"{name:<28}{result.seconds:7.1f} s{result.mebibytes:7.0f} MiB   model error "
            f"{errors['model']:.4f}, restored {errors['restored']:.4f}",
            flush=True,
        )
        return errors

    errors, record = judged("polclean", ours), ours.record
    print(f"{record['visibilities']:,} visibilities, {record['major_cycles']} major cycles")
    yield Figure(
        "large: share of the time outside the gridder",
        1 - record["gridding_seconds"] / ours.seconds,
    )
    peers = {"multi-scale": MULTISCALE, "joined": JOINED}
    for name, options in peers.items() if bench.with_wsclean else ():
        theirs = bench.wsclean(vis, imaging, options)
        its_errors = judged(f"WSClean, {name}", theirs)
        yield Figure(f"large: time of WSClean, {name}, over ours", theirs.seconds / ours.seconds)
        for kind in ("model", "restored"):
            yield at_most(f"  our {kind} error over its", errors[kind] / its_errors[kind], 1)


def rows(bench: Bench) -> Iterator[Figure]:
    imaging, results = Imaging(512, CELL, "briggs 0"), []
    for times in (40, 400):
        vis = observed(bench, 512, times)
        results.append(
            result := bench.polclean(
                vis, imaging, "--channels-out=1", f"--memory-limit={MEMORY_LIMIT}"
            )
        )
        stored = sum(file.stat().st_size for file in vis.glob("table.*")) / 2**20
        print(
            f"{result.record['visibilities']:>11,} visibilities, {stored:5.0f} MiB on disk: "
            f"{result.seconds:6.1f} s, {result.mebibytes:4.0f} MiB, "
            f"{result.record['major_cycles']} major cycles",
            flush=True,
        )
    few, many = results
    yield at_most("rows: time, ten times the rows", many.seconds / few.seconds, 11)
    yield at_most("rows: peak memory over the limit", many.mebibytes / 1024 / MEMORY_LIMIT, 1)
    yield at_most("rows: the limit over the size of the data", MEMORY_LIMIT * 1024 / stored, 1)


def workers(bench: Bench) -> Iterator[Figure]:
    vis, imaging = observed(bench, 1024, 120), Imaging(1024, CELL, "briggs 0")
    one, two = (
        bench.polclean(
            vis, imaging, "--channels-out=16", "--threads=1", f"--workers={count}"
        ).seconds
        for count in (1, 2)
    )
    print(f"16 channels: {one:.1f} s on one worker, {two:.1f} s on two", flush=True)
    yield at_least("workers: time on one over that on two", one / two, 1.6)
