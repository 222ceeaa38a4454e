"""The products of `maps`. They are made last, channel by channel, from the restored images."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from polclean import engine
from polclean.engine.interface import Array
from polclean.engine.significance.artefacts import raised_noise
from polclean.engine.significance.noise import local_sigma
from polclean.images import Beam, Header
from polclean.pipeline import beams
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.inputs.primary_beam import divided
from polclean.pipeline.off_axis.patterns import Pattern
from polclean.pipeline.products import total_intensity, vectors
from polclean.pipeline.products.estimators import Polarisation, noise_of_total
from polclean.pipeline.products.records import Record
from polclean.pipeline.products.summary import ranges
from polclean.settings import Settings

#: Reads a plane of the product "model", "residual", "mask" or "image", as without `pbcor`.
ReadProduct = Callable[[str, Plane], Array]
VECTORS = "vectors"
#: The images that each word of `maps` asks for.
_IMAGES = {
    "debiased": ("poli_debiased",),
    "errors": ("noise", "pola_error", "pola_blanked"),
    "fraction": ("polf", "polf_error"),
}
#: Fractions this many errors above 1 are not due to noise.
_IMPOSSIBLE = 5.0


def image_names(settings: Settings) -> list[str]:
    return [name for word in settings.wanted_maps for name in _IMAGES.get(word, ())]


def signal_to_noise(record: Record) -> float:
    """What the channel that stands for a cube is chosen by."""
    return (record.get("peak_input_jy") or 0) / record["noise_jy"] if record["noise_jy"] else -1


def covariance_of(record: Record) -> list[float] | None:
    """Return var Q, var U and cov(Q,U), if the run has told Q's noise from U's."""
    levels = [part["noise_jy"] for part in record.get("parts") or ()]
    if levels and all(levels):
        return [levels[0] ** 2, levels[1] ** 2, 0.0]
    return record.get("covariance_jy2")


def noise_map(observations: Observations, record: Record, read: ReadProduct) -> Array:
    """Return σ(x,y) of a plane's residual, as the run knew it at the end."""
    plane, beam = Plane(record["channel"], record["stokes"]), beams.from_record(record.get("beam"))
    settings, header = observations.settings, observations.header
    if not settings.local_noise:
        shape, is_relative = observations.noise_shape(plane, record.get("pointing_weights"))
        if not is_relative:
            return shape
        residual = read("residual", plane)
        if np.ndim(shape):  # The summary's σ is that of the best pixel with data.
            shape = shape / np.nanmin(shape[np.isfinite(residual)])
            residual = divided(residual, shape)
        if not settings.noise:
            shape = shape * beside_sources(residual, record, header)
        return shape * record["noise_jy"]
    residual, gain = read("residual", plane), observations.gain(plane)
    flat = residual if gain is None else residual * gain
    sigma = local_sigma(flat, np.isfinite(flat), _width(beam, header), len(plane.stokes), 1e-30)
    return sigma if gain is None else divided(sigma, gain)


def beside_sources(residual: Array, record: Record, header: Header) -> Array:
    """Return σ(x,y) over the summary's σ, for a residual whose thermal noise is even.

    A clean that was cut short has left sources, which would pass for noise.
    """
    beam, is_finished = beams.from_record(record.get("beam")), record["stop_reason"] != "niter"
    raised = raised_noise(residual, _width(beam, header)) if beam and is_finished else None
    return np.ones((), np.float32) if raised is None else raised


def _width(beam: Beam | None, header: Header) -> float:
    return math.sqrt(math.prod(beams.to_pixels(beam, header).fwhm)) if beam else 1.0


def smoothing_factor(record: Record) -> float:
    """Return σ of the restored image over that of the residual."""
    return (record.get("restored_noise_jy") or record["noise_jy"]) / record["noise_jy"]


@dataclass
class Mapper:
    observations: Observations
    records: Mapping[Plane, Record]
    read: ReadProduct
    #: The leakage that has been taken out.
    leakage: Pattern | None = None

    def __post_init__(self) -> None:
        self._settings, self._header = self.observations.settings, self.observations.header
        self._doubts: dict[str, list[int]] = {}

    def images(self) -> Iterator[tuple[str, int, Array, Beam | None]]:
        """Yield the name, channel, pixels and beam of each plane that is not blank."""
        wanted = image_names(self._settings)
        for record in self._cleaned() if wanted else ():
            beam = beams.from_record(record["restoring_beam"])
            for name, pixels in self._channel(record):
                if name in wanted:
                    yield name, record["channel"], pixels, beam

    def regions(self) -> str:
        """Return the text of OUT.vectors.reg."""
        settings, header = self._settings, self._header
        records = [r for r in self._cleaned() if settings.vector_channel in (None, r["channel"])]
        ends, channel, where = np.empty((0, 2, 2)), 0, ""
        if records:
            record = max(records, key=signal_to_noise)
            image, _, polarisation = self._estimate(record)
            channel, beam = record["channel"], beams.from_record(record["restoring_beam"])
            searched = self.read("mask", Plane(channel, "Q")) > 0
            above = vectors.detected(polarisation.significance, settings.blank_nsigma, searched)
            assert beam
            step = vectors.spacing(above, beams.to_pixels(beam, header, channel).fwhm[1])
            ends = vectors.lines(image, above, header, step, settings.vector_field)
            where = f" of channel {channel}" * (header.nchan > 1)
        if not len(ends):
            self._doubts["No polarised source is detected, so there are no vectors."] = []
        remark = (
            f"polclean: {settings.vector_field} field{where}, above {settings.blank_nsigma:g} "
            "sigma, not corrected for Faraday rotation"
        )
        return vectors.region_text(ends, header, channel, remark)

    @property
    def warnings(self) -> list[str]:
        return [
            f"Channel {ranges(channels)}: {text}" if channels and self._header.nchan > 1 else text
            for text, channels in self._doubts.items()
        ]

    def _doubt(self, text: str, channel: int) -> None:
        self._doubts.setdefault(text, []).append(channel)

    def _cleaned(self) -> list[Record]:
        records = (record for plane, record in sorted(self.records.items()) if plane.stokes == "QU")
        return [record for record in records if record["noise_jy"] and record["restoring_beam"]]

    def _sigma(self, record: Record) -> Array:
        return noise_map(self.observations, record, self.read) * smoothing_factor(record)

    def _estimate(self, record: Record) -> tuple[Array, Array, Polarisation]:
        image = self.read("image", Plane(record["channel"], "QU"))
        sigma = np.where(np.isfinite(image), self._sigma(record), np.nan).astype(image.real.dtype)
        error = sigma
        if self.leakage and (total := Plane(record["channel"], "I")) in self.records:
            hz = self.observations.inputs.band_of(total.channel)[0] or 1e9
            error = np.hypot(sigma, self.leakage.error_of(self.read("image", total), hz))
        return image, sigma, Polarisation.of(image, error, covariance_of(record))

    def _channel(self, record: Record) -> Iterator[tuple[str, Array]]:
        image, sigma, polarisation = self._estimate(record)
        nsigma = self._settings.blank_nsigma
        gain = self.observations.correction(Plane(record["channel"], "QU"))
        gain = np.ones((), sigma.dtype) if gain is None else gain
        weak = ~(polarisation.significance >= nsigma) | np.isnan(gain)
        yield "poli_debiased", polarisation.debiased / gain
        yield "noise", sigma / gain
        yield "pola_error", np.where(weak, np.nan, polarisation.angle_error)
        yield "pola_blanked", np.where(weak, np.nan, np.degrees(np.angle(image)) / 2)
        if "fraction" not in self._settings.wanted_maps:
            return
        if found := self._total(record, sigma):
            total, its_sigma = found
            weak |= ~(total > nsigma * its_sigma)
            fraction, error = (np.where(weak, np.nan, x) for x in polarisation.fraction(*found))
            if np.count_nonzero(fraction > 1 + _IMPOSSIBLE * error) > 0.01 * (~weak).sum():
                self._doubt(
                    "The fraction is well above 1 in places. Stokes I may lack extended flux, or "
                    "be corrected for the primary beam unlike Q and U.",
                    record["channel"],
                )
            yield "polf", fraction
            yield "polf_error", error

    def _total(self, record: Record, sigma: Array) -> tuple[Array, Array] | None:
        """Return Stokes I at the beam of P, and its σ."""
        plane = Plane(record["channel"], "I")
        if self._settings.total_intensity:
            total = total_intensity.read(self.observations, plane.channel)
            return total, sigma * noise_of_total(total / sigma)
        own = self.records[plane]
        if reason := total_intensity.why_unusable(own):
            self._doubt(f"The fraction is blank, since Stokes I {reason}.", plane.channel)
            return None
        if own["restoring_beam"] == record["restoring_beam"]:
            return self.read("image", plane), self._sigma(own)
        # I and P were flagged or weighted differently, so each has a beam of its own.
        beam, gain = beams.from_record(record["restoring_beam"]), self.observations.gain(plane)
        assert beam
        gain = np.ones(self._header.shape, sigma.dtype) if gain is None else gain
        model, residual = (self.read(kind, plane) * gain for kind in ("model", "residual"))
        gaussian = beams.to_pixels(beam, self._header, plane.channel)
        total = engine.restore(model, residual, gaussian, self._settings.threads)
        return divided(total, gain), self._sigma(own)
