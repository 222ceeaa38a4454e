"""Linear convolution of components with a PSF: directly when they are few, else by FFT.

An FFT need only be as long as the image and the components' bounding box together. So a compact
source costs about a third of what a full field does.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from ducc0 import fft

from polclean.engine.instrument.psf import BORDER, Psf
from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.sky.components import Components
from polclean.engine.workspace import RESPONSE, Workspace

#: Columns transformed together. A strip stays in the cache from forward transform to inverse.
_STRIP = 32
#: Rows transformed together.
_BAND = 128
#: What an FFT convolution costs per padded pixel, in direct updates of one pixel.
_FFT_COST = 30
#: The box grows by this part of the image at least, since each growth costs half a convolution.
_GROWTH = 1 / 16


class Convolver(Protocol):
    """The instrument's response to a model."""

    #: The response near one component, for whatever needs the PSF's shape.
    psf: Psf
    #: Whether the response is the convolution with `psf` and nothing else.
    is_one_psf: bool
    #: Whether rotating the model in the Q-U plane rotates the response.
    is_isotropic: bool

    def convolve(self, model: Components | Array) -> Array:
        """Return the response, in scratch memory whose rows may be longer than the image's."""


def padded_shape(shape: tuple[int, ...], reach: tuple[int, ...]) -> tuple[int, int]:
    """The smallest fast FFT size at which nothing wraps round into the image."""
    return fft.good_size(shape[0] + max(reach[:2])), fft.good_size(shape[1] + max(reach[2:]))


@dataclass(frozen=True)
class _Span:
    """Along one axis: where components may be, and what that asks of the FFT."""

    #: The image's size, and the PSF's reach downwards and upwards.
    size: int
    reach: tuple[int, ...]
    start: int
    stop: int

    def holding(self, first: int, last: int) -> "_Span":
        step = math.ceil(_GROWTH * self.size)
        start, stop = first // step * step, min((last // step + 1) * step, self.size)
        return _Span(self.size, self.reach, min(start, self.start), max(stop, self.stop))

    @property
    def offsets(self) -> range:
        """Those of the PSF that lead from a component into the image."""
        down, up = self.reach
        return range(-min(down, self.stop - 1), min(up, self.size - 1 - self.start) + 1)

    @property
    def padded(self) -> int:
        below, above = self.start + self.offsets[0], self.stop + self.offsets[-1]
        return int(fft.good_size(max(self.size, self.size - below, above)))


class PsfConvolver:
    """Convolution with one PSF, whose transform is kept until components leave its box."""

    is_one_psf = is_isotropic = True

    def __init__(self, psf: Psf, shape: tuple[int, ...], workspace: Workspace) -> None:
        self.psf = psf
        self._shape = shape
        self._workspace = workspace
        self._largest = padded_shape(shape, psf.reach)
        self._dtype = np.result_type(psf.bordered.dtype, np.complex64)
        reaches = psf.reach[:2], psf.reach[2:]
        self._box = [_Span(n, reach, n, 0) for n, reach in zip(shape, reaches, strict=True)]
        self._transformed: list[_Span] = []
        #: The real images to convolve with, their transforms, and the memory that holds those.
        self._parts = [psf.pixels]
        self._transforms: list[Array] = []
        self._memory: list[Array] = []
        self._footprint = math.prod(map(min, shape, psf.pixels.shape))
        self._few = _FFT_COST * math.prod(self._largest) // self._footprint

    def convolve(self, model: Components | Array) -> Array:
        ny, nx = self._shape
        # Rows a power of two apart would share cache sets.
        out = self._workspace.scratch(RESPONSE, (ny, self._largest[1] + 8), self._dtype)
        if isinstance(model, Components) and len(model) <= self._few:
            y, x = self.psf.centre
            corners = model.y - y, model.x - x
            arguments = out, nx, *corners, model.flux, self.psf.bordered
            updates_per_row = nx + len(model) * self._footprint // ny
            self._workspace.over_rows(_add_shifted, (ny, updates_per_row), *arguments)
        else:
            self._by_fft(model, out)
        return out

    def _by_fft(self, model: Components | Array, out: Array) -> None:
        """Transform only the rows that hold components, and invert only the image's rows."""
        rows, columns = self._pack_rows(model, out)
        if not len(rows):
            out.fill(0)
            return
        self._prepare(rows, columns)
        space, (height, width) = self._workspace, (span.padded for span in self._box)

        def forward(start: int, stop: int) -> None:
            band = out[start:stop, :width]
            fft.c2c(band, axes=(1,), out=band)

        def filter_columns(start: int, stop: int) -> None:
            strip = space.private_scratch("strip", (height, 2 * (stop - start)), self._dtype)
            _take_columns(out, rows, start, stop, width, strip)
            fft.c2c(strip, axes=(0,), out=strip)
            self._filter(strip, start // _STRIP)
            fft.c2c(strip, axes=(0,), forward=False, out=strip)
            _put_columns(strip, start, stop, width, out)

        def inverse(start: int, stop: int) -> None:
            band = out[start:stop, :width]
            fft.c2c(band, axes=(1,), forward=False, out=band)

        space.spread(forward, len(rows), _BAND)
        space.spread(filter_columns, width // 2 + 1, _STRIP)
        space.spread(inverse, len(out), _BAND)

    def _prepare(self, *places: Array) -> None:
        """Have transforms that serve components in these rows and columns."""
        pairs = zip(self._box, places, strict=True)
        box = [span.holding(int(at.min()), int(at.max())) for span, at in pairs]
        if box == self._transformed:
            return
        if not self._memory:
            size = math.prod(_transform_shape(*self._largest))
            self._memory = [
                self._workspace.storage.zeros((size,), self._dtype) for _ in self._parts
            ]
        self._box = self._transformed = box
        self._transforms = list(map(self._make_transform, self._parts, self._memory))
        if self._few > 0:
            self._few = _FFT_COST * box[0].padded * box[1].padded // self._footprint

    def _filter(self, strip: Array, number: int) -> None:
        """`strip` holds the transform of the model, and beside it that of its conjugate."""
        _multiply(strip, self._transforms[0][number])

    def _pack_rows(self, model: Components | Array, out: Array) -> tuple[Array, Array]:
        """Put the model's occupied rows first in `out`. Return them, and the occupied columns."""
        if isinstance(model, Components):
            rows, packed = np.unique(model.y, return_inverse=True)
            out[: len(rows)] = 0
            out[packed, model.x] = model.flux
            return rows, model.x
        rows, columns = np.empty(len(model), np.intp), np.zeros(model.shape[1], bool)
        return rows[: _pack_occupied(model, out, rows, columns)], np.flatnonzero(columns)

    def _make_transform(self, pixels: Array, memory: Array) -> Array:
        """The PSF's transform for kx ≥ 0, scaled for the round trip, as [strip, ky, kx].

        The PSF is real, so column -kx is filtered by conjugating it and using column kx.
        """
        space, (height, width) = self._workspace, (span.padded for span in self._box)
        y, x = (-span.offsets[0] for span in self._box)
        (top, left), (ny, nx) = self.psf.centre, (len(span.offsets) for span in self._box)
        pixels = pixels[top - y :, left - x :][:ny, :nx]
        strips, *_ = shape = _transform_shape(height, width)
        transform = memory[: math.prod(shape)].reshape(shape)
        transform[:, ny - y : height - y] = 0
        scale = 1 / (height * width)

        def along_rows(start: int, stop: int) -> None:
            band = np.zeros((stop - start, width), pixels.dtype)
            band[:, : pixels.shape[1] - x] = pixels[start:stop, x:]
            band[:, width - x :] = pixels[start:stop, :x]
            half = np.zeros((len(band), strips * _STRIP), self._dtype)
            fft.r2c(band * scale, axes=(1,), out=half[:, : width // 2 + 1])
            transform[:, np.arange(start, stop) - y] = half.reshape(-1, strips, _STRIP).swapaxes(
                0, 1
            )

        def along_columns(start: int, stop: int) -> None:
            fft.c2c(transform[start:stop], axes=(1,), out=transform[start:stop])

        space.spread(along_rows, len(pixels), _BAND)
        space.spread(along_columns, strips, 1)
        return transform


def _transform_shape(height: int, width: int) -> tuple[int, int, int]:
    return width // 2 // _STRIP + 1, height, _STRIP


class TwoPartConvolver(PsfConvolver):
    """B ⋆ C + B′ ⋆ conj(C), or B ⋆ C + B′ ⋆ iC, for real B and B′, in one pass.

    The first is the response of Q and U with PSFs B + B′ and B − B′. The second is that of the
    complex PSF B + iB′.
    """

    is_one_psf = False

    def __init__(
        self,
        psf: Psf,
        second: Array,
        conjugates: bool,
        shape: tuple[int, ...],
        workspace: Workspace,
    ) -> None:
        """`second` is B′, on the grid of `psf.pixels`."""
        super().__init__(psf, shape, workspace)
        self._parts.append(second)
        self._conjugates = conjugates
        self.is_isotropic = not conjugates
        self._few = -1

    def _filter(self, strip: Array, number: int) -> None:
        first, second = self._transforms
        _mix(strip, first[number], second[number], self._conjugates)


@kernel
def _add_shifted(
    start: int, stop: int, out: Array, nx: int, top: Array, left: Array, flux: Array, psf: Array
) -> None:
    """out = Σ flux · (the PSF with its corner at (top, left)), one cached row at a time."""
    height, width = psf.shape[0] - 2 * BORDER, psf.shape[1] - 2 * BORDER
    q, u = np.empty(nx, psf.dtype), np.empty(nx, psf.dtype)
    for y in range(start, stop):
        for x in range(nx):
            q[x] = u[x] = 0
        for i in range(len(flux)):
            if 0 <= y - top[i] < height:
                first, last = max(left[i], 0), min(left[i] + width, nx)
                source = psf[y - top[i] + BORDER, first - left[i] + BORDER :]
                part_q, part_u = q[first:last], u[first:last]
                flux_q, flux_u = flux[i].real, flux[i].imag
                for x in range(last - first):
                    part_q[x] += flux_q * source[x]
                    part_u[x] += flux_u * source[x]
        row = out[y]
        for x in range(nx):
            row[x] = complex(q[x], u[x])


@kernel
def _pack_occupied(image: Array, out: Array, rows: Array, columns: Array) -> int:
    count = 0
    for y in range(len(image)):
        source, target = image[y], out[count]
        occupied = False
        for x in range(len(source)):
            occupied |= (source[x].real != 0) | (source[x].imag != 0)
        if occupied:
            for x in range(len(source)):
                target[x] = source[x]
                columns[x] |= (source[x].real != 0) | (source[x].imag != 0)
            padding = target[len(source) :]
            for x in range(len(padding)):
                padding[x] = 0
            rows[count] = y
            count += 1
    return count


@kernel
def _take_columns(
    packed: Array, rows: Array, start: int, stop: int, width: int, strip: Array
) -> None:
    """Fill the strip with columns kx = start..stop, and beside them conj of columns -kx."""
    count, filled = stop - start, 0
    for y in range(len(strip)):
        target = strip[y]
        if filled == len(rows) or rows[filled] != y:
            for x in range(len(target)):
                target[x] = 0
        else:
            source, mirror = packed[filled, start:], packed[filled, width - stop + 1 :]
            for x in range(count):
                target[x] = source[x]
            for x in range(count):
                target[np.uintp(2 * count - 1 - x)] = mirror[x].conjugate()
            if start == 0:
                target[count] = source[0].conjugate()
            filled += 1


@kernel
def _put_columns(strip: Array, start: int, stop: int, width: int, out: Array) -> None:
    """The reverse of `_take_columns`. Column -0 lands in the rows' spare end."""
    for y in range(len(out)):
        source, target, mirror = strip[y], out[y, start:], out[y, width - stop + 1 :]
        count = stop - start
        for x in range(count):
            mirror[x] = source[np.uintp(2 * count - 1 - x)].conjugate()
        for x in range(count):
            target[x] = source[x]


@kernel
def _multiply(strip: Array, factors: Array) -> None:
    count = strip.shape[1] // 2
    for y in range(len(strip)):
        left, right, row = strip[y], strip[y, count:], factors[y]
        for x in range(count):
            left[x] *= row[x]
        for x in range(count):
            right[x] *= row[x]


@kernel
def _mix(strip: Array, first: Array, second: Array, conjugates: bool) -> None:
    count = strip.shape[1] // 2
    for y in range(len(strip)):
        left, right, b, other = strip[y], strip[y, count:], first[y], second[y]
        for x in range(count):
            model, mirror = left[x], right[x]
            left[x] = b[x] * model + other[x] * (mirror if conjugates else 1j * model)
            right[x] = b[x] * mirror + other[x] * (model if conjugates else -1j * mirror)
