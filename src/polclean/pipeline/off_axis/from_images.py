"""Taking leakage out of planes that have been cleaned with it.

An imager predicts from the model, and must find the leakage there. So unless the visibilities are
our own, only the restored images and the maps are corrected, as they are for the primary beam.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polclean import engine
from polclean.engine import Gaussian, Storage
from polclean.engine.interface import Array
from polclean.images import Beam
from polclean.pipeline import beams
from polclean.pipeline.execution.storage import kept
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.off_axis import leakage
from polclean.pipeline.off_axis.patterns import Pattern
from polclean.pipeline.products import total_intensity
from polclean.pipeline.products.records import Finished


class Correction:
    """It holds P and Stokes I until all channels have come."""

    def __init__(self, observations: Observations, storage: Storage, export: Beam | None) -> None:
        self._observations, self._storage, self._export = observations, storage, export
        self._inputs, self._settings = observations.inputs, observations.settings
        self._planes: dict[Plane, Finished] = {}
        self._pattern: Pattern | None = None
        self.account: leakage.Account = {"method": "images"}

    def hold(self, finished: Finished) -> None:
        self._planes[finished.plane] = replace(
            kept(self._storage, finished), record=finished.record
        )
        self._storage.release()

    def corrected(self) -> Iterator[Finished]:
        """Yield the planes that were held."""
        usable = [one for one in self._planes.values() if self._is_usable(one)]
        if not self._inputs.leakage:
            self.account = self._fit(sorted(usable, key=lambda one: one.plane))
        self._pattern = leakage.pattern_of(self._inputs, self.account)
        for one in self._planes.values():
            if self._pattern and self._is_usable(one):
                one = self._corrected(one)
            elif self._pattern and one.plane.stokes == "QU" and one.record["restoring_beam"]:
                one.record["warnings"].append("Stokes I is blank, so leakage is not taken out.")
            yield one
            self._storage.release()

    def leaked(self, kind: str, plane: Plane) -> Array | float:
        """What leakage has added to a plane's "model", "residual" or "image"."""
        one = self._planes.get(plane)
        if not (self._pattern and one and self._is_usable(one)):
            return 0.0
        if kind == "image":
            return self._restored(plane.channel, beams.from_record(one.record["restoring_beam"]))
        image = dict(zip(("model", "residual"), self._total(plane.channel), strict=True)).get(kind)
        return 0.0 if image is None else self._pattern.of(image, self._hz(plane.channel))

    def _corrected(self, one: Finished) -> Finished:
        assert one.image is not None
        one = replace(one, image=one.image - self.leaked("image", one.plane))
        if one.exported is not None:
            one.exported = one.exported - self._restored(one.plane.channel, self._export)
        if self._inputs.made:
            one.model = one.model - self.leaked("model", one.plane)
        return one

    def _restored(self, channel: int, beam: Beam | None) -> Array:
        assert self._pattern
        model, residual = (
            None if image is None else self._pattern.of(image, self._hz(channel))
            for image in self._total(channel)
        )
        return self._convolved(model, residual, self._in_pixels(beam, channel))

    def _convolved(self, model: Array | None, residual: Array | None, beam: Gaussian) -> Array:
        assert model is not None
        residual = np.zeros_like(model) if residual is None else residual
        return engine.restore(model, residual, beam, self._settings.threads)

    def _total(self, channel: int) -> tuple[Array, Array | None]:
        """Stokes I as a model and a residual. What a clean leaves leaks far below the noise."""
        if not self._inputs.total_intensity:
            return self._planes[Plane(channel, "I")].model, None
        image = np.nan_to_num(total_intensity.read(self._observations, channel))
        return np.zeros_like(image), image

    def _is_usable(self, one: Finished) -> bool:
        if one.plane.stokes != "QU" or not (
            one.record["noise_jy"] and one.record["restoring_beam"]
        ):
            return False
        total = self._planes.get(Plane(one.plane.channel, "I"))
        return bool(self._inputs.total_intensity or (total and total.record["noise_jy"]))

    def _hz(self, channel: int) -> float:
        return self._inputs.band_of(channel)[0] or 1e9

    def _in_pixels(self, beam: Beam | None, channel: int) -> Gaussian:
        assert beam
        return beams.to_pixels(beam, self._inputs.header, channel)

    def _fit(self, planes: list[Finished]) -> leakage.Account:
        def cleaned(one: Finished) -> leakage.CleanedChannel:
            self._storage.release()
            record, channel = one.record, one.plane.channel
            beam = self._in_pixels(beams.from_record(record["restoring_beam"]), channel)
            shape, is_relative = self._observations.noise_shape(
                one.plane, record.get("pointing_weights")
            )
            sigma = shape / np.nanmin(shape) * record["noise_jy"] if is_relative else shape
            band = self._hz(channel), self._inputs.band_of(channel)[1]
            of_p = np.zeros_like(one.model), one.image
            return leakage.CleanedChannel(*band, of_p, self._total(channel), sigma, beam)

        total = np.zeros(self._inputs.header.shape)
        for one in map(cleaned, some := planes[:: 1 + len(planes) // 8]):
            total += self._convolved(*one.total, one.beam) / len(some)
        noise = sum(one.record["noise_jy"] ** -2 for one in planes) ** -0.5 if planes else 1.0
        depths = self._settings.faraday_range
        return leakage.fit(self._inputs, total, noise, map(cleaned, planes), depths)
