"""What each pointing of a mosaic sees of a model on its own patch, and the way back.

A model holds g · sky, where g is the footprint's gain. So a pointing with the beam A sees the
*share* A/g of it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polclean.telescopes.footprint import Frequencies, Window
from polclean.visibilities.imaging import Prediction, Term
from polclean.visibilities.mosaic.layout import Layout
from polclean.visibilities.points import Points
from polclean.visibilities.rows import Array

#: Over less of the frequency than this, no beam changes by more than 0.2% of its peak.
_NARROW = 0.003
#: A pixel has no data if it has less than this part of the best one's weight.
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True)
class Patch:
    """One pointing's part of an image."""

    number: int
    window: Window
    #: Where the window lies on the patch, and the patch's shape.
    inner: Window
    shape: tuple[int, int]
    #: In the window.
    share: Array

    def cut(self, image: Array, factor: Array) -> Array:
        out = np.zeros(self.shape, image.dtype)
        out[self.inner] = image[self.window] * factor
        return out


class Patches:
    """Those of one plane, on an image of any shape that has the layout's centre."""

    def __init__(self, layout: Layout, shape: tuple[int, int], hz: Frequencies) -> None:
        assert layout.footprint and layout.patch
        self._hz, self._footprint = hz, layout.footprint.on(shape)
        beams, self._patches = list(self._footprint.beams(hz)), []
        gain = self._footprint.gain(hz, beams)
        grown = np.floor_divide(shape, 2) - np.floor_divide(layout.grid.shape, 2)
        for number, (window, beam) in enumerate(beams):
            ends = np.array([(one.start, one.stop) for one in window])
            ends -= (grown + layout.middles[number])[:, None]
            size = 2 * np.abs(ends).max(axis=1) if grown.any() else np.array(layout.patch.shape)
            rows, columns = (slice(*pair) for pair in (ends + size[:, None] // 2).tolist())
            beam /= gain[window]
            self._patches.append(Patch(number, window, (rows, columns), tuple(size.tolist()), beam))

    def __iter__(self) -> Iterator[Patch]:
        return iter(self._patches)

    def sensitivity(self, weights: Sequence[float]) -> Array:
        """Σ v s², which goes as 1/σ². It is 0 where there are no data."""
        total = np.zeros(self._footprint.shape, np.float32)
        for patch, weight in zip(self, weights, strict=True):
            total[patch.window] += weight * patch.share**2
        return np.where(total > _LEAST_WEIGHT * total.max(), total, 0)

    def noise_shape(self, weights: Sequence[float]) -> Array:
        """σ(x,y) over its least value, and NaN where there are no data."""
        total = self.sensitivity(weights)
        return np.sqrt(total.max() / np.where(total > 0, total, np.nan))

    def joined(self, images: Iterable[tuple[Patch, Array]], weights: Sequence[float]) -> Array:
        """The mosaic of these patches' images. It is 0 where there are no data."""
        total, sensitivity = None, self.sensitivity(weights)
        for patch, image in images:
            total = np.zeros(sensitivity.shape, image.dtype) if total is None else total
            total[patch.window] += weights[patch.number] * patch.share * image[patch.inner]
        assert total is not None
        return total / np.where(sensitivity > 0, sensitivity, np.inf)

    def seen(self, whole: Prediction, channels: Array) -> Callable[[Patch], Prediction]:
        """Return what gives a patch's view of a model. `channels` are the plane's frequencies.

        Within the plane, a share is a straight line in frequency.
        """
        changes = np.ptp(channels) > _NARROW * channels[0]
        along = (channels - channels.mean()) / (channels.std() or 1)
        y, x = np.nonzero(whole.image) if changes else np.empty((2, 0), np.intp)
        slopes = self._slopes(y, x, channels)
        if whole.points:
            rows, columns = whole.points.places.T
            of_points = self._shares(rows, columns, self._hz), self._slopes(rows, columns, channels)

        def view(patch: Patch) -> Prediction:
            terms = [replace(one, image=patch.cut(one.image, patch.share)) for one in whole.terms]
            if (at := slopes[patch.number] != 0).any():
                factor = np.zeros(whole.image.shape, np.float32)
                factor[y[at], x[at]] = slopes[patch.number, at]
                terms.append(Term(patch.cut(whole.image, factor[patch.window]), channels, along))
            points = whole.points
            if points:
                share, slope = (one[patch.number] for one in of_points)
                points = _on_patch(points, patch, share + np.outer(along, slope))
            return Prediction(patch.cut(whole.image, patch.share), terms, points, whole.accuracy)

        return view

    def _shares(self, y: Array, x: Array, hz: Frequencies) -> Array:
        """[pointing, place]."""
        footprint = self._footprint
        return footprint.beams_at(y, x, hz) / np.maximum(footprint.gain_at(y, x, hz), 1e-30)

    def _slopes(self, y: Array, x: Array, channels: Array) -> Array:
        """The change of the shares over the rms of these frequencies."""
        low, high = (self._shares(y, x, [channels.mean() + s * channels.std()]) for s in (-1, 1))
        return (high - low) / 2


def _on_patch(points: Points, patch: Patch, shares: Array) -> Points | None:
    at = shares.any(axis=0)
    step = [inner.start - own.start for own, inner in zip(patch.window, patch.inner, strict=True)]
    places, corners = points.places[at] + step, points.corners[at] + step
    fluxes = (points.fluxes * shares)[:, at]
    return (
        Points(places, corners, points.profiles[at], points.frequencies, fluxes)
        if at.any()
        else None
    )
