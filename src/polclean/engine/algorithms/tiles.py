"""The component loop of Högbom and Clark, on tiles that are updated only when they could matter.

Each tile has an upper bound on its peak. A new component raises the bound by its flux times the
PSF's largest value over that tile, which costs one addition. Only a tile whose bound passes the
best known peak has its outstanding components subtracted. So the components are exactly those
of the plain loop, while empty sky is left to one convolution at the end of the cycle.
"""

import math
from collections.abc import Sequence

import numpy as np

from polclean.engine.instrument.psf import BORDER, Psf
from polclean.engine.interface import Array
from polclean.engine.jit import LANES, kernel, larger, subtract_lanes
from polclean.engine.significance.search import PlaneSearch
from polclean.engine.sky.components import Components

TILE = LANES
_AREA = TILE * TILE
#: Bytes of tiles held at once. A cycle ends when it needs a tile that did not fit.
TILE_MEMORY = 1 << 28
#: A cycle returns after about this many tile operations, a fraction of a second.
_WORK = 1 << 23
#: It also returns when tiles this many components behind have cost that much for every tile:
#: a convolution then brings them all up to date more cheaply.
_OVERDUE = 64
#: A cycle returns when its peak has risen by this factor, so that the stopping rules see it.
_RISE = 1.2


class TileLoop:
    """Finds components with the given PSFs, one per plane of the search."""

    def __init__(self, search: PlaneSearch, psfs: Sequence[Psf]) -> None:
        self._search = search
        if search.count == 1:
            self._psfs, centre = psfs[0].bordered[None], psfs[0].centre
        else:
            centre = joint_reach(psfs)
            border = (BORDER, BORDER)
            self._psfs = np.stack([np.pad(psf.patch(*centre), border) for psf in psfs])
        self._centre = np.array(centre) + BORDER
        self._envelope, self._envelope_centre = _envelope(self._psfs, self._centre, search.shape)

    def run(
        self, gain: float, stop: float, count: int, exact: bool
    ) -> tuple[list[Components], int]:
        """Take up to `count` components, until the peak is at or below `stop` Jy.

        Unless `exact`, tiles that start below `stop` are ignored. Returns each plane's components
        and the number of iterations; the planes are not changed.
        """
        search = self._search
        least = math.sqrt(search.power_at(stop))
        peaks = np.sqrt(tile_peaks(search.power))
        chosen = np.flatnonzero(peaks > 0 if exact else peaks >= min(least, peaks.max()))
        chosen = chosen[np.argsort(-peaks.flat[chosen], kind="stable")]
        corners = TILE * np.array(np.divmod(chosen, peaks.shape[1]))
        values, weights, steepness = self._gather(corners)
        count = min(count, max(1, TILE_MEMORY // 64 // search.count), 1 << 16)
        where = np.empty((count, 2), np.intp)
        flux = np.empty((count, search.count, 2), search.real)
        done = _find_components(
            (values, weights, corners, peaks.flat[chosen], steepness),
            (self._psfs, self._centre, self._envelope, self._envelope_centre),
            search.planes[0].noise.metric,
            np.array([gain, least], search.real),
            _OVERDUE * peaks.size if exact else _WORK,
            where,
            flux,
        )
        pixels, slot = np.unique(where[:done] @ (search.shape[1], 1), return_inverse=True)
        summed = np.zeros((len(pixels), len(search.planes)), complex)
        np.add.at(summed, slot, flux[:done, :, 0] + 1j * flux[:done, :, 1])
        y, x = np.divmod(pixels, search.shape[1])
        return [
            Components(y, x, (summed[:, k] / search.scale(plane)).astype(plane.dtype))
            for k, plane in enumerate(search.planes)
        ], done

    def _gather(self, corners: Array) -> tuple[Array, Array, Array]:
        """Copy the first tiles that fit. Also say how fast each tile's peak can change with R."""
        search, channels = self._search, len(self._search.planes)
        loaded = min(
            corners.shape[1],
            max(1, TILE_MEMORY // (3 * search.count * _AREA * search.real.itemsize)),
        )
        values = search.workspace.scratch("tiles", (loaded, channels, 2, _AREA), search.real)
        weights = search.workspace.scratch("tile weights", (loaded, channels, _AREA), search.real)
        for k, plane in enumerate(search.each()):
            scale = search.real.type(search.scale(plane))
            arrays = plane.residual, plane.noise.weight, plane.allowed, search.power
            search.workspace.over_rows(
                _gather, (loaded, 2 * _AREA), *arrays, scale, corners, k, values, weights
            )
        heaviest = np.ones(corners.shape[1], search.real)
        if any(len(plane.noise.weight) > 1 for plane in search.planes):
            heaviest[:loaded] = weights.reshape(loaded, -1).max(axis=1)
        return (
            values,
            weights,
            np.sqrt(heaviest) * search.real.type(_steepness(search.planes[0].noise.metric)),
        )


def joint_reach(psfs: Sequence[Psf]) -> tuple[int, int]:
    """The half-sizes of a centred patch that holds each of the PSFs."""
    reaches = [psf.reach for psf in psfs]
    return max(max(reach[:2]) for reach in reaches), max(max(reach[2:]) for reach in reaches)


def tile_peaks(image: Array) -> Array:
    """The largest absolute value in each tile of a real image."""
    peaks = np.zeros([-(-n // TILE) for n in image.shape], image.dtype)
    _tile_peaks(image, 0, 0, peaks)
    return peaks


def _envelope(psfs: Array, centre: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The largest |B| between any pixels of two tiles, by their offset; and where offset 0 is.

    It covers every offset within an image of this shape.
    """
    shift = -centre % TILE + 2 * TILE
    peaks = np.zeros((psfs.shape[1:] + shift) // TILE + 3, psfs.dtype)
    for psf in psfs:
        _tile_peaks(psf, shift[0], shift[1], peaks)
    peaks[1:] = np.maximum(peaks[1:], peaks[:-1])
    peaks[:, 1:] = np.maximum(peaks[:, 1:], peaks[:, :-1])
    margin = np.array(shape) // TILE + 1
    return np.pad(peaks, np.column_stack([margin, margin])), (centre + shift) // TILE + margin


def _steepness(metric: Array) -> float:
    """The largest gradient of |R|·ξ/ξ(θ) in the Q-U plane, with a little to spare for rounding."""
    if not len(metric):
        return 1.001
    angle = np.linspace(0, np.pi, 4096)
    cos, sin = np.cos(angle), np.sin(angle)
    radial = (metric[0] * cos**2 + metric[1] * sin**2 + 2 * metric[2] * cos * sin) ** -0.5
    return 1.01 * float(np.hypot(radial, np.gradient(radial, angle)).max())


@kernel
def _tile_peaks(image: Array, shift_y: int, shift_x: int, peaks: Array) -> None:
    line = np.zeros(peaks.shape[1] * TILE, image.dtype)
    for y in range(len(image)):
        source, target = image[y], line[shift_x:]
        for x in range(len(source)):
            target[x] = larger(target[x], abs(source[x]))
        if (y + shift_y) % TILE == TILE - 1 or y == len(image) - 1:
            out = peaks[(y + shift_y) // TILE]
            for x in range(len(line)):
                out[x // TILE] = larger(out[x // TILE], line[x])
                line[x] = 0


@kernel
def _gather(
    start: int,
    stop: int,
    residual: Array,
    weight: Array,
    allowed: Array,
    power: Array,
    scale: float,
    corners: Array,
    channel: int,
    values: Array,
    weights: Array,
) -> None:
    ny, nx = residual.shape
    zero = weight.dtype.type(0)
    for t in range(start, stop):
        top, left = corners[0, t], corners[1, t]
        rows, columns = min(TILE, ny - top), min(TILE, nx - left)
        if rows < TILE or columns < TILE:
            for i in range(_AREA):
                values[t, channel, 0, i] = values[t, channel, 1, i] = weights[t, channel, i] = zero
        for row in range(rows):
            y, first = np.uintp(top + row), np.uintp(row * TILE)
            weight_y = y if len(weight) > 1 else np.uintp(0)
            allowed_y = y if len(allowed) > 1 else np.uintp(0)
            for column in range(np.uintp(columns)):
                x, at = np.uintp(left) + column, first + column
                searched = allowed[allowed_y, x] & (power[y, x] > zero)
                values[t, channel, 0, at] = scale * residual[y, x].real
                values[t, channel, 1, at] = scale * residual[y, x].imag
                weights[t, channel, at] = weight[weight_y, x] * np.uint8(searched)


@kernel
def _find_components(
    tiles: tuple[Array, Array, Array, Array, Array],
    beam: tuple[Array, Array, Array, Array],
    metric: Array,
    levels: Array,
    patience: int,
    where: Array,
    flux: Array,
) -> int:
    """Fill `where` and `flux` with components, and return how many there are."""
    values, weights, corners, bounds, steepness = tiles
    psfs, centre, envelope, envelope_centre = beam
    gain, least = levels[0], levels[1]
    channels, height, width = psfs.shape
    zero, tiny = values.dtype.type(0), values.dtype.type(1e-30)
    applied = np.zeros(len(values), np.intp)
    powers = np.zeros((2, _AREA), values.dtype)
    done = work = overdue = best = best_row = 0
    lowest, best_power = bounds[0], zero
    in_envelope = corners[0] // TILE * envelope.shape[1] + corners[1] // TILE
    while done < len(where) and work < _WORK:
        # The last winner goes first, as it sets a high bar for the others.
        peak, first = -values.dtype.type(1), best
        for turn in range(-1, len(bounds)):
            t = first if turn < 0 else turn
            if bounds[t] <= peak and turn >= 0:
                continue
            if t >= len(values) or overdue > patience:
                return done
            if done - applied[t] > _OVERDUE:
                overdue += done - applied[t]
            for n in range(applied[t], done):
                y = corners[0, t] - where[n, 0] + centre[0]
                x = corners[1, t] - where[n, 1] + centre[1]
                if 0 <= y <= height - TILE and 0 <= x <= width - TILE:
                    for k in range(channels):
                        at, start = (t * channels + k) * 2 * _AREA, (k * height + y) * width + x
                        flux_qu = flux[n, k, 0], flux[n, k, 1]
                        for row in range(TILE):
                            to, source = at + row * TILE, start + row * width
                            subtract_lanes(values, (to, to + _AREA), psfs, source, flux_qu)
            work += (done - applied[t] + 2) * channels
            applied[t] = done
            spare, top = 1 - best_row, zero
            for i in range(_AREA):
                powers[spare, i] = zero
            for k in range(channels):
                if len(metric):
                    for i in range(_AREA):
                        q, u = values[t, k, 0, i], values[t, k, 1, i]
                        along = (
                            metric[0] * q * q + metric[1] * u * u + (metric[2] + metric[2]) * q * u
                        )
                        power = q * q + u * u
                        powers[spare, i] += weights[t, k, i] * power * (power / (along + tiny))
                else:
                    for i in range(_AREA):
                        q, u = values[t, k, 0, i], values[t, k, 1, i]
                        powers[spare, i] += weights[t, k, i] * (q * q + u * u)
            for i in range(_AREA):
                top = larger(top, powers[spare, i])
            bounds[t] = np.sqrt(top)
            if bounds[t] > peak:
                peak, best, best_row, best_power = bounds[t], t, spare, top
        lowest = min(lowest, peak)
        if done and not least < peak <= _RISE * lowest:
            break
        # The first pixel at the peak, as a reduction with no load that waits on the last step.
        pixel = _AREA - 1
        for i in range(_AREA):
            pixel = min(pixel, i if powers[best_row, i] >= best_power else _AREA)
        y, x = corners[0, best] + pixel // TILE, corners[1, best] + pixel % TILE
        where[done, 0], where[done, 1] = y, x
        size = zero
        for k in range(channels):
            step = gain if weights[best, k, pixel] > 0 else zero
            q, u = step * values[best, k, 0, pixel], step * values[best, k, 1, pixel]
            flux[done, k, 0], flux[done, k, 1] = q, u
            size += q * q + u * u
        size = np.sqrt(size)
        done += 1
        row, column = envelope_centre[0] - y // TILE, envelope_centre[1] - x // TILE
        sidelobes = envelope.reshape(-1)[row * envelope.shape[1] + column :]
        for t in range(len(bounds)):
            bounds[t] += size * steepness[t] * sidelobes[np.uintp(in_envelope[t])]
        work += len(bounds) // 8
    return done
