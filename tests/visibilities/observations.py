"""Small observations by the textbook formulae, and direct Fourier sums of them."""

from dataclasses import replace

import numpy as np

from polclean.diagnostics.simulate.visibility_files import (
    Setup,
    write_measurement_set,
    write_uvfits,
)
from polclean.settings.visibilities import ImagingSettings
from polclean.visibilities import Imager, Selection, choose_grid, save_model
from polclean.visibilities.imaging import Prediction
from polclean.visibilities.mosaic.layout import Layout
from polclean.visibilities.rows import Rows
from tests.support import require_module

LIGHT = 299_792_458.0
LINEAR, CIRCULAR = ("XX", "XY", "YX", "YY"), ("RR", "RL", "LR", "LL")
ANTENNAS = 8
SETUP = Setup(
    "VLA",
    [-1601185.0, -5041977.0, 3554876.0]
    + 100.0 * np.random.default_rng(0).normal(size=(ANTENNAS, 3)),
    25.0,
    "target",
    (150.0, 30.0),
    1e7,
)
#: A field of 11°, where w turns the phase by several radians.
GRID = {"size": "48", "cell": "0.24deg"}
CELL = np.radians(0.24)
#: Pixels east, pixels north, and I, Q, U, V.
SKY = [(9, 14, 2.0, 0.6, -0.8, 0.1), (-17, -5, 1.0, -0.2, 0.1, -0.3)]


def phase(uvw, frequencies, east, north):
    """[row, channel, ...] for directions in radians."""
    direction = np.stack([east, north, np.sqrt(1 - east**2 - north**2) - 1], -1)
    return (
        np.moveaxis(np.multiply.outer(frequencies / LIGHT, np.inner(uvw, direction)), 0, 1)
        * 2
        * np.pi
    )


def observe(
    correlations=CIRCULAR, frequencies=(1.0e9, 1.05e9, 1.1e9), times=12, noise=0.0, sky=SKY, seed=0
):
    rng, frequencies = np.random.default_rng(seed), np.array(frequencies)
    pairs = np.stack(np.triu_indices(ANTENNAS, 1), 1)
    start, drift = rng.uniform(-1, 1, (2, len(pairs), 3))
    uvw = (20 * start + np.multiply.outer(np.linspace(-8, 8, times), drift)).reshape(-1, 3)
    i, q, u, v = sum(
        np.multiply.outer(flux, np.exp(1j * phase(uvw, frequencies, east * CELL, north * CELL)))
        for east, north, *flux in sky
    )
    terms = {"RR": i + v, "LL": i - v, "RL": q + 1j * u, "LR": q - 1j * u}
    terms |= {"XX": i + q, "YY": i - q, "XY": u + 1j * v, "YX": u - 1j * v}
    data = np.stack([terms[name] for name in correlations], -1)
    data += noise * (rng.normal(size=data.shape) + 1j * rng.normal(size=data.shape))
    weights = np.repeat(rng.uniform(0.5, 2, (*q.shape, 1)), len(correlations), -1)
    time = 5e9 + 10.0 * np.repeat(np.arange(times), len(pairs))
    antennas = np.tile(pairs, (times, 1))
    return Rows(
        uvw, time, antennas, frequencies, correlations, data, weights, np.zeros(data.shape, bool)
    )


def write(path, *chunks, **setup):
    if path.suffix == ".ms":
        require_module("casacore")
    (write_measurement_set if path.suffix == ".ms" else write_uvfits)(
        path, replace(SETUP, **setup), chunks
    )
    return path


def imager(*paths, stokes="QU", plane=0, memory=np.inf, threads=1, **options):
    settings = ImagingSettings(**{**GRID, "weighting": "natural", **options})
    selection = Selection(paths, settings)
    grid = choose_grid(selection, settings)
    return Imager(selection, selection.bands[plane], stokes, grid, settings, memory, threads)


def save_images(selection, grid, images, **more):
    models = {name: Prediction(image) for name, image in images.items()}
    return save_model(selection, Layout(grid), lambda plane: models, **more)


def fourier_sum(rows, values, shape, cell=CELL):
    """Σ values · exp(−i phase), [y, x]."""
    y, x = np.indices(shape)
    east, north = (shape[1] // 2 - x) * cell, (y - shape[0] // 2) * cell
    return np.tensordot(values, np.exp(-1j * phase(rows.uvw, rows.frequencies, east, north)), 2)


def direct(chunks, shape=(48, 48), psf=False):
    """The naturally weighted Q + iU, or the responses of Q and U to unit points in each."""
    q = u = total_q = total_u = 0
    for rows in chunks:
        good = ~rows.flags & np.isfinite(rows.data) & (rows.weights > 0)
        weight = dict(
            zip(rows.correlations, np.moveaxis(np.where(good, rows.weights, 0), -1, 0), strict=True)
        )
        data = dict(
            zip(rows.correlations, np.moveaxis(np.where(good, rows.data, 0), -1, 0), strict=True)
        )
        if "RL" in data:
            both = np.minimum(weight["RL"], weight["LR"])
            right, left = (np.where(both > 0, both, weight[name]) for name in ("RL", "LR"))
            rl, lr = (1, 1) if psf else (data["RL"], data["LR"])
            p = fourier_sum(rows, right * rl, shape) + fourier_sum(rows, left * lr, shape).conj()
            q, u = q + p.real / 2, u + p.imag / 2
            its_q = its_u = (right + left) / 2
        else:
            its_q, its_u = (
                np.minimum(weight["XX"], weight["YY"]),
                np.minimum(weight["XY"], weight["YX"]),
            )
            vq, vu = (
                (1, 1) if psf else ((data["XX"] - data["YY"]) / 2, (data["XY"] + data["YX"]) / 2)
            )
            q = q + fourier_sum(rows, its_q * vq, shape).real
            u = u + fourier_sum(rows, its_u * vu, shape).real
        total_q, total_u = total_q + its_q.sum(), total_u + its_u.sum()
    return q / total_q + 1j * u / total_u


def true_model(shape=(48, 48)):
    model = np.zeros(shape, complex)
    for east, north, _, q, u, _ in SKY:
        model[shape[0] // 2 + north, shape[1] // 2 - east] = q + 1j * u
    return model


def assert_equal_images(found, expected, tolerance=1e-4):
    assert np.abs(found - expected).max() < tolerance * np.abs(expected).max()


def contents(path):
    return {
        str(file.relative_to(path)): file.read_bytes() for file in path.rglob("*") if file.is_file()
    }
