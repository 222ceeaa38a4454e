"""The tables of components with spectra, from which a run's sky can be drawn at any frequency."""

import math
import re
from pathlib import Path

import numpy as np

from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.engine.sky.model import COMPONENT, SkyModel
from polclean.errors import InputError
from polclean.images import Header

#: By what is cleaned as one image: the table's key in the summary.
KEYS = {"I": "components_i", "QU": "components", "V": "components_v"}
ENDING = ".ecsv"


def write(path: Path, stokes: str, sky: SkyModel, header: Header) -> None:
    from astropy.table import Table

    rows = sky.components[np.argsort(-np.abs(sky.components["flux"]), kind="stable")]
    names = [ctype.partition("-")[0].lower() for ctype in header.sky.ctypes()]
    world = header.wcs.pixel_to_world_values(rows["x"], rows["y"])
    columns = {name: (rows[name], "pix") for name in "xy"}
    columns |= {name: (values, "deg") for name, values in zip(names, world, strict=True)}
    columns["fwhm"] = rows["fwhm"] * _cell(header), "arcsec"
    flux = rows["flux"].astype(np.complex64)
    if stokes == "QU":
        columns |= {
            "depth": (rows["depth"], "rad/m2"),
            "q": (flux.real, "Jy"),
            "u": (flux.imag, "Jy"),
        }
    else:
        columns |= {"term": (rows["term"], ""), stokes.lower(): (flux.real, "Jy")}
    if stokes == "QU" or rows["alpha"].any():
        columns |= {name: (rows[name].astype(np.float32), "") for name in ("alpha", "curvature")}
    values, units = zip(*columns.values(), strict=True)
    meta = {"reference_m2": sky.reference_square, "reference_hz": sky.reference, "first_pixel": 0}
    meta["noise_jy"] = sky.noise
    Table(list(values), names=list(columns), units=[u or None for u in units], meta=meta).write(
        path
    )


def read(path: str | Path, header: Header) -> SkyModel:
    """`header` is that of the model image which the table belongs to."""
    from astropy.table import Table

    try:
        table = Table.read(path, format="ascii.ecsv")
        rows = np.zeros(len(table), COMPONENT)
        for name in {"x", "y", "fwhm"} | {*(COMPONENT.names or ())} & {*table.colnames}:
            rows[name] = table[name]
        for name, factor in {"i": 1, "q": 1, "u": 1j, "v": 1}.items():
            rows["flux"] += factor * np.asarray(table[name]) if name in table.colnames else 0
        reference = SPEED_OF_LIGHT / math.sqrt(table.meta["reference_m2"])
        rows["fwhm"] = np.round(rows["fwhm"] / _cell(header), 6)
        places, ends = np.array([rows["y"], rows["x"]]), np.array(header.shape)[:, None]
        if not all(np.isfinite(rows[name]).all() for name in COMPONENT.names or ()):
            raise ValueError("it has values that are not finite")
        if (places < -1).any() or (places > ends).any() or (rows["fwhm"] > ends.max()).any():
            raise ValueError("it has components that do not fit in the image")
        return SkyModel(rows, reference, float(table.meta.get("noise_jy") or 0))
    except (OSError, ValueError, KeyError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"{path} is not a table of polclean's components: {error}") from None


def beside(model: str) -> dict[str, str]:
    """Return the tables of the run that wrote this model image, by what they are of."""
    prefix, count = re.subn(r"\.model(\.fits)?/*$", "", model)
    paths = {stokes: f"{prefix}.{key}{ENDING}" for stokes, key in KEYS.items()}
    return {stokes: path for stokes, path in paths.items() if count and Path(path).is_file()}


def _cell(header: Header) -> float:
    """In arcsec."""
    return 3600 * math.sqrt(abs(np.linalg.det(header.pixel_matrix)))
