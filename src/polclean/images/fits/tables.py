"""The extensions that go with a FITS cube: per-plane beams, and unevenly spaced frequencies."""

import io
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits

from polclean.errors import InputError
from polclean.images.beam import Beam, usable_beam
from polclean.images.fits.parse import Keywords
from polclean.images.header import Header
from polclean.settings.units import degrees_per

_BLOCK = 2880


def with_beam_table(header: Header, keys: Keywords, hdus: Any) -> Header:
    """Add the beams of CASA's BEAMS table, which overrule a beam in the header."""
    table = find_table(hdus, "BEAMS")
    if table is None:
        if keys.get("CASAMBM") is True and not header.beams:
            raise InputError(
                "CASAMBM = T promises a BEAMS table, but the file is truncated before it or has "
                "lost it; copy the image again, or remove that keyword"
            )
        return header
    names = [name.upper() for name in table.columns.names]
    shapes = [
        np.ravel(table.data[name]).astype(float) * degrees_per(table.columns[name].unit or unit)
        for name, unit in (("BMAJ", "arcsec"), ("BMIN", "arcsec"), ("BPA", "deg"))
    ]
    beams = [usable_beam(*row) for row in zip(*shapes, strict=True)]
    if len(beams) == 1:
        return replace(header, beams=tuple(filter(None, beams)))
    channels = np.ravel(table.data["CHAN"]) if "CHAN" in names else np.arange(len(beams))
    planes = np.ravel(table.data["POL"]) if "POL" in names else np.zeros(len(beams), int)
    return replace(header, beams=_per_plane(header, channels, planes, beams))


def _per_plane(
    header: Header, channels: Any, planes: Any, beams: list[Beam | None]
) -> tuple[Beam | None, ...]:
    # Rows are matched by rank, since a table cut from a larger cube keeps its old numbers.
    (_, channels), (_, planes) = (np.unique(v, return_inverse=True) for v in (channels, planes))
    found = dict(zip(zip(planes.tolist(), channels.tolist(), strict=True), beams, strict=True))
    nchan, npol = len(set(channels)), len(set(planes))
    fitting = nchan in (1, header.nchan) and npol in (1, header.nstokes)
    if not fitting or not len(beams) == len(found) == nchan * npol:
        raise InputError(
            f"its BEAMS table has {len(beams)} rows, for {nchan} channels and {npol} Stokes "
            f"planes, but the image has {header.nchan} and {header.nstokes}; repair or remove it"
        )
    return tuple(found[s % npol, c % nchan] for s, c in np.ndindex(header.nstokes, header.nchan))


def extensions(header: Header) -> bytes:
    """Return the tables that follow the image."""
    tables = []
    if len(header.beams) > 1:
        tables.append(_beam_table(header))
    if (axis := header.axis("channel")) and axis.table:
        column = fits.Column("FREQ", "D", axis.unit, array=axis.values())
        tables.append(fits.BinTableHDU.from_columns([column], name="FREQUENCIES"))
    if not tables:
        return b""
    file = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(file)
    return file.getvalue()[_BLOCK:]


def _beam_table(header: Header) -> Any:
    major, minor, pa = np.array([(b.major, b.minor, b.pa) for b in header.beams if b]).T
    planes, channels = np.divmod(np.arange(len(header.beams)), header.nchan)
    columns = [
        fits.Column("BMAJ", "1E", "arcsec", array=major * 3600),
        fits.Column("BMIN", "1E", "arcsec", array=minor * 3600),
        fits.Column("BPA", "1E", "deg", array=pa),
        fits.Column("CHAN", "1J", array=channels),
        fits.Column("POL", "1J", array=planes),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="BEAMS", ver=1)
    table.header.update(NCHAN=header.nchan, NPOL=header.nstokes)
    return table


def find_table(hdus: Any, name: str) -> Any:
    for hdu in hdus:
        if isinstance(hdu, fits.BinTableHDU) and hdu.name.upper() == name.upper():
            return hdu
    return None
