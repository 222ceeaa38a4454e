"""Reading CASA images. They are opened as tables, so a name is never taken for an expression."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from polclean.errors import InputError
from polclean.images.axes import Array
from polclean.images.base import Image, Index
from polclean.images.casa.lattice import VALUE_TYPES, Lattice
from polclean.images.casa.parse import parse_header
from polclean.settings.units import brightness_unit
from polclean.tables import LINK, Record, Table, reading


@dataclass(frozen=True)
class Native:
    """What a CASA product copies from a CASA input."""

    keywords: Record
    #: The subtables that hold an observatory's own metadata, as LOFAR's do, by group name.
    attribute_groups: dict[str, Path]


class Reader(Image):
    format = "casa"

    def _open(self) -> None:
        with self._through_casacore():
            table = self._table(self.path)
            keywords = table.keywords()
            self._pixels = Lattice(table, "map")
            if self._pixels.value_type not in ("float", "double"):
                raise InputError(
                    f"its pixels are {self._pixels.value_type}; give Q and U as real images"
                )
            header = parse_header(keywords, self._pixels.sizes)
            self._pixels.check_complete(self.path, "its pixel file")
            self._mask = self._open_mask(keywords)
            self._scale = brightness_unit(keywords.get("units", ""))[1]
            groups = keywords.get("ATTRGROUPS", {})
            native = Native(
                _without_links({k: v for k, v in keywords.items() if k not in _OWN_TO_AN_IMAGE}),
                {name: self._linked(link) for name, link in groups.items()},
            )
            self.header = replace(header, history=self._history(keywords), native=native)

    def _table(self, path: Path) -> Table:
        return self._resources.enter_context(reading(path))

    def _linked(self, link: str) -> Path:
        return self._pixels.table.linked(link, self.path)

    def _open_mask(self, keywords: Record) -> Lattice | None:
        name = keywords.get("Image_defaultmask")
        if not name:
            return None
        record = keywords.get("masks", {}).get(name) or keywords.get("regions", {}).get(name, {})
        if record.get("name") != "LCPagedMask":
            raise InputError(f"its mask {name} is not a stored array; copy it with imsubimage")
        path = self._linked(record["mask"])
        if not (path / "table.dat").is_file():
            raise InputError(f"its mask {name} is missing; copy or make the image again")
        mask = Lattice(self._table(path), "PagedArray")
        if mask.sizes != self._pixels.sizes or mask.value_type != "boolean":
            raise InputError(f"its mask {name} is not of the image's shape; make the image again")
        mask.check_complete(path, f"its mask {name}")
        return mask

    def _history(self, keywords: Record) -> tuple[str, ...]:
        path = self._linked(keywords.get("logtable", ""))
        if "logtable" not in keywords or not (path / "table.dat").is_file():
            return ()
        return tuple(self._table(path).texts("MESSAGE"))

    def _read(self, index: Index) -> Array:
        with self._through_casacore():
            plane = self._pixels.read(index, VALUE_TYPES[self._pixels.value_type])
            if self._mask:
                plane[~self._mask.read(index, bool)] = np.nan  # On disk, True is a good pixel.
        return plane

    @contextlib.contextmanager
    def _through_casacore(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (RuntimeError, LookupError, ValueError, TypeError) as error:
            reason = re.sub(r"\S*/polclean-\w+/(table|real)/?", "", str(error))  # The stand-in.
            raise InputError(
                f"it is truncated or is not a valid CASA image ({reason}); "
                "copy or make the image again"
            ) from error


_OWN_TO_AN_IMAGE = ("logtable", "masks", "Image_defaultmask", "ATTRGROUPS")


def _without_links(record: Any) -> Any:
    return {
        key: _without_links(value) if isinstance(value, dict) else value
        for key, value in record.items()
        if not (isinstance(value, str) and value.startswith(LINK + "/"))
    }
