"""Where components may go, and σ(x,y). The hook is given neither, so they are read here."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polclean import images
from polclean.engine import Observation
from polclean.engine.interface import Array
from polclean.errors import InputError
from polclean.pipeline import full
from polclean.pipeline.catalogue.sampling import check_apertures
from polclean.pipeline.inputs import checks
from polclean.pipeline.inputs.finding import refuse_unless_cube, with_companions, with_footprint
from polclean.pipeline.inputs.input_set import Inputs, Plane
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.inputs.sources import Source
from polclean.pipeline.off_axis import leakage
from polclean.pipeline.products import total_intensity
from polclean.pipeline.products.restoration import Targets
from polclean.pipeline.wsclean.plan import Plan


def open_files(plan: Plan) -> list[str]:
    """Return the user's images. Trying them before WSClean starts spares its time."""
    settings = plan.as_run
    own_mask = settings.mask if settings.mask and images.is_image(settings.mask) else None
    paths = [plan.mask, own_mask, settings.noise_map, settings.total_intensity]
    for source in map(Source.open, filter(None, paths)):
        if source.header.nchan not in (1, plan.channels):
            raise InputError(
                f"{source.name} has {source.header.nchan} channels, and WSClean makes "
                f"{plan.channels}. It needs as many, or one for all."
            )
    return list(filter(None, paths))


class SearchArea(Observations):
    """The run's companions, on the grid of WSClean's images.

    WSClean's PSF files stand for those. They have the grid, the frequencies and the beams, and are
    the only files that it has always written when it first calls.
    """

    def __init__(self, plan: Plan) -> None:
        psf = Source.open(plan.files("psf"))
        inputs = with_companions(Inputs(dict.fromkeys(plan.stokes, psf), psf, False), plan.as_run)
        settings = plan.as_run
        try:
            inputs = with_footprint(inputs, settings) if settings.pbcor else inputs
        except InputError as error:
            if not settings.full or settings.names_beam:
                raise
            inputs = replace(inputs, left_out=(full.left_out(full.BEAM, error),))
            settings = replace(settings, pbcor=False)
        check_apertures(settings.apertures, inputs.header)
        leakage.check(inputs)
        super().__init__(settings, inputs)
        self._plan, self._masks = plan, [Source.open(plan.mask)] if plan.mask else []
        # WSClean itself would accept a mask of another field.
        for each in (inputs, *(replace(inputs, mask=mask) for mask in self._masks)):
            checks.refuse_mismatched_images(each)
        refuse_unless_cube(inputs, plan.as_run)
        if "horizon-mask" in plan.arguments:
            self._masks.append(Source.open(f"{plan.out}-horizon-mask.fits"))

    def doubts(self) -> Iterator[str]:
        """Yield the warnings about the companions, or raise InputError if one will not do."""
        try:
            yield from total_intensity.check(self, Targets())
        except InputError as error:
            hint = "give WSClean that beam with -beam-shape"
            raise InputError(re.sub("set `restoring_beam=.*`", hint, str(error))) from None
        self.completed(Observation(np.empty(0), np.empty(0)), Plane(0, "QU"))
        yield from dict.fromkeys(self.warnings)

    def take_images(self) -> None:
        """Once WSClean has written its restored images, our products take their headers."""
        plan = self._plan
        images = {name: Source.open(plan.files(f"{name}-image")) for name in plan.stokes}
        self.inputs = replace(self.inputs, dirty=images, separate=True)

    def completed(self, observation: Observation, plane: Plane) -> Observation:
        """Add what the hook is not told of a plane."""
        frequency, bandwidth = self.inputs.band_of(plane.channel)
        return replace(
            observation,
            mask=self.mask(plane),
            noise_map=self._noise_map(plane),
            frequency=frequency,
            bandwidth=bandwidth,
        )

    def mask(self, plane: Plane) -> Array | None:
        """Return the pixels that every mask allows, or None if there is no mask."""
        masks = [np.nan_to_num(self._distinct(mask, plane)).any(axis=0) for mask in self._masks]
        if (own := self._mask(plane)) is not None:
            masks.append(own)
        if percent := self._plan.arguments.number("clean-border"):
            ny, nx = self.header.shape
            rows, columns = (int(size * percent / 100 + 0.5) for size in (ny, nx))
            inside = np.zeros((ny, nx), bool)
            inside[rows : ny - rows, columns : nx - columns] = True
            masks.append(inside)
        return np.logical_and.reduce(masks) if masks else None
