"""WSClean as a measurement. It calls our hook, so to measure a model is to answer, and to wait."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from polclean import engine
from polclean.engine import Observation, Storage
from polclean.engine.array_checks import is_blank
from polclean.engine.interface import Array
from polclean.errors import PolcleanError
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.measurements import wide_psf
from polclean.pipeline.measurements.base import Measurement, Model, of_image, peak_of
from polclean.pipeline.progress import Reporter
from polclean.pipeline.wsclean.link import Link
from polclean.pipeline.wsclean.plan import Plan
from polclean.pipeline.wsclean.products import read_planes, require_products
from polclean.pipeline.wsclean.search_area import SearchArea
from polclean.settings.limits import memory_limits
from polclean.visibilities import Residual

#: The first guess at the error of a PSF of the image's size, and of a wide one, over its peak.
_CUT_ERROR, _WIDE_ERROR = 0.1, 0.003


class Wsclean(Measurement):
    """Creating one waits for WSClean's first residuals."""

    def __init__(self, plan: Plan, link: Link, storage: Storage, reporter: Reporter) -> None:
        self._plan, self._link, self._storage, self._reporter = plan, link, storage, reporter
        if not (shape := link.next_call()):
            raise PolcleanError("WSClean has stopped before the first minor cycle.")
        if shape[:2] != (plan.channels, len(plan.stokes)):
            raise PolcleanError(
                f"WSClean gave the hook {shape[0]} channels of {shape[1]} polarisations, where its "
                f"arguments ask for {plan.channels} of {plan.stokes}."
            )
        #: The calls so far. WSClean follows each with a major cycle.
        self.calls, self.shape = 1, shape[2:]
        self.area = SearchArea(plan)
        for warning in self.area.doubts():
            reporter.warn(warning)
        #: In the order of the hook's arrays.
        self.planes = self.area.inputs.planes(plan.stokes)
        self._first, self._start = self._receive(), self._receive()
        self._psfs = [storage.zeros(self.shape, np.float32) for _ in range(plan.channels)]
        self._fill(self._psfs)
        self._wide: dict[Plane, Array] = {}
        #: The peak of the first residual, for the planes that have data.
        self.peaks: dict[Plane, float] = {}
        for plane, image in self._first.items():
            # WSClean divides a flagged channel by its weight of 0, the model too.
            np.nan_to_num(self._start[plane], copy=False)
            if not any(map(is_blank, (self._psfs[plane.channel], *_parts(image)))):
                self.peaks[plane] = peak_of(image)
            storage.release()
        self._latest = self._first

    def widen_psfs(self) -> None:
        """If it is wanted, spend a major cycle on the PSF beyond the edge of WSClean's."""
        probed = [plane for plane in self.peaks if plane.stokes == "QU"]
        if not (self._plan.settings.wide_psf and probed):
            return
        need = engine.memory_needed(
            self.shape, tuple(2 * n for n in self.shape), self._plan.settings
        )
        if need > min(memory_limits()).bytes / 2:  # WSClean needs its share.
            self._reporter.say("Memory is too small for `wide_psf`.")
            return
        self._reporter.say("This major cycle measures the PSF beyond the edge of WSClean's.")
        probes = (
            image + wide_psf.probe(self.shape, self.peaks[plane]) if plane in probed else image
            for plane, image in self._start.items()
        )
        self._answer(self._first.values(), probes, True, 0)
        measured, found = self._await(), {}
        if self.has_ended:
            raise PolcleanError("WSClean has stopped before the first minor cycle.")
        for plane in probed:
            response = (self._first[plane] - measured[plane]) / self.peaks[plane]
            if (psf := wide_psf.widened(self._psfs[plane.channel], response)) is not None:
                found[plane.channel] = self._storage.zeros(psf.shape, psf.dtype)
                found[plane.channel][:] = psf
            self._storage.release()
        if lost := len(probed) - len(found):
            where = f" in {lost} channel{'s' * (lost > 1)}" * (self._plan.channels > 1)
            self._reporter.say(f"The PSF varies across the field{where}, so WSClean's own is used.")
        if not (lost and self._plan.is_joined):
            self._wide = {p: found[p.channel] for p in self.peaks if p.channel in found}

    def has_wide_psf(self, plane: Plane) -> bool:
        return plane in self._wide

    def observation(self, plane: Plane) -> Observation:
        v, start = Plane(plane.channel, "V"), self._start[plane]
        psf = self._wide.get(plane, self._psfs[plane.channel])
        return replace(
            self.area.completed(Observation(self._first[plane], psf), plane),
            start_model=start if start.any() else None,
            noise_only=self._latest[v] if v != plane and v in self.peaks else None,
        )

    def first_residual(self, plane: Plane) -> Residual:
        return of_image(self._first[plane])

    def psf_error(self, plane: Plane) -> float:
        return _WIDE_ERROR if plane in self._wide else _CUT_ERROR

    def fall_back(self, planes: Sequence[Plane]) -> bool:
        return any([self._wide.pop(plane, None) is not None for plane in planes])  # noqa: C419

    def residuals(
        self, models: Mapping[Plane, Model], wanted: Sequence[Plane]
    ) -> Iterator[Residual]:
        self._send(models, go_on=True)
        self._latest = self._await()
        return (of_image(self._latest[plane]) for plane in wanted)

    def settle(self, models: Mapping[Plane, Model]) -> None:
        """Let WSClean run its last major cycle, and write its images."""
        while not self.has_ended:
            self._send(models, go_on=False)
            self._await(reads_files=False)

    def _send(self, models: Mapping[Plane, Model], go_on: bool) -> None:
        """A plane without data has no model of ours."""
        every = [models.get(p) or Model(None, self._first[p]) for p in self.planes]
        images = (
            start if model.image is None else model.image
            for model, start in zip(every, self._start.values(), strict=True)
        )
        iterations = max(model.iterations for model in every)
        if (
            go_on
        ):  # WSClean stops all planes when its one count reaches the limit, which is for each.
            iterations = min(iterations, self._plan.arguments.count("niter", iterations + 1) - 1)
        self._answer((model.residual for model in every), images, go_on, iterations)

    def _answer(
        self, residuals: Iterable[Array], models: Iterable[Array], go_on: bool, iterations: int
    ) -> None:
        def planes() -> Iterator[Array]:
            for array in chain(residuals, models):
                yield from _parts(array)
                self._storage.release()

        level = max((peak_of(self._latest[plane]) for plane in self.peaks), default=0.0)
        self._link.answer(planes(), go_on, level, iterations)

    def _await(self, reads_files: bool = True) -> dict[Plane, Array]:
        """The next residuals. After WSClean's last major cycle they are in its files."""
        if self._link.next_call():
            self.calls += 1
            return self._receive()
        self.has_ended = True
        require_products(self._plan)
        images = self._zeros() if reads_files else {}
        for plane, image in images.items():
            image[:] = read_planes(self._plan, "residual", plane)
            self._storage.release()
        return images

    def _zeros(self) -> dict[Plane, Array]:
        zeros = self._storage.zeros
        return {p: zeros(self.shape, "c8" if p.stokes == "QU" else "f4") for p in self.planes}

    def _receive(self) -> dict[Plane, Array]:
        self._fill((images := self._zeros()).values())
        return images

    def _fill(self, arrays: Iterable[Array]) -> None:
        for part in chain.from_iterable(map(_parts, arrays)):
            part[:] = self._link.receive(part.shape)
            self._storage.release()


def _parts(image: Array) -> tuple[Array, ...]:
    """Return views of Q and U, or the one real image."""
    return (image.real, image.imag) if np.iscomplexobj(image) else (image,)
