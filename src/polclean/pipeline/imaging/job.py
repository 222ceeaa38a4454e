"""The work on one plane of visibilities, or on joined channels: grid, cycle and restore."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polclean import engine
from polclean.engine import CleanResult, Observation, Sitting, Storage
from polclean.engine.array_checks import is_blank
from polclean.pipeline.execution.job import Job, Loaded
from polclean.pipeline.execution.storage import kept
from polclean.pipeline.imaging import outliers
from polclean.pipeline.imaging.cycles import Channel, OwnCycles, each
from polclean.pipeline.imaging.planes import GriddedObservations
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.products.records import Finished, major_history
from polclean.pipeline.progress import Advance, Stage
from polclean.settings import RunSettings
from polclean.settings.quantities import format_angle

#: A bright outlier can hide a fainter one, so they are looked for once more.
_OUTLIER_ROUNDS = 2


@dataclass(frozen=True)
class ImagingJob(Job):
    observations: GriddedObservations
    settings: RunSettings

    def clean(self, planes: Sequence[Plane], progress: Advance | None = None) -> Iterator[Finished]:
        try:
            yield from super().clean(planes, progress)
        finally:
            self.observations.gridded.clear()

    def read_alike(self, finished: Finished) -> bool:
        """The dirty image is gridded again, since versions differ in what they heed of a file."""
        try:
            self.observations.grid(finished.plane, self.settings.threads, lambda step, done: None)
            return super().read_alike(finished)
        finally:
            self.observations.gridded.clear()

    @property
    def _files(self) -> str:
        return f"{self.observations.inputs.name}: "

    def _observe(self, plane: Plane, progress: Advance) -> Observation:
        threads = self.settings.threads
        self.observations.grid(plane, threads, lambda step, done: progress(Stage(step, done)))
        return super()._observe(plane, progress)

    def _deconvolve(
        self,
        observations: Iterator[Observation],
        planes: Sequence[Plane],
        loaded: list[Loaded],
        progress: Advance,
        storage: Storage,
    ) -> list[CleanResult]:
        channels, blanks, gridded = {}, {}, self.observations.gridded
        for place, observation in enumerate(observations):
            plane = loaded[place].plane
            if (made := gridded[plane]) and not is_blank(observation.dirty):
                made.imager.keep_with(partial(kept, storage))
                made, observation = kept(storage, (made, observation))
                channel = Channel(made.imager, observation, made.dirty, made.psf_error, storage)
                gridded[plane], channels[place] = made, channel
            else:
                (blanks[place],) = engine.clean_joined([observation], self.settings, None, storage)
            storage.release()
        sitting = replace(self.sitting, team=self.sitting.team.those_who(bool(channels)))
        results = blanks | (self._cycle(channels, loaded, progress, sitting) if channels else {})
        return [results[place] for place in sorted(results)]

    def _cycle(
        self,
        channels: dict[int, Channel],
        loaded: list[Loaded],
        progress: Advance,
        sitting: Sitting,
    ) -> dict[int, CleanResult]:
        settings, states = self.settings, []
        for rounds_left in range(_OUTLIER_ROUNDS * self._seeks_outliers, -1, -1):
            results, course = OwnCycles(list(channels.values()), settings, progress, sitting).run(
                settings.major_cycles, lambda line: progress(Stage(line))
            )
            states += course.history
            if (
                not rounds_left
                or course.reason == "empty_mask"
                or course.iterations == settings.niter
            ):
                break
            entries = [loaded[place] for place in channels]
            found = list(map(self._remove_outliers, each(channels.values()), entries))
            if not any(sitting.team.all_of(found)):
                break
            progress(Stage("Starting again, without the sources beyond the image's edge."))
            channels = dict(
                zip(channels, map(Channel.afresh, each(channels.values())), strict=True)
            )
        for place, channel in channels.items():
            loaded[place].record |= {
                "major_cycles": len(states),
                "major_history": major_history(states),
                "visibilities": channel.imager.samples,
                "visibility_noise_jy": channel.noise,
                "streamed": channel.imager.streams,
                "gridding_seconds": round(channel.imager.gridding_seconds, 3),
            }
        return dict(zip(channels, results, strict=True))

    @property
    def _seeks_outliers(self) -> bool:
        """The wider grid is not in the plan of memory, so it needs the half that samples leave."""
        need = outliers.memory_to_search(self.observations.inputs.grid)
        return self.settings.outliers and need <= self.observations.spare

    def _remove_outliers(self, channel: Channel, entry: Loaded) -> bool:
        outlier = outliers.remove_outliers(channel, self.settings.threads)
        if outlier and "outlier" not in entry.record:
            cell = math.degrees(channel.imager.grid.cell)
            entry.record["outlier"] = {
                "east_arcsec": outlier.east * cell * 3600,
                "north_arcsec": outlier.north * cell * 3600,
            }
            east, north = (format_angle(pixels * cell) for pixels in (outlier.east, outlier.north))
            reach = max(abs(outlier.east), abs(outlier.north))
            entry.record["warnings"].append(
                f"A bright source lies beyond the image's edge, {east} east and {north} north of "
                "the centre. It was taken out of the visibilities, and is in neither the model nor "
                f"the residual. It needs a `size` above {2 * reach}."
            )
        return bool(outlier)

    def _finish(self, entry: Loaded, result: CleanResult) -> Finished:
        finished = super()._finish(entry, result)
        finished.record.setdefault("major_cycles", 0)
        finished.dirty = self.observations.dirty(*entry.plane)
        if made := self.observations.gridded.get(entry.plane):
            finished.psf = np.stack(made.psf) if len(made.psf) > 1 else made.psf[0][None]
        return finished
