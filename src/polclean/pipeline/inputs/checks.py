"""What the headers show to be wrong with a set of inputs."""

from pathlib import Path

import numpy as np

from polclean import images
from polclean.errors import InputError
from polclean.pipeline.inputs.input_set import Inputs, Spans
from polclean.pipeline.inputs.sources import Source
from polclean.settings.quantities import check_frequencies

#: Headers give any of these to an image in Jy/beam.
_JANSKYS = ("", "Jy", "Jy/beam", "Jy/pixel")


def refuse_mismatches(inputs: Inputs) -> None:
    """Raise InputError unless all the inputs describe one observation."""
    refuse_mismatched_images(inputs)
    _check_psf(inputs)


def refuse_mismatched_images(inputs: Inputs) -> None:
    """Like `refuse_mismatches`, for all but the PSF."""
    q = inputs.dirty["Q"]
    if inputs.separate:
        _check_stokes_labels(inputs.dirty)
    _check_stokes_labels(inputs.start_model)
    for source in (*inputs.dirty.values(), *inputs.start_model.values()):
        if source.paths != q.paths:
            _check_grid(q, source)
            _check_channels(q, source, one_serves_all=False, spans=inputs.spans)
    for source in inputs.dirty.values():
        _check_frequencies(q, source)
        if len({q.header.unit, source.header.unit} - {""}) > 1:
            raise InputError(
                f"{q.name} is in {q.header.unit}, but {source.name} is in {source.header.unit}. "
                "Give dirty images in Jy/beam."
            )
    if total := inputs.total_intensity:
        _check_grid(q, total)
        _check_channels(q, total, one_serves_all=False, spans=inputs.spans)
        if total.header.unit not in (
            "",
            q.header.unit if q.header.unit not in _JANSKYS else "Jy/beam",
        ):
            raise InputError(
                f"{total.name} is in {total.header.unit}, unlike the restored Q and U. "
                "Give a restored Stokes I image."
            )
    for other in (inputs.mask, inputs.noise_map, inputs.pb):
        if isinstance(other, Source):
            _check_grid(q, other)
            _check_channels(q, other, one_serves_all=True, spans=inputs.spans)
    if (sigma := inputs.noise_map) and sigma.header.unit not in (*_JANSKYS, q.header.unit):
        raise InputError(
            f"The noise map {sigma.name} is in {sigma.header.unit}. Give σ in "
            f"{q.header.unit or 'Jy/beam'}, not a variance or a weight."
        )
    for model in inputs.start_model.values():
        if model.header.unit == "Jy/beam":
            raise InputError(
                f"{model.name} is in Jy/beam; a start model is in Jy/pixel. "
                "Give the model, not the restored image."
            )
    if isinstance(inputs.mask, str):
        images.region_mask(inputs.mask, inputs.header, 0)


def refuse_unless_exportable(q: Source, channels: int) -> None:
    """Raise InputError unless RM-Tools can use this many channels of `q`."""
    if channels == 1 or q.header.frequencies is None:
        lack = "has one channel" if channels == 1 else "states none. Give `frequencies`"
        raise InputError(f"`rmtools` needs a cube with frequencies, and {q.name} {lack}.")
    try:
        check_frequencies(q.header.frequencies, "rmtools")
    except InputError as error:
        raise InputError(f"{q.name}: {error}") from None


def _check_stokes_labels(sources: dict[str, Source]) -> None:
    for name, source in sources.items():
        labels = source.header.stokes
        if name in labels or (not labels and source.header.nstokes == 1):
            continue
        other = {"Q": "U", "U": "Q"}.get(name, "")
        swapped = other in labels and name in sources[other].header.stokes
        way_out = "Q and U seem to be swapped." if swapped else f"Give a Stokes {name} image."
        raise InputError(
            f"{source.name} is given as Stokes {name}, but has {source.contents()}. {way_out}"
        )
    if sources and not sources["Q"].header.stokes:
        q, u = sources["Q"].paths[0], sources["U"].paths[0]
        if Path(q).samefile(u):
            raise InputError(f"{q} is given as both Q and U, and has one plane. Give two images.")


def _check_grid(reference: Source, other: Source) -> None:
    if difference := images.grid_difference(reference.header, other.header):
        if reference.header.shape == other.header.shape:
            _refuse_if_one_lacks_sky(reference, other)
        raise InputError(
            f"{reference.name} and {other.name} are not on one grid: {difference}. "
            "Regrid the second to the first (CASA's imregrid, MIRIAD's regrid)."
        )


def _refuse_if_one_lacks_sky(first: Source, second: Source) -> None:
    """An array that was saved without a header cannot be regridded."""
    if first.has_sky != second.has_sky:
        full, bare = (first, second) if first.has_sky else (second, first)
        raise InputError(
            f"{bare.name} has no sky coordinates, so it cannot be matched with {full.name}. "
            "If their pixels do match, write it again with that image's header."
        )


def _check_channels(
    reference: Source, other: Source, *, one_serves_all: bool, spans: Spans = ()
) -> None:
    expected, found = reference.header.nchan, other.header.nchan
    if found != expected and not (other.selected or (one_serves_all and found == 1)):
        also = ", or one for all" if one_serves_all and expected > 1 else ""
        raise InputError(
            f"{other.name} has {found} channel{'s' * (found > 1)}, but {reference.name} has "
            f"{expected}. It needs the same channels{also}."
        )
    if found > 1 or (other.selected and not one_serves_all):
        _check_frequencies(reference, other, spans)


def _check_frequencies(reference: Source, other: Source, spans: Spans = ()) -> None:
    if reference.header.frequencies is None or other.header.frequencies is None:
        return
    expected, found = np.array(reference.header.frequencies), np.array(other.header.frequencies)
    # Under half a channel, or for one plane the largest Doppler shift between frames.
    tolerance = 0.4 * np.abs(np.diff(expected)).min() if len(expected) > 1 else 1e-3 * expected[0]
    channels = list(other.selected or range(len(found)))
    is_wrong = np.abs(found - expected[channels]) > abs(tolerance)
    if spans:
        lowest, highest = np.transpose(spans)[:, channels]
        is_wrong &= (found < lowest * (1 - 1e-6)) | (found > highest * (1 + 1e-6))
    if (wrong := np.flatnonzero(is_wrong)).size:
        channel = channels[wrong[0]]
        raise InputError(
            f"Channel {channel} is at {found[wrong[0]] / 1e6:.7g} MHz in {other.name}, but at "
            f"{expected[channel] / 1e6:.7g} MHz in {reference.name}. "
            "Give images of one observation."
        )


def _check_psf(inputs: Inputs) -> None:
    q, psf = inputs.dirty["Q"], inputs.psf
    if difference := images.cell_difference(q.header, psf.header):
        _refuse_if_one_lacks_sky(q, psf)
        raise InputError(
            f"{q.name} and the PSF {psf.name} do not have the same cells: {difference}. "
            "Give the PSF that was made with this image."
        )
    if any(Path(psf.paths[0]).samefile(source.paths[0]) for source in inputs.dirty.values()):
        raise InputError(f"{psf.name} is given as both the image and its PSF.")
    if psf.header.axis("pointing") or not inputs.is_mosaic:  # Else its third axis lists pointings.
        _check_channels(q, psf, one_serves_all=True)
