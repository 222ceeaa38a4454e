"""Which beam each plane is restored with, and restoring it."""

from dataclasses import dataclass, field

import numpy as np

from polclean import engine
from polclean.engine.interface import Array
from polclean.errors import InputError
from polclean.images import Beam, Header
from polclean.pipeline import beams
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.products.records import Finished, Record
from polclean.settings.quantities import parse_beam

#: Beams whose widths are within this factor serve for each other.
_ALIKE = 1.15


@dataclass(frozen=True)
class Target:
    """One beam for all planes."""

    beam: Beam
    #: True for a common beam: a plane that cannot be smoothed to it is blanked.
    is_common: bool
    #: A plane's own beam may be this many times wider without a warning.
    tolerance: float = 1.01


@dataclass(frozen=True)
class Targets:
    """None stands for each plane's own beam, and for no export."""

    image: Target | None = None
    export: Target | None = None
    #: The channels whose beams were left out of the common one.
    outliers: list[int] = field(default_factory=list)


def choose_targets(observations: Observations) -> Targets:
    """RM synthesis needs one beam, so the export gets the common one if the cubes keep theirs."""
    settings = observations.settings
    wanted = settings.restoring_beam.lower()
    if not settings.restoration or (wanted == "native" and not settings.rmtools):
        return Targets()
    if wanted in ("native", "common"):
        target, outliers = _common(observations)
    else:
        target, outliers = Target(Beam(*parse_beam(settings.restoring_beam)), False), []
        _check_sampling(target.beam, observations.header)
    return Targets(
        None if wanted == "native" else target, target if settings.rmtools else None, outliers
    )


def _check_sampling(beam: Beam, header: Header) -> None:
    major, minor = beams.to_pixels(beam, header).fwhm
    if minor < 0.1 or major > 2 * max(header.shape):
        raise InputError(
            f"`restoring_beam` is {major:.3g} by {minor:.3g} pixels, on an image of "
            f"{header.shape[1]} by {header.shape[0]}. Check its units."
        )


def _common(observations: Observations) -> tuple[Target | None, list[int]]:
    inputs, stokes = observations.inputs, observations.settings.stokes
    channels, found = [], []
    for plane in inputs.planes(stokes) + inputs.other_planes(stokes):
        try:
            if beam := observations.beam_unless_flagged(plane):
                found.append(beam)
                channels.append(plane.channel)
        except InputError:
            continue  # The plane fails again, and is reported, when its turn comes.
    if not found:
        return None, []
    frequencies = inputs.header.frequencies
    is_outlier = beams.outliers(
        found, None if frequencies is None else [frequencies[channel] for channel in channels]
    )
    common = beams.common_beam([b for b, out in zip(found, is_outlier, strict=True) if not out])
    left_out = {c for c, b in zip(channels, found, strict=True) if not beams.holds(common, b)}
    return Target(common, True), sorted(left_out)


def restore(
    finished: Finished, native: Beam | None, targets: Targets, header: Header, threads: int | None
) -> None:
    """Add the restored images to `finished`, and their beams and warnings to its record."""
    record = finished.record
    beam = targets.image.beam if targets.image else native
    record["restoring_beam"] = beams.to_record(beam)
    finished.image, noise = _restored(finished, native, targets.image, header, threads)
    if noise and noise != record["noise_jy"]:
        record["restored_noise_jy"] = noise
    if targets.export and record["stokes"] == "QU":
        if targets.export != targets.image:
            finished.exported, noise = _restored(finished, native, targets.export, header, threads)
        record["export_noise_jy"] = noise


def restore_like(finished: Finished, of_p: Record, header: Header, threads: int | None) -> None:
    """Give a plane of I or V the restoring beam of P, whose samples and weights differ."""
    record, beam = finished.record, beams.from_record(of_p["restoring_beam"])
    if beam and (own := beams.from_record(record["restoring_beam"])) and own != beam:
        finished.record = record | {"blank": False, "warnings": list(record["warnings"])}
        restore(finished, own, Targets(Target(beam, False, _ALIKE)), header, threads)
        del finished.record["blank"]


def _restored(
    finished: Finished,
    native: Beam | None,
    target: Target | None,
    header: Header,
    threads: int | None,
) -> tuple[Array, float | None]:
    """Return the restored image and its σ."""
    record, residual = finished.record, finished.residual
    noise, channel = record["noise_jy"], record["channel"]
    beam = target.beam if target else native
    if beam is None or record["blank"]:
        return blanked_like(residual), None
    if target and native and beams.holds(beam, native):
        if not beams.holds(native, beam):
            old, new = (beams.to_pixels(one, header, channel) for one in (native, beam))
            residual = engine.change_beam(residual, old, new, threads)
            noise = noise and noise * _noise_ratio(residual, finished.residual)
    elif target and target.is_common and not _is_reweighted(record, native, target):
        record["warnings"].append(
            "The beam is far larger than the other channels', so it was left out of the common "
            "beam, and the plane is blank in the cubes that have that beam."
        )
        return blanked_like(residual), None
    elif target and native and beams.excess(native, beam) > target.tolerance:
        record["warnings"].append(
            "The restoring beam is narrower than the PSF's main lobe in some direction, so the "
            "residual was added unsmoothed, in Jy per its own beam."
        )
    gaussian = beams.to_pixels(beam, header, channel)
    return engine.restore(finished.model, residual, gaussian, threads), noise


def _is_reweighted(record: Record, native: Beam | None, target: Target) -> bool:
    """The common beam was chosen before any samples lost weight, which widens a beam a little."""
    has_lost = record.get("misfit", {}).get("weight_lost")
    return bool(has_lost and native and beams.excess(native, target.beam) < _ALIKE**2)


def _noise_ratio(smoothed: Array, original: Array) -> float:
    """Measured, since the noise is correlated as the weighting made it, and not as the beam is."""
    measured = np.isfinite(original) & (original != 0)
    if not measured.any():
        return 1.0
    return float(np.median(np.abs(smoothed[measured])) / np.median(np.abs(original[measured])))


def blanked_like(image: Array) -> Array:
    return np.full_like(image, complex(np.nan, np.nan) if np.iscomplexobj(image) else np.nan)
