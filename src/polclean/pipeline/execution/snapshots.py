"""Snapshots of a joined clean on disk, from which an interrupted one goes on."""

import os
import time
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from polclean import __version__
from polclean.engine import Snapshot, Team

ENDING = ".snapshot"
#: The clean runs this many times as long as the last snapshot took, before the next is due.
_PATIENCE = 50.0
#: And at least this many seconds.
_LEAST_SECONDS = 2.0
#: A file begins with a checksum, which shows the damage of a power cut.
_CHECK_BYTES = 4


def _checksum(file: BinaryIO) -> bytes:
    file.seek(_CHECK_BYTES)
    check = 0
    while part := file.read(2**20):
        check = zlib.crc32(part, check)
    return check.to_bytes(_CHECK_BYTES, "little")


def _is_sound(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(_CHECK_BYTES) == _checksum(file) and file.tell() > _CHECK_BYTES


@dataclass
class Snapshots:
    """The engine's `Checkpointer`. Each member has a file, and a set is whole once all have theirs.

    A file's name is STOKES-CLEAN-WORKERS-CYCLE-MEMBER-VERSION.
    """

    folder: Path
    stokes: str
    #: With `mode=separate` there are two cleans, one after the other.
    _clean: int = -1
    _cycle: int = 0
    _due: float = 0.0

    def members(self) -> int | None:
        """How many workers shared the clean that was last saved, if one was."""
        last = max(self._files("*"), key=lambda path: path.stat().st_mtime, default=None)
        return int(last.name.split("-")[2]) if last else None

    def resume(self, snapshot: Snapshot, team: Team) -> None:
        self._clean += 1
        sound = filter(_is_sound, self._files(self._name(team, "*")))
        own = {int(path.name.split("-")[3]) for path in sound}
        self._cycle = max(set.intersection(*team.gather(own)), default=0)
        if self._cycle:
            with self._path(team).open("rb") as file:
                snapshot.load(file)
        self._due = time.monotonic() + _LEAST_SECONDS

    def offer(self, snapshot: Snapshot, team: Team) -> None:
        self._cycle += 1
        started = time.monotonic()
        if not any(team.gather(started >= self._due)):
            return
        path = self._path(team)
        temporary = path.with_suffix(f".{os.urandom(6).hex()}")
        try:
            with temporary.open("xb+") as file:
                file.seek(_CHECK_BYTES)
                snapshot.save(file)
                check = _checksum(file)
                file.seek(0)
                file.write(check)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        team.gather(None)  # Only now is the new set whole.
        if not team.rank:
            for old in self._files(f"{self._clean}-*"):
                if old.name.split("-")[2:4] != path.name.split("-")[2:4]:
                    old.unlink(missing_ok=True)
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS, _PATIENCE * (now - started))

    def _name(self, team: Team, cycle: object) -> str:
        return f"{self._clean}-{team.dealt}-{cycle}-{team.me}"

    def _path(self, team: Team) -> Path:
        return self.folder / f"{self.stokes}-{self._name(team, self._cycle)}-{__version__}{ENDING}"

    def _files(self, pattern: str) -> list[Path]:
        return list(self.folder.glob(f"{self.stokes}-{pattern}-{__version__}{ENDING}"))
