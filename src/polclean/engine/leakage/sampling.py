"""The places of bright sources, and restored images' values there."""

import math

import numpy as np

from polclean.engine.instrument.beam import Gaussian
from polclean.engine.storage import Array

#: In σ: what joins the parts of one source, and the peak at which a leakage of 2% reaches the
#: noise.
_ISLAND, _BRIGHT = 10.0, 50.0
#: More sources than this cost time, and the fainter ones add little.
_MOST = 200


def bright_sources(total: Array, noise: float) -> Array:
    """The y and x of each island's peak. The parts of one galaxy are not independent."""
    from scipy import ndimage

    islands, _ = ndimage.label(total > _ISLAND * noise, np.ones((3, 3)))
    y, x = np.nonzero(islands)
    order = np.argsort(-total[y, x], kind="stable")
    peaks = order[np.sort(np.unique(islands[y, x][order], return_index=True)[1])][:_MOST]
    peaks = peaks[total[y[peaks], x[peaks]] > _BRIGHT * noise]
    return np.array([y[peaks], x[peaks]])


def restored_at(model: Array, beam: Gaussian, y: Array, x: Array) -> Array:
    """The model convolved with the beam, at these places. They may lie between pixels."""
    steps = np.arange(-(half := math.ceil(2.2 * beam.fwhm[0])), half + 1)
    rows, columns = (np.rint(one).astype(np.intp)[:, None] + steps for one in (y, x))
    weights = beam.at((rows - y[:, None])[..., None], (columns - x[:, None])[:, None])
    ny, nx = model.shape
    weights *= ((rows >= 0) & (rows < ny))[..., None] & ((columns >= 0) & (columns < nx))[:, None]
    values = model[rows.clip(0, ny - 1)[..., None], columns.clip(0, nx - 1)[:, None]]
    return (values * weights).sum(axis=(1, 2))
