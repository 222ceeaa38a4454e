"""UVFITS: random groups, with AIPS's tables of frequencies, sources and antennas."""

import contextlib
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from polclean.errors import InputError
from polclean.visibilities.rows import (
    CHUNK,
    SPEED_OF_LIGHT,
    Array,
    Field,
    Rows,
    VisibilityFile,
    Window,
    receptor_warnings,
)

_BLOCK = 2880
_LONGEST_HEADER = 20_000 * _BLOCK  # AIPS's histories run to 100,000 cards.
_MOST_CHANNELS = 2**22
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
CORRELATIONS = {
    **dict(zip(range(1, 5), "IQUV", strict=True)),
    **dict(zip(range(-1, -9, -1), ("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), strict=True)),
}
_AXES = ("IF", "FREQ", "STOKES", "COMPLEX")
_SYNONYMS = {"FREQID": "FREQSEL", "SOURCE_ID": "SOURCE", "_DATE": "DATE", "BAND": "IF"}
_UNAPPLIED = {"AIPS CL": "calibration", "AIPS BP": "bandpass", "AIPS FG": "flag"}
_JD_OF_MJD_0 = 2400000.5
Columns = dict[str, Array]


class Uvfits(VisibilityFile):
    format = "uvfits"

    def __init__(self, path: Path) -> None:
        self.path, self.columns, self.notes = path, ["DATA"], []
        with self._readable(), path.open("rb") as file:
            header = _header(file)
            if header is None:
                raise InputError(f"{path} is truncated: its header has no end. Copy it again.")
            self._offset = file.tell()
            self._read_layout(header)
            file.seek(self._offset + _padded(self.row_count * self._row_bytes))
            tables = self._read_tables(file)
            pairs: set[tuple[int, int]] = set()
            for groups in self._groups(file):
                if not pairs:
                    self.start = float(self._time(groups)[0])
                found = np.stack([self._number(groups, name) for name in ("FREQSEL", "SOURCE")])
                changes = np.diff(found, prepend=found[:, :1] - 1).any(axis=0)
                pairs.update(zip(*found[:, changes].tolist(), strict=True))
            self.fields = self._fields(header, tables.get("AIPS SU"), {pair[1] for pair in pairs})
            self._read_windows(header, tables, pairs)
            self._read_instrument(header, tables)

    @contextlib.contextmanager
    def _readable(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                yield
        except InputError:
            raise
        except Exception as error:  # astropy raises many kinds on a damaged table.
            raise InputError(
                f"{self.path} cannot be read as UVFITS: {error}. Copy or export it again."
            ) from None

    def _read_layout(self, header: fits.Header) -> None:
        if _value(header, "GROUPS") is not True or _value(header, "NAXIS1") != 0:
            raise InputError(
                f"{self.path} is FITS, but not UVFITS. Give an image as `image`, not as `vis`; "
                "convert FITS-IDI with CASA's importfitsidi or AIPS's FITLD, and calibrate it."
            )
        numbers = range(_count(header, "NAXIS", 16), 1, -1)
        self._shape = [_count(header, f"NAXIS{n}", _MOST_CHANNELS) for n in numbers]
        names = [_name(header, f"CTYPE{n}") for n in numbers]
        if "IF" not in names and "" in names:  # Some writers leave the IF axis without a name.
            names[len(names) - 1 - names[::-1].index("")] = "IF"
        for name in _AXES[1:]:
            if name not in names:
                raise ValueError(f"it has no {name} axis")
        #: The FITS number of each axis.
        self._axis = dict(zip(names, numbers, strict=True))
        self._order = [names.index(name) for name in _AXES if name in names]
        self._sizes = [self._shape[names.index(name)] if name in names else 1 for name in _AXES]
        if math.prod(self._sizes) != math.prod(self._shape) or not math.prod(self._sizes):
            raise ValueError(f"its axes {names[::-1]} have lengths {self._shape[::-1]}")
        if self._sizes[3] not in (2, 3):
            raise ValueError(f"its COMPLEX axis has length {self._sizes[3]}")
        self._parameter_count = _count(header, "PCOUNT", 999)
        #: By name: the place, scale and zero of each part. A value is the sum of its parts.
        self._parameters: dict[str, list[tuple[int, float, float]]] = {}
        for n in range(1, self._parameter_count + 1):
            part = n - 1, _real(header, f"PSCAL{n}", 1.0), _real(header, f"PZERO{n}", 0.0)
            self._parameters.setdefault(_name(header, f"PTYPE{n}"), []).append(part)
            if str(_value(header, f"PTYPE{n}")).endswith("NCP"):
                raise InputError(
                    f"{self.path} has u, v and w for the NCP projection. "
                    "Compute them again for SIN, with AIPS's UVFIX or CASA's fixvis."
                )
        antennas = "ANTENNA2" if "ANTENNA1" in self._parameters else "BASELINE"
        for name in ("UU", "VV", "WW", antennas):
            if name not in self._parameters:
                raise ValueError(f"its groups have no parameter {name}")
        if _value(header, "BITPIX") not in _TYPES:
            raise ValueError(f"BITPIX is {_value(header, 'BITPIX')!r}")
        self._type = np.dtype(_TYPES[header["BITPIX"]])
        self._scale = _real(header, "BSCALE", 1.0), _real(header, "BZERO", 0.0)
        self._row_bytes = self._type.itemsize * (self._parameter_count + math.prod(self._shape))
        self.row_count = _count(header, "GCOUNT", 2**62)
        held = (self.path.stat().st_size - self._offset) // self._row_bytes
        if held < self.row_count:
            raise InputError(
                f"{self.path} is truncated: it holds {held:,} of its {self.row_count:,} rows. "
                "Copy it again."
            )
        if not self.row_count:
            raise InputError(f"{self.path} has no rows.")

    def _read_tables(self, file: BinaryIO) -> dict[str, Columns]:
        tables: dict[str, Columns] = {}
        size = self.path.stat().st_size
        while (start := file.tell()) < size and file.read(8) == b"XTENSION":
            file.seek(start)
            header = _header(file)
            end = size + 1
            if header is not None:
                width, height, heap = (
                    _count(header, key, 2**62) for key in ("NAXIS1", "NAXIS2", "PCOUNT")
                )
                end = file.tell() + width * height + heap
            if header is None or end > size:
                raise InputError(f"{self.path} is truncated in its tables. Copy it again.")
            name = str(_value(header, "EXTNAME")).strip()
            if name in ("AIPS FQ", "AIPS SU", "AIPS AN") and name not in tables:
                _count(header, "TFIELDS", 999)
                file.seek(start)
                table = fits.BinTableHDU.fromstring(
                    file.read(end - start).ljust(_padded(end - start), b"\0")
                )
                if table.columns.dtype.itemsize != width or not width:
                    raise ValueError(f"the columns of its {name} table do not fill a row")
                tables[name] = {
                    key.strip().upper(): np.array(table.data[key]) for key in table.columns.names
                }
            elif height:
                tables.setdefault(name, {})
            file.seek(_padded(end))
        return tables

    def _fields(self, header: fits.Header, table: Columns | None, used: set[int]) -> list[Field]:
        epoch = str(_value(header, "EQUINOX") or _value(header, "EPOCH") or "2000")
        icrs = str(_value(header, "RADESYS")).strip().upper() == "ICRS"
        frame = "ICRS" if icrs else "B1950" if "1950" in epoch else "J2000"
        if table and "SOURCE" in self._parameters:
            rows = {int(number): row for row, number in enumerate(table["ID. NO."])}
            if missing := used - rows.keys():
                raise ValueError(f"source {min(missing)} is not in its table of sources")
            return [
                Field(
                    number,
                    _text(table["SOURCE"][rows[number]]),
                    (
                        float(table["RAEPO"][rows[number]]) % 360,
                        float(table["DECEPO"][rows[number]]),
                    ),
                    frame,
                )
                for number in sorted(used)
            ]
        if len(used) > 1:
            raise ValueError("it has several sources, and no table of them (AIPS SU)")
        longitude, latitude = (
            _real(header, f"CRVAL{self._axis[name]}" if name in self._axis else f"OBS{name}")
            for name in ("RA", "DEC")
        )
        name = _text(_value(header, "OBJECT") or "")
        return [Field(min(used), name, (longitude % 360, latitude), frame)]

    def _along(self, header: fits.Header, name: str) -> tuple[float, float, Array]:
        """An axis's reference value, its step, and each pixel's distance from the reference."""
        n = self._axis[name]
        pixels = np.arange(1, header[f"NAXIS{n}"] + 1) - _real(header, f"CRPIX{n}", 1.0)
        return _real(header, f"CRVAL{n}"), _real(header, f"CDELT{n}", 1.0), pixels

    def _read_windows(
        self, header: fits.Header, tables: dict[str, Columns], pairs: set[tuple[int, int]]
    ) -> None:
        first, step, pixels = self._along(header, "STOKES")
        codes = [round(first + step * pixel) for pixel in pixels]
        correlations = tuple(CORRELATIONS.get(code, f"type {code}") for code in codes)
        reference, step, pixels = self._along(header, "FREQ")
        count, table = self._sizes[0], tables.get("AIPS FQ")
        setups = sorted({setup for setup, _ in pairs})
        if not table and count * len(setups) > 1:
            raise InputError(
                f"{self.path} has several IFs and no table of their frequencies (AIPS FQ), so it "
                "may be truncated. Copy or export it again."
            )
        frame = _text(_value(header, "SPECSYS") or "")
        self.windows = []
        #: The FREQSEL and the IF of each of `windows`.
        self._origins = []
        for setup in setups:
            offsets, widths = np.zeros(count), np.full(count, step)
            if table:
                rows = np.flatnonzero(table["FRQSEL"] == setup)
                if not len(rows) and len(table["FRQSEL"]) * len(setups) > 1:
                    raise ValueError(f"frequency setup {setup} is not in its AIPS FQ table")
                row = rows[0] if len(rows) else 0
                offsets = np.reshape(table["IF FREQ"][row], count).astype(float)
                if count * len(setups) > 1:
                    widths = np.reshape(table["CH WIDTH"][row], count).astype(float)
                    if step < 0 and (widths > 0).all():  # The table has left the sign out.
                        widths = -widths
            for band, (offset, width) in enumerate(zip(offsets, widths, strict=True)):
                self._origins.append((setup, band))
                self.windows.append(
                    Window(
                        len(self.windows),
                        reference + offset + width * pixels,
                        np.full(len(pixels), abs(width)),
                        correlations,
                        frame,
                        frozenset(field for its_setup, field in pairs if its_setup == setup),
                    )
                )

    def _read_instrument(self, header: fits.Header, tables: dict[str, Columns]) -> None:
        self.telescope = _text(_value(header, "TELESCOP") or "")
        antennas = tables.get("AIPS AN", {})
        diameters = antennas.get("DIAMETER", np.zeros(0)).astype(float)
        self.diameter = float(diameters[diameters > 0].min()) if (diameters > 0).any() else None
        angles = antennas.get("POLAA", np.zeros(0)).astype(float).ravel()
        kinds = {_text(kind) for kind in antennas.get("POLTYA", ())}
        self.warnings = receptor_warnings(self.path, angles, kinds) + [
            f"{self.path} has a {kind} table ({name}), which polclean does not apply. "
            "Unless the data already include it, apply it with AIPS's SPLIT."
            for name, kind in _UNAPPLIED.items()
            if name in tables
        ]

    def _groups(self, file: BinaryIO) -> Iterator[Array]:
        step = max(1, CHUNK // (self._sizes[0] * self._sizes[1]))
        file.seek(self._offset)
        for start in range(0, self.row_count, step):
            count = min(step, self.row_count - start)
            content = file.read(count * self._row_bytes)
            if len(content) < count * self._row_bytes:
                raise InputError(f"{self.path} has been truncated since the run began.")
            yield np.frombuffer(content, self._type).reshape(count, -1)

    def _parameter(self, groups: Array, name: str, unset: float = 0.0) -> Array:
        if name not in self._parameters:
            return np.full(len(groups), unset)
        parts = self._parameters[name]
        return np.sum([groups[:, at].astype(float) * scale + zero for at, scale, zero in parts], 0)

    def _number(self, groups: Array, name: str) -> Array:
        # A baseline's fraction is its subarray.
        value = np.nan_to_num(self._parameter(groups, name, 1.0)).clip(-(2**30), 2**30)
        return np.floor(value + 0.005).astype(np.int64)

    def _time(self, groups: Array) -> Array:
        return np.nan_to_num((self._parameter(groups, "DATE", _JD_OF_MJD_0) - _JD_OF_MJD_0) * 86400)

    def _antennas(self, groups: Array) -> Array:
        if "ANTENNA1" in self._parameters:
            return np.stack([self._number(groups, name) for name in ("ANTENNA1", "ANTENNA2")], 1)
        code = self._number(groups, "BASELINE")
        large = code > 65536  # MIRIAD's code for more than 255 antennas.
        return np.stack(np.divmod(code - 65536 * large, np.where(large, 2048, 256)), 1)

    def read(
        self, column: str, fields: Collection[int], channels: Mapping[int, Array]
    ) -> Iterator[Rows]:
        setups: dict[int, dict[int, Array]] = {}
        for index, chosen in channels.items():
            setups.setdefault(self._origins[index][0], {})[index] = chosen
        with self._readable():
            file = self.path.open("rb")
        with file:
            for groups in self._groups(file):
                for setup, its_channels in setups.items():
                    with self._readable():
                        wanted = np.isin(self._number(groups, "SOURCE"), list(fields))
                        wanted &= self._number(groups, "FREQSEL") == setup
                        rows = self._rows(groups[wanted], its_channels) if wanted.any() else None
                    if rows:
                        yield rows

    def _rows(self, groups: Array, channels: Mapping[int, Array]) -> Rows:
        """The IFs share a row's u, v and w, so they are given as one run of channels."""
        cells = groups[:, self._parameter_count :].reshape(-1, *self._shape)
        cells = np.moveaxis(cells, [1 + axis for axis in self._order], range(-len(self._order), 0))
        places = [self._origins[index][1] * self._sizes[1] + c for index, c in channels.items()]
        cells = cells.reshape(len(groups), -1, *self._sizes[2:])[:, np.concatenate(places)]
        cells = cells.astype(np.float32)
        if self._scale != (1, 0):
            cells = cells * np.float32(self._scale[0]) + np.float32(self._scale[1])
        data = np.ascontiguousarray(cells[..., :2]).view(np.complex64)[..., 0]
        return Rows(
            SPEED_OF_LIGHT * np.stack([self._parameter(groups, n) for n in ("UU", "VV", "WW")], 1),
            self._time(groups),
            self._antennas(groups),
            np.concatenate([self.windows[index].frequencies[c] for index, c in channels.items()]),
            self.windows[next(iter(channels))].correlations,
            data,
            cells[..., 2] if self._sizes[3] == 3 else np.ones(data.shape, np.float32),
            np.zeros(data.shape, bool),  # A flag is a weight that is not positive.
        )


def _padded(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK


def _header(file: BinaryIO) -> fits.Header | None:
    """Read a header, without its history and its unreadable cards. None if it has no end."""
    cards: list[str] = []
    for _ in range(_LONGEST_HEADER // _BLOCK):
        block = file.read(_BLOCK)
        if len(block) < _BLOCK:
            break
        for start in range(0, _BLOCK, 80):
            card = block[start : start + 80]
            if card[:8].rstrip(b" \0") == b"END":
                return fits.Header.fromstring("".join(cards))
            if card[8:9] == b"=":
                cards.append(re.sub(rb"[^ -~]", b" ", card).decode())
    return None


def _value(header: fits.Header, key: str) -> Any:
    try:
        return header.get(key)
    except fits.VerifyError:
        raise ValueError(f"its {key} card cannot be parsed") from None


def _text(value: object) -> str:
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    return text.partition("\0")[0].strip()


def _name(header: fits.Header, key: str) -> str:
    """UU---SIN, UU-- and UU-L are all UU."""
    name = _text(_value(header, key) or "").upper().partition("-")[0]
    return _SYNONYMS.get(name, name)


def _count(header: fits.Header, key: str, most: int) -> int:
    value = _value(header, key)
    if type(value) is not int or not 0 <= value <= most:
        raise ValueError(f"{key} is {'missing' if value is None else repr(value)}")
    return value


def _real(header: fits.Header, key: str, unset: float | None = None) -> float:
    value = _value(header, key)
    value = unset if value is None else value
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{key} is {'missing' if value is None else repr(value)}")
    return float(value)
