"""Maps of the band's fraction and of Burn's σ_RM, from P over the spectrum of Stokes I."""

import math

import numpy as np

from polclean.engine.interface import Array
from polclean.engine.sky.band import SPEED_OF_LIGHT, Band
from polclean.engine.sources.polarisation import fit_burn
from polclean.pipeline.products.cleaned_band import CleanedBand
from polclean.pipeline.products.records import BandMaps

#: Values that are fitted together.
_TOGETHER = 1 << 20


def measure(cleaned: CleanedBand, of_p: BandMaps, of_i: BandMaps) -> dict[str, Array]:
    """Return the four maps. The fraction is at the frequency of the RM maps."""
    rm, total, square = of_p.arrays["rm"], of_i.arrays, of_p.account["reference_m2"]
    at = np.nonzero(np.isfinite(rm) & np.isfinite(total["alpha"]))
    band, depth = Band.of(cleaned.channels), rm[at].astype(float)
    angle, terms = (
        np.radians(of_p.arrays["rm_angle"][at]),
        [total[key][at] for key in ("curvature", "slope", "log_total")],
    )
    values, weights = np.zeros((2, len(band.squares), len(depth)), np.float32)
    for n, (channel, noise) in enumerate(zip(cleaned.restored(), cleaned.noises, strict=True)):
        x = math.log(SPEED_OF_LIGHT / math.sqrt(band.squares[n]) / of_i.account["reference_hz"])
        unit = np.exp(np.polyval(terms, x)) * np.sinc(depth * band.widths[n] / np.pi)
        shape = (
            1 if channel.noise_shape is None else np.broadcast_to(channel.noise_shape, rm.shape)[at]
        )
        own = (channel.image[at] * np.exp(-2j * (angle + depth * band.squares[n]))).real / unit
        values[n], weights[n] = (
            np.nan_to_num(own),
            np.nan_to_num((unit / noise / shape) ** 2 + 0 * own),
        )
    parts = np.array_split(np.arange(len(depth)), 1 + values.size // _TOGETHER)
    fraction, error, burn, burn_error = np.concatenate(
        [
            fit_burn(values[:, part], weights[:, part].astype(float), band.squares, square)
            for part in parts
        ],
        axis=1,
    )
    error = np.hypot(error, fraction * total["log_total_error"][at])
    if cleaned.leakage is not None:
        error = np.hypot(error, cleaned.leakage[at] / np.exp(terms[2]))
    # An error of α tilts P/I as this change of σ_RM² would.
    burn_error = np.hypot(burn_error, total["slope_error"][at] / (8 * square**2))
    dispersion = np.sqrt(burn.clip(0))
    found = {"rm_fraction": fraction, "rm_fraction_error": error, "rm_dispersion": dispersion}
    found["rm_dispersion_error"] = np.sqrt(burn.clip(0) + burn_error) - dispersion
    maps = {key: np.full(rm.shape, np.nan, rm.dtype) for key in found}
    for key, image in maps.items():
        image[at] = found[key]
    return maps
