"""From the input files to the engine's `Observation`, one plane at a time."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from polclean import images
from polclean.engine import Observation, Pointing
from polclean.engine.array_checks import is_blank
from polclean.engine.interface import Array
from polclean.engine.sky.model import SkyModel
from polclean.errors import InputError
from polclean.images import Beam, Header
from polclean.pipeline.inputs import primary_beam
from polclean.pipeline.inputs.finding import find_inputs
from polclean.pipeline.inputs.input_set import Inputs, Plane
from polclean.pipeline.inputs.primary_beam import FLAT_NOISE, FLAT_SKY
from polclean.pipeline.inputs.responses import Responses, one_psf
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.settings import Settings
from polclean.telescopes.footprint import DEFAULT_LIMIT

#: The noise of at most this many channels is looked at, to find the normalisation.
_CHANNELS_TRIED = 3


class Observations:
    """The planes that a run's settings name. Use it as a context manager, which closes the files.

    with Observations(Settings(image="3c273")) as planes:
        result = clean_plane(planes.observation(channel=0), planes.settings)
    """

    def __init__(self, settings: Settings, inputs: Inputs | None = None) -> None:
        self.settings = settings
        self.inputs = inputs or find_inputs(settings)
        #: Doubts about the planes read so far. The caller may empty it.
        self.warnings: list[str] = []
        self._reader = Reader()
        self._responses = Responses(self.inputs, self._reader, self.warnings, settings.fit_beam)
        self._has_data: dict[str, bool] = {}

    def __enter__(self) -> "Observations":
        return self

    def __exit__(self, *exception: object) -> None:
        self._reader.__exit__()

    @property
    def header(self) -> Header:
        return self.inputs.header

    def load(self, plane: Plane, threads: int | None, report: Callable[[str, float], None]) -> None:
        """Make a plane that is not on disk. It is held until `unload`."""

    def unload(self) -> None:
        """Let go of the planes that were made."""

    def dirty(self, channel: int = 0, stokes: str = "QU") -> Array:
        """Return Q + iU, or one Stokes parameter, as the input holds it."""
        return self._reader.compose(self.inputs.dirty, channel, stokes)

    def start_model(self, channel: int = 0, stokes: str = "QU") -> Array | None:
        plane = Plane(channel, stokes)
        if plane.parameters[0] not in self.inputs.start_model:
            return None
        model, gain = self._reader.compose(self.inputs.start_model, *plane), self.of_model(plane)
        return model if gain is None else model * gain

    def observation(self, channel: int = 0, stokes: str = "QU") -> Observation:
        """Return all that the engine needs to clean one plane, as the input holds it."""
        plane = Plane(channel, stokes)
        observation, gain = self._read(plane), self.gain(plane)
        if gain is None:
            return observation
        inverse = np.divide(1, gain, out=np.zeros_like(gain), where=gain > 0)
        whole = slice(0, gain.shape[0]), slice(0, gain.shape[1])
        field = Pointing(one_psf(observation.psf), whole, gain, inverse)
        return self._with_shape_of_noise(replace(observation, psf=[field]), inverse)

    def flat_observation(self, plane: Plane) -> Observation:
        """Like `observation`, but times `gain`. That is quicker to clean, with one plain PSF."""
        if (gain := self.gain(plane)) is None:
            return self.observation(*plane)
        return primary_beam.flattened(self._read(plane), gain)

    def for_engine(self, plane: Plane) -> Observation:
        """Return the plane as it is cleaned: times its `flattening`, and with its frequency."""
        frequency, bandwidth = self.inputs.band_of(plane.channel)
        found = self.observation(*plane) if self.settings.faraday else self.flat_observation(plane)
        return replace(found, frequency=frequency, bandwidth=bandwidth)

    def flattening(self, plane: Plane) -> Array | None:
        """A component's spectrum is that of the sky, so a fit with spectra takes no `gain` out."""
        return None if self.settings.faraday else self.gain(plane)

    def gain(self, plane: Plane) -> Array | None:
        """Return what a flat-sky field has been divided by, or None for any other input."""
        if self.normalisation != FLAT_SKY or self.inputs.is_mosaic:  # Its pointings have theirs.
            return None
        return primary_beam.relative_gain(self.primary_beam(plane), self._noise_map(plane))

    def primary_beam(self, plane: Plane) -> Array:
        if not self.inputs.pb:
            return self.inputs.gain(plane.channel)
        return np.nan_to_num(self._reader.read(self.inputs.pb, plane.channel, plane.parameters[0]))

    def correction(self, plane: Plane) -> Array | None:
        """Return what `pbcor` divides by, with NaN below `pb_limit`. None if nothing is divided."""
        if not self.settings.pbcor or self.normalisation == FLAT_SKY:
            return None
        if self.inputs.footprint:
            return self.above_limit(self.primary_beam(plane))
        if self.inputs.pb:
            pb = self.primary_beam(plane)
        else:
            pb = images.mosaic_gain(*self._reader.locate(self.inputs.dirty["Q"], plane.channel))
        usable = (pb > self.settings.pb_limit) & (primary_beam.relative_gain(pb) > 0)
        return np.where(usable, pb, np.nan).astype(self.inputs.dtype)

    def correction_near(self, hz: float) -> Array | None:
        """Return the same for the channel that is nearest to a frequency."""
        channel = min(
            self.inputs.channels, key=lambda n: abs((self.inputs.band_of(n)[0] or 0) - hz)
        )
        return self.correction(Plane(channel, "QU"))

    def rough_total(self) -> Array | None:
        """Return the band's Stokes I as the input has it, dirty or not, if it has any."""
        inputs, total, count = self.inputs, np.zeros(self.header.shape), 0
        source = inputs.total_intensity or inputs.dirty.get("I")
        for channel in inputs.channels[:: 1 + len(inputs.channels) // 8] if source else ():
            with suppress(InputError):
                assert source
                if not is_blank(image := self._reader.read(source, channel, "I")):
                    total, count = total + np.nan_to_num(image), count + 1
        return total / count if count else None

    @property
    def limit(self) -> float:
        """The lowest level of a model of the beam that is divided by."""
        return self.settings.pb_limit or DEFAULT_LIMIT

    def above_limit(self, gain: Array) -> Array:
        return np.where(gain > self.limit, gain, np.nan).astype(self.inputs.dtype)

    def of_model(self, plane: Plane) -> Array | None:
        """Return the model that is cleaned over the one in the files, if they differ."""
        return None

    def seen(self, sky: SkyModel, power: int = 1) -> SkyModel:
        """Return the components of the files as they are cleaned; or with -1, the other way."""
        return sky

    def noise_shape(self, plane: Plane, weights: list[float] | None = None) -> tuple[Array, bool]:
        """Return a plane's σ(x,y) as the inputs give it, and whether it is only up to a factor.

        `weights` are those of a mosaic's pointings, as the plane's record has them.
        """
        if (sigma := self._noise_map(plane)) is not None:
            return np.where((sigma > 0) & np.isfinite(sigma), sigma, np.nan), False
        if self.normalisation == FLAT_SKY:
            gain = primary_beam.relative_gain(self.primary_beam(plane))
            return 1 / np.where(gain > 0, gain, np.nan), True
        sigma = self.mosaic_noise(plane)
        return np.ones((), np.float32) if sigma is None else sigma, True

    @property
    def normalisation(self) -> str | None:
        """None without `pb`. A beam that only `pb_limit` asked for just bounds the search."""
        if not self.settings.pb:
            return None
        # As tclean and WSClean write, and as whoever asks for the correction must have.
        usual = FLAT_NOISE if self.inputs.prefix or self.settings.pbcor else FLAT_SKY
        return self.settings.normalisation or self._normalisation_seen or usual

    def survey(self) -> list[str]:
        """Settle what is the same for all planes, and return the warnings about it."""
        name, given, warnings = self.inputs.name, self.settings.normalisation, []
        seen = self._normalisation_seen if self.settings.pb else None
        as_seen = f"The noise in {name} varies with the primary beam as in a {seen} image"
        if given and seen and seen != given:
            warnings.append(f"{as_seen}, but `normalisation` is {given}.")
        elif not given and seen == FLAT_NOISE and not self.settings.pbcor:
            warnings.append(
                f"{as_seen}, so it is cleaned as one. If it is not, set `normalisation`."
            )
        elif not given and not seen and self.settings.pb:
            warnings.append(
                f"The noise in {name} does not show if it has been divided by the primary beam. "
                f"It is taken to be {self.normalisation}. If it is not, set `normalisation`."
            )
        if self.settings.pbcor and self.normalisation == FLAT_SKY:
            warnings.append(f"`pbcor` changes nothing, since {name} is flat-sky already.")
        if self._responses.header_misfits_channels and not self.settings.fit_beam:
            warnings.append(
                f"The header of {self.inputs.psf.name} has one beam for channels whose PSFs "
                "differ, so each channel's own is fitted."
            )
        return warnings

    def is_flagged(self, plane: Plane, dirty: Array) -> bool:
        """Whether a plane holds no data, or lacks a Q or U that some other channel has."""
        if plane.stokes != "QU" or is_blank(dirty):
            return is_blank(dirty)
        parts = {"Q": dirty.real, "U": dirty.imag}
        return any(is_blank(part) and self._any_channel_has(name) for name, part in parts.items())

    def mosaic_noise(self, plane: Plane) -> Array | None:
        """Return a MIRIAD mosaic's own σ(x,y), unless the settings give another."""
        if self.inputs.noise_map or self.settings.local_noise or self.normalisation == FLAT_SKY:
            return None
        source = self.inputs.dirty[plane.parameters[0]]
        return self.inputs.kind.noise(self._reader, source, plane.channel)

    def beam(self, channel: int = 0, stokes: str = "QU") -> Beam:
        """Return the plane's own beam: the one in the PSF's header, or else a fitted one."""
        return self.beam_and_origin(Plane(channel, stokes))[0]

    def beam_unless_flagged(self, plane: Plane) -> Beam | None:
        """Imagers give a flagged channel some beam, which means nothing."""
        return None if self.is_flagged(plane, self.dirty(*plane)) else self.beam(*plane)

    def header_beam_is_far(self) -> bool:
        """Whether in most channels the header's beam is further from our fit than fits differ."""
        return self._responses.header_beam_is_far()

    def checked_beam(self, channel: int = 0) -> Beam:
        """Like `beam`, and add to `warnings` if the headers do not match the PSF."""
        plane = Plane(channel, "QU")
        return self._responses.beam(plane, self._responses.read(plane))[0]

    def beam_and_origin(
        self, plane: Plane, observation: Observation | None = None
    ) -> tuple[Beam, str]:
        """Like `beam`, with "header" or "fit". Given the observation, the header is checked too."""
        return self._responses.beam(plane, observation.psf if observation else None)

    def _read(self, plane: Plane) -> Observation:
        if not 0 <= plane.channel < self.header.nchan:
            raise InputError(
                f"{self.inputs.name} has no channel {plane.channel}: "
                f"its channels are 0 to {self.header.nchan - 1}."
            )
        observation = Observation(
            self._data(plane),
            self._responses.read(plane),
            self._mask(plane),
            self._noise_map(plane),
            start_model=self.start_model(*plane),
            noise_only=self._noise_only(plane),
        )
        self._responses.warn_if_unequal(observation.psf)
        if self.settings.pb or self.settings.pb_limit:
            observation = self._within_primary_beam(observation, self.primary_beam(plane))
        # The mostable's levels are theoretical, so only their shape is trusted.
        return self._with_shape_of_noise(observation, self.mosaic_noise(plane))

    def _data(self, plane: Plane) -> Array:
        dirty = self.dirty(*plane)
        if plane.stokes != "QU" or is_blank(dirty):
            return dirty
        for name, part in (("Q", dirty.real), ("U", dirty.imag)):
            if not is_blank(part):
                continue
            if self._any_channel_has(name):
                self.warnings.append(f"{name} is all zero, so the channel counts as flagged.")
                return np.zeros_like(dirty)
            self.warnings.append(f"{name} is all zero, and is taken for data without noise.")
        return dirty

    def _any_channel_has(self, stokes: str) -> bool:
        if stokes not in self._has_data:
            self._has_data[stokes] = any(self._has(c, stokes) for c in range(self.header.nchan))
        return self._has_data[stokes]

    def _has(self, channel: int, stokes: str) -> bool:
        with suppress(InputError):
            return not is_blank(self.dirty(channel, stokes))
        return False

    def _noise_only(self, plane: Plane) -> Array | None:
        if self.inputs.noise_only and plane.stokes != "V":
            with suppress(InputError):  # The plane can do without it.
                image = self._reader.read(self.inputs.noise_only, plane.channel, "V")
                return None if is_blank(image) else image
        return None

    def _distinct(self, source: Source, plane: Plane) -> list[Array]:
        """Read the planes for Q and for U, or only one if it serves both."""
        names = {source.index(name): name for name in plane.parameters}
        return [self._reader.read(source, plane.channel, name) for name in names.values()]

    def _mask(self, plane: Plane) -> Array | None:
        mask = self.inputs.mask
        if not isinstance(mask, Source):
            return images.region_mask(mask, self.header, *plane) if mask else None
        planes = np.nan_to_num(self._distinct(mask, plane))
        if (planes < 0).any() or (planes != np.round(planes)).any():
            self.warnings.append(
                f"The mask {mask.name} has values other than 1 and 0. All but 0 count as 1."
            )
        return np.asarray(planes.any(axis=0))

    def _noise_map(self, plane: Plane) -> Array | None:
        if not self.inputs.noise_map:
            return None
        sigma, *other = self._distinct(self.inputs.noise_map, plane)
        if (sigma < 0).any():
            warning = (
                f"The noise map {self.inputs.noise_map.name} has negative pixels, which are not "
                "searched. Check that it is an image of σ."
            )
            self.warnings += [warning] * (warning not in self.warnings)
        if other:
            return np.where(np.minimum(sigma, other[0]) > 0, np.hypot(sigma, other[0]), 0) / 2**0.5
        return sigma

    def _within_primary_beam(self, observation: Observation, pb: Array) -> Observation:
        inside = pb > self.settings.pb_limit
        mask = inside if observation.mask is None else inside & observation.mask
        observation = replace(observation, mask=mask)
        if not self.settings.pb:
            return observation
        gain = primary_beam.relative_gain(pb)
        blank = complex(np.nan, np.nan) if np.iscomplexobj(observation.dirty) else np.nan
        dirty = np.where(gain > 0, observation.dirty, observation.dirty.dtype.type(blank))
        observation = replace(observation, dirty=dirty)
        if self.inputs.is_mosaic and self.normalisation == FLAT_SKY:
            sigma = np.divide(1, gain, out=np.zeros_like(gain), where=gain > 0)
            return self._with_shape_of_noise(observation, sigma)
        return observation

    def _with_shape_of_noise(self, observation: Observation, shape: Array | None) -> Observation:
        if shape is None or observation.noise_map is not None or self.settings.local_noise:
            return observation
        return replace(observation, noise_map=shape, noise_map_is_relative=True)

    @cached_property
    def _normalisation_seen(self) -> str | None:
        """One answer for the whole cube, from its highest channels, whose beam is narrowest."""
        hz, tried = self.header.frequencies, 0
        channels = self.inputs.channels
        for channel in channels if hz is None else sorted(channels, key=lambda c: -hz[c]):
            with suppress(InputError):  # The plane fails again, and is reported, in its turn.
                plane = Plane(channel, "QU")
                if is_blank(dirty := self.dirty(*plane)):
                    continue
                seen = primary_beam.normalisation_seen(
                    dirty,
                    primary_beam.relative_gain(self.primary_beam(plane)),
                    partial(self._responses.read, plane),
                    self.settings.normalisation,
                    self.settings.threads,
                )
                if seen or (tried := tried + 1) == _CHANNELS_TRIED:
                    return seen
        return None
