"""What a measurement set's subtables and keywords say."""

import contextlib
import math
from abc import abstractmethod

import numpy as np

from polclean.visibilities.ms.casa_tables import Table
from polclean.visibilities.rows import Field, VisibilityFile, Window, receptor_warnings

CORRELATIONS = dict(
    enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), 1)
)
_FREQUENCY_FRAMES = dict(
    enumerate(("SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC"))
)


class DescribedSet(VisibilityFile):
    setups: list[int]

    @abstractmethod
    def _subtable(self, name: str) -> contextlib.AbstractContextManager[Table]: ...

    def _describe(self, main: Table, used: list[tuple[int, int]]) -> None:
        self.notes = []
        self.windows = self._windows(used)
        self.fields = self._fields(sorted({field for _, field in used}))
        self._read_instrument()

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

    def _fields(self, numbers: list[int]) -> list[Field]:
        fields = []
        with self._subtable("FIELD") as table:
            measure = table.tool.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
            for number in numbers:
                frame = measure.get("Ref", "J2000")
                if "VarRefCol" in measure:
                    frame = table.cell(measure["VarRefCol"], number).item()
                    names = zip(
                        measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True
                    )
                    frame = {0: "J2000", 4: "B1950", 21: "ICRS", **dict(names)}.get(frame, frame)
                longitude, latitude = map(math.degrees, table.cell("PHASE_DIR", number)[0])
                name = str(table.cell("NAME", number))
                fields.append(Field(number, name, (longitude % 360, latitude), str(frame)))
        return fields

    def _read_instrument(self) -> None:
        """An image can be made without any of this."""
        self.warnings = []
        optional = contextlib.suppress(RuntimeError, OSError, IndexError, ValueError)
        with optional, self._subtable("OBSERVATION") as table:
            self.telescope = str(table.cell("TELESCOPE_NAME", 0))
        with optional, self._subtable("ANTENNA") as table:
            diameters = table.get("DISH_DIAMETER")
            self.diameter = float(diameters[diameters > 0].min())
        with optional, self._subtable("FEED") as table:
            some = range(0, len(table), 1 + len(table) // 512)
            angles = np.degrees([table.cell("RECEPTOR_ANGLE", row)[0] for row in some])
            kinds = {str(table.cell("POLARIZATION_TYPE", row)[0]) for row in some}
            self.warnings = receptor_warnings(self.path, angles, kinds)
