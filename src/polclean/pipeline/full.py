"""`full` asks for everything. This takes back what the input does not allow, and says why."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from polclean.errors import InputError
from polclean.pipeline.inputs.finding import find_inputs
from polclean.settings import RunSettings, Settings
from polclean.visibilities import Selection
from polclean.visibilities.mosaic.layout import dish_of

_S = TypeVar("_S", bound=Settings)
TOTAL, BEAM, DEPTHS = "Stokes I, the fraction and the leakage", "the primary beam", "the RMs"


def left_out(what: str, why: object) -> str:
    return f"`full` leaves out {what}: {why}"


def as_allowed(settings: _S) -> tuple[_S, list[str]]:
    """Return the settings that can be run, and a line on each thing that they lack."""
    if not settings.full:
        return settings, []
    wanted: dict[str, dict[str, Any]] = {}
    if "I" in settings.stokes:
        wanted[TOTAL] = {key: getattr(settings, key) for key in ("stokes", "leakage", "maps")}
        maps = ",".join(word for word in settings.wanted_maps if word != "fraction")
        lesser: dict[str, Any] = {
            "stokes": settings.stokes[1:],
            "leakage": None,
            "maps": maps or None,
        }
        if settings.i:  # The user's own image is not to be dropped.
            del wanted[TOTAL]
        else:
            settings = replace(settings, **lesser)
    if settings.pbcor and not (settings.pb or settings.names_beam):
        wanted[BEAM], settings = {"pbcor": True}, replace(settings, pbcor=False)
    check: Callable[[Any], object] = find_inputs
    if isinstance(settings, RunSettings) and settings.vis:
        check, is_cube = _check_visibilities, (settings.channels_out or 1) > 1
        Selection(settings.vis, settings)
    else:
        is_cube = len(find_inputs(settings).channels) > 1
    notes = []
    if is_cube and settings.faraday is None:
        wanted[DEPTHS] = {"faraday": True}
    elif check is find_inputs and not is_cube:
        notes.append(left_out(DEPTHS, "the input has one channel."))
    for what, changes in wanted.items():
        try:
            check(trial := replace(settings, **changes))
            settings = trial
        except InputError as error:
            notes.append(left_out(what, error))
    return settings, notes


def about_one_plane(settings: RunSettings) -> list[str]:
    """For visibilities, once it is known whether their spectra are fitted."""
    if not settings.full or settings.faraday is not None or settings.channels_out:
        return []
    others = ", ".join(f"`{name}`" for name in settings.against_spectra)
    why = f"{others} cannot fit spectra." if others else "the band is too narrow to show spectra."
    return [left_out(DEPTHS, why)]


def _check_visibilities(settings: RunSettings) -> None:
    selection = Selection(settings.vis or (), settings)
    if "I" in settings.stokes:
        selection.require("I")
    for part in selection.parts if settings.pbcor and not settings.pb else ():
        dish_of(part, selection, settings.beam_model)
