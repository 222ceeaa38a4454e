"""Where a row's parameters and visibilities lie, in random groups or in a uv table."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from polclean.visibilities.rows import CHUNK, SUBARRAY, Array
from polclean.visibilities.uvfits.extensions import Column, Header, columns, number, read_rows

_MOST_CHANNELS = 2**22
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ORDER = ("IF", "FREQ", "STOKES", "COMPLEX")
_SYNONYMS = {"FREQID": "FREQSEL", "SOURCE_ID": "SOURCE", "_DATE": "DATE", "BAND": "IF"}
#: An axis's cards in random groups, and in a table.
_CARDS = {"CTYPE": "CTYP", "CUNIT": "CUNI", "CRVAL": "CRVL", "CDELT": "CDLT"}
_CARDS |= {"CRPIX": "CRPX", "CROTA": "CROT"}
#: AIPS and Obit put this in the real part of a flagged, compressed visibility.
_FLAGGED = -32767
_JD_OF_MJD_0 = 2400000.5


@dataclass(frozen=True)
class Axis:
    #: As in the file, such as FREQ-LSR.
    label: str
    unit: str
    size: int
    #: NaN if the file gives none.
    value: float
    step: float
    reference: float
    rotation: float

    @property
    def pixels(self) -> Array:
        """Each pixel's distance from the reference."""
        return np.arange(1, self.size + 1) - self.reference


class Layout:
    """The random groups, or one uv table. Its methods take `rows` as [row, byte]."""

    def __init__(self, header: Header) -> None:
        self.header = header
        parameters, axes = self._of_table() if header.text("XTENSION") else self._of_groups()
        self._shape = [axis.size for axis in reversed(axes)]
        names = [_name(axis.label) for axis in axes]
        if "IF" not in names and "" in names:  # Some writers leave the IF axis without a name.
            names[names.index("")] = "IF"
        self.axes = dict(zip(names, axes, strict=True))
        for name in _ORDER[1:]:
            if name not in names:
                raise ValueError(f"it has no {name} axis")
        self._order = [-1 - names.index(name) for name in _ORDER if name in names]
        self.sizes = [self.axes[name].size if name in names else 1 for name in _ORDER]
        if not 0 < math.prod(self.sizes) == math.prod(self._shape) == self._cells.count:
            raise ValueError(f"its axes {names} have lengths {self._shape[::-1]}")
        if self.sizes[3] not in (2, 3):
            raise ValueError(f"its COMPLEX axis has length {self.sizes[3]}")
        #: By name. A parameter is the sum of its parts.
        self.parameters: dict[str, list[Column]] = {}
        for column in parameters:
            self.parameters.setdefault(_name(column.name), []).append(column)
        antennas = "ANTENNA2" if "ANTENNA1" in self.parameters else "BASELINE"
        for name in ("UU", "VV", "WW", antennas):
            if name not in self.parameters:
                raise ValueError(f"its rows have no parameter {name}")
        (factor,) = header.last_history(r"^ *AIPS +WTSCAL *= *([^\s/]+)") or ("1",)
        self._weight_scale = float(np.nan_to_num(number(factor), posinf=1, neginf=1)) or 1.0

    def _of_groups(self) -> tuple[list[Column], list[Axis]]:
        header = self.header
        if (bits := int(header.real("BITPIX"))) not in _TYPES:
            raise ValueError(f"BITPIX is {bits}")
        kind = np.dtype(_TYPES[bits])
        parameters = [
            Column(
                header.text(f"PTYPE{n}").upper(),
                (n - 1) * kind.itemsize,
                kind,
                1,
                header.real(f"PSCAL{n}", 1.0),
                header.real(f"PZERO{n}", 0.0),
            )
            for n in range(1, header.count("PCOUNT", 999) + 1)
        ]
        axes = [
            self._axis(header.count(f"NAXIS{n}", _MOST_CHANNELS), [f"{key}{n}" for key in _CARDS])
            for n in range(2, header.count("NAXIS", 16) + 1)
        ]
        self._cells = Column(
            "",
            len(parameters) * kind.itemsize,
            kind,
            math.prod(axis.size for axis in axes),
            header.real("BSCALE", 1.0),
            header.real("BZERO", 0.0),
        )
        self._blanks = [number(header.text("BLANK"))]
        self.unit = header.text("BUNIT")
        self.row_count, self.width = header.count("GCOUNT"), self._cells.end
        return parameters, axes

    def _of_table(self) -> tuple[list[Column], list[Axis]]:
        header, every = self.header, columns(self.header)
        names = [column.name for column in every]
        if "VISIBILITIES" not in names:
            raise ValueError("its AIPS UV table has no column VISIBILITIES")
        at = names.index("VISIBILITIES") + 1
        axes = [
            self._axis(int(size), [f"{n}{key}{at}" for key in _CARDS.values()])
            for n, size in enumerate(re.findall(r"\d+", header.text(f"TDIM{at}")), 1)
        ]
        self._cells = every[at - 1]
        # BLANK is for images: AIPS writes -1 here, which is a good value.
        self._blanks = [number(header.text(f"TNULL{at}")), _FLAGGED]
        # AIPS labels the column JY whatever BUNIT is.
        self.unit = header.text("BUNIT", f"TUNIT{at}")
        self.row_count, self.width = header.count("NAXIS2"), every[-1].end
        return [c for c in every if c.count == 1 and c.type.kind in "uif"], axes

    def _axis(self, size: int, keys: list[str]) -> Axis:
        label, unit, value, step, reference, rotation = keys
        text, real = self.header.text, self.header.real
        numbers = real(value, math.nan), real(step, 1.0), real(reference, 1.0), real(rotation, 0.0)
        return Axis(text(label).upper(), text(unit), size, *numbers)

    def chunks(self, file: BinaryIO) -> Iterator[Array]:
        step = max(1, CHUNK // (self.sizes[0] * self.sizes[1]))
        for start in range(0, self.row_count, step):
            count = min(step, self.row_count - start)
            yield read_rows(file, self.header.offset + start * self.width, count, self.width)

    def parameter(self, rows: Array, name: str, unset: float = 0.0) -> Array:
        if name not in self.parameters:
            return np.full(len(rows), unset)
        return np.sum([part.values(rows)[:, 0] for part in self.parameters[name]], 0)

    def whole(self, rows: Array, name: str) -> Array:
        """A parameter that numbers something, without its fraction."""
        value = np.nan_to_num(self.parameter(rows, name, 1.0)).clip(-(2**30), 2**30)
        return np.floor(value + 0.005).astype(np.int64)

    def uvw(self, rows: Array) -> Array:
        return np.stack([self.parameter(rows, name) for name in ("UU", "VV", "WW")], 1)

    def time(self, rows: Array) -> Array:
        return np.nan_to_num((self.parameter(rows, "DATE", _JD_OF_MJD_0) - _JD_OF_MJD_0) * 86400)

    def subarray(self, rows: Array) -> Array:
        """Counted from 1. BASELINE has it in hundredths, counted from 0."""
        if "SUBARRAY" in self.parameters:
            return self.whole(rows, "SUBARRAY").clip(1, 999)
        code = np.nan_to_num(self.parameter(rows, "BASELINE")).clip(0, 2**30)
        return 1 + np.rint(100 * code).astype(np.int64) % 100

    def antennas(self, rows: Array) -> Array:
        """[row, 2]. Each subarray numbers its own antennas, so they are kept apart."""
        if "ANTENNA1" in self.parameters:
            pair = [self.whole(rows, name) for name in ("ANTENNA1", "ANTENNA2")]
        else:
            code = self.whole(rows, "BASELINE")
            large = code > 65536  # MIRIAD's code for more than 255 antennas.
            pair = list(np.divmod(code - 65536 * large, np.where(large, 2048, 256)))
        return np.stack(pair, 1) + SUBARRAY * (self.subarray(rows)[:, None] - 1)

    def visibilities(self, rows: Array, places: Array) -> tuple[Array, Array]:
        """Data and weights, [row, place, correlation]. `places` counts channels through the IFs."""
        stored = self._cells.stored(rows).reshape(-1, *self._shape)
        stored = np.moveaxis(stored, self._order, range(-len(self._order), 0))
        stored = stored.reshape(len(rows), -1, *self.sizes[2:])[:, places]
        cells = stored.astype(np.float32)
        if (self._cells.scale, self._cells.zero) != (1, 0):
            cells = cells * np.float32(self._cells.scale) + np.float32(self._cells.zero)
        if stored.dtype.kind != "f":
            cells[np.isin(stored, self._blanks)] = np.nan
        data = np.ascontiguousarray(cells[..., :2]).view(np.complex64)[..., 0]
        if self.sizes[3] == 3:
            weights = cells[..., 2]
        else:  # Compressed: a row has one weight and one scale.
            weight, scale = (
                self.parameter(rows, name, 1.0).astype(np.float32)[:, None, None]
                for name in ("WEIGHT", "SCALE")
            )
            data, weights = data * scale, weight * np.ones(data.shape, np.float32)
        return data, weights * np.float32(self._weight_scale)


def _name(label: str) -> str:
    """UU---SIN, UU-- and UU-L are all UU."""
    name = label.partition("-")[0]
    return _SYNONYMS.get(name, name)
