"""Our own gridder as a measurement.

The forward operator is `Imager`'s prediction, and the adjoint its weighted gridding. Whatever else
acts between the sky and the visibilities belongs in that pair.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np
from numpy.polynomial import chebyshev

from polclean.engine import InMemory, Observation, StokesPsfs, Storage
from polclean.engine.interface import Array
from polclean.engine.sky.interpolation import Stencils
from polclean.engine.sky.model import SkyModel
from polclean.pipeline.execution.storage import kept
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.measurements.base import Measurement, Model, peak_of
from polclean.pipeline.measurements.crew import Crew
from polclean.visibilities import Imager, Residual
from polclean.visibilities.gridding import SINGLE_ACCURACY
from polclean.visibilities.imaging import Prediction, Term
from polclean.visibilities.misfit.census import Census
from polclean.visibilities.points import Points, is_quicker

#: Single precision holds no more than this range below the dirty peak, so no σ is taken as less.
_DYNAMIC_RANGE = 1e6
#: The gridder is allowed errors of this part of σ. Its worst pixels have about a tenth of that.
_TOLERATED = 0.4
#: The loosest accuracies: of a model's visibilities, and of the image of what they leave.
_LOOSEST_MODEL, LOOSEST_RESIDUAL = 1e-4, 1e-3
#: A term with no mean over its plane shows in the image at a tenth of its flux at most. So one of
#: this many σ can be left out.
_UNSEEN = 2.0
#: Frequencies that interpolate a plane's spectrum, to 1e-5 if it turns as far as the plane holds.
_NODES = 8
_T = TypeVar("_T")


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
    def __init__(
        self, storage: Storage | None = None, averaged: int = 1, crew: Crew | None = None
    ) -> None:
        """So many planes will be `averaged`, which does not lower their rounding errors."""
        self._storage, self._range = storage or InMemory(), _DYNAMIC_RANGE / math.sqrt(averaged)
        self.crew = crew or Crew()
        #: The components of the start models.
        self.sky: SkyModel | None = None
        #: The σ that a plane's residuals are said to have, over the thermal one, if it is more.
        self.excess: dict[Plane, float] = {}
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

    def evened(self, plane: Plane, image: Array) -> Array:
        observation = self.observation(plane)
        if not observation.noise_map_is_relative:
            return image
        return image * np.nan_to_num(1 / np.asarray(observation.noise_map))

    def typical_psf(self, plane: Plane) -> Array:
        """One real PSF, where Q and U or a mosaic's pointings each have their own."""
        psf = self.observation(plane).psf
        psf = psf[len(psf) // 2].psf if isinstance(psf, list) else psf
        return np.real(psf.q if isinstance(psf, StokesPsfs) else np.asarray(psf))

    def psf_error(self, plane: Plane) -> float:
        return self._planes[plane].psf_error

    def first_residual(self, plane: Plane) -> Residual:
        data = self._planes[plane]
        if (model := data.observation.start_model) is None:
            return self._with_least_noise(data.dirty, plane)
        return self._measure(plane, Model(model, data.dirty.image, self.sky), data.peak)

    def residuals(
        self, models: Mapping[Plane, Model], wanted: Sequence[Plane]
    ) -> Iterator[Residual]:
        def measure(plane: Plane) -> Residual:
            data, model = self._planes[plane], models[plane]
            return self._measure(plane, model, peak_of(model.residual) + data.psf_error * data.left)

        return self.crew.map(measure, wanted)

    def census(self, models: Mapping[Plane, Model], with_total: bool = False) -> Census:
        """Of what the models leave of all their planes."""

        def take(plane: Plane) -> Census:
            data = self._planes[plane]
            return data.imager.census(self._prediction(data, models[plane]), with_total)

        return reduce(operator.add, self._released(self.crew.map(take, models)))

    def half_differences(self, models: Mapping[Plane, Model], draws: int) -> Iterator[list[Array]]:
        """For each plane, so many images with its errors and without its sky."""

        def make(plane: Plane) -> list[Array]:
            data = self._planes[plane]
            images = data.imager.half_differences(self._prediction(data, models[plane]), draws)
            return [self.evened(plane, image) for image in images]

        return self._released(self.crew.map(make, models))

    def _released(self, results: Iterator[_T]) -> Iterator[_T]:
        for result in results:
            yield result
            self._storage.release()

    def regrid(self, removed: Callable[[Plane], Prediction] | None = None) -> None:
        """Make the dirty images again, from data that have changed or are to lose these models."""

        def make(plane: Plane) -> Residual:
            data = self._planes[plane]
            if removed:
                data.imager.remove(removed(plane))
            return data.imager.residual(None, accuracy_for(data.psf_error))

        made = self.crew.map(make, self.planes)
        for (plane, data), dirty in zip(self._planes.items(), made, strict=True):
            before = data.observation.dirty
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

    def _measure(self, plane: Plane, model: Model, expected_peak: float) -> Residual:
        """Grid no more accurately than the noise can show, since accuracy costs time."""
        data = self._planes[plane]
        error = max(SINGLE_ACCURACY * data.peak, _TOLERATED * (data.noise or 0.0) / 40)
        accuracy = np.clip(error / (expected_peak or error), SINGLE_ACCURACY, LOOSEST_RESIDUAL)
        residual = data.imager.residual(self._prediction(data, model), float(accuracy))
        data.left, data.noise = peak_of(residual.image), residual.noise
        return self._with_least_noise(residual, plane)

    def _prediction(self, data: _Data, model: Model) -> Prediction | None:
        if model.image is None:
            return None
        error = _TOLERATED * (data.noise or 0.0)
        of_model = float(np.clip(error / data.peak, 0.1 / _DYNAMIC_RANGE, _LOOSEST_MODEL))
        if of_model > SINGLE_ACCURACY / 4:  # That is not worth double precision.
            of_model = max(of_model, SINGLE_ACCURACY)
        image, terms, points = model.image, list[Term](), None
        if model.sky:
            hz, width = data.observation.frequency or 0.0, data.observation.bandwidth or 0.0
            least = _UNSEEN * (data.noise or data.peak / _DYNAMIC_RANGE)
            sky, imager = model.sky, data.imager
            # Single precision leaves the sums no more accurate than the gridder is.
            if of_model >= SINGLE_ACCURACY and is_quicker(
                len(sky.points), imager.size, imager.grid
            ):
                image, sky, points = _without_points(
                    sky, image, (hz, width), imager.channels, least
                )
            if len(sky.components):
                image, terms = within_plane(sky, image, (hz, width), imager.channels, least)
        return Prediction(image, terms, points, of_model)

    def _with_least_noise(self, residual: Residual, plane: Plane) -> Residual:
        if residual.noise is None:
            return residual
        noise = max(residual.noise, self._planes[plane].peak / self._range)
        return replace(residual, noise=noise * self.excess.get(plane, 1))


def accuracy_for(psf_error: float) -> float:
    """That of a dirty image which major cycles will correct, as they do the errors of the PSF."""
    return float(np.clip(psf_error / 4, SINGLE_ACCURACY, LOOSEST_RESIDUAL))


def _without_points(
    sky: SkyModel,
    model: Array,
    plane: tuple[float, float],
    channels: tuple[Array, Array],
    least: float,
) -> tuple[Array, SkyModel, Points]:
    """Return what else a model has, as an image and as components; and its points."""
    is_point = sky.components["fwhm"] == 0
    own, others = (replace(sky, components=sky.components[at]) for at in (is_point, ~is_point))
    allowed = model != 0
    rest = model - own.draw(own.at_sites(*plane), allowed, model.dtype)
    if np.abs(rest[allowed]).sum() < least / 100:
        rest = np.zeros_like(rest)
    stencils = Stencils(own.points, allowed, len(allowed))
    fluxes = np.array([own.at_sites(*channel) for channel in zip(*channels, strict=True)])
    profiles = stencils.profiles[:, :, 0]
    return rest, others, Points(own.points, stencils.corners, profiles, channels[0], fluxes)


def within_plane(
    sky: SkyModel,
    model: Array,
    plane: tuple[float, float],
    channels: tuple[Array, Array],
    least: float,
) -> tuple[Array, list[Term]]:
    """Return a model's mean over some channels, and the terms that give it their spectrum.

    The model is of a `plane` with this frequency and width. `channels` are frequencies and widths.
    A term whose components add up to less than `least` Jy is left out.
    """
    (hz, widths), terms = channels, []
    if len(hz) == 1:
        values, factors = sky.at_sites(hz[0], widths[0])[None], np.ones((1, 1))
    else:
        middle, half = (hz[-1] + hz[0]) / 2, (hz[-1] - hz[0]) / 2
        nodes = chebyshev.chebpts1(_NODES)
        values = np.array([sky.at_sites(middle + half * node, widths.mean()) for node in nodes])
        to_channels = chebyshev.chebvander((hz - middle) / half, _NODES - 1)
        factors, upper = np.linalg.qr(to_channels)  # The first is constant.
        scale = factors[0, 0]
        values = scale * upper @ np.linalg.solve(chebyshev.chebvander(nodes, _NODES - 1), values)
        factors = factors / scale
    values[0] -= sky.at_sites(*plane)
    for fluxes, own in zip(values[1:], factors.T[1:], strict=True):
        if np.abs(fluxes).sum() > least:
            terms.append(Term(sky.draw(fluxes, model != 0, model.dtype), hz, own))
    return sky.added_to(model, values[0]) if np.abs(values[0]).sum() > least / 100 else model, terms


def response_of(psf: list[Array]) -> Array | StokesPsfs:
    """Put what `Imager.psf` gives in the engine's terms."""
    return psf[0] if len(psf) == 1 else StokesPsfs(*psf)
