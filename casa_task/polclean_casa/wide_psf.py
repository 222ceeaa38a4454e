"""The PSF of twice the image's size, measured in a major cycle of its own.

Asking tclean for a larger PSF would change Briggs and uniform weights.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from polclean.engine.interface import Array
from polclean.images import Header, create_image, open_image
from polclean.pipeline.measurements.wide_psf import probe, widened
from polclean.tables import copy_table
from polclean_casa.imaging import Imager

#: The points are this many times the residual's peak, so that the sky does not show beside them.
_BRIGHTNESS = 1e7


def make_wide_psf(imager: Imager, prefix: Path, folder: Path, peak: float) -> Path | None:
    """Write it in `folder`, or return None if the response is not the same all over the image."""
    if not imager.has_one_psf:
        return None
    name, path, flux = folder / "probe" / "corners", folder / "wide.psf", _BRIGHTNESS * peak
    for kind in ("psf", "sumwt"):
        copy_table(f"{prefix}.{kind}", f"{name}.{kind}")
    with open_image(f"{prefix}.psf") as psf:
        header = psf.header
        _write_model(f"{name}.model", header, probe(header.shape, flux))
        imager.respond(str(name))
        q, u = map(header.stokes.index, "QU")
        with (
            open_image(f"{name}.residual") as left,
            create_image(path, "casa", _widened(header), unit="") as writer,
        ):
            for channel in range(header.nchan):
                response = (left.read(channel, q) + 1j * left.read(channel, u)) / -flux
                if (wide := widened(np.nan_to_num(psf.read(channel, q)), response)) is None:
                    return None
                writer.write(wide, channel, beam=header.beam(channel, q))
    shutil.rmtree(name.parent)
    return path


def _write_model(path: str, header: Header, model: Array) -> None:
    parts, nothing = {"Q": model.real, "U": model.imag}, np.zeros(header.shape, np.float32)
    with create_image(path, "casa", header, unit="Jy/pixel") as writer:
        for channel, index in np.ndindex(header.nchan, header.nstokes):
            writer.write(parts.get(header.stokes[index], nothing), channel, index)


def _widened(header: Header) -> Header:
    header = header.with_stokes(("Q",))
    axes = (replace(a, size=2 * a.size - 1) if a.role in ("x", "y") else a for a in header.axes)
    ny, nx = header.shape
    sky = replace(header.sky, crpix=(nx - 1.0, ny - 1.0))
    return replace(header, axes=tuple(axes), sky=sky, format="", native=None)
