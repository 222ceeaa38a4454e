"""A UVFITS file's description, and its rows."""

import contextlib
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from polclean.errors import InputError
from polclean.visibilities.rows import (
    SUBARRAY,
    Antenna,
    Array,
    Convention,
    Field,
    Rows,
    VisibilityFile,
)
from polclean.visibilities.uvfits import conventions
from polclean.visibilities.uvfits.contents import Contents
from polclean.visibilities.uvfits.conventions import CORRELATIONS
from polclean.visibilities.uvfits.frequencies import Kind, read_windows
from polclean.visibilities.uvfits.layout import Layout
from polclean.visibilities.uvfits.sources import read_sources

__all__ = ["CORRELATIONS", "Uvfits"]

_UNAPPLIED = {"AIPS CL": "calibration", "AIPS SN": "solution", "AIPS BP": "bandpass"}
_UNAPPLIED |= {"AIPS BL": "baseline", "AIPS PD": "leakage", "AIPS FG": "flag"}


class Uvfits(VisibilityFile):
    format = "uvfits"

    def __init__(self, path: Path) -> None:
        self.path, self.columns = path, ["DATA"]
        with self._readable():
            with path.open("rb") as file:
                contents = Contents(path, file)
            self._layouts = contents.layouts
            self.row_count = sum(layout.row_count for layout in self._layouts)
            kinds: set[Kind] = set()
            for layout, rows in self._chunks():
                if not kinds:
                    self.start = float(layout.time(rows)[0])
                    self._to_metres = conventions.uvw_matrix(contents, layout.uvw(rows))
                kinds.update(_kinds(layout, rows)[0])
            self.fields, offsets = read_sources(contents, {kind[1] for kind in kinds})
            correlations = conventions.read_correlations(contents)
            self.windows, self._tunings = read_windows(contents, kinds, offsets, correlations)
            self._scale = conventions.flux_scale(contents, correlations)
            self._describe(contents)

    def _describe(self, contents: Contents) -> None:
        self.telescope = contents.text("TELESCOP")
        tables = contents.tables("AIPS AN").values()
        diameters = [float(d) for table in tables for d in table.numbers("DIAMETER", 0)[:, 0]]
        self.diameters = sorted({d for d in diameters if d > 0})
        self.antennas = _antennas(contents)
        for name, kind in _UNAPPLIED.items():
            if name in contents.names:
                contents.warn(
                    f"has a {kind} table ({name}), which polclean does not apply. "
                    "Unless the data already include it, apply it with AIPS's SPLIT."
                )
        # In random groups, such a line is left over from an earlier file.
        if contents.layout.header is not contents.primary:
            piece = contents.layout.header.last_history(r"AIPS +IPIECE= *(\d+) +NPIECE= *(\d+)")
            if piece and int(piece[1]) > len(self._layouts):
                contents.note(f"is piece {piece[0]} of {piece[1]}: give every piece as `vis`.")
        self.notes, self.warnings = contents.notes, contents.warnings

    def convention(self, column: str, field: Field) -> Convention:
        return Convention(scale=self._scale)

    @contextlib.contextmanager
    def _readable(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                yield
        except InputError:
            raise
        except EOFError:
            raise InputError(f"{self.path} is truncated. Copy it again.") from None
        except (OSError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"{self.path} cannot be read as UVFITS: {error}. Copy or export it again."
            ) from None

    def _chunks(self) -> Iterator[tuple[Layout, Array]]:
        with self.path.open("rb") as file:
            for layout in self._layouts:
                for rows in layout.chunks(file):
                    yield layout, rows

    def read(
        self, column: str, fields: Collection[int], channels: Mapping[int, Array]
    ) -> Iterator[Rows]:
        chunks = self._rows(fields, channels)
        while True:
            with self._readable():  # It must not be in force while the caller runs.
                rows = next(chunks, None)
            if rows is None:
                return
            yield rows

    def _rows(self, fields: Collection[int], channels: Mapping[int, Array]) -> Iterator[Rows]:
        """The IFs share a row's u, v and w, so they are given as one run of channels."""
        for layout, every in self._chunks():
            kinds, which = _kinds(layout, every)
            for tuning in self._tunings:
                chosen = {i: channels[i] for i in tuning.windows if i in channels}
                wanted = np.array([kind in tuning.kinds and kind[1] in fields for kind in kinds])
                if not (chosen and wanted.any()):
                    continue
                rows = every if wanted.all() else every[wanted[which]]
                places = [tuning.windows.index(i) * layout.sizes[1] + c for i, c in chosen.items()]
                data, weights = layout.visibilities(rows, np.concatenate(places))
                yield Rows(
                    layout.uvw(rows) @ self._to_metres,
                    layout.time(rows),
                    layout.antennas(rows),
                    np.concatenate([self.windows[i].frequencies[c] for i, c in chosen.items()]),
                    self.windows[0].correlations,
                    data,
                    weights,
                    np.zeros(data.shape, bool),  # A flag is a weight that is not positive.
                )


def _antennas(contents: Contents) -> dict[int, Antenna]:
    """Each subarray has its own table. One that is damaged is passed over."""
    found = {}
    for version, table in contents.tables("AIPS AN").items():
        with contextlib.suppress(ValueError):
            centre = [table.header.real(f"ARRAY{axis}", 0.0) for axis in "XYZ"]
            places = (table.numbers("STABXYZ", 0) + centre).tolist()
            numbers = table.numbers("NOSTA")[:, 0] + SUBARRAY * (version - 1)
            for number, name, at in zip(numbers, table.texts("ANNAME"), places, strict=True):
                found[int(number)] = Antenna(name, tuple(at))
    return found


def _kinds(layout: Layout, rows: Array) -> tuple[list[Kind], Array]:
    """The distinct kinds of these rows, and each row's index among them."""
    found = np.stack(
        [layout.whole(rows, "FREQSEL"), layout.whole(rows, "SOURCE"), layout.subarray(rows)]
    )
    starts = np.diff(found, prepend=found[:, :1] - 1).any(axis=0)
    kinds, which = np.unique(found[:, starts], axis=1, return_inverse=True)
    return list(zip(*kinds.tolist(), strict=True)), which.ravel()[np.cumsum(starts) - 1]
