"""What a run tells its caller while it works."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from polclean.pipeline.products.summary import ABOVE_THRESHOLD, is_above_threshold, kind_of
from polclean.settings.quantities import format_flux

if TYPE_CHECKING:
    from polclean.engine import Progress


@dataclass(frozen=True)
class Stage:
    """A long step that is not a clean, such as gridding."""

    name: str
    #: From 0 to 1. None for a line of news.
    done: float | None = None


@dataclass(frozen=True)
class RunProgress:
    """How far a run has come."""

    planes_done: int
    planes: int
    #: The latest point of the plane that this process is cleaning, if it is cleaning one.
    point: "Progress | None" = None
    #: Or else the step that it is in.
    stage: Stage | None = None


#: Takes logging.INFO or logging.WARNING and one line, as `logging.Logger.log` does.
Log = Callable[[int, str], object]
Advance = Callable[["Progress | Stage"], None]
OnProgress = Callable[[RunProgress], object]


class Reporter:
    def __init__(self, progress: OnProgress | None, log: Log | None, quiet: bool) -> None:
        self._progress, self._quiet = progress, quiet
        self._log = log or logging.getLogger("polclean").log
        self._done = self._planes = 0
        self._is_cube = self._is_joined = False
        self._said: set[str] = set()
        #: Joined channels end together, so each Stokes parameter gets one line.
        self._joined: set[str] = set()
        #: The warnings that concern the whole run.
        self.warnings: list[str] = []

    def say(self, message: str) -> None:
        if not self._quiet:
            self._log(logging.INFO, message)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        self._log(logging.WARNING, message)

    def begin(self, planes: int, is_cube: bool, is_joined: bool = False) -> None:
        self._planes, self._is_cube, self._is_joined = planes, is_cube, is_joined
        self.advance(None)

    def advance(self, point: "Progress | Stage | None") -> None:
        if isinstance(point, Stage) and point.done is None:
            if self._is_joined or not self._is_cube:
                self.say(point.name)
        elif self._progress:
            place = (None, point) if isinstance(point, Stage) else (point, None)
            self._progress(RunProgress(self._done, self._planes, *place))

    def finished(self, record: dict[str, Any], earlier: bool) -> None:
        """Say how a plane ended. A kind of warning is given once; the summary has them all."""
        self._done += 1
        name = (
            f"Channel {record['channel']} {record['stokes']}" if self._is_cube else record["stokes"]
        )
        if not (self._is_joined and self._is_cube and record["stop_reason"] != "blank"):
            if not earlier:
                self.say(f"{name}: {_outcome(record)}")
        elif not earlier and record["stokes"] not in self._joined:
            self._joined.add(record["stokes"])
            self.say(f"{record['stokes']}, all channels: {_outcome(record, is_of_all=True)}")
        for warning in record["warnings"]:
            if (kind := kind_of(warning)) not in self._said or record["error"]:
                self._said.add(kind)
                self._log(logging.WARNING, f"{name}: {warning}")
        self.advance(None)


def _outcome(record: dict[str, Any], is_of_all: bool = False) -> str:
    if record["stop_reason"] == "blank":
        return "failed" if record["error"] else "blank"
    count, cycles = record["iterations"], record.get("major_cycles")
    major = f" in {cycles} major cycle{'s' * (cycles != 1)}" if cycles else ""
    peak, threshold = record["peak_residual_jy"], record["threshold_jy"]
    levels = f"threshold {format_flux(threshold)}"
    levels += f", σ {format_flux(record['noise_jy'])}" * (not is_of_all)
    return (
        f"stopped on {record['stop_reason']} after {count} iteration{'s' * (count != 1)} of "
        f"{record['choice'].get('algorithm')}{major}, at {format_flux(peak)} ({levels})"
    ) + f". {ABOVE_THRESHOLD}" * is_above_threshold(record)
