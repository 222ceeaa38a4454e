"""The checkpoints of a joined clean on disk, from which an interrupted one goes on."""

import io
import time
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

from polclean.engine.sky.checkpoint import Checkpoint
from polclean.pipeline.products.staging import replacing

#: The clean runs this many times as long as the last checkpoint took, before the next is due.
_PATIENCE = 50.0
#: And at least this many seconds.
_LEAST_SECONDS = 2.0


@dataclass
class Interim:
    """The engine's `Checkpointer`, for one Stokes parameter."""

    folder: Path
    stokes: str
    #: Whether every checkpoint that is offered is due.
    saves_all: bool = False
    _due: float = field(default_factory=lambda: time.monotonic() + _LEAST_SECONDS)

    def last(self, part: int) -> Checkpoint | None:
        """None if it is missing, of a later format, or damaged as after a power cut."""
        try:
            with zipfile.ZipFile(file := io.BytesIO(self._path(part).read_bytes())) as archive:
                if archive.testzip():
                    return None
            file.seek(0)
            return Checkpoint.load(file)
        except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None

    def offer(self, part: int, checkpoint: Checkpoint) -> None:
        if (started := time.monotonic()) >= self._due or self.saves_all:
            with replacing(self._path(part)) as file:
                checkpoint.save(file)
            now = time.monotonic()
            self._due = now + max(_LEAST_SECONDS, _PATIENCE * (now - started))

    def discard(self) -> None:
        self._path(0).unlink(missing_ok=True)

    def _path(self, part: int) -> Path:
        return self.folder / f"{self.stokes}-{part}.models.npz"
