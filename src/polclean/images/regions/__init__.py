"""Masks from CRTF and DS9 regions, given as a file or as the text itself."""

import functools
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from polclean.errors import InputError
from polclean.images.axes import Array
from polclean.images.header import Header
from polclean.images.regions.crtf import parse_crtf
from polclean.images.regions.ds9 import parse_ds9
from polclean.images.regions.shapes import Region
from polclean.images.sky import pairs
from polclean.images.text_files import plain_lines, read_text

_CRTF = re.compile(r"\A\s*#\s*CRTF|^[ \t]*[-+]?[ \t]*(ann\s+)?[a-z]+\s*\[", re.I | re.M)


def region_mask(
    text_or_path: str | os.PathLike[str], header: Header, channel: int = 0, stokes: str = "QU"
) -> Array:
    """Return True at the pixels [y, x] that the regions select in this channel.

    `stokes` names what will be cleaned, for CRTF shapes that have a ``corr`` list.
    """
    regions = _regions(text_or_path, header, channel, stokes)
    mask = np.full(header.shape, not any(region.include for region in regions))
    for region in regions:
        if channel in region.channels:
            region.paint(mask)
    return mask


def region_masks(text_or_path: str | os.PathLike[str], header: Header) -> Iterator[Array]:
    """Yield a mask for each region that includes pixels, less all those that exclude some."""
    regions = _regions(text_or_path, header, 0, "QU")
    for own in (region for region in regions if region.include):
        mask = np.zeros(header.shape, bool)
        for region in (own, *(other for other in regions if not other.include)):
            region.paint(mask)
        yield mask


def _regions(
    text_or_path: str | os.PathLike[str], header: Header, channel: int, stokes: str
) -> list[Region]:
    source = os.fspath(text_or_path)
    is_file = os.path.lexists(source)
    name = source if is_file else f"the region {source[:80]!r}"
    if header.cells_scale:
        matrix = pairs(np.multiply(header.sky.matrix, header.cell_scales()[channel]))
        header = replace(header, sky=replace(header.sky, matrix=matrix))
    try:
        return _parse(read_text(Path(source)) if is_file else _literal(source), header, stokes)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read as a region file: {error.strerror}") from None


def _literal(text: str) -> str:
    if not re.search(r"[\[(\n;]|^\W*(circle|ellipse|box|polygon|annulus)\s+[-+\d]", text, re.I):
        raise InputError("there is no such file, and it is not a CRTF or DS9 region")
    return text


@functools.lru_cache(maxsize=4)  # A cube asks once per channel.
def _parse(text: str, header: Header, stokes: str) -> list[Region]:
    lines = plain_lines(text)
    is_crtf = _CRTF.search("\n".join(lines))
    regions = parse_crtf(lines, header, stokes) if is_crtf else parse_ds9(lines, header)
    if not regions:
        raise InputError("it has no shape that selects pixels; add a circle, box or polygon")
    return regions
