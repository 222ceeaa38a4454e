"""A quick response at the components themselves, for a large field that is mostly empty.

The components lie on islands. Each island is convolved in its own box, which is exact there, and
its sidelobes on the other islands are left out.
"""

import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np
from ducc0 import fft

from polclean.engine.instrument.convolution import Convolver, padded_shape
from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.workspace import RESPONSE, Workspace

Box = tuple[slice, slice]
#: Islands are made of tiles that are this many beams wide, so near sidelobes stay within them.
_TILE = 2.0
#: In pixels of an FFT: what it costs to find the islands, and to handle each.
_FINDING, _HANDLING = 1 << 17, 1 << 12
#: They are used if they cost at most this part of a whole convolution.
_SAVING = 0.25
#: And if the sidelobes that are left out are at most this part of the response.
_LEFT_OUT = 0.3


class HasPatch(Protocol):
    def patch(self, half_y: int, half_x: int) -> Array:
        """The pixels around the centre of a PSF, or of a part of one."""


class Islands:
    def __init__(self, psf: Psf, boxes: list[Box], like: Array, workspace: Workspace) -> None:
        self._boxes, self._workspace = sorted(boxes, key=padded, reverse=True), workspace
        self._transforms = {one: transform([(psf, 1)], one) for one in set(map(padded, boxes))}
        self._out = workspace.scratch(RESPONSE, like.shape, like.dtype)
        self._out.fill(0)

    @classmethod
    def of(
        cls, drawn: Array, count: int, convolver: Convolver, workspace: Workspace
    ) -> "Islands | None":
        """The islands of an image of so many components, or None if they would not serve."""
        psf = convolver.psf
        budget = _SAVING * math.prod(padded_shape(drawn.shape, psf.reach)) - _FINDING
        if budget <= 0 or not convolver.is_one_psf:
            return None
        side = tile_side(psf)
        tiles = _occupied(drawn, side)
        parts = min(count, int(np.count_nonzero(tiles)) * _TILE**2)
        boxes = boxes_of(tiles, side, drawn.shape)
        if (len(boxes) > 1 and not are_apart(parts, psf.mean_square)) or cost(boxes) > budget:
            return None
        return cls(psf, boxes, drawn, workspace)

    def convolve(self, drawn: Array) -> Array:
        """The response within the boxes, in the scratch memory of a convolver's."""

        def some(start: int, stop: int) -> None:
            for box in self._boxes[start:stop]:
                ny, nx = drawn[box].shape
                whole = np.zeros(padded(box), drawn.dtype)
                whole[:ny, :nx] = drawn[box]
                fft.c2c(whole[:ny], axes=(1,), out=whole[:ny])
                fft.c2c(whole, axes=(0,), out=whole)
                whole *= self._transforms[whole.shape]
                fft.c2c(whole, axes=(0,), forward=False, out=whole)
                self._out[box] = fft.c2c(whole[:ny], axes=(1,), forward=False)[:, :nx]

        self._workspace.spread(some, len(self._boxes), 8)
        return self._out


def tile_side(psf: Psf) -> int:
    return math.ceil(_TILE * psf.lobe_width)


def boxes_of(tiles: Array, side: int, shape: tuple[int, ...]) -> list[Box]:
    return [
        (
            slice(y.start * side, min(y.stop * side, shape[0])),
            slice(x.start * side, min(x.stop * side, shape[1])),
        )
        for y, x in _boxes(tiles)
    ]


def are_apart(parts: float, mean_square: float) -> bool:
    """Between n independent parts, random sidelobes make a matrix of norm 2 √n times their rms."""
    return 2 * math.sqrt(parts * mean_square) <= _LEFT_OUT


def cost(boxes: list[Box]) -> int:
    """In pixels of an FFT."""
    return sum(math.prod(padded(box)) + _HANDLING for box in boxes)


def padded(box: Box) -> tuple[int, ...]:
    return tuple(int(fft.good_size(2 * (along.stop - along.start) - 1)) for along in box)


def transform(psfs: Iterable[tuple[HasPatch, float]], shape: tuple[int, ...]) -> Array:
    """That of the middle of the PSFs' weighted sum, scaled for the round trip."""
    ny, nx = shape
    middle = sum(part / (ny * nx) * psf.patch(ny // 2, nx // 2)[:ny, :nx] for psf, part in psfs)
    transformed: Array = fft.c2c(np.fft.ifftshift(middle))
    return transformed


def _boxes(tiles: Array) -> list[Box]:
    """Boxes around the occupied tiles, of which no two touch. They are filled in."""
    from scipy import ndimage

    while True:
        count = np.count_nonzero(tiles)
        boxes: list[Box] = ndimage.find_objects(ndimage.label(tiles, np.ones((3, 3)))[0])
        for box in boxes:
            tiles[box] = True
        if np.count_nonzero(tiles) == count:
            return boxes


@kernel
def _occupied(image: Array, side: int) -> Array:
    ny, nx = image.shape
    tiles = np.zeros((-(-ny // side), -(-nx // side)), np.bool_)
    columns = np.zeros(nx, np.bool_)
    for y in range(ny):
        row = image[y]
        for x in range(nx):
            columns[x] |= (row[x].real != 0) | (row[x].imag != 0)
        if y % side == side - 1 or y == ny - 1:
            for at in np.flatnonzero(columns):
                tiles[y // side, at // side] = True
            columns[:] = False
    return tiles
