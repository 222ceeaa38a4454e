"""Where planes are stored, and reading them. A cube may be one file, or one file per channel."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from polclean.engine.interface import Array
from polclean.errors import InputError
from polclean.images import Beam, Header, Image, grid_difference, open_image
from polclean.pipeline.inputs.resampling import Resampled, Resampling

_MOST_OPEN_FILES = 12


@dataclass(frozen=True)
class Source:
    """An image or cube on disk. It holds no open file, so it can be sent to a worker."""

    #: One path, or one per channel.
    paths: tuple[str, ...]
    #: Describes all the channels together.
    header: Header
    format: str
    is_mosaic: bool = False
    #: The input's numbers for its channels, if it holds only those that were selected.
    selected: tuple[int, ...] = ()
    #: Set if it is read on other cells than its own. `header` describes it as it is read.
    resampling: Resampling | None = None

    @classmethod
    def open(cls, paths: str | Sequence[str]) -> "Source":
        """Read the headers of one image, or of a cube's per-channel files."""
        if not isinstance(paths, str):
            return _gather([cls.open(path) for path in paths])
        with open_image(paths) as image:
            return cls((paths,), image.header, image.format, image.is_mosaic)

    @property
    def name(self) -> str:
        """What to call it in a message."""
        more = f" (and {len(self.paths) - 1} more channels)" if len(self.paths) > 1 else ""
        return self.paths[0] + more

    @property
    def has_sky(self) -> bool:
        return self.header.sky.system() != "none"

    def of_selection(self, channels: Sequence[int]) -> "Source":
        """Return it as an image of just these channels of the input, if it has that many."""
        return (
            replace(self, selected=tuple(channels)) if self.header.nchan == len(channels) else self
        )

    def resampled(self, resampling: Resampling) -> "Source":
        return replace(self, header=resampling.header(self.header), resampling=resampling)

    def place(self, channel: int) -> int:
        """Return where a channel of the input is on its own axis. One channel serves for all."""
        if self.header.nchan == 1:
            return 0
        return self.selected.index(channel) if self.selected else channel

    def index(self, stokes: str) -> int:
        """Return where `stokes` is on the axis. A single plane serves every Stokes parameter."""
        if stokes in self.header.stokes:
            return self.header.stokes.index(stokes)
        if self.header.nstokes == 1:
            return 0
        raise InputError(
            f"{self.name} has {self.contents()}, so none of its planes is for Stokes {stokes}. "
            f"Give an image with a {stokes} plane, or with one plane for all."
        )

    def contents(self) -> str:
        """Describe the Stokes axis, to follow "has"."""
        if self.header.stokes:
            return f"Stokes {', '.join(self.header.stokes)} only"
        return "no Stokes axis" if self.header.nstokes == 1 else "unlabelled Stokes planes"


def _gather(channels: list[Source]) -> Source:
    first = channels[0]
    if len(channels) == 1:
        return first
    frequencies: list[float] = []
    for other in channels:
        if other.header.nchan != 1 or other.header.frequencies is None:
            raise InputError(f"{other.name} is named as one channel, but its header is not of one.")
        if other.header.stokes != first.header.stokes:
            raise InputError(
                f"{other.name} has {other.contents()}, but {first.name} has {first.contents()}."
            )
        if difference := grid_difference(first.header, other.header):
            raise InputError(
                f"{first.name} and {other.name} are not on one grid: {difference}. "
                "Remove the files of earlier imaging runs."
            )
        frequencies.append(float(other.header.frequencies[0]))
    if frequencies not in (sorted(set(frequencies)), sorted(set(frequencies), reverse=True)):
        raise InputError(
            f"The frequencies of {first.name} and its fellows are out of order. "
            "Remove the files of earlier imaging runs."
        )
    paths = tuple(channel.paths[0] for channel in channels)
    return Source(paths, first.header.with_frequencies(frequencies), first.format)


class Reader:
    """Reads planes, and keeps the last few files open."""

    def __init__(self) -> None:
        self._open: dict[str, tuple[Image, ExitStack]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Reader, ()

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *exception: object) -> None:
        while self._open:
            self._open.popitem()[1][1].close()

    def read(self, source: Source, channel: int, stokes: str) -> Array:
        image, channel = self.locate(source, channel)
        return image.read(channel, source.index(stokes))

    def compose(self, sources: Mapping[str, Source], channel: int, stokes: str) -> Array:
        """Return Q + iU for "QU", or else one Stokes parameter."""
        if stokes != "QU":
            return self.read(sources[stokes], channel, stokes)
        q, u = (self.read(sources[name], channel, name) for name in "QU")
        image = np.empty(q.shape, np.result_type(q, u, np.complex64))
        image.real, image.imag = q, u
        return image

    def beam(self, source: Source, channel: int, stokes: str) -> Beam | None:
        image, channel = self.locate(source, channel)
        return image.header.beam(channel, source.index(stokes))

    def locate(self, source: Source, channel: int) -> tuple[Image, int]:
        """Return the open file that holds a channel, and the channel's number within it."""
        place = source.place(channel)
        file, place = (place, 0) if len(source.paths) > 1 else (0, place)
        image = self._image(source.paths[file])
        return Resampled(image, source.resampling) if source.resampling else image, place

    def _image(self, path: str) -> Image:
        if path in self._open:
            self._open[path] = self._open.pop(path)  # Now the most recently used.
        else:
            if len(self._open) == _MOST_OPEN_FILES:
                self._open.pop(next(iter(self._open)))[1].close()
            stack = ExitStack()
            self._open[path] = stack.enter_context(open_image(path)), stack
        return self._open[path][0]
