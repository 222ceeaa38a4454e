"""What the driver of major cycles asks of whoever makes the residual."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polclean.engine import Observation
from polclean.engine.interface import Array
from polclean.engine.significance.noise import robust_sigma
from polclean.engine.sky.model import SkyModel
from polclean.pipeline.inputs.input_set import Plane
from polclean.visibilities import Residual


@dataclass(frozen=True)
class Model:
    """One plane's model."""

    #: In Jy/pixel. None is an empty one.
    image: Array | None
    #: The residual that it leaves, as far as that is known.
    residual: Array
    #: The components that give it a spectrum within the plane.
    sky: SkyModel | None = None
    #: The iterations that have made it.
    iterations: int = 0


class Measurement(ABC):
    """An instrument's view of some planes. It knows nothing of cycles or products."""

    #: True once it will measure no other model, so that the last one has to stay.
    has_ended = False

    @abstractmethod
    def observation(self, plane: Plane) -> Observation:
        """The response, the mask and σ(x,y), with the start model.

        Its `dirty` is blank where there are no data.
        """

    @abstractmethod
    def first_residual(self, plane: Plane) -> Residual:
        """What the start model leaves."""

    @abstractmethod
    def psf_error(self, plane: Plane) -> float:
        """A first guess at how far the true response is from the PSF, as a part of its peak."""

    @abstractmethod
    def residuals(
        self, models: Mapping[Plane, Model], wanted: Sequence[Plane]
    ) -> Iterator[Residual]:
        """Yield what the `wanted` planes' models leave. `models` has those of all planes."""

    def evened(self, plane: Plane, image: Array) -> Array:
        """A residual scaled to the noise of its best pixel, if the measurement itself is uneven."""
        return image

    def has_wide_psf(self, plane: Plane) -> bool:
        """Whether the PSF has every sidelobe that can fall within the image."""
        return True

    def fall_back(self, planes: Sequence[Plane]) -> bool:
        """Give these planes a more cautious response, and return whether there is one."""
        return False

    def settle(self, models: Mapping[Plane, Model]) -> None:  # noqa: B027
        """Take the final models, which need not be the last that were measured."""


class ImageResidual(Residual):
    """That of an imager which tells nothing of its visibilities. The misfit is Σ|R|²."""


def of_image(image: Array) -> ImageResidual:
    return ImageResidual(image, None, float(np.nansum(np.square(np.abs(image), dtype=float))))


def scatter(image: Array) -> float:
    """σ from the median of an image. It is 0 where there are no data, and nowhere blank."""
    step = 1 + min(image.shape) // 256
    power = np.abs(image[::step, ::step]).ravel() ** 2
    return robust_sigma(power[power > 0] if power.any() else power, 1 + np.iscomplexobj(image))


def peak_of(image: Array, mask: Array | None = None) -> float:
    inside = True if mask is None else mask != 0
    peak = float(np.fmax.reduce(np.abs(image), axis=None, initial=0.0, where=inside))
    return peak if np.isfinite(image).any() else math.nan
