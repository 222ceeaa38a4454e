"""What the spectrum of P says of a source, once that of Stokes I is divided out.

A thin source is then f exp(2i(χ + φ(λ² − λ0²))), where λ0² is the mean of its own weights. There
its angle and its depth are independent.
"""

from dataclasses import dataclass

import numpy as np

from polclean.engine.algorithms.faraday.maps import Survey
from polclean.engine.algorithms.faraday.sightlines import Peaks, Sightlines
from polclean.engine.sky.band import Band
from polclean.engine.storage import Array
from polclean.engine.workspace import Workspace

#: At a known place, noise passes for P as seldom as it passes this many σ in one plane.
NSIGMA = 4.0
#: A source is complex if a thin one leaves this many standard deviations more χ² than noise does,
_EXCESS = 3.5
#: beyond this part of its own P, which calibration can leave, and this many errors of the leakage.
_RIPPLE, _LEAKED = 0.05, 4.0
#: A depolarisation counts in the second moment from so many errors.
_DEPOLARISED = 3.0
_STEPS = 12


@dataclass(frozen=True)
class Rotation:
    """Each is by source. Amplitudes are of the spectrum that was divided by; angles in degrees."""

    #: λ0² in m², and the level of a detection.
    reference: Array
    limit: Array
    #: These are NaN without a detection. The first is debiased.
    amplitude: Array
    amplitude_error: Array
    angle: Array
    angle_error: Array
    #: These are NaN too if the depth is ambiguous.
    depth: Array
    depth_error: Array
    derotated: Array
    derotated_error: Array
    #: The scatter that a thin source leaves beyond the noise, in units of that noise.
    sigma_add: Array
    #: In rad/m²: the rms in depth of the peaks, and of what depolarises the highest.
    second_moment: Array
    peaks: Array
    is_complex: Array


def measure_rotation(band: Band, values: Array, sigma: Array, leakage: Array) -> Rotation:
    """`values` and `sigma` are [channel, source]. `leakage` is the σ of a false P at depth 0."""
    weights = sigma**-2.0
    noise = np.maximum(weights.sum(axis=0), 1e-300) ** -0.5
    weights, usual = weights * noise**2, (weights * noise**2).mean(axis=1) + 1e-12
    usual /= usual.sum()
    spectra, level = np.where(weights > 0, values / noise, 0), band.level(NSIGMA, usual)
    count = len(noise)
    with Workspace(1) as space:
        lines = Sightlines(band, usual, np.dtype(float), space)
        survey, left = Survey(band, usual, lines, level, at_reference=False), spectra.copy()
        survey.leakage = np.nan_to_num(leakage / noise)[None]
        heights, _ = lines.synthesis.peaks(np.ascontiguousarray(spectra * weights), space)
        places = np.array([np.zeros(count, int), np.arange(count)])
        at, peaks, maps = survey.measure(places, left, weights, np.ones(count), heights)
    five, reference = np.full((5, count), np.nan), band.squares @ weights
    five[:, at] = maps
    depth, depth_error, amplitude, derotated, derotated_error = five
    # Where the depth is ambiguous, any of its aliases gives the same amplitude.
    best, sizes = np.zeros(count), np.abs(peaks.amplitude)
    best[at] = peaks.depth[(sizes * band.holds(peaks.depth)).argmax(axis=0), np.arange(len(at))]
    turns = band.spectra(best).T * np.exp(-2j * best * (reference - band.origin))
    power = np.maximum((weights * np.abs(turns) ** 2).sum(axis=0), 1e-30)
    thin = (weights * spectra * turns.conj()).sum(axis=0) / power
    misfit = (weights * np.abs(spectra - thin * turns) ** 2).sum(axis=0)
    spare = np.maximum(2 * np.count_nonzero(weights, axis=0) - 3, 1)
    error = np.hypot(
        np.sqrt(np.maximum(misfit / spare, 1) / power),
        survey.leakage[0] * lines.reach(best, weights),
    )
    allowed = (_RIPPLE * np.abs(thin)) ** 2 + (_LEAKED * survey.leakage[0]) ** 2
    moment, number = np.zeros((2, count))
    moment[at], number[at] = _of_peaks(peaks, np.sqrt(level**2 + allowed[at]))
    unturned = spectra * np.exp(-1j * np.angle(thin * turns))
    _, _, burn, burn_error = fit_burn(unturned.real, weights, band.squares, reference)
    excess = _excess(band, unturned, weights * np.abs(turns) ** 2, np.abs(turns), spare)
    moment += np.where((burn > _DEPOLARISED * burn_error) & (number < 2), burn, 0)
    is_known = np.where(np.isnan(depth), np.nan, 1)
    return Rotation(
        reference,
        np.hypot(level, _LEAKED * survey.leakage[0]) * noise,
        amplitude * noise,
        error * noise + 0 * amplitude,
        np.degrees(np.angle(thin)) / 2 * is_known,
        np.degrees(error / amplitude) / 2 * is_known,
        *(depth, depth_error, derotated, derotated_error),
        np.sqrt(np.maximum(misfit / spare - 1, 0)) * is_known,
        np.sqrt(moment) * is_known,
        np.maximum(number, 1).astype(int),
        (excess > allowed) | (number > 1),
    )


def _excess(band: Band, unturned: Array, weights: Array, losses: Array, spare: Array) -> Array:
    """The χ² that a thin source leaves, beyond what noise can.

    Scatter from one channel to the next, as in interference, counts as noise. Nor is it Faraday
    rotation that makes P/I rise with λ, so such a power law is taken for P's own spectrum.
    """
    values, logs = unturned / np.maximum(losses, 1e-30), np.log(band.squares / band.origin)[:, None]
    size, _, index, _ = _fit_exponential(values.real, weights, logs)
    flat = (weights * values.real).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    left = (values - np.where(index > 0, size * np.exp(index * logs), flat)) * np.sqrt(weights)
    order = np.argsort(band.squares)
    has_data = weights[order] > 0
    steps = np.abs(np.diff(left[order], axis=0)) ** 2 * (has_data[1:] & has_data[:-1])
    noise, variance = steps.sum(axis=0) / 2, (steps**2).sum(axis=0) / 8
    usual = np.maximum(noise, spare) + _EXCESS * np.sqrt(np.maximum(variance, 2 * spare))
    return (np.abs(left) ** 2).sum(axis=0) - usual


def _of_peaks(peaks: Peaks, level: Array) -> tuple[Array, Array]:
    """The variance in depth of the highest peak and of those above the level, and their number."""
    sizes = np.abs(peaks.amplitude)
    sizes *= (sizes > level) | (sizes == sizes.max(axis=0))
    shares = sizes / np.maximum(sizes.sum(axis=0), 1e-300)
    mean = (shares * peaks.depth).sum(axis=0)
    return (shares * (peaks.depth - mean) ** 2).sum(axis=0), np.count_nonzero(sizes, axis=0)


def fit_burn(
    values: Array, weights: Array, squares: Array, reference: Array | float
) -> tuple[Array, Array, Array, Array]:
    """Fit A exp(−2s (λ⁴ − λ0⁴)) to real [channel, source], whose weights are 1/σ² (Burn 1966).

    Return A and s, which is σ_RM², each with its error. s is negative where P/I rises with λ.
    """
    return _fit_exponential(values, weights, -2 * (squares[:, None] ** 2 - np.square(reference)))


def _fit_exponential(
    values: Array, weights: Array, lever: Array
) -> tuple[Array, Array, Array, Array]:
    """A and s of A exp(s · lever), each with its error."""
    reach, s = np.abs(lever).max(axis=0) + 1e-300, np.zeros(values.shape[1])
    for _ in range(_STEPS):
        shape = np.exp(s * lever)
        own = weights * shape**2
        power = np.maximum(own.sum(axis=0), 1e-300)
        size, pivot = (
            (weights * shape * values).sum(axis=0) / power,
            (own * lever).sum(axis=0) / power,
        )
        spread = np.maximum(size**2 * (own * (lever - pivot) ** 2).sum(axis=0), 1e-300)
        slope = size * (weights * shape * (lever - pivot) * (values - size * shape)).sum(axis=0)
        s = (s + (slope / spread).clip(-1 / reach, 1 / reach)).clip(-10 / reach, 30 / reach)
    return size, np.sqrt(1 / power + (size * pivot) ** 2 / spread), s, spread**-0.5
