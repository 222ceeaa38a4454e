"""From cleaned channels of Stokes I to a map of the spectral index α, where I ∝ ν^α.

Each pixel is fitted with I0 · exp(αx + βx²), for x = ln(ν/ν0). So α is the slope at ν0. The
exponent gets higher terms where the data need them, as near the null of a primary beam.

A spectrum that was divided by a model of the beam has that model's errors, which grow towards its
edge and so with frequency. They are fitted too, each with a prior, and so are in the error of α.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from polclean.engine.algorithms.faraday.maps import RestoredChannel, gather
from polclean.engine.interface import Array
from polclean.engine.storage import Storage, stored
from polclean.engine.workspace import Workspace

#: A pixel has an index if the mean of its channels is this many σ, and is in the model.
DETECTION = 5.0
#: The rms of β before the data are seen. It decides only where they cannot, as in a narrow band.
#: That of each higher term is this many times the one before.
_CURVATURE = 3.0
#: A higher term is taken where it stands at this many σ.
_MOST_TERMS, _NEEDED = 6, 3.0
#: The rms of β for the sky alone, with no beam in its spectrum.
_SKY_CURVATURE = 0.5
#: The errors of a beam's model: of its width, as a part of it; of the same in one channel alone;
#: and of its far wings, as a part of its peak.
WIDTH_ERROR, _RIPPLE, _WINGS = 0.01, 0.003, 0.02
_STEPS = 12
#: Values that are fitted together.
_TOGETHER = 1 << 20


@dataclass(frozen=True)
class IndexMaps:
    #: NaN where Stokes I is not detected.
    alpha: Array
    alpha_error: Array
    #: The fit that takes the beam's model as exact, since its errors cancel in P/I: α and β,
    #: and ln I0.
    slope: Array
    slope_error: Array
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
        gains = []

        def keeping_gains() -> Iterator[RestoredChannel]:
            for channel in channels:
                if channel.gain is not None:
                    gains.append(stored(channel.gain, space.storage))
                yield channel

        images, shares, total, modelled = gather(keeping_gains(), weights, noise, space)
        mean = sum(image * share for image, share in zip(images, shares, strict=True))
        found = np.flatnonzero((mean > DETECTION * np.sqrt(total)) & modelled)
        maps = np.full((7, *total.shape), np.nan, total.dtype)
        for at in np.array_split(found, 1 + len(found) * len(logs) // _TOGETHER):
            pixels = np.unravel_index(at, total.shape)
            values, own, gain = (
                np.array([a[pixels] for a in some], float).T for some in (images, shares, gains)
            )
            terms, errors = of_sky = fit_spectra(values, own, logs)
            if len(gains) == len(logs):
                of_sky = fit_spectra(values, own, logs, gain)
            maps[:, pixels[0], pixels[1]] = (
                *(part[:, 1] for part in (*of_sky, terms, errors)),
                terms[:, 2],
                terms[:, 0] + math.log(noise),
                errors[:, 0],
            )
            space.storage.release()
    return IndexMaps(maps[0], maps[1], maps[2], maps[3], maps[4], maps[5], maps[6], noise)


def fit_spectra(
    values: Array, weights: Array, logs: Array, gains: Array | None = None
) -> tuple[Array, Array]:
    """Fit [pixel, channel], whose `weights` are 1/σ² and whose means are positive.

    `gains` is the model of the beam that they were divided by. Return the terms of the exponent
    from ln I0 on, and the errors of the first two.
    """
    most, mean = min(len(np.unique(logs)), _MOST_TERMS), np.average(values, 1, weights)
    faults, curvature = np.zeros((1, len(logs), 0)), _CURVATURE
    if gains is not None:
        faults, curvature = _faults_of_beam(gains, logs), _SKY_CURVATURE
        ripple = faults[..., 0] * _RIPPLE / WIDTH_ERROR * mean[:, None]
        weights = weights / (1 + weights * ripple**2)
    skip, count = faults.shape[2], min(most, 3)
    found, errors = np.zeros((len(values), _MOST_TERMS)), np.zeros((len(values), 2))
    trial, misfit = np.zeros((len(values), skip + count - 1)), np.full(len(values), np.inf)
    trial[:, skip:][:, :1] = np.log(mean)[:, None]
    for terms in range(count, most + 1):
        powers = np.broadcast_to(np.vander(logs, terms, True), (*faults.shape[:2], terms))
        rms = [*[1] * skip, 1e6, 1e6, *curvature * _CURVATURE ** np.arange(terms - 2)]
        trial, own, lower = _improve(
            np.pad(trial, [(0, 0), (0, 1)]),
            values,
            weights,
            np.concatenate([faults, powers], axis=2),
            np.array(rms) ** -2.0,
        )
        at = (lower < misfit - _NEEDED**2) | (terms == count)
        found[at, :terms], errors[at], misfit[at] = (
            trial[at, skip:],
            own[at, skip : skip + 2],
            lower[at],
        )
    return found, errors


def _faults_of_beam(gains: Array, logs: Array) -> Array:
    """[pixel, channel, fault]: the change of ln(gain) by 1σ of each. The first is of the width."""
    gains, place = np.where(gains > 0, gains, 1).clip(max=1), logs / np.abs(logs).max()
    width = 2 * WIDTH_ERROR * np.log(gains)
    wings = _WINGS * (1 - gains) ** 2 / gains
    return np.stack([width, width * place, width * place**2, wings], axis=2)


def _improve(
    terms: Array, values: Array, weights: Array, basis: Array, prior: Array
) -> tuple[Array, Array, Array]:
    """Gauss-Newton on a logarithm that is linear in its terms. Return them, their errors, and χ².

    `basis` is [pixel or 1, channel, term], and `prior` each term's 1/σ².
    """
    reach, is_shared = np.abs(basis).max(axis=1), len(basis) == 1
    products = basis[0, :, :, None] * basis[0, :, None] if is_shared else None

    def drawn() -> Array:
        return np.exp(terms @ basis[0].T if is_shared else (basis @ terms[..., None])[..., 0])

    for _ in range(_STEPS):
        model = drawn()
        curve, slope = weights * model**2, weights * model * (values - model)
        if products is not None:
            normal, gradient = np.tensordot(curve, products, 1), slope @ basis[0]
        else:
            normal, gradient = (
                (basis * curve[..., None]).swapaxes(1, 2) @ basis,
                (slope[:, None] @ basis)[:, 0],
            )
        normal += np.diag(prior)
        step = np.linalg.solve(normal, (gradient - terms * prior)[..., None])[..., 0]
        # No step changes a channel by more than a factor of e.
        terms = terms + step / np.maximum((np.abs(step) * reach).sum(axis=1), 1)[:, None]
    misfit = (weights * (values - drawn()) ** 2).sum(axis=1) + terms**2 @ prior
    return terms, np.sqrt(np.diagonal(np.linalg.inv(normal), 0, 1, 2)), misfit
