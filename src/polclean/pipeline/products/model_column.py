"""From a run's model image to its measurement sets' model column."""

from typing import Any, cast

import numpy as np

from polclean.errors import PolcleanError
from polclean.pipeline.inputs import component_tables
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.pipeline.inputs.visibilities import VisibilityInputs
from polclean.pipeline.measurements.visibilities import within_plane
from polclean.pipeline.off_axis import leakage
from polclean.pipeline.progress import Reporter, Stage
from polclean.visibilities import least_memory, save_model
from polclean.visibilities.imaging import Prediction, Term

#: What a model's spectrum may be wrong by, as a part of the flux of its components.
_NEGLIGIBLE = 1e-5


class _SavedSky:
    """A run's sky in each plane, from its products. Components give it a spectrum within that."""

    def __init__(self, summary: dict[str, Any], observations: Observations) -> None:
        self._observations, inputs = observations, cast(VisibilityInputs, observations.inputs)
        self._leakage = leakage.pattern_of(inputs, summary.get("leakage"))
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
            stokes: observations.seen(component_tables.read(products[key], inputs.header))
            for stokes, key in component_tables.KEYS.items()
            if key in products
        }

    def in_plane(self, index: int) -> dict[str, Prediction]:
        """Of I, QU and V, with the primary beam and the leakage."""
        band, whole = self.selection.bands[index], {}
        channel, own = index, band.equivalent
        if self._inputs.working:
            channel, own = 0, (self._inputs.selection.bands[0].centre, 0.0)
        for plane in (plane for plane in self._planes if plane.channel == channel):
            with Reader() as reader:
                image = reader.compose(dict.fromkeys("IQUV", self._source), *plane)
            if (gain := self._observations.of_model(plane)) is not None:
                image = image * gain
            terms: list[Term] = []
            if sky := self._skies.get(plane.stokes):
                least = _NEGLIGIBLE * float(np.abs(sky.at_sites(sky.reference)).sum())
                image, terms = within_plane(
                    sky, image, own, self.selection.channels_of(band), least
                )
            whole[plane.stokes] = Prediction(image, terms)
        if self._leakage and {"I", "QU"} <= whole.keys():
            whole["QU"] = self._leakage.added_to(whole["QU"], whole["I"].image, band.equivalent[0])
        return whole


def save_model_of(
    summary: dict[str, Any],
    observations: Observations,
    spare: int,
    threads: int,
    reporter: Reporter,
) -> None:
    """A plane that is flagged or has failed leaves the column as it was."""
    inputs = cast(VisibilityInputs, observations.inputs)
    try:
        sky = _SavedSky(summary, observations)
        warnings = save_model(
            sky.selection,
            inputs.layout,
            sky.in_plane,
            least_memory(inputs.grid) + spare,
            threads,
            lambda step, done: reporter.advance(Stage(step, done)),
        )
    except PolcleanError as error:  # An InputError would say that nothing was written.
        raise PolcleanError(
            f"The products are written, but not the model column: {error} "
            "Run again with `resume` to save it."
        ) from None
    for warning in warnings:
        reporter.warn(warning)
    reporter.say(f"Saved the model in MODEL_DATA of {inputs.name}.")
