"""The channels of P or of Stokes I as the maps of a band need them: restored at one beam."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polclean import engine
from polclean.engine import CleanResult, Gaussian, RestoredChannel, Storage
from polclean.engine.interface import Array
from polclean.engine.sky.band import trusted_noises
from polclean.engine.sky.model import SkyModel
from polclean.images import Beam
from polclean.pipeline import beams
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.inputs.visibilities import VisibilityInputs
from polclean.pipeline.products.maps import ReadProduct, beside_sources, noise_map, smoothing_factor
from polclean.pipeline.products.records import Finished, Record
from polclean.pipeline.products.restoration import blanked_like
from polclean.pipeline.products.summary import kind_of
from polclean.visibilities import Subband


@dataclass(frozen=True)
class CleanedBand:
    #: Each channel's number, and its frequency and width in Hz.
    numbers: list[int]
    channels: Sequence[tuple[float | None, float | None]]
    #: σ of each restored channel, in Jy/beam.
    noises: list[float]
    #: The beam of the maps, and the one by which their noise is correlated.
    beam: Beam
    noise_beam: Beam
    #: The channels as the array sees them, each with what `pbcor` divides it by; and their models.
    seen: Callable[[], Iterator[tuple[RestoredChannel, Array | None]]]
    models: Callable[[], Iterator[Array]]
    #: The σ of the P that may be left of leakage.
    leakage: Array | None = None

    def restored(self) -> Iterator[RestoredChannel]:
        return itertools.starmap(_corrected, self.seen())


@dataclass(frozen=True)
class WorkingResults:
    """What has been made of the working planes of a wide band."""

    planes: Sequence[Subband]
    results: Sequence[CleanResult]
    #: Each one's share of the imaging weight.
    shares: Sequence[float]

    def at(self, hz: float, storage: Storage) -> CleanResult:
        """Return one plane: the sky at this frequency, and the residual of the whole band.

        What was cleaned in single planes has no spectrum, and so is averaged.
        """
        pairs = list(zip(self.shares, self.results, strict=True))
        first, mask = self.results[0], np.zeros(self.results[0].model.shape, bool)
        assert first.sky
        sky, weight = first.sky.referred_to(hz), np.zeros((), np.float32)
        model, residual = np.zeros_like(first.model), np.zeros_like(first.model)
        for share, result in pairs:
            own = share * (1 if result.weight is None else result.weight)
            model += share * result.model
            residual += own * np.nan_to_num(result.residual)
            weight, mask = weight + own, mask | result.mask
            storage.release()
        residual = np.divide(residual, weight, out=blanked_like(residual), where=weight > 0)
        drawn = model != 0
        for plane, (share, result) in zip(self.planes, pairs, strict=True):
            # A plane of a mosaic has no model where it lacks a pointing.
            if result.weight is not None and (lacking := drawn & (result.weight == 0)).any():
                model += lacking * sky.draw(
                    share * sky.at_sites(*plane.equivalent), drawn, model.dtype
                )
        model = sky.added_to(
            model, excess_at(sky, [p.equivalent for p in self.planes], self.shares)
        )
        return replace(
            first,
            model=model,
            residual=residual,
            mask=mask,
            noise=float(np.linalg.norm([share * result.noise for share, result in pairs])),
            warnings=list({kind_of(w): w for r in self.results for w in r.warnings}.values()),
            sky=sky,
        )

    def band(self, observations: Observations, one: Finished, threads: int | None) -> CleanedBand:
        """`one` is the one plane, after it has been restored."""
        record, settings = one.record, observations.settings
        own, beam = (beams.from_record(record[key]) for key in ("beam", "restoring_beam"))
        assert beam
        own, header, sky = own or beam, observations.header, self.results[0].sky
        old, new = (beams.to_pixels(each, header) for each in (own, beam))
        smooths = beams.holds(beam, own) and not beams.holds(own, beam)
        inputs = observations.inputs
        assert isinstance(inputs, VisibilityInputs)
        is_even = not settings.noise and self.results[0].weight is None
        raised = beside_sources(one.residual, record, header) if is_even else np.ones(())

        def gain(band: Subband) -> Array | None:
            if not (inputs.footprint and settings.pbcor):
                return observations.correction(Plane(0, record["stokes"]))
            return observations.above_limit(inputs.footprint.gain(inputs.selection.quantiles(band)))

        def restored(result: CleanResult, band: Subband) -> tuple[RestoredChannel, Array | None]:
            model = engine.restore(result.model, np.zeros_like(result.model), new, threads)
            left = (
                engine.change_beam(result.residual, old, new, threads)
                if smooths
                else result.residual
            )
            with np.errstate(divide="ignore"):
                shape = raised if result.weight is None else result.weight**-0.5
            return RestoredChannel(model, model + left, shape), gain(band)

        channels = [plane.equivalent for plane in self.planes]
        noises = _scaled([result.noise for result in self.results], channels, sky)
        return CleanedBand(
            list(range(len(self.planes))),
            channels,
            [noise * smoothing_factor(record) for noise in noises],
            beam,
            own if beams.holds(own, beam) else beam,
            lambda: map(restored, self.results, self.planes),
            lambda: (result.model for result in self.results),
        )


def excess_at(
    sky: SkyModel, channels: Sequence[tuple[float | None, float | None]], shares: Sequence[float]
) -> Array:
    """What each site has at the model's reference frequency, above its mean over these channels."""
    pairs = zip(channels, shares, strict=True)
    mean = sum(share * sky.at_sites(hz or 0, width or 0) for (hz, width), share in pairs)
    return sky.at_sites(sky.reference) - mean


def of_cube(
    observations: Observations,
    records: Mapping[Plane, Record],
    stokes: str,
    read: ReadProduct,
    sky: SkyModel | None,
) -> CleanedBand | None:
    """The channels of a cube's products. Those left out of a common beam are left out here."""
    settings, header = observations.settings, observations.header
    cleaned = [
        r for plane, r in sorted(records.items()) if plane.stokes == stokes and r["noise_jy"]
    ]
    wanted = settings.restoring_beam.lower()
    is_usable = {"native": lambda record: record["beam"], "common": _is_restored}.get(wanted, bool)
    if not (usable := list(filter(is_usable, cleaned))):
        return None
    own = _mean_beam(usable, observations)
    beam = own if wanted == "native" else beams.from_record(usable[0]["restoring_beam"])
    assert beam

    def restored(record: Record) -> tuple[RestoredChannel, Array | None]:
        """At native beams the residual is not smoothed, which would cost faint sources."""
        plane = Plane(record["channel"], stokes)
        model = read("model", plane)
        model = engine.restore(model, np.zeros_like(model), gaussian, settings.threads)
        image = model + read("residual", plane) if wanted == "native" else read("image", plane)
        shape = noise_map(observations, record, read) / record["noise_jy"]
        return RestoredChannel(model, image, shape), observations.correction(plane)

    gaussian, numbers = beams.to_pixels(beam, header), [record["channel"] for record in usable]
    channels = [observations.inputs.band_of(record["channel"]) for record in cleaned]
    levels = _scaled([record["noise_jy"] for record in cleaned], channels, sky)
    noises = dict(zip((record["channel"] for record in cleaned), levels, strict=True))
    return CleanedBand(
        numbers,
        list(map(observations.inputs.band_of, numbers)),
        [noises[record["channel"]] * smoothing_factor(record) for record in usable],
        beam,
        own if beams.holds(own, beam) else beam,
        lambda: map(restored, usable),
        lambda: (np.nan_to_num(read("model", Plane(number, stokes))) for number in numbers),
    )


def total_of_cube(
    observations: Observations, band: CleanedBand, sky: SkyModel, read: ReadProduct
) -> Array:
    """Return restored Stokes I at the model's reference frequency, with the noise of the band."""
    planes, hz = [Plane(number, "I") for number in band.numbers], [hz for hz, _ in band.channels]
    shares = np.array(band.noises) ** -2
    shares /= shares.sum()
    total, covered, modelled = np.zeros((3, *observations.header.shape))
    for plane, share, channel in zip(planes, shares, band.restored(), strict=True):
        gain = observations.correction(plane)  # It is taken out at the reference frequency.
        left = (channel.image - channel.model) * (1 if gain is None else gain)
        total += share * np.nan_to_num(left)
        covered += share * np.isfinite(left)
        modelled += share * np.nan_to_num(read("model", plane))
    model = sky.added_to(modelled, excess_at(sky, band.channels, shares.tolist()))
    left = np.divide(total, covered, out=np.full_like(total, np.nan), where=covered > 0)
    gaussian = beams.to_pixels(band.beam, observations.header)
    image = engine.restore(model, left, gaussian, observations.settings.threads)
    order = np.argsort(np.array(hz, float))
    place = np.interp(sky.reference, np.array(hz, float)[order], np.arange(len(hz)))
    below, above = (
        observations.correction(planes[order[f(place)]]) for f in (math.floor, math.ceil)
    )
    return (
        image if below is None or above is None else image / (below + place % 1 * (above - below))
    )


def _scaled(
    noises: list[float], channels: Sequence[tuple[float | None, float | None]], sky: SkyModel | None
) -> list[float]:
    """Channels whose noise is correlated give the band more than follows from their own."""
    noises = trusted_noises(noises, [width for _, width in channels]).tolist()
    predicted = sum(noise**-2 for noise in noises) ** -0.5
    return [noise * (sky.noise if sky else predicted) / predicted for noise in noises]


def _corrected(channel: RestoredChannel, gain: Array | None) -> RestoredChannel:
    if gain is None:
        return channel
    shape = 1 if channel.noise_shape is None else channel.noise_shape
    with np.errstate(invalid="ignore"):
        return RestoredChannel(channel.model / gain, channel.image / gain, shape / gain, gain)


def _is_restored(record: Record) -> bool:
    own, common = (beams.from_record(record[key]) for key in ("beam", "restoring_beam"))
    return bool(own and common and beams.holds(common, own))


def _mean_beam(records: list[Record], observations: Observations) -> Beam:
    """The Gaussian that curves at its peak as the weighted mean of the channels' beams does."""
    records, header = (
        [record for record in records if record["beam"]] or records,
        observations.header,
    )
    found = [beams.from_record(record["beam"] or record["restoring_beam"]) for record in records]
    shapes = [beams.to_pixels(beam, header) for beam in found if beam]
    curvatures = np.linalg.inv([[[one.xx, one.xy], [one.xy, one.yy]] for one in shapes])
    weights = [record["noise_jy"] ** -2 for record in records]
    (xx, xy), (_, yy) = np.linalg.inv(np.average(curvatures, axis=0, weights=weights))
    return beams.to_sky(Gaussian(float(xx), float(yy), float(xy)), header)
