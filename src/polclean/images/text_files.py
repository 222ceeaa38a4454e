"""The text files that go with images, however an editor saved them."""

import codecs
import os
import re
from pathlib import Path

import numpy as np

from polclean.errors import InputError
from polclean.images.axes import Array
from polclean.images.base import reading
from polclean.settings.quantities import LOWEST_FREQUENCY
from polclean.settings.units import si_per

MAX_BYTES = 2**24
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages make of plain characters.
_PLAIN = str.maketrans("\xa0\u202f\u2009−–″′”“’‘\x1a", "   --\"'\"\"''\n", "\ufeff\u200b")
_FREQUENCY = re.compile(r"(\+?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)([kmgt]?hz)?")


def read_text(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"it is too long: a text file may have at most {MAX_BYTES} bytes")
    encoding = next((name for mark, name in _ENCODINGS.items() if data.startswith(mark)), "utf-8")
    # In a legacy code page, only labels and comments can be other than ASCII.
    text = data.decode(encoding, "replace")
    if "\0" in text:
        raise InputError("it is not text; save it as UTF-8")
    return text


def plain_lines(text: str) -> list[str]:
    return re.split(r"\r\n?|\n", text.translate(_PLAIN))


def read_frequencies(path: str | os.PathLike[str], count: int) -> Array:
    """Return `count` frequencies in Hz, from a list of numbers in Hz or with units.

    Lines, spaces, commas or semicolons part them. `#` starts a comment.
    """
    hz: list[float] = []
    with reading(Path(path)):
        for number, line in enumerate(plain_lines(read_text(Path(path))), 1):
            text = re.sub(r"(?<=[\d.])\s+(?=[kmgt]?hz)", "", line.partition("#")[0].lower())
            hz += [_frequency(word, number) for word in re.findall(r"[^\s,;\"'\[\]]+", text)]
        if len(hz) != count:
            raise InputError(
                f"it lists {len(hz)} frequencies for {count} channels; give one for each channel, "
                "flagged ones included"
            )
    return np.array(hz)


def _frequency(word: str, line: int) -> float:
    match = _FREQUENCY.fullmatch(word)
    hz = float(match[1]) * si_per(match[2] or "", "Hz") if match else np.nan
    if not (0 if match and match[2] else LOWEST_FREQUENCY) < hz < np.inf:
        raise InputError(
            f"line {line}: {word[:40]!r} is not a radio frequency in Hz; write 1.4e9 or 1.4GHz, "
            "and start a heading with #"
        )
    return hz
