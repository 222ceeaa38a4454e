"""A finished plane: its arrays, and its entry in the summary."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from polclean.engine import CleanResult, Progress
from polclean.engine.interface import Array
from polclean.engine.sky.model import SkyModel
from polclean.pipeline.inputs.input_set import Plane

_HISTORY_POINTS = 60
#: A plane's entry in the summary.
Record = dict[str, Any]


@dataclass
class BandMaps:
    """What is mapped from all the channels of P, or of Stokes I."""

    #: By their keys among the products.
    arrays: dict[str, Array]
    #: Their section of the summary.
    account: dict[str, Any]


@dataclass
class Finished:
    """All that is written of one plane. The arrays are complex for QU."""

    #: Strict JSON.
    record: dict[str, Any]
    model: Array
    residual: Array
    mask: Array
    image: Array | None = None
    #: The restored image at the beam of the RM-Tools export, if that is not `image`'s.
    exported: Array | None = None
    #: From visibilities: the dirty image, and the PSF as [1 or 2, y, x], for Q and U.
    dirty: Array | None = None
    psf: Array | None = None
    #: The components with spectra. They are of all channels, and one plane carries them.
    sky: SkyModel | None = None
    #: Of a wide band in one plane. A cube's are made from its products.
    maps: BandMaps | None = None

    @property
    def plane(self) -> Plane:
        return Plane(self.record["channel"], self.record["stokes"])


def untouched(dirty: Array, model: Array | None = None) -> CleanResult:
    """Return the result for a plane that is not cleaned."""
    model = np.zeros(dirty.shape, dirty.dtype) if model is None else np.nan_to_num(model)
    model = model.astype(dirty.dtype, copy=False)
    return CleanResult(model, dirty, model != 0, 0, "blank", math.nan, math.nan, math.nan)


def describe(result: CleanResult) -> dict[str, Any]:
    """Return what the summary says of the engine's result."""
    record: dict[str, Any] = {
        "stop_reason": result.stop_reason,
        "iterations": result.iterations,
        "noise_jy": result.noise,
        "threshold_jy": result.threshold,
        "peak_residual_jy": result.peak_residual,
        "model_flux_jy": flux(result.model),
        "components": np.count_nonzero(result.model),
        "mask_pixels": np.count_nonzero(result.mask),
        "choice": result.choice,
        "covariance_jy2": result.covariance,
        "instrumental_direction_deg": result.instrumental_direction,
        "history": _columns(_thinned(result.history)),
    }
    if fit := result.faraday:
        record["faraday"] = {
            "noise_jy": fit.noise,
            "reference_m2": fit.reference,
            "refitted": fit.has_refitted,
        }
    if result.parts:
        record["parts"] = [describe(part) for part in result.parts]
    return record


def flux(model: Array) -> list[float]:
    """Return [ΣQ, ΣU], or the one sum of a real model."""
    parts = (model.real, model.imag) if np.iscomplexobj(model) else (model,)
    return [float(np.nansum(part, dtype=np.float64)) for part in parts]


def _thinned(history: list[Progress]) -> list[Progress]:
    if len(history) <= _HISTORY_POINTS:
        return history
    return [history[round(at)] for at in np.linspace(0, len(history) - 1, _HISTORY_POINTS)]


def _columns(history: list[Progress]) -> dict[str, list[float]]:
    def short(number: float) -> float:
        return float(f"{number:.5g}")

    return {
        "iterations": [point.iterations for point in history],
        "peak_jy": [short(point.peak) for point in history],
        "threshold_jy": [short(point.threshold) for point in history],
        "noise_jy": [short(point.noise) for point in history],
    }


def strict(value: Any) -> Any:
    """Return `value` in JSON's own types, with None for NaN and infinity."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
