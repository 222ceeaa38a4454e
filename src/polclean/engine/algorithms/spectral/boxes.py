"""The response within boxes of the image, for a batch of channels at a time.

G is a product of two sparse matrices, since an atom is a profile in x times one in y. An array has
its channels last, so that every step works on all of them at once.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0 import fft

from polclean.engine.algorithms.spectral.bins import BATCH, Bins
from polclean.engine.algorithms.spectral.design import Design
from polclean.engine.algorithms.spectral.prior import GaussianSites
from polclean.engine.instrument import islands
from polclean.engine.instrument.islands import Box, HasPatch, padded
from polclean.engine.interface import Array
from polclean.engine.jit import LANES, kernel, subtract_lanes
from polclean.engine.significance.search import PlaneSearch
from polclean.engine.storage import stored
from polclean.engine.workspace import Workspace

#: Atoms of one size: each one's first pixel as [atom, (y, x)], and its profiles in y and in x.
Patches = tuple[Array, Array, Array]
#: Values that are transformed together.
_IN_CACHE = 1 << 16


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


@dataclass(frozen=True)
class Grid:
    """The pixels that boxes are cut from, and each channel's PSF on them."""

    shape: tuple[int, ...]
    psfs: Sequence[HasPatch]
    #: The mask, if there is one.
    allowed: Array | None = None


class Boxes:
    def __init__(
        self,
        search: PlaneSearch,
        grid: Grid,
        patches: Iterable[Patches],
        boxes: list[Box],
        bins: Bins,
    ) -> None:
        from scipy import sparse

        self._boxes, self._search, self._grid = boxes, search, grid
        #: Each box's top, left, height, width and stride. Rows a power of two apart would share
        #: cache sets.
        frames = [(y.start, x.start, y.stop - y.start, x.stop - x.start) for y, x in boxes]
        self._frames = np.array([(*frame, frame[3] | 1) for frame in frames])
        self._ends = np.cumsum([0, *(self._frames[:, 2] * self._frames[:, 4])])
        self._padded = list(map(padded, boxes))
        across, down = zip(*map(self._factors, patches), strict=True)
        self._across = _arrays(sparse.block_diag(across, "csc"))
        self._down = _arrays(sparse.hstack(down, "csc"))
        self._transforms = []
        for own in bins.batches:
            psfs = [[(grid.psfs[n], part) for n, part in bins.shares(one)] for one in own]
            made = {}
            for shape in set(self._padded):  # A PSF is symmetric, so its transform is real.
                parts = [islands.transform(one, shape).real for one in psfs]
                made[shape] = stored(np.stack(parts, 2), search.workspace.storage)
            self._transforms.append(made)
            search.workspace.storage.release()

    def _factors(self, patches: Patches) -> tuple[Any, Any]:
        """From the atoms to the pixels of lines along x, and from those to the boxes' pixels.

        Gaussians in one row share a line.
        """
        from scipy import sparse

        (corners, down, across), search = patches, self._search
        home, size = homes(patches, self._boxes, self._grid.shape), down.shape[1]
        inside, (ny, nx) = np.flatnonzero(home >= 0), self._grid.shape
        x = corners[inside, 1:] + np.arange(size)
        values = across[inside % len(across)] * ((x >= 0) & (x < nx))
        lines = corners[inside, 0] + size if len(down) == 1 else inside
        keys = lines[:, None] * nx + x.clip(0, nx - 1)
        keys, first, places = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        starts = np.concatenate([[0], np.cumsum(home >= 0) * size])
        arrays = values.astype(search.real).ravel(), places, starts
        to_lines = sparse.csc_matrix(arrays, (len(keys), len(home)))

        atoms, x = inside[first // size], keys[:, None] % nx
        y = corners[atoms, :1] + np.arange(size)
        values, y = down[atoms % len(down)] * ((y >= 0) & (y < ny)), y.clip(0, ny - 1)
        if (allowed := self._grid.allowed) is not None:
            values *= allowed[y, x]
        top, left, _, _, stride = self._frames[home[atoms]].T[..., None]
        pixels = self._ends[home[atoms], None] + (y - top) * stride + (x - left)
        arrays = values.astype(search.real).ravel(), pixels.ravel(), size * np.arange(len(y) + 1)
        return to_lines, sparse.csc_matrix(arrays, (self._ends[-1], len(y)))

    def __call__(self, batch: int, flux: Array) -> Array:
        real, count, space = self._search.real, flux.shape[1], self._search.workspace
        atoms, seen = np.zeros((2, len(flux), BATCH), flux.dtype)
        lines = space.private_scratch("lines", (len(self._down[0]) - 1, 2 * BATCH), real)
        pixels = space.private_scratch("boxes", (self._ends[-1], BATCH), flux.dtype)
        atoms[:, :count], lines[:], pixels[:] = flux, 0, 0
        _subtract(*self._across, atoms.view(real), lines, False)
        _subtract(*self._down, lines, pixels.view(real), False)
        parts = np.split(pixels, self._ends[1:-1])
        for (*_, ny, nx, _), shape, part in zip(self._frames, self._padded, parts, strict=True):
            part = part.reshape(ny, -1, BATCH)[:, :nx, :count]
            _convolve(part, self._transforms[batch][shape], space)
        space.storage.release()
        lines.fill(0)
        _subtract(*self._down, lines, pixels.view(real), True)
        _subtract(*self._across, seen.view(real), lines, True)
        return seen[:, :count]


def _arrays(matrix: Any) -> tuple[Array, Array, Array]:
    return matrix.indptr.astype(np.intp), matrix.indices.astype(np.int32), matrix.data


def _convolve(part: Array, transform: Array, space: Workspace) -> None:
    """In place. Rows are filtered a few at a time, within the cache."""
    (ny, nx, count), (height, width, _) = part.shape, transform.shape
    tall = space.private_scratch("tall box", (height, nx | 1, count), part.dtype)[:, :nx]
    tall[:ny], tall[ny:] = part, 0
    fft.c2c(tall, axes=(0,), out=tall)
    step = max(_IN_CACHE // (width * count), 1)
    for rows in (slice(top, top + step) for top in range(0, height, step)):
        wide = space.private_scratch("wide box", transform[rows].shape, part.dtype)
        wide[:, :nx], wide[:, nx:] = tall[rows], 0
        fft.c2c(wide, axes=(1,), out=wide)
        _multiply(wide.reshape(-1).view(transform.dtype), transform[rows].reshape(-1))
        tall[rows] = fft.c2c(wide, axes=(1,), forward=False, out=wide)[:, :nx]
    part[:] = fft.c2c(tall, axes=(0,), forward=False, out=tall)[:ny]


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
