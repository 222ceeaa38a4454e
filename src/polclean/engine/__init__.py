"""Complex CLEAN on arrays. Nothing here knows of files, units or printing."""

from polclean.engine.algorithms.faraday.maps import FaradayMaps, RestoredChannel, map_depths
from polclean.engine.cleaning import clean, clean_joined, clean_plane, faraday_maps
from polclean.engine.deprecated import Sitting, Snapshot, Team
from polclean.engine.instrument.beam import Gaussian, fit_beam
from polclean.engine.instrument.restoring import change_beam, convolve, restore
from polclean.engine.interface import (
    CleanResult,
    Observation,
    Pointing,
    Progress,
    StokesPsfs,
)
from polclean.engine.jit import needs_compiling
from polclean.engine.memory import memory_needed
from polclean.engine.significance.missing_data import padding
from polclean.engine.sky.band import Band
from polclean.engine.storage import InMemory, Storage

__all__ = [
    "Band",
    "CleanResult",
    "FaradayMaps",
    "Gaussian",
    "InMemory",
    "Observation",
    "Pointing",
    "Progress",
    "RestoredChannel",
    "Sitting",
    "Snapshot",
    "StokesPsfs",
    "Storage",
    "Team",
    "change_beam",
    "clean",
    "clean_joined",
    "clean_plane",
    "convolve",
    "faraday_maps",
    "fit_beam",
    "map_depths",
    "memory_needed",
    "needs_compiling",
    "padding",
    "restore",
]
