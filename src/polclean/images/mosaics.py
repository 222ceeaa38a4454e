"""The response and the noise of a linear mosaic made by MIRIAD's invert.

With primary beams Pₖ and noise levels σₖ, let W = Σ (Pₖ/σₖ)². Dividing by W everywhere would
raise the noise without limit at the edge, so MIRIAD leaves a gain g = min(1, max(σₖ) √W):

    mosaic = (g/W) Σ (Pₖ/σₖ²) · (PSFₖ ⋆ (Pₖ · sky))        σ = g/√W

As in mossdi and moscsdi, a model holds g · sky, so that it adds to the residual when restored.
"""

import math
from dataclasses import dataclass

import numpy as np

from polclean.errors import InputError
from polclean.images.axes import Array, Role
from polclean.images.base import Image, reading
from polclean.images.header import Header
from polclean.images.miriad.mostable import Field, parse_mostable
from polclean.telescopes.beams import PrimaryBeam

Window = tuple[slice, slice]
# Where MIRIAD samples a scanning dish, in steps to the next pointing.
_SCAN = (np.arange(10) + 0.5) / 10 - 0.5


@dataclass(frozen=True)
class MosaicPointing:
    """One term of the response to a model C, Σ weight · (psf ⋆ (beam · C))."""

    psf: Array
    #: The (rows, columns) of the mosaic that `beam` and `weight` cover.
    window: Window
    beam: Array
    weight: Array


@dataclass(frozen=True)
class _Footprint:
    number: int
    window: Window
    beam: Array
    #: The primary beam over σₖ², inside the part that this pointing's image covers.
    weight: Array


def read_pointings(dirty: Image, psf: Image, channel: int = 0) -> list[MosaicPointing]:
    """Return the pointings that touch `dirty`. `psf` has one plane for each in its mostable."""
    fields = _fields(psf)
    role: Role = "pointing" if psf.header.axis("pointing") else "channel"
    if psf.header.size(role) != len(fields):
        raise InputError(
            f"{psf.path} has {psf.header.size(role)} planes for the {len(fields)} pointings in "
            "its mostable; give the beam that invert wrote with options=mosaic"
        )
    if dirty.is_mosaic and [f.centre for f in _fields(dirty)] != [f.centre for f in fields]:
        raise InputError(
            f"{dirty.path} and {psf.path} have different pointings; give the beam that invert "
            "wrote with this mosaic"
        )
    with reading(psf.path):
        footprints = _footprints(fields, dirty, channel, psf.header.shape)
    total, gain = _total_and_gain(fields, footprints, dirty.header)
    to_sky, scale = _ratio(np.ones(gain.shape), gain), _ratio(gain, total)
    own = channel if role == "pointing" and psf.header.nchan > 1 else 0
    return [
        MosaicPointing(
            psf.read(own, 0, part.number) if role == "pointing" else psf.read(part.number),
            part.window,
            (part.beam * to_sky[part.window]).astype(np.float32),
            (part.weight * scale[part.window]).astype(np.float32),
        )
        for part in footprints
    ]


def mosaic_noise(image: Image, channel: int = 0) -> Array:
    """Return the theoretical σ(x,y) in Jy/beam, as mossen does; NaN outside the mosaic."""
    total, gain = _sensitivity(image, channel)
    return np.where(gain > 0, _ratio(gain, np.sqrt(total)), np.nan).astype(np.float32)


def mosaic_gain(image: Image, channel: int = 0) -> Array:
    """Return the fraction of a source's flux that the mosaic shows; NaN outside it."""
    gain = _sensitivity(image, channel)[1]
    return np.where(gain > 0, gain, np.nan).astype(np.float32)


def _sensitivity(image: Image, channel: int) -> tuple[Array, Array]:
    fields = _fields(image)
    with reading(image.path):
        footprints = _footprints(fields, image, channel, (1, 1))
    return _total_and_gain(fields, footprints, image.header)


def _fields(image: Image) -> list[Field]:
    with reading(image.path):
        if not image.is_mosaic:
            raise InputError("it has no mostable; give what invert wrote with options=mosaic")
        return parse_mostable(image.header.native["mostable"])


def _total_and_gain(
    fields: list[Field], footprints: list[_Footprint], header: Header
) -> tuple[Array, Array]:
    total = np.zeros(header.shape)
    for part in footprints:
        total[part.window] += part.weight * part.beam
    return total, np.minimum(1, max(field.rms for field in fields) * np.sqrt(total))


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(above.shape), where=below > 0)


def _footprints(
    fields: list[Field], image: Image, channel: int, psf_shape: tuple[int, int]
) -> list[_Footprint]:
    header = image.header
    header.check_plane(channel, 0)
    frequencies = header.frequencies
    if frequencies is None or not header.sky.longitude:
        raise InputError("the mosaic has no frequency or position, which its primary beams need")
    scale = header.cell_scales()[channel]
    cells = np.hypot(*header.pixel_matrix) * 60 * scale
    beams = {name: PrimaryBeam.of_miriad(name, frequencies[channel]) for name in _names(fields)}
    footprints = []
    for number, field in enumerate(fields):
        places = header.sky.to_pixel(*np.transpose([field.centre, field.heading or field.centre]))
        centre, heading = header.reference_pixel + (places.T - header.reference_pixel) / scale
        if not np.isfinite([centre, heading]).all():
            continue
        beam = beams[field.primary_beam]
        half_size = np.multiply(field.half_size, image.magnification(channel))
        sides = centre, half_size, beam.radius / cells, psf_shape[::-1], header.shape[::-1]
        (x, in_x), (y, in_y) = (_extent(*side) for side in zip(*sides, strict=True))
        if not (in_x.any() and in_y.any()):
            continue
        track = centre + np.outer(_SCAN if field.heading else 0, heading - centre)
        values = beam([np.hypot((x - a) * cells[0], (y[:, None] - b) * cells[1]) for a, b in track])
        window = slice(int(y[0]), int(y[-1]) + 1), slice(int(x[0]), int(x[-1]) + 1)
        weight = values * np.outer(in_y, in_x) / field.rms**2
        footprints.append(_Footprint(number, window, values, weight))
    if not footprints:
        raise InputError("none of the pointings in its mostable lies on the image")
    return footprints


def _names(fields: list[Field]) -> list[str]:
    return sorted({field.primary_beam for field in fields})


def _extent(centre: float, half: float, radius: float, psf: int, size: int) -> tuple[Array, Array]:
    """Along one axis, return the pixels that a pointing sees, and which of them it images.

    It sees what its primary beam covers, as far as its PSF reaches into its own image.
    """
    low, high = math.floor(centre - half) + 1, math.floor(centre + half)
    first = max(0, low - psf // 2, math.floor(centre - radius))
    last = min(size - 1, high + psf // 2, math.ceil(centre + radius))
    pixels = np.arange(first, max(first, last + 1)) if first < size else np.arange(0)
    return pixels, (pixels >= low) & (pixels <= high)
