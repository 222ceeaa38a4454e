"""The engine's entry points: arrays in, `CleanResult` out."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polclean.engine.algorithms.faraday.maps import FaradayMaps, RestoredChannel, map_depths
from polclean.engine.array_checks import dirty_image, is_blank, numeric, working_type
from polclean.engine.deprecated import Sitting
from polclean.engine.instrument.beam import Gaussian
from polclean.engine.instrument.restoring import restore
from polclean.engine.interface import (
    Array,
    CleanResult,
    KnownSky,
    Observation,
    ProgressCallback,
    Response,
)
from polclean.engine.loop import deconvolve
from polclean.engine.plane import PlaneState
from polclean.engine.separate import combine, split
from polclean.engine.significance.missing_data import half_lost, padding
from polclean.engine.sky.band import Band, trusted_noises
from polclean.engine.sky.checkpoint import Checkpointer
from polclean.engine.storage import Storage
from polclean.engine.workspace import Workspace
from polclean.errors import InputError
from polclean.settings import CleanSettings
from polclean.settings.quantities import in_hertz


def clean(
    dirty: Array,
    psf: Response,
    *,
    mask: Array | None = None,
    noise_map: Array | None = None,
    start_model: Array | None = None,
    noise_only: Array | None = None,
    frequencies: Sequence[float] | Array | None = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> CleanResult:
    """Deconvolve one image, or a cube with ``join_channels=True`` or ``faraday=True``.

    Parameters
    ----------
    dirty
        Q + iU in Jy/beam, indexed [y, x]; or a real image. NaN marks a blanked pixel. Single
        precision is cleaned in single precision, and anything else in double.
    psf
        Of any size, with its peak anywhere. It is real, or complex where visibilities have one
        cross hand only. `StokesPsfs` gives Q and U each its own. A mosaic has a list of `Pointing`.
    mask
        Non-zero where components may go.
    noise_map
        σ(x,y) of Q or U, in Jy/beam.
    start_model
        A model in Jy/pixel. It is subtracted first, unless ``input_is_residual=True``.
    noise_only
        An image with the same noise and no sky, such as Stokes V, from which `auto` takes σ.
    frequencies
        Of each channel in Hz, or as an astropy quantity, for ``faraday=True``. The channels are
        taken to be as wide as they are apart.
    progress
        Called with a `Progress` after each cycle.
    **settings
        The fields of `polclean.settings.CleanSettings`: algorithm, threshold, nsigma and so on.

    For a cube, `dirty` is [channel, y, x], and each other array is either that
    or one image for all channels. The result's arrays are then cubes, and its `parts` the channels.
    """
    chosen = CleanSettings.from_keywords(settings)
    arrays: dict[str, Any] = {
        "psf": psf,
        "mask": mask,
        "noise_map": noise_map,
        "start_model": start_model,
        "noise_only": noise_only,
    }
    if frequencies is not None and not chosen.faraday:
        raise InputError("`frequencies` has no meaning without `faraday`")
    if not chosen.joins_channels:
        return clean_plane(Observation(dirty, **arrays), chosen, progress)
    cube = numeric(dirty, "dirty cube")
    observations, lost = _channels(cube, arrays, frequencies, chosen), half_lost(cube)
    for n in lost:
        observations[n] = replace(observations[n], dirty=np.zeros_like(cube[n]))
    channels = clean_joined(observations, chosen, progress)
    for n in lost:
        channels[n].residual[:] = cube[n]
        channels[n].warnings.append("Q or U is all zero, so the channel counts as flagged.")
    good = [result for result in channels if result.stop_reason != "blank"] or channels
    typical = sorted(good, key=lambda result: result.noise)[len(good) // 2]
    return replace(
        typical,
        model=np.stack([result.model for result in channels]),
        residual=np.stack([result.residual for result in channels]),
        mask=np.stack([result.mask for result in channels]),
        parts=tuple(channels),
        weight=None,
    )


def faraday_maps(result: CleanResult, beam: Gaussian, *, cube: bool = False) -> FaradayMaps:
    """Map the rotation measure from the result of ``clean(..., faraday=True)``.

    The model is restored with `beam`, which is best fitted to the mean of the channels' PSFs.
    With `cube`, the restored Faraday cube is made too.
    """
    parts = [part for part in result.parts if part.stop_reason != "blank"]
    if not (parts and (fit := result.faraday)):
        raise InputError("the result is not that of a cube with data, cleaned with `faraday`")
    noises = trusted_noises([part.noise for part in parts], [None])
    noises *= fit.noise * math.sqrt(np.sum(noises**-2.0))

    def restored(part: CleanResult) -> RestoredChannel:
        model = restore(part.model, np.zeros_like(part.model), beam)
        with np.errstate(divide="ignore"):
            shape = None if part.weight is None else part.weight**-0.5
        return RestoredChannel(model, model + part.residual, shape)

    band = Band.of([(hz, None) for hz in fit.frequencies], fit.depth_range)
    return map_depths(band, list(noises), map(restored, parts), beam, with_cube=cube)


def _channels(
    cube: Array, arrays: dict[str, Any], frequencies: Any, settings: CleanSettings
) -> list[Observation]:
    if cube.ndim != 3 or not len(cube):
        asked = "faraday" if settings.faraday else "join_channels"
        raise InputError(f"`{asked}` needs a cube [channel, y, x], not shape {cube.shape}")
    if settings.faraday and cube.dtype.kind != "c":
        raise InputError(f"`faraday` needs a complex cube, Q + iU, not one of {cube.dtype}")
    frequencies = in_hertz(frequencies, "frequencies")
    hz = [None] * len(cube) if frequencies is None else numeric(frequencies, "frequencies").ravel()
    if len(hz) != len(cube):
        raise InputError(f"there are {len(hz)} `frequencies` for {len(cube)} channels")
    per_channel = {name for name, array in arrays.items() if np.ndim(array) == 3}
    for name in per_channel:
        if len(arrays[name]) != len(cube):
            raise InputError(f"{name} has {len(arrays[name])} channels; the cube has {len(cube)}")
    return [
        Observation(
            dirty,
            frequency=hz[channel],
            **{k: v[channel] if k in per_channel else v for k, v in arrays.items()},
        )
        for channel, dirty in enumerate(cube)
    ]


def clean_plane(
    observation: Observation, settings: CleanSettings, progress: ProgressCallback | None = None
) -> CleanResult:
    """Clean one plane: complex P, or a real I or V."""
    return clean_joined([observation], settings, progress)[0]


def clean_joined(
    observations: Iterable[Observation],
    settings: CleanSettings,
    progress: ProgressCallback | None = None,
    storage: Storage | None = None,
    sitting: Sitting | None = None,
    known: KnownSky | None = None,
    checkpointer: Checkpointer | None = None,
) -> list[CleanResult]:
    """Clean channels with one search, and return a result for each.

    The observations are read one at a time, and every array that is kept comes from `storage`.
    A `checkpointer` lets an interrupted clean go on. `sitting` is deprecated.
    """
    if sitting:
        return sitting.clean(
            observations,
            lambda all, keeper: clean_joined(all, settings, progress, storage, None, known, keeper),
        )
    with Workspace(settings.threads, storage) as workspace:
        channels = [_planes_of(data, settings, workspace) for data in observations]
        cleaned = [
            _clean_group(group, settings, progress, known or KnownSky(), checkpointer, part)
            for part, group in enumerate(zip(*channels, strict=True))
        ]
        return [
            combine(parts[0], parts[1], workspace.storage) if len(parts) == 2 else parts[0]
            for parts in zip(*cleaned, strict=True)
        ]


def _planes_of(
    data: Observation, settings: CleanSettings, workspace: Workspace
) -> list[PlaneState | CleanResult]:
    """One channel's planes. They copy what they need, so the input's memory can be let go."""
    data = replace(data, dirty=_without_padding(dirty_image(data.dirty)))
    parts = split(data) if settings.mode == "separate" else [data]
    blank = is_blank(data.dirty)
    planes = [
        _blank(part, workspace) if blank else PlaneState(part, settings, workspace)
        for part in parts
    ]
    workspace.storage.release()
    return planes


def _without_padding(dirty: Array) -> Array:
    zeros = padding(dirty)
    if not zeros.any():
        return dirty
    dirty = dirty.astype(dirty.dtype if dirty.dtype.kind in "fc" else float)
    dirty[zeros] = math.nan
    return dirty


def _clean_group(
    group: Sequence[PlaneState | CleanResult],
    settings: CleanSettings,
    progress: ProgressCallback | None,
    known: KnownSky,
    checkpointer: Checkpointer | None,
    part: int,
) -> list[CleanResult]:
    planes = [member for member in group if isinstance(member, PlaneState)]
    if len({(one.shape, one.dtype, one.dof) for one in planes}) > 1:
        raise InputError("joined channels must all have one shape and one type")
    results = iter(
        deconvolve(planes, settings, progress, known, checkpointer, part) if planes else []
    )
    return [next(results) if isinstance(member, PlaneState) else member for member in group]


def _blank(data: Observation, workspace: Workspace) -> CleanResult:
    dirty, zeros = data.dirty, workspace.storage.zeros
    dtype = working_type(dirty) if dirty.dtype.kind == "c" else np.finfo(working_type(dirty)).dtype
    model, residual = zeros(dirty.shape, dtype), zeros(dirty.shape, dtype)
    residual[~np.isfinite(dirty)] = complex(math.nan, math.nan) if dtype.kind == "c" else math.nan
    mask = zeros(dirty.shape, bool)
    return CleanResult(model, residual, mask, 0, "blank", math.nan, math.nan, math.nan)
