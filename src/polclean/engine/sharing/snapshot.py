"""The state of a clean between two cycles, from which another process can go on bit for bit.

That process first sets up the same clean, so that it has the same objects. A snapshot then gives
each of them its attributes, and each of their arrays its values. No algorithm needs code for it.
"""

import dataclasses
import io
import pickle
from typing import Any, BinaryIO

import numpy as np

from polclean.engine.interface import Array
from polclean.engine.storage import Storage

_ENGINE = "polclean.engine."
#: What these parts of the engine hold follows from the input alone, but for the attributes that a
#: class names in `remembered`.
_FIXED = ("instrument.", "workspace", "sky.smoothing", "algorithms.tiles")
#: Beside the engine's classes, all that a snapshot may name.
_PLAIN = {"complex", "slice", "set", "dtype", "scalar"}
#: A larger array that the clean has made on its way goes back into the storage.
_SMALL_BYTES = 1 << 16


class Snapshot:
    """Make it before the first cycle, from the objects that all others hang on."""

    def __init__(self, storage: Storage, *roots: object) -> None:
        self._storage = storage
        self._known: list[Any] = []
        self._numbers: dict[int, int] = {}
        self._visit(roots)
        self._changing = [thing for thing in self._known if _state(thing)]
        #: A class names in `derived` those of its arrays that every cycle makes afresh.
        self._derived = {
            id(getattr(thing, name))
            for thing in self._changing
            for name in getattr(thing, "derived", ())
        }

    def _visit(self, thing: Any) -> None:
        if isinstance(thing, list | tuple | dict):
            for part in [*thing, *thing.values()] if isinstance(thing, dict) else thing:
                self._visit(part)
        elif not np.isscalar(thing) and thing is not None and id(thing) not in self._numbers:
            if isinstance(thing, np.dtype):  # Equal ones may be one object here, and two there.
                return
            self._numbers[id(thing)] = len(self._known)
            self._known.append(thing)
            self._visit(list(_state(thing).values()))

    def save(self, file: BinaryIO) -> None:
        """Write the arrays one by one, then a pickle of the rest, and last where that begins."""
        written: dict[int, tuple[Array, tuple[Any, ...]]] = {}

        def name(thing: Any) -> Any:
            number = self._numbers.get(id(thing))
            if not isinstance(thing, np.ndarray) or id(thing) in self._derived:
                return number
            if id(thing) not in written:
                written[id(thing)] = thing, (number, file.tell(), thing.shape, thing.dtype)
                file.write(np.ascontiguousarray(thing).reshape(-1).view(np.uint8).data)
                file.write(b"\0")  # So that empty arrays, too, differ in place.
                if thing.nbytes > _SMALL_BYTES:
                    self._storage.release()
            return written[id(thing)][1]

        class Pickler(pickle.Pickler):
            persistent_id = staticmethod(name)

        rest = io.BytesIO()
        Pickler(rest).dump([_state(thing) for thing in self._changing])
        file.write(rest.getvalue() + file.tell().to_bytes(8, "little"))

    def load(self, file: BinaryIO) -> None:
        read: dict[int, Array] = {}

        def named(name: Any) -> Any:
            if isinstance(name, int):
                return self._known[name]
            number, place, shape, dtype = name
            if place not in read:
                values = np.empty(shape, dtype)
                file.seek(place)
                file.readinto(values.reshape(-1).view(np.uint8).data)  # type: ignore[attr-defined]
                read[place] = self._home(number, values)
            return read[place]

        file.seek(-8, io.SEEK_END)
        file.seek(int.from_bytes(file.read(), "little"))
        unpickler = _Unpickler(io.BytesIO(file.read()))
        unpickler.named = named
        for thing, attributes in zip(self._changing, unpickler.load(), strict=True):
            vars(thing).update(attributes)

    def _home(self, number: int | None, values: Array) -> Array:
        if number is None and values.nbytes <= _SMALL_BYTES:
            return values
        home = (
            self._storage.zeros(values.shape, values.dtype)
            if number is None
            else self._known[number]
        )
        home[...] = values
        self._storage.release()
        return home


class _Unpickler(pickle.Unpickler):
    named: Any

    def persistent_load(self, pid: Any) -> Any:
        return self.named(pid)

    def find_class(self, module: str, name: str) -> Any:
        is_plain = module.partition(".")[0] in ("builtins", "numpy") and name in _PLAIN
        if is_plain or (module.startswith(_ENGINE) and name.isidentifier()):
            found = super().find_class(module, name)
            if is_plain or (isinstance(found, type) and found.__module__ == module):
                return found
        raise pickle.UnpicklingError(f"{module}.{name} is no part of a clean")


def _state(thing: Any) -> dict[str, Any]:
    """The attributes that a clean can change."""
    module = type(thing).__module__
    is_frozen = dataclasses.is_dataclass(thing) and thing.__dataclass_params__.frozen  # type: ignore[union-attr]
    is_ours = module.startswith(_ENGINE) and not module.removeprefix(_ENGINE).startswith(_FIXED)
    if is_ours and not is_frozen:
        return dict(vars(thing))
    return {name: getattr(thing, name) for name in getattr(type(thing), "remembered", ())}
