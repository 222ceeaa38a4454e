"""What WSClean's arguments mean for the minor cycle, and what the hook needs added to them."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from polclean.engine.sky.band import FEWEST_CHANNELS
from polclean.errors import InputError
from polclean.pipeline import full
from polclean.pipeline.inputs.paths import with_absolute_paths
from polclean.pipeline.wsclean.arguments import Arguments
from polclean.pipeline.wsclean.refusals import refuse_what_cannot_work
from polclean.settings import Settings
from polclean.settings.quantities import parse_flux
from polclean.settings.wsclean import WscleanSettings

#: High enough not to bind, as a limit on iterations and as a limit on a cycle's depth.
_NITER, _MGAIN = 1_000_000_000, 0.9999
#: These are carried out here. WSClean would spend time on them too: -auto-mask, a major cycle.
_TAKEN_OVER = ("auto-mask", "auto-threshold", "local-rms")
#: Whoever gives one of these has chosen a gridder, or tuned w-stacking.
_GRIDDERS = (
    *("gridder", "use-wgridder", "use-idg", "direct-ft", "grid-mode", "kernel-size"),
    *("oversampling", "nwlayers", "nwlayers-factor", "nwlayers-for-size"),
)
#: Measuring the wide PSF takes one major cycle, which fewer than this many cannot spare.
_ENOUGH_CYCLES = 4


@dataclass(frozen=True)
class Plan:
    """One run of WSClean."""

    arguments: Arguments
    #: With what WSClean's arguments say of thresholds, limits and threads.
    settings: WscleanSettings
    #: In the order of the hook's arrays, whatever the order in -pol.
    stokes: str
    #: The options that the hook needs and the user has not given, with the reason for each.
    missing: dict[str, str]
    #: How arguments were understood, for the user.
    notes: list[str]

    @property
    def name(self) -> str:
        name = self.arguments.text("name")
        return "wsclean" if name is None else name

    @property
    def out(self) -> Path:
        return Path(self.name).absolute()

    @property
    def channels(self) -> int:
        return self.arguments.count("channels-out", 1)

    @property
    def is_joined(self) -> bool:
        return self.settings.joins_channels

    @property
    def depth(self) -> float:
        """The part of the peak at which a minor cycle stops at the latest."""
        return 1 - self.arguments.number("mgain", 1)

    @property
    def mask(self) -> str | None:
        """Of its two masks, WSClean takes the first."""
        return self.arguments.text("fits-mask") or self.arguments.text("casa-mask")

    @cached_property
    def as_run(self) -> Settings:
        """The settings as `polclean run` would have them for WSClean's images."""
        known = Settings.parameters()
        keywords = {key: value for key, value in self.settings.keywords().items() if key in known}
        try:
            settings = Settings(**keywords, image=self.name, out=self.name, stokes=self.stokes)
        except InputError as error:
            raise InputError(in_wsclean_terms(str(error))) from None
        return with_absolute_paths(settings)

    def with_exact_gridding(self, manual: str) -> "Plan":
        """Add what this WSClean, whose -help is `manual`, needs to predict a model accurately.

        A fit follows the data down to the noise. W-stacking and gridding at a coarser resolution
        are each wrong by about 1% of the peak, and the fit would take that for sky.
        """
        more, arguments = {}, self.arguments
        if "use-idg" in arguments or arguments.text("gridder") == "idg":
            return self
        if not arguments.last(*_GRIDDERS) and not re.search("(?i)default: *'?wgridder", manual):
            why = "w-stacking is wrong by up to 2% of the peak"
            if "\n-gridder " in manual and "wgridder" in manual:
                more["-gridder wgridder"] = why
            elif "\n-use-wgridder" in manual:
                more["-use-wgridder"] = why
        if not arguments.last("small-inversion", "no-small-inversion"):
            spellings = "-no-min-grid-resolution", "-no-small-inversion"
            if option := next((one for one in spellings if f"\n{one}" in manual), None):
                more[option] = "a coarser grid is wrong by up to 1% of the peak"
        return replace(self, missing=self.missing | more)

    def command(self, program: str, hook: Path) -> list[str]:
        added = [word for option in self.missing for word in option.split()]
        own = self.arguments.without(_TAKEN_OVER)
        return [program, "-python-deconvolution", str(hook), *added, *own]

    def files(self, kind: str) -> list[str]:
        """Return WSClean's files of one kind, such as "psf" or "Q-image", channel by channel."""
        numbers = [f"-{n:04d}" for n in range(self.channels)] if self.channels > 1 else [""]
        return [f"{self.out}{number}-{kind}.fits" for number in numbers]


def in_wsclean_terms(message: str) -> str:
    """Name WSClean's options where a message names those of `polclean run`."""
    return re.sub(r"Set `stokes=(\w+)`", r"Give WSClean -pol \1", message).replace("`out`", "-name")


def make_plan(words: list[str], settings: WscleanSettings, is_running: bool = False) -> Plan:
    """Raise InputError unless the arguments can work. Those of a running WSClean are final."""
    arguments = Arguments(words)
    usual = "IQU" if settings.full and not is_running else "QU"
    named = set(re.sub(r"[,/ ]", "", arguments.text("pol") or usual).upper())
    stokes = "".join(sorted(named))
    is_cube = arguments.count("channels-out", 1) > 1
    settings, notes = _as_allowed(settings, arguments, stokes)
    # A running WSClean must have -join-channels for any cube, so there it says nothing.
    is_joined = settings.joins_channels or ("join-channels" in arguments and not is_running)
    refuse_what_cannot_work(arguments, stokes, is_joined)
    if settings.leakage.lower() != "none" and "I" not in stokes and not settings.total_intensity:
        raise InputError(f"`leakage` needs Stokes I. Give WSClean -pol I{stokes}.")
    if settings.faraday:
        _refuse_with_faraday(arguments)
    if is_joined and not is_cube:
        raise InputError("Joining channels needs a cube. Give WSClean -channels-out.")
    if "python-deconvolution" in arguments and not is_running:
        raise InputError("WSClean's -python-deconvolution is set by polclean. Leave it out.")
    missing = dict(_missing(arguments, stokes, is_cube, is_joined))
    if is_running:
        missing = {key: why for key, why in missing.items() if not key.startswith(("-nm", "-no"))}
        if missing:
            lacks = "; ".join(f"{option} ({why})" for option, why in missing.items())
            raise InputError(f"The hook needs more of WSClean's arguments: {lacks}.")
    changes: dict[str, Any] = {"join_channels": is_joined and not settings.faraday}
    for option, name, value in _translations(arguments, settings):
        if (own := getattr(settings, name)) not in (None, False, value):
            raise InputError(
                f"WSClean's {arguments.typed(option)} and `{name}={own}` set the same thing. "
                "Give one."
            )
        changes[name] = value
        shown = value if isinstance(value, bool | int) else f"{value:.6g}"
        notes.append(f"{arguments.typed(option)} is taken as `{name}={shown}`.")
    if "gain" in arguments and "gain" not in changes:
        notes.append(f"{arguments.typed('gain')} has no effect here. Set `gain` to change ours.")
    if "niter" in arguments:
        limit = min(arguments.count("niter"), _NITER)
        changes["niter"] = limit if settings.niter is None else min(limit, settings.niter)
    # The first residual would be that of the measurement.
    if "save-first-residual" in arguments or 0 < arguments.count("nmiter") < _ENOUGH_CYCLES:
        changes["wide_psf"] = False
    threads = arguments.count("deconvolution-threads") or arguments.count("j")
    changes["threads"] = settings.threads or threads or None
    return Plan(arguments, replace(settings, **changes), stokes, missing, notes)


def _as_allowed(
    settings: WscleanSettings, arguments: Arguments, stokes: str
) -> tuple[WscleanSettings, list[str]]:
    """Take back what `full` cannot have. The beam waits for the headers of WSClean's images."""
    notes: list[str] = []
    if settings.full and "I" not in stokes and not settings.total_intensity:
        notes.append(full.left_out(full.TOTAL, f"WSClean's -pol is {stokes}."))
        settings = replace(settings, leakage="none", maps="debiased,errors,vectors")
    if settings.full and settings.faraday is None:
        try:
            _refuse_with_faraday(arguments)
            settings = replace(settings, faraday=True)
        except InputError as error:
            notes.append(full.left_out(full.DEPTHS, error))
    return settings, notes


def _refuse_with_faraday(arguments: Arguments) -> None:
    if (channels := arguments.count("channels-out", 1)) < FEWEST_CHANNELS:
        raise InputError(
            f"`faraday` needs {FEWEST_CHANNELS} or more channels, and WSClean would make "
            f"{channels}. Give it a larger -channels-out."
        )
    if "auto-mask" in arguments:
        raise InputError(
            f"WSClean's {arguments.typed('auto-mask')} cannot be combined with `faraday`, which "
            "has no deep pass. Leave it and -auto-threshold out."
        )


def _missing(
    arguments: Arguments, stokes: str, is_cube: bool, is_joined: bool
) -> Iterator[tuple[str, str]]:
    if "pol" not in arguments:
        yield f"-pol {stokes}", "Q and U are what is cleaned"
    if "join-polarizations" not in arguments:
        yield "-join-polarizations", "the hook must see Q and U together"
    if "niter" not in arguments:
        yield f"-niter {_NITER}", "WSClean would stop after one iteration"
    if "mgain" not in arguments:
        yield f"-mgain {_MGAIN}", "at 1 there are no major cycles"
    if "nmiter" not in arguments:
        yield "-nmiter 0", "polclean decides when the major cycles end"
    # WSClean starts its Python again for each separate channel, and NumPy does not survive that.
    if is_cube and "join-channels" not in arguments:
        still = "" if is_joined else "; they are still cleaned separately"
        yield "-join-channels", f"the hook must get all channels at once{still}"
        if not is_joined and not arguments.last("mf-weighting", "no-mf-weighting"):
            yield "-no-mf-weighting", "each channel keeps its own weights"


def _translations(
    arguments: Arguments, settings: WscleanSettings
) -> Iterator[tuple[str, str, float]]:
    """Yield WSClean's option, our parameter and its value."""
    if (text := arguments.text("threshold")) is not None:
        try:
            flux = parse_flux(text)
        except InputError as error:
            raise InputError(f"WSClean's {arguments.typed('threshold')}: {error}") from None
        if flux:
            # Joined, WSClean compares √((Q² + U²)/2) with it. Else it is for each by itself.
            is_mean = "join-polarizations" in arguments and settings.mode == "complex"
            yield "threshold", "threshold", flux * math.sqrt(2 if is_mean else 1)
    if "auto-mask" in arguments:
        yield "auto-mask", "nsigma", arguments.number("auto-mask")
        yield "auto-threshold", "deep_nsigma", arguments.number("auto-threshold")
    elif "auto-threshold" in arguments:
        yield "auto-threshold", "nsigma", arguments.number("auto-threshold")
    if "local-rms" in arguments:
        yield "local-rms", "local_noise", True
    if "gain" in arguments and settings.algorithm in ("hogbom", "clark"):
        yield "gain", "gain", arguments.number("gain")
