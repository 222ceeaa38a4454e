"""How each plane fares from one major cycle to the next."""

import math
from dataclasses import dataclass, field
from typing import Any

Record = dict[str, Any]

#: As in tclean, a peak this near the threshold has reached it, and one this many times its
#: lowest value has diverged.
_TOLERANCE = 1.01
_DIVERGENCE = 3.0
#: Stalled: this many major cycles have brought no new lowest peak.
_PATIENCE = 8


@dataclass
class Course:
    """The course of one plane. A plane in trouble no longer holds the others up."""

    #: The plane's record before the first minor cycle.
    first: Record
    #: Why the plane needs no more cycles, or None if it does.
    reason: str | None = None
    #: The most significant thing left, at any scale, and where the clean is to stop. In Jy.
    peak: float = 0.0
    threshold: float = 0.0
    iterations: int = 0
    #: The parameters of its latest minor cycle.
    choice: Record = field(default_factory=dict)
    history: dict[str, list[float]] = field(default_factory=dict)
    _lowest: float = math.inf
    _idle: int = 0

    def after_major_cycle(self, record: Record) -> None:
        """Take in the record of a run without iterations."""
        if record["stop_reason"] in ("blank", "empty_mask"):
            self.reason = record["stop_reason"]
            return
        histories = [part["history"] for part in record.get("parts") or [record]]
        points = [{key: row[-1] for key, row in one.items()} for one in histories if one["peak_jy"]]
        point = max(points, key=lambda point: point["peak_jy"] - point["threshold_jy"])
        for key, value in (point | {"iterations": self.iterations}).items():
            self.history.setdefault(key, []).append(value)
        self.peak, self.threshold = point["peak_jy"], point["threshold_jy"]
        self._idle = 0 if self.peak < self._lowest else self._idle + 1
        self._lowest = min(self._lowest, self.peak)
        if record["stop_reason"] == "threshold" or self.peak <= _TOLERANCE * self.threshold:
            self.reason = "threshold"
        elif self.peak > _DIVERGENCE * max(self._lowest, self.threshold):
            self.reason = "diverged"
        else:
            self.reason = "stalled" if self._idle >= _PATIENCE else None

    def after_minor_cycle(self, record: Record) -> None:
        self.iterations += record["iterations"]
        self.choice = record["choice"]

    def totals(self) -> Record:
        """Return what the summary should say of all the cycles together."""
        start = {key: self.first.get(key) for key in ("peak_input_jy", "start_model_flux_jy")}
        return {key: value for key, value in start.items() if value is not None} | {
            "stop_reason": self.reason or "niter",
            "iterations": self.iterations,
            "history": self.history or self.first["history"],
            "choice": self.choice or self.first["choice"],
        }
