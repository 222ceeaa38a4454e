"""The paths among a run's settings."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from polclean.images import is_image
from polclean.settings import RunSettings, Settings
from polclean.settings.run import LEAKAGE_WORDS

_S = TypeVar("_S", bound=Settings)


def with_absolute_paths(settings: _S) -> _S:
    """Return settings that mean the same in any working directory, as a worker's or a report's."""
    names: tuple[str, ...] = (
        "image",
        "q",
        "u",
        "i",
        "v",
        "psf",
        "noise_map",
        "pb",
        "frequencies",
        "out",
    )
    names += ("total_intensity",)
    changes: dict[str, Any] = {
        name: _absolute(path) for name in names if (path := getattr(settings, name))
    }
    for name in ("mask", "apertures"):
        if (region := getattr(settings, name)) and os.path.lexists(region):
            changes[name] = _absolute(region)
    if settings.start_model:
        changes["start_model"] = ",".join(map(_absolute, split_paths(settings.start_model)))
    if settings.leakage.lower() not in LEAKAGE_WORDS:
        changes["leakage"] = ",".join(map(_absolute, split_paths(settings.leakage)))
    if isinstance(settings, RunSettings) and settings.vis:
        changes["vis"] = tuple(map(_absolute, settings.vis))
    return replace(settings, **changes)


def _absolute(path: str) -> str:
    return str(Path(path).absolute())


def split_paths(text: str) -> list[str]:
    """Split "Q,U" into two paths. A comma inside the name of an existing file is left alone."""
    commas = [match.start() for match in re.finditer(",", text)]
    if not os.path.lexists(text):
        for comma in commas:
            if is_image(text[:comma]):
                return [text[:comma], *split_paths(text[comma + 1 :])]
    return [text]
