"""The sky model of an unfinished clean, from which another can go on.

As a file it is a NumPy archive. Format 1 has `format`, `iterations`, `psf_error`, the images'
`shape`, and for each channel a table `model.N` of flat indices and fluxes in Jy. A fit with spectra
adds `components`, and `sky`: their frequency and their noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO, Protocol

import numpy as np

from polclean.engine.sky.model import SkyModel
from polclean.engine.storage import Array

FORMAT = 1


@dataclass(frozen=True)
class Checkpoint:
    iterations: int
    #: Of each channel with data. Each is made only when it is called for.
    models: Sequence[Callable[[], Array]]
    sky: SkyModel | None = None
    #: How far major cycles have found the response to be from the PSF.
    psf_error: float = 0.0

    def save(self, file: BinaryIO) -> None:
        arrays: dict[str, Any] = {"format": FORMAT, "iterations": self.iterations}
        arrays |= {f"model.{n}": _Table(model) for n, model in enumerate(self.models)}
        arrays["psf_error"] = self.psf_error
        arrays["shape"] = self.models[0]().shape if self.models else ()
        if sky := self.sky:
            arrays |= {"components": sky.components, "sky": [sky.reference, sky.noise]}
        np.savez(file, **arrays)

    @classmethod
    def load(cls, file: BinaryIO) -> "Checkpoint":
        """The file must stay open while the models are in use."""
        saved = np.load(file)
        if saved["format"] != FORMAT:
            raise ValueError(f"the checkpoint has format {saved['format']}")
        count = sum(name.startswith("model.") for name in saved.files)

        def model(number: int) -> Array:
            table = saved[f"model.{number}"]
            image = np.zeros(saved["shape"], table["flux"].dtype)
            image.put(table["pixel"], table["flux"])
            return image

        models = [partial(model, number) for number in range(count)]
        sky = SkyModel.of(saved["components"], *saved["sky"].tolist()) if "sky" in saved else None
        return cls(int(saved["iterations"]), models, sky, float(saved["psf_error"]))


@dataclass(frozen=True)
class _Table:
    """Made only while NumPy writes it."""

    model: Callable[[], Array]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        pixels = np.flatnonzero((image := self.model()) != 0)
        return np.rec.fromarrays(
            [pixels, image.take(pixels)], [("pixel", int), ("flux", image.dtype)]
        )


class Checkpointer(Protocol):
    """Keeps the checkpoints of one clean. With `mode=separate`, Q is `part` 0 and U is 1."""

    def last(self, part: int) -> Checkpoint | None:
        """Called before the first cycle."""

    def offer(self, part: int, checkpoint: Checkpoint) -> None:
        """Called after each cycle: save it, if one is due."""
