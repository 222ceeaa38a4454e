"""From cleaned channels of Stokes I to a map of the spectral index α, where I ∝ ν^α.

Each pixel is fitted with I0 · exp(αx + βx²), for x = ln(ν/ν0). So α is the slope at ν0. The
exponent gets higher terms where the data need them, as near the null of a primary beam.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from polclean.engine.algorithms.faraday.maps import RestoredChannel, gather
from polclean.engine.interface import Array
from polclean.engine.storage import Storage
from polclean.engine.workspace import Workspace

#: A pixel has an index if the mean of its channels is this many σ, and is in the model.
DETECTION = 5.0
#: The rms of β before the data are seen. It decides only where they cannot, as in a narrow band.
#: That of each higher term is this many times the one before.
_CURVATURE = 3.0
#: A higher term is taken where it stands at this many σ.
_MOST_TERMS, _NEEDED = 6, 3.0
_STEPS = 12
#: Values that are fitted together.
_TOGETHER = 1 << 20


@dataclass(frozen=True)
class IndexMaps:
    #: NaN where Stokes I is not detected.
    alpha: Array
    alpha_error: Array
    #: β; and ln I0, with its error.
    curvature: Array
    log_total: Array
    log_total_error: Array
    #: σ of the channels' mean at the most sensitive pixel, in Jy/beam.
    noise: float


def map_indices(
    logs: Array,
    noises: Sequence[float],
    channels: Iterable[RestoredChannel],
    storage: Storage | None,
) -> IndexMaps:
    """`logs` are each channel's x, and `noises` its σ in Jy/beam."""
    weights = (min(noises) / np.asarray(noises, float)) ** 2
    noise, weights = min(noises) / math.sqrt(weights.sum()), weights / weights.sum()
    with Workspace(1, storage) as space:
        images, shares, total, modelled = gather(channels, weights, noise, space)
        mean = sum(image * share for image, share in zip(images, shares, strict=True))
        found = np.flatnonzero((mean > DETECTION * np.sqrt(total)) & modelled)
        maps = np.full((5, *total.shape), np.nan, total.dtype)
        for at in np.array_split(found, 1 + len(found) * len(logs) // _TOGETHER):
            pixels = np.unravel_index(at, total.shape)
            values, own = (
                np.array([a[pixels] for a in some], float).T for some in (images, shares)
            )
            terms, errors = fit_spectra(values, own, logs)
            level, alpha, curvature = terms.T[:3]
            maps[:, pixels[0], pixels[1]] = (
                alpha,
                errors[:, 1],
                curvature,
                level + math.log(noise),
                errors[:, 0],
            )
            space.storage.release()
    return IndexMaps(maps[0], maps[1], maps[2], maps[3], maps[4], noise)


def fit_spectra(values: Array, weights: Array, logs: Array) -> tuple[Array, Array]:
    """Fit [pixel, channel], whose `weights` are 1/σ² and whose means are positive.

    Return the terms of the exponent from ln I0 on, and the errors of the first two.
    """
    most = min(len(np.unique(logs)), _MOST_TERMS)
    terms = np.zeros((len(values), min(most, 3)))
    terms[:, 0] = np.log((weights * values).sum(axis=1) / weights.sum(axis=1))
    trial, errors, misfit = _improve(terms, values, weights, logs)
    found = np.pad(trial, [(0, 0), (0, _MOST_TERMS - trial.shape[1])])
    while trial.shape[1] < most:
        trial, own, lower = _improve(np.pad(trial, [(0, 0), (0, 1)]), values, weights, logs)
        at = lower < misfit - _NEEDED**2
        found[at, : trial.shape[1]], errors[at], misfit[at] = trial[at], own[at], lower[at]
    return found, errors


def _improve(
    terms: Array, values: Array, weights: Array, logs: Array
) -> tuple[Array, Array, Array]:
    """Gauss-Newton on the logarithm's polynomial. Return its terms, two errors, and χ²."""
    powers = np.vander(logs, terms.shape[1], increasing=True)
    prior = np.diag([1e-12, 1e-12, *_CURVATURE ** (-2.0 * np.arange(1, len(powers.T) - 1))])
    reach, products = np.abs(powers).max(axis=0), powers[:, :, None] * powers[:, None]
    for _ in range(_STEPS):
        model = np.exp(terms @ powers.T)
        normal = np.tensordot(weights * model**2, products, 1) + prior
        gradient = (weights * model * (values - model)) @ powers - terms @ prior
        step = np.linalg.solve(normal, gradient[..., None])[..., 0]
        # No step changes a channel by more than a factor of e.
        terms = terms + step / np.maximum(np.abs(step) @ reach, 1)[:, None]
    misfit = (weights * (values - np.exp(terms @ powers.T)) ** 2).sum(axis=1)
    return terms, np.sqrt(np.linalg.inv(normal)[:, [0, 1], [0, 1]]), misfit
