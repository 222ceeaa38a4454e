"""MIRIAD's mask item: after a type code, 31 pixels to a word, lowest bit first. 1 is good."""

import math
import os
from collections.abc import Sequence

import numpy as np

from polclean.images.axes import Array
from polclean.images.base import Index
from polclean.images.miriad.items import INTEGER
from polclean.images.raw import RawArray, Span, plane_shape, spans, write_at

_BITS = 31
_WORDS_AT_ONCE = 2**18


class Mask:
    def __init__(self, descriptor: int, offset: int, sizes: Sequence[int]) -> None:
        self._sizes = sizes
        self._words = RawArray(descriptor, offset + 4, ">u4", [-(-math.prod(sizes) // _BITS)])
        self.nbytes = 4 + self._words.nbytes

    @classmethod
    def all_good(cls, descriptor: int, sizes: Sequence[int]) -> "Mask":
        mask = cls(descriptor, 0, sizes)
        os.ftruncate(descriptor, mask.nbytes)
        write_at(descriptor, 0, INTEGER.to_bytes(4, "big"))
        count = mask._words.sizes[0]
        for start in range(0, count, _WORDS_AT_ONCE):
            mask._words.put(start, np.full(min(_WORDS_AT_ONCE, count - start), 2**_BITS - 1))
        return mask

    def read(self, index: Index) -> Array:
        good = np.empty(plane_shape(self._sizes, index), bool)
        for span in spans(self._sizes, index):
            bits, own = self._unpack(span)
            good[span.rows] = bits[own].reshape(-1, good.shape[1])
        return good

    def write(self, index: Index, good: Array) -> None:
        for span in spans(self._sizes, index):
            bits, own = self._unpack(span)
            bits[own] = good[span.rows].ravel()
            words = np.packbits(bits.reshape(-1, _BITS), axis=1, bitorder="little")
            self._words.put(span.start // _BITS, words.view("<u4").ravel())

    def _unpack(self, span: Span) -> tuple[Array, slice]:
        """Return the bits of the words that a span touches, and which of them are the plane's."""
        first, skip = divmod(span.start, _BITS)
        words = self._words.get(first, -(-(skip + span.length) // _BITS))
        octets = words.astype("<u4").view(np.uint8).reshape(-1, 4)
        bits = np.unpackbits(octets, axis=1, count=_BITS, bitorder="little")
        return bits.ravel(), slice(skip, skip + span.length, span.step)
