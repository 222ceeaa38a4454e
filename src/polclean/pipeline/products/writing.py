"""The names of a run's products, and writing finished planes into them."""

import functools
import itertools
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polclean import __version__
from polclean.engine import Storage
from polclean.engine.interface import Array
from polclean.engine.sky.model import SkyModel
from polclean.errors import InputError
from polclean.images import Beam, Header, create_image
from polclean.pipeline import beams
from polclean.pipeline.catalogue import tables
from polclean.pipeline.execution.storage import FileStorage
from polclean.pipeline.inputs.input_set import Inputs, Plane
from polclean.pipeline.inputs.kinds import wsclean
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.inputs.primary_beam import FLAT_SKY
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.pipeline.off_axis import leakage, leakage_maps
from polclean.pipeline.off_axis.from_images import Correction
from polclean.pipeline.products import band_maps, cleaned_band, maps
from polclean.pipeline.products.records import BandMaps, Finished, flux, strict
from polclean.pipeline.products.restoration import Targets
from polclean.pipeline.products.summary import ranges
from polclean.settings import OPERATIONAL, Settings

#: Begins each line that a run adds to a product's history.
MARK = "polclean"
SUMMARY = "summary.json"
#: Begins the keys of the models under WSClean's names.
WSCLEAN = "wsclean."
#: The imaginary part of the PSF. It is written only if some plane has one.
IMAGINARY = "psf_imag"
#: Ends the keys of what is derived from WSClean's images that are corrected for the beam.
CORRECTED = "_pb"
#: With `pbcor`, the restored image as it would be without.
UNCORRECTED = "image_uncorrected"
#: The Stokes coordinate and the unit of what is derived from P. None is the unit of brightness.
DERIVED = {
    **dict.fromkeys(("poli", "poli_debiased", "noise"), ("Plinear", None)),
    **dict.fromkeys(("pola", "pola_blanked", "pola_error"), ("Pangle", "deg")),
    **dict.fromkeys(("polf", "polf_error"), ("PFlinear", "")),
    "pb": ("I", ""),
}
#: A primary beam is 1 where the array points. Interpolation can take it a little above that.
_HIGHEST_BEAM = 1.1
EXPORTS = {
    "rmtools.q": "rmtools.q.fits",
    "rmtools.u": "rmtools.u.fits",
    "rmtools.frequencies": "rmtools.freq.txt",
    "rmtools.noise": "rmtools.noise.txt",
}


def product_format(settings: Settings, inputs: Inputs) -> str:
    return settings.format or inputs.dirty["Q"].format


def product_names(settings: Settings, inputs: Inputs) -> dict[str, str]:
    """Return each product's file name, by its key in the summary."""
    kinds = ["model", "residual"] + ["image"] * settings.restoration
    kinds += [UNCORRECTED] * settings.pbcor
    if inputs.separate:
        kinds = [f"{name.lower()}.{kind}" for kind in kinds for name in inputs.dirty]
    kinds += [*inputs.made, *["pb"] * bool(inputs.footprint)]
    suffix = ".fits" if product_format(settings, inputs) == "fits" else ""
    endings = {kind: kind + suffix for kind in kinds} | (EXPORTS if settings.rmtools else {})
    endings |= derived_endings(settings, suffix)
    if maps.VECTORS in endings and settings.vector_channel not in (None, *inputs.channels):
        raise InputError(
            f"`vector_channel` is {settings.vector_channel}, but the run has only channel "
            f"{ranges(inputs.channels)}."
        )
    stem = Path(settings.out or "").name
    names = {key: f"{stem}.{ending}" for key, ending in endings.items()}
    if settings.wsclean_names:
        if not wsclean.can_read(inputs.header):
            raise InputError(
                f"WSClean would misplace a model of {inputs.name}: it needs RA and Dec in the "
                "plain SIN projection, north up, and one cell size. Leave out `wsclean_names`."
            )
        for channel, name in itertools.product(inputs.channels, settings.stokes):
            ending = wsclean.model_ending(inputs.dirty[name], channel, name)
            names[_wsclean_key(channel, name)] = stem + ending
    return names


def derived_endings(settings: Settings, suffix: str) -> dict[str, str]:
    """Return the ends of the names of what every route writes, by their keys in the summary."""
    kinds = ["mask"] + ["poli", "pola"] * settings.restoration + maps.image_names(settings)
    kinds += [leakage_maps.PATTERN] * settings.corrects_leakage
    endings = {kind: kind + suffix for kind in kinds} | band_maps.endings(settings, suffix)
    if maps.VECTORS in settings.wanted_maps:
        endings[maps.VECTORS] = "vectors.reg"
    return endings | tables.endings(settings) | {"summary": SUMMARY}


def _wsclean_key(channel: int, stokes: str) -> str:
    return f"{WSCLEAN}{stokes.lower()}.{channel}"


def history(settings: Settings) -> list[str]:
    """The version, and every setting that has a value and can change a pixel."""
    return [f"{MARK} {__version__}: complex CLEAN (Pratley & Johnston-Hollitt 2016)"] + [
        f"{MARK}: {name} = {json.dumps(strict(value))}"
        for name, value in settings.keywords().items()
        if value is not None and name not in {*OPERATIONAL, "out"}
    ]


def signature(name: str) -> str:
    """The last line of a product's history. It is short, so that no format wraps it."""
    return f"{MARK}: product {zlib.crc32(os.fsencode(name)):08x}"


class ProductWriter:
    """A run's products, open in `folder`. Planes may come in any order."""

    def __init__(
        self,
        folder: Path,
        observations: Observations,
        targets: Targets,
        names: dict[str, str],
        read: maps.ReadProduct | None = None,
    ) -> None:
        """Only what is in `names` is written. `read` gives the products that an imager writes."""
        settings, inputs = observations.settings, observations.inputs
        self._observations = observations
        self._places = {channel: place for place, channel in enumerate(inputs.channels)}
        self._folder, self._settings, self._inputs = folder, settings, inputs
        self._targets, self._dtype = targets, inputs.dtype
        self._names, self._read_theirs = names, read
        self._writers: dict[str, Any] = {}
        self._export_noise = np.full(len(inputs.channels), np.nan)
        self._records: dict[Plane, dict[str, Any]] = {}
        self._skies: dict[str, SkyModel] = {}
        self._maps: dict[str, BandMaps] = {}
        self._correction: Correction | None = None
        #: What is known of the leakage that has been taken out.
        self._leakage: leakage.Account | None = None
        self.is_cube = inputs.header.nchan > 1
        #: Once the writer has been closed: sections for the summary, and what to tell the user.
        self.sections: dict[str, Any] = {}
        self.news: list[str] = []
        self.warnings: list[str] = []

    def __enter__(self) -> "ProductWriter":
        with ExitStack() as stack:
            self._open(stack, of_maps=False)
            self._stack, self._held = stack.pop_all(), ExitStack()
        # A fit of spectra to our own visibilities has been rid of it.
        is_rid = self._inputs.made and self._settings.faraday
        if self._settings.corrects_leakage and "mask" in self._names and not is_rid:
            storage = self._held.enter_context(FileStorage(self._folder))
            export = self._targets.export.beam if self._targets.export else None
            self._correction = Correction(self._observations, storage, export)
        return self

    def _open(self, stack: ExitStack, of_maps: bool) -> None:
        for key, format, like, unit in self._layout():
            if (key in maps.image_names(self._settings)) == of_maps:
                self._writers[key] = stack.enter_context(self._create(key, format, like, unit))

    def _create(self, key: str, format: str, like: Header, unit: str) -> Any:
        path = self._folder / self._names[key]
        lines = [*history(self._settings), signature(path.name)]
        like = replace(like, has_native_noise=self._has_native_noise(key.rpartition(".")[2]))
        return create_image(path, format, like, unit=unit, history=lines, dtype=self._dtype)

    def _has_native_noise(self, kind: str) -> bool:
        """Smoothing changes the noise, and so does dividing by the primary beam."""
        restored = (UNCORRECTED,) if self._settings.pbcor else ("image", "poli")
        return kind == "residual" or (kind in restored and not self._targets.image)

    def __exit__(self, *exception: Any) -> None:
        with self._held:
            if exception[0] is None:
                self._conclude()
            else:
                self._stack.__exit__(*exception)

    def _conclude(self) -> None:
        with self._stack:
            if correction := self._correction:
                for finished in correction.corrected():
                    self._write_plane(finished)
                self._leakage = correction.account
        if "rmtools.q" in self._names:
            frequencies = np.asarray(self._inputs.header.frequencies)[list(self._places)]
            np.savetxt(self._folder / self._names["rmtools.frequencies"], frequencies, "%.15g")
            np.savetxt(self._folder / self._names["rmtools.noise"], self._export_noise, "%.6g")
        if "mask" in self._names:
            self._write_maps()

    def _write_maps(self) -> None:
        """These come from the finished images, since I and P of a channel arrive at any time."""
        with ExitStack() as stack, Reader() as reader:

            @functools.cache
            def source(kind: str, stokes: str) -> Source:
                kind = UNCORRECTED if kind == "image" and self._settings.pbcor else kind
                name = self._names.get(kind) or self._names[f"{stokes.lower()}.{kind}"]
                return Source.open(str(self._folder / name)).of_selection(self._inputs.selected)

            def read(kind: str, plane: Plane) -> Array:
                has_leakage = not self._inputs.made and (kind != "image" or self._read_theirs)
                if self._correction and has_leakage:
                    return as_written(kind, plane) - self._correction.leaked(kind, plane)
                return as_written(kind, plane)

            def as_written(kind: str, plane: Plane) -> Array:
                if self._read_theirs and kind not in self._names:
                    return self._read_theirs(kind, plane)
                image = reader.compose({s: source(kind, s) for s in plane.parameters}, *plane)
                gain = self._observations.of_model(plane) if kind == "model" else None
                return image if gain is None else image * gain

            self._open(stack, of_maps=True)
            mapper = maps.Mapper(
                self._observations,
                self._records,
                read,
                leakage.pattern_of(self._inputs, self._leakage),
            )
            for key, channel, pixels, beam in mapper.images():
                self._put(key, pixels, channel, beam=beam)
            if maps.VECTORS in self._names:
                (self._folder / self._names[maps.VECTORS]).write_text(mapper.regions())
            self.warnings += mapper.warnings
            if self._settings.faraday or tables.endings(self._settings):
                self._write_spectra(read)
            self._write_leakage()
            self._write_tables()

    def _write_tables(self) -> None:
        if not (tables.endings(self._settings) and (of_p := self._maps.get("QU"))):
            return
        of_i, hz = (
            self._maps.get("I") or BandMaps({}, {}),
            self._inputs.product_header().frequencies,
        )
        reference = of_i.account.get("reference_hz") or (0.0 if hz is None else float(hz.mean()))
        writer = tables.TableWriter(
            self._observations,
            leakage.pattern_of(self._inputs, self._leakage),
            beams.from_record(of_p.account["beam"]),
            reference,
            {key: self._folder / name for key, name in self._names.items()},
        )
        if account := strict(writer.write(of_i.arrays, of_p.arrays)):
            self.sections["catalogue"] = account
            self.news.append(tables.in_words(account))

    def _write_leakage(self) -> None:
        def write(key: str, planes: dict[str, Array], hz: float | None) -> str:
            like = self._inputs.product_header().with_channels([0]).with_stokes(tuple(planes))
            format = product_format(self._settings, self._inputs)
            with self._create(key, format, like.with_frequencies([hz]) if hz else like, "") as file:
                for index, image in enumerate(planes.values()):
                    file.write(image.astype(self._dtype), 0, index)
            return self._names[key]

        writer = leakage_maps.LeakageWriter(self._observations, self._leakage, write)
        hz, of_p = self._inputs.product_header().frequencies, self._maps.get("QU")
        writer.write_pattern(None if hz is None else float(hz.mean()))
        if of_p and "rm" in of_p.arrays:
            writer.write_flags(of_p, self._maps.get("I"), band_maps.reference_of(of_p))
        self.sections |= {"leakage": writer.section} if writer.section else {}
        self.news += writer.news
        self.warnings += writer.warnings

    def _write_spectra(self, read: maps.ReadProduct) -> None:
        paths = {key: self._folder / name for key, name in self._names.items()}
        header, format = self._inputs.product_header(), product_format(self._settings, self._inputs)
        to_sky = functools.partial(self._observations.seen, power=-1)
        writer = band_maps.BandWriter(header, self._brightness, format, paths, self._create, to_sky)
        for stokes in dict.fromkeys(
            plane.stokes for plane in self._inputs.planes(self._settings.stokes)
        ):
            sky, found = self._skies.get(stokes), self._maps.get(stokes)
            with FileStorage(self._folder) as storage:
                if not found and self._settings.restoration and stokes in band_maps.SECTIONS:
                    found = self._maps_of_cube(stokes, read, storage)
                writer.write(stokes, sky, found, storage)
                if found:
                    found.arrays.pop("cube", None)
                    self._maps[stokes] = found
        self.sections, self.news = writer.sections, writer.news
        self.warnings += writer.warnings

    def _maps_of_cube(
        self, stokes: str, read: maps.ReadProduct, storage: Storage
    ) -> BandMaps | None:
        observations, sky = self._observations, self._skies.get(stokes)
        if not (band := cleaned_band.of_cube(observations, self._records, stokes, read, sky)):
            return None
        if stokes == "QU":
            known = (
                self._leakage,
                self._skies.get("I"),
                beams.to_pixels(band.beam, observations.header),
            )
            band = replace(band, leakage=leakage_maps.false_polarisation(observations, *known))
        found = band_maps.measure(
            band, stokes, sky, self._settings, observations.header, storage, self._maps.get("I")
        )
        if found and sky and stokes == "I":
            found.arrays["total"] = cleaned_band.total_of_cube(observations, band, sky, read)
        return found

    @property
    def _brightness(self) -> str:
        unit = self._inputs.header.unit
        return "Jy/beam" if unit in ("", "Jy", "Jy/pixel") else unit  # It has had a PSF.

    def _layout(self) -> Iterator[tuple[str, str, Header, str]]:
        format, brightness = product_format(self._settings, self._inputs), self._brightness
        per_pixel = "Jy/pixel" if brightness == "Jy/beam" else brightness.removesuffix("/beam")
        units = {"model": per_pixel, "mask": "", "psf": ""}
        units |= {kind: unit for kind, (_, unit) in DERIVED.items() if unit is not None}
        no_images = (
            *EXPORTS,
            "summary",
            maps.VECTORS,
            IMAGINARY,
            leakage_maps.PATTERN,
            *tables.endings(self._settings),
            *band_maps.endings(self._settings, ""),
        )
        for key in self._names:
            first, _, kind = key.removesuffix(CORRECTED).rpartition(".")
            if key in ("rmtools.q", "rmtools.u"):
                yield key, "fits", self._one_plane(kind.upper()).with_channels_last(), brightness
            elif key not in no_images and not key.startswith(WSCLEAN):
                yield key, format, self._header(kind, first.upper()), units.get(kind, brightness)

    def _header(self, kind: str, stokes: str) -> Header:
        if kind in DERIVED:
            return self._inputs.product_header().with_stokes(DERIVED[kind][:1])
        if kind == "psf":
            return self._inputs.psf.header
        if self._inputs.separate:
            return self._one_plane(stokes or "Q")
        return self._inputs.product_header()

    def _one_plane(self, stokes: str) -> Header:
        header = self._inputs.product_header(stokes)
        return header.with_stokes((stokes,)) if header.nstokes > 1 else header

    def write(self, finished: Finished) -> None:
        self._leakage = finished.record.get("leakage") or self._leakage
        if self._correction and finished.plane.stokes in ("I", "QU"):
            self._correction.hold(finished)
        else:
            self._write_plane(finished)

    def _write_plane(self, finished: Finished) -> None:
        record, (channel, stokes) = finished.record, finished.plane
        self._records[finished.plane] = record
        if finished.sky:
            self._skies[stokes] = finished.sky
        native, restoring = (beams.from_record(record[key]) for key in ("beam", "restoring_beam"))
        model = finished.model
        if (gain := self._observations.of_model(finished.plane)) is not None:
            record["model_flux_jy"] = strict(flux(model := model / gain))
        self._write("model", finished, model, None)
        if stokes == "QU" and "pb" in self._writers:
            self._put("pb", self._inputs.gain(channel), channel)
        if _wsclean_key(channel, stokes[0]) in self._names:
            self._write_for_wsclean(finished)
        self._write("residual", finished, finished.residual, native or restoring)
        if finished.dirty is not None:
            self._write("dirty", finished, finished.dirty, native)
            self._write_psf(finished, native)
        if not self._inputs.separate:
            for name in finished.plane.parameters:
                self._put("mask", finished.mask, channel, self._inputs.header.stokes.index(name))
        elif stokes == "QU":
            self._put("mask", finished.mask, channel)
        if (image := finished.image) is None:
            return
        exported, export_noise = finished.exported, record.get("export_noise_jy") or np.nan
        if self._settings.pbcor:
            self._write(UNCORRECTED, finished, image, restoring)
        if (gain := self._observations.correction(finished.plane)) is not None:
            with np.errstate(invalid="ignore"):
                image, exported = image / gain, None if exported is None else exported / gain
            export_noise /= np.fmax.reduce(gain, axis=None)
        self._write("image", finished, image, restoring)
        if finished.maps:
            self._maps[stokes] = finished.maps
            if stokes == "I":
                finished.maps.arrays["total"] = image
                finished.maps.account["beam"] = record["restoring_beam"]
        if stokes != "QU":
            return
        self.write_polarisation(image, channel, restoring)
        if self._settings.rmtools:
            exported = image if exported is None else exported
            beam = self._targets.export.beam if self._targets.export else None
            self._put("rmtools.q", exported.real, channel, beam=beam)
            self._put("rmtools.u", exported.imag, channel, beam=beam)
            self._export_noise[self._places[channel]] = export_noise

    def write_polarisation(
        self, image: Array, channel: int, beam: Beam | None, ending: str = ""
    ) -> None:
        self._put(f"poli{ending}", np.abs(image), channel, beam=beam)
        self._put(f"pola{ending}", np.degrees(np.angle(image)) / 2, channel, beam=beam)

    def _write_psf(self, finished: Finished, beam: Beam | None) -> None:
        header, channel = self._inputs.psf.header, finished.plane.channel
        psfs = np.zeros((1, *header.shape), self._dtype) if finished.psf is None else finished.psf
        for index, name in enumerate(finished.plane.parameters):
            self._put("psf", psfs[index % len(psfs)].real, channel, header.stokes.index(name), beam)
        if np.iscomplexobj(psfs):
            if IMAGINARY not in self._writers:
                format, like = product_format(self._settings, self._inputs), header.with_stokes("Q")
                writer = self._stack.enter_context(self._create(IMAGINARY, format, like, ""))
                self._writers[IMAGINARY] = writer
                for other in self._places:
                    self._put(IMAGINARY, np.zeros(header.shape, self._dtype), other)
            self._put(IMAGINARY, psfs[0].imag, channel)

    def _write_for_wsclean(self, finished: Finished) -> None:
        """WSClean's -model.fits is the sky as the array sees it, through its primary beam."""
        plane, model = finished.plane, finished.model
        if self._observations.normalisation == FLAT_SKY and model.any():
            model = model * self._observations.primary_beam(plane)
        for name, part in zip(plane.parameters, (model.real, model.imag), strict=False):
            like = self._inputs.channel_header(name, plane.channel)
            with self._create(_wsclean_key(plane.channel, name), "fits", like, "Jy/pixel") as file:
                file.write(part.astype(self._dtype), 0, 0)

    def _write(self, kind: str, finished: Finished, array: Array, beam: Beam | None) -> None:
        plane = finished.plane
        parts = (array.real, array.imag) if plane.stokes == "QU" else (array,)
        for name, part in zip(plane.parameters, parts, strict=True):
            if self._inputs.separate:
                self._put(f"{name.lower()}.{kind}", part, plane.channel, beam=beam)
            else:
                self._put(kind, part, plane.channel, self._inputs.header.stokes.index(name), beam)

    def _put(
        self, key: str, array: Array, channel: int, stokes: int = 0, beam: Beam | None = None
    ) -> None:
        if writer := self._writers.get(key):
            place = self._places[channel]
            writer.write(array.astype(self._dtype, copy=False), place, stokes, beam=beam)


def check_primary_beam(observations: Observations) -> None:
    if not (observations.settings.pbcor and (pb := observations.inputs.pb)):
        return
    for channel in observations.inputs.channels[: pb.header.nchan]:
        gain = observations.correction(Plane(channel, "QU"))
        if gain is not None and (peak := np.fmax.reduce(gain, axis=None)) > _HIGHEST_BEAM:
            raise InputError(
                f"{pb.name} reaches {peak:.3g}, so `pbcor` would lower the fluxes. "
                "Give a primary beam that is 1 at the pointing centre."
            )
