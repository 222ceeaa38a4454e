"""The image's size and cell, as given or from the data."""

import math
from dataclasses import dataclass

import numpy as np
from ducc0.fft import good_size

from polclean.errors import InputError
from polclean.settings.quantities import format_angle
from polclean.settings.visibilities import ImagingSettings, parse_size, parse_width
from polclean.visibilities.rows import SPEED_OF_LIGHT, Array
from polclean.visibilities.selection import Selection
from polclean.visibilities.stokes import Samples

#: Pixels across the finest fringe. A uniformly weighted beam is then three or four across.
_PIXELS_PER_FRINGE = 5
#: The limits of a size that is chosen from the data, and what is allowed however few they are.
_SMALLEST, _ALWAYS_ALLOWED, _LARGEST = 128, 512, 4096
#: In radians. The corners of a PSF of twice this width are still on the sky.
_WIDEST = 0.7
#: Baselines do not set the cell if they are under this part of the samples, and over so many
#: octaves longer than the rest. Their u or v is damaged: even a satellite's are nearer.
_STRAY, _APART, _OCTAVES = 0.01, 7, 64


@dataclass(frozen=True)
class Grid:
    """Pixels [y, x] in the SIN projection: north up, east left, phase centre at shape // 2."""

    shape: tuple[int, int]
    #: In radians.
    cell: float

    @property
    def doubled(self) -> "Grid":
        return Grid((2 * self.shape[0], 2 * self.shape[1]), self.cell)

    @property
    def depth(self) -> float:
        """1 − n at the corners: what multiplies w in the phase."""
        radius = math.hypot(*self.shape) * self.cell / 2
        return radius**2 / (1 + math.sqrt(max(0.0, 1 - radius**2)))

    def aliases(self, uvw: Array, frequencies: Array) -> Array | None:
        """[row, channel]: where a fringe is too fine for the pixels. None if that is nowhere.

        Away from the centre w makes fringes too. They may reach a cycle a pixel in the corners,
        which also bounds the number of the gridder's planes in w.
        """
        corner = math.hypot(*self.shape) * self.cell / 2
        metres = (np.abs(uvw) * [1, 1, corner / 2]).max(axis=1)
        limits = 0.5 * SPEED_OF_LIGHT / (frequencies * self.cell)
        return metres[:, None] >= limits if metres.max(initial=0) >= limits.min() else None

    def scale(self, samples: Samples) -> Array:
        """What turns metres into cycles per pixel, in each channel."""
        return (samples.frequencies * (self.cell / SPEED_OF_LIGHT)).astype(np.float32)

    def cycles(self, samples: Samples) -> tuple[Array, Array]:
        """Return u and v, each [row, channel], in cycles per pixel."""
        scale = self.scale(samples)
        u, v = (samples.uvw[:, axis, None].astype(np.float32) * scale for axis in (0, 1))
        return u, v


@dataclass(frozen=True)
class Coverage:
    """What the usable samples of Q and U span."""

    samples: int
    #: Projected baselines, in wavelengths.
    shortest: float
    longest: float

    @classmethod
    def of(cls, selection: Selection, whole: bool = True) -> "Coverage":
        """Read the selection, or only until something is usable. Refuse it if nothing is."""
        shortest = math.inf
        #: By octave of length: how many samples there are, and the longest.
        counts, longest = np.zeros(_OCTAVES, int), np.zeros(_OCTAVES)
        sampled = np.zeros(2, bool)
        for _, samples in selection.read(selection.band, "QU"):
            good = samples.weights > 0
            sampled |= good.any(axis=(1, 2))
            metres = np.hypot(samples.uvw[:, 0], samples.uvw[:, 1])
            lengths = np.outer(metres, samples.frequencies / SPEED_OF_LIGHT)[good.any(axis=0)]
            shortest = lengths.min(initial=shortest)
            tops = np.where(good.any(axis=0), samples.frequencies, 0).max(axis=1)
            tops *= metres / SPEED_OF_LIGHT
            octaves = np.frexp(tops)[1].clip(0, _OCTAVES - 1)
            np.add.at(counts, octaves, good.any(axis=0).sum(axis=1))
            np.maximum.at(longest, octaves, tops)
            if sampled.all() and not whole:
                break
        if not sampled.all():
            lacking = " or ".join(name for name, has in zip("QU", sampled, strict=True) if not has)
            raise InputError(
                f"{selection.name} has no usable sample of {lacking}: every selected visibility "
                "is flagged, has no positive weight, is not finite, is an autocorrelation or is "
                "outside `uv_range`. Check the flags and the selection."
                + " With `mode=separate`, a sample needs both RL and LR."
                * selection.needs_both_hands
            )
        held = np.flatnonzero(counts)
        beyond = counts.sum() - np.cumsum(counts)[held[:-1]]
        is_last = np.append((np.diff(held) > _APART) & (beyond < _STRAY * counts.sum()), True)
        return cls(int(counts.sum()), float(shortest), float(longest[held[is_last.argmax()]]))


def choose_grid(
    selection: Selection, settings: ImagingSettings, coverage: Coverage | None = None
) -> Grid:
    """Return the grid that the settings give, with what they leave open chosen from the data."""
    coverage = coverage or Coverage.of(selection, whole=not (settings.size and settings.cell))
    cell = parse_width(settings.cell) if settings.cell else _choose_cell(coverage, settings)
    if settings.size:
        width, height = parse_size(settings.size)
    else:
        width = height = _choose_size(selection, coverage, cell)
    return refuse_beyond_horizon(Grid((height, width), cell))


def refuse_beyond_horizon(grid: Grid) -> Grid:
    if math.hypot(*grid.shape) * grid.cell >= 2:
        raise InputError(
            f"{grid.shape[1]} × {grid.shape[0]} pixels of {format_angle(math.degrees(grid.cell))} "
            "reach beyond the horizon. Choose a smaller `size` or `cell`."
        )
    return grid


def _choose_cell(coverage: Coverage, settings: ImagingSettings) -> float:
    """Rounded down to two figures, so that it can be typed again."""
    fringe = 1 / coverage.longest
    if settings.uv_taper:  # Finer fringes than this have under 0.1% of their weight.
        fringe = max(fringe, 0.7 * parse_width(settings.uv_taper))
    arcsec = math.degrees(min(fringe / _PIXELS_PER_FRINGE, _WIDEST / 32)) * 3600
    unit = 10.0 ** (math.floor(math.log10(arcsec)) - 1)
    return math.radians(math.floor(arcsec / unit) * unit / 3600)


def _choose_size(selection: Selection, coverage: Coverage, cell: float) -> int:
    """The primary beam, but no more beams than there are samples to measure them.

    Where the dishes' size is not known, eight of the widest fringes stand in for it.
    """
    diameters = [part.file.diameter for part in selection.parts if part.file.diameter]
    wavelength = SPEED_OF_LIGHT / selection.band.lowest
    field = 1.2 * wavelength / min(diameters) if diameters else 8 / coverage.shortest
    most = min(max(4 * math.sqrt(coverage.samples), _ALWAYS_ALLOWED), _LARGEST)
    size = 32 * good_size(math.ceil(min(max(field / cell, _SMALLEST), most) / 32), True)
    return max(16, min(size, 2 * int(_WIDEST / cell / 2)))
