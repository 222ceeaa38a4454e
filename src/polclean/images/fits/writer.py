"""Writing FITS images."""

import os

from polclean.images.axes import Array
from polclean.images.base import ImageWriter, Index, unlisted_axis
from polclean.images.fits.cards import beam_cards, header_cards
from polclean.images.fits.tables import extensions
from polclean.images.header import Header
from polclean.images.raw import RawArray, write_at

_BLOCK, _CARD = 2880, 80


class Writer(ImageWriter):
    """The header goes in last, so that no program takes an unfinished file for an image."""

    format = "fits"

    @classmethod
    def _obstacle(cls, header: Header) -> str | None:
        return unlisted_axis(header)

    def _claim(self) -> None:
        self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        self._resources.callback(os.close, self._descriptor)

    def _create(self) -> None:
        self._cards = header_cards(self.header, self.dtype)
        offset = _whole_blocks((len(self._cards) + 4) * _CARD)  # With room for a beam and END.
        sizes = [axis.size for axis in self.header.axes]
        self._raw = RawArray(self._descriptor, offset, self.dtype.newbyteorder(">"), sizes)
        self._end = offset + _whole_blocks(self._raw.nbytes)
        os.ftruncate(self._descriptor, self._end)

    def _write(self, index: Index, plane: Array) -> None:
        self._raw.write(index, plane)

    def _finish(self) -> None:
        write_at(self._descriptor, self._end, extensions(self.header))
        cards = list(self._cards)
        history = next((i for i, card in enumerate(cards) if card[:8] == "HISTORY "), len(cards))
        cards[history:history] = beam_cards(self.header)
        # END must lie in the last block.
        text = "".join(cards).ljust(self._raw.offset - _BLOCK) + "END"
        write_at(self._descriptor, 0, text.ljust(self._raw.offset).encode("ascii", "replace"))


def _whole_blocks(length: int) -> int:
    return -(-length // _BLOCK) * _BLOCK
