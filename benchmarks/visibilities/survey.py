"""A survey field: points on a wide band, in passes of the bare gridder, beside WSClean.

A pass is the time that ducc0 takes to image I, Q and U of every live channel once, with w and an
accuracy of 2e-5. The array resembles MeerKAT, at 0.9 to 1.65 GHz.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from astropy.io import fits
from casacore.tables import table

from benchmarks.contenders import run_command
from benchmarks.figures import Figure, at_least, at_most
from benchmarks.visibilities.commands import Bench
from benchmarks.visibilities.scaling import DECLINATION, meerkat
from benchmarks.visibilities.wide_band import Run, Truth, figures
from polclean.diagnostics.simulate.tracks import baselines
from polclean.diagnostics.simulate.visibility_files import Setup, write_measurement_set
from polclean.engine.sky.interpolation import Stencils
from polclean.visibilities import Grid
from polclean.visibilities.gridding import Gridder
from polclean.visibilities.rows import SPEED_OF_LIGHT, Rows

#: With natural weights, in Jy/beam.
SIGMA = 1.8e-5
#: Longer baselines are left out, in metres; and the cell, in arcseconds.
LONGEST, CELL = 2000.0, 6.0
_COMMON = "-quiet -j 1 -weight briggs 0.5 -niter 1000000 -mgain 0.8 -no-update-model-required"
_TOTAL = "-pol I -channels-out 16 -join-channels -fit-spectral-pol 4 -auto-mask 4 -auto-threshold 1"
_POLARISED = "-pol QU -join-channels -join-polarizations -squared-channel-joining"


@dataclass(frozen=True)
class Field:
    size: int = 640
    channels: int = 64
    sources: int = 60
    times: int = 3

    @property
    def width(self) -> float:
        return 0.75e9 / self.channels

    @property
    def hz(self) -> np.ndarray:
        return 0.9e9 + self.width * (np.arange(self.channels) + 0.5)

    @property
    def live(self) -> np.ndarray:
        """Interference takes two parts of the band."""
        part = np.arange(self.channels) / self.channels
        return ~((part >= 4 / 64) & (part < 7 / 64) | (part >= 24 / 64) & (part < 33 / 64))

    @cached_property
    def points(self) -> dict[str, np.ndarray]:
        """Of 2 to 600 mJy. Three in four are polarised."""
        rng, count = np.random.default_rng(3), self.sources
        fraction = rng.uniform(0.02, 0.1, count) * (np.arange(count) % 4 < 3)
        return {
            "places": rng.uniform(0.06, 0.94, (count, 2)) * self.size,
            "flux": 2e-3 * 300 ** np.linspace(1, 0, count) ** 2,
            "alpha": rng.normal(-0.7, 0.3, count),
            "p": fraction * np.exp(2j * np.pi * rng.random(count)),
            "rm": rng.normal(0, 60, count),
        }

    def fluxes(self, hz: float) -> tuple[np.ndarray, np.ndarray]:
        """Each point's I and P."""
        points = self.points
        total = points["flux"] * (hz / 1.28e9) ** points["alpha"]
        return total, total * points["p"] * np.exp(2j * points["rm"] * (SPEED_OF_LIGHT / hz) ** 2)

    def truth(self, hz: float) -> Truth:
        from scipy.spatial import KDTree

        places, everywhere = self.points["places"], np.ones((1, self.size), bool)
        images = np.zeros((2, self.size, self.size), complex)
        for image, flux in zip(images, self.fluxes(hz), strict=True):
            Stencils(places, everywhere, self.size).draw(flux + 0j, everywhere, image)
        nearest = KDTree(places).query(np.moveaxis(np.indices(images[0].shape), 0, -1))[1]
        return Truth(images[0].real, images[1], *(self.points[k][nearest] for k in ("alpha", "rm")))

    def observed(self, bench: Bench) -> Path:
        path = bench.folder / f"survey-{self.size}-{self.channels}-{self.sources}-{self.times}.ms"
        if not path.exists():
            places, telescope = meerkat()
            tracks = baselines(telescope, np.linspace(-1.5, 1.5, self.times), DECLINATION)
            order = np.argsort(tracks[2], kind="stable")
            order = order[np.linalg.norm(tracks[0][order], axis=1) < LONGEST]
            setup = Setup("MeerKAT", places, 13.5, "field", (180.0, DECLINATION), self.width)
            write_measurement_set(path, setup, [self._rows(*(column[order] for column in tracks))])
        return path

    def _rows(self, uvw: np.ndarray, antennas: np.ndarray, when: np.ndarray) -> Rows:
        """By direct sums, with the rotation within each channel."""
        north, west = (self.points["places"] - self.size // 2).T * math.radians(CELL / 3600)
        paths = uvw @ [-west, north, np.sqrt(1 - north**2 - west**2) - 1] / SPEED_OF_LIGHT
        data = np.zeros((len(uvw), self.channels, 4), np.complex64)
        for channel, hz in enumerate(self.hz):
            total, p = self.fluxes(hz)
            p *= np.sinc(self.points["rm"] * 2 * SPEED_OF_LIGHT**2 / hz**3 * self.width / np.pi)
            products = np.column_stack([total + p.real, p.imag, p.imag, total - p.real])
            data[:, channel] = np.exp(2j * np.pi * hz * paths) @ products
        noise = np.random.default_rng(4).standard_normal((*data.shape[:2], 8), np.float32)
        data += noise.view(np.complex64) * SIGMA * math.sqrt(2 * len(uvw) * self.live.sum())
        flags = np.broadcast_to(~self.live[:, None], data.shape).copy()
        names, weights = ("XX", "XY", "YX", "YY"), np.ones(data.shape, np.float32)
        return Rows(uvw, 5e9 + 3600 * when, antennas, self.hz, names, data, weights, flags)

    def one_pass(self, bench: Bench) -> float:
        """In seconds, on one thread. A large image is timed on every eighth channel."""
        with table(str(self.observed(bench)), ack=False) as rows:
            uvw, data = rows.getcol("UVW"), rows.getcol("DATA")
        gridder = Gridder(Grid((self.size, self.size), math.radians(CELL / 3600)))
        timed = np.flatnonzero(self.live)[slice(4, None, 8) if self.size > 1024 else slice(None)]
        for channel in timed:
            for part in range(3):
                gridder.image(uvw, self.hz[[channel]], data[:, [channel], part])
        return gridder.seconds * self.live.sum() / len(timed)

    def run(self, bench: Bench, *options: str) -> Run:
        run = Run(bench, self.observed(bench), self.size, CELL, *options)
        cycles = " and ".join(str(plane["major_cycles"]) for plane in run.planes)
        print(
            f"{self} {' '.join(options)}: {run.planes[1]['visibilities']:,} visibilities, "
            f"{run.seconds:.1f} s, {run.mebibytes:.0f} MiB, {cycles} major cycles",
            flush=True,
        )
        return run


def _compile(bench: Bench) -> None:
    Field(96, 16, 3, 2).run(bench)


def survey(bench: Bench) -> Iterator[Figure]:
    _compile(bench)
    field = Field()
    one_pass, run = field.one_pass(bench), field.run(bench, "--threads=1")
    products = sum(path.stat().st_size for path in bench.folder.glob("wide.*"))
    yield Figure("survey: seconds in a pass", one_pass)
    yield at_most("survey: passes", run.seconds / one_pass, 8)
    yield at_most("survey: memory in GiB", run.mebibytes / 1024, 1)
    yield at_most("survey: products in MiB", products / 2**20, 100)
    yield from figures("survey", run, field.truth(run.hz))
    limited = field.run(bench, "--threads=1", "--memory-limit=1")
    yield at_most("survey, with a limit: passes", limited.seconds / one_pass, 8)
    yield at_most("survey, with a limit: memory in GiB", limited.mebibytes / 1024, 1)
    if bench.with_wsclean:
        yield from _usual_route(bench, field, run.planes[1]["noise_jy"], one_pass)


def _usual_route(bench: Bench, field: Field, sigma: float, one_pass: float) -> Iterator[Figure]:
    """Squared joining can run without end to an automatic threshold, so it gets a fixed one."""
    (folder := bench.folder / "usual").mkdir(exist_ok=True)
    common = f"{_COMMON} -size {field.size} {field.size} -scale {CELL}asec"
    threshold = 1.5 * sigma * math.sqrt(field.live.sum())
    polarised = f"{_POLARISED} -channels-out {field.channels} -threshold {threshold}"
    files = "-temp-dir", folder, "-name", folder / "w", field.observed(bench)
    costs = [
        run_command(["wsclean", *common.split(), *own.split(), *files])
        for own in (_TOTAL, polarised)
    ]
    started, depths = time.perf_counter(), np.arange(-400.0, 401, 4)
    cube = np.array(
        [
            fits.getdata(folder / f"w-{n:04d}-Q-image.fits").ravel()
            + 1j * fits.getdata(folder / f"w-{n:04d}-U-image.fits").ravel()
            for n in np.flatnonzero(field.live)
        ],
        np.complex64,
    )
    squares = (SPEED_OF_LIGHT / field.hz[field.live]) ** 2
    turns = np.exp(-2j * np.outer(depths, squares)).astype(np.complex64) / len(cube)
    parts = np.array_split(cube, field.size, axis=1)
    highest = np.concatenate([np.abs(turns @ part).argmax(axis=0) for part in parts])
    seconds = sum(seconds for seconds, _ in costs) + time.perf_counter() - started
    pixels = np.rint(field.points["places"]).astype(int) @ (field.size, 1)
    pixels, rm = (
        a[np.abs(field.fluxes(1.28e9)[1]) > 8 * sigma] for a in (pixels, field.points["rm"])
    )
    spectra, at = np.abs(turns @ cube[:, pixels]), highest[pixels].clip(1, len(depths) - 2)
    below, top, above = (spectra[at + step, np.arange(len(at))] for step in (-1, 0, 1))
    found = depths[at] + 2 * (above - below) / (2 * top - above - below)
    yield Figure("WSClean and RM synthesis: passes", seconds / one_pass)
    yield Figure("  WSClean's memory in GiB", max(memory for _, memory in costs) / 1024)
    yield Figure("  rms RM error above 8σ", np.sqrt(np.mean((found - rm) ** 2)))


def growth(bench: Bench) -> Iterator[Figure]:
    _compile(bench)
    base = Field(256, 24, 10)
    larger = {
        "channels": replace(base, channels=240),
        "pixels": replace(base, size=810, sources=100),
        "rows": replace(base, times=30),
    }
    seconds = base.run(bench, "--threads=1").seconds
    for name, field in larger.items():
        ratio = field.run(bench, "--threads=1").seconds / seconds
        yield at_most(f"growth: time, ten times the {name}", ratio, 12)


def large_survey(bench: Bench) -> Iterator[Figure]:
    """`--only two` leaves out the run on one worker."""
    _compile(bench)
    field, options = Field(2048, 128, 500), ("--threads=1", "--memory-limit=4")
    two = field.run(bench, *options, "--workers=2")
    yield from figures("large survey", two, field.truth(two.hz))
    if bench.only != "two":
        one, one_pass = field.run(bench, *options), field.one_pass(bench)
        yield Figure("large survey: seconds in a pass", one_pass)
        yield at_most("large survey: passes", one.seconds / one_pass, 8)
        yield at_most("large survey: memory in GiB", one.mebibytes / 1024, 4)
        yield at_least("large survey: time on one worker over two", one.seconds / two.seconds, 1.7)


def traffic(bench: Bench) -> Iterator[Figure]:
    """All that passes over the loopback interface, so nothing else may use that meanwhile."""
    import psutil

    field, moved = Field(256, 24, 10), {}
    for workers in (2, 4, 8):
        before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        field.run(bench, f"--workers={workers}")
        moved[workers] = (psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before) / 2**20
        yield Figure(f"traffic: MiB moved with {workers} workers", moved[workers])
    yield at_most("traffic: with 8 workers over 2", moved[8] / moved[2], 4)
