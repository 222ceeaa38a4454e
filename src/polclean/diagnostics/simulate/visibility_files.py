"""Writing simulated rows as UVFITS or as a measurement set, which other imagers can read too."""

import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from polclean.errors import InputError
from polclean.visibilities.ms import subtables
from polclean.visibilities.rows import SPEED_OF_LIGHT, Array, Rows
from polclean.visibilities.uvfits import reader as uvfits

_FITS_ORDER = {"R": ("RR", "LL", "RL", "LR"), "X": ("XX", "YY", "XY", "YX")}
_TOPOCENTRIC = 5


@dataclass(frozen=True)
class Setup:
    """What a file says besides its rows."""

    telescope: str
    #: [antenna, 3] in metres from the Earth's centre.
    positions: Array
    diameter: float
    field: str
    #: Right ascension and declination (J2000), in degrees.
    direction: tuple[float, float]
    channel_width: float


def write_uvfits(path: Path, setup: Setup, chunks: Iterable[Rows]) -> None:
    """The chunks must share four correlations and evenly spaced channels."""
    parts = list(chunks)
    first = parts[0]
    names = _FITS_ORDER["R" if "RR" in first.correlations else "X"]
    order = [first.correlations.index(name) for name in names]
    cells = np.concatenate(
        [
            np.stack([p.data.real, p.data.imag, np.where(p.flags, -p.weights, p.weights)], -1)
            for p in parts
        ]
    )[:, None, None, None, :, order]
    uvw, time, antennas = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("uvw", "time", "antennas")
    )
    days, fraction = np.divmod(time / 86400, 1)
    groups = fits.GroupData(
        cells.astype(np.float32),
        bitpix=-32,
        parnames=["UU", "VV", "WW", "DATE", "DATE", "BASELINE"],
        pardata=[*(uvw.T / SPEED_OF_LIGHT), days + 2400000.5, fraction, (antennas + 1) @ [256, 1]],
    )
    main, hz = fits.GroupsHDU(groups), first.frequencies
    code = next(code for code, name in uvfits.CORRELATIONS.items() if name == names[0])
    axes = [
        ("COMPLEX", 1, 1),
        ("STOKES", code, -1),
        ("FREQ", hz[0], hz[1] - hz[0] if len(hz) > 1 else setup.channel_width),
        ("IF", 1, 1),
        ("RA", setup.direction[0], 1),
        ("DEC", setup.direction[1], 1),
    ]
    for n, (name, value, step) in enumerate(axes, 2):
        main.header.update(
            {
                f"CTYPE{n}": name,
                f"CRVAL{n}": float(value),
                f"CDELT{n}": float(step),
                f"CRPIX{n}": 1.0,
            }
        )
    date = str(np.datetime64("1858-11-17") + int(days[0]))
    main.header.update(
        {
            "OBJECT": setup.field,
            "TELESCOP": setup.telescope,
            "EPOCH": 2000.0,
            "BUNIT": "JY",
            "DATE-OBS": date,
        }
    )
    fits.HDUList([main, _antenna_table(setup, names, hz[0], date)]).writeto(path)


def _antenna_table(setup: Setup, correlations: tuple[str, ...], hz: float, date: str) -> Any:
    count = len(setup.positions)
    columns = [
        ("ANNAME", "8A", [f"A{n}" for n in range(count)]),
        ("STABXYZ", "3D", setup.positions),
        ("NOSTA", "J", 1 + np.arange(count)),
        ("MNTSTA", "J", [0] * count),
        ("STAXOF", "E", [0] * count),
        ("DIAMETER", "E", [setup.diameter] * count),
        ("POLTYA", "A", [correlations[0][0]] * count),
        ("POLAA", "E", [0] * count),
        ("POLTYB", "A", [correlations[1][0]] * count),
        ("POLAB", "E", [90] * count),
    ]
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, form, array=values) for name, form, values in columns], name="AIPS AN"
    )
    zeros = dict.fromkeys(("ARRAYX", "ARRAYY", "ARRAYZ", "GSTIA0", "UT1UTC", "DATUTC"), 0.0)
    table.header.update(
        zeros, EXTVER=1, DEGPDY=360.9856, FREQ=hz, RDATE=date, TIMSYS="UTC", ARRNAM=setup.telescope
    )
    return table


def write_measurement_set(path: Path, setup: Setup, chunks: Iterable[Rows]) -> None:
    """Chunks with other channels or correlations get a window of their own."""
    try:
        tables = import_module("casacore.tables")
    except ImportError:
        raise InputError(
            "Writing a measurement set needs python-casacore. Install it, or choose uvfits."
        ) from None
    with tempfile.TemporaryDirectory(prefix="polclean-") as scratch:
        # casacore would expand $ and ~ in the real name.
        (link := Path(scratch) / "folder").symlink_to(path.parent.absolute())
        name = str(link / Path(scratch).name)
        tiled = {"DATA": 0j, "FLAG": False, "WEIGHT_SPECTRUM": 0.0}
        columns = [
            tables.makearrcoldesc(
                column,
                value,
                ndim=2,
                valuetype={"DATA": "complex", "FLAG": "boolean"}.get(column, "float"),
                datamanagertype="TiledShapeStMan",
                datamanagergroup=column,
            )
            for column, value in tiled.items()
        ]
        description = tables.maketabdesc(columns)
        tile = {"DEFAULTTILESHAPE": np.array([4, 1, 4096], np.int32)}
        managers = tables.makedminfo(description, dict.fromkeys(tiled, tile))
        windows: dict[tuple[tuple[float, ...], tuple[str, ...]], int] = {}
        with tables.default_ms(name, description, managers) as main:
            for rows in chunks:
                key = tuple(rows.frequencies.tolist()), rows.correlations
                _append(main, _main_columns(rows, windows.setdefault(key, len(windows))))
            times = [main.getcell("TIME", row) for row in (0, main.nrows() - 1)]
        for subtable, rows_of_it in _subtables(setup, list(windows), times).items():
            with tables.table(f"{name}/{subtable}", readonly=False, ack=False) as table:
                for row in rows_of_it:
                    _append(table, {column: np.array([value]) for column, value in row.items()})
        shutil.move(name, path)


def _append(table: Any, columns: dict[str, Array]) -> None:
    start, count = table.nrows(), len(next(iter(columns.values())))
    table.addrows(count)
    for name, values in columns.items():
        table.putcol(name, np.ascontiguousarray(values), start, count)


def _main_columns(rows: Rows, window: int) -> dict[str, Array]:
    ones = np.ones(len(rows.uvw), np.int32)
    return {
        "UVW": rows.uvw,
        "TIME": rows.time,
        "TIME_CENTROID": rows.time,
        "INTERVAL": 1.0 * ones,
        "EXPOSURE": 1.0 * ones,
        "ANTENNA1": rows.antennas[:, 0].astype(np.int32),
        "ANTENNA2": rows.antennas[:, 1].astype(np.int32),
        "DATA_DESC_ID": window * ones,
        "STATE_ID": -ones,
        "DATA": rows.data.astype(np.complex64),
        "FLAG": rows.flags,
        "WEIGHT_SPECTRUM": rows.weights.astype(np.float32),
        "WEIGHT": rows.weights[:, 0].astype(np.float32),
        "SIGMA": np.ones((len(ones), len(rows.correlations)), np.float32),
    }


def _subtables(
    setup: Setup, windows: list[tuple[tuple[float, ...], tuple[str, ...]]], times: list[float]
) -> dict[str, list[dict[str, Any]]]:
    codes = {name: code for code, name in subtables.CORRELATIONS.items()}
    receptors = "RL" if windows[0][1][0][0] in "RL" else "XY"
    direction = np.radians([setup.direction])
    feed = {
        "SPECTRAL_WINDOW_ID": -1,
        "NUM_RECEPTORS": 2,
        "POLARIZATION_TYPE": list(receptors),
        "RECEPTOR_ANGLE": [0.0, 0.0],
        "BEAM_OFFSET": np.zeros((2, 2)),
        "POL_RESPONSE": np.eye(2, dtype=complex),
    }
    return {
        "OBSERVATION": [{"TELESCOPE_NAME": setup.telescope, "TIME_RANGE": times}],
        "FIELD": [
            {"NAME": setup.field}
            | dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), direction)
        ],
        "ANTENNA": [
            {"NAME": f"A{n}", "POSITION": place, "DISH_DIAMETER": setup.diameter, "MOUNT": "ALT-AZ"}
            for n, place in enumerate(setup.positions)
        ],
        "FEED": [{"ANTENNA_ID": n} | feed for n in range(len(setup.positions))],
        "DATA_DESCRIPTION": [
            {"SPECTRAL_WINDOW_ID": n, "POLARIZATION_ID": n} for n in range(len(windows))
        ],
        "SPECTRAL_WINDOW": [
            {"CHAN_FREQ": hz, "NUM_CHAN": len(hz), "REF_FREQUENCY": hz[0]}
            | {"MEAS_FREQ_REF": _TOPOCENTRIC, "TOTAL_BANDWIDTH": setup.channel_width * len(hz)}
            | dict.fromkeys(
                ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), [setup.channel_width] * len(hz)
            )
            for hz, _ in windows
        ],
        "POLARIZATION": [
            {
                "NUM_CORR": len(names),
                "CORR_TYPE": [codes[name] for name in names],
                "CORR_PRODUCT": [[int(letter in "LY") for letter in name] for name in names],
            }
            for _, names in windows
        ],
    }
