"""Visibilities: reading, selecting, weighting and gridding them. Nothing here deconvolves."""

from polclean.visibilities.bands import Subband
from polclean.visibilities.grid import Coverage, Grid, choose_grid
from polclean.visibilities.imaging import Imager, Residual, least_memory
from polclean.visibilities.ms.model_column import check_model_column, save_model
from polclean.visibilities.selection import Selection, is_visibilities, open_visibilities

__all__ = [
    "Coverage",
    "Grid",
    "Imager",
    "Residual",
    "Selection",
    "Subband",
    "check_model_column",
    "choose_grid",
    "is_visibilities",
    "least_memory",
    "open_visibilities",
    "save_model",
]
