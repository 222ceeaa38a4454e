"""The clean of one search's planes of visibilities, with major cycles through our own gridder."""

from dataclasses import dataclass, field, replace
from functools import partial

from polclean import engine
from polclean.engine import CleanResult, Observation, Storage
from polclean.engine.array_checks import is_blank
from polclean.engine.interface import KnownSky
from polclean.engine.sky.checkpoint import Checkpointer
from polclean.engine.sky.model import SkyModel
from polclean.pipeline import beams, outliers, wide_band
from polclean.pipeline.audit import Audit
from polclean.pipeline.execution.storage import kept
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.major_cycles import Cycling, Group
from polclean.pipeline.measurements.base import peak_of
from polclean.pipeline.measurements.gridded import Gridded, GriddedObservations
from polclean.pipeline.measurements.visibilities import Visibilities
from polclean.pipeline.off_axis.from_visibilities import remove_leakage
from polclean.pipeline.products.cleaned_band import WorkingResults
from polclean.pipeline.products.records import Record
from polclean.pipeline.progress import Advance, Stage
from polclean.settings import Settings
from polclean.visibilities import Subband
from polclean.visibilities.misfit.reweighting import Reweighting

#: The errors of a flat source's model can change across the band by this part of its peak.
_MODEL_ERROR = 1e-3


@dataclass
class Cleaned:
    result: CleanResult
    #: What the summary says of its samples and cycles.
    record: Record = field(default_factory=dict)
    working: WorkingResults | None = None


class Imaging:
    """Each plane is added when it has been gridded. A wide band's is split into working planes."""

    def __init__(
        self,
        source: GriddedObservations,
        settings: Settings,
        total: SkyModel | None,
        progress: Advance,
        storage: Storage,
    ) -> None:
        self._source, self._settings, self._progress = source, settings, progress
        self._storage, inputs = storage, source.inputs
        self._known = KnownSky(total=total, is_for_one_plane=bool(inputs.working))
        planes = inputs.working.of("QU") if inputs.working else inputs.channels
        self._measurement = Visibilities(
            storage, len(planes) if settings.faraday else 1, source.crew
        )
        self._cleaned: dict[Plane, Cleaned] = {}
        self._working: list[Subband] = []
        #: Whether a clean that was given up for better weights had found an outlier.
        self.had_outlier = False

    def add(self, plane: Plane, observation: Observation) -> None:
        source, storage = self._source, self._storage
        if not (made := source.gridded[plane]) or is_blank(observation.dirty):
            (result,) = engine.clean_joined([observation], self._settings, None, storage)
            self._cleaned[plane] = Cleaned(result)
            return
        if not self._measurement.planes:
            self._measurement.sky = source.start_sky(plane.stokes)
            self._known = replace(self._known, start=self._measurement.sky)
        if not source.inputs.working:
            source.gridded[plane] = self._measure(plane, made, observation)
            return
        count = len(source.inputs.working.of(plane.stokes))
        parts = source.working_planes(plane, observation, self._known.start, self._settings.threads)
        for number, (band, part, own) in enumerate(parts):
            self._measure(Plane(number, plane.stokes), part, own)
            self._working.append(band)
            self._progress(Stage("working planes", (number + 1) / count))

    def clean(
        self, checkpointer: Checkpointer | None, expects_outlier: bool, may_reweight: bool
    ) -> dict[Plane, Cleaned] | Reweighting:
        """Return the planes, or else the better weights with which they should be made again."""
        source, measurement, inputs = self._source, self._measurement, self._source.inputs
        if not measurement.planes:
            return self._cleaned
        # The wider grid is not in the plan of memory, so it needs the half that samples leave.
        has_room = outliers.memory_to_search(inputs.grid) <= source.spare
        audit = Audit(measurement, source, may_reweight)

        cycling = Cycling(self._settings, storage=self._storage, progress=self._progress)
        leakage = self._remove_leakage(cycling)

        def cycle(saver: Checkpointer | None, seeks: bool) -> tuple[Group, dict[Plane, Record]]:
            return outliers.cycle_without_outliers(
                measurement,
                replace(cycling, checkpointer=saver),
                self._known,
                source.settings.major_cycles,
                seeks,
                expects_outlier,
                lambda line: self._progress(Stage(line)),
                audit.finds_better_weights,
            )

        group, records = cycle(checkpointer, source.settings.outliers and has_room)
        if not audit.better and audit.finds_hidden_noise(group):
            self._progress(Stage("Starting again with a higher σ, since errors had been fitted."))
            group, again = cycle(None, False)
            records = {plane: records[plane] | again[plane] for plane in again}
        if audit.better:
            self.had_outlier = any("outlier" in record for record in records.values())
            return audit.better
        results = group.results()
        found, first = audit.conclude(group, results), records[group.planes[0]]
        for record in records.values():
            record["warnings"] = record.get("warnings", []) + found.warnings
            record["misfit"] = {key: found.misfit[key] for key in ("weight_lost", "spikes")}
        first["misfit"] = found.misfit  # It is of all the planes.
        first |= leakage
        if self._working:
            one = self._in_one_plane(results, [*records.values()], found.band_noise)
            return {Plane(0, group.planes[0].stokes): one}
        for plane, result in zip(group.planes, results, strict=True):
            self._cleaned[plane] = Cleaned(result, records[plane])
            if self._ignores_spectrum(plane, result):
                result.warnings.append(self._advice())
        return self._cleaned

    def _remove_leakage(self, cycling: Cycling) -> Record:
        planes, settings = self._measurement.planes, self._settings
        if not (settings.corrects_leakage and settings.faraday and planes[0].stokes == "QU"):
            return {}
        self._progress(Stage("Finding the leakage."))
        plane = Plane(0, "QU") if self._working else planes[len(planes) // 2]
        beam = beams.to_pixels(self._source.beam(*plane), self._source.header)
        inputs = self._source.inputs
        return {"leakage": remove_leakage(self._measurement, inputs, cycling, self._known, beam)}

    def _measure(self, plane: Plane, made: Gridded, observation: Observation) -> Gridded:
        made.imager.keep_with(partial(kept, self._storage))
        made, observation = kept(self._storage, (made, observation))
        self._measurement.add(plane, made.imager, observation, made.dirty, made.psf_error)
        self._storage.release()
        return made

    def _in_one_plane(
        self, results: list[CleanResult], records: list[Record], least_noise: float
    ) -> Cleaned:
        weights = [self._measurement.imager(plane).weight for plane in self._measurement.planes]
        shares = [weight / sum(weights) for weight in weights]
        working = WorkingResults(self._working, results, shares)
        noises = [record["visibility_noise_jy"] for record in records]
        variances = (s * s * n * n for s, n in zip(shares, noises, strict=True))
        record = records[0] | {
            "working_planes": len(results),
            "visibility_noise_jy": sum(variances) ** 0.5 if all(noises) else None,
            "streamed": any(one["streamed"] for one in records),
            "gridding_seconds": round(sum(one["gridding_seconds"] for one in records), 3),
        }
        hz = self._source.inputs.selection.bands[0].centre
        result = working.at(hz, self._storage)
        return Cleaned(replace(result, noise=max(result.noise, least_noise)), record, working)

    def _ignores_spectrum(self, plane: Plane, result: CleanResult) -> bool:
        selection = self._source.inputs.selection
        if len(selection.bands) > 1 or not wide_band.may_matter(selection):
            return False
        # What has not been cleaned changes with the PSF across the band.
        allowance = 3 * wide_band.spreads(selection)[0] * (result.stop_reason != "threshold")
        imager, dirty = self._measurement.imager(plane), self._measurement.observation(plane).dirty
        least = _MODEL_ERROR * peak_of(dirty)
        return wide_band.shows_spectrum(selection, imager, result.model, allowance, least)

    def _advice(self) -> str:
        settings = self._source.settings
        given = ["channels_out=1"] * bool(settings.channels_out) + settings.against_spectra
        given += ["faraday=False"] * (settings.faraday is False) + ["niter=0"] * (
            settings.niter == 0
        )
        way_out = f"Leave out `{'` and `'.join(given)}`" if given else "Set `faraday`"
        return (
            "The sky changes across the band, and this plane is its plain average. That "
            f"depolarises P, and turns spectra into false structure. {way_out}, to have the "
            "spectra fitted."
        )
