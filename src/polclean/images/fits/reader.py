"""Reading FITS images."""

import contextlib
import io
import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits

from polclean.errors import InputError
from polclean.images.axes import Array
from polclean.images.base import Image, Index
from polclean.images.compression import seekable_descriptor
from polclean.images.fits.cards import STRUCTURE
from polclean.images.fits.frequencies import with_listed_frequencies
from polclean.images.fits.parse import Keywords, header_beams, parse_header
from polclean.images.fits.tables import with_beam_table
from polclean.images.raw import RawArray, check_length
from polclean.settings.units import brightness_unit

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class Reader(Image):
    format = "fits"

    def _open(self) -> None:
        descriptor = seekable_descriptor(self.path)
        self._resources.callback(os.close, descriptor)
        file = self._resources.enter_context(_PrivateCursor(descriptor))
        with _through_astropy():
            hdus = fits.open(file, memmap=False, do_not_scale_image_data=True)
            hdu = _first_image(hdus)
            cards = _cards(hdu.header)
            if hdu is not hdus[0] and hdu.header.get("INHERIT") is not False:
                cards = _inherit(_cards(hdus[0].header), cards)
            keys = Keywords(
                (card.keyword, card.value)
                for card in reversed(cards)
                if not isinstance(card.value, fits.card.Undefined)
            )
            sizes = hdu.shape[::-1]
            history = [str(card.value) for card in cards if card.keyword == "HISTORY"]
            header = parse_header(keys, sizes, history)
            self._locate_pixels(hdu, keys, descriptor, [axis.size for axis in header.axes])
            planes, header = header.nchan, with_listed_frequencies(header, keys, hdus, self.path)
            #: The planes that come before the first channel, on each axis.
            self._skipped = [planes - a.size if a.role == "channel" else 0 for a in header.axes]
            header = replace(header, beams=header_beams(keys, header))
            header = with_beam_table(header, keys, hdus)
            kept = tuple(card.image for card in cards if card.keyword != "HISTORY")
        self.header = replace(header, native=kept)
        self._scale = brightness_unit(keys.text("BUNIT"))[1]

    def _locate_pixels(self, hdu: Any, keys: Keywords, descriptor: int, sizes: list[int]) -> None:
        bitpix = keys.get("BITPIX")
        if bitpix not in _TYPES:
            raise InputError(f"BITPIX = {bitpix} is not a FITS pixel type; the header is damaged")
        self._dtype = np.float32 if bitpix in (8, 16, -32) else np.float64
        self._bscale, self._bzero = keys.number("BSCALE", 1), keys.number("BZERO", 0)
        if not (self._bscale and math.isfinite(self._bscale + self._bzero)):
            raise InputError(f"BSCALE = {self._bscale} and BZERO = {self._bzero} give no pixels")
        self._blank = keys.optional("BLANK") if bitpix > 0 else None
        place = hdu.fileinfo()
        self._raw = RawArray(descriptor, place["datLoc"], _TYPES[bitpix], sizes)
        self._tiled = hdu if isinstance(hdu, fits.CompImageHDU) else None
        length = self._raw.nbytes if self._tiled is None else place["datSpan"]
        check_length("the file", os.fstat(descriptor).st_size, place["datLoc"] + length)

    def _read(self, index: Index) -> Array:
        index = tuple(
            None if at is None else at + skipped
            for at, skipped in zip(index, self._skipped, strict=True)
        )
        if self._tiled is None:
            stored = self._raw.read(index)
        else:
            where = [slice(None) if at is None else at for at in index[: len(self._tiled.shape)]]
            with _through_astropy():
                stored = np.array(self._tiled.section[tuple(where[::-1])])
        if self._bscale == 1 and self._bzero == 0:
            plane = stored.astype(self._dtype, copy=False)
        else:
            plane = (stored * np.float64(self._bscale) + self._bzero).astype(self._dtype)
        if self._blank is not None:
            plane[stored == self._blank] = np.nan
        return plane


class _PrivateCursor(io.RawIOBase):
    """A file for astropy that shares no position with other readers of the same descriptor."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._position = descriptor, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = 0, self._position, os.fstat(self._descriptor).st_size
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = os.pread(self._descriptor, len(buffer), self._position)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


@contextlib.contextmanager
def _through_astropy() -> Iterator[None]:
    """Silence remarks on headers that we can read, and explain the ones that we cannot."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # A damaged header fails in astropy in any number of ways.
            raise InputError(
                f"it is truncated or is not valid FITS ({error}); copy or make the image again"
            ) from error


def _first_image(hdus: Any) -> Any:
    for hdu in hdus:
        if hdu.is_image and len(hdu.shape) >= 2:
            return hdu
    raise InputError("it holds no image of two or more axes, or is truncated before one")


def _cards(header: Any) -> list[Any]:
    """Return the cards, with those that break the standard repaired, or left out if need be."""
    cards = []
    for card in header.cards:
        if card.keyword == "HISTORY":
            cards.append(card)
            continue
        with contextlib.suppress(fits.VerifyError, ValueError):
            card.verify("silentfix")
            cards.append(fits.Card.fromstring(card.image))
    return cards


def _inherit(primary: list[Any], own: list[Any]) -> list[Any]:
    """An image in an extension often leaves its beam, unit or history in the primary header."""
    taken = {card.keyword for card in own} - {"HISTORY", "COMMENT"}
    return [
        c for c in primary if c.keyword not in taken and not STRUCTURE.fullmatch(c.keyword)
    ] + own
