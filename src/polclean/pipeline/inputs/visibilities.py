"""Visibilities as a run's `Inputs`: the images that they will give, known by their headers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from polclean.engine import memory_needed
from polclean.errors import InputError
from polclean.images import Header
from polclean.images.axes import frequency_axis
from polclean.images.header import Provenance
from polclean.pipeline.inputs import checks, component_tables
from polclean.pipeline.inputs.finding import refuse_unless_cube, with_companions
from polclean.pipeline.inputs.input_set import Inputs, Spans
from polclean.pipeline.inputs.sources import Source
from polclean.pipeline.off_axis import footprints
from polclean.pipeline.wide_band import (
    WorkingPlanes,
    at_reference,
    spectra_matter,
    working_planes,
)
from polclean.settings import RunSettings, Settings
from polclean.settings.quantities import format_angle
from polclean.telescopes.footprint import Footprint, Frequencies
from polclean.visibilities import (
    Grid,
    Imager,
    Selection,
    Subband,
    check_model_column,
    least_memory,
)
from polclean.visibilities.imaging import BYTES_PER_SAMPLE
from polclean.visibilities.mosaic.imaging import MosaicImager
from polclean.visibilities.mosaic.layout import Layout, lay_out

#: Bytes per pixel that a plane keeps through its cycles: two PSFs of twice the size, the dirty
#: image, and the present and the last model and residual.
_KEPT_BYTES = 120
#: Bytes per pixel of a pointing's patch in the engine: its PSF and transform, its beam and weight.
_POINTING_BYTES = 80
#: Beside cleaning a pixel once: the work of a pixel's major cycles, and that of a sample.
_PIXEL_WORK, _SAMPLE_WORK = 4, 4


@dataclass(frozen=True, kw_only=True)
class VisibilityInputs(Inputs):
    """`dirty` and `psf` have headers and no pixels."""

    selection: Selection
    layout: Layout
    #: If the products have one plane, and the spectra within it are modelled.
    working: WorkingPlanes | None = None
    #: The tables of the start model's components, by what they are of.
    start_tables: dict[str, str] = field(default_factory=dict)

    @property
    def grid(self) -> Grid:
        return self.layout.grid

    @property
    def name(self) -> str:
        return self.selection.name

    @property
    def label(self) -> str:
        return self.name

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float32)

    @property
    def made(self) -> tuple[str, ...]:
        return ("dirty", "psf", "psf_imag") if self.selection.single_hands else ("dirty", "psf")

    @property
    def spans(self) -> Spans:
        return [(band.lowest, band.highest) for band in self.selection.bands]

    def band_of(self, channel: int) -> tuple[float | None, float | None]:
        return self.selection.bands[channel].equivalent

    def depths(self, settings: Settings) -> tuple[float, ...] | None:
        return self.working.depths if self.working else settings.faraday_range

    def beam_frequencies(self, channel: int) -> Frequencies:
        band = self.selection.bands[channel]
        return [band.centre] if self.working else self.selection.quantiles(band)

    def pointings(self) -> Footprint:
        file, band = self.selection.parts[0].file, self.selection.band
        known = self.selection.field.direction, (band.lowest, band.highest), file.diameters
        return self.footprint or footprints.as_far_as_known(self.header, *known)

    def imager(self, band: Subband, stokes: str, **more: Any) -> Imager:
        return make_imager(self.selection, self.layout, stokes, band=band, **more)

    def weighted(self, stokes: str, report: Callable[[float], None]) -> "VisibilityInputs":
        """These inputs, with each plane at the frequency of its unflagged data."""
        return self.of_selection(self.selection.weighted(report), stokes)

    def of_selection(self, selection: Selection, stokes: str) -> "VisibilityInputs":
        dirty, psf = _sources(selection, self.grid, stokes)
        return replace(self, dirty=dirty, psf=psf, selection=selection)

    def channel_header(self, stokes: str, channel: int) -> Header:
        return image_header(self.selection, self.grid, stokes, [channel])

    def paths(self) -> list[str]:
        return sorted({*super().paths(), *self._files, *self.start_tables.values()})

    def stamped(self) -> list[str]:
        """Saving the model does not make these other data."""
        parts = self.selection.parts
        stored = [str(path) for part in parts for path in part.file.stored_in(part.column)]
        return [*super().paths(), *stored, *self.start_tables.values()]

    def sources(self) -> Iterator[tuple[str, Source]]:
        return (pair for pair in super().sources() if pair[0] not in ("image", "psf"))

    def describe(self) -> dict[str, Any]:
        parts = self.selection.parts
        return {
            "vis": _one_or_all(self._files),
            "data_column": _one_or_all([part.column for part in parts]),
            "field": ",".join(self._fields),
            "conventions": self.selection.notes,
            "cell_arcsec": math.degrees(self.grid.cell) * 3600,
            **super().describe(),
            "format": parts[0].file.format,
            "mosaic": bool(self.layout.patch),
        }

    def account(self) -> str:
        """What was taken from the files, and what was chosen for the user."""
        columns = " and ".join(dict.fromkeys(part.column for part in self.selection.parts))
        band, cell = self.selection.band, format_angle(math.degrees(self.grid.cell))
        ends = dict.fromkeys(f"{hz / 1e6:.6g}" for hz in (band.lowest, band.highest))
        what = f"field {self.selection.field.name!r}"
        if self.layout.patch:
            what = f"a mosaic of {len(self.layout.fields)} pointings"
        return (
            f"Imaging {columns} of {what}, at {' to '.join(ends)} MHz, with cells of {cell}."
        ) + "".join(f" {note}" for note in self.selection.notes)

    def news(self) -> list[str]:
        lines = [self.account(), *footprints.news(self.footprint)]
        if not self.working:
            return lines
        (low, high), hz = self.working.depths, self.selection.bands[0].centre
        return [
            *lines,
            f"The band is wide, so spectra are fitted in {len(self.working.of('QU'))} planes, with "
            f"depths from {low:g} to {high:g} rad/m². The images are the sky at "
            f"{hz / 1e6:.6g} MHz.",
        ]

    def work(self, planes: int) -> int:
        samples = self.selection.most_samples(self.selection.band)
        return _PIXEL_WORK * super().work(planes) + _SAMPLE_WORK * samples

    def plane_bytes(self, settings: Settings, itemsize: int) -> int:
        cleaning, kept = self._bytes(settings, itemsize)
        return max(least_memory(self.grid), cleaning) + kept

    def gridding_bytes(self) -> int:
        """A third of an imager's memory is for the PSF with w, which working planes do without."""
        return least_memory(self.grid) * (2 if self.working else 3) // 3

    def _channels_and_depths(self, settings: Settings) -> tuple[Any, Any]:
        if not self.working:
            return super()._channels_and_depths(settings)
        return [plane.equivalent for plane in self.working.of("QU")], self.working.depths

    def joined_bytes(self, settings: Settings, itemsize: int) -> int:
        """As much again is left free, for the gridder and the search for outliers."""
        samples = BYTES_PER_SAMPLE * self.selection.most_samples(self.selection.band)
        planes = len(self.working.of("QU") if self.working else self.channels)
        return 2 * (sum(self._bytes(settings, itemsize)) * planes + samples)

    def _bytes(self, settings: Settings, itemsize: int) -> tuple[int, int]:
        """What a plane takes in the engine, and what it keeps beside that through its cycles."""
        grid = self.grid
        kept = (_KEPT_BYTES + self._held(settings) * itemsize) * math.prod(grid.shape)
        if patch := self.layout.patch:
            kept += (
                _POINTING_BYTES
                * len(self.layout.fields)
                * math.prod(patch.shape)
                * (not settings.joins_channels)
            )
        return memory_needed(grid.shape, grid.doubled.shape, settings, itemsize), kept

    @property
    def _fields(self) -> list[str]:
        if not self.layout.patch:
            return [self.selection.field.name]
        return list(dict.fromkeys(one.name for part in self.selection.parts for one in part.fields))

    @property
    def _files(self) -> list[str]:
        return [str(part.file.path) for part in self.selection.parts]


def find_visibilities(
    settings: RunSettings, check_memory: Callable[[Inputs], object], report: Callable[[float], None]
) -> tuple[RunSettings, VisibilityInputs]:
    """Describe the files, and choose the grid and the planes, or raise InputError.

    Also returns the settings with what they left to the data: whether spectra are fitted.
    """
    # One cross hand mixes Q with U, which standard CLEAN cannot follow.
    selection = Selection(settings.vis or (), settings, single_hands=settings.mode == "complex")
    for stokes in set(settings.stokes) & set("IV"):
        selection.require(stokes)
    if settings.save_model:
        check_model_column(selection, settings.stokes)
    needs_beam = bool(settings.pbcor or settings.pb_limit) and not settings.pb
    selection, layout = lay_out(selection, settings, settings.beam_model, needs_beam)
    if layout.footprint and layout.is_of_several:
        settings = _for_mosaic(settings)
    dirty, psf = _sources(selection, layout.grid, settings.stokes)
    inputs = VisibilityInputs(
        dirty, psf, separate=False, footprint=layout.footprint, selection=selection, layout=layout
    )
    inputs = with_companions(inputs, settings)
    checks.refuse_mismatched_images(inputs)
    is_one_plane = settings.may_fit_spectra and settings.channels_out is None
    refuse_unless_cube(inputs, replace(settings, faraday=None) if is_one_plane else settings)
    warnings = [*selection.warnings, *selection.zero_warnings(settings.stokes), *settings.idle()]
    warnings += footprints.idle(settings, layout.footprint)
    if settings.save_model and "I" not in settings.stokes:
        warnings += [
            f"The model in {part.file.path} will have no Stokes I, which self-calibration needs. "
            f"Set `stokes=I{settings.stokes}`."
            for part in selection.parts
            if "MODEL_DATA" not in part.file.columns
        ]
    check_memory(inputs)
    inputs = replace(inputs, warnings=tuple(warnings)).weighted(settings.stokes, report)
    if is_one_plane:
        settings, inputs = _with_spectra(settings, inputs)
    if inputs.working and settings.pb and settings.pbcor:
        doubt = (
            "`pb` has one plane, which is used for the whole band, so the spectra away from the "
            "centre are too steep. Leave it out to use the telescope's beam, or give a cube of "
            "beams with `channels_out`."
        )
        inputs = replace(inputs, warnings=(*inputs.warnings, doubt))
    if settings.faraday and inputs.start_model:
        tables = component_tables.beside(inputs.start_model["Q"].paths[0])
        inputs = replace(inputs, start_tables=tables)
    return settings, inputs


def make_imager(selection: Selection, layout: Layout, stokes: str, **more: Any) -> Imager:
    if layout.patch:
        return cast(Imager, MosaicImager(selection, stokes=stokes, layout=layout, **more))
    return Imager(selection, stokes=stokes, grid=layout.grid, **more)


def _for_mosaic(settings: RunSettings) -> RunSettings:
    """Its fluxes mean nothing until they are corrected."""
    for name in ("pb", "wsclean_names"):
        if getattr(settings, name):
            raise InputError(f"`{name}` is for one pointing, and has no meaning in a mosaic.")
    return replace(settings, pbcor=settings.restoration)


def _with_spectra(
    settings: RunSettings, inputs: VisibilityInputs
) -> tuple[RunSettings, VisibilityInputs]:
    """Choose the working planes, if spectra are asked for, or matter and can be fitted."""
    selection, grid, threads = inputs.selection, inputs.grid, settings.threads or 0
    is_asked = settings.faraday or settings.faraday_range or settings.faraday_cube
    is_idle = settings.niter == 0 and not inputs.start_model
    known = {"settings": settings, "memory": least_memory(grid), "threads": threads}
    imager = partial(inputs.imager, selection.band, "QU", **known)
    if not is_asked and (
        settings.against_spectra or is_idle or not spectra_matter(selection, imager)
    ):
        return settings, inputs
    if working := working_planes(selection, grid, settings):
        selection = selection.in_planes([at_reference(selection.bands[0], working)])
        inputs = replace(inputs.of_selection(selection, settings.stokes), working=working)
        return replace(settings, faraday=True), inputs
    if is_asked:
        raise InputError(
            f"`faraday` needs data at two or more frequencies, and {inputs.name} has one."
        )
    return settings, inputs


def _sources(selection: Selection, grid: Grid, stokes: str) -> tuple[dict[str, Source], Source]:
    """The dirty images, and the PSF."""
    name = (str(selection.parts[0].file.path),)
    image, psf = (
        Source(name, image_header(selection, one, stokes), "fits") for one in (grid, grid.doubled)
    )
    return dict.fromkeys(stokes, image), psf


def image_header(
    selection: Selection, grid: Grid, stokes: str, channels: list[int] | None = None
) -> Header:
    field, first = selection.field, selection.parts[0]
    bands = [selection.bands[n] for n in channels] if channels else selection.bands
    header = Header.simple(
        grid.shape, math.degrees(grid.cell), selection.facet.centre, None, stokes
    )
    spectral = frequency_axis([band.centre for band in bands], bands[0].width or 1.0)
    start = min(part.file.start for part in selection.parts) / 86400
    return replace(
        header,
        axes=(*header.axes, spectral),
        sky=replace(header.sky, **_sky_frame(field.frame)),
        unit="Jy/beam",
        spectral_frame=selection.spectral_frame,
        provenance=Provenance(
            field.name, first.file.telescope, mjd=start if 0 < start < 1e6 else None
        ),
    )


def _sky_frame(name: str) -> dict[str, Any]:
    if name == "GALACTIC":
        return {"longitude": "GLON", "frame": "", "equinox": None}
    if name == "ICRS":
        return {"frame": name, "equinox": None}
    return {"frame": "FK5" if name[0] == "J" else "FK4", "equinox": float(name[1:])}


def _one_or_all(names: list[str]) -> str | list[str]:
    return names[0] if len(set(names)) == 1 else names
