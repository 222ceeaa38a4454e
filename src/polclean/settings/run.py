"""The parameters of a run on files: what is cleaned, and where the products go."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from polclean.errors import InputError
from polclean.settings.cleaning import DEFAULT_NSIGMA, CleanSettings
from polclean.settings.declaring import parameter
from polclean.settings.quantities import parse_beam, parse_channels

#: Settings that change how a run is carried out, but none of its pixels.
OPERATIONAL = (
    "threads",
    "workers",
    "scheduler",
    "memory_limit",
    "resume",
    "overwrite",
    "quiet",
    "report",
    "save_model",
)
MAPS = ("debiased", "errors", "fraction", "vectors")
#: Any other `leakage` names images.
LEAKAGE_WORDS = ("none", "fit")
#: For a run that restores nothing, such as a minor cycle between major ones.
WITHOUT_MAPS: dict[str, Any] = dict.fromkeys(
    ("maps", "pbcor", "total_intensity", "blank_nsigma", "vector_field", "vector_channel")
) | dict.fromkeys(("faraday_cube", "beam_model", "leakage", "catalogue", "apertures", "full"))


def _words(text: str | None) -> list[str]:
    return (text or "").lower().replace(",", " ").split()


def _check_maps(text: str) -> None:
    for word in _words(text):
        if word not in (*MAPS, "all", "none"):
            raise InputError(f"{word!r} is not one of {', '.join(MAPS)} or all")


def _listed(names: list[str]) -> str:
    return " and ".join(f"`{name}`" for name in names)


def _check_restoring_beam(text: str) -> None:
    if text.lower() not in ("native", "common"):
        parse_beam(text)


@dataclass(frozen=True, kw_only=True)
class Settings(CleanSettings):
    """What is cleaned, and where the products go: all that the pipeline needs."""

    image: str | None = parameter(
        None,
        "path",
        "The prefix of tclean's or WSClean's products, or one image with Q and U planes.",
        "input",
    )
    q: str | None = parameter(None, "path", "A dirty Stokes Q image or cube.", "input")
    u: str | None = parameter(None, "path", "A dirty Stokes U image or cube.", "input")
    i: str | None = parameter(None, "path", "A dirty Stokes I image, beside q and u.", "input")
    v: str | None = parameter(None, "path", "A dirty Stokes V image, beside q and u.", "input")
    psf: str | None = parameter(
        None,
        "path",
        "The point spread function (dirty beam): one plane, one per channel, or the prefix of "
        "WSClean's or tclean's.",
        "input",
        unset="found by the prefix",
    )
    stokes: str = parameter(
        "QU",
        "str",
        "What to clean. I and V get the same algorithm, as real images.",
        "input",
        choices=("QU", "IQU", "QUV", "IQUV"),
    )
    mask: str | None = parameter(
        None,
        "path",
        "Where components may go: a 1/0 image, or a CRTF or DS9 region file or string.",
        "input",
        unset="the whole image",
    )
    start_model: str | None = parameter(
        None,
        "path",
        "A model in Jy/pixel to go on from: one image with Q and U planes, two as Q,U, or an "
        "earlier run's out. It is subtracted from the input, unless input_is_residual is set.",
        "input",
        has_parts=True,
    )
    noise_map: str | None = parameter(
        None,
        "path",
        "An image of σ(x,y) in Jy/beam.",
        "noise",
        unset="uniform, or a MIRIAD mosaic's own",
    )
    pb: str | None = parameter(
        None,
        "path",
        "A primary beam image. Where it is blank or 0 there are no data.",
        "noise",
    )
    normalisation: str | None = parameter(
        None,
        "str",
        "How the input relates to pb. flat-sky: it was divided by pb, which is then part of the "
        "response. flat-noise: it was not (tclean's default), so pb only bounds the search.",
        "noise",
        choices=("flat-sky", "flat-noise"),
        unset="as the noise shows",
    )
    pb_limit: float = parameter(
        0.0,
        "float",
        "Search and correct only where the primary beam is above this. With 0, a model of the "
        "beam corrects down to 0.1.",
        "noise",
        within="[0, 1)",
    )
    out: str | None = parameter(None, "path", "The prefix of the products.", "output")
    format: str | None = parameter(
        None,
        "str",
        "The format of the products.",
        "output",
        choices=("casa", "fits", "miriad"),
        unset="as the input",
    )
    restoration: bool = parameter(
        True, "bool", "Write the restored images: image, poli and pola.", "output"
    )
    restoring_beam: str = parameter(
        "native",
        "str",
        "native (each plane's own), common (the smallest that holds every channel's, outliers "
        "left out), or BMAJ,BMIN,BPA with units, such as 8arcsec,5arcsec,30deg.",
        "output",
        check=_check_restoring_beam,
        has_parts=True,
    )
    fit_beam: bool = parameter(
        False, "bool", "Fit each plane's own beam to its PSF, whatever the header says.", "output"
    )
    wsclean_names: bool = parameter(
        False,
        "bool",
        "Also write the models under the names that wsclean -predict -name OUT reads.",
        "output",
    )
    maps: str | None = parameter(
        None,
        "str",
        "More products, separated by commas: debiased, errors, fraction, vectors, or all.",
        "maps",
        check=_check_maps,
        has_parts=True,
    )
    pbcor: bool = parameter(
        False,
        "bool",
        "Divide the restored images, the maps and the export by the primary beam: pb, or else "
        "tclean's own, a MIRIAD mosaic's or the telescope's. A mosaic from vis always is.",
        "maps",
    )
    beam_model: str = parameter(
        "auto",
        "str",
        "The primary beam of pbcor and of mosaics: auto for the telescope that the input names; "
        "MeerKAT, VLA, ATCA, ALMA, ACA, GMRT, WSRT, ASKAP or VLBI; or GAUS(FWHM in arcsec).",
        "maps",
    )
    leakage: str = parameter(
        "none",
        "path",
        "Take out the off-axis leakage of I into P: none; fit, from the field's own sources; or "
        "its part of I, as two images Q,U or one with both. It adds I to stokes.",
        "maps",
        has_parts=True,
    )
    catalogue: bool = parameter(
        False,
        "bool",
        "Write a table of the sources (RMTable), and their spectra (PolSpectra).",
        "maps",
    )
    apertures: str | None = parameter(
        None,
        "path",
        "Write the same sums for each region of this CRTF or DS9 file or string.",
        "maps",
    )
    full: bool = parameter(
        False,
        "bool",
        "All that the input allows: Stokes I, pbcor, leakage=fit, maps=all, catalogue, report, and "
        "faraday for a cube. Your own options win.",
        "output",
    )
    total_intensity: str | None = parameter(
        None,
        "path",
        "A cleaned Stokes I image for the fraction, at the restoring beam. It is corrected for the "
        "primary beam only if the input is.",
        "maps",
        unset="the run's own, if stokes has I",
    )
    blank_nsigma: float = parameter(
        3.0,
        "float",
        "The maps have no angle, fraction or vector where the debiased |P| is below this many σ.",
        "maps",
        within="[0, inf)",
    )
    vector_field: str = parameter(
        "electric",
        "str",
        "What the vectors show. The magnetic field is the electric one turned by 90°.",
        "maps",
        choices=("electric", "magnetic"),
    )
    vector_channel: int | None = parameter(
        None,
        "int",
        "The channel of a cube whose vectors are written, counted from 0.",
        "maps",
        within="[0, 1e9]",
        unset="the one with the highest signal to noise",
    )
    channels: str | None = parameter(
        None,
        "str",
        "The channels to take, counted from 0, such as 0-3,8 or, for every tenth, 0-99:10. The "
        "products hold only these.",
        "cubes",
        unset="all",
        check=parse_channels,
        has_parts=True,
    )
    frequencies: str | None = parameter(
        None,
        "path",
        "A text file with the frequency of each of the input's channels, in Hz.",
        "cubes",
        unset="from the header",
    )
    rmtools: bool = parameter(
        False,
        "bool",
        "Also write what RM-Tools reads: Q and U FITS cubes at one beam, frequencies and noise.",
        "cubes",
    )
    faraday_cube: bool = parameter(
        False,
        "bool",
        "With faraday, also write the restored complex Faraday cube, as RM-Tools does.",
        "cubes",
    )
    overwrite: bool = parameter(
        False, "bool", "Replace the products of an earlier run. Nothing else is replaced.", "output"
    )
    resume: bool = parameter(
        False, "bool", "Go on from an interrupted run, and redo only unfinished planes.", "output"
    )
    quiet: bool = parameter(False, "bool", "Say nothing but warnings and errors.", "output")
    workers: int | None = parameter(
        None,
        "int",
        "Local Dask worker processes, which share the planes. 1 starts no cluster.",
        "resources",
        within="[1, 4096]",
        unset="one per allowed core for a large cube of separate channels, else 1",
    )
    scheduler: str | None = parameter(
        None,
        "str",
        "The address of a running Dask scheduler, such as tcp://node1:8786, or its scheduler file.",
        "resources",
    )
    memory_limit: float | None = parameter(
        None,
        "float",
        "The memory that the run may use. A run that needs more is refused before it starts.",
        "resources",
        unit="GiB",
        within="(0, 1e9]",
        unset="what the machine, container and batch job allow",
    )

    @classmethod
    def implied_by(cls, keywords: Mapping[str, object]) -> dict[str, object]:
        if not cls.declaration("full").convert(keywords.get("full")):
            return {}
        wanted: dict[str, object] = dict.fromkeys(("pbcor", "catalogue", "report"), True)
        if "I" in str(keywords.get("stokes") or "I").upper() and not keywords.get(
            "total_intensity"
        ):
            wanted |= {"stokes": "IQU", "leakage": "fit"}
        return wanted | {"maps": "all"}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.corrects_leakage and not self._has_total_intensity:
            object.__setattr__(self, "stokes", f"I{self.stokes}")

    @property
    def wanted_maps(self) -> tuple[str, ...]:
        """The words of `maps`, with all as those that can be made."""
        words = _words(self.maps)
        possible = [word for word in MAPS if word != "fraction" or self._has_total_intensity]
        return tuple(word for word in possible if word in words or "all" in words)

    @property
    def may_fit_spectra(self) -> bool:
        return self.full if self.faraday is None else self.faraday

    @property
    def corrects_leakage(self) -> bool:
        return self.leakage.lower() != "none"

    @property
    def names_beam(self) -> bool:
        return self.beam_model.lower() != "auto"

    @property
    def _has_total_intensity(self) -> bool:
        return "I" in self.stokes or bool(self.total_intensity)

    def idle(self) -> Iterator[str]:
        """Yield a warning for each setting that has no effect."""
        if "all" in _words(self.maps) and not self._has_total_intensity:
            yield f"`maps=all` leaves out the fraction, {self._lack_of_total_intensity}"
        if self.total_intensity and "fraction" not in self.wanted_maps:
            yield "`total_intensity` has no effect without `maps=fraction`."
        if self.vector_channel is not None and "vectors" not in self.wanted_maps:
            yield "`vector_channel` has no effect without `maps=vectors`."
        if self.clip and self.algorithm in ("hogbom", "clark"):
            yield f"`clip` has no effect with `algorithm={self.algorithm}`."
        if self.normalisation == "flat-sky" and not self.pb:
            yield "`normalisation` has no effect without `pb`, which a flat-sky image needs."
        nsigma = DEFAULT_NSIGMA if self.nsigma is None else self.nsigma
        if self.threshold is None and self.deep_nsigma and self.deep_nsigma >= nsigma:
            yield f"`deep_nsigma` has no effect, since it is not below `nsigma`, {nsigma:g}."

    @property
    def _lack_of_total_intensity(self) -> str:
        return (
            f"which needs a cleaned Stokes I. Set `stokes=I{self.stokes}`, or give a restored "
            "image as `total_intensity`."
        )

    def _meaningless_combinations(self) -> list[tuple[bool, str]]:
        separate = [name for name in "quiv" if getattr(self, name)]
        sources = [name for name in ("noise_map", "noise", "local_noise") if getattr(self, name)]
        return [
            *super()._meaningless_combinations(),
            (
                bool(self.image and separate),
                f"`image` and {_listed(separate)} are two ways to name the input. Give one.",
            ),
            *(
                (
                    name in separate and name.upper() not in self.stokes,
                    f"`{name}` is given, but `stokes` is {self.stokes}. Add {name.upper()} to it.",
                )
                for name in "iv"
            ),
            (
                self.input_is_residual and not self.start_model,
                "`input_is_residual` needs `start_model`: the model that has been subtracted.",
            ),
            (
                bool(self.noise_map) and len(sources) > 1,
                f"{_listed(sources)} each set σ. Give one.",
            ),
            (
                bool(self.pb) and self.names_beam,
                "`pb` and `beam_model` each set the beam. Give one.",
            ),
            (
                bool(self.workers and self.scheduler),
                "`workers` starts a local cluster and `scheduler` uses an existing one. Give one.",
            ),
            (
                not self.restoration and self.rmtools,
                "`rmtools` exports restored images, so it needs `restoration`.",
            ),
            *(
                (
                    not self.restoration and bool(is_set),
                    f"`{name}` works on the restored images, so it needs `restoration`.",
                )
                for name, is_set in (
                    ("maps", self.wanted_maps),
                    ("pbcor", self.pbcor),
                    ("leakage", self.corrects_leakage),
                    ("catalogue", self.catalogue),
                    ("apertures", self.apertures),
                    ("faraday_cube", self.faraday_cube),
                )
            ),
            (self.faraday_cube and not self.may_fit_spectra, "`faraday_cube` needs `faraday`."),
            (
                "fraction" in _words(self.maps) and not self._has_total_intensity,
                f"`maps` asks for the fraction, {self._lack_of_total_intensity}",
            ),
        ]


@dataclass(frozen=True, kw_only=True)
class CommandSettings(Settings):
    """A run on images that can go on to draw the report, as the CASA tasks offer it."""

    report: bool = parameter(False, "bool", "Also write OUT.report.html.", "output")
