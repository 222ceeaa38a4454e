"""One plane of a mosaic. Each pointing has its own `Imager`, on its own patch.

With shares sₖ = Aₖ/g, and images dₖ of weight vₖ = 1/σₖ², the mosaic is

    Σ vₖ sₖ dₖ / Σ vₖ sₖ²,   with σ = 1/√(Σ vₖ sₖ²)

So it shows g · sky, as the image of one pointing does, and has about as even a noise.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from polclean.settings.visibilities import ImagingSettings
from polclean.visibilities.bands import Subband
from polclean.visibilities.grid import Grid
from polclean.visibilities.gridding import SINGLE_ACCURACY
from polclean.visibilities.imaging import Imager, Prediction, Reporter, Residual, least_memory
from polclean.visibilities.misfit.census import Census
from polclean.visibilities.misfit.reweighting import Reweighting
from polclean.visibilities.mosaic.layout import Layout
from polclean.visibilities.mosaic.patches import Patch, Patches, Window
from polclean.visibilities.rows import Array
from polclean.visibilities.selection import Selection

#: The w term of one pointing's PSF is measured to this accuracy.
_ROUGH = 3e-3


class MosaicImager:
    """It has `Imager`'s methods and properties. Pointings without data are left out."""

    has_w_term = False

    def __init__(
        self,
        selection: Selection,
        band: Subband,
        stokes: str,
        layout: Layout,
        settings: ImagingSettings,
        memory: float = math.inf,
        threads: int = 1,
        report: Reporter = lambda step, done: None,
        whole: "MosaicImager | None" = None,
        reweighting: Reweighting | None = None,
    ) -> None:
        assert layout.patch
        self._layout, self.grid, self.stokes, self._report = layout, layout.grid, stokes, report
        self._hz, self.channels = selection.quantiles(band), selection.channels_of(band)
        count = len(layout.fields)
        room = least_memory(layout.patch) + max(memory - least_memory(self.grid), 0) / count
        self._imagers: dict[int, Imager] = {}
        self.samples = self.too_long = 0
        for number, own in enumerate(layout.pointings(selection)):
            if whole and number not in whole._imagers:
                continue
            imager = Imager(
                *(own, band, stokes, layout.patch, settings, room, threads),
                whole=whole._imagers[number] if whole else None,
                reweighting=reweighting,
            )
            self.samples += imager.samples
            self.too_long += imager.too_long
            if not imager.is_blank:
                self._imagers[number] = imager
            report("reading", (number + 1) / count)
        #: By pointing: what its file's weights are multiplied by, to be 1/σ².
        self._scales: dict[int, float] = whole._scales if whole else {}
        self._psfs: dict[int, list[Array]] = {}
        self._spread = 0.0

    def __getstate__(self) -> dict[str, Any]:
        """In another process it serves only as a `whole`."""
        return {name: vars(self)[name] for name in ("_imagers", "_scales")}

    def keep_with(self, keep: Callable[[Any], Any]) -> None:
        for imager in self._imagers.values():
            imager.keep_with(keep)

    def drop_samples(self) -> None:
        for imager in self._imagers.values():
            imager.drop_samples()

    @property
    def is_blank(self) -> bool:
        return not self._imagers

    @property
    def size(self) -> int:
        return sum(imager.size for imager in self._imagers.values())

    @property
    def streams(self) -> bool:
        return any(imager.streams for imager in self._imagers.values())

    @property
    def weight(self) -> float:
        """So scaled that planes share it as they share each pointing's."""
        return sum(imager.weight for imager in self._imagers.values())

    @property
    def gridding_seconds(self) -> float:
        return sum(imager.gridding_seconds for imager in self._imagers.values())

    def weights(self) -> list[float]:
        """Each pointing's v over the highest, once an image has been made."""
        found = np.zeros(len(self._layout.fields))
        for number, imager in self._imagers.items():
            found[number] = self._scales.get(number, 1.0) / imager.nominal_noise**2
        return (found / found.max()).tolist()

    def psf(
        self, flat: bool = True, accuracy: float = SINGLE_ACCURACY, grid: Grid | None = None
    ) -> list[Array]:
        """Return the mean of the pointings' PSFs without w, at twice the size of `grid`."""
        psfs = [imager.psf(True, accuracy) for imager in self._each("PSF")]
        weights = np.array(self.weights())[list(self._imagers)]
        mean = sum(
            np.array(one) * np.float32(w / weights.sum())
            for one, w in zip(psfs, weights, strict=True)
        )
        assert isinstance(mean, np.ndarray)
        first = next(iter(self._imagers.values()))
        others = [*psfs, first.psf(False, _ROUGH)] if first.has_w_term else psfs
        self._spread = max(float(np.abs(np.subtract(one, mean)).max()) for one in others)
        shape = (grid or self.grid).doubled.shape
        padded = np.zeros((len(mean), *shape), mean.dtype)
        rows, columns = (
            slice(m // 2 - n // 2, m // 2 + n // 2)
            for n, m in zip(mean.shape[1:], shape, strict=True)
        )
        padded[:, rows, columns] = mean
        return list(padded)

    def spread(self) -> float:
        """How far any pointing's PSF is from the last mean."""
        return self._spread

    def pointings(self) -> list[tuple[list[Array], Window, Array, Array]]:
        """Each one's PSF, window, beam and weight, for Σ weight · (PSF ⋆ (beam · model))."""
        weights, patches = self.weights(), self._patches(self.grid.shape)
        inverse = _inverse(patches.sensitivity(weights))
        return [
            (
                imager.psf(True),
                one.window,
                one.share,
                one.share * weights[one.number] * inverse[one.window],
            )
            for one, imager in self._with_imagers(patches)
        ]

    def moments(self) -> Array:
        return np.mean([imager.moments() for imager in self._imagers.values()], axis=0)

    def residual(
        self, model: Array | Prediction | None = None, accuracy: float = SINGLE_ACCURACY
    ) -> Residual:
        patches, views = self._views(model, "dirty image" if model is None else "major cycle")
        found = [(patch, imager.residual(view, accuracy)) for patch, imager, view in views]
        if not self._scales:
            self._scales = self._measured_scales()
        weights = self.weights()
        image = patches.joined(((patch, one.image) for patch, one in found), weights)
        best = float(patches.sensitivity(weights).max())
        variances = [weights[patch.number] * one.noise**2 for patch, one in found if one.noise]
        noise = math.sqrt(np.mean(variances) / best) if variances else None
        misfit = sum(weights[patch.number] * one.misfit for patch, one in found) / best
        return Residual(image, noise, misfit)

    def census(self, model: Prediction | None, with_total: bool = False) -> Census:
        views = self._views(model, "major cycle")[1]
        return reduce(operator.add, (one.census(view, with_total) for _, one, view in views))

    def half_differences(self, model: Prediction | None, draws: int = 1) -> list[Array]:
        patches, views = self._views(model, "major cycle")
        found = [(patch, one.half_differences(view, draws)) for patch, one, view in views]
        return [
            patches.joined(((patch, images[draw]) for patch, images in found), self.weights())
            for draw in range(draws)
        ]

    def subband_residuals(
        self, model: Array | None, edges: Sequence[float]
    ) -> dict[int, tuple[Array, float]]:
        """A part that some pointing lacks is left out."""
        patches, views = self._views(model, "spectra")
        found = [
            (p, one.subband_residuals(view.image if view else None, edges))
            for p, one, view in views
        ]
        return {
            part: (
                patches.joined(((patch, own[part][0]) for patch, own in found), self.weights()),
                sum(own[part][1] for _, own in found),
            )
            for part in sorted(set.intersection(*(set(own) for _, own in found)))
        }

    def remove(self, whole: Prediction) -> None:
        for patch, imager in self._with_imagers(self._patches(whole.image.shape)):
            imager.remove(Prediction(patch.image_of(whole)))

    def _measured_scales(self) -> dict[int, float]:
        """Files scale their weights as they please. Without noise to go by, those have to do."""
        scales = {number: one.sure_noise_scale for number, one in self._imagers.items()}
        return {
            n: scale**-2 if scale and all(scales.values()) else 1.0 for n, scale in scales.items()
        }

    def _patches(self, shape: tuple[int, ...]) -> Patches:
        return Patches(self._layout, (shape[0], shape[1]), self._hz)

    def _views(
        self, model: Array | Prediction | None, step: str
    ) -> tuple[Patches, Iterator[tuple[Patch, Imager, Prediction | None]]]:
        whole = Prediction.of(model)
        patches = self._patches(whole.image.shape if whole else self.grid.shape)

        def views() -> Iterator[tuple[Patch, Imager, Prediction | None]]:
            seen = whole and patches.seen(whole, self.channels[0])
            for patch, imager in self._with_imagers(patches):
                yield patch, imager, seen(patch) if seen else None
                self._report(step, (patch.number + 1) / len(self._layout.fields))

        return patches, views()

    def _with_imagers(self, patches: Iterable[Patch]) -> Iterator[tuple[Patch, Imager]]:
        return ((one, self._imagers[one.number]) for one in patches if one.number in self._imagers)

    def _each(self, step: str) -> Iterator[Imager]:
        for done, imager in enumerate(self._imagers.values(), 1):
            yield imager
            self._report(step, done / len(self._imagers))


def _inverse(image: Array) -> Array:
    return np.divide(1, image, out=np.zeros_like(image), where=image > 0)
