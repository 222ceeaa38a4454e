"""What a run may replace: an earlier run's products, on request, and nothing else."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from polclean.errors import InputError
from polclean.images import is_image, open_image
from polclean.pipeline.products.summary import read_summary
from polclean.pipeline.products.writing import MARK, SUMMARY, signature
from polclean.tables import refuse_if_open

_REPORT = "report.html"


def refuse_to_touch_inputs(out: Path, names: Iterable[str], inputs: Iterable[str]) -> None:
    """Raise InputError if a product would replace an input, hold one, or lie inside one."""
    resolved = _resolved(inputs)
    for name in (*names, out.name + ".partial"):
        if clash := _clash(out.parent / name, resolved):
            raise InputError(
                f"Writing {out.parent / name} would change the input {clash}. Choose another `out`."
            )


def to_retire(out: Path, names: Iterable[str], inputs: Iterable[str], overwrite: bool) -> list[str]:
    """Check that `names` may be written, and return the earlier products that none replaces.

    Left in place, those would pass for part of the new set.
    """
    earlier = earlier_summary(out)
    listed = _listed(earlier)
    for name in names:
        path = out.parent / name
        if not os.path.lexists(path):
            continue
        if not _is_product(path, listed):
            _refuse_if_unreadable(path)
            raise InputError(
                f"{path} exists and is not a product of polclean, so `overwrite` will not replace "
                "it. Move it, or choose another `out`."
            )
        if not overwrite:
            raise InputError(
                f"{path} exists. Set `overwrite` to replace it, or choose another `out`."
            )
    resolved = _resolved(inputs)
    stale = [
        name
        for name in (*listed, f"{out.name}.{_REPORT}")
        if earlier
        and name.startswith((out.name + ".", out.name + "-"))
        and name not in names
        and not _clash(out.parent / name, resolved)
        and _is_product(out.parent / name, listed)
    ]
    refuse_if_open(out.parent / name for name in (*names, *stale))
    return stale


def _refuse_if_unreadable(path: Path) -> None:
    if is_image(path):
        try:
            open_image(path).close()
        except InputError as error:
            raise InputError(f"Cannot tell if it is a product, to be replaced: {error}") from None


def earlier_summary(out: Path) -> dict[str, Any]:
    try:
        return read_summary(out.with_name(f"{out.name}.{SUMMARY}"))
    except InputError:
        return {}


def is_whole(out: Path, summary: dict[str, Any]) -> bool:
    """Whether all the products that a run's summary lists are still beside it."""
    return all((out.parent / name).exists() for name in _listed(summary))


def _listed(summary: dict[str, Any]) -> list[str]:
    return [Path(str(path)).name for path in summary.get("products", {}).values()]


def _is_product(path: Path, listed: list[str]) -> bool:
    """An image says so in its history. Text and tables must be listed in the summary."""
    try:
        if path.name.endswith(_REPORT):
            with path.open("rb") as file:
                return b'<meta name="generator" content="polclean ' in file.read(4096)
        if path.suffix == ".json":
            return bool(read_summary(path))
        if path.name.endswith((".txt", ".reg", ".ecsv", ".catalogue.fits", ".spectra.fits")):
            return path.name in listed and path.is_file()
        with open_image(path) as image:
            history = "\n".join(image.header.history)
        # What a user makes from a product inherits its history, but not its name.
        return signature(path.name) in history or (path.name in listed and f"{MARK}: " in history)
    except (InputError, OSError):
        return False


def _resolved(paths: Iterable[str]) -> dict[Path, str]:
    """An input is at the end of its links, and also where the user named it."""
    return {place: path for path in paths for place in _places(Path(path))}


def _places(path: Path) -> set[Path]:
    return {Path(os.path.realpath(path)), Path(os.path.realpath(path.parent)) / path.name}


def _clash(product: Path, inputs: dict[Path, str]) -> str | None:
    for place in _places(product):
        for other, name in inputs.items():
            shorter = min(len(place.parts), len(other.parts))
            if place.parts[:shorter] == other.parts[:shorter]:
                return name
    return None
