"""The parameters of a run from visibilities: their selection and weights, and the image's grid."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from polclean.errors import InputError
from polclean.settings.declaring import ParameterSet, parameter
from polclean.settings.quantities import parse_angle, parse_channels
from polclean.settings.run import CommandSettings

SMALLEST_SIZE, LARGEST_SIZE = 16, 65536
_LONGEST = 100
_IMAGES_ONLY = ("image", "q", "u", "i", "v", "psf", "frequencies", "input_is_residual")
_LENGTH = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*([kMG]?)(lambda|λ|m)?", re.ASCII)
_FRAME = r"(?i)ICRS|GALACTIC|[JB]\d{4}"
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}


@dataclass(frozen=True)
class Length:
    """The length of a projected baseline."""

    value: float
    #: False if it is in wavelengths.
    in_metres: bool = False


def parse_size(text: str) -> tuple[int, int]:
    """Return (width, height) in pixels from ``256`` or ``512,256``."""
    if not (match := re.fullmatch(r"(\d{1,9})(?:\s*[,x ]\s*(\d{1,9}))?", text, re.ASCII)):
        raise InputError(f"{text[:_LONGEST]!r} is not a size in pixels, such as 256 or 512,256")
    width, height = int(match[1]), int(match[2] or match[1])
    if min(width, height) < SMALLEST_SIZE or max(width, height) > LARGEST_SIZE:
        raise InputError(f"{text} is outside the range {SMALLEST_SIZE} to {LARGEST_SIZE} pixels")
    return width, height


def parse_width(text: str) -> float:
    """Return radians from an angle with its unit."""
    if not 1e-15 < (degrees := parse_angle(text)) < 90:
        raise InputError(f"{text!r} is not an angle above 0 and below 90deg")
    return math.radians(degrees)


def parse_centre(text: str) -> tuple[str, tuple[float, float]]:
    """Return a frame's name or "", and degrees. A longitude with colons is in hours."""
    from astropy.coordinates import Angle
    from astropy.units import UnitsError

    words = re.split(r"[\s,]+", text[:_LONGEST].strip(" ,[]"))
    frame = words.pop(0).upper() if re.fullmatch(_FRAME, words[0]) else ""
    with contextlib.suppress(ValueError, TypeError, UnitsError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of 24 hours or 60 minutes.
        longitude, latitude = words
        latitude = re.sub(r"^([-+]?\d+)\.(\d+)\.", r"\1:\2:", latitude)  # As CASA writes it.
        east = float(Angle(longitude, "hourangle" if ":" in longitude else "deg").deg)
        north = float(Angle(latitude, "deg").deg)
        if abs(east) <= 360 and abs(north) <= 90:
            return frame, (east % 360, north)
    raise InputError(
        f"{text[:_LONGEST]!r} is not a direction, such as 10:00:30,-30:15:00 or 150.1deg,-30.2deg"
    )


def parse_uv_range(text: str) -> tuple[Length, Length]:
    """Return the limits of ``MIN,MAX``. Either may be empty."""
    parts = [part.strip() for part in re.split("[,~]", text[:_LONGEST])]
    limits = []
    for part, unset in zip(parts, (0.0, math.inf), strict=False):
        match = _LENGTH.fullmatch(part)
        if not part:
            limits.append(Length(unset))
        elif match and (match[3] or not float(match[1])):
            limits.append(Length(float(match[1]) * _PREFIXES[match[2]], match[3] == "m"))
    if len(parts) != 2 or len(limits) != 2:
        raise InputError(
            f"{text[:_LONGEST]!r} is not MIN,MAX with units (m, km, lambda, klambda, Mlambda or "
            "Glambda), such as 100m,5km or 0.1Glambda,"
        )
    low, high = limits
    if low.in_metres == high.in_metres and low.value >= high.value:
        raise InputError(f"{text!r} does not have MIN below MAX")
    return low, high


@dataclass(frozen=True, kw_only=True)
class ImagingSettings(ParameterSet):
    """How visibilities become images."""

    data_column: str | None = parameter(
        None,
        "str",
        "The column of a measurement set that is imaged.",
        "visibilities",
        unset="CORRECTED_DATA if it exists, else DATA",
    )
    field: str | None = parameter(
        None,
        "str",
        "The field's name, or its number as polclean info lists it. For a mosaic: several with "
        "commas, a range such as 3-9, or all.",
        "visibilities",
        has_parts=True,
        unset="the only one",
    )
    centre: str | None = parameter(
        None,
        "str",
        "The image's centre, in the frame of the data: 10:00:30,-30:15:00 or 150.125deg,-30.25deg.",
        "visibilities",
        check=parse_centre,
        has_parts=True,
        unset="the phase centre, or the mean of the pointings",
    )
    spw: str | None = parameter(
        None,
        "str",
        "Spectral windows or IFs, counted from 0, such as 0,4-7.",
        "visibilities",
        check=parse_channels,
        has_parts=True,
        unset="all",
    )
    channels: str | None = parameter(
        None,
        "str",
        "Channels of each window, counted from 0, such as 5-58.",
        "visibilities",
        check=parse_channels,
        has_parts=True,
        unset="all",
    )
    uv_range: str | None = parameter(
        None,
        "str",
        "MIN,MAX of the projected baselines, such as 100m,5km or 2klambda,1Mlambda. "
        "Either may be left empty.",
        "visibilities",
        check=parse_uv_range,
        has_parts=True,
        unset="all",
    )
    size: str | None = parameter(
        None,
        "str",
        "The image's size in pixels: 256, or WIDTH,HEIGHT.",
        "visibilities",
        check=parse_size,
        has_parts=True,
        unset="from the data",
    )
    cell: str | None = parameter(
        None,
        "str",
        "A pixel's width, with its unit, such as 0.05arcsec or 0.04mas.",
        "visibilities",
        check=parse_width,
        unset="a fifth of the finest fringe",
    )
    weighting: str = parameter(
        "briggs",
        "str",
        "How visibilities are weighted, as WSClean defines it.",
        "visibilities",
        choices=("natural", "uniform", "briggs"),
    )
    robust: float = parameter(
        0.5,
        "float",
        "Briggs's robustness: -2 is nearly uniform, and 2 nearly natural.",
        "visibilities",
        within="[-5, 5]",
    )
    uv_taper: str | None = parameter(
        None,
        "str",
        "Weight long baselines down, as smoothing with a Gaussian of this FWHM would: 20arcsec.",
        "visibilities",
        check=parse_width,
    )
    reweight: bool = parameter(
        True,
        "bool",
        "Take weight from samples, antennas, baselines, scans and channels that are far from the "
        "model. The input is not changed.",
        "visibilities",
    )
    channels_out: int | None = parameter(
        None,
        "int",
        "Planes across the band. They share the channels equally, but span no wide gap.",
        "visibilities",
        within="[1, 1e6]",
        unset="one, with the spectra modelled if the band is wide",
    )


@dataclass(frozen=True, kw_only=True)
class RunSettings(CommandSettings, ImagingSettings):
    """The options of `polclean run`, `polclean.run` and the cab, for images or visibilities.

    The CASA tasks have `CommandSettings`: in CASA's shell, vis, field and cell are tclean's.
    """

    vis: tuple[str, ...] | None = parameter(
        None,
        "paths",
        "One or more calibrated measurement sets or UVFITS files, to be imaged with major cycles.",
        "visibilities",
    )
    channels: str | None = parameter(
        None,
        "str",
        "The channels to take, counted from 0, such as 0-3,8 or, for every tenth, 0-99:10. The "
        "products hold only these. With vis, they are those of each window.",
        "cubes",
        unset="all",
        check=parse_channels,
        has_parts=True,
    )
    major_cycles: int = parameter(
        20,
        "int",
        "The most major cycles. A run takes only as many as the data need.",
        "visibilities",
        within="[1, 10000]",
    )
    outliers: bool = parameter(
        True,
        "bool",
        "If the residual shows the need, find bright sources beyond the image's edge and take "
        "them out of the visibilities.",
        "visibilities",
    )
    save_model: bool = parameter(
        False,
        "bool",
        "Write the model's visibilities to MODEL_DATA, for self-calibration.",
        "visibilities",
    )

    def idle(self) -> Iterator[str]:
        yield from super().idle()
        if self.weighting != "briggs" and self.robust != self.declaration("robust").default:
            yield f"`robust` has no effect with `weighting={self.weighting}`."

    @property
    def may_fit_spectra(self) -> bool:
        is_open = bool(self.vis) and self.channels_out is None and self.faraday is None
        return super().may_fit_spectra or is_open

    def _meaningless_combinations(self) -> list[tuple[bool, str]]:
        given = [n for n, one in self.parameters().items() if getattr(self, n) != one.default]
        if self.vis:
            others = [
                (name in _IMAGES_ONLY, f"`{name}` is for images, and has no meaning with `vis`.")
                for name in given
            ]
            undivided = (
                "`normalisation=flat-sky` has no meaning with `vis`: nothing divides by `pb`."
            )
            others.append((self.normalisation == "flat-sky", undivided))
            own_total = (
                "With `vis`, `leakage` takes Stokes I from them. Leave out `total_intensity`."
            )
            others.append((self.corrects_leakage and bool(self.total_intensity), own_total))
        else:
            known = CommandSettings.parameters()
            others = [(name not in known, f"`{name}` needs `vis`.") for name in given]
        return [*others, *super()._meaningless_combinations()]
