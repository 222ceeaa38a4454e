"""What the user sees of a run: a progress bar on a terminal, plain lines in a log, and a table."""

import contextlib
import logging
import math
import os
import re
import shutil
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from polclean.cli import startup
from polclean.cli.flags import as_options
from polclean.settings import Settings
from polclean.settings.quantities import format_flux

if TYPE_CHECKING:
    from polclean.pipeline import RunProgress

EXIT_STATUSES = (
    "Exit status: 0 done; 2 bad input or usage, nothing written; 3 products written, but a plane "
    "diverged, stalled or failed; 1 anything else."
)
#: A log gets a line this often from a plane that takes long.
_LOG_SECONDS = 10.0
#: A cube with more planes than this gets only its ends and its troubled planes in the table.
_MOST_ROWS = 32
_COLUMNS = ("channel", "stokes", "stopped on", "algorithm", "iterations")
#: On a narrow terminal these go, in this order. Each plane's own line has them too.
_SPARE_COLUMNS = ("algorithm", "iterations", "threshold")
_FLUX_COLUMNS = {"noise": "noise_jy", "threshold": "threshold_jy", "peak left": "peak_residual_jy"}


def run_with_display(settings: Settings) -> dict[str, Any]:
    """Run as `polclean run` does, with progress and the closing table, and return the summary."""
    from polclean.pipeline import run_with

    display = _Bar() if sys.stderr.isatty() and not settings.quiet else _Lines(settings.quiet)

    def progress(state: "RunProgress") -> None:
        if 0 < state.planes_done < state.planes:
            startup.loaded()
        display.progress(state)

    with contextlib.closing(display):
        summary = run_with(settings, progress, display.log)
    if not settings.quiet:
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf
        say("\n".join(closing_lines(summary, width)))
    return summary


def exit_status(summary: dict[str, Any]) -> int:
    from polclean.pipeline import troubled

    return 3 if troubled(summary) else 0


def say(text: str, stream: TextIO | None = None) -> None:
    """Print at once. A reader that has gone away, as `head` does, is no reason to stop a run."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def warn(message: str) -> None:
    say(f"Warning: {as_options(message)}", sys.stderr)


class _Lines:
    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._last_line = time.monotonic()

    def log(self, level: int, message: str) -> None:
        self._last_line = time.monotonic()
        if level >= logging.WARNING:
            warn(message)
        else:
            say(as_options(message))

    def progress(self, state: "RunProgress") -> None:
        is_busy = state.point or state.stage
        if is_busy and not self._quiet and time.monotonic() - self._last_line > _LOG_SECONDS:
            self.log(logging.INFO, f"  {_point(state)}")

    def close(self) -> None:
        """Lines leave nothing to clear away."""


class _Bar:
    """Within a plane, it measures the fall of the peak towards the threshold on a log scale."""

    def __init__(self) -> None:
        from rich import console, progress

        self._console = console.Console(stderr=True, markup=False, emoji=False, highlight=False)
        self._bar = progress.Progress(
            progress.BarColumn(bar_width=20),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=self._console,
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("reading", total=None)
        self._first_peak: float | None = None
        self._fraction = 0.0
        self._bar.start()

    def log(self, level: int, message: str) -> None:
        message = as_options(message)
        if level >= logging.WARNING:
            self._console.print(f"Warning: {message}", style="yellow", soft_wrap=True)
        elif sys.stdout.isatty():
            self._console.print(message, soft_wrap=True)
        else:
            say(message)

    def progress(self, state: "RunProgress") -> None:
        text = f"{state.planes_done}/{state.planes} planes  " if state.planes > 1 else ""
        fraction = 0.0
        if point := state.point:
            text += _point(state)
            self._first_peak = max(self._first_peak or 0, point.peak)
            if 0 < point.threshold < self._first_peak and point.peak > 0:
                whole = math.log(self._first_peak / point.threshold)
                fraction = min(math.log(self._first_peak / point.peak) / whole, 0.99)
        elif state.stage:
            text += _point(state)
            fraction = self._fraction
        else:
            self._first_peak = None
        self._fraction = fraction
        done = state.planes_done + fraction
        self._bar.update(self._task, description=text, completed=done, total=state.planes)

    def close(self) -> None:
        self._bar.stop()


def _point(state: "RunProgress") -> str:
    if state.stage:
        return f"{state.stage.name}, {min(state.stage.done or 0, 1):.0%}"
    assert state.point
    peak, threshold = format_flux(state.point.peak), format_flux(state.point.threshold)
    count = state.point.iterations
    return f"{count} iteration{'s' * (count != 1)}, peak {peak}, threshold {threshold}"


def closing_lines(summary: dict[str, Any], width: float = math.inf) -> Iterator[str]:
    """Yield the table of planes, and where the products are."""
    from polclean.pipeline import troubled

    planes = shown = summary["planes"]
    if len(planes) > _MOST_ROWS:
        chosen = {id(plane) for plane in (*planes[:4], *troubled(summary)[:20], *planes[-4:])}
        shown = [plane for plane in planes if id(plane) in chosen]
    yield ""
    yield from _fitted([(*_COLUMNS, *_FLUX_COLUMNS, "model flux"), *map(_row, shown)], width)
    if len(shown) < len(planes):
        yield f"({len(planes) - len(shown)} more planes are in the summary)"
    if len(planes) > 1:
        counts = Counter(map(_reason, planes)).most_common()
        yield f"{len(planes)} planes: " + ", ".join(f"{n} {reason}" for reason, n in counts)
    for plane in shown:
        if plane["instrumental_direction_deg"] is not None and len(planes) <= 3:
            angle = plane["instrumental_direction_deg"]
            yield f"The noise's major axis is at {angle:.1f} deg in the Q-U plane."
    if (
        summary["inputs"]["mosaic"]
        and summary["settings"]["threshold"]
        and "vis" not in summary["inputs"]
    ):
        yield "The threshold given holds at the mosaic's noisiest pixel; the table is for its best."
    out = Path(summary["settings"]["out"])
    names = (Path(path).name.removeprefix(out.name) for path in summary["products"].values())
    endings = dict.fromkeys(re.sub(r"^-\d+-", "-NNNN-", name) for name in names)
    yield ""
    yield f"Wrote {out}: {' '.join(endings)} ({summary['execution']['seconds']:.1f} s)"


def _reason(plane: dict[str, Any]) -> str:
    return "failed" if plane["error"] else plane["stop_reason"]


def _row(plane: dict[str, Any]) -> tuple[str, ...]:
    return (
        str(plane["channel"]),
        plane["stokes"],
        _reason(plane),
        plane["choice"].get("algorithm", "-"),
        str(plane["iterations"]),
        *(format_flux(plane[key]) for key in _FLUX_COLUMNS.values()),
        ", ".join(map(format_flux, plane["model_flux_jy"])),
    )


def _fitted(rows: list[tuple[str, ...]], width: float) -> Iterator[str]:
    for spare in _SPARE_COLUMNS:
        if len(next(_aligned(rows))) > width:
            at = rows[0].index(spare)
            rows = [row[:at] + row[at + 1 :] for row in rows]
    return _aligned(rows)


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
