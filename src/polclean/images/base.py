"""What readers and writers of every format have in common."""

import contextlib
import os
import shutil
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from polclean.errors import InputError
from polclean.images.axes import Array
from polclean.images.beam import Beam, usable_beam
from polclean.images.grid import TOLERANCE, drift
from polclean.images.header import Header
from polclean.images.sky import PROJECTIONS
from polclean.images.stale import defused

#: A plane's index on each of the file's axes, with None on the two sky axes.
Index = tuple[int | None, ...]
_Image = TypeVar("_Image", bound="Image")


class Image(ABC):
    """An image open for reading. Nothing in or beside it is changed."""

    format: ClassVar[str]
    header: Header
    #: True for a MIRIAD dataset with a mosaic table.
    is_mosaic = False

    def __init__(self, path: Path) -> None:
        self.path = path
        self._scale = 1.0
        self._lock = threading.Lock()
        self._closed = False
        with contextlib.ExitStack() as self._resources, reading(path):
            self._open()
            self._resources = self._resources.pop_all()
        # Only the first plane of such an axis is ever read.
        axes = (replace(a, size=1) if a.role == "other" else a for a in self.header.axes)
        self.header = replace(self.header, axes=tuple(axes))

    def read(self, channel: int = 0, stokes: int = 0, pointing: int = 0) -> Array:
        """Return a new [y, x] array in the header's unit, with NaN where the image is blanked.

        It is float64 if the file's values need that, and otherwise float32.
        """
        index = plane_index(self.header, channel, stokes, pointing)
        with self._lock:
            if self._closed:
                raise ValueError(f"{self.path} has been closed")
            with reading(self.path):
                plane = self._read(index)
        if self._scale != 1:
            plane *= self._scale
        return np.ascontiguousarray(_oriented(self.header, plane))

    def magnification(self, channel: int) -> float:
        """Return how many pixels of a plane, as it is read, one stored pixel spans."""
        return 1.0

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._resources.close()

    def __enter__(self: _Image) -> _Image:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def _open(self) -> None:
        """Set `header`, and leave whatever must be closed with `_resources`."""

    @abstractmethod
    def _read(self, index: Index) -> Array:
        """Return a plane with its axes in the file's order, slowest first."""


class ImageWriter(ABC):
    """A new image. Planes that are never written are blank. After an error nothing is left."""

    format: ClassVar[str]

    def __init__(
        self, path: Path, like: Header, unit: str, history: Sequence[str], dtype: DTypeLike
    ) -> None:
        self.path = path
        self.dtype = np.dtype(dtype).newbyteorder("=")
        if self.dtype not in (np.float32, np.float64):
            raise ValueError(f"images hold float32 or float64, not {self.dtype}")
        self.check(like)
        like = like if like.format else self._in_usual_order(like)
        lines = [line for entry in history for line in entry.splitlines()]
        lines = [defused(line) for line in (*like.history, *lines)]
        self.header = replace(like, unit=unit, beams=(), history=tuple(lines))
        self._written: dict[tuple[int, int], Beam | None] = {}
        self._resources = contextlib.ExitStack()
        self._closed = False
        try:
            self._claim()
        except FileExistsError:
            raise InputError(f"{path} already exists; remove it or choose another name") from None
        with self._writing():
            self._create()

    @classmethod
    def check(cls, header: Header) -> None:
        """Refuse a header that this format cannot hold, and say what is in the way."""
        if header.size("pointing") > 1:
            raise InputError("a mosaic's PSF, with one plane per pointing, cannot be written")
        if obstacle := cls._foreign_obstacle(header) or cls._obstacle(header):
            home = header.format if header.format not in ("", cls.format) else ""
            way_out = f"use --format {home}, or regrid the input" if home else "use another format"
            raise InputError(f"the {cls.format.upper()} format cannot hold {obstacle}; {way_out}")
        cls._check_cells(header)

    def write(
        self, plane: ArrayLike, channel: int = 0, stokes: int = 0, beam: Beam | None = None
    ) -> None:
        """Store a [y, x] plane, in which NaN marks blanked pixels."""
        if self._closed:
            raise ValueError(f"{self.path} has been closed")
        pixels = np.asarray(plane)
        if pixels.shape != self.header.shape or np.iscomplexobj(pixels):
            raise ValueError(
                f"{self.path} takes real planes of shape {self.header.shape}, "
                f"not {pixels.dtype} of shape {pixels.shape}"
            )
        kept = beam and usable_beam(beam.major, beam.minor, beam.pa)
        if beam and not kept:
            raise ValueError(f"{beam} cannot be the beam of {self.path}")
        index = plane_index(self.header, channel, stokes)
        with self._writing():
            self._write(index, _oriented(self.header, pixels.astype(self.dtype, copy=False)))
        self._written[stokes, channel] = kept

    def close(self) -> None:
        """Attach the beams and finish the image."""
        if self._closed:
            return
        planes = list(np.ndindex(self.header.nstokes, self.header.nchan))
        blank = np.broadcast_to(np.array(np.nan, self.dtype), self.header.shape)
        for stokes, channel in planes:
            if (stokes, channel) not in self._written:
                self.write(blank, channel, stokes)
        beams = _complete_beams([self._written[stokes, channel] for stokes, channel in planes])
        self.header = replace(self.header, beams=beams)
        with self._writing():
            self._finish()
            self._resources.close()
        self._closed = True

    def discard(self) -> None:
        """Give up, and remove what has been written. A finished image is left alone."""
        if self._closed:
            return
        self._closed = True
        with contextlib.suppress(Exception):
            self._resources.close()
        if self.path.is_dir():
            shutil.rmtree(self.path, ignore_errors=True)
        else:
            self.path.unlink(missing_ok=True)

    def __enter__(self) -> "ImageWriter":
        return self

    def __exit__(self, kind: Any, *exception: object) -> None:
        self.discard() if kind else self.close()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.discard()
            if isinstance(error, OSError) and error.errno:
                raise OSError(error.errno, os.strerror(error.errno), str(self.path)) from error
            raise

    @classmethod
    def _foreign_obstacle(cls, header: Header) -> str | None:
        """Name what no conversion between formats can keep."""
        if header.format == cls.format:
            return None
        if header.sky.peculiarity:
            return header.sky.peculiarity
        if header.sky.projection not in ("", *PROJECTIONS):
            return f"the projection {header.sky.projection}"
        return None

    @classmethod
    def _check_cells(cls, header: Header) -> None:
        """FITS has MIRIAD's keyword CELLSCAL, but other programs ignore it and misplace pixels."""
        axis, moved = header.axis("channel"), drift(header)
        if axis and axis.table and moved > TOLERANCE:
            raise InputError(
                "no format can hold unevenly spaced channels whose cells scale with frequency "
                f"(cellscal 1/F: up to {moved:.2g} pixels); choose evenly spaced `channels`"
            )
        if cls.format not in ("miriad", header.format) and moved > TOLERANCE:
            raise InputError(
                f"the {cls.format.upper()} format cannot hold cells that scale with frequency "
                f"(cellscal 1/F: up to {moved:.2g} pixels); use --format "
                f"{header.format or 'miriad'}, or add --rmtools or --faraday, which put all "
                "channels on one grid"
            )

    def _in_usual_order(self, header: Header) -> Header:
        """Arrange the axes of a header that was read from no image, and so mirrors none."""
        return header

    def _claim(self) -> None:
        """Create the path, or raise FileExistsError."""
        self.path.mkdir()

    @classmethod
    @abstractmethod
    def _obstacle(cls, header: Header) -> str | None:
        """Name what this format in particular cannot hold."""

    @abstractmethod
    def _create(self) -> None: ...

    @abstractmethod
    def _write(self, index: Index, plane: Array) -> None:
        """Store a plane whose axes are in the file's order, slowest first."""

    @abstractmethod
    def _finish(self) -> None:
        """Write the header, whose beams are now known."""


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name before whatever is wrong with it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{path}: ", f"{path} ")):
            raise
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error}") from error


def plane_index(header: Header, channel: int, stokes: int, pointing: int = 0) -> Index:
    header.check_plane(channel, stokes)
    if not 0 <= pointing < header.size("pointing"):
        raise IndexError(f"no pointing {pointing} among {header.size('pointing')}")
    places = {"x": None, "y": None, "channel": channel, "stokes": stokes, "pointing": pointing}
    return tuple(places.get(axis.role, 0) for axis in header.axes)


def _oriented(header: Header, plane: Array) -> Array:
    """Swap between [y, x] and the file's order."""
    return plane if header.position("x") < header.position("y") else plane.T


def _complete_beams(beams: list[Beam | None]) -> tuple[Beam, ...]:
    """Return no beam, one, or one per plane. CASA allows no gaps, so those get the largest."""
    given = [beam for beam in beams if beam]
    if len(set(given)) <= 1:
        return tuple(given[:1])
    largest = max(given, key=lambda beam: beam.major * beam.minor)
    return tuple(beam or largest for beam in beams)


def unlisted_axis(header: Header) -> str | None:
    """Name an uneven axis other than frequency: only CASA can list an axis's values."""
    for axis in header.axes:
        if axis.table and axis.role == "stokes":
            return (
                f"the Stokes planes {', '.join(header.stokes)}, whose codes are not evenly spaced"
            )
        if axis.table and axis.ctype != "FREQ":
            return f"the unevenly spaced axis {axis.ctype}"
    return None
