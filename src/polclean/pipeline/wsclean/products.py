"""WSClean's products, and the names of those that we add."""

import os
from pathlib import Path
from typing import Any

from polclean import __version__
from polclean.engine import CleanResult
from polclean.engine.interface import Array
from polclean.errors import InputError, PolcleanError
from polclean.pipeline import beams
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.pipeline.products import records, writing
from polclean.pipeline.products.records import Record
from polclean.pipeline.wsclean.plan import Plan

#: With any of these, WSClean also writes images that are corrected for the beam.
_CORRECTING = (
    *("apply-primary-beam", "apply-facet-beam", "apply-facet-solutions"),
    *("grid-with-beam", "aterm-config"),
)


def own_names(plan: Plan) -> dict[str, str]:
    """Return the file name of each product of ours, by its key in the summary."""
    channel = plan.settings.vector_channel or 0
    if channel >= plan.channels:
        raise InputError(
            f"`vector_channel` is {channel}, but WSClean's last channel is {plan.channels - 1}."
        )
    endings = writing.derived_endings(plan.as_run, ".fits")
    endings |= {"pb": "pb.fits"} if plan.settings.pbcor else {}
    # WSClean's own correction knows nothing of ours.
    if plan.arguments.last(*_CORRECTING) and not plan.as_run.corrects_leakage:
        endings |= {key: f"{key}.fits" for key in ("poli_pb", "pola_pb")}
    return {key: f"{plan.out.name}.{ending}" for key, ending in endings.items()}


def wsclean_products(plan: Plan) -> dict[str, str]:
    """Return WSClean's own, by keys such as "q.model", or in a cube "q.model.0"."""
    return {
        f"{name.lower()}.{kind}" + f".{channel}" * (plan.channels > 1): path
        for kind in ("model", "residual", "image")
        for name in plan.stokes
        for channel, path in enumerate(plan.files(f"{name}-{kind}"))
    }


def describe_inputs(plan: Plan, shape: tuple[int, ...]) -> dict[str, Any]:
    kinds = {name.lower(): f"{name}-dirty" for name in plan.stokes} | {"psf": "psf"}
    files = {role: plan.files(kind) for role, kind in kinds.items()}
    return {role: paths if len(paths) > 1 else paths[0] for role, paths in files.items()} | {
        "format": "fits",
        "shape": list(shape),
        "channels": plan.channels,
        "stokes": list(plan.stokes),
        "mosaic": False,
    }


def read_planes(plan: Plan, kind: str, plane: Plane) -> Array:
    """Return Q + iU, or one Stokes parameter, of one of WSClean's products."""
    paths = {name: plan.files(f"{name}-{kind}")[plane.channel] for name in plane.parameters}
    with Reader() as reader:
        return reader.compose({name: Source.open(p) for name, p in paths.items()}, 0, plane.stokes)


def require_products(plan: Plan) -> None:
    """Raise PolcleanError unless this run of WSClean has written its images."""
    began = Path(plan.files("psf")[0]).stat().st_mtime
    for path in map(Path, wsclean_products(plan).values()):
        if not path.exists() or path.stat().st_mtime < began:
            raise PolcleanError(f"WSClean has ended without writing {path}.")


def has_corrected_images(plan: Plan) -> bool:
    return all(map(os.path.exists, plan.files("Q-image-pb")))


def plane_record(plan: Plan, plane: Plane, result: CleanResult) -> Record:
    """Return a plane's entry in the summary, with the beam that WSClean has restored it with."""
    header = Source.open(plan.files(f"{plane.stokes[0]}-image")[plane.channel]).header
    beam = None if result.stop_reason == "blank" else beams.to_record(header.beam(0, 0))
    return (
        plane._asdict()
        | records.describe(result)
        | {
            "polclean_version": __version__,
            "frequency_hz": None if header.frequencies is None else header.frequencies[0],
            "error": None,
            "beam": beam,
            "beam_origin": beam and "WSClean",
            "restoring_beam": beam,
            "warnings": result.warnings,
        }
    )
