"""Whether the spectra within one plane of visibilities matter, and the planes that model them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polclean.engine import Band
from polclean.engine.interface import Array
from polclean.engine.significance.noise import power_of, robust_sigma
from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.errors import InputError
from polclean.settings import RunSettings
from polclean.visibilities import Grid, Imager, Selection, Subband

#: The depths that are held by default, in rad/m².
DEFAULT_DEPTH = 1000.0
#: The largest depth times a plane's width in λ². There the plane keeps 78% of the signal.
_TURN_IN_PLANE = 1.2
#: From the lowest frequency to the highest the planes narrow by this part, in λ². If they were all
#: alike, a source beyond the depths would have a perfect alias among them.
_NARROWING = 0.4
_FEWEST_PLANES, _MOST_PLANES = 8, 256
#: The most pixels in all planes together, unless `faraday_range` needs more.
_MOST_PIXELS = 2**28
#: Planes for Stokes I and V: enough for all terms of a spectrum, and a few to spare.
_SMOOTH_PLANES = 12
#: With this rms of ln ν, a spectral index of 1 changes the flux by 5% from end to end.
_WIDE = 0.015
#: In radians rms, of Q + iU at the default depth. Less rotation loses under 0.1% of |P|. With more
#: than the second, it can cancel within the parts of the band that `shows_spectrum` compares.
_NO_TURN, _MUCH_TURN = 0.05, 4.0
_PARTS = 8
#: How often noise alone is taken for a spectrum.
_FALSE_ALARMS = 1e-3


@dataclass(frozen=True)
class WorkingPlanes:
    """Each list covers every selected channel, flagged ones too."""

    polarised: list[Subband]
    smooth: list[Subband]
    #: In rad/m².
    depths: tuple[float, ...]

    def of(self, stokes: str) -> list[Subband]:
        """Those that have data."""
        return [one for one in (self.polarised if stokes == "QU" else self.smooth) if one.weight]


def spreads(selection: Selection) -> tuple[float, float]:
    """The weighted rms of ln ν, and that of the rotation at the default depth in radians."""
    hz, weights = selection.spectrum.frequencies, selection.channel_weights

    def rms(values: Array) -> float:
        return math.sqrt(np.cov(values, aweights=weights, ddof=0)) if weights.any() else 0.0

    return rms(np.log(hz)), 2 * DEFAULT_DEPTH * rms((SPEED_OF_LIGHT / hz) ** 2)


def may_matter(selection: Selection) -> bool:
    width, turn = spreads(selection)
    return turn > _NO_TURN or width > _WIDE


def spectra_matter(selection: Selection, imager: Callable[[], Imager]) -> bool:
    """A wide band is always modelled. A narrow one is if its image of P changes across it."""
    width, turn = spreads(selection)
    if width > _WIDE or turn > _MUCH_TURN:
        return True
    # A flat source's PSF scales with frequency, which changes the image by about this part.
    return turn > _NO_TURN and shows_spectrum(selection, imager(), None, allowance=3 * width)


def shows_spectrum(
    selection: Selection, imager: Imager, model: Array | None, allowance: float, least: float = 0.0
) -> bool:
    """Whether what a flat model leaves differs between parts of the band, at some pixel.

    A difference must stand out of its own scatter, of `allowance` times that image's peak, and of
    `least` Jy.
    """
    from scipy import special

    hz = selection.spectrum.frequencies[selection.channel_weights > 0]
    edges = [part[0] for part in np.array_split(hz, min(_PARTS, len(hz)))][1:]
    if imager.is_blank or len(parts := imager.subband_residuals(model, edges)) < 2:
        return False
    images, weights = zip(*parts.values(), strict=True)
    mean, dof = np.average(images, axis=0, weights=weights), len(imager.stokes)
    peak, chi_square = float(np.abs(mean).max()), np.zeros(mean.shape)
    step = 1 + min(mean.shape) // 256
    for image in images:
        power = power_of(image - mean)
        sigma = robust_sigma(power[::step, ::step].ravel(), dof)
        chi_square += power / max(sigma**2 + (allowance * peak) ** 2 + least**2, 1e-60)
    return bool(chi_square.max() > special.chdtri(dof * len(images), _FALSE_ALARMS / mean.size))


def working_planes(selection: Selection, grid: Grid, settings: RunSettings) -> WorkingPlanes | None:
    """None if fewer than two would have data."""
    spectrum, wanted = selection.spectrum, settings.faraday_range
    hz, weights = spectrum.frequencies, selection.channel_weights
    squares = (SPEED_OF_LIGHT / hz) ** 2
    narrowing = 1 - _NARROWING * (squares[0] - squares) / (np.ptp(squares) or 1)
    widths = 2 * squares * spectrum.widths / hz / narrowing
    deepest = max(map(abs, wanted)) if wanted else DEFAULT_DEPTH
    most = math.inf if wanted else min(_MOST_PLANES, _MOST_PIXELS // math.prod(grid.shape))
    total = spectrum.extent(widths, weights)
    limit = min(max(_TURN_IN_PLANE / deepest, total / most), total / _FEWEST_PLANES)
    polarised = spectrum.grouped(widths, limit, weights)
    widths = spectrum.widths / hz
    smooth = spectrum.grouped(widths, spectrum.extent(widths, weights) / _SMOOTH_PLANES, weights)
    if len(channels := [one.equivalent for one in polarised if one.weight]) < 2:
        return None
    try:
        band = Band.of(channels, wanted)
    except InputError as error:
        raise InputError(
            f"{selection.name}: {error}".replace(", or image narrower channels", "")
        ) from None
    # A band that cannot resolve the default depths needs a few steps, to hold a slope.
    deepest = float(f"{min(max(DEFAULT_DEPTH, 3 * band.step), 0.98 * band.reach):.3g}")
    return WorkingPlanes(polarised, smooth, wanted or (-deepest, deepest))


def at_reference(band: Subband, planes: WorkingPlanes) -> Subband:
    """Move the band's centre to its nearest data, if it lies in a gap of a quarter of the band.

    The data leave the angle of P open there.
    """
    with_data = planes.of("QU")
    apart = [abs(one.centre - band.centre) - one.width / 2 for one in with_data]
    if min(apart) < (with_data[-1].centre - with_data[0].centre) / 8:
        return band
    return replace(band, centre=with_data[int(np.argmin(apart))].centre)
