"""Complex CLEAN on arrays. Nothing here knows of files, units or printing."""

from polclean.engine.beam import Gaussian, fit_beam
from polclean.engine.cleaning import clean, clean_joined, clean_plane
from polclean.engine.cost import memory_needed
from polclean.engine.data import CleanResult, InMemory, Observation, Pointing, Progress, Storage
from polclean.engine.jit import needs_compiling
from polclean.engine.restoring import change_beam, convolve, restore

__all__ = [
    "CleanResult",
    "Gaussian",
    "InMemory",
    "Observation",
    "Pointing",
    "Progress",
    "Storage",
    "change_beam",
    "clean",
    "clean_joined",
    "clean_plane",
    "convolve",
    "fit_beam",
    "memory_needed",
    "needs_compiling",
    "restore",
]
