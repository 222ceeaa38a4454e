"""RM synthesis needs a pixel to be one line of sight, at known frequencies.

MIRIAD's invert grids every channel at the first one's (u, v). So one PSF serves them all, and the
cells go as 1/frequency. Such a cube is read on the cells of its highest channel: no channel then
loses detail, and each covers the whole field.
"""

import math
import re
from dataclasses import replace

from polclean.errors import InputError
from polclean.images import cell_difference, grid
from polclean.pipeline.inputs.input_set import Inputs
from polclean.pipeline.inputs.resampling import Content, Resampling
from polclean.pipeline.inputs.sources import Source
from polclean.settings.quantities import format_angle


def for_rm_synthesis(inputs: Inputs) -> Inputs:
    """Return the inputs with one cell size for all channels, and with warnings of what it costs."""
    cube, channels = inputs.header, list(inputs.channels)
    joined = _imcat_keywords(inputs.dirty["Q"])
    if re.search(r"options=r", joined or "") and not inputs.frequencies:
        warning = (
            f"{inputs.name} was joined by imcat options=relax, which keeps only the first plane's "
            "frequency and width. Unless the planes are that far apart, the RMs are wrong. "
            "Give `frequencies`."
        )
        inputs = replace(inputs, warnings=(*inputs.warnings, warning))
    if cube.frequencies is None or grid.drift(cube.with_channels(channels)) <= grid.TOLERANCE:
        return inputs
    if joined is not None:
        raise InputError(
            f"{inputs.name} was joined by imcat from cubes whose cells scale with frequency "
            "(cellscal 1/F), each from its own first channel, so its header misplaces all but the "
            "first. Image all channels in one run of invert, or join planes of invert options=mfs."
        )
    if inputs.is_mosaic and not inputs.psf.header.axis("pointing"):
        raise InputError(
            f"{inputs.psf.name} has no POINTING axis. Give the beam as invert wrote it."
        )
    scales = cube.cell_scales()[channels]
    onto = Resampling(cube, float(scales.min()))

    def moved(source: Source | None, content: Content) -> Source | None:
        return source and _moved(source, replace(onto, content=content), inputs.name)

    cell = format_angle(math.hypot(*cube.pixel_matrix[:, 1]) * onto.scale)
    ratio = float(scales.max() / scales.min())
    warning = (
        f"The cells of {inputs.name} scale with frequency (cellscal 1/F), so all channels are "
        f"resampled to the highest one's, of {cell}. The products, and regions given in pixels, "
        f"have these cells. They span {1 / ratio:.0%} of the lowest channel's field, and nothing "
        f"beyond is cleaned. To keep that field, give invert {ratio:.2f} times the imsize."
    )
    as_model = replace(onto, content="model")
    return replace(
        inputs,
        dirty={name: _moved(one, onto, inputs.name) for name, one in inputs.dirty.items()},
        start_model={
            name: _moved(one, as_model, inputs.name) for name, one in inputs.start_model.items()
        },
        psf=_moved(inputs.psf, replace(onto, content="psf"), inputs.name),
        mask=moved(inputs.mask, "mask") if isinstance(inputs.mask, Source) else inputs.mask,
        noise_map=moved(inputs.noise_map, "noise_map"),
        pb=moved(inputs.pb, "pb"),
        noise_only=moved(inputs.noise_only, "image"),
        total_intensity=moved(inputs.total_intensity, "image"),
        warnings=(*inputs.warnings, warning),
    )


def _moved(source: Source, onto: Resampling, name: str) -> Source:
    """An image may have the cube's cells, or the new ones, as an earlier run's products do."""
    if difference := cell_difference(onto.cube, source.header):
        if not cell_difference(onto.header(onto.cube), source.header):
            return source
        raise InputError(
            f"{name} and {source.name} do not have the same cells: {difference}. "
            "Give images that were made with the same cells."
        )
    # What belongs to the instrument shrinks with the wavelength, as the cells do. The sky does not.
    is_shared = source.header.nchan == 1 and onto.content in ("psf", "pb", "noise_map")
    return source.resampled(replace(onto, is_shared=is_shared))


def _imcat_keywords(source: Source) -> str | None:
    """Return the history of the imcat that joined invert's channels, if one did."""
    since_imaging = "\n".join(source.header.history).rpartition("INVERT:")[2]
    before_any_cut = since_imaging.partition("IMSUB:")[0]
    runs = before_any_cut.split("IMCAT: Command line")[1:]
    return next((run for run in runs if not re.search(r"IMCAT: +axis=[^3]", run)), None)
