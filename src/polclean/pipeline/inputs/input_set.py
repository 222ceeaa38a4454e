"""The images of a run by their roles, and the planes that they hold."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from polclean.engine import Band, memory_needed
from polclean.engine.interface import Array
from polclean.engine.memory import depth_memory
from polclean.errors import InputError
from polclean.images import Header
from polclean.pipeline.inputs.kinds.base import Kind
from polclean.pipeline.inputs.kinds.miriad_mosaic import MiriadMosaic
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.pipeline.off_axis import footprints
from polclean.settings import Settings
from polclean.telescopes.footprint import Footprint, Frequencies

#: For each channel, the lowest and the highest frequency.
Spans = Sequence[tuple[float, float]]


class Plane(NamedTuple):
    """What is cleaned as one image: "QU", or a single Stokes parameter, in one channel."""

    channel: int
    stokes: str

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("Q", "U") if self.stokes == "QU" else (self.stokes,)


@dataclass(frozen=True)
class Inputs:
    """The files of a run. All paths are absolute."""

    #: By Stokes parameter, including those that only pass through to the products.
    dirty: dict[str, Source]
    psf: Source
    #: True if each Stokes parameter has products of its own.
    separate: bool
    #: What the names of the set's files begin with, if they were found by name.
    prefix: str | None = None
    start_model: dict[str, Source] = field(default_factory=dict)
    #: An image, or a region file or string.
    mask: Source | str | None = None
    noise_map: Source | None = None
    pb: Source | None = None
    warnings: tuple[str, ...] = ()
    kind: Kind = field(default_factory=Kind, compare=False)
    #: The channels that are taken, if not all are. A channel keeps its number in the input.
    selected: tuple[int, ...] = ()
    #: The file that has given the images their frequencies.
    frequencies: str | None = None
    #: Stokes V, which shows the noise without the sky.
    noise_only: Source | None = None
    #: A cleaned Stokes I, for the fraction.
    total_intensity: Source | None = None
    #: The telescope's beams, where they take the place of `pb`.
    footprint: Footprint | None = None
    #: A line on each thing that `full` asks for, and that the input does not allow.
    left_out: tuple[str, ...] = ()
    #: Q and U of a measured leakage.
    leakage: dict[str, Source] = field(default_factory=dict)

    @property
    def channels(self) -> Sequence[int]:
        return self.selected or range(self.header.nchan)

    @property
    def spans(self) -> Spans:
        """Where each channel's frequency may lie, if flags and weights have yet to settle it."""
        return ()

    def band_of(self, channel: int) -> tuple[float | None, float | None]:
        """Return a channel's frequency and width in Hz. An uneven axis has no known width."""
        hz, axis = self.header.frequencies, self.header.axis("channel")
        if hz is None or axis is None:
            return None, None
        width = abs(self.header.channel_width) * self.header.channel_fill
        return float(hz[channel]), None if axis.table else width

    def depths(self, settings: Settings) -> tuple[float, ...] | None:
        """The range of Faraday depths, unless it is all that the channels hold."""
        return settings.faraday_range

    def beam_frequencies(self, channel: int) -> Frequencies:
        """Those over which a channel's primary beam is averaged."""
        return [self.band_of(channel)[0] or 0.0]

    def gain(self, channel: int) -> Array:
        """Return the `footprint`'s in a channel."""
        assert self.footprint
        scale = float(self.header.cell_scales()[channel])
        return self.footprint.magnified(scale).gain(self.beam_frequencies(channel))

    def pointings(self) -> Footprint:
        """Return the `footprint`, or else the pointing, with its beam if that is known."""
        return self.footprint or footprints.as_far_as_known(self.header)

    def product_header(self, stokes: str = "Q") -> Header:
        """Return the header of this Stokes parameter's input, with only the channels taken."""
        return self.dirty[stokes].header.with_channels(self.channels)

    def adopt(self, source: Source) -> Source:
        """Return another image of the observation, with its channels as the input has them."""
        source = source.of_selection(self.selected)
        if self.frequencies and (source.selected or source.header.nchan == self.header.nchan):
            hz = np.asarray(self.header.frequencies)[list(source.selected) or slice(None)]
            source = replace(source, header=source.header.with_frequencies(hz))
        return source

    @property
    def name(self) -> str:
        """What to call the input in a message."""
        return self.dirty["Q"].name

    @property
    def label(self) -> str:
        """What to call all that a plane is cleaned from."""
        return f"{self.name} with PSF {self.psf.name}"

    @property
    def header(self) -> Header:
        return self.dirty["Q"].header

    @property
    def is_mosaic(self) -> bool:
        return isinstance(self.kind, MiriadMosaic)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The precision of the products. Finding it reads a plane."""
        first = self.channels[0]
        with Reader() as reader:
            return np.result_type(*(reader.read(self.dirty[name], first, name) for name in "QU"))

    @property
    def made(self) -> tuple[str, ...]:
        """What the run has to make for itself, and so writes among its products."""
        return ()

    def channel_header(self, stokes: str, channel: int) -> Header:
        """Return the header of one plane. A file of one channel has that channel's own width."""
        with Reader() as reader:
            image, place = reader.locate(self.dirty[stokes], channel)
            return image.header.with_channels([place]).with_stokes((stokes,))

    def account(self) -> str:
        """What was chosen for the user, if anything."""
        return ""

    def news(self) -> list[str]:
        """The lines that tell the user of that."""
        return footprints.news(self.footprint, "the reference pixel")

    def work(self, planes: int) -> int:
        """The size of the job, in pixels to clean."""
        return planes * math.prod(self.header.shape)

    def plane_bytes(self, settings: Settings, itemsize: int) -> int:
        """The memory that cleaning one plane takes. `itemsize` is that of one real."""
        shape, psf, held = self.header.shape, self.psf.header, self._held(settings)
        if self.is_mosaic:
            # Each pointing has its PSF and transform, and a beam and weight over twice its width.
            count = psf.size("pointing" if psf.axis("pointing") else "channel")
            held += 3 + count * math.prod(psf.shape) * (6 + 4 * 4) // math.prod(shape)
        cleaning = memory_needed(shape, psf.shape, settings, itemsize)
        return cleaning + held * math.prod(shape) * itemsize

    def gridding_bytes(self) -> int:
        """The memory of a worker that only grids."""
        return 0

    def depth_bytes(self, settings: Settings) -> int:
        """The memory of the tables of Faraday depths."""
        if not settings.faraday:
            return 0
        try:
            return depth_memory(Band.of(*self._channels_and_depths(settings)))
        except InputError:  # It is refused where its cause is known.
            return 0

    def _channels_and_depths(self, settings: Settings) -> tuple[Any, Any]:
        return list(map(self.band_of, self.channels)), settings.faraday_range

    def joined_bytes(self, settings: Settings, itemsize: int) -> int:
        """The memory that holds all channels together."""
        return self.plane_bytes(settings, itemsize) * len(self.channels)

    def _held(self, settings: Settings) -> int:
        """Reals per pixel that the engine's own estimate leaves to its caller."""
        held = 2 * bool(self.start_model) + 2 * bool(self.noise_map) + 10 * bool(self.pb)
        return held + bool(self.noise_only) + 2 * settings.rmtools

    def planes(self, stokes: str) -> list[Plane]:
        """Return the planes that are cleaned for the setting `stokes`, channel by channel."""
        groups = [group for group in ("I", "QU", "V") if group in stokes]
        return [Plane(channel, group) for channel in self.channels for group in groups]

    def other_planes(self, stokes: str) -> list[Plane]:
        """Return the planes that pass through uncleaned."""
        others = [name for name in self.dirty if name not in list(stokes)]
        return [Plane(channel, name) for channel in self.channels for name in others]

    def paths(self) -> list[str]:
        """Return every file or folder that is read."""
        paths = [path for _, source in self.sources() for path in source.paths]
        if isinstance(self.mask, str) and os.path.lexists(self.mask):
            paths.append(self.mask)
        return sorted({*paths, self.frequencies} if self.frequencies else set(paths))

    def stamped(self) -> list[str]:
        """Return the files and folders whose change makes this another run."""
        return self.paths()

    def describe(self) -> dict[str, Any]:
        """Return the summary's account of the inputs."""
        described: dict[str, Any] = {
            role: source.paths[0] if len(source.paths) == 1 else list(source.paths)
            for role, source in self.sources()
        }
        if self.left_out:
            described["left_out"] = list(self.left_out)
        if isinstance(self.mask, str):
            described["mask"] = self.mask
        return (
            described
            | {
                "format": self.dirty["Q"].format,
                "shape": list(self.header.shape),
                "channels": self.header.nchan,
                "selected_channels": list(self.selected) or None,
                "stokes": list(self.dirty),
                "mosaic": self.is_mosaic,
            }
            | footprints.describe(self.footprint)
        )

    def sources(self) -> Iterator[tuple[str, Source]]:
        """Yield each input image with its role."""
        if self.separate:
            yield from ((name.lower(), source) for name, source in self.dirty.items())
        else:
            yield "image", self.dirty["Q"]
        for name, model in self.start_model.items():
            yield f"start_model_{name.lower()}", model
        for name, pattern in self.leakage.items():
            yield f"leakage_{name.lower()}", pattern
        for role in ("psf", "mask", "noise_map", "pb", "total_intensity"):
            if isinstance(source := getattr(self, role), Source):
                yield role, source
