"""The work that the driver of major cycles asks for: minor cycles on tclean's images, in place."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from polclean.engine.interface import Array
from polclean.pipeline import Plane
from polclean.pipeline.execution.dispatch import tasks_of
from polclean.pipeline.imaging.cycles import overall, peak_of
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.pipeline.major_cycles import Order, State, Step
from polclean.pipeline.products.records import Finished
from polclean.pipeline.products.staging import remove
from polclean.tables import copy_table
from polclean_casa import returned
from polclean_casa.imaging import Imager
from polclean_casa.logs import Log
from polclean_casa.minor import MinorCycle
from polclean_casa.request import Request
from polclean_casa.returned import Outcome, Record


class TcleanCycles:
    """To the driver, a plane is one of `groups`: the planes that are cleaned with one search."""

    def __init__(self, request: Request, imager: Imager, folder: Path, log: Log) -> None:
        """`folder` is for copies of the images."""
        self._request, self._imager, self._log = request, imager, log
        self._earlier_model, self._predicted = folder / "model", folder / "predicted"
        with MinorCycle(request, log) as cycle:
            cycle.check()
            inputs, self._mask = cycle.inputs, cycle.mask
        self._residual, settings = inputs.dirty, request.settings
        self.sidelobe = returned.largest_sidelobe(inputs.psf)
        self.groups = tasks_of(inputs.planes(settings.stokes), settings.joins_channels)
        #: The PSF of the minor cycles, if it is not tclean's.
        self.psf: Path | None = None
        #: The minor cycles that changed the model, whether they were kept or not.
        self.done: list[Outcome] = []
        #: Each plane's records of the minor cycles that were kept.
        self.kept: dict[Plane, list[Record]] = {p: [] for group in self.groups for p in group}
        #: The Faraday components of the cycles that were kept, and as they were before the last.
        self._components: list[Array] = []
        self._earlier_components: list[Array] = []

    def states(self) -> list[State]:
        return [self._state(group, None) for group in self.groups]

    def minor_cycle(self, orders: Mapping[int, Order]) -> Mapping[int, Step]:
        self._copy("model", self._earlier_model)
        by_plane = {plane: order for n, order in orders.items() for plane in self.groups[n]}
        request = self._request.unrestored().with_settings(psf=self.psf and str(self.psf))
        self._earlier_components = self._components
        with MinorCycle(request, self._progress_only) as cycle:
            outcome = cycle.clean(orders=by_plane, on_plane=self._take_components)
        self._copy("residual", self._predicted)
        for record in outcome.summary["planes"]:
            if (plane := Plane(record["channel"], record["stokes"])) in by_plane:
                self.kept[plane].append(record)
        steps = {n: _step([self.kept[plane][-1] for plane in self.groups[n]]) for n in orders}
        if any(step.iterations for step in steps.values()):
            self.done.append(replace(outcome, orders=by_plane))
        return steps

    def major_cycle(self, planes: Collection[int]) -> Mapping[int, State]:
        self._imager.major_cycle()
        predicted = Source.open(str(self._predicted))
        return {n: self._state(self.groups[n], predicted) for n in planes}

    def go_back(self, planes: Collection[int]) -> None:
        """The residual is made again, since tclean interpolates between a cube's channels."""
        undone = [plane for n in planes for plane in self.groups[n]]
        earlier = Source.open(str(self._earlier_model)) if self._earlier_model.exists() else None
        header, model = self._residual["Q"].header, import_module("casatools").image()
        model.open(self._request.own("model"))
        try:
            with Reader() as reader:
                for channel, name in ((p.channel, name) for p in undone for name in p.parameters):
                    pixels = reader.read(earlier, channel, name) if earlier else 0.0
                    pixels = np.nan_to_num(np.broadcast_to(pixels, header.shape))
                    model.putchunk(pixels.T, [0, 0, header.stokes.index(name), channel])
        finally:
            model.done()
        for plane in undone:
            record = self.kept[plane].pop()
            for part in (record, *record.get("parts", ())):
                part["stop_reason"] = "diverged"
        if any(plane.stokes == "QU" for plane in undone):
            self._components = self._earlier_components
        self._imager.major_cycle()

    def give_components(self, finished: Finished) -> None:
        """The run that restores finds no Faraday component itself."""
        if finished.components is not None:
            finished.components = np.concatenate([finished.components, *self._components])

    def _take_components(self, finished: Finished) -> None:
        if finished.components is not None:
            is_new = finished.record.get("faraday", {}).get("refitted")
            self._components = [*([] if is_new else self._earlier_components), finished.components]

    def _state(self, group: list[Plane], predicted: Source | None) -> State:
        figures = []
        with Reader() as reader:
            for plane in group:
                residual = reader.compose(self._residual, *plane)
                allowed = self._mask.plane(reader, plane.channel, plane.parameters[0])
                misfit, surprise = np.nansum(np.square(np.abs(residual), dtype=float)), 0.0
                if predicted:
                    expected = reader.compose(dict.fromkeys("IQUV", predicted), *plane)
                    surprise = peak_of(np.nan_to_num(residual - expected), allowed)
                figures.append((peak_of(np.nan_to_num(residual), allowed), misfit, surprise))
        peaks, misfits, surprises = np.transpose(figures)
        is_mean = self._request.settings.faraday and group[0].stokes == "QU"
        return State(overall(peaks, is_mean), float(misfits.sum()), overall(surprises, is_mean))

    def _copy(self, kind: str, target: Path) -> None:
        remove(target)
        if path := self._request.own(kind):
            copy_table(path, target)

    def _progress_only(self, level: int, message: str) -> None:
        """The warnings that still hold at the end are given then."""
        if level == logging.INFO:
            self._log(level, message)


def _step(records: list[Record]) -> Step:
    """Joined channels end together, and the one of median σ speaks for them."""
    cleaned = [record for record in records if record["stop_reason"] != "blank"] or records
    typical = sorted(cleaned, key=lambda record: record["noise_jy"] or 0)[len(cleaned) // 2]
    noise = typical.get("faraday", typical)["noise_jy"]
    return Step(typical["stop_reason"], typical["iterations"], noise or 0.0)
