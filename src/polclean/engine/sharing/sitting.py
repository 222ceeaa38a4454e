"""One process's part in a long clean: whom it works with, and where it keeps its state."""

from dataclasses import dataclass, field
from typing import Protocol

from polclean.engine.sharing.snapshot import Snapshot
from polclean.engine.sharing.team import Team


class Checkpointer(Protocol):
    """Keeps snapshots of a clean. The members of the team call it together."""

    def resume(self, snapshot: Snapshot, team: Team) -> None:
        """Called before the first cycle: load the last snapshot, if there is one."""

    def offer(self, snapshot: Snapshot, team: Team) -> None:
        """Called after each cycle: save a snapshot, if one is due."""


@dataclass(frozen=True)
class Sitting:
    """Member n of a team of N holds channels n, n + N, n + 2N and so on."""

    team: Team = field(default_factory=Team)
    keeper: Checkpointer | None = None
