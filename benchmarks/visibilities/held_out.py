"""Real data have no true sky. So a fifth of the baseline-hours is held out, and predicted."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.figures import Figure, at_most
from benchmarks.visibilities.commands import JOINED, PEER, Bench, Imaging
from polclean.diagnostics.simulate.visibility_files import Setup, write_measurement_set
from polclean.visibilities import Grid, open_visibilities
from polclean.visibilities.gridding import Gridder
from polclean.visibilities.rows import Rows

FOLDS = 5
#: Each file's cell in arcseconds, and the most of the held-out power that may be left.
CASES = {
    "vlbi/3c273.uvfits": (35e-6, 0.335),
    "visibilities/science/3C111_Q_2014_05_08.uvf": (40e-6, None),
    "visibilities/science/3C345MAR18.UVP": (40e-6, None),
    "visibilities/science/0235+164E_Ku.uvf": (100e-6, None),
    "visibilities/science/oj287_eht.uvfits": (4.9e-6, None),
    "visibilities/science/m87_eht_casa.uvfits": (4.9e-6, None),
}
WSCLEAN = (
    PEER,
    f"{JOINED} -multiscale",
    "-mgain 0.8 -auto-threshold 3",
    "-mgain 0.8 -auto-mask 4 -auto-threshold 1",
    "-join-polarizations -mgain 0.8 -auto-threshold 3",
)


def held_out(bench: Bench) -> Iterator[Figure]:
    for name, (cell, limit) in CASES.items():
        if bench.only not in name:
            continue
        imaging, (rows, setup) = Imaging(256, cell, "briggs 0.5"), read_whole(bench.data / name)
        groups = baseline_hours(rows)
        folds = np.random.default_rng(0).permutation(groups.max() + 1)[groups] % FOLDS
        left = np.zeros(1 + len(WSCLEAN) * bench.with_wsclean)
        for fold in range(bench.folds):
            vis, held = bench.folder / "training.ms", folds == fold
            shutil.rmtree(vis, ignore_errors=True)
            write_measurement_set(
                vis, setup, [replace(rows, flags=rows.flags | held[:, None, None])]
            )
            models = [bench.polclean(vis, imaging).model]
            # Without a limit, the settings that do not converge on real data run for minutes.
            models += [
                bench.wsclean(vis, imaging, f"{one} -j 1 -niter 30000").model
                for one in WSCLEAN[: len(left) - 1]
            ]
            with np.errstate(all="ignore"):
                left += [_power_left(rows, held, model, cell) for model in models]
        left /= _power_left(rows, folds < bench.folds, np.zeros((32, 32), complex), cell)
        short = name.rpartition("/")[2]
        print(
            f"{short:<26} polclean {left[0]:.4f}; WSClean",
            *(f"{x:.4f}" for x in left[1:]),
            flush=True,
        )
        title = f"held out: power left of {short}"
        yield at_most(title, left[0], limit) if limit else Figure(title, left[0])
        if bench.with_wsclean:
            best = np.fmin.reduce(left[1:])  # A setting that diverges leaves NaN.
            yield at_most("  over that of WSClean's best settings", left[0] / best, 1)


def baseline_hours(rows: Rows) -> np.ndarray:
    """Each row's number among them."""
    hours = np.column_stack([rows.antennas, (rows.time - rows.time.min()) // 3600])
    return np.unique(hours, axis=0, return_inverse=True)[1].ravel()


def read_whole(path) -> tuple[Rows, Setup]:
    """In the order and the form that WSClean needs. These files are a single chunk."""
    file = open_visibilities(path)
    channels = {n: np.arange(len(window.frequencies)) for n, window in enumerate(file.windows)}
    (rows,) = file.read("DATA", [file.fields[0].number], channels)
    names = ("RR", "RL", "LR", "LL")
    data, weights = (
        a[..., [*map(rows.correlations.index, names)]] for a in (rows.data, rows.weights)
    )
    flags = ~(np.isfinite(data) & (weights > 0))
    flags[rows.antennas[:, 0] == rows.antennas[:, 1]] = True
    data[flags], weights[flags] = 0, 0
    positions = 6.4e6 + 100.0 * np.indices((rows.antennas.max() + 1, 3))[0]
    setup = Setup("VLBA", positions, 25.0, "field", file.fields[0].direction, 1e6)
    return replace(rows, correlations=names, data=data, weights=weights, flags=flags), setup


def _power_left(rows: Rows, held: np.ndarray, model: np.ndarray, cell: float) -> float:
    """Σ w |V − model|² over the held-out RL and LR."""
    gridder = Gridder(Grid(model.shape, math.radians(cell / 3600)))
    q, u = (gridder.predict(rows.uvw[held], rows.frequencies, p) for p in (model.real, model.imag))
    left = rows.data[held][..., 1:3] - np.stack([q + 1j * u, q - 1j * u], -1)
    return float(np.sum(rows.weights[held][..., 1:3] * np.abs(left) ** 2))
