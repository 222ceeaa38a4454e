"""Where the sources of a model are, and how large.

The model is sharper than the beam. So compact sources are its peaks at half the beam's width, which
parts blends. Extended emission has its peaks at the full width, where the model is reliable.
"""

import numpy as np

from polclean.engine.instrument.beam import FWHM_PER_SIGMA, Gaussian
from polclean.engine.instrument.restoring import restore
from polclean.engine.leakage.sampling import restored_at
from polclean.engine.storage import Array

#: Places and sizes are in pixels. `xx`, `yy` and `xy` are the second moments of the model's flux
#: around the source, and `spread` is the sum of that flux over its peak in the restored model.
SOURCE = np.dtype(
    [
        *((name, float) for name in ("y", "x", "xx", "yy", "xy", "spread")),
        ("island", int),
        ("is_compact", bool),
    ]
)
#: In σ: the restored model's level at an island's rim, and at the faintest peak that is measured.
_RIM, _FAINTEST = 1.0, 2.0
#: At half the beam a point keeps all of its peak, one of a close pair 0.7, and smooth emission
#: 0.25.
_COMPACT = 0.6
#: Sources are at least this part of the beam apart.
_APART = 0.6
#: In pixels. A narrower Gaussian would be pulled to the pixels' middles.
_NARROWEST = 2.2
_STEPS = 30
#: The places in a blend of at most so many are fitted, and move by at most this part of the beam.
_LARGEST_BLEND, _FURTHEST = 8, 0.1


def find_sources(model: Array, sigma: Array | float, beam: Gaussian) -> tuple[Array, Array]:
    """Return rows of `SOURCE` for a real model, and an image of the islands' numbers."""
    from scipy import ndimage

    scale = min(max(0.5, _NARROWEST / beam.fwhm[1]), 1) ** 2
    half = Gaussian(beam.xx * scale, beam.yy * scale, beam.xy * scale)
    smooth, sharp = (restore(model, np.zeros_like(model), one) for one in (beam, half))
    islands, _ = ndimage.label(smooth > _RIM * sigma, np.ones((3, 3)))
    is_seen = smooth > _FAINTEST * sigma
    compact = _climbed(model, half, peaks_of(sharp, is_seen & (sharp > _COMPACT * smooth)))
    wide = between_pixels(smooth, peaks_of(smooth, is_seen))
    places = np.concatenate([compact, wide], axis=1)
    kept = first_apart(places, beam)
    rows = np.zeros(len(kept), SOURCE)
    (rows["y"], rows["x"]), rows["is_compact"] = places[:, kept], kept < compact.shape[1]
    for at in _blends(rows, beam):
        rows["y"][at], rows["x"][at] = _fitted(smooth, beam, rows["y"][at], rows["x"][at])
    rows["island"] = islands[nearest_pixels(rows, model.shape)]
    if len(rows):
        _measure_sizes(rows, model, islands, beam)
    return rows, islands


def nearest_pixels(rows: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    y, x = (
        np.rint(rows[name]).astype(np.intp).clip(0, n - 1)
        for name, n in zip("yx", shape, strict=True)
    )
    return y, x


def peaks_of(image: Array, where: Array) -> Array:
    """[2, peak]: the y and x of the local maxima, the highest first."""
    from scipy import ndimage

    y, x = np.nonzero(where & (image == ndimage.maximum_filter(image, 3)))
    return np.array([y, x])[:, np.argsort(-image[y, x], kind="stable")]


def between_pixels(image: Array, peaks: Array) -> Array:
    """Where a parabola in the logarithm has each one's summit."""
    places, ends = peaks.astype(float), np.subtract(image.shape, 1)[:, None]
    for axis, step in enumerate(np.eye(2, dtype=int)[..., None]):
        below, top, above = (image[tuple((peaks + n * step).clip(0, ends))] for n in (-1, 0, 1))
        with np.errstate(all="ignore"):
            below, above = np.log(top / below), np.log(top / above)
            shift = (below - above) / (below + above) / 2
        places[axis] += np.where(np.isfinite(shift), shift, 0).clip(-0.5, 0.5)
    return places


def in_beams(places: Array, beam: Gaussian) -> Array:
    """[place, 2], scaled so that the beam is round and has a FWHM of 1."""
    root = np.linalg.cholesky([[beam.yy, beam.xy], [beam.xy, beam.xx]])
    return np.linalg.solve(root, places).T / FWHM_PER_SIGMA


def first_apart(places: Array, beam: Gaussian) -> Array:
    """The indices of those that are not too near to an earlier one."""
    from scipy.spatial import KDTree

    is_kept = np.ones(places.shape[1], bool)
    for earlier, later in sorted(KDTree(in_beams(places, beam)).query_pairs(_APART)):
        is_kept[later] &= not is_kept[earlier]
    return np.flatnonzero(is_kept)


def deblending(rows: Array, beam: Gaussian) -> list[tuple[Array, Array]]:
    """For each blend of compact sources: its rows, and what turns their peaks into their fluxes."""
    y, x = rows["y"], rows["x"]
    return [
        (at, np.linalg.inv(beam.at(y[at, None] - y[at], x[at, None] - x[at])))
        for at in _blends(rows, beam)
    ]


def _blends(rows: Array, beam: Gaussian) -> list[Array]:
    from scipy.sparse import coo_matrix, csgraph
    from scipy.spatial import KDTree

    at = np.flatnonzero(rows["is_compact"])
    places = in_beams(np.array([rows["y"][at], rows["x"][at]]), beam)
    pairs = KDTree(places).query_pairs(2.0, output_type="ndarray")
    links = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (len(at),) * 2)
    labels = csgraph.connected_components(links, directed=False)[1]
    return [at[labels == label] for label in np.unique(labels[pairs[:, 0]])]


def _fitted(smooth: Array, beam: Gaussian, y: Array, x: Array) -> Array:
    """The places of points that best give the restored model, which is surer than its peaks."""
    from scipy.optimize import least_squares

    start, reach = np.array([y, x]), beam.fwhm[0]
    if len(y) > _LARGEST_BLEND:
        return start
    box = tuple(
        slice(max(int(one.min() - reach), 0), min(int(one.max() + reach) + 2, n))
        for one, n in zip(start, smooth.shape, strict=True)
    )
    rows, columns = np.mgrid[box].reshape(2, -1, 1)
    is_near = beam.at(rows - y, columns - x).max(axis=1) > 0.25
    rows, columns, values = rows[is_near], columns[is_near], smooth[box].ravel()[is_near]

    def misfit(moves: Array) -> Array:
        shapes = beam.at(rows - y - moves[: len(y)], columns - x - moves[len(y) :])
        return (shapes @ np.linalg.lstsq(shapes, values, None)[0] - values) / values.max()

    most = _FURTHEST * beam.fwhm[1]
    return start + least_squares(misfit, np.zeros(start.size), bounds=(-most, most)).x.reshape(
        2, -1
    )


def _climbed(model: Array, kernel: Gaussian, peaks: Array) -> Array:
    """Move each to the centroid of the model under the kernel, which ends at the summit."""
    places, ramps = peaks.astype(float), np.ogrid[: model.shape[0], : model.shape[1]]
    moments = [model * ramp.astype(float) for ramp in ramps]
    for _ in range(_STEPS):
        y, x = places
        total = restored_at(model, kernel, y, x)
        sums = np.array([restored_at(one, kernel, y, x) for one in moments])
        before, places = places, (sums / np.maximum(total, 1e-300)).clip(peaks - 1, peaks + 1)
        if np.abs(places - before).max(initial=0) < 1e-3:
            break
    return places


def _measure_sizes(rows: Array, model: Array, islands: Array, beam: Gaussian) -> None:
    """Each pixel of the model belongs to the nearest source of its island."""
    from scipy.spatial import KDTree

    y, x = np.nonzero((model != 0) & (islands > 0))
    places = in_beams(np.array([rows["y"], rows["x"]]), beam)
    owners = KDTree(places).query(in_beams(np.array([y, x]), beam))[1]
    flux = model[y, x].astype(float) * (islands[y, x] == rows["island"][owners])
    dy, dx = y - rows["y"][owners], x - rows["x"][owners]
    total, *moments = (
        np.bincount(owners, flux * factor, len(rows)) for factor in (1, dx * dx, dy * dy, dx * dy)
    )
    rows["xx"], rows["yy"], rows["xy"] = np.divide(moments, np.where(total > 0, total, np.inf))
    peak = np.bincount(owners, flux * beam.at(dy, dx), len(rows))
    rows["spread"] = np.maximum(total / np.where(peak > 0, peak, np.inf), 1)
