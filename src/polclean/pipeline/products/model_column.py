"""From a run's model image to its measurement sets' model column."""

from typing import Any

from polclean.engine.interface import Array
from polclean.errors import PolcleanError
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.pipeline.inputs.visibilities import VisibilityInputs
from polclean.pipeline.progress import Reporter, Stage
from polclean.visibilities import least_memory, save_model


def save_model_of(
    summary: dict[str, Any], inputs: VisibilityInputs, spare: int, threads: int, reporter: Reporter
) -> None:
    """A plane that is flagged or has failed leaves the column as it was."""
    cleaned = [""] * inputs.header.nchan
    for record in summary["planes"]:
        cleaned[record["channel"]] += record["stokes"] * (record["stop_reason"] != "blank")
    try:
        source = Source.open(summary["products"]["model"])
        with Reader() as reader:

            def models(channel: int) -> dict[str, Array]:
                return {name: reader.read(source, channel, name) for name in cleaned[channel]}

            warnings = save_model(
                inputs.selection,
                inputs.grid,
                models,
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
