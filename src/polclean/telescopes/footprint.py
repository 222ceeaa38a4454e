"""The primary beams of one or more pointings, on the pixels of an image.

With beams Aₖ, the *gain* is g = √(Σ Aₖ²), scaled to 1 where it is highest. It is the beam itself
for one pointing. An image of g · sky has even noise if all pointings have the same weight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from polclean.telescopes.beams import Dish
from polclean.telescopes.shapes import Array

Window = tuple[slice, slice]
#: The frequencies in Hz over which a beam is averaged.
Frequencies = Sequence[float]
#: Published models are good to about 1% of the peak, so below this they correct nothing.
DEFAULT_LIMIT = 0.1
#: A beam keeps this much beyond its model, so that a source in a sidelobe can still be cleaned.
_TAIL = 1e-4
_STEPS = 1024


@dataclass(frozen=True, eq=False)
class Aim:
    """Where one pointing lies on an image."""

    dish: Dish
    #: y and x, in pixels.
    place: tuple[float, float]
    #: North + i·east in arcmin, for a pixel's step in y and for one in x.
    steps: tuple[complex, complex]

    def offsets(self, y: Array, x: Array) -> Array:
        """North + i·east from the pointing in arcmin, so the argument is the position angle."""
        down, across = (
            ((pixels - middle) * step).astype(np.complex64)
            for pixels, middle, step in zip((y, x), self.place, self.steps, strict=True)
        )
        return down + across

    def beam(self, y: Array, x: Array, hz: Frequencies) -> Array:
        step, profile = _profile(self.dish, tuple(hz))
        at = np.minimum(np.abs(self.offsets(y, x)) / np.float32(step), _STEPS - 2)
        below = at.astype(np.intp)
        return profile[below] + (at - below.astype(np.float32)) * np.diff(profile)[below]

    @cached_property
    def reach(self) -> Array:
        """How far the beam goes in y and in x, in pixels."""
        to_pixels = np.linalg.inv([np.real(self.steps), np.imag(self.steps)])
        return self.dish.radius * np.linalg.norm(to_pixels, axis=1)

    def window(self, shape: tuple[int, ...]) -> Window:
        low, high = (np.clip(np.ceil(self.place + s * self.reach), 0, shape) for s in (-1, 1))
        return slice(int(low[0]), int(high[0])), slice(int(low[1]), int(high[1]))


@dataclass(frozen=True, eq=False)
class Footprint:
    aims: Sequence[Aim]
    shape: tuple[int, int]
    #: The y and x at which a mosaic's gain is 1.
    best: tuple[float, float] | None = None

    @classmethod
    def of(cls, aims: Sequence[Aim], shape: tuple[int, int]) -> "Footprint":
        plain = cls(aims, shape)
        if not plain.is_mosaic:
            return plain
        gain = plain.gain([sum(aims[0].dish.band) / 2])
        y, x = np.unravel_index(gain.argmax(), shape)
        return cls(aims, shape, (float(y), float(x)))

    @property
    def is_mosaic(self) -> bool:
        return len(self.aims) > 1

    @property
    def band(self) -> tuple[float, float]:
        lows, highs = zip(*(aim.dish.band for aim in self.aims), strict=True)
        return min(lows), max(highs)

    @cached_property
    def windows(self) -> list[Window]:
        """The pixels that each pointing sees. A lone one sees them all."""
        whole = slice(0, self.shape[0]), slice(0, self.shape[1])
        return [aim.window(self.shape) for aim in self.aims] if self.is_mosaic else [whole]

    def on(self, shape: tuple[int, int]) -> "Footprint":
        """The same on an image of another size, with the same centre."""
        if shape == self.shape:
            return self
        dy, dx = (new // 2 - old // 2 for new, old in zip(shape, self.shape, strict=True))
        aims = [replace(aim, place=(aim.place[0] + dy, aim.place[1] + dx)) for aim in self.aims]
        return Footprint(aims, shape, self.best and (self.best[0] + dy, self.best[1] + dx))

    def magnified(self, scale: float) -> "Footprint":
        """The same with cells that are so many times as large, about each pointing."""
        aims = [replace(a, steps=(a.steps[0] * scale, a.steps[1] * scale)) for a in self.aims]
        return self if scale == 1 else replace(self, aims=aims)

    def beams(self, hz: Frequencies) -> Iterator[tuple[Window, Array]]:
        for aim, window in zip(self.aims, self.windows, strict=True):
            y, x = np.ogrid[window]
            yield window, aim.beam(y, x, hz)

    def beams_at(self, y: Array, x: Array, hz: Frequencies) -> Array:
        """[pointing, place]."""
        beams = np.zeros((len(self.aims), len(y)), np.float32)
        for aim, (rows, columns), beam in zip(self.aims, self.windows, beams, strict=True):
            at = (y >= rows.start - 1) & (y <= rows.stop)
            at &= (x >= columns.start - 1) & (x <= columns.stop)
            if at.any():
                beam[at] = aim.beam(y[at], x[at], hz)
        return beams

    def gain(self, hz: Frequencies, beams: Sequence[tuple[Window, Array]] = ()) -> Array:
        """[y, x]. It is 0 where no pointing sees. Any `beams` at hand need not be made again."""
        total = np.zeros(self.shape, np.float32)
        for window, beam in beams or self.beams(hz):
            total[window] += beam**2
        return np.sqrt(total) / np.float32(self._highest(hz))

    def gain_at(self, y: Array, x: Array, hz: Frequencies) -> Array:
        return np.linalg.norm(self.beams_at(y, x, hz), axis=0) / self._highest(hz)

    def _highest(self, hz: Frequencies) -> float:
        if not self.best:
            return 1.0
        y, x = np.array(self.best)[:, None]
        return float(np.linalg.norm(self.beams_at(y, x, hz)))


@lru_cache(maxsize=256)
def _profile(dish: Dish, hz: tuple[float, ...]) -> tuple[float, Array]:
    """The step in arcmin, and the mean beam at each."""
    distances = np.linspace(0, dish.radius, _STEPS)
    profile = np.maximum(np.mean([dish.at(one)([distances]) for one in hz], axis=0), _TAIL)
    profile[-2:] = _TAIL
    return float(distances[1]), profile.astype(np.float32)
