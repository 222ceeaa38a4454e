"""How release 0.2.0 shared a clean among processes, and saved it.

Programs that use these names still get their results, but each member now does the whole clean.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from io import BytesIO
from itertools import zip_longest
from typing import Any, BinaryIO, TypeVar

from polclean.engine.interface import Array, CleanResult, Observation
from polclean.engine.sky.checkpoint import Checkpoint, Checkpointer
from polclean.engine.storage import Storage
from polclean.errors import PolcleanError

_T = TypeVar("_T")


def _alone(letters: dict[int, Any]) -> dict[int, Any]:
    return letters


@dataclass(frozen=True)
class Team:
    """Processes that each hold some channels. By default, one that holds them all."""

    #: This process, and all of them in order.
    me: int = 0
    members: tuple[int, ...] = (0,)
    #: Sends each value to the member that is its key, and returns what those sent to this one.
    post: Callable[[dict[int, Any]], dict[int, Any]] = _alone
    #: How many the channels were dealt to. Those who got no data drop out of `members`.
    dealt: int = 1

    def __len__(self) -> int:
        return len(self.members)

    @property
    def rank(self) -> int:
        return self.members.index(self.me)

    def exchange(self, parts: Sequence[_T]) -> list[_T]:
        """Give each member its part, and return each member's part for this one."""
        received = self.post(dict(zip(self.members, parts, strict=True)))
        return [received[member] for member in self.members]

    def gather(self, value: _T) -> list[_T]:
        """Every member's value."""
        return self.exchange([value] * len(self))

    def all_of(self, values: Iterable[_T]) -> list[_T]:
        """Every member's values, one member after the other."""
        return [value for some in self.gather(list(values)) for value in some]

    def own_part(self, count: int) -> slice:
        """Where this member's `count` values are in the result of `all_of`."""
        start = sum(self.gather(count)[: self.rank])
        return slice(start, start + count)

    def add_up(self, array: Array) -> Array:
        """Replace `array` by the sum of every member's, and return it. Booleans are or-ed."""
        if len(self) > 1 and array.size:
            first, second, *others = self.gather(array)
            array[...] = sum(others, first + second)
        return array

    def agree(self, *numbers: float) -> None:
        """Make sure that all members have come to the same numbers."""
        if len(set(self.gather(repr(numbers)))) > 1:
            raise PolcleanError(
                "The workers have come to different results. Give them all one kind of processor "
                "and the same versions of NumPy and numba."
            )

    def those_who(self, take_part: bool) -> "Team":
        """The team of the members that take part. It is of use only to them."""
        answers = zip(self.members, self.gather(take_part), strict=True)
        return replace(self, members=tuple(member for member, answer in answers if answer))


class Snapshot:
    """A `Checkpoint`, which is the first of `roots` until another is loaded."""

    def __init__(self, storage: Storage | None, *roots: Any) -> None:
        self.checkpoint: Checkpoint | None = roots[0] if roots else None

    def save(self, file: BinaryIO) -> None:
        assert self.checkpoint
        self.checkpoint.save(file)

    def load(self, file: BinaryIO) -> None:
        file.seek(0)
        self.checkpoint = Checkpoint.load(BytesIO(file.read()))


@dataclass(frozen=True)
class Sitting:
    """Member n of a team of N holds channels n, n + N, n + 2N and so on."""

    team: Team = field(default_factory=Team)
    #: It has `resume(snapshot, team)` and `offer(snapshot, team)`.
    keeper: Any = None

    def last(self, part: int) -> Checkpoint | None:
        self.keeper.resume(snapshot := Snapshot(None), self.team)
        return snapshot.checkpoint

    def offer(self, part: int, checkpoint: Checkpoint) -> None:
        self.keeper.offer(Snapshot(None, checkpoint), self.team)

    def clean(
        self,
        observations: Iterable[Observation],
        clean: Callable[[list[Observation], Checkpointer | None], list[CleanResult]],
    ) -> list[CleanResult]:
        message = "`sitting` is deprecated. Give one process all channels, and more `threads`."
        warnings.warn(message, DeprecationWarning, stacklevel=3)
        rounds = zip_longest(*self.team.gather(list(observations)))
        results = clean([one for some in rounds for one in some if one], self.keeper and self)
        return results[self.team.rank :: len(self.team)]
