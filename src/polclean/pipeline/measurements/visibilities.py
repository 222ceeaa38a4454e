"""Our own gridder as a measurement.

The forward operator is `Imager`'s prediction, and the adjoint its weighted gridding. Whatever else
acts between the sky and the visibilities belongs in that pair.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polclean.engine import InMemory, Observation, StokesPsfs, Storage
from polclean.engine.interface import Array
from polclean.pipeline.execution.storage import kept
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.measurements.base import Measurement, Model, peak_of
from polclean.visibilities import Imager, Residual
from polclean.visibilities.gridding import SINGLE_ACCURACY

#: Single precision holds no more than this range below the dirty peak, so no σ is taken as less.
_DYNAMIC_RANGE = 1e6
#: The gridder is allowed errors of this part of σ. Its worst pixels have about a tenth of that.
_TOLERATED = 0.4
#: The loosest accuracies: of a model's visibilities, and of the image of what they leave.
_LOOSEST_MODEL, _LOOSEST_RESIDUAL = 1e-4, 1e-3


@dataclass
class _Data:
    imager: Imager
    #: With the dirty image, and the PSF that the minor cycles use.
    observation: Observation
    dirty: Residual
    psf_error: float

    def __post_init__(self) -> None:
        #: The peak of the dirty image; and the peak and the σ of the latest residual.
        self.peak = self.left = peak_of(self.dirty.image)
        self.noise = self.dirty.noise


class Visibilities(Measurement):
    def __init__(self, storage: Storage | None = None) -> None:
        self._storage = storage or InMemory()
        self._planes: dict[Plane, _Data] = {}

    def add(
        self, plane: Plane, imager: Imager, observation: Observation, dirty: Residual, error: float
    ) -> None:
        """Take in a plane. `error` is how far its response departs from its PSF."""
        if (model := observation.start_model) is not None:
            model = np.nan_to_num(model).astype(dirty.image.dtype)
        observation = replace(observation, start_model=model)
        self._planes[plane] = _Data(imager, *kept(self._storage, (observation, dirty)), error)

    @property
    def planes(self) -> list[Plane]:
        return list(self._planes)

    def imager(self, plane: Plane) -> Imager:
        return self._planes[plane].imager

    def observation(self, plane: Plane) -> Observation:
        return self._planes[plane].observation

    def psf_error(self, plane: Plane) -> float:
        return self._planes[plane].psf_error

    def first_residual(self, plane: Plane) -> Residual:
        data = self._planes[plane]
        if (model := data.observation.start_model) is None:
            return _with_least_noise(data.dirty, data)
        return self._measure(data, Model(model, data.dirty.image), data.peak)

    def residuals(
        self, models: Mapping[Plane, Model], wanted: Sequence[Plane]
    ) -> Iterator[Residual]:
        for plane in wanted:
            data, model = self._planes[plane], models[plane]
            yield self._measure(data, model, peak_of(model.residual) + data.psf_error * data.left)

    def regrid(self) -> None:
        """Make the dirty images again, from data that have changed."""
        for plane, data in self._planes.items():
            dirty, before = data.imager.residual(), data.observation.dirty
            image = np.where(np.isnan(before), before, dirty.image)
            images = kept(self._storage, (replace(data.observation, dirty=image), dirty))
            self._planes[plane] = _Data(data.imager, *images, data.psf_error)
            self._storage.release()

    def describe(self, plane: Plane) -> dict[str, Any]:
        """Return the summary's account of a plane's samples."""
        imager = self.imager(plane)
        return {
            "visibilities": imager.samples,
            "streamed": imager.streams,
            "gridding_seconds": round(imager.gridding_seconds, 3),
        }

    def _measure(self, data: _Data, model: Model, expected_peak: float) -> Residual:
        """Grid no more accurately than the noise can show, since accuracy costs time."""
        error = _TOLERATED * (data.noise or 0.0)
        of_model = float(np.clip(error / data.peak, 0.1 / _DYNAMIC_RANGE, _LOOSEST_MODEL))
        if of_model > SINGLE_ACCURACY / 4:  # That is not worth double precision.
            of_model = max(of_model, SINGLE_ACCURACY)
        error = max(SINGLE_ACCURACY * data.peak, error / 40)
        of_residual = np.clip(error / (expected_peak or error), SINGLE_ACCURACY, _LOOSEST_RESIDUAL)
        residual = data.imager.residual(model.image, float(of_residual), of_model)
        data.left, data.noise = peak_of(residual.image), residual.noise
        return _with_least_noise(residual, data)


def response_of(psf: list[Array]) -> Array | StokesPsfs:
    """Put what `Imager.psf` gives in the engine's terms."""
    return psf[0] if len(psf) == 1 else StokesPsfs(*psf)


def _with_least_noise(residual: Residual, data: _Data) -> Residual:
    if residual.noise is None:
        return residual
    return replace(residual, noise=max(residual.noise, data.peak / _DYNAMIC_RANGE))
