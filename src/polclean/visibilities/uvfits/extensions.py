"""FITS's headers and binary tables, read so that a bad card matters only if it is needed."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from polclean.visibilities.rows import Array

_BLOCK = 2880
_MOST_BLOCKS = 20_000  # AIPS's histories run to 100,000 cards.
_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8", "A": "S1"}
_TYPES |= {"L": "V1", "X": "V1", "C": "V8", "M": "V16", "P": "V8", "Q": "V16"}


class Header:
    """One header, and where its data begin."""

    def __init__(self, file: BinaryIO) -> None:
        """Raise EOFError if it has no end."""
        self._values: dict[str, str] = {}
        self._history: list[str] = []
        for _ in range(_MOST_BLOCKS):
            block = re.sub(rb"[^ -~]", b" ", file.read(_BLOCK)).decode()
            if len(block) < _BLOCK:
                break
            for card in (block[at : at + 80] for at in range(0, _BLOCK, 80)):
                key = card[:8].strip().upper()
                if key == "END":
                    self.offset = file.tell()
                    return
                if key == "HISTORY":
                    # A full card runs on into the next.
                    self._history.append(card[8:].rstrip() + "\n" * card.endswith(" "))
                elif card[8] == "=":
                    quoted = re.match(r" *'((?:[^']|'')*)", card[9:])
                    value = quoted[1].replace("''", "'") if quoted else card[9:].partition("/")[0]
                    self._values.setdefault(key, value.strip())
        raise EOFError

    def text(self, *keys: str) -> str:
        """The first of these cards that has a value."""
        return next(filter(None, map(self._values.get, keys)), "")

    def real(self, key: str, unset: float | None = None) -> float:
        if unset is not None and not self.text(key):
            return unset
        if not math.isfinite(value := number(self.text(key))):
            raise ValueError(f"{key} is {self.text(key) or 'missing'}")
        return value

    def count(self, key: str, most: int = 2**62) -> int:
        value = self.text(key)
        if not re.fullmatch(r"\+?\d+", value) or int(value) > most:
            raise ValueError(f"{key} is {value or 'missing'}")
        return int(value)

    def last_history(self, pattern: str) -> tuple[str, ...]:
        """The groups of the last match in the history."""
        matches = list(re.finditer(pattern, "".join(self._history), re.MULTILINE))
        return matches[-1].groups() if matches else ()

    @property
    def end(self) -> int:
        """Where its data end."""
        sizes = [self.count(f"NAXIS{n + 1}") for n in range(self.count("NAXIS", 16))]
        if not sizes:
            return self.offset
        cells = math.prod(sizes[self.text("GROUPS") == "T" :])
        extra, groups = (
            self.count(key) if self.text(key) else unset
            for key, unset in (("PCOUNT", 0), ("GCOUNT", 1))
        )
        return self.offset + abs(int(self.real("BITPIX"))) // 8 * groups * (extra + cells)


def number(text: str) -> float:
    """NaN if it is none."""
    try:
        return float(text.upper().replace("D", "E"))
    except ValueError:
        return math.nan


def extensions(file: BinaryIO, header: Header) -> Iterator[Header]:
    """The headers that follow this one. Raise EOFError if the file ends within an extension."""
    size = os.fstat(file.fileno()).st_size
    while (start := -(-header.end // _BLOCK) * _BLOCK) < size:
        file.seek(start)
        if file.read(8) != b"XTENSION":
            return
        file.seek(start)
        yield (header := Header(file))
        if header.end > size:
            raise EOFError


@dataclass(frozen=True)
class Column:
    """A column of a table, a parameter of random groups, or their array."""

    name: str
    #: In bytes from the start of a row.
    offset: int
    type: np.dtype
    count: int
    scale: float
    zero: float

    @property
    def end(self) -> int:
        return self.offset + self.type.itemsize * self.count

    def stored(self, rows: Array) -> Array:
        """[row, element], from [row, byte]."""
        return rows[:, self.offset : self.end].view(self.type)

    def values(self, rows: Array) -> Array:
        return self.stored(rows).astype(float) * self.scale + self.zero


def columns(header: Header) -> list[Column]:
    """Those of a binary table."""
    found: list[Column] = []
    for n in range(1, header.count("TFIELDS", 999) + 1):
        form = re.match(r"(\d*)([A-Z])", header.text(f"TFORM{n}"))
        if not form or form[2] not in _TYPES:
            raise ValueError(f"TFORM{n} of its {header.text('EXTNAME')} table is no format")
        count = int(form[1] or 1)
        found.append(
            Column(
                header.text(f"TTYPE{n}").upper(),
                found[-1].end if found else 0,
                np.dtype(_TYPES[form[2]]),
                -(-count // 8) if form[2] == "X" else count,
                header.real(f"TSCAL{n}", 1.0),
                header.real(f"TZERO{n}", 0.0),
            )
        )
    if not found or not 0 < found[-1].end == header.count("NAXIS1"):
        raise ValueError(f"the columns of its {header.text('EXTNAME')} table do not fill a row")
    return found


def read_rows(file: BinaryIO, offset: int, count: int, width: int) -> Array:
    """[row, byte]. Raise EOFError if the file is too short."""
    if offset + count * width > os.fstat(file.fileno()).st_size:
        raise EOFError
    file.seek(offset)
    return np.frombuffer(file.read(count * width), np.uint8).reshape(count, width)


class Table:
    """A small binary table."""

    def __init__(self, file: BinaryIO, header: Header) -> None:
        self.header = header
        self._columns = {column.name: column for column in columns(header) if column.count}
        self._rows = read_rows(file, header.offset, header.count("NAXIS2"), header.count("NAXIS1"))

    def __len__(self) -> int:
        return len(self._rows)

    def numbers(self, name: str, unset: float | None = None) -> Array:
        """[row, element]"""
        if name in self._columns and self._columns[name].type.kind in "uif":
            return self._columns[name].values(self._rows)
        if unset is None:
            raise ValueError(f"its {self.header.text('EXTNAME')} table has no numbers in {name}")
        return np.full((len(self), 1), unset)

    def texts(self, name: str) -> list[str]:
        if name not in self._columns:
            return [""] * len(self)
        cells = self._columns[name].stored(self._rows)
        return [cell.tobytes().decode("latin-1").partition("\0")[0].strip() for cell in cells]
