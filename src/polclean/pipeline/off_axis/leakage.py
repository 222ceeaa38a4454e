"""Finding a run's pattern of leakage, and what is said of it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from polclean.engine import Band, Gaussian
from polclean.engine.interface import Array
from polclean.engine.leakage.fit import FEWEST_SOURCES, Spectra, fit_pattern
from polclean.engine.leakage.sampling import bright_sources, restored_at
from polclean.engine.leakage.terms import TERMS
from polclean.pipeline.inputs.input_set import Inputs
from polclean.pipeline.off_axis.patterns import Fitted, Measured, Pattern, Terms
from polclean.pipeline.products.records import strict

#: The summary's section.
Account = dict[str, Any]
#: A fit that is less certain than this, and than what it finds, would add more than it removes.
_USELESS = 0.005


@dataclass(frozen=True)
class CleanedChannel:
    """P and Stokes I in one channel, as the array sees them."""

    hz: float
    width: float | None
    #: Each is a model in Jy/pixel, and a residual or None.
    polarised: tuple[Array, Array | None]
    total: tuple[Array, Array | None]
    #: σ of Q or U: a number, or an image.
    sigma: Array | float
    beam: Gaussian


def fit(
    inputs: Inputs,
    total: Array,
    noise: float,
    channels: Iterable[CleanedChannel],
    depths: tuple[float, ...] | None,
) -> Account:
    """`total` is restored Stokes I of the whole band, and `noise` the σ of P there."""
    y, x = bright_sources(total, noise)
    account: Account = {"method": "fit", "sources": len(y), "terms": 0}
    if len(y) < FEWEST_SOURCES:
        return account
    bands, values = [], []
    for one in channels:
        bands.append((one.hz, one.width))
        restored = [
            restored_at(model, one.beam, y, x) + (0 if residual is None else residual[y, x])
            for model, residual in (one.polarised, one.total)
        ]
        values.append([*restored, np.broadcast_to(one.sigma, total.shape)[y, x]])
    found = np.transpose(values, (1, 2, 0)).astype(complex)
    found[:, ~np.isfinite(found).all(axis=0)] = [[0], [0], [np.inf]]
    hz, footprint = np.array([one for one, _ in bands]), inputs.pointings()
    band = Band.of(bands, depths) if len(set(hz)) > 1 else None
    nearest = np.min([np.abs(aim.offsets(y, x)) for aim in footprint.aims], axis=0)
    known = float(np.sqrt(np.mean(nearest**2))), float(np.exp(np.log(hz).mean()))
    every = np.stack([Terms(footprint, TERMS, *known).at(y, x, one) for one in hz], 1)
    best = fit_pattern(Spectra(found[0], found[1].real, found[2].real, band), every)
    terms = Terms(footprint, [TERMS[n] for n in best.terms], *known)
    pattern = Fitted(terms, best.coefficients, best.covariance, best.scatter)
    account["terms"] = np.count_nonzero(best.coefficients)
    for key, function in (("rms", pattern.at), ("error", pattern.error_at)):
        account[key] = np.sqrt(np.mean(np.abs(function(y, x, terms.reference)) ** 2))
    is_useful = account["error"] < max(_USELESS, account["rms"])
    account["terms"] *= is_useful
    return strict(account | ({"pattern": pattern.account()} if is_useful else {}))


def pattern_of(inputs: Inputs, account: Mapping[str, Any] | None) -> Pattern | None:
    """The user's images, or else what a fit has found, if it has found anything."""
    if inputs.leakage:
        return Measured(inputs.leakage, inputs.header, inputs.pointings())
    if account and "pattern" in account:
        return Fitted.of_account(account["pattern"], inputs.pointings())
    return None


def check(inputs: Inputs) -> None:
    """Refuse the user's images now, if they will not do."""
    if isinstance(pattern := pattern_of(inputs, None), Measured):
        pattern.check()


def in_words(account: Mapping[str, Any]) -> str:
    if account["method"] != "fit":
        return "The leakage in the given images is taken out."
    count, error = account["sources"], account.get("error")
    if error is None:
        return (
            f"No leakage is taken out: the fit needs {FEWEST_SOURCES} separate, bright sources in "
            f"Stokes I, and there {'is' if count == 1 else 'are'} {count}. Give a measured "
            "pattern as `leakage`."
        )
    if "pattern" not in account:
        return (
            f"No leakage is taken out: the {count} bright sources show it only to {error:.1%} of "
            "I, since it cannot be told from their own polarisation. Give a measured pattern as "
            "`leakage`."
        )
    if not (terms := account["terms"]):
        return (
            f"{count} sources show no leakage, to within {error:.2%} of I. That is in the errors."
        )
    return (
        f"Leakage is taken out: {account['rms']:.2%} of I in rms, fitted to {count} sources with "
        f"{terms} term{'s' * (terms > 1)}. Its error of {error:.2%} is in the errors."
    )
