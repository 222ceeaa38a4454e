"""What a channel shows at the sites, for given fluxes of theirs: quickly, and nearly exactly.

The cost follows the emission. Gaussians are convolved in boxes around them, with the points that
lie there. Other points meet in pairs, through the PSF's values between them. Only far sidelobes are
left out, and the next cycle makes up for them.
"""

import math

import numpy as np

from polclean.engine.algorithms.fit.points import tree_of
from polclean.engine.algorithms.spectral.design import Design, Seen
from polclean.engine.algorithms.spectral.prior import GaussianSites
from polclean.engine.algorithms.spectral.search import Channels
from polclean.engine.instrument import islands
from polclean.engine.instrument.convolution import padded_shape
from polclean.engine.instrument.islands import Box, Islands
from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.plane import PlaneState

#: So many pairs of points, the nearest, cost a small part of a convolution of this many pixels.
_PIXELS_PER_PAIR = 1000
#: Pairs within this many beams always count.
_NEAR = 8
#: Boxes are used if their FFTs have at most this part of the pixels of the image's own.
_SAVING = 0.5


class QuickResponse:
    def __init__(self, channels: Channels, design: Design, boxes: list[Box], pairs: Array) -> None:
        self._design, search = design, channels.search
        self._islands = [
            Islands(plane.psf, boxes, plane.residual, search.workspace)
            for plane in (search.each() if boxes else ())
        ]
        self._pairs, self._is_boxed = pairs, np.zeros(0, bool)
        if stencils := design.stencils:
            homes = _homes(design, boxes)
            self._is_boxed = homes >= 0
            first, second = homes[pairs.T]
            self._pairs = pairs = pairs[(first != second) | (first < 0)]
            offsets = stencils.corners[pairs[:, 0]] - stencils.corners[pairs[:, 1]]
            lags = _lags(stencils.profiles, pairs).astype(search.real)
            #: [channel, pair, what is read, what is drawn]: the point itself, and its two slopes.
            self._values = np.zeros((search.count, len(pairs), 3, 3), search.real)
            for plane, values in zip(search.each(), self._values, strict=True):
                arrays = plane.psf.pixels, offsets + plane.psf.centre, lags, values
                search.workspace.over_rows(_between, (len(pairs), 1 << 11), *arrays)

    @classmethod
    def of(cls, channels: Channels, design: Design) -> "QuickResponse | None":
        """None if it would save little, or leave out too much."""
        search, psf = channels.search, channels.psf
        if not all(plane.convolver.is_one_psf for plane in search.planes):
            return None
        whole = math.prod(padded_shape(search.shape, search.typical.psf.reach))
        side = islands.tile_side(psf)
        tiles = np.zeros([-(-n // side) for n in search.shape], bool)
        for sites in design.parts:
            if isinstance(sites, GaussianSites) and sites.scale.smoother:
                reach = len(sites.scale.smoother.taps) // 2
                _mark(tiles, np.column_stack([sites.y, sites.x]) * sites.scale.step, reach, side)
        places = design.stencils.middles if design.stencils else np.empty((0, 2), np.intp)
        pairs, are_all = _pairs(places, whole // _PIXELS_PER_PAIR, _NEAR * psf.lobe_width)
        parts = len(places) + np.count_nonzero(tiles) * (side / psf.lobe_width) ** 2
        is_exact = are_all and not tiles.any()
        # The channels' far sidelobes differ, and so they average out.
        mean_square = search.typical.psf.mean_square / math.sqrt(search.count)
        if not (is_exact or islands.are_apart(parts, mean_square)):
            _mark(tiles, places, design.stencils.size // 2 if design.stencils else 0, side)
            y, x = np.nonzero(tiles)
            tiles[y.min() : y.max() + 1, x.min() : x.max() + 1] = True
        boxes = islands.boxes_of(tiles, side, search.shape)
        return (
            cls(channels, design, boxes, pairs) if islands.cost(boxes) <= _SAVING * whole else None
        )

    def __call__(self, index: int, plane: PlaneState, flux: Array, moments: Array | None) -> Seen:
        design, count = self._design, len(self._is_boxed)
        if moments is None:
            moments = np.zeros((count, 2), plane.dtype)
        if self._islands:
            boxed = flux.copy()
            boxed[:count] *= self._is_boxed
            drawn = plane.draw(design.drawn(boxed, moments * self._is_boxed[:, None], index))
            values, slopes = design.read(self._islands[index].convolve(drawn), plane)
            values[:count] *= self._is_boxed
            slopes *= self._is_boxed[:, None]
        else:
            values, slopes = np.zeros_like(flux), np.zeros_like(moments)
        if count:
            _add_pairs(self._pairs, self._values[index], flux, moments, values, slopes)
        return values, slopes


def _mark(tiles: Array, places: Array, reach: int, side: int) -> None:
    """Set the tiles that are within `reach` pixels of these."""
    low, high = np.maximum(places - reach, 0) // side, (places + reach) // side + 1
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


def _homes(design: Design, boxes: list[Box]) -> Array:
    """The box that holds all of each point's pixels, or −1."""
    assert design.stencils
    shape, size = design.shape, design.stencils.size
    first = design.stencils.corners.clip(0)
    last = np.minimum(design.stencils.corners + size, shape)
    homes = np.full(len(first), -1)
    for number, (y, x) in enumerate(boxes):
        homes[((first >= (y.start, x.start)) & (last <= (y.stop, x.stop))).all(axis=1)] = number
    return homes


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
def _add_pairs(
    pairs: Array, between: Array, flux: Array, moments: Array, values: Array, slopes: Array
) -> None:
    """A PSF that real uv coverage gives is symmetric, so each pair serves both ways."""
    for n in range(len(pairs)):
        for way in range(1 + (pairs[n, 0] != pairs[n, 1])):
            read, drawn = pairs[n, way], pairs[n, 1 - way]
            m = between[n].T if way else between[n]
            a, y, x = flux[drawn], moments[drawn, 0], moments[drawn, 1]
            values[read] += m[0, 0] * a + m[0, 1] * y + m[0, 2] * x
            slopes[read, 0] += m[1, 0] * a + m[1, 1] * y + m[1, 2] * x
            slopes[read, 1] += m[2, 0] * a + m[2, 1] * y + m[2, 2] * x
