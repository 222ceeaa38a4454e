"""What a measurement set's subtables and keywords say."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from polclean.tables import Table, reading
from polclean.visibilities.ms.fields import at_askap_beam, frame_of, read_field, with_axes
from polclean.visibilities.rows import (
    CHUNK,
    Antenna,
    Array,
    Convention,
    Field,
    VisibilityFile,
    Window,
    receptor_warnings,
    with_x_north,
)

CORRELATIONS = dict(
    enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), 1)
)
_FREQUENCY_FRAMES = dict(
    enumerate(("SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC"))
) | {7: "LOCALGRP", 8: "CMBDIPOL"}


class DescribedSet(VisibilityFile):
    setups: list[int]
    #: The subtables that are not in the set's own folder.
    _places: dict[str, Path]

    def place_of(self, name: str) -> Path:
        return self._places.get(name, self.path / name)

    def _subtable(self, name: str) -> contextlib.AbstractContextManager[Table]:
        return reading(self.place_of(name))

    def convention(self, column: str, field: Field) -> Convention:
        if column == "DATA" and field.number in self._askap_turns:
            return Convention(2.0, self._askap_turns[field.number])
        return Convention(self._scale)

    def _describe(self, main: Table, used: list[tuple[int, int]]) -> None:
        """`used` has each DATA_DESC_ID and FIELD_ID that share a row."""
        self.notes, self.warnings, self.fields = [], [], []
        self.windows = self._windows(used)
        self._scale = 1.0
        #: By field: how far the angles are turned in DATA that are as ASKAP wrote them.
        self._askap_turns: dict[int, float] = {}
        with _optional(), self._subtable("OBSERVATION") as table:
            self.telescope = str(table.cell("TELESCOPE_NAME", 0))
        with _optional(), self._subtable("ANTENNA") as table:
            diameters = table.get("DISH_DIAMETER")
            self.diameters = np.unique(diameters[diameters > 0]).tolist()
        with _optional(), self._subtable("ANTENNA") as table:
            listed = enumerate(
                zip(table.texts("NAME"), table.get("POSITION").tolist(), strict=True)
            )
            self.antennas = {n: Antenna(name, tuple(at)) for n, (name, at) in listed}
        first_rows = cache(lambda: _first_rows(main))
        self._read_fields(main, sorted({field for _, field in used}), first_rows)
        if self.telescope.strip().upper() == "ASKAP":
            self._read_askap(main, first_rows())
        else:
            self._read_feeds(main)

    def _windows(self, used: list[tuple[int, int]]) -> list[Window]:
        windows = []
        with (
            self._subtable("DATA_DESCRIPTION") as setups,
            self._subtable("SPECTRAL_WINDOW") as spectral,
            self._subtable("POLARIZATION") as polarisation,
        ):
            for setup in self.setups:
                number = int(setups.cell("SPECTRAL_WINDOW_ID", setup))
                codes = polarisation.cell("CORR_TYPE", int(setups.cell("POLARIZATION_ID", setup)))
                windows.append(
                    Window(
                        number,
                        spectral.cell("CHAN_FREQ", number).astype(float),
                        np.abs(spectral.cell("CHAN_WIDTH", number)),
                        tuple(CORRELATIONS.get(code, f"type {code}") for code in codes.tolist()),
                        _FREQUENCY_FRAMES.get(int(spectral.cell("MEAS_FREQ_REF", number)), ""),
                        frozenset(field for its_setup, field in used if its_setup == setup),
                    )
                )
        return windows

    def _read_fields(
        self, main: Table, numbers: list[int], first_rows: Callable[[], dict[int, int]]
    ) -> None:
        def start(number: int) -> float:
            return float(main.cell("TIME", first_rows()[number]))

        folder, uvw_frame = self.place_of("FIELD"), frame_of(main, "UVW", 0, unset="ITRF")
        with self._subtable("FIELD") as table:
            for number in numbers:
                field = read_field(table, folder, number, partial(start, number))
                self.fields.append(with_axes(field, uvw_frame))

    def _read_feeds(self, main: Table) -> None:
        """pyuvdata and the MWA's programs state conventions that the format has no place for."""
        said = {
            name: str(main.tool.getkeyword(name)).lower()
            for name in main.tool.keywordnames()
            if name.startswith(("pyuvdata_", "marlu_"))
        }
        angles, kinds = np.zeros((0, 2)), set[str]()
        with _optional(), self._subtable("FEED") as table:
            angles, kinds = _receptors(table)
        # Calibration leaves an observatory's angles as they were, so only these writers' count.
        is_east = bool(
            said and angles.size and (np.abs((angles - [90, 0] + 90) % 180 - 90) < 1).all()
        )
        if ("X" in kinds and is_east) or said.get("pyuvdata_xorient") == "east":
            self.windows = [
                replace(one, correlations=with_x_north(one.correlations)) for one in self.windows
            ]
            self.notes.append(f"{self.path} has X east-west, so X and Y are exchanged.")
        else:
            correlations = {name for one in self.windows for name in one.correlations}
            self.warnings += receptor_warnings(self.path, angles[:, 0], kinds, correlations)
            if self.telescope.strip().upper() == "MWA" and not said:
                self.warnings.append(
                    f"{self.path} does not say where X lies, and the MWA's is usually east-west. "
                    "If so, Q and every RM have the wrong sign. Export UVFITS, which says."
                )
        if said.get("pyuvdata_polconv") == "sum":
            self._scale = 2.0
            self.notes.append(f"{self.path} has I = XX + YY, so its values are doubled.")

    def _read_askap(self, main: Table, first_rows: dict[int, int]) -> None:
        """Do what FixMS would, as far as it has not.

        It moves the beam's offset from FEED to FIELD. It turns the correlations to the sky's frame
        and doubles them in another column, and keeps the old angles beside the new.
        """
        with self._subtable("FEED") as table:
            is_turned = "INSTRUMENT_RECEPTOR_ANGLE" in table or "INSTRUMENT_DATA" in main
            feeds, times, spans = (table.get(name) for name in ("FEED_ID", "TIME", "INTERVAL"))
            for place, field in enumerate(self.fields):
                feed, time = (
                    main.cell(name, first_rows[field.number]) for name in ("FEED1", "TIME")
                )
                if not len(rows := np.flatnonzero(feeds == feed)):
                    raise ValueError(f"FEED has no row for beam {feed}")
                row = int(rows[np.argmin(np.abs(times - time)[rows] - spans[rows] / 2)])
                if (offset := table.cell("BEAM_OFFSET", row)[0]).any():
                    self.fields[place] = at_askap_beam(field, offset)
                    if not is_turned:
                        self._askap_turns[field.number] = -table.cell("RECEPTOR_ANGLE", row)[0]
        if self._askap_turns:
            self.warnings.append(
                f"{self.path} has not been through FixMS. Its DATA are taken to be as ASKAP writes "
                "them, in the instrument's frame with I = XX + YY, and are converted. Any other "
                "column is taken to be converted already."
            )
        elif not is_turned:
            self.warnings.append(
                f"{self.path} does not show that FixMS has converted its correlations. If it has "
                "not, the fluxes are halved and the angles are rotated: run fix_ms_corrs."
            )


def _optional() -> contextlib.suppress:
    """An image can be made without this."""
    return contextlib.suppress(RuntimeError, OSError, IndexError, ValueError)


def _receptors(feed: Table) -> tuple[Array, set[str]]:
    """Some antennas' angles of X and Y, or R and L, in degrees, and the kinds of the first."""
    angles, kinds = [], set()
    for row in range(0, len(feed), 1 + len(feed) // 512):
        names = [str(name).upper() for name in feed.cell("POLARIZATION_TYPE", row)]
        order = [-1, 0] if names[0] in "YL" else [0, -1]
        angles.append(feed.cell("RECEPTOR_ANGLE", row)[order])
        kinds.add(names[order[0]])
    return np.degrees(angles).reshape(-1, 2), kinds


def _first_rows(main: Table) -> dict[int, int]:
    """The earliest row of each field."""
    first: dict[int, tuple[float, int]] = {}
    for start in range(0, len(main), CHUNK):
        count = min(CHUNK, len(main) - start)
        times, fields = (main.get(name, start, count) for name in ("TIME", "FIELD_ID"))
        order = np.argsort(times, kind="stable")
        for row in order[np.unique(fields[order], return_index=True)[1]].tolist():
            found = float(times[row]), start + row
            first[int(fields[row])] = min(found, first.get(int(fields[row]), found))
    return {field: row for field, (_, row) in first.items()}
