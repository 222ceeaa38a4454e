"""What is read from a band's channels while they are at hand: sources, apertures, depolarisation.

Stokes I comes first, and gives P the places of its sources.
"""

import math

import numpy as np

from polclean.engine import Gaussian
from polclean.engine.interface import Array
from polclean.engine.sources import finding
from polclean.images import Header
from polclean.pipeline import beams
from polclean.pipeline.catalogue.sampling import Sampled, Sampler, channels_of
from polclean.pipeline.products.cleaned_band import CleanedBand
from polclean.pipeline.products.records import BandMaps
from polclean.pipeline.products.vectors import source_nsigma
from polclean.settings import Settings

SOURCES, APERTURES = "sources", "apertures"


def measure(
    band: CleanedBand,
    stokes: str,
    settings: Settings,
    header: Header,
    own: BandMaps | None,
    of_total: dict[str, Array],
) -> dict[str, Array]:
    """Return the arrays for the tables. `of_total` has those of Stokes I, if it is done."""
    beam, samplers, found = beams.to_pixels(band.beam, header), {}, {}
    if settings.catalogue and stokes == "I":
        rows, islands = finding.find_sources(_mean(band, np.real), _noise(band), beam)
    elif settings.catalogue:
        rows = _with_polarised(band, beam, own, of_total)
    if settings.catalogue:
        samplers[SOURCES] = Sampler.of_sources(rows, header.shape)
    if settings.apertures:
        samplers[APERTURES] = Sampler.of_apertures(settings.apertures, header, beam)
    if not samplers:
        return {}
    read: dict[str, list[tuple[Array, Array, Array]]] = {name: [] for name in samplers}
    for (channel, gain), noise in zip(band.seen(), band.noises, strict=True):
        sigma = noise * (1 if channel.noise_shape is None else channel.noise_shape)
        for name, sampler in samplers.items():
            read[name].append(sampler.read(channel.image, sigma, gain))
    for name, sampler in samplers.items():
        sampled = Sampled(
            sampler.rows, channels_of(band), *map(np.array, zip(*read[name], strict=True))
        )
        if name == SOURCES and stokes == "I":
            sampled = _significant(sampled, beam, source_nsigma(header.shape))
            found["islands"] = np.where(np.isin(islands, sampled.rows["island"]), islands, 0)
        found |= sampled.deblended(beam).arrays(name)
    return found


def _significant(sampled: Sampled, beam: Gaussian, nsigma: float) -> Sampled:
    """A faint peak beside a bright source must stand without that source's flank."""
    return sampled[sampled.deblended(beam).significance > nsigma]


def _noise(band: CleanedBand) -> float:
    return math.fsum(noise**-2 for noise in band.noises) ** -0.5


def _mean(band: CleanedBand, part: np.ufunc | object) -> Array:
    """The weighted mean of the channels' models."""
    assert callable(part)
    pairs, noise = zip(band.models(), band.noises, strict=True), _noise(band)
    return np.asarray(sum(part(model) * (noise / own) ** 2 for model, own in pairs))


def _with_polarised(
    band: CleanedBand, beam: Gaussian, own: BandMaps | None, of_total: dict[str, Array]
) -> Array:
    """The sources of Stokes I, and then the peaks of P that lie on none of its islands."""
    from scipy import ndimage

    if own:
        peak = np.nan_to_num(own.arrays["rm_peak"])
    else:
        pairs = zip(band.seen(), band.noises, strict=True)
        peak = np.sqrt(sum(np.abs(one.model / noise) ** 2 for (one, _), noise in pairs))
        peak *= peak > 2
    known = Sampled.among(of_total, SOURCES)
    first = known.rows if known else np.zeros(0, finding.SOURCE)
    is_free = of_total["islands"] == 0 if known else True
    places = finding.between_pixels(peak, finding.peaks_of(peak, (peak > 0) & is_free))
    places = np.concatenate([[first["y"], first["x"]], places], axis=1)
    kept = finding.first_apart(places, beam)
    rows = np.zeros(np.count_nonzero(kept >= len(first)), finding.SOURCE)
    rows["y"], rows["x"] = places[:, kept[kept >= len(first)]]
    islands = ndimage.label(peak > 0, np.ones((3, 3)))[0]
    rows["island"] = (
        first["island"].max(initial=0) + islands[finding.nearest_pixels(rows, peak.shape)]
    )
    for name in ("xx", "yy", "xy", "spread"):
        rows[name] = np.nan
    return np.concatenate([first, rows])
