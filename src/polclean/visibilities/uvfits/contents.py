"""The parts of a file: its rows, and the tables that describe them."""

import os
from pathlib import Path
from typing import BinaryIO

from polclean.errors import InputError
from polclean.visibilities.uvfits.extensions import Header, Table, extensions
from polclean.visibilities.uvfits.layout import Layout
from polclean.visibilities.uvfits.recognising import is_uv_table

_DESCRIPTIONS = ("AIPS AN", "AIPS CH", "AIPS FQ", "AIPS SU")


class Contents:
    """What describing a file starts from, and where its notes and warnings gather."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path = path
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.primary = Header(file)
        self.layouts = []
        if self.primary.text("GROUPS") == "T" and self.primary.text("NAXIS1") == "0":
            self.layouts.append(layout := Layout(self.primary))
            held = (os.fstat(file.fileno()).st_size - self.primary.offset) // layout.width
            if held < layout.row_count:
                raise InputError(
                    f"{path} is truncated: it holds {held:,} of its {layout.row_count:,} rows. "
                    "Copy it again."
                )
        #: Of the tables that have rows.
        self.names = set()
        self._tables: dict[str, dict[int, Table]] = {name: {} for name in _DESCRIPTIONS}
        for header in extensions(file, self.primary):
            name = header.text("EXTNAME")
            if is_uv_table(header):
                self.layouts.append(Layout(header))
            elif header.text("NAXIS2") != "0":
                self.names.add(name)
                if name in _DESCRIPTIONS and header.text("XTENSION") != "TABLE":
                    version = int(header.real("EXTVER", len(self._tables[name]) + 1))
                    self._tables[name].setdefault(version, Table(file, header))
        if not self.layouts:
            if self.primary.text("NAXIS1") == "777777701":
                raise EOFError
            raise InputError(
                f"{path} is FITS, but not UVFITS. Give an image as `image`, not as `vis`; "
                "convert FITS-IDI with CASA's importfitsidi or AIPS's FITLD, and calibrate it."
            )
        self.layout = self.layouts[0]
        self.axes = self.layout.axes
        if len({_description(layout) for layout in self.layouts}) > 1:
            raise InputError(
                f"{path} has uv tables that differ in their axes, units or source. "
                "Write each to a file of its own."
            )
        if not any(layout.row_count for layout in self.layouts):
            raise InputError(f"{path} has no rows.")

    def text(self, *keys: str) -> str:
        """The first of these cards that the data's header has, or else the primary header."""
        return self.layout.header.text(*keys) or self.primary.text(*keys)

    def tables(self, name: str) -> dict[int, Table]:
        """By rising version."""
        return dict(sorted(self._tables[name].items()))

    def table(self, name: str) -> Table | None:
        return next(iter(self.tables(name).values()), None)

    def note(self, text: str) -> None:
        if (sentence := f"{self.path} {text}") not in self.notes:
            self.notes.append(sentence)

    def warn(self, text: str) -> None:
        if (sentence := f"{self.path} {text}") not in self.warnings:
            self.warnings.append(sentence)


def _description(layout: Layout) -> str:
    cards = [layout.header.text(key) for key in ("OBJECT", "EQUINOX", "EPOCH")]
    return repr((layout.axes, layout.unit, layout.parameters["UU"][0].name, cards))
