"""The work on one plane, or on joined channels: read, clean and restore. It runs anywhere."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from polclean import __version__, engine
from polclean.engine import CleanResult, InMemory, Observation, Progress, Storage
from polclean.engine.array_checks import is_blank
from polclean.engine.interface import KnownSky
from polclean.engine.sky.model import SkyModel
from polclean.errors import InputError, PolcleanError
from polclean.images import Beam
from polclean.pipeline import beams, deprecated
from polclean.pipeline.execution import mistake_warnings
from polclean.pipeline.execution.interim import Interim
from polclean.pipeline.execution.storage import FileStorage
from polclean.pipeline.imaging import Imaging
from polclean.pipeline.inputs import primary_beam
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.measurements.gridded import GriddedObservations
from polclean.pipeline.off_axis import leakage_maps
from polclean.pipeline.products import band_maps, records, restoration
from polclean.pipeline.products.cleaned_band import WorkingResults
from polclean.pipeline.products.records import BandMaps, Finished
from polclean.pipeline.products.restoration import Targets
from polclean.pipeline.progress import Advance, Stage
from polclean.settings import Settings
from polclean.visibilities.misfit.reweighting import Reweighting

#: The worst samples can hide the next worst, so weights are judged this many times.
_REWEIGHTINGS = 3


@dataclass
class Loaded:
    """What is remembered of a plane's input while the engine has it."""

    plane: Plane
    beam: Beam | None
    record: dict[str, Any]
    working: WorkingResults | None = None


@dataclass
class _Relay:
    """Passes progress on. It stays busy after an error of the caller's, which fails no plane."""

    progress: Advance | None
    busy: bool = False

    def __call__(self, point: Progress | Stage) -> None:
        if self.progress:
            self.busy = True
            self.progress(point)
            self.busy = False


@dataclass(frozen=True)
class Job:
    observations: Observations
    #: With `threads` as this process should use them.
    settings: Settings
    targets: Targets
    #: Where joined channels are kept if memory cannot hold them.
    scratch: Path | None = None
    orders: deprecated.Orders | None = None
    #: Where a joined clean keeps its checkpoints.
    saved: Path | None = None
    #: With `scratch`, the bytes up to which a process still keeps them in memory.
    resident: int = 0
    #: The components of Stokes I, once it is cleaned, whose spectrum those of P follow.
    total: SkyModel | None = None
    total_had_outlier: bool = False
    #: Its spectral index and its sources, if it was cleaned in working planes.
    total_maps: BandMaps | None = None

    def clean(self, planes: Sequence[Plane], progress: Advance | None = None) -> Iterator[Finished]:
        """Clean `planes` with one search. A plane that fails is yielded with the reason."""
        try:
            yield from self._clean(planes, _Relay(progress))
        finally:
            self.observations.unload()

    def _clean(self, planes: Sequence[Plane], relay: _Relay) -> Iterator[Finished]:
        started = time.perf_counter()
        loaded: list[Loaded] = []
        errors: dict[Plane, str] = {}
        file = FileStorage(self.scratch, self.resident) if self.scratch else None
        with file or nullcontext(InMemory()) as storage:
            try:
                each = partial(self._load_each, planes, loaded, errors, relay)
                results = self._deconvolve(each, planes, loaded, relay, storage)
            except Exception as error:
                if relay.busy:
                    raise
                loaded, results = [], []
                reason = self._excuse(error, self._files)
                if errors:
                    reason += f" {len(errors)} channels had failed: {next(iter(errors.values()))}"
                errors = dict.fromkeys(planes, reason) | errors
            seconds = (time.perf_counter() - started) / len(planes)
            sky = next((one.sky for one in results if one.sky), None)
            for entry, result in zip(loaded, results, strict=True):
                entry.record["seconds"] = round(seconds, 3)
                try:
                    finished = self._conclude(entry, result)
                    finished.sky, sky = sky, None
                    if entry.working and finished.image is not None:
                        self._map(finished, entry.working, storage)
                    yield finished
                except Exception as error:
                    errors[entry.plane] = self._excuse(error, self._files)
                storage.release()
        for plane, reason in errors.items():
            yield self.failed(plane, reason)

    def _map(self, finished: Finished, working: WorkingResults, storage: Storage) -> None:
        """Working planes are not written, so their maps are made while they are still here."""
        band = working.band(self.observations, finished, self.settings.threads)
        header, stokes = self.observations.header, finished.plane.stokes
        known = finished.record.get("leakage"), self.total, beams.to_pixels(band.beam, header)
        band = replace(band, leakage=leakage_maps.false_polarisation(self.observations, *known))
        finished.maps = band_maps.measure(
            band, stokes, finished.sky, self.settings, header, storage, self.total_maps
        )

    def pass_through(self, plane: Plane) -> Finished:
        """An uncleaned Stokes plane. It keeps a start model only if the input lacks its flux."""
        try:
            dirty = self.observations.dirty(*plane)
            model = self.observations.start_model(*plane)
        except InputError as error:
            return self.failed(plane, self._excuse(error))
        result = records.untouched(dirty, model if self.settings.input_is_residual else None)
        blank = is_blank(dirty)
        return self._finish(self._remember(plane, None, blank, needs_beam=False), result)

    def failed(self, plane: Plane, reason: str) -> Finished:
        """A plane that could not be cleaned keeps its place, as a flagged one does."""
        try:
            dirty = self.observations.dirty(*plane)
        except InputError:
            dtype = np.complex64 if plane.stokes == "QU" else np.float32
            dirty = restoration.blanked_like(np.empty(self.observations.header.shape, dtype))
        self.observations.warnings.clear()
        entry = self._remember(plane, None, blank=True)
        entry.record["error"] = reason
        entry.record["warnings"].append(f"Not cleaned, and left blank: {reason}")
        model = None
        if self.settings.input_is_residual:  # The input lacks this flux, so it must not be lost.
            with suppress(InputError):
                model = self.observations.start_model(*plane)
        return self._finish(entry, records.untouched(dirty, model))

    def _deconvolve(
        self,
        load: Callable[[], Iterator[Observation]],
        planes: Sequence[Plane],
        loaded: list[Loaded],
        progress: Advance,
        storage: Storage,
    ) -> list[CleanResult]:
        """Return a result for each of `loaded`, which grows as the observations are read."""
        source, interim = self.observations, None
        if self.saved and self.settings.joins_channels:
            interim = Interim(self.saved, planes[0].stokes, isinstance(source, GriddedObservations))
        if isinstance(source, GriddedObservations):
            return self._cycle(source, load, planes, loaded, progress, storage, interim)
        # The response of images is exact, so one minor cycle is all that they need.
        settings = self._engine_settings(planes)
        known = KnownSky(total=self.total)
        return engine.clean_joined(load(), settings, progress, storage, None, known, interim)

    def _cycle(
        self,
        source: GriddedObservations,
        load: Callable[[], Iterator[Observation]],
        planes: Sequence[Plane],
        loaded: list[Loaded],
        progress: Advance,
        storage: Storage,
        interim: Interim | None,
    ) -> list[CleanResult]:
        had_outlier = self.total_had_outlier
        for rounds in itertools.count():
            source.expect(planes)
            imaging = Imaging(source, self.settings, self.total, progress, storage)
            for observation in load():
                imaging.add(loaded[-1].plane, observation)
            cleaned = imaging.clean(interim, had_outlier, rounds < _REWEIGHTINGS)
            if not isinstance(cleaned, Reweighting):
                break
            progress(Stage("Starting again, with less weight on samples far from the model."))
            source.reweight(cleaned)
            had_outlier |= imaging.had_outlier
            loaded.clear()
            if interim:
                interim.discard()
        assert not isinstance(cleaned, Reweighting)
        for entry in loaded:
            account, entry.working = cleaned[entry.plane].record, cleaned[entry.plane].working
            entry.record["warnings"] += account.pop("warnings", [])
            entry.record |= account
        return [cleaned[entry.plane].result for entry in loaded]

    def _engine_settings(self, planes: Sequence[Plane]) -> Settings:
        """As in moscsdi, no pixel of a MIRIAD mosaic is left above a threshold given in Jy.

        The engine's threshold is for the most sensitive pixel, and rises with σ(x,y). The edge
        guard would pass over pixels above it.
        """
        if self.orders is not None:
            return deprecated.ordered(self.settings, self.orders, planes[0])
        threshold = self.settings.threshold
        if not threshold or (sigma := self.observations.mosaic_noise(planes[0])) is None:
            return self.settings
        lowest = threshold * float(np.nanmin(sigma) / np.nanmax(sigma))
        return replace(self.settings, threshold=lowest, edge_guard=False)

    @property
    def _files(self) -> str:
        return f"{self.observations.inputs.label}: "

    def _excuse(self, error: Exception, context: str = "") -> str:
        """Say why a plane failed, or raise if the other planes cannot make the run worth ending."""
        if isinstance(error, InputError):
            named = any(path in str(error) for path in self.observations.inputs.paths())
            return str(error) if named else f"{context}{error}"
        is_general = isinstance(error, OSError | MemoryError | PolcleanError)
        if is_general or self.observations.header.nchan == 1:
            raise error
        return f"{type(error).__name__}: {error}"

    def _load_each(
        self,
        planes: Sequence[Plane],
        loaded: list[Loaded],
        errors: dict[Plane, str],
        progress: Advance,
    ) -> Iterator[Observation]:
        for plane in planes:
            try:
                yield self._load(plane, loaded, progress, check=self.settings.joins_channels)
            except InputError as error:
                errors[plane] = self._excuse(error, self._files)

    def _load(
        self, plane: Plane, loaded: list[Loaded], progress: Advance, check: bool
    ) -> Observation:
        self.observations.warnings.clear()
        self.observations.load(plane, self.settings.threads, lambda *stage: progress(Stage(*stage)))
        observation = self.observations.for_engine(plane)
        blank = is_blank(observation.dirty)
        if check and not blank:
            refuse_if_unusable(observation)
        entry = self._remember(plane, observation, blank)
        dirty, start_model = observation.dirty, observation.start_model
        if self.observations.normalisation:  # The summary speaks of the input as it is.
            dirty, start_model = (
                self.observations.dirty(*plane),
                self.observations.start_model(*plane),
            )
        entry.record["peak_input_jy"] = np.fmax.reduce(np.abs(dirty), axis=None)
        if self.settings.edge_guard and not self._engine_settings([plane]).edge_guard:
            entry.record["warnings"] += mistake_warnings.of_unguarded(observation, self.settings)
        if start_model is not None:
            entry.record["start_model_flux_jy"] = records.flux(start_model)
        loaded.append(entry)
        return observation

    def _remember(
        self, plane: Plane, observation: Observation | None, blank: bool, needs_beam: bool = True
    ) -> Loaded:
        beam = origin = None
        if not blank:
            try:
                beam, origin = self.observations.beam_and_origin(plane, observation)
            except InputError:
                given = self.targets.image and not self.targets.image.is_common
                if needs_beam and self.settings.restoration and not given:
                    raise
        frequencies = self.observations.header.frequencies
        record = {
            "polclean_version": __version__,
            "frequency_hz": None if frequencies is None else frequencies[plane.channel],
            "blank": blank,
            "error": None,
            "beam": beams.to_record(beam),
            "beam_origin": origin,
            "restoring_beam": None,
            "warnings": list(self.observations.warnings),
        }
        self.observations.warnings.clear()
        return Loaded(plane, beam, record)

    def _conclude(self, entry: Loaded, result: CleanResult) -> Finished:
        """Finish what the engine has made of a plane, which may be of the flat-noise frame."""
        plane, observations = entry.plane, self.observations
        known = plane._asdict() | entry.record
        entry.record["warnings"] += mistake_warnings.of_result(known, result, self.settings)
        if result.stop_reason == "blank":
            return self._finish(entry, replace(result, residual=observations.dirty(*plane)))
        if (gain := observations.flattening(plane)) is None:
            return self._finish(entry, result)
        finished = self._finish(entry, result)
        result = primary_beam.on_the_sky(result, gain, observations.start_model(*plane))
        finished.record |= records.strict(records.describe(result))
        finished.model, finished.residual, finished.mask = (
            result.model,
            result.residual,
            result.mask,
        )
        for name in ("image", "exported"):
            if (image := getattr(finished, name)) is not None:
                setattr(finished, name, primary_beam.divided(image, gain))
        return finished

    def read_alike(self, finished: Finished) -> bool:
        """Whether the version that made this plane read the pixels that this one reads.

        0.1.0 counted Obit's spectral terms as channels, and took a lone Q or U for data. 0.2.0
        heeded less of what a file of visibilities states.
        """
        record, plane = finished.record, finished.plane
        try:
            self.observations.load(plane, self.settings.threads, lambda step, done: None)
            dirty = self.observations.dirty(*plane)
        except InputError:
            return False
        finally:
            self.observations.unload()
        is_flagged, was_blank = (
            self.observations.is_flagged(plane, dirty),
            record["stop_reason"] == "blank",
        )
        if is_flagged or was_blank:
            return is_flagged and was_blank
        peak = float(np.fmax.reduce(np.abs(dirty), axis=None))
        return math.isclose(record.get("peak_input_jy") or 0.0, peak, rel_tol=1e-5)

    def take_over(self, finished: Finished) -> None:
        """Fit a plane that another version has cleaned into this run.

        Its model and residual are kept. It is restored again if its beam is now another.
        """
        record, plane = finished.record, finished.plane
        now = self._remember(plane, None, record["stop_reason"] == "blank")
        if record["frequency_hz"] not in (None, now.record["frequency_hz"]):
            raise InputError(
                f"Cannot resume: polclean {record['polclean_version']} took channel "
                f"{plane.channel} for another frequency. Set `overwrite` in place of `resume`."
            )
        record["frequency_hz"] = now.record["frequency_hz"]
        if record["polclean_version"] == "0.1.0" and self.observations.gain(plane) is not None:
            record["warnings"].append(
                "polclean 0.1.0 cleaned this plane without the primary beam in its response, so "
                "its fluxes may be wrong. Run again with `overwrite` in place of `resume`."
            )
        is_shared = self.targets.image or self.targets.export
        if self.settings.restoration and (is_shared or record["beam"] != now.record["beam"]):
            record |= {key: now.record[key] for key in ("beam", "beam_origin", "blank")}
            header, threads = self.observations.header, self.settings.threads
            restoration.restore(finished, now.beam, self.targets, header, threads)
            record["warnings"] = list(dict.fromkeys(record["warnings"]))
            del record["blank"]

    def _finish(self, entry: Loaded, result: CleanResult) -> Finished:
        record: dict[str, Any] = entry.plane._asdict() | records.describe(result) | entry.record
        record["warnings"] += result.warnings
        finished = Finished(record, result.model, result.residual, result.mask)
        if self.settings.restoration:
            header, threads = self.observations.header, self.settings.threads
            restoration.restore(finished, entry.beam, self.targets, header, threads)
        if isinstance(self.observations, GriddedObservations):
            record.setdefault("major_cycles", 0)
            finished.dirty = self.observations.dirty(*entry.plane)
            if made := self.observations.gridded.get(entry.plane):
                record |= {"pointing_weights": made.weights} if made.weights else {}
                finished.psf = np.stack(made.psf) if len(made.psf) > 1 else made.psf[0][None]
        del record["blank"]
        finished.record = records.strict(record)
        return finished


def refuse_if_unusable(observation: Observation) -> None:
    """The engine would refuse all the joined channels for one of these."""
    psf, sigma = observation.psf, observation.noise_map
    if not isinstance(psf, list):
        engine.convolve(np.zeros((1, 1), np.float32), psf, threads=1)
    if sigma is not None and not ((sigma > 0) & np.isfinite(sigma)).any():
        raise InputError("the noise map has no positive, finite pixel")
