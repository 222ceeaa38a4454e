"""tclean as a measurement: a model is written to imagename.model, and its residual read back."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from polclean.engine import Observation
from polclean.engine.array_checks import is_blank
from polclean.engine.interface import Array
from polclean.errors import InputError
from polclean.pipeline import Observations, Plane, Staging
from polclean.pipeline.execution.job import refuse_if_unusable
from polclean.pipeline.inputs.primary_beam import divided
from polclean.pipeline.inputs.sources import Reader
from polclean.pipeline.measurements.base import Measurement, Model, of_image
from polclean.pipeline.products import records, writing
from polclean.pipeline.products.restoration import Targets
from polclean.visibilities import Residual
from polclean_casa.imaging import Imager
from polclean_casa.masks import Mask
from polclean_casa.request import Request

#: How far tclean's gridder departs from any one PSF, as a part of its peak.
_GRIDDING_ERROR = 0.01


class Tclean(Measurement):
    """Flat-sky images are measured in the flat-noise frame, where one PSF serves all the field."""

    def __init__(
        self, request: Request, imager: Imager, mask: Mask, wide_psf: Path | None, error: float
    ) -> None:
        """`error` is the first guess at the error of tclean's own PSF."""
        self._request = request.with_settings(psf=wide_psf and str(wide_psf), mask=None)
        self._imager, self._mask, self._is_wide, self._error = imager, mask, bool(wide_psf), error
        self._images = Observations(self._request.going_on())
        self._reading = threading.Lock()
        #: The model images that tclean has last been given.
        self._measured: dict[Plane, Array | None] = {}

    def has_data(self, plane: Plane) -> bool:
        """A plane that cannot be read is reported when the images are restored."""
        try:
            refuse_if_unusable(observation := self.observation(plane))
        except InputError:
            return False
        return not is_blank(observation.dirty)

    def observation(self, plane: Plane) -> Observation:
        with self._reading, self._images as images, Reader() as reader:
            masks = [self._mask.plane(reader, plane.channel, name) for name in plane.parameters]
            return replace(images.for_engine(plane), mask=np.logical_or.reduce(masks))

    def first_residual(self, plane: Plane) -> Residual:
        with self._images as images:
            image, gain = images.dirty(*plane), images.flattening(plane)
        return of_image(image if gain is None else (image * gain).astype(image.dtype))

    def psf_error(self, plane: Plane) -> float:
        return _GRIDDING_ERROR if self._is_wide else self._error

    def has_wide_psf(self, plane: Plane) -> bool:
        return self._is_wide

    def residuals(
        self, models: Mapping[Plane, Model], wanted: Sequence[Plane]
    ) -> Iterator[Residual]:
        self._write(models)
        self._imager.major_cycle()
        return map(self.first_residual, wanted)

    def settle(self, models: Mapping[Plane, Model]) -> None:
        """The residual is made again, since tclean interpolates between a cube's channels."""
        if any(models[plane].image is not image for plane, image in self._measured.items()):
            self.residuals(models, ())

    def on_the_sky(self, plane: Plane, model: Model) -> tuple[Array, Array]:
        """Return a model and its residual as tclean's images hold them."""
        image = np.zeros_like(model.residual) if model.image is None else model.image
        with self._images as images:
            if (gain := images.flattening(plane)) is None:
                return image, model.residual
            image, start = divided(image, gain), images.start_model(*plane)
        if start is not None:
            np.copyto(image, np.nan_to_num(start), "same_kind", where=gain == 0)
        return image, divided(model.residual, gain)

    def _write(self, models: Mapping[Plane, Model]) -> None:
        """The expected residual goes in with the model, so that a kill leaves a matching pair."""
        images, settings = self._images, self._images.settings
        inputs, names = images.inputs, writing.product_names(settings, images.inputs)
        names = {key: names[key] for key in ("model", "residual")}
        with Staging(self._request.prefix) as staging:
            with images, writing.ProductWriter(staging.new, images, Targets(), names) as writer:
                for plane in inputs.planes(settings.stokes) + inputs.other_planes(settings.stokes):
                    if plane in models:
                        model, residual = self.on_the_sky(plane, models[plane])
                    else:
                        result = records.untouched(images.dirty(*plane), images.start_model(*plane))
                        model, residual = result.model, result.residual
                    record = plane._asdict() | {"beam": None, "restoring_beam": None}
                    writer.write(records.Finished(record, model, residual, model != 0))
            staging.commit()
        self._images = Observations(self._request.going_on())
        self._measured = {plane: model.image for plane, model in models.items()}
