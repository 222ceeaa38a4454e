"""CASA, FITS and MIRIAD images behind one interface, read and written plane by plane.

Arrays are indexed [y, x], where x runs along longitude whatever the order of the file's axes.
Pixel positions count from 0. A format's libraries are imported when it is first used.
"""

from polclean.images.base import Image, ImageWriter
from polclean.images.beam import Beam
from polclean.images.formats import (
    FORMATS,
    check_format,
    create_image,
    image_format,
    is_image,
    open_image,
)
from polclean.images.grid import cell_difference, grid_difference
from polclean.images.header import Header
from polclean.images.mosaics import MosaicPointing, mosaic_gain, mosaic_noise, read_pointings
from polclean.images.regions import region_mask, region_masks
from polclean.images.text_files import read_frequencies

__all__ = [
    "FORMATS",
    "Beam",
    "Header",
    "Image",
    "ImageWriter",
    "MosaicPointing",
    "cell_difference",
    "check_format",
    "create_image",
    "grid_difference",
    "image_format",
    "is_image",
    "mosaic_gain",
    "mosaic_noise",
    "open_image",
    "read_frequencies",
    "read_pointings",
    "region_mask",
    "region_masks",
]
