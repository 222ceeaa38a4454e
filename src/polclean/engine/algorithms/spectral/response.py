"""What a channel shows at the sites, for given fluxes of theirs: quickly, and nearly exactly.

The cost follows the emission. Gaussians are convolved in boxes around them, with the points that
lie there. Other points meet in pairs, through the PSF's values between them. Only far sidelobes are
left out, and the next cycle makes up for them. Wide Gaussians would need large boxes, and are
served by the `coarse` grid.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from polclean.engine.algorithms.fit.points import tree_of
from polclean.engine.algorithms.spectral import coarse
from polclean.engine.algorithms.spectral.bins import Bins
from polclean.engine.algorithms.spectral.boxes import Boxes, Grid, Patches, homes, patches_of
from polclean.engine.algorithms.spectral.design import Design
from polclean.engine.algorithms.spectral.prior import GaussianSites
from polclean.engine.algorithms.spectral.search import Channels
from polclean.engine.instrument import islands
from polclean.engine.instrument.convolution import padded_shape
from polclean.engine.instrument.islands import Box
from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.significance.search import PlaneSearch
from polclean.engine.sky.interpolation import Stencils

#: So many pairs of points, the nearest, cost a small part of a convolution of this many pixels.
_PIXELS_PER_PAIR = 1000
#: Pairs within this many beams always count.
_NEAR = 8
#: Boxes are used if all their FFTs are no larger than the image's, and none is larger than this.
_MOST_PIXELS = 1 << 20
#: Noise puts a few faint components at any depth. The bins need not serve this part at either end.
_STRAYS = 0.01
#: The coarse grid is used if the boxes then cost at most this part of what they would without it.
_SAVING = 0.5


@dataclass(frozen=True)
class Layout:
    """Where the atoms are convolved."""

    boxes: list[Box]
    #: The coarse grid's step and its one box, if wide Gaussians are left to it.
    step: int = 0
    around_all: Box | None = None

    @property
    def sizes(self) -> list[int]:
        """Those of the FFTs."""
        boxes = [*self.boxes, self.around_all] if self.around_all else self.boxes
        return [math.prod(islands.padded(box)) for box in boxes]


class QuickResponse:
    """A `design.Response`."""

    def __init__(
        self, channels: Channels, design: Design, layout: Layout, pairs: Array, bins: Bins
    ) -> None:
        search, self._pairs, self.bins, step = channels.search, pairs, bins, layout.step
        patches, allowed = list(patches_of(design)), search.typical.allowed
        whole = [plane.psf for plane in search.planes]
        grid = Grid(search.shape, whole, allowed if len(allowed) > 1 else None)
        self._levels = []
        if layout.around_all:
            smooth = channels.smooth_parts(step)
            sharp = [coarse.SharpPart(*both, step) for both in zip(whole, smooth, strict=True)]
            grid, wide = (
                Grid(search.shape, sharp),
                Grid(coarse.shape_of(search.shape, step), smooth),
            )
            coarsened = [_coarsened(one, search.shape, step) for one in patches]
            self._levels.append(Boxes(search, wide, coarsened, [layout.around_all], bins))
        if layout.boxes:
            self._levels.append(Boxes(search, grid, patches, layout.boxes, bins))
        #: The atoms of each point.
        self._atoms = np.arange(design.points)[:, None] + design.atoms * np.array([0, 1, 1])
        self._atoms -= design.points * np.array([0, 2, 1])
        if design.stencils:
            first, second = homes(patches[0], layout.boxes, search.shape)[pairs.T]
            self._pairs = pairs = pairs[(first != second) | (first < 0)]
            #: [channel, pair, what is read, what is drawn]: the point itself, and its two slopes.
            self._values = _of_pairs(search, whole, patches, pairs)
            if layout.around_all:
                self._values -= _of_pairs(search, smooth, coarsened, pairs)
            for middle in np.flatnonzero(bins.gains > 1):
                shares = bins.shares(int(middle))
                self._values[middle] = sum(part * self._values[n] for n, part in shares)

    @classmethod
    def of(cls, channels: Channels, design: Design, is_bright: Array) -> "QuickResponse | None":
        """None if it would save little, or leave out too much. `is_bright` is by component."""
        search = channels.search
        if not channels.are_alike:
            return None
        whole = math.prod(padded_shape(search.shape, search.typical.psf.reach))
        places = design.stencils.corners if design.stencils else np.empty((0, 2), np.intp)
        pairs, are_all = _pairs(places, whole // _PIXELS_PER_PAIR, _NEAR * channels.psf.lobe_width)
        layout = min(
            _layouts(channels, design, places, are_all),
            key=lambda one: sum(one.sizes) / (_SAVING if one.step else 1),
        )
        if not layout.sizes:  # Pairs cost little in any case, and are exact in single channels.
            return cls(channels, design, layout, pairs, design.bins)
        low, high = np.quantile(design.indices, (_STRAYS, 1 - _STRAYS))
        counted = design.indices[is_bright | (design.indices >= low) & (design.indices <= high)]
        bins = Bins(channels.basis.hz, channels.weights, channels.basis.turns(counted))
        cost = sum(layout.sizes) * np.count_nonzero(bins.gains) / search.count
        if cost > whole or max(layout.sizes) > _MOST_PIXELS:
            return None
        return cls(channels, design, layout, pairs, bins)

    def __call__(self, batch: int, flux: Array) -> Array:
        seen = np.zeros(flux.shape, flux.dtype)
        for level in self._levels:
            seen += level(batch, flux)
        if len(self._pairs):
            _add_pairs(self._atoms[self._pairs], self._values, self.bins.batches[batch], flux, seen)
        return seen


def _layouts(
    channels: Channels, design: Design, places: Array, are_all_paired: bool
) -> Iterator[Layout]:
    """Without a coarse grid, and then with one for each width of Gaussian."""
    search, psf = channels.search, channels.psf
    squares = [(corners, down.shape[1]) for corners, down, _ in patches_of(design)]
    gaussians = squares[1:-2] if design.stencils else squares
    smoothers = (one.scale.smoother for one in design.parts if isinstance(one, GaussianSites))
    steps = [coarse.step_for(smoother.sigma) for smoother in smoothers if smoother]
    useful = [own for own, (at, _) in zip(steps, gaussians, strict=True) if own > 1 and len(at)]
    side = islands.tile_side(psf)
    mean_square = search.typical.psf.mean_square * channels.coherence / search.count
    # A mask gives a Gaussian high frequencies. The image's edge gives it few, which are left out.
    for step in [0, *(useful if len(search.typical.allowed) == 1 else ())]:
        tiles = np.zeros([-(-n // side) for n in search.shape], bool)
        for own, (corners, size) in zip(steps, gaussians, strict=True):
            if not 0 < step <= own:
                _mark(tiles, corners, size, side)
        parts = len(places) + np.count_nonzero(tiles) * (side / psf.lobe_width) ** 2
        is_exact = are_all_paired and not tiles.any()
        if not (is_exact or islands.are_apart(parts, mean_square)):
            _mark(tiles, places, Stencils.size, side)
            y, x = np.nonzero(tiles)
            tiles[y.min() : y.max() + 1, x.min() : x.max() + 1] = True
        around_all = _around(squares, search.shape, step) if step else None
        yield Layout(islands.boxes_of(tiles, side, search.shape), step, around_all)


def _around(squares: list[tuple[Array, int]], shape: tuple[int, ...], step: int) -> Box:
    """The box of the coarse grid that holds all these squares of pixels."""
    footprints = [coarse.footprint(*one, step) for one in squares]
    first = np.concatenate([corners for corners, _ in footprints]).min(axis=0).clip(0)
    last = np.concatenate([corners + size for corners, size in footprints]).max(axis=0)
    (top, left), (bottom, right) = first.tolist(), last.clip(0, coarse.shape_of(shape, step))
    return slice(top, int(bottom)), slice(left, int(right))


def _coarsened(patches: Patches, shape: tuple[int, ...], step: int) -> Patches:
    corners, *profiles = patches
    down, across = (coarse.profiles_of(corners[:, n], profiles[n], shape[n], step) for n in (0, 1))
    return coarse.footprint(corners, profiles[0].shape[1], step)[0], down, across


def _of_pairs(
    search: PlaneSearch, psfs: Sequence[Psf], patches: list[Patches], pairs: Array
) -> Array:
    (corners, down, across), *_, (_, down_slope, _), (_, _, across_slope) = patches
    profiles = np.transpose([[down, down_slope], [across, across_slope]], (2, 0, 1, 3))
    offsets = corners[pairs[:, 0]] - corners[pairs[:, 1]]
    lags = _lags(np.ascontiguousarray(profiles), pairs).astype(search.real)
    values = np.zeros((search.count, len(pairs), 3, 3), search.real)
    for _, psf, own in zip(search.each(), psfs, values, strict=True):
        arrays = psf.pixels, offsets + psf.centre, lags, own
        search.workspace.over_rows(_between, (len(pairs), 1 << 11), *arrays)
    return values


def _mark(tiles: Array, corners: Array, size: int, side: int) -> None:
    """Set the tiles that hold these squares of pixels."""
    low, high = corners.clip(0) // side, (corners + size - 1) // side + 1
    _fill(tiles, np.column_stack([low, high]).astype(np.intp))


@kernel
def _fill(tiles: Array, boxes: Array) -> None:
    for n in range(len(boxes)):
        tiles[boxes[n, 0] : boxes[n, 2], boxes[n, 1] : boxes[n, 3]] = True


def _pairs(places: Array, wanted: int, near: float) -> tuple[Array, bool]:
    """[pair, 2], with each point's with itself; and whether these are all that there are."""
    if (count := len(places)) * (count + 1) // 2 <= max(wanted, 1):
        return np.column_stack(np.triu_indices(count)), True
    reach = math.sqrt(2 * wanted * np.prod(np.ptp(places, axis=0) + 1.0) / math.pi) / count
    others = tree_of(places).query_pairs(max(reach, near), output_type="ndarray")
    return np.concatenate([np.tile(np.arange(count), (2, 1)).T, others]), False


@kernel
def _lags(profiles: Array, pairs: Array) -> Array:
    """[pair, axis, 2·(slope read) + (slope drawn), lag], from [point, axis, slope, pixel]."""
    size = profiles.shape[3]
    lags = np.zeros((len(pairs), 2, 4, 2 * size - 1))
    for n in range(len(pairs)):
        for axis in range(2):
            for kind in range(4):
                read = profiles[pairs[n, 0], axis, kind // 2]
                drawn = profiles[pairs[n, 1], axis, kind % 2]
                for i in range(size):
                    for j in range(size):
                        lags[n, axis, kind, i - j + size - 1] += read[i] * drawn[j]
    return lags


@kernel
def _between(start: int, stop: int, psf: Array, centres: Array, lags: Array, out: Array) -> None:
    size = lags.shape[3]
    rows = np.empty((4, size), psf.dtype)
    for n in range(start, stop):
        top, left = centres[n, 0] - size // 2, centres[n, 1] - size // 2
        first, last = max(-left, 0), min(psf.shape[1] - left, size)
        rows[:] = 0
        for y in range(max(-top, 0), min(len(psf) - top, size)):
            source = psf[top + y, left + first :]
            for kind in range(4):
                row, factor = rows[kind, first:], lags[n, 0, kind, y]
                for x in range(last - first):
                    row[x] += factor * source[x]
        for i in range(3):
            for j in range(3):
                row, across = rows[2 * (i == 1) + (j == 1)], lags[n, 1, 2 * (i == 2) + (j == 2)]
                total = psf.dtype.type(0)
                for x in range(size):
                    total += row[x] * across[x]
                out[n, i, j] = total


@kernel
def _add_pairs(atoms: Array, between: Array, channels: Array, flux: Array, out: Array) -> None:
    """A PSF that real uv coverage gives is symmetric, so each pair serves both ways."""
    for n in range(len(atoms)):
        for i in range(3):
            for j in range(3):
                read, drawn = atoms[n, 0, i], atoms[n, 1, j]
                for c in range(len(channels)):
                    out[read, c] += between[channels[c], n, i, j] * flux[drawn, c]
                    if atoms[n, 0, 0] != atoms[n, 1, 0]:
                        out[drawn, c] += between[channels[c], n, i, j] * flux[read, c]
