"""From the names in a run's settings to its `Inputs`."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from polclean.engine import Band
from polclean.errors import InputError
from polclean.images import is_image, read_frequencies
from polclean.pipeline.inputs import checks, common_grid, header_warnings
from polclean.pipeline.inputs.input_set import Inputs
from polclean.pipeline.inputs.kinds import BY_NAME
from polclean.pipeline.inputs.kinds.base import Found, Kind, Wanted
from polclean.pipeline.inputs.kinds.miriad_mosaic import MiriadMosaic, has_pointings
from polclean.pipeline.inputs.paths import split_paths, with_absolute_paths
from polclean.pipeline.inputs.sources import Source
from polclean.pipeline.off_axis import footprints
from polclean.settings import Settings
from polclean.settings.quantities import select_channels
from polclean.settings.run import LEAKAGE_WORDS

_I = TypeVar("_I", bound=Inputs)


def find_inputs(settings: Settings) -> Inputs:
    """Open the headers of all that `settings` names, or raise InputError if it cannot be used."""
    settings = with_absolute_paths(settings)
    wanted = Wanted(
        settings.image,
        {name: path for name in "IQUV" if (path := getattr(settings, name.lower()))},
        settings.stokes,
        is_residual=settings.input_is_residual,
        needs_psf=not settings.psf,
    )
    kind = _kind_of(wanted)
    found = kind.find(wanted)
    psf = _psf(settings.psf, kind, found)
    inputs = Inputs(
        _with_frequencies(found.dirty, settings.frequencies),
        psf,
        found.separate,
        found.prefix,
        kind=MiriadMosaic() if has_pointings(psf, found.dirty["Q"]) else kind,
        selected=_selected(settings.channels, found.dirty["Q"].header.nchan),
        frequencies=settings.frequencies,
    )
    inputs = replace(
        with_companions(inputs, settings),
        psf=psf if inputs.is_mosaic else inputs.adopt(psf),
        noise_only=found.dirty.get("V") or kind.stokes_v(found, wanted),
    )
    needs_beam = settings.pb_limit or (settings.pbcor and not inputs.is_mosaic)
    own = found.prefix and not settings.names_beam and kind.primary_beam(found.prefix)
    if needs_beam and own and not inputs.pb:
        inputs = replace(inputs, pb=inputs.adopt(Source.open(own)))
    if settings.faraday or settings.rmtools:
        inputs = common_grid.for_rm_synthesis(inputs)
    if needs_beam and not inputs.pb:
        inputs = with_footprint(inputs, settings)
    checks.refuse_mismatches(inputs)
    refuse_unless_cube(inputs, settings)
    warnings = (
        *inputs.warnings,
        *header_warnings.of_inputs(inputs),
        *settings.idle(),
        *footprints.idle(settings, inputs.footprint),
        *kind.warnings(found, wanted, bool(inputs.start_model)),
    )
    return replace(inputs, warnings=warnings)


def with_companions(inputs: _I, settings: Settings) -> _I:
    """Add the start model, mask, noise map, beam, leakage and Stokes I that the settings name."""
    mask, total, adopt = settings.mask, settings.total_intensity, inputs.adopt
    models = _start_model(settings.start_model, settings.stokes, inputs.dirty)
    return replace(
        inputs,
        start_model={name: adopt(model) for name, model in models.items()},
        mask=adopt(Source.open(mask)) if mask and is_image(mask) else mask,
        noise_map=adopt(Source.open(settings.noise_map)) if settings.noise_map else None,
        pb=adopt(Source.open(settings.pb)) if settings.pb else None,
        total_intensity=adopt(Source.open(total)) if total else None,
        leakage=_leakage(settings.leakage),
    )


def with_footprint(inputs: _I, settings: Settings) -> _I:
    """Add the beam of the telescope, which is taken to point at the reference pixel."""
    try:
        footprint = footprints.of_image(inputs.header, inputs.channels, settings)
    except InputError as error:
        raise InputError(
            f"`{'pbcor' if settings.pbcor else 'pb_limit'}` needs a primary beam, and none was "
            f"found for {inputs.name}. It {error}"
        ) from None
    return replace(inputs, footprint=footprint)


def refuse_unless_cube(inputs: Inputs, settings: Settings) -> None:
    """Raise InputError if the settings need a cube, and the input will not do."""
    if settings.join_channels and len(inputs.channels) == 1:
        selected = " selected" * bool(inputs.selected)
        raise InputError(
            f"`join_channels` needs a cube, and {inputs.name} has one channel{selected}."
        )
    if settings.faraday:
        _refuse_unless_wide_band(inputs, settings)
    if settings.rmtools:
        checks.refuse_unless_exportable(inputs.dirty["Q"], len(inputs.channels))


def _refuse_unless_wide_band(inputs: Inputs, settings: Settings) -> None:
    try:
        Band.of([inputs.band_of(channel) for channel in inputs.channels], settings.faraday_range)
    except InputError as error:
        raise InputError(f"{inputs.name}: {error}") from None


def _kind_of(wanted: Wanted) -> Kind:
    path = wanted.image
    seen: dict[Kind, str] = {}
    for kind in BY_NAME:
        if file := kind.evidence(wanted):
            if file == path:  # It is an image, and so no prefix.
                return kind
            seen[kind] = file
    if len(seen) > 1:
        (first, file), (second, _), *_ = seen.items()
        raise InputError(
            f"{path} is the prefix of both {first.program}'s and {second.program}'s products. "
            f"Move one set away, or give {file} as the image."
        )
    if seen:
        return next(iter(seen))
    if not path:
        raise InputError(
            "No input is named. Give `vis`, `image` (a prefix), or `q`, `u` and `psf`."
        )
    missing = [f"{file} ({kind.program})" for kind in BY_NAME if (file := kind.expected(wanted))]
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        Source.open(path)  # Says what is wrong with it.
    raise InputError(
        f"{path} is neither an image nor a prefix: there is no {' and no '.join(missing)}."
    )


def _psf(named: str | None, kind: Kind, found: Found) -> Source:
    if named:
        by_prefix = () if is_image(named) else (other.psf(named) for other in (kind, *BY_NAME))
        return Source.open(next(filter(None, by_prefix), named))
    if own := found.prefix and kind.psf(found.prefix):
        return Source.open(own)
    raise InputError(f"No PSF was found for {found.dirty['Q'].name}. Name it with `psf`.")


def _leakage(text: str) -> dict[str, Source]:
    if text.lower() in LEAKAGE_WORDS:
        return {}
    sources = [Source.open(path) for path in split_paths(text)]
    if len(sources) > 2 or (len(sources) == 1 and not {"Q", "U"} <= set(sources[0].header.stokes)):
        raise InputError("`leakage` is none, fit, two images as Q,U, or one image with Q and U.")
    return {"Q": sources[0], "U": sources[-1]}


def _selected(text: str | None, count: int) -> tuple[int, ...]:
    chosen = select_channels(text, count) if text else []
    return tuple(chosen) if len(chosen) < count else ()


def _with_frequencies(dirty: dict[str, Source], path: str | None) -> dict[str, Source]:
    if not path:
        return dirty
    hz = read_frequencies(path, dirty["Q"].header.nchan)
    return {
        name: replace(one, header=one.header.with_frequencies(hz))
        if one.header.nchan == len(hz)
        else one
        for name, one in dirty.items()
    }


def _start_model(text: str | None, stokes: str, present: Iterable[str]) -> dict[str, Source]:
    """Return the model of each Stokes parameter that is `present` in the input and has one."""
    if not text:
        return {}
    paths = split_paths(text)
    if len(paths) > 1:
        order = "QU" if len(paths) == 2 else stokes
        if len(paths) != len(order):
            raise InputError(
                f"`start_model` names {len(paths)} images. Give one, two (Q,U), or one for each "
                f"of {stokes} in that order."
            )
        return {name: Source.open(path) for name, path in zip(order, paths, strict=True)}
    files = {name: paths if is_image(text) else _model_files(text, name) for name in present}
    if not (files["Q"] and files["U"]):
        raise InputError(
            f"The start model {text} is not an image, two images as Q,U, or the prefix of "
            ".model, of .q.model and .u.model, or of WSClean's -Q-model.fits and -U-model.fits."
        )
    if files["Q"] != files["U"]:
        return {name: Source.open(some) for name, some in files.items() if some}
    source = Source.open(files["Q"])
    if not {"Q", "U"} <= set(source.header.stokes):
        raise InputError(
            f"{source.name} has {source.contents()}; a start model needs Q and U. "
            "Give two images as Q,U, or the `out` of the run that made them."
        )
    return {name: source for name in files if name in source.header.stokes}


def _model_files(prefix: str, stokes: str) -> list[str]:
    return next(filter(None, (kind.model(prefix, stokes) for kind in BY_NAME)), [])
