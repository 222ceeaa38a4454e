"""Reading an image on other cells, about the same centre and with the same number of pixels.

A dirty image and its PSF hold no finer detail than the longest baseline, so their pixels
determine them everywhere, and sinc interpolation keeps dirty = PSF ⋆ sky.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from polclean.engine.interface import Array
from polclean.images import Beam, Header, Image
from polclean.images.base import Index
from polclean.images.miriad.items import DOUBLE, Items
from polclean.images.sky import pairs

#: What an image holds: Jy/beam, a PSF, Jy/pixel, a primary beam, σ(x,y), or a mask.
Content = Literal["image", "psf", "model", "pb", "noise_map", "mask"]
#: A sinc under this Kaiser window is right to 1e-4 up to 0.8 of the Nyquist frequency.
_HALF_WIDTH, _KAISER_BETA = 16, 10.0


@dataclass(frozen=True)
class Resampling:
    #: The dirty cube as it is stored.
    cube: Header
    #: The new cells, as a multiple of those in its `pixel_matrix`.
    scale: float
    content: Content = "image"
    #: True for one plane that serves each of the cube's channels pixel by pixel, and so has that
    #: channel's cells. It is read as a cube.
    is_shared: bool = False

    def header(self, stored: Header) -> Header:
        """Return the header of an image as it is read."""
        header = stored
        if self.is_shared:
            hz, sizes = self.cube.frequencies, self.cube.cell_scales() / stored.cell_scales()[0]
            assert hz is not None
            beams = tuple(
                Beam(beam.major * size, beam.minor * size, beam.pa)
                for stokes in range(stored.nstokes)
                for size in sizes.tolist()
                if (beam := stored.beam(0, stokes))
            )
            whole = len(beams) == len(hz) * stored.nstokes
            header = replace(stored.with_frequencies(hz), beams=beams if whole else ())
        sky = replace(header.sky, matrix=pairs(np.multiply(header.sky.matrix, self.scale)))
        header = replace(header, sky=sky, cells_scale=False)
        if header.format != "miriad":
            return replace(header, format="", native=None)
        items = Items(header.native)  # They hold the mosaic table and the primary beam's name.
        items.set_text("cellscal", "CONSTANT")
        for name in (f"cdelt{header.position(role) + 1}" for role in ("x", "y")):
            items.set_numbers(name, DOUBLE, items.number(name, 1) * self.scale)
        return replace(header, native=items)


class Resampled(Image):
    """A view of an open image, which its owner closes."""

    def __init__(self, stored: Image, resampling: Resampling) -> None:
        self._stored, self._resampling = stored, resampling
        super().__init__(stored.path)

    def _open(self) -> None:
        self.header = self._resampling.header(self._stored.header)
        self.is_mosaic = self._stored.is_mosaic

    def magnification(self, channel: int) -> float:
        how = self._resampling
        cells = (how.cube if how.is_shared else self._stored.header).cell_scales()
        return float(cells[channel] / how.scale)

    def read(self, channel: int = 0, stokes: int = 0, pointing: int = 0) -> Array:
        how = self._resampling
        plane = self._stored.read(0 if how.is_shared else channel, stokes, pointing)
        centre = self.header.reference_pixel[::-1]
        if how.content == "psf":
            centre = _peak(plane, centre)
        return magnified(plane, centre, self.magnification(channel), how.content)

    def _read(self, index: Index) -> Array:
        raise NotImplementedError


def magnified(plane: Array, centre: tuple[float, ...], factor: float, content: Content) -> Array:
    """Return a plane enlarged about the pixel (y, x). Blanks and areas of zeros stay as such."""
    from scipy import ndimage

    if abs(factor - 1) < 1e-9:
        return plane
    good = np.isfinite(plane)
    if content == "model":  # Each component is spread about its new place, and keeps its flux.
        rows, columns = (_sinc(n, c, factor) for n, c in zip(plane.shape, centre, strict=True))
        return (rows.T @ np.where(good, plane, 0) @ columns).astype(plane.dtype)

    def local(values: Array, order: int) -> Array:
        offset = np.multiply(centre, 1 - 1 / factor)
        scales = [1 / factor] * 2
        return ndimage.affine_transform(values, scales, offset, order=order, cval=np.nan)

    if content not in ("image", "psf"):  # These may have steps, at which a sinc would ring.
        return local(plane, order=int(content == "pb"))
    if not good.any():
        return plane
    if not good.all():
        nearest = ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True)
        plane = plane[tuple(nearest)]
    rows, columns = (_sinc(n, c, 1 / factor) for n, c in zip(plane.shape, centre, strict=True))
    result = np.ascontiguousarray(rows @ plane @ columns.T, plane.dtype)
    if factor < 1 or not (good.all() and plane.all()):
        has_data = local(np.where(good, plane != 0, np.nan), order=1)
        result = np.where(has_data > 0, result, has_data.astype(result.dtype))
    return result


def _sinc(size: int, centre: float, step: float) -> Any:
    """The sparse matrix that samples a row at this step. Beyond its ends the row is mirrored."""
    from scipy import sparse, special

    places = centre + (np.arange(size) - centre) * step
    inside = np.flatnonzero(np.abs(places - (size - 1) / 2) <= size / 2)
    taps = np.floor(places[inside, None]).astype(int) + np.arange(1 - _HALF_WIDTH, _HALF_WIDTH + 1)
    offsets = taps - places[inside, None]
    window = special.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (offsets / _HALF_WIDTH) ** 2, 0)))
    weights = np.sinc(offsets) * window
    weights /= weights.sum(axis=1, keepdims=True)
    mirrored = np.pad(np.arange(size), _HALF_WIDTH + 1, "reflect")[taps + _HALF_WIDTH + 1]
    at = np.repeat(inside, taps.shape[1]), mirrored.ravel()
    return sparse.csr_array((weights.ravel(), at), shape=(size, size))


def _peak(psf: Array, reference: tuple[float, ...]) -> tuple[float, float]:
    """A grating lobe can be as high, so of equals take the nearest to the reference pixel."""
    psf = np.nan_to_num(psf)
    peaks = np.argwhere(psf >= psf.max() - 1e-6 * abs(psf.max()))
    y, x = peaks[np.hypot(*(peaks - reference).T).argmin()].tolist()
    return y, x
