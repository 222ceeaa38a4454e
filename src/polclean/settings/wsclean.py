"""The parameters of `polclean wsclean`. What is imaged, and how, is in WSClean's own arguments."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from polclean.settings.cleaning import CleanSettings
from polclean.settings.declaring import parameter
from polclean.settings.run import Settings


def _as_in_run(name: str) -> Any:
    declared = Settings.declaration(name)
    return field(default=declared.default, metadata={"parameter": declared})


@dataclass(frozen=True, kw_only=True)
class WscleanSettings(CleanSettings):
    """How WSClean's residuals are cleaned, and what is written beside its products."""

    mask: str | None = _as_in_run("mask")
    noise_map: str | None = _as_in_run("noise_map")
    maps: str | None = _as_in_run("maps")
    pbcor: bool = parameter(
        False, "bool", "Divide polclean's own maps by the telescope's primary beam.", "maps"
    )
    beam_model: str = _as_in_run("beam_model")
    leakage: str = _as_in_run("leakage")
    catalogue: bool = _as_in_run("catalogue")
    apertures: str | None = _as_in_run("apertures")
    full: bool = _as_in_run("full")
    total_intensity: str | None = _as_in_run("total_intensity")
    blank_nsigma: float = _as_in_run("blank_nsigma")
    vector_field: str = _as_in_run("vector_field")
    vector_channel: int | None = _as_in_run("vector_channel")
    faraday_cube: bool = _as_in_run("faraday_cube")
    overwrite: bool = _as_in_run("overwrite")
    wide_psf: bool = parameter(
        True,
        "bool",
        "Spend WSClean's first major cycle on measuring the PSF at twice the image's size.",
        "algorithm",
    )
    program: str = parameter(
        "wsclean", "path", "WSClean's name on the PATH, or its path.", "resources"
    )
    report: bool = parameter(True, "bool", "Write NAME.report.html.", "output")
    quiet: bool = parameter(
        False, "bool", "Add nothing to WSClean's output but warnings and errors.", "output"
    )

    @property
    def may_fit_spectra(self) -> bool:
        return self.full if self.faraday is None else self.faraday

    @classmethod
    def implied_by(cls, keywords: Mapping[str, object]) -> dict[str, object]:
        return Settings.implied_by(keywords)
