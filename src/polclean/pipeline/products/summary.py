"""OUT.summary.json: making it and reading it back."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from polclean.errors import InputError

FORMAT_VERSION = 1
ABOVE_THRESHOLD = (
    "The fit has settled, and takes what is left above the threshold for noise or errors."
)


def read_summary(path: str | Path) -> dict[str, Any]:
    """Return the summary of a run, given its file or the run's out."""
    path = Path(path)
    if not path.name.endswith(".summary.json"):
        path = Path(f"{path}.summary.json")
    try:
        summary = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a run's `out`.") from None
    except (ValueError, RecursionError):
        summary = None
    kinds = {"format_version": int, "products": dict, "planes": list}
    if not isinstance(summary, dict) or not all(
        isinstance(summary.get(key), kind) for key, kind in kinds.items()
    ):
        raise InputError(f"{path} is not the summary of a polclean run.")
    return summary


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    """Indent it for reading, but keep each list of numbers on one line."""
    text = json.dumps(summary, indent=1, allow_nan=False)
    text = re.sub(r"\[\n[-+.,\de\s]+\]", lambda match: "".join(match[0].split()), text)
    path.write_text(text + "\n")


def troubled(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the planes that diverged, stalled or could not be cleaned."""
    return [
        plane
        for plane in summary["planes"]
        if plane["stop_reason"] in ("diverged", "stalled") or plane.get("error")
    ]


def is_above_threshold(record: dict[str, Any]) -> bool:
    """A fit ends when more cycles change nothing, and its last residual may be a little higher."""
    peak, threshold = record["peak_residual_jy"] or 0, record["threshold_jy"] or 0
    return record["stop_reason"] == "threshold" and float(f"{peak:.3g}") > float(f"{threshold:.3g}")


def kind_of(warning: str) -> str:
    """Warnings that differ only in their numbers are of one kind."""
    return re.sub(r"(?<![\w/.-])\d[-+.\de]*", "#", warning)


def grouped_warnings(records: Iterable[dict[str, Any]], is_cube: bool) -> list[str]:
    """Return one line for each kind of warning, with the planes that it concerns."""
    groups = defaultdict(list)
    for record in records:
        for warning in record["warnings"]:
            groups[record["stokes"], kind_of(warning)].append((record["channel"], warning))
    lines = []
    for (stokes, _), members in groups.items():
        channels, texts = zip(*members, strict=True)
        example = f" (figures of channel {channels[0]})" if len(set(texts)) > 1 else ""
        where = f", channel{'s' * (len(channels) > 1)} {ranges(channels)}" if is_cube else ""
        lines.append(f"{stokes}{where}{example}: {texts[0]}")
    return lines


def ranges(numbers: Iterable[int]) -> str:
    """Write 0, 1, 2, 5 as "0-2, 5"."""
    runs: list[list[int]] = []
    for number in sorted(set(numbers)):
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)
