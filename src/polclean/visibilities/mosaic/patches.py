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

    def image_of(self, whole: Prediction) -> Array:
        out = self.cut(whole.image, self.share)
        if leaked := whole.leaked:
            y, x = np.nonzero(total := leaked.total[self.window] * self.share)
            part = leaked.part(self.number, y + self.window[0].start, x + self.window[1].start)
            out[self.inner][y, x] += total[y, x] * part
        return out


class Patches:
    """Those of one plane, on an image of any shape that has the layout's centre."""

    def __init__(self, layout: Layout, shape: tuple[int, int], hz: Frequencies) -> None:
        assert layout.footprint and layout.patch
        self._layout, self._footprint = layout, layout.footprint.on(shape)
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
        along, ends = (channels - channels.mean()) / (channels.std() or 1), []
        if np.ptp(channels) > _NARROW * channels[0]:
            hz, shape = (
                channels.mean() + channels.std() * np.array([[-1], [1]]),
                self._footprint.shape,
            )
            ends = [list(Patches(self._layout, shape, one.tolist())) for one in hz]

        def view(patch: Patch) -> Prediction:
            terms = [replace(one, image=patch.cut(one.image, patch.share)) for one in whole.terms]
            slope = np.zeros_like(patch.share)
            if ends:
                slope = (ends[1][patch.number].share - ends[0][patch.number].share) / 2
                terms.append(Term(patch.cut(whole.image, slope), channels, along))
            points = whole.points and _on_patch(whole.points, patch, slope, along)
            return Prediction(patch.image_of(whole), terms, points, whole.accuracy)

        return view


def _on_patch(points: Points, patch: Patch, slope: Array, along: Array) -> Points | None:
    from scipy.ndimage import map_coordinates

    first, inner = ([one.start for one in window] for window in (patch.window, patch.inner))
    places, step = points.places - first, np.subtract(inner, first)
    if not (at := ((places > -0.5) & (places + 0.5 < patch.share.shape)).all(axis=1)).any():
        return None
    share, change = (
        map_coordinates(one, places[at].T, order=1, mode="nearest") for one in (patch.share, slope)
    )
    fluxes = points.fluxes[:, at] * (share + np.outer(along, change))
    return Points(
        points.places[at] + step,
        points.corners[at] + step,
        points.profiles[at],
        points.frequencies,
        fluxes,
    )
