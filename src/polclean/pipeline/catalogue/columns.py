"""From the spectra of rows to their columns, under RMTable's names (Van Eck et al. 2023)."""

import math
from dataclasses import dataclass

import numpy as np

from polclean.engine import Band
from polclean.engine.algorithms.spectral.indices import WIDTH_ERROR, fit_spectra
from polclean.engine.interface import Array
from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.engine.sources.polarisation import NSIGMA, measure_rotation
from polclean.pipeline.catalogue.sampling import Sampled
from polclean.pipeline.products.estimators import Polarisation

Columns = dict[str, Array]
#: Below this many σ, Stokes I has no spectrum worth dividing by, and P gets the usual index.
_SHAPED, _USUAL_INDEX = 10.0, -0.7


@dataclass(frozen=True)
class Total:
    """Stokes I in the channels of P, as the array sees it. Each is [channel, row]."""

    #: What P is divided by. It is 1 at the reference frequency, where I is not known.
    smooth: Array
    #: With what the smooth spectrum leaves of the data, and their σ. NaN where I is not known.
    values: Array
    sigma: Array
    #: By row: the relative error of its mean, or NaN.
    error: Array


def of_total(
    sampled: Sampled | None, of_p: Sampled, reference: float, has_model: bool
) -> tuple[Columns, Total]:
    """`sampled` has the first rows of `of_p`. With `has_model`, the beam's own error counts."""
    count, hz = len(of_p.rows), np.nan_to_num(of_p.channels[:, 0], nan=1.0)
    names = "stokesI", "stokesI_err", "spectral_index", "spectral_index_err", "reffreq_I"
    columns = {name: np.full(count, np.nan) for name in names}
    smooth = np.nan_to_num(of_p.gains, nan=1) * ((hz / (reference or 1)) ** _USUAL_INDEX)[:, None]
    values, sigma = np.full((2, *smooth.shape), np.nan)
    total = Total(smooth, values, sigma, np.full(count, np.nan))
    if not sampled:
        return columns, total
    # Where no spectrum can be fitted, as in an empty aperture, the mean stands for it.
    logs = np.log(np.nan_to_num(sampled.channels[:, 0], nan=1.0) / (reference or 1))
    index = _USUAL_INDEX * (len(logs) > 1)
    usual = np.nan_to_num(sampled.gains, nan=1) * np.exp(index * logs)[:, None]
    weights = sampled.sigma**-2.0
    at = np.flatnonzero(power := (weights * usual**2).sum(axis=0))
    columns["stokesI"][at] = (weights * usual * sampled.values).sum(axis=0)[at] / power[at]
    columns["stokesI_err"][at], columns["reffreq_I"][at] = power[at] ** -0.5, reference or np.nan
    if not len(at := np.flatnonzero(sampled.significance > 1)):
        return columns, total
    own, gains = sampled[at], np.nan_to_num(sampled.gains[:, at], nan=1)
    weights = weights[:, at]
    if len(logs) == 1:
        total.smooth[:, at] = total.values[:, at] = own.values
        total.sigma[:, at] = own.sigma
        of_beam = 2 * WIDTH_ERROR * np.log(gains[0]) * has_model * columns["stokesI"][at]
        columns["stokesI_err"][at] = np.hypot(columns["stokesI_err"][at], of_beam)
    else:
        terms, errors = fit_spectra(
            (own.values / gains).T, (weights * gains**2).T, logs, gains.T if has_model else None
        )
        columns["stokesI"][at], columns["spectral_index"][at] = np.exp(terms[:, 0]), terms[:, 1]
        columns["stokesI_err"][at] = errors[:, 0] * columns["stokesI"][at]
        columns["spectral_index_err"][at] = errors[:, 1]
        _in_channels(total, at, own, logs, np.log(hz / reference))
    total.error[at] = 1 / own.significance
    return columns, total


def _in_channels(total: Total, at: Array, own: Sampled, logs: Array, wanted: Array) -> None:
    """The spectrum that the array sees is fitted, so errors of the beam's model cancel in P/I."""
    terms = fit_spectra(own.values.T, (own.sigma**-2.0).T, logs)[0]
    order = np.argsort(logs)
    for column, row in enumerate(at):
        has_data = order[np.isfinite(own.sigma[order, column])]
        known, values = logs[has_data], own.values[has_data, column]
        step = np.ptp(known) / len(known)
        places = wanted.clip(known[0] - step, known[-1] + step)
        fitted, smooth = (np.exp(np.polyval(terms[column, ::-1], x)) for x in (known, places))
        total.values[:, row] = smooth + np.interp(wanted, known, values - fitted)
        # Where P has more channels than I, so many of them share one measurement.
        repeats = math.sqrt(max(len(wanted) / len(logs), 1))
        total.sigma[:, row] = np.interp(wanted, known, own.sigma[has_data, column]) * repeats
        if own.significance[column] < _SHAPED:
            weights = total.sigma[:, row] ** -2 * total.smooth[:, row]
            smooth = total.smooth[:, row] * (weights @ smooth) / (weights @ total.smooth[:, row])
        total.smooth[:, row] = smooth


def of_polarisation(sampled: Sampled, total: Total, band: Band | None, leakage: Array) -> Columns:
    """`leakage` is each row's σ of the part of I that may be left in P."""
    is_known, gains = np.isfinite(total.error), np.nan_to_num(sampled.gains, nan=1)
    values, sigma = sampled.values / total.smooth, sampled.sigma / total.smooth
    leakage = np.where(is_known, leakage, 0)
    if band:
        found = measure_rotation(band, values, sigma, leakage)
        size, error, limit, angle = found.amplitude, found.amplitude_error, found.limit, found.angle
        order, squares = np.argsort(band.squares), found.reference
        truth = np.log(total.smooth / gains)[order]
        has_data = np.isfinite(sigma[order]) | np.isinf(sigma).all(axis=0)
        unit = np.exp(
            [
                np.interp(x, band.squares[order][at], one[at])
                for x, one, at in zip(squares, truth.T, has_data.T, strict=True)
            ]
        )
        is_judged = np.isfinite(found.depth) & (np.isfinite(sigma).sum(axis=0) > 3)
        columns = {
            "rm": found.depth,
            "rm_err": found.depth_error,
            "rm_width": found.second_moment,
            "sigma_add": found.sigma_add,
            "complex_flag": np.where(is_judged, np.where(found.is_complex, "Y", "N"), "U"),
            "Ncomp": found.peaks,
            "polangle_err": found.angle_error,
            "derot_polangle": found.derotated % 180,
            "derot_polangle_err": found.derotated_error,
            "reffreq_pol": SPEED_OF_LIGHT / np.sqrt(np.where(squares > 0, squares, np.nan)),
        }
    else:
        one = Polarisation.of(values[0], np.hypot(sigma[0], leakage))
        limit, unit = NSIGMA * one.along, total.smooth[0] / gains[0]
        known = np.where(one.debiased > limit, 1, np.nan)
        size, error, angle = (
            one.debiased * known,
            one.along * known,
            np.angle(values[0], True) / 2 * known,
        )
        columns = {
            "polangle_err": one.angle_error * known,
            "reffreq_pol": sampled.channels[0, 0] + 0 * unit,
        }
    p, as_fraction = size * unit * np.exp(2j * np.radians(angle)), np.where(is_known, 1, np.nan)
    return columns | {
        "polint": size * unit,
        "polint_err": error * unit,
        "polint_limit": np.where(np.isnan(size), limit * unit, np.nan),
        "fracpol": size * as_fraction,
        "fracpol_err": np.hypot(error, size * total.error),
        "fracpol_limit": np.where(np.isnan(size), limit * as_fraction, np.nan),
        "polangle": angle % 180,
        **{"stokesQ": p.real, "stokesU": p.imag},
        **dict.fromkeys(("stokesQ_err", "stokesU_err"), error * unit + 0 * angle),
    }
