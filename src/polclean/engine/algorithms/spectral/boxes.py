"""The response within boxes of the image, for a batch of channels at a time.

G is a sparse matrix from the atoms to the boxes' pixels. An array has its channels last, so that
every step works on all of them at once.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ducc0 import fft

from polclean.engine.algorithms.spectral.bins import BATCH, Bins
from polclean.engine.algorithms.spectral.design import Design
from polclean.engine.algorithms.spectral.prior import GaussianSites
from polclean.engine.instrument import islands
from polclean.engine.instrument.islands import Box, padded
from polclean.engine.interface import Array
from polclean.engine.jit import LANES, kernel, subtract_lanes
from polclean.engine.significance.search import PlaneSearch
from polclean.engine.storage import stored

#: Atoms of one size: each one's first pixel as [atom, (y, x)], and its profiles in y and in x.
Patches = tuple[Array, Array, Array]


def patches_of(design: Design) -> Iterator[Patches]:
    """In the order of the atoms. Gaussians share one row of profiles."""
    if stencils := design.stencils:
        (down, down_slope), (across, across_slope) = stencils.profiles.transpose(1, 2, 0, 3)
        yield stencils.corners, down, across
    for sites in design.parts:
        if isinstance(sites, GaussianSites) and (smoother := sites.scale.smoother):
            middles, taps = np.column_stack([sites.y, sites.x]) * smoother.step, smoother.taps[None]
            yield middles - taps.size // 2, taps, taps
    if stencils:
        yield stencils.corners, down_slope, across
        yield stencils.corners, down, across_slope


def homes(patches: Patches, boxes: list[Box], shape: tuple[int, ...]) -> Array:
    """The box that holds all of each atom's pixels, or −1."""
    corners, profiles, _ = patches
    first, last = corners.clip(0), np.minimum(corners + profiles.shape[1], shape)
    found = np.full(len(first), -1)
    for number, (y, x) in enumerate(boxes):
        found[((first >= (y.start, x.start)) & (last <= (y.stop, x.stop))).all(axis=1)] = number
    return found


class Boxes:
    def __init__(self, search: PlaneSearch, design: Design, boxes: list[Box], bins: Bins) -> None:
        from scipy import sparse

        self._boxes, self._search = boxes, search
        self._ends = np.cumsum([0] + [(y.stop - y.start) * (x.stop - x.start) for y, x in boxes])
        self._padded = list(map(padded, boxes))
        columns = [self._columns(patches) for patches in patches_of(design)]
        matrix = sparse.hstack(columns, "csc")
        self._matrix = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.data
        self._transforms = []
        for own in bins.batches:
            psfs = [[(search.planes[n].psf, part) for n, part in bins.shares(one)] for one in own]
            made = {}
            for shape in set(self._padded):  # A PSF is symmetric, so its transform is real.
                parts = [islands.transform(one, shape).real for one in psfs]
                made[shape] = stored(np.stack(parts, 2), search.workspace.storage)
            self._transforms.append(made)
            search.workspace.storage.release()

    def _columns(self, patches: Patches) -> Any:
        from scipy import sparse

        (corners, down, across), search = patches, self._search
        home, size = homes(patches, self._boxes, search.shape), down.shape[1]
        inside = home >= 0
        frames = np.array([(y.start, x.start, x.stop - x.start) for y, x in self._boxes])
        top, left, width = frames[home[inside]].T[..., None, None]
        y, x = corners[inside].T[..., None] + np.arange(size)
        down, across = (np.broadcast_to(one, (len(home), size))[inside] for one in (down, across))
        rows, columns = y.clip(0, search.shape[0] - 1), x.clip(0, search.shape[1] - 1)
        values = (down * (rows == y))[:, :, None] * (across * (columns == x))[:, None]
        rows, columns = rows[:, :, None], columns[:, None]
        if len(allowed := search.typical.allowed) > 1:
            values *= allowed[rows, columns]
        pixels = self._ends[home[inside], None, None] + (rows - top) * width + (columns - left)
        starts = np.concatenate([[0], np.cumsum(inside) * size**2])
        arrays = values.astype(search.real).ravel(), pixels.ravel(), starts
        return sparse.csc_matrix(arrays, (self._ends[-1], len(home)))

    def __call__(self, batch: int, flux: Array) -> Array:
        real, count = self._search.real, flux.shape[1]
        atoms, seen = np.zeros((2, len(flux), BATCH), flux.dtype)
        atoms[:, :count], pixels = flux, np.zeros((self._ends[-1], BATCH), flux.dtype)
        _subtract(*self._matrix, atoms.view(real), pixels.view(real), False)
        parts = np.split(pixels, self._ends[1:-1])
        for (rows, _), shape, part in zip(self._boxes, self._padded, parts, strict=True):
            part = part.reshape(rows.stop - rows.start, -1, BATCH)[..., :count]
            (ny, nx, _), transform = part.shape, self._transforms[batch][shape]
            whole = np.zeros(transform.shape, flux.dtype)
            whole[:ny, :nx] = part
            fft.c2c(whole[:, :nx], axes=(0,), out=whole[:, :nx])
            fft.c2c(whole, axes=(1,), out=whole)
            _multiply(whole.reshape(-1).view(real), transform.reshape(-1))
            fft.c2c(whole, axes=(1,), forward=False, out=whole)
            fft.c2c(whole[:, :nx], axes=(0,), forward=False, out=whole[:, :nx])
            part[:] = whole[:ny, :nx]
        self._search.workspace.storage.release()
        _subtract(*self._matrix, seen.view(real), pixels.view(real), True)
        return seen[:, :count]


@kernel
def _subtract(
    starts: Array, rows: Array, values: Array, atoms: Array, pixels: Array, reads: bool
) -> None:
    """pixels −= G atoms, or if it `reads`, atoms −= Gᵀ pixels. Each row is one vector."""
    for atom in range(len(atoms)):
        for n in range(starts[atom], starts[atom + 1]):
            if reads:
                subtract_lanes(atoms, (atom * LANES,), pixels, rows[n] * LANES, (values[n],))
            else:
                subtract_lanes(pixels, (rows[n] * LANES,), atoms, atom * LANES, (values[n],))


@kernel
def _multiply(pairs: Array, factors: Array) -> None:
    for n in range(len(factors)):
        pairs[2 * n] *= factors[n]
        pairs[2 * n + 1] *= factors[n]
