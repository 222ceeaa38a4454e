"""`Observations` whose dirty images and PSFs are gridded when they are asked for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from polclean.engine import Gaussian, Observation, Pointing, StokesPsfs, fit_beam
from polclean.engine.instrument.beam import FWHM_PER_SIGMA
from polclean.engine.interface import Array
from polclean.engine.sky.model import SkyModel
from polclean.errors import InputError
from polclean.images import Beam
from polclean.images.beam import usable_beam
from polclean.pipeline import beams
from polclean.pipeline.inputs import component_tables
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.inputs.primary_beam import FLAT_NOISE
from polclean.pipeline.inputs.visibilities import VisibilityInputs, make_imager
from polclean.pipeline.measurements.base import peak_of
from polclean.pipeline.measurements.crew import Crew, MakeImager
from polclean.pipeline.measurements.visibilities import LOOSEST_RESIDUAL, accuracy_for, response_of
from polclean.pipeline.off_axis import footprints
from polclean.pipeline.products.restoration import blanked_like
from polclean.settings import RunSettings
from polclean.settings.quantities import format_angle
from polclean.visibilities import Imager, Residual, Subband, least_memory
from polclean.visibilities.gridding import SINGLE_ACCURACY
from polclean.visibilities.imaging import Reporter
from polclean.visibilities.misfit.reweighting import Reweighting
from polclean.visibilities.mosaic.imaging import MosaicImager
from polclean.visibilities.mosaic.patches import Patches
from polclean.visibilities.stokes import can_form

#: Fewer pixels than this across the beam cannot place a source between them.
_FEWEST_PIXELS = 2.0
#: The PSF's largest error over its peak, and the gridder's over its accuracy times the rms.
_PSF_ERROR, _WORST_PIXEL = 3e-5, 20
#: A beam that the data leave unbounded is cut to this part of the image.
_LONGEST_BEAM = 0.25


@dataclass
class Gridded:
    imager: Imager
    dirty: Residual
    #: The response at the phase centre, as `Imager.psf` gives it.
    psf: list[Array]
    #: The response without w, which serves the whole field best, and how far the two differ.
    response: Array | StokesPsfs
    psf_error: float
    #: In a mosaic, each pointing's weight.
    weights: list[float] | None = None


class GriddedObservations(Observations):
    settings: RunSettings
    inputs: VisibilityInputs

    def __init__(self, settings: RunSettings, inputs: VisibilityInputs, spare: int) -> None:
        """Samples may take `spare` bytes, beyond what a plane needs in any case."""
        super().__init__(settings, inputs)
        self.spare = spare
        #: The planes that are being cleaned. A flagged one has None.
        self.gridded: dict[Plane, Gridded | None] = {}
        #: Each is fitted once, as a common beam must hold the very beams that it was made from.
        self._beams: dict[Plane, Beam] = {}
        self._fans: set[Plane] = set()
        self.crew = Crew()
        #: What the planes that are being cleaned have lost of their weight.
        self.reweighting = Reweighting()
        self._ahead: Iterator[tuple[Imager, Gridded | None] | InputError] | None = None

    @property
    def normalisation(self) -> str | None:
        return FLAT_NOISE if self.settings.pb else None

    def of_model(self, plane: Plane) -> Array | None:
        """With a model of the beam, the files have the true sky, down to the limit."""
        if not (self.inputs.footprint and (self.settings.pbcor or self.inputs.layout.patch)):
            return None
        return np.maximum(self.primary_beam(plane), self.limit)

    def noise_shape(self, plane: Plane, weights: list[float] | None = None) -> tuple[Array, bool]:
        if self.inputs.noise_map or not weights:
            return super().noise_shape(plane)
        return self._noise_shape(weights, self.inputs.selection.bands[plane.channel]), True

    def _noise_shape(self, weights: list[float], band: Subband) -> Array:
        hz = self.inputs.selection.quantiles(band)
        return Patches(self.inputs.layout, self.inputs.grid.shape, hz).noise_shape(weights)

    def _as_mosaic(self, observation: Observation, made: Gridded, band: Subband) -> Observation:
        if not made.weights:
            return observation
        shape, dirty = self._noise_shape(made.weights, band), observation.dirty
        observation = replace(
            observation, dirty=np.where(np.isnan(shape), blanked_like(dirty), dirty)
        )
        if self.inputs.noise_map or self.settings.local_noise:
            return observation
        return replace(observation, noise_map=shape, noise_map_is_relative=True)

    def rough_total(self) -> Array | None:
        inputs = self.inputs
        if not all(
            can_form("I", w.correlations) for one in inputs.selection.parts for w in one.windows
        ):
            return None
        imager = self._imagers("I")(inputs.selection.band, self.settings.threads or 0)
        return None if imager.is_blank else imager.residual(None, LOOSEST_RESIDUAL).image

    def survey(self) -> list[str]:
        return []

    def expect(self, planes: Sequence[Plane]) -> None:
        """These will be loaded next, in this order. A crew of workers grids them ahead."""
        if type(self.crew) is Crew or self.inputs.working:
            return
        make = self.crew.imagers(self._imagers(planes[0].stokes))

        def attempt(plane: Plane) -> tuple[Imager, Gridded | None] | InputError:
            try:
                return _gridded(make(self.inputs.selection.bands[plane.channel], 0))
            except InputError as error:
                return error

        self._ahead = self.crew.map(attempt, planes)

    def load(self, plane: Plane, threads: int | None, report: Reporter) -> None:
        made = next(self._ahead) if self._ahead else _gridded(self._imager(plane, threads, report))
        if isinstance(made, InputError):
            raise made
        if made[0].too_long:
            self._complain_of_cell(made[0])
        self.gridded[plane] = made[1]

    def unload(self) -> None:
        self.gridded.clear()
        self._ahead, self.reweighting = None, Reweighting()

    def reweight(self, reweighting: Reweighting) -> None:
        """The planes that have been loaded are to be loaded again, with these weights."""
        for plane in self.gridded:
            self._beams.pop(plane, None)
        self.unload()
        self.reweighting = reweighting

    def start_sky(self, stokes: str) -> SkyModel | None:
        """The components of the start model, if it is of a run that fitted spectra."""
        path = self.inputs.start_tables.get(stokes)
        has_image = stokes[0] in self.inputs.start_model
        return self.seen(component_tables.read(path, self.header)) if path and has_image else None

    def seen(self, sky: SkyModel, power: int = 1) -> SkyModel:
        footprint = self.inputs.footprint
        if not footprint or self.of_model(Plane(0, "QU")) is None:
            return sky
        return footprints.through(footprint, sky, self.limit, power)

    def working_planes(
        self, plane: Plane, whole: Observation, sky: SkyModel | None, threads: int | None
    ) -> Iterator[tuple[Subband, Gridded, Observation]]:
        """Grid the parts of a wide band that have data. They share the weights of the whole."""
        gridded, inputs = self.gridded[plane], self.inputs
        assert gridded and inputs.working
        gridded.imager.drop_samples()
        make = self.crew.imagers(self._imagers(plane.stokes, whole=gridded.imager))

        accuracy = accuracy_for(gridded.psf_error)

        def part(band: Subband) -> Gridded | None:
            if (imager := make(band, threads or 0)).is_blank:
                return None
            dirty, response = (
                imager.residual(None, accuracy),
                response_of(imager.psf(True, accuracy)),
            )
            return Gridded(imager, dirty, [], response, gridded.psf_error, imager.weights())

        bands, blanks = inputs.working.of(plane.stokes), np.isnan(whole.dirty)
        for band, made in zip(bands, self.crew.map(part, bands), strict=True):
            if not made:
                continue
            imager, dirty = made.imager, made.dirty
            # A σ that the user gives is that of the whole band.
            factor = math.sqrt(gridded.imager.weight / imager.weight)
            if dirty.noise and gridded.dirty.noise:
                factor = dirty.noise / gridded.dirty.noise
            (hz, width), model = band.equivalent, whole.start_model
            if sky and model is not None:
                frequencies = inputs.start_model[plane.parameters[0]].header.frequencies
                then = sky.at_sites(frequencies[0] if frequencies else sky.reference)
                model = sky.added_to(np.nan_to_num(model), sky.at_sites(hz, width) - then)
            observation = replace(
                whole,
                dirty=np.where(blanks, whole.dirty, dirty.image) if blanks.any() else dirty.image,
                psf=made.response,
                noise_map=None if whole.noise_map is None else whole.noise_map * factor,
                noise=self.settings.noise and self.settings.noise * factor,
                start_model=model,
                frequency=hz,
                bandwidth=width,
            )
            yield band, made, self._as_mosaic(observation, made, band)

    def dirty(self, channel: int = 0, stokes: str = "QU") -> Array:
        if gridded := self.gridded.get(Plane(channel, stokes)):
            return gridded.dirty.image
        return blanked_like(np.empty(self.header.shape, "c8" if stokes == "QU" else "f4"))

    def beam_unless_flagged(self, plane: Plane) -> Beam | None:
        imager = self._imager(plane, self.settings.threads)
        if imager.is_blank:
            return None
        return self._beam(plane, imager, response_of(imager.psf(flat=True)))

    def beam_and_origin(
        self, plane: Plane, observation: Observation | None = None
    ) -> tuple[Beam, str]:
        if observation is None:
            if not (beam := self._beams.get(plane) or self.beam_unless_flagged(plane)):
                raise InputError(f"Channel {plane.channel} of {self.inputs.name} is flagged.")
            return beam, "fit"
        gridded = self.gridded[plane]
        assert gridded
        beam = self._beam(plane, gridded.imager, gridded.response)
        width = beams.to_pixels(beam, self.header).fwhm[1]
        if plane in self._fans:
            self.warnings.append(
                "The baselines lie nearly on one line, so the PSF is a ridge, and nothing is "
                "placed along it. The beam is taken from the spread of the baselines."
            )
        elif self.settings.cell and width < _FEWEST_PIXELS:
            self.warnings.append(
                f"The beam is only {width:.2g} pixels across. Choose a smaller `cell`."
            )
        return beam, "fit"

    def _beam(self, plane: Plane, imager: Imager, response: Array | StokesPsfs) -> Beam:
        if plane not in self._beams:
            try:
                fitted = fit_beam(response)
            except InputError:
                if not (fan := _fan_beam(imager)):
                    raise
                fitted = fan
                self._fans.add(plane)
            beam = beams.to_sky(fitted, self.header, plane.channel)
            if not usable_beam(beam.major, beam.minor, beam.pa):
                raise InputError(
                    f"the beam is {format_angle(beam.minor)} across, which no array can give. "
                    "The baselines or the frequencies are damaged, or in the wrong unit."
                )
            self._beams[plane] = beam
        return self._beams[plane]

    def _read(self, plane: Plane) -> Observation:
        gridded = self.gridded[plane]
        observation = Observation(
            self.dirty(*plane), gridded.response if gridded else np.ones((1, 1))
        )
        if not gridded:
            return observation
        observation = replace(
            observation,
            mask=self._mask(plane),
            noise_map=self._noise_map(plane),
            start_model=self.start_model(*plane),
        )
        observation = self._as_mosaic(
            observation, gridded, self.inputs.selection.bands[plane.channel]
        )
        if gridded.weights and not self.settings.joins_channels:
            fields = [
                Pointing(response_of(psf), window, beam, weight)
                for psf, window, beam, weight in cast(MosaicImager, gridded.imager).pointings()
            ]
            observation = replace(observation, psf=fields)
        if self.inputs.pb or self.settings.pb_limit:
            return self._within_primary_beam(observation, self.primary_beam(plane))
        return observation

    def _imager(
        self, plane: Plane, threads: int | None, report: Reporter = lambda step, done: None
    ) -> Imager:
        band = self.inputs.selection.bands[plane.channel]
        return self._imagers(plane.stokes, report=report)(band, threads or 0)

    def _imagers(self, stokes: str, **more: Any) -> MakeImager:
        grid = self.inputs.grid
        known = {"selection": self.inputs.selection, "stokes": stokes, "layout": self.inputs.layout}
        known |= {"settings": self.settings, "memory": least_memory(grid) + self.spare}
        return partial(_imager, known | {"reweighting": self.reweighting} | more)

    def _complain_of_cell(self, imager: Imager) -> None:
        cell = format_angle(np.degrees(imager.grid.cell))
        if not imager.samples:
            raise InputError(
                f"Cells of {cell} are too large for every baseline of {self.inputs.name}. "
                "Leave out `cell`, to have it chosen from the data."
            )
        if not self.settings.uv_taper:
            self.warnings.append(
                f"{imager.too_long:,} of {imager.too_long + imager.samples:,} visibilities are "
                f"left out, since cells of {cell} are too large for their baselines."
            )


def _imager(known: dict[str, Any], band: Subband, threads: int) -> Imager:
    return make_imager(band=band, threads=threads, **known)


def _gridded(imager: Imager) -> tuple[Imager, Gridded | None]:
    if imager.is_blank:
        return imager, None
    dirty, flat = imager.residual(), imager.psf(flat=True)
    psf = imager.psf(accuracy=_accuracy_for(flat[0])) if imager.has_w_term else flat
    error = max(map(peak_of, map(np.subtract, psf, flat))) if imager.has_w_term else 0.0
    if weights := imager.weights():
        error = cast(MosaicImager, imager).spread()
    return imager, Gridded(imager, dirty, psf, response_of(flat), error, weights)


def _accuracy_for(psf: Array) -> float:
    """The gridder's errors follow the rms, which many baselines put far below the peak."""
    rms = math.sqrt(np.mean(np.abs(psf[::3, ::3]) ** 2))
    return float(np.clip(_PSF_ERROR / (_WORST_PIXEL * rms), SINGLE_ACCURACY, 3e-3))


def _fan_beam(imager: Imager) -> Gaussian | None:
    """The Gaussian with the PSF's curvature, if the image resolves that in one direction."""
    curvatures, directions = np.linalg.eigh(4 * math.pi**2 * imager.moments())
    least = (FWHM_PER_SIGMA / (_LONGEST_BEAM * min(imager.grid.shape))) ** 2
    if curvatures[1] < least:
        return None
    (xx, xy), (_, yy) = directions / np.maximum(curvatures, least) @ directions.T
    return Gaussian(float(xx), float(yy), float(xy))
