"""The items of a MIRIAD dataset.

An item is a file in the dataset's folder or, up to 64 bytes, an entry in the file ``header``: 15
bytes of name, one of length, and the content padded to a multiple of 16. Content starts with a
big-endian type code, and its values follow at the next multiple of their own size.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polclean.errors import InputError
from polclean.images.axes import Array

TEXT, INTEGER, REAL, DOUBLE = 1, 2, 4, 5
MAX_HEADER_BYTES = 2**20
_TYPES = {INTEGER: ">i4", 3: ">i2", REAL: ">f4", DOUBLE: ">f8", 8: ">i8"}
_ENTRY, _LARGEST_ENTRY = 16, 64
_NAME = re.compile(r"[a-z][a-z0-9_-]{0,14}")


@dataclass(frozen=True)
class Place:
    """Where an item's content lies."""

    path: Path
    offset: int
    size: int


class Items(dict[str, bytes]):
    """The contents of items by name, with their values decoded on request."""

    def array(self, name: str) -> Array:
        content = self[name]
        kind = _TYPES.get(int.from_bytes(content[:4], "big"))
        if kind is None or len(content) < max(4, int(kind[-1])) + int(kind[-1]):
            raise InputError(f"its item {name} holds no number; the header is damaged")
        size = int(kind[-1])
        start = max(4, size)
        return np.frombuffer(content, kind, (len(content) - start) // size, start)

    def optional(self, name: str) -> float | None:
        if name not in self:
            return None
        value = float(self.array(name)[0])
        if not abs(value) < 1e30:
            raise InputError(f"its item {name} is {value}; repair it with puthd")
        return value

    def number(self, name: str, default: float) -> float:
        value = self.optional(name)
        return float(default) if value is None else value

    def text(self, name: str, default: str = "") -> str:
        content = self.get(name, b"")
        if content[:4] != _code(TEXT):
            return default
        return content[4:].split(b"\0")[0].decode("utf-8", "replace").strip()

    def set_text(self, name: str, text: str) -> None:
        """Set the item, or remove it if there is no text."""
        self.pop(name, None)
        if text:
            self[name] = _code(TEXT) + text.encode("utf-8", "backslashreplace")

    def set_numbers(self, name: str, kind: int, values: object) -> None:
        numbers = np.asarray(values, _TYPES[kind])
        self[name] = _code(kind).ljust(numbers.itemsize, b"\0") + numbers.tobytes()


def parse_entries(data: bytes) -> dict[str, slice]:
    """Return where the content of each item lies in the bytes of a ``header`` file."""
    entries = {}
    at = 0
    while at < len(data):
        start = at + _ENTRY
        if start > len(data) or start + data[start - 1] > len(data):
            raise InputError("its header is truncated; copy or make the image again")
        name = data[at : start - 1].split(b"\0")[0].decode("latin-1")
        if not _NAME.fullmatch(name):
            raise InputError(f"its header is damaged at byte {at}; copy or make the image again")
        size = data[start - 1]
        entries[name] = slice(start, start + size)
        at = start + size + -size % _ENTRY
    return entries


def read_items(folder: Path) -> tuple[Items, dict[str, Place]]:
    """Return the contents of the items that are small, and the place of every item."""
    with (folder / "header").open("rb") as file:
        data = file.read(MAX_HEADER_BYTES + 1)
    if len(data) > MAX_HEADER_BYTES:
        raise InputError(f"its header is longer than {MAX_HEADER_BYTES} bytes, so it is damaged")
    items, places = Items(), {}
    for path in sorted(folder.iterdir()):
        if _NAME.fullmatch(path.name) and path.name != "header" and path.is_file():
            places[path.name] = place = Place(path, 0, path.stat().st_size)
            if place.size <= 1024:
                items[path.name] = path.read_bytes()
    for name, where in parse_entries(data).items():
        items[name] = data[where]
        places[name] = Place(folder / "header", where.start, where.stop - where.start)
    return items, places


def read_item(place: Place, limit: int) -> bytes:
    if place.size > limit:
        raise InputError(f"its item {place.path.name} has {place.size} bytes; the limit is {limit}")
    with place.path.open("rb") as file:
        file.seek(place.offset)
        return file.read(place.size)


def write_items(folder: Path, items: Items) -> None:
    entries = []
    for name, content in items.items():
        if len(content) > _LARGEST_ENTRY:
            (folder / name).write_bytes(content)
        else:
            padding = bytes(-len(content) % _ENTRY)
            entries += [name.encode().ljust(15, b"\0"), bytes([len(content)]), content, padding]
    (folder / "header").write_bytes(b"".join(entries))


def _code(kind: int) -> bytes:
    return kind.to_bytes(4, "big")
