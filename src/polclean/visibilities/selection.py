"""Which visibilities are imaged: files, fields, windows, channels and baselines."""

import contextlib
import copy
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np

from polclean.errors import InputError
from polclean.settings.quantities import select_channels
from polclean.settings.visibilities import ImagingSettings, parse_uv_range
from polclean.visibilities import stokes as feeds
from polclean.visibilities.bands import Spectrum, Subband
from polclean.visibilities.mosaic.facets import Facet
from polclean.visibilities.ms.reader import MeasurementSet
from polclean.visibilities.rows import (
    SPEED_OF_LIGHT,
    SUBARRAY,
    Antenna,
    Array,
    Convention,
    Field,
    Rows,
    VisibilityFile,
    Window,
)
from polclean.visibilities.stokes import Samples
from polclean.visibilities.uvfits.recognising import is_uvfits

_FRAME = re.compile(r"ICRS|GALACTIC|[JB][12]\d{3}(\.\d+)?")
#: The north celestial pole's Galactic longitude and latitude, in degrees.
_CELESTIAL_POLE = (122.93192, 27.12825)
_LISTED = 20
#: Over this part of the frequency, a beam's mean is within 0.1% of its middle value.
_BEAM_STEP, _MOST_QUANTILES = 0.04, 16
#: Antennas that their file does not list are numbered from here.
UNLISTED = 2**15
#: In metres. No baseline is as long as the way to the Sun, so such a row is damaged.
LONGEST_BASELINE = 1.5e11
#: A |w| of this many times the projected baseline would put the source 0.06° above the horizon.
_STEEPEST = 1e3


def is_sound(uvw: Array) -> Array:
    """[row]: whether an array can have had these baselines, which are in metres."""
    with np.errstate(all="ignore"):
        across, along = np.hypot(uvw[:, 0], uvw[:, 1]), np.abs(uvw[:, 2])
        return (along < _STEEPEST * across) & (across + along < LONGEST_BASELINE)


def is_visibilities(path: Path) -> bool:
    """Whether this is a measurement set or UVFITS, by its content."""
    if not path.is_dir():
        return is_uvfits(path)
    try:
        with (path / "table.dat").open("rb") as file:
            return (path / "DATA_DESCRIPTION").is_dir() or b"RefTable" in file.read(64)
    except OSError:
        return False


def open_visibilities(name: str | PathLike[str]) -> VisibilityFile:
    """Describe a measurement set or a UVFITS file. The format is recognised by content."""
    path = Path(name).absolute()
    try:
        if (path / "table.dat").is_file():
            return MeasurementSet(path)
        head = b""
        if path.is_file() or not path.exists():
            with path.open("rb") as file:
                head = file.read(8)
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from None
    if head.startswith(b"SIMPLE"):
        from polclean.visibilities.uvfits.reader import Uvfits  # astropy is slow to import.

        return Uvfits(path)
    advice = ""
    if head.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"BZh", b"PK")):
        advice = " It is compressed: unpack it first."
    elif path.is_dir() and (path / "visdata").exists():
        advice = " Export a MIRIAD data set with 'fits op=uvout stokes=i,q,u,v'."
    raise InputError(f"{path} is neither a measurement set nor UVFITS.{advice}")


@dataclass(frozen=True, eq=False)
class Part:
    """What is selected from one file."""

    file: VisibilityFile
    column: str
    fields: list[Field]
    #: Rising channel numbers, by index in the file's `windows`.
    channels: dict[int, Array]

    @property
    def windows(self) -> list[Window]:
        return [self.file.windows[index] for index in self.channels]

    @property
    def by_direction(self) -> list["Part"]:
        """Itself, split so that each has one phase centre."""
        groups: dict[tuple[float, float], list[Field]] = {}
        for field in self.fields:
            groups.setdefault(field.direction, []).append(field)
        return [replace(self, fields=fields) for fields in groups.values()]

    @property
    def convention(self) -> Convention:
        """Correlations count angles from the celestial pole, and an image from its own north."""
        own, field = self.file.convention(self.column, self.fields[0]), self.fields[0]
        if field.frame != "GALACTIC":
            return own
        (east, north), (pole_east, pole_north) = np.radians([field.direction, _CELESTIAL_POLE])
        across = np.cos(north) * np.tan(pole_north) - np.sin(north) * np.cos(pole_east - east)
        return replace(own, turn=own.turn + math.atan2(np.sin(pole_east - east), across))

    def rows(self, band: Subband) -> Iterator[Rows]:
        if self.fields and (channels := self.within(band)):
            yield from self.file.read(self.column, [f.number for f in self.fields], channels)

    def within(self, band: Subband) -> dict[int, Array]:
        found = {}
        for index, chosen in self.channels.items():
            frequencies = self.file.windows[index].frequencies[chosen]
            inside = chosen[(frequencies >= band.lowest) & (frequencies <= band.highest)]
            if len(inside):
                found[index] = inside
        return found


class Selection:
    """The selected visibilities of one or more files. It can be sent to a worker."""

    def __init__(
        self,
        paths: Sequence[str | PathLike[str]],
        settings: ImagingSettings,
        single_hands: bool = True,
    ) -> None:
        """Without `single_hands`, a sample needs both RL and LR."""
        files = [open_visibilities(path) for path in paths]
        for index, file in enumerate(files):
            if any(file.path.samefile(other.path) for other in files[:index]):
                raise InputError(f"{file.path} is given twice.")
        chosen = zip(files, _choose_fields(files, settings.field), strict=True)
        self.parts = [_select(file, fields, settings) for file, fields in chosen]
        #: Those of all files. In the rows that `read` gives, an antenna is its index here.
        self.antennas: list[Antenna] = []
        self._numbers = [self._enlist(file) for file in files]
        self.field = self.parts[0].fields[0]
        #: What the samples are brought to. It has the image's centre.
        self.facet = Facet(self.field.direction)
        self.name = ", ".join(str(file.path) for file in files)
        self._uv_range = parse_uv_range(settings.uv_range) if settings.uv_range else None
        windows = [window for part in self.parts for window in part.windows]
        # No one PSF describes single cross hands together with unequal sampling of Q and U.
        is_circular = all(feeds.is_circular(window.correlations) for window in windows)
        self.single_hands = is_circular and single_hands
        self.needs_both_hands = is_circular and not single_hands
        self.warnings = [warning for file in files for warning in file.warnings]
        #: What was made of the files' unusual conventions.
        self.notes = [note for file in files for note in file.notes]
        self.notes += filter(None, [self.field.note])
        if self.field.frame == "GALACTIC":
            self.notes.append("The polarisation angle is turned, to count from Galactic north.")
        frames = sorted({window.frame for window in windows} - {""})
        if len(frames) > 1:
            raise InputError(
                f"{self.name} has frequencies in several frames: {' and '.join(frames)}. Choose "
                "windows of one with `spw`, or convert them with CASA's mstransform."
            )
        #: FITS's name for the frame of the frequencies.
        self.spectral_frame = frames[0] if frames else "TOPOCENT"
        self.spectrum = _spectrum_of(self.parts)
        if (wanted := settings.channels_out or 1) > (count := len(self.spectrum.frequencies)):
            raise InputError(
                f"`channels_out` is {settings.channels_out}, but {self.name} has {count} channels."
            )
        #: The whole band, and the planes that it is divided into.
        (self.band,), self.bands = map(self.spectrum.divide, (1, wanted))
        #: Of each of the spectrum's channels. They are all 1 until `weighted` has read the data.
        self.channel_weights = np.ones(count)

    def weighted(self, report: Callable[[float], None]) -> "Selection":
        """A copy whose planes lie where flags and weights put them. This reads the data."""
        frequencies, most, done = self.spectrum.frequencies, self.most_samples(self.band), 0
        if len(self.bands) == len(frequencies):
            return self
        weights = np.zeros(len(frequencies))
        for _, samples in self.read(self.band, "QU"):
            at = np.searchsorted(frequencies, samples.frequencies)
            np.add.at(weights, at, samples.weights.sum(axis=1, dtype=float).mean(axis=0))
            report((done := done + samples.weights[0].size) / most)
        other = copy.copy(self)
        other.bands, other.channel_weights = self.spectrum.weighted(self.bands, weights), weights
        return other

    def in_planes(self, bands: list[Subband]) -> "Selection":
        other = copy.copy(self)
        other.bands = bands
        return other

    def on(self, facet: Facet, fields: Collection[tuple[int, int]] | None = None) -> "Selection":
        """A copy on another facet. `fields` are known by their parts' indices and their numbers."""
        other = copy.copy(self)
        other.facet = facet
        if fields is not None:
            other._true_zeros = self._true_zeros
            other.parts = [
                replace(part, fields=[one for one in part.fields if (n, one.number) in fields])
                for n, part in enumerate(self.parts)
            ]
        return other

    def quantiles(self, band: Subband) -> list[float]:
        """Frequencies that share a plane's weight evenly. A beam is averaged over them."""
        hz = self.spectrum.frequencies
        inside = (hz >= band.lowest) & (hz <= band.highest)
        count = min(math.ceil((band.highest / band.lowest - 1) / _BEAM_STEP), _MOST_QUANTILES)
        if count < 2 or not (sums := np.cumsum(self.channel_weights[inside]))[-1]:
            return [band.centre]
        middles = sums - self.channel_weights[inside] / 2
        return np.interp((np.arange(count) + 0.5) / count * sums[-1], middles, hz[inside]).tolist()

    def channels_of(self, band: Subband) -> tuple[Array, Array]:
        """The frequencies and the widths of a plane's channels."""
        hz = self.spectrum.frequencies
        inside = (hz >= band.lowest) & (hz <= band.highest)
        return hz[inside], self.spectrum.widths[inside]

    def require(self, stokes: str) -> None:
        """Refuse unless every window has the correlations for `stokes`: QU, I or V."""
        for part in self.parts:
            for window in part.windows:
                if not feeds.can_form(stokes, window.correlations):
                    raise InputError(
                        f"{part.file.path} has only {' '.join(window.correlations)} in window "
                        f"{window.number}, which do not give {stokes}. Leave it out of `stokes`."
                    )

    def most_samples(self, band: Subband) -> int:
        """An upper limit on rows × channels, from the files' descriptions alone."""
        total = 0
        for part in (one for one in self.parts if one.fields):
            counts = [len(chosen) for chosen in part.within(band).values()] or [0]
            shares_rows = not isinstance(part.file, MeasurementSet)
            total += part.file.row_count * (sum(counts) if shares_rows else max(counts))
        return total

    def read(self, band: Subband, stokes: str) -> Iterator[tuple[Rows, Samples]]:
        """Yield chunks, each as it was read and as Stokes visibilities."""
        pairs = zip(self.parts, self._numbers, strict=True)
        for part, numbers in ((one, numbers) for own, numbers in pairs for one in own.by_direction):
            convention = part.convention
            for rows in part.rows(band):
                if (zero := rows.data == 0).any():
                    zero &= [name not in self._true_zeros for name in rows.correlations]
                    rows.flags = rows.flags | zero
                usable, direction = self._usable(rows), part.fields[0].direction
                rows.uvw, factors = self.facet.moved(direction, rows.uvw, rows.frequencies)
                if factors is not None:
                    with np.errstate(all="ignore"):
                        rows.data = rows.data * factors[..., None]
                samples = feeds.form(rows, stokes, usable, self.single_hands)
                feeds.to_sky(samples, convention)
                own, places = np.unique(rows.antennas, return_inverse=True)
                shared = [numbers.get(n, UNLISTED + n % UNLISTED) for n in own.tolist()]
                rows.antennas = np.array(shared, int)[places].reshape(rows.antennas.shape)
                yield rows, samples

    def _enlist(self, file: VisibilityFile) -> dict[int, int]:
        """A name that no other antenna of the file has is the same antenna in every file."""
        known = {antenna.name: index for index, antenna in enumerate(self.antennas)}
        names, numbers = Counter((n // SUBARRAY, a.name) for n, a in file.antennas.items()), {}
        for number, antenna in list(file.antennas.items())[: UNLISTED - len(self.antennas)]:
            if not antenna.name or names[number // SUBARRAY, antenna.name] > 1:
                antenna = replace(antenna, name=f"{antenna.name} {number}".strip())
            numbers[number] = known.setdefault(antenna.name, len(self.antennas))
            if numbers[number] == len(self.antennas):
                self.antennas.append(antenna)
        return numbers

    def zero_warnings(self, stokes: str) -> list[str]:
        """Name the correlations of these Stokes parameters that hold nothing but zeros."""
        needed = {
            name
            for part in self.parts
            for window in part.windows
            for group in re.findall("QU|I|V", stokes)
            for name in feeds.correlations_of(group, window.correlations)
        }
        if not (names := sorted(needed & self._true_zeros)):
            return []
        return [
            f"{self.name} has only exact zeros in {' and '.join(names)}. That is right for a "
            "noiseless simulation. In an observation those correlations were lost, as when a "
            "calibration keeps only the parallel hands, and the polarisation is wrong."
        ]

    @cached_property
    def _true_zeros(self) -> frozenset[str]:
        """The correlations whose zeros are data, since they hold nothing else.

        Any other exact zero is a sample that some program has dropped and not flagged. One chunk
        is enough to tell, unless a correlation is empty.
        """
        left = {name for part in self.parts for w in part.windows for name in w.correlations}
        unflagged = set()
        for rows in (rows for part in self.parts for rows in part.rows(self.band)):
            usable = self._usable(rows)
            for index, name in enumerate(rows.correlations):
                if name in left and (good := usable & feeds.is_unflagged(rows, index)).any():
                    unflagged.add(name)
                    if rows.data[..., index][good].any():
                        left.remove(name)
            if not left:
                break
        zeros = left & unflagged
        # No sky makes one cross hand zero and not the other.
        for pair in ({"RL", "LR"}, {"XY", "YX"}):
            if pair & unflagged - left:
                zeros -= pair
        return frozenset(zeros)

    def _usable(self, rows: Rows) -> Array:
        """[row, channel]: the cross-correlations within the uv range. Others get a uvw of zero."""
        good = is_sound(rows.uvw) & (rows.antennas[:, 0] != rows.antennas[:, 1])
        rows.uvw[~good] = 0
        metres = np.hypot(rows.uvw[:, 0], rows.uvw[:, 1])
        usable = np.repeat(good[:, None], len(rows.frequencies), 1)
        for limit, inside in zip(
            self._uv_range or (), (np.greater_equal, np.less_equal), strict=False
        ):
            wavelength = 1.0 if limit.in_metres else SPEED_OF_LIGHT / rows.frequencies
            usable &= inside(metres[:, None], limit.value * wavelength)
        return usable


def _spectrum_of(parts: Sequence[Part]) -> Spectrum:
    chosen = [(part.file.windows[i], c) for part in parts for i, c in part.channels.items()]
    every = np.concatenate([window.frequencies[channels] for window, channels in chosen])
    frequencies, first = np.unique(every, return_index=True)
    widths = np.concatenate([window.widths[channels] for window, channels in chosen])[first]
    windows = np.repeat(np.arange(len(chosen)), [len(channels) for _, channels in chosen])[first]
    return Spectrum(frequencies, np.nan_to_num(widths, posinf=0), windows)


def _select(file: VisibilityFile, fields: list[Field], settings: ImagingSettings) -> Part:
    for field in fields:
        if field.refusal:
            raise InputError(f"Field {label(field)} of {file.path} {field.refusal}")
        if (
            not _FRAME.fullmatch(field.frame)
            or not math.isfinite(field.direction[0])
            or not abs(field.direction[1]) <= 90
        ):
            raise InputError(
                f"{file.path} has its phase centre at {field.direction} in {field.frame}. "
                "A direction in J2000, ICRS, B1950 or GALACTIC is needed: convert it with CASA's "
                "phaseshift or fixplanets."
            )
    numbers = {field.number for field in fields}
    windows = {index: w for index, w in enumerate(file.windows) if w.fields & numbers}
    if settings.spw:
        known = sorted({window.number for window in windows.values()})
        wanted = _among(
            np.array(known), settings.spw, f"`spw`: {file.path} has windows {_some(known)}"
        )
        windows = {index: w for index, w in windows.items() if w.number in wanted}
    polarised = {index: w for index, w in windows.items() if feeds.can_form("QU", w.correlations)}
    if not polarised:
        held = " ".join(dict.fromkeys(name for w in windows.values() for name in w.correlations))
        raise InputError(
            f"{file.path} has only {held}. Q and U need the cross hands: RL or LR, or all of XX, "
            "XY, YX and YY. Export the data again with every correlation."
        )
    if len(polarised) < len(windows):
        lacking = _some(sorted({windows[index].number for index in windows.keys() - polarised}))
        file.warnings.append(
            f"{file.path}: windows {lacking} have no cross hands, and are left out."
        )
    channels = {}
    for index, window in polarised.items():
        chosen = np.arange(len(window.frequencies))
        if settings.channels:
            has = f"`channels`: window {window.number} of {file.path} has channels 0-{chosen[-1]}"
            chosen = _among(chosen, settings.channels, has)
        frequencies = window.frequencies[chosen]
        if not (len(chosen) and ((frequencies > 1e3) & (frequencies < 1e16)).all()):
            raise InputError(
                f"{file.path} has impossible frequencies in window {window.number}. "
                "Leave it out with `spw`, or export the data again."
            )
        channels[index] = chosen
    return Part(file, _choose_column(file, settings.data_column), fields, channels)


def _choose_fields(files: Sequence[VisibilityFile], wanted: str | None) -> list[list[Field]]:
    """Each of a list of fields must be in some file, and each file must have one."""

    def listed(file: VisibilityFile) -> str:
        return _some([label(field) for field in file.fields])

    for file in () if wanted else files:
        if len({(field.name, field.direction) for field in file.fields}) > 1:
            raise InputError(
                f"{file.path} has {len(file.fields)} fields: {listed(file)}. Choose one with "
                "`field`. For a mosaic, give several with commas, or all."
            )
    if not wanted:
        return [file.fields for file in files]
    is_one = any(_named(file, wanted) for file in files)
    words = [wanted] if is_one else [word.strip() for word in wanted.split(",")]
    found = [{field for word in words for field in _named(file, word)} for file in files]
    lacking = [(files[0], word) for word in words if not any(_named(f, word) for f in files)]
    lacking += [(file, wanted) for file, own in zip(files, found, strict=True) if not own]
    for file, word in lacking:
        raise InputError(f"{file.path} has no field {word[:100]!r}. Its fields are {listed(file)}.")
    return [sorted(own, key=lambda field: field.number) for own in found]


def _named(file: VisibilityFile, word: str) -> list[Field]:
    """A name comes before a number, since 1934 could be either, and before a range such as 3-9."""
    if found := [field for field in file.fields if field.name.strip() == word]:
        return found
    if match := re.fullmatch(r"(\d{1,9})(?:[-~](\d{1,9}))?", word, re.ASCII):
        low, high = int(match[1]), int(match[2] or match[1])
        return [field for field in file.fields if low <= field.number <= high]
    return file.fields if word.lower() == "all" else []


def _choose_column(file: VisibilityFile, wanted: str | None) -> str:
    if not file.columns:
        raise InputError(f"{file.path} has no column of visibilities.")
    if not wanted:
        return file.columns[0]
    for name in (wanted, wanted.upper(), f"{wanted.upper()}_DATA"):
        if name in file.columns:
            return name
    raise InputError(
        f"{file.path} has no data column {wanted[:100]!r}. It has {_some(file.columns)}."
    )


def _among(known: Array, text: str, complaint: str) -> Array:
    with contextlib.suppress(InputError):
        if len(chosen := np.intersect1d(known, select_channels(text, int(known.max()) + 1))):
            return chosen
    raise InputError(f"{complaint}, and not all of {text}.")


def label(field: Field) -> str:
    return f"{field.number} ({field.name!r})"


def _some(items: Sequence[object]) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + more
