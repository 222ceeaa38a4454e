"""The frequencies of FITS cubes whose channels are not on a linear axis."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from polclean.errors import InputError
from polclean.images.axes import OBIT_SUBBANDS, Array, Axis, frequency_axis
from polclean.images.fits.parse import Keywords
from polclean.images.fits.tables import find_table
from polclean.images.header import Header
from polclean.images.text_files import read_frequencies
from polclean.settings.units import si_per

#: What fitscube puts in place of a cube's suffix to name its list, now and in early versions.
_FITSCUBE_LISTS = (".specs_Hz.txt", ".freqs_Hz.txt")


def with_listed_frequencies(header: Header, keys: Keywords, hdus: Any, path: Path) -> Header:
    """Add the frequencies that a table, a file beside the cube or Obit's keywords list."""
    axis = header.axis("channel")
    if axis is None:
        return header
    n = header.position("channel") + 1
    if axis.ctype == "FREQ-TAB":
        new = _looked_up(axis, n, keys, hdus)
    elif axis.ctype == "CHAN":
        new = _tabulated(axis, hdus) or _beside(axis, path)
    elif axis.ctype == OBIT_SUBBANDS:
        new = _subbands(axis, keys)
    else:
        new = None
    if new is None:
        return header
    axes = (*header.axes[: n - 1], replace(new, stored=axis.stored), *header.axes[n:])
    return replace(header, axes=axes, cells_scale=False, edited=frozenset({"channel"}))


def _looked_up(axis: Axis, n: int, keys: Keywords, hdus: Any) -> Axis | None:
    """The standard's look-up table."""
    name, column, index = (keys.text(f"PS{n}_{m}") for m in range(3))
    table = find_table(hdus, name)
    if table is None:
        raise InputError(f"its frequencies' table {name} is missing; copy the image again")
    scale = si_per(keys.text(f"CUNIT{n}"), "Hz")
    hz = np.ravel(table.data[column]) * scale
    knots = np.ravel(table.data[index]) if index else np.arange(1, hz.size + 1)
    return _interpolated(axis.values() / scale, knots, hz)


def _tabulated(axis: Axis, hdus: Any) -> Axis | None:
    """A table with a row for each channel number. Tools that copy only the header lose it."""
    for table in (hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)):
        for column in table.columns:
            # AIPS's tables list frequencies too, but not by plane.
            if column.name.upper().startswith("FREQ") and not table.name.startswith("AIPS"):
                hz = np.ravel(table.data[column.name]) * si_per(column.unit or "", "Hz")
                numbers = np.arange(hz.size) + min(1, axis.values().min())
                return _interpolated(axis.values(), numbers, hz)
    return None


def _interpolated(values: Array, knots: Array, hz: Array) -> Axis:
    order = np.argsort(knots)
    return frequency_axis(np.interp(values, knots[order], hz[order], np.nan, np.nan), 1.0)


def _beside(axis: Axis, path: Path) -> Axis | None:
    """fitscube's list. With --ignore-spec it holds mere numbers, which are no frequencies."""
    for cube in (path, path.resolve()):
        cube = cube.with_suffix("") if cube.suffix in (".gz", ".bz2", ".fz") else cube
        for listed in filter(Path.is_file, map(cube.with_suffix, _FITSCUBE_LISTS)):
            with contextlib.suppress(InputError):
                return frequency_axis(read_frequencies(listed, axis.size), 1.0)
    return None


def _subbands(axis: Axis, keys: Keywords) -> Axis | None:
    """Obit's NSPEC sub-bands. The NTERM planes before them hold a fit across the band."""
    if axis.size == 1:  # The first term is an image at the reference frequency.
        is_first = axis.crpix == 0 and axis.crval > 0
        return frequency_axis([axis.crval], axis.cdelt) if is_first else None
    count = round(keys.number("NSPEC", 0))
    if count < 1 or axis.size not in (count, count + round(keys.number("NTERM", 0))):
        return None
    hz = [keys.number(f"FREQ{number:04}", 0) for number in range(1, count + 1)]
    return frequency_axis(hz, axis.cdelt) if min(hz) > 0 else Axis("channel", count, "CHAN", 1.0)
