"""The parameters that polclean_tclean has beyond polclean's, and its calls of tclean."""

import contextlib
import inspect
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from polclean.errors import InputError, PolcleanError
from polclean.settings.declaring import ParameterSet, parameter
from polclean_casa.arguments import Argument

#: tclean's parameters that `inp` shows, with tclean's defaults. A call may give any other.
_SHOWN: dict[str, tuple[Any, str]] = {
    "vis": ("", "The measurement set, or a list of them."),
    "field": ("", "The fields to image."),
    "spw": ("", "The spectral windows and channels."),
    "timerange": ("", "The range of times."),
    "uvrange": ("", "The range of baseline lengths."),
    "antenna": ("", "The antennas or baselines."),
    "scan": ("", "The scans."),
    "observation": ("", "The observation IDs."),
    "intent": ("", "The scan intents."),
    "datacolumn": ("corrected", "data or corrected."),
    "imsize": ([100], "The image's size in pixels."),
    "cell": ([], "The size of a pixel, such as '1arcsec'."),
    "phasecenter": ("", "The direction of the image's centre."),
    "projection": ("SIN", "The sky projection."),
    "specmode": ("mfs", "mfs for one plane, or cube or cubedata."),
    "reffreq": ("", "The reference frequency."),
    "nchan": (-1, "The number of channels of a cube."),
    "start": ("", "Its first channel."),
    "width": ("", "Its channels' width."),
    "outframe": ("LSRK", "Its Doppler frame."),
    "restfreq": ([], "Its rest frequency."),
    "interpolation": ("linear", "How channels are interpolated."),
    "perchanweightdensity": (True, "Weight each channel by itself."),
    "gridder": ("standard", "The gridder."),
    "wprojplanes": (1, "The number of w planes."),
    "pblimit": (0.2, "Blank the images below this primary beam gain."),
    "weighting": ("natural", "The weighting scheme."),
    "robust": (0.5, "Briggs's parameter."),
    "uvtaper": ([], "A Gaussian taper on the baselines."),
}
IMAGING = [Argument(name, name, *details) for name, details in _SHOWN.items()]

_TCLEAN_S = "tclean makes the images, under imagename"
_ALWAYS = "each call makes the PSF and the residual again, and goes on from imagename.model"
#: Why a setting, or a parameter of tclean, has no place in polclean_tclean.
REFUSED = {
    **dict.fromkeys(("q", "u", "i", "v", "psf", "out", "format"), _TCLEAN_S),
    **dict.fromkeys(("resume", "input_is_residual", "restart", "calcres", "calcpsf"), _ALWAYS),
    **dict.fromkeys(("channels", "frequencies"), "choose channels with spw, nchan and start"),
    "outlierfile": "polclean cleans one field",
}
#: With tclean's defaults.
_DEPTH_RULE = {"cyclefactor": 1.0, "minpsffraction": 0.05, "maxpsffraction": 0.8}
#: The gridders that leave the primary beam out of the response.
_PLAIN_GRIDDERS = ("standard", "gridft", "ft", "wproject", "wprojectft", "widefield")
#: casacore's codes of RL and LR, and of XY and YX.
_CIRCULAR, _LINEAR = {6, 7}, {10, 11}


@dataclass(frozen=True, kw_only=True)
class Cycles(ParameterSet):
    """tclean's control of the major cycles, and where it saves the model after them."""

    nmajor: int = parameter(
        -1,
        "int",
        "Most major cycles, not counting the one that makes the dirty image. -1 is no limit.",
        "stopping",
        within="[-1, 1e9]",
    )
    cycleniter: int = parameter(
        -1,
        "int",
        "Most iterations per plane between major cycles. -1 is no limit.",
        "stopping",
        within="[-1, 1e15]",
    )
    cyclefactor: float | None = parameter(
        None,
        "float",
        "A minor cycle stops at this times the PSF's largest sidelobe times the peak residual.",
        "stopping",
        within="[0, inf)",
        unset="each goes as deep as the PSF has proved true",
    )
    minpsffraction: float | None = parameter(
        None,
        "float",
        "It stops no lower than this part of the peak.",
        "stopping",
        within="[0, 1)",
        unset="0.05, if cyclefactor or maxpsffraction is given",
    )
    maxpsffraction: float | None = parameter(
        None,
        "float",
        "It goes at least to this part of the peak.",
        "stopping",
        within="(0, 1)",
        unset="0.8",
    )
    savemodel: str = parameter(
        "none",
        "str",
        "Save the final model in the measurement set.",
        "output",
        choices=("none", "virtual", "modelcolumn"),
    )

    def depth_rule(self) -> dict[str, float]:
        """The parameters of tclean's rule that were given."""
        return {name: v for name in _DEPTH_RULE if (v := getattr(self, name)) is not None}

    def depth(self, sidelobe: float) -> float:
        """The part of the peak at which tclean would stop a minor cycle."""
        factor, least, most = (_DEPTH_RULE | self.depth_rule()).values()
        return min(max(factor * sidelobe, least), most)


def casatasks() -> Any:
    try:
        return import_module("casatasks")
    except ImportError as error:
        # casatasks imports six, but does not list it as a requirement.
        raise PolcleanError(
            f"polclean_tclean needs CASA's tclean ({error}). Run it inside CASA, or "
            "'pip install casatasks casadata six'."
        ) from None


def is_tclean_s(name: str) -> bool:
    return name in inspect.signature(casatasks().tclean).parameters


def has_linear_feeds(vis: str | list[str]) -> bool:
    """Raise InputError for a set without cross hands. One that is missing is left to tclean."""
    table, linear = import_module("casatools").table(), False
    for path in map(Path, [vis] if isinstance(vis, str) else vis):
        if not (path / "POLARIZATION").is_dir():
            continue
        table.open(str(path / "POLARIZATION"))
        try:
            setups = [set(table.getcell("CORR_TYPE", row)) for row in range(table.nrows())]
        finally:
            table.close()
        if not any(hands <= setup for setup in setups for hands in (_CIRCULAR, _LINEAR)):
            raise InputError(
                f"{path} has neither RL and LR nor XY and YX, so tclean cannot image Q and U."
            )
        linear |= any(setup >= _LINEAR for setup in setups)
    return linear


class Imager:
    """tclean, with its minor cycles left out."""

    def __init__(self, values: dict[str, Any], imagename: str, stokes: str) -> None:
        if not values["vis"]:
            raise InputError("No vis is given. It is the measurement set to image.")
        if values["specmode"] == "mvc":
            raise InputError("specmode='mvc' makes a multi-term (mtmfs) image set. Use 'cube'.")
        self._keywords = {name: values[name] for name in _SHOWN} | values.get("others", {})
        self._keywords |= {"imagename": imagename, "stokes": stokes}

    @property
    def has_one_psf(self) -> bool:
        return self._keywords["gridder"] in _PLAIN_GRIDDERS

    @property
    def normtype(self) -> str:
        return "flatnoise" if self.has_one_psf else self._keywords.get("normtype", "flatnoise")

    @property
    def stokes(self) -> str:
        return str(self._keywords["stokes"])

    def begin(self, startmodel: str | None) -> None:
        """Make the PSF, and the residual of whatever model there is."""
        self._tclean(startmodel=startmodel or "")

    def major_cycle(self) -> None:
        self._tclean(calcpsf=False)

    def respond(self, imagename: str) -> None:
        """Make the residual of another set's model, without the w term and with no pixel blank."""
        plain = {"gridder": "standard", "wprojplanes": 1, "facets": 1, "pblimit": -1e-6}
        self._tclean(imagename=imagename, calcpsf=False, **plain)

    def save_model(self, where: str) -> None:
        self._tclean(calcpsf=False, calcres=False, savemodel=where)

    def _tclean(self, **keywords: Any) -> None:
        log = Path(casatasks().casalog.logfile())
        logged = log.stat().st_size if log.is_file() else 0
        try:
            done = casatasks().tclean(**self._keywords | keywords, niter=0, restoration=False)
        except AssertionError as error:  # How CASA's tasks refuse a value.
            raise InputError(f"tclean refused its parameters: {error}") from None
        except RuntimeError as error:
            raise PolcleanError(f"tclean failed: {error}") from error
        if not isinstance(done, dict):  # How tclean refuses a combination: it logs, and returns.
            raise InputError(f"tclean refused its parameters: {_last_warning(log, logged)}")


def _last_warning(log: Path, start: int) -> str:
    with contextlib.suppress(OSError), log.open("rb") as file:
        file.seek(start)
        lines = [line.split("\t", 3) for line in file.read().decode(errors="replace").splitlines()]
        for line in reversed(lines):
            if len(line) == 4 and line[1] in ("WARN", "SEVERE"):
                return line[3]
    return "casalog says why."
