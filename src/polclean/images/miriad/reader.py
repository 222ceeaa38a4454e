"""Reading MIRIAD images."""

import os
from dataclasses import replace

import numpy as np

from polclean.errors import InputError
from polclean.images.axes import Array
from polclean.images.base import Image, Index
from polclean.images.miriad.items import INTEGER, REAL, Place, read_item, read_items
from polclean.images.miriad.mask import Mask
from polclean.images.miriad.parse import parse_header
from polclean.images.raw import RawArray, check_length, read_at
from polclean.settings.units import brightness_unit

_MAX_TABLE_BYTES = 2**27
_MAX_HISTORY_BYTES = 2**24


class Reader(Image):
    format = "miriad"

    def _open(self) -> None:
        items, places = read_items(self.path)
        for name in ("image", "mask", "history"):
            items.pop(name, None)
        for name in places.keys() & {"mostable", "beams", "freqs"}:
            items[name] = read_item(places[name], _MAX_TABLE_BYTES)
        self.header = replace(parse_header(items), history=_history(places.get("history")))
        self.is_mosaic = "mostable" in items
        self._scale = brightness_unit(items.text("bunit"))[1]
        sizes = [axis.size for axis in self.header.axes]
        if "image" not in places:
            raise InputError("it has no image item; copy or make the image again")
        image = places["image"]
        self._pixels = RawArray(self._item("image", image, REAL), image.offset + 4, ">f4", sizes)
        check_length("its image item", image.size, 4 + self._pixels.nbytes)
        if image.size > 4 + self._pixels.nbytes:
            raise InputError(
                f"its image item has {image.size} bytes where the header needs only "
                f"{4 + self._pixels.nbytes}; the header's sizes are wrong"
            )
        self._mask = None
        if mask := places.get("mask"):
            self._mask = Mask(self._item("mask", mask, INTEGER), mask.offset, sizes)
            check_length("its mask item", mask.size, self._mask.nbytes)

    def _item(self, name: str, place: Place, kind: int) -> int:
        """Return a descriptor of the file that holds an item of this type."""
        check_length(f"its {name} item", place.size, 8)
        descriptor = os.open(place.path, os.O_RDONLY)
        self._resources.callback(os.close, descriptor)
        if int.from_bytes(read_at(descriptor, place.offset, 4), "big") != kind:
            raise InputError(f"its {name} item is of the wrong type; copy or make the image again")
        return descriptor

    def _read(self, index: Index) -> Array:
        plane = self._pixels.read(index)
        if self._mask:
            plane[~self._mask.read(index)] = np.nan
        return plane


def _history(place: Place | None) -> tuple[str, ...]:
    """Return the history, or the latest part of one that is very long."""
    if place is None:
        return ()
    skipped = max(0, place.size - _MAX_HISTORY_BYTES)
    tail = Place(place.path, place.offset + skipped, place.size - skipped)
    return tuple(read_item(tail, tail.size).decode("utf-8", "replace").splitlines())
