"""Inputs to planes to the engine to products and a summary, in this process or on Dask."""

from polclean.pipeline.inputs import Inputs, Plane, find_inputs
from polclean.pipeline.observing import Observations
from polclean.pipeline.reporting import RunProgress
from polclean.pipeline.runner import run_with
from polclean.pipeline.staging import Staging
from polclean.pipeline.summary import read_summary, troubled

__all__ = [
    "Inputs",
    "Observations",
    "Plane",
    "RunProgress",
    "Staging",
    "find_inputs",
    "read_summary",
    "run_with",
    "troubled",
]
