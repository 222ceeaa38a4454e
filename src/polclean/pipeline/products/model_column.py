"""From a run's model image to its measurement sets' model column."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from polclean.engine.interface import Array
from polclean.errors import PolcleanError
from polclean.pipeline.inputs import component_tables
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.pipeline.inputs.visibilities import VisibilityInputs
from polclean.pipeline.measurements.visibilities import within_plane
from polclean.pipeline.progress import Reporter, Stage
from polclean.visibilities import least_memory, save_model
from polclean.visibilities.imaging import Term

#: What a model's spectrum may be wrong by, as a part of the flux of its components.
_NEGLIGIBLE = 1e-5


class _Prediction:
    """A run's sky in each plane, from its products. Components give it a spectrum within that."""

    def __init__(self, summary: dict[str, Any], inputs: VisibilityInputs) -> None:
        products, self.selection, self._inputs = summary["products"], inputs.selection, inputs
        if inputs.working:
            self.selection = inputs.selection.in_planes(inputs.working.polarised)
        self._source = Source.open(products["model"])
        self._planes = [
            Plane(record["channel"], record["stokes"])
            for record in summary["planes"]
            if record["stop_reason"] != "blank"
        ]
        self._skies = {
            stokes: component_tables.read(products[key], inputs.header)
            for stokes, key in component_tables.KEYS.items()
            if key in products
        }
        self._drawn = functools.lru_cache(1)(self._draw)

    def models(self, index: int) -> dict[str, Array]:
        return {name: image for name, (image, _) in self._drawn(index).items()}

    def terms(self, index: int) -> dict[str, list[Term]]:
        return {name: terms for name, (_, terms) in self._drawn(index).items()}

    def _draw(self, index: int) -> dict[str, tuple[Array, list[Term]]]:
        band, found = self.selection.bands[index], {}
        channel, own = index, band.equivalent
        if self._inputs.working:
            channel, own = 0, (self._inputs.selection.bands[0].centre, 0.0)
        for plane in (plane for plane in self._planes if plane.channel == channel):
            with Reader() as reader:
                image = reader.compose(dict.fromkeys("IQUV", self._source), *plane)
            terms: list[Term] = []
            if sky := self._skies.get(plane.stokes):
                least = _NEGLIGIBLE * float(np.abs(sky.at_sites(sky.reference)).sum())
                image, terms = within_plane(
                    sky, image, own, self.selection.channels_of(band), least
                )
            for name, part in zip(plane.parameters, (np.real, np.imag), strict=False):
                found[name] = part(image), [replace(one, image=part(one.image)) for one in terms]
        return found


def save_model_of(
    summary: dict[str, Any], inputs: VisibilityInputs, spare: int, threads: int, reporter: Reporter
) -> None:
    """A plane that is flagged or has failed leaves the column as it was."""
    try:
        prediction = _Prediction(summary, inputs)
        warnings = save_model(
            prediction.selection,
            inputs.grid,
            prediction.models,
            least_memory(inputs.grid) + spare,
            threads,
            lambda step, done: reporter.advance(Stage(step, done)),
            prediction.terms,
        )
    except PolcleanError as error:  # An InputError would say that nothing was written.
        raise PolcleanError(
            f"The products are written, but not the model column: {error} "
            "Run again with `resume` to save it."
        ) from None
    for warning in warnings:
        reporter.warn(warning)
    reporter.say(f"Saved the model in MODEL_DATA of {inputs.name}.")
