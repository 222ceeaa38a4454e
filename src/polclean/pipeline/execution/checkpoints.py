"""Finished planes on disk, from which an interrupted run goes on."""

import json
import math
import zipfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from polclean.engine.interface import Array
from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.engine.sky.model import SkyModel
from polclean.errors import InputError
from polclean.pipeline.execution.identity import Identity
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.products.records import BandMaps, Finished
from polclean.pipeline.products.staging import remove, replacing

_MANIFEST = "run.json"
_ARRAYS = [field.name for field in fields(Finished) if field.name not in ("record", "sky", "maps")]
#: Begins the names of the arrays of `Finished.maps`.
_MAPS = "maps."


@dataclass(frozen=True)
class Checkpoints:
    """One file per plane.

    The folder is named after the run, so a worker that outlives a killed run cannot write into
    another's.
    """

    folder: Path
    #: The version that began the run. It made the planes that do not name another.
    version: str

    @classmethod
    def begin(
        cls, root: Path, identity: Identity, *, resume: bool, overwrite: bool
    ) -> "Checkpoints":
        """Take up what an interrupted run left in `root`, or clear it."""
        checkpoints = cls(root / identity.fingerprint, identity.version)
        if any(map(_holds_work, root.iterdir())):
            if resume:
                earlier = _begun_as(root, identity)
                return cls(root / earlier.fingerprint, earlier.version)
            if not overwrite:
                raise InputError(
                    f"{root.parent} holds the work of an interrupted run. "
                    "Set `resume` to go on from it, or `overwrite` to start again."
                )
        for path in root.iterdir():
            remove(path)
        checkpoints.folder.mkdir()
        (root / _MANIFEST).write_text(json.dumps(identity.record()))
        return checkpoints

    def discard(self) -> None:
        remove(self.folder)
        remove(self.folder.parent / _MANIFEST)

    def discard_if_empty(self) -> None:
        if not _holds_work(self.folder):
            self.discard()

    def is_sound(self, plane: Plane) -> bool:
        """False if the plane is missing, failed, or is damaged, as after a power cut."""
        try:
            return not self.load(plane).record["error"]
        except (FileNotFoundError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
            return False

    def save(self, finished: Finished) -> None:
        arrays = {name: getattr(finished, name) for name in _ARRAYS}
        arrays["record"] = _as_array(finished.record)
        if maps := finished.maps:
            arrays |= {_MAPS + key: array for key, array in maps.arrays.items()}
            arrays["maps"] = _as_array(maps.account)
        if sky := finished.sky:
            arrays |= {"components": sky.components, "sky": np.array([sky.reference, sky.noise])}
        with replacing(self._path(finished.plane)) as file:
            np.savez(file, **{name: a for name, a in arrays.items() if a is not None})

    def load(self, plane: Plane) -> Finished:
        with self._path(plane).open("rb") as file, np.load(file) as saved:
            arrays = {name: saved[name] for name in saved.files}
        record = {"polclean_version": self.version} | json.loads(arrays.pop("record").tobytes())
        components, figures, sky = arrays.pop("components", None), arrays.pop("sky", None), None
        if components is not None:
            if figures is None:  # As 0.2.0 saved it.
                fit = record["faraday"]
                figures = SPEED_OF_LIGHT / math.sqrt(fit["reference_m2"]), fit["noise_jy"]
            sky = SkyModel.of(components, *map(float, figures))
        own = {k.removeprefix(_MAPS): arrays.pop(k) for k in list(arrays) if k.startswith(_MAPS)}
        maps = BandMaps(own, json.loads(arrays.pop("maps").tobytes())) if own else None
        return Finished(record, **arrays, sky=sky, maps=maps)

    def load_each(self, planes: Sequence[Plane]) -> Iterator[Finished]:
        """The next plane is read while the caller writes the last."""
        with ThreadPoolExecutor(1, thread_name_prefix="polclean") as pool:
            ahead = pool.submit(self.load, planes[0])
            for plane in planes[1:]:
                finished, ahead = ahead.result(), pool.submit(self.load, plane)
                yield finished
            yield ahead.result()

    def _path(self, plane: Plane) -> Path:
        return self.folder / f"{plane.channel:06d}-{plane.stokes}.npz"


def _as_array(record: object) -> Array:
    return np.frombuffer(json.dumps(record).encode(), np.uint8)


def _holds_work(folder: Path) -> bool:
    """0.2.0 kept a joined clean in snapshots, which no other version reads."""
    return any(folder.glob("*.npz")) or any(folder.glob("*.snapshot"))


def _begun_as(root: Path, identity: Identity) -> Identity:
    """Return the interrupted run's identity, or raise InputError if it is another run."""
    if (root / identity.fingerprint).is_dir():
        return identity
    try:
        earlier = Identity.from_record(json.loads((root / _MANIFEST).read_text()))
        changed = identity.changes_since(earlier)
        if not changed and (root / earlier.fingerprint).is_dir():
            return earlier
    except (OSError, ValueError, AttributeError):
        changed = []
    what = ", ".join(changed[:4]) + " and more" * (len(changed) > 4) or "something"
    raise InputError(
        f"Cannot resume from {root.parent}: {what} changed since that run. "
        "Undo the change, or start again with `overwrite` in place of `resume`."
    )
