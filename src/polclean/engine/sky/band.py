"""The channels in λ², and the Faraday depths that they can tell apart.

Emission of amplitude a at depth φ adds a · exp(2iφ(λ² − λ0²)) · sinc(φ δλ²) to a channel whose
width is δλ². The sinc is the rotation within the channel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polclean.engine.storage import Array
from polclean.errors import InputError
from polclean.settings.quantities import check_frequencies

SPEED_OF_LIGHT = 299_792_458.0
FEWEST_CHANNELS = 2
#: With fewer channels than this, nothing tells a depth from its alias, so only one is searched.
_FEW_CHANNELS = 8
#: A width in MHz is a millionth of the channels' spacing, and a true one is far above this part.
_NARROWEST = 1e-5
#: The step in depth times the rms of λ². It is about a quarter of the RMSF's width.
_STEP = 0.3
#: Sources that are not searched for are recognised up to this many times the channels' reach.
_FARTHEST = 8
#: So many steps from a source, its sidelobes are down to about a hundredth.
_MARGIN = 200
#: A channel is suspect if its σ is below this part of the lower quartile's.
_QUIET = 0.5
#: Narrow channels in a wide band could ask for any number of depths. A table has this many values.
_LARGEST_TABLE = 2**25


@dataclass(frozen=True)
class Band:
    """Channels with data, in any order, and a grid of depths: `step` times `first` to `last`."""

    #: λ² of each channel's centre, and the channel's width in λ², in m².
    squares: Array
    widths: Array
    #: In rad/m².
    step: float
    first: int
    last: int
    #: The largest |φ| that the channels can hold.
    reach: float
    #: The range that the user asked for.
    wanted: tuple[float, float] | None = None

    @classmethod
    def of(
        cls,
        channels: Sequence[tuple[float | None, float | None]],
        wanted: Sequence[float] | None = None,
    ) -> "Band":
        """From each channel's frequency and bandwidth in Hz, and the user's range of depths."""
        hz, spacing = _frequencies([frequency for frequency, _ in channels])
        bandwidths = np.array([abs(width or spacing) for _, width in channels])
        if not (good := (bandwidths > _NARROWEST * spacing) & (bandwidths < 2 * hz)).all():
            raise InputError(
                f"`faraday` needs bandwidths in Hz, and one is {bandwidths[~good][0]:g} among "
                f"channels that are {spacing:g} Hz apart. Give them in Hz, or with their unit."
            )
        squares = (SPEED_OF_LIGHT / hz) ** 2
        # There the widest channel has lost half of the signal, and sparse ones begin to alias.
        covered = np.maximum(bandwidths, np.minimum(spacing, _to_nearest(hz)))
        turn = math.sqrt(3) if len(hz) >= _FEW_CHANNELS else math.pi / 2
        reach = turn / float((2 * squares * covered / hz).max())
        low, high = wanted or (-reach, reach)
        # A range tells the aliases apart, so only the channels' own widths limit it.
        most = max(reach, turn / float((2 * squares * bandwidths / hz).max()))
        if max(-low, high) > most:
            raise InputError(
                f"`faraday_range` is {low:g} to {high:g} rad/m², but channels of "
                f"{bandwidths[hz.argmin()] / 1e6:.4g} MHz at {hz.min() / 1e6:.5g} MHz hold "
                f"only ±{math.floor(most * 10) / 10:g}. Narrow it, or image narrower channels."
            )
        step = _STEP / float(squares.std())
        first, last = math.floor(low / step), math.ceil(high / step)
        if (last - first) * len(hz) > _LARGEST_TABLE:
            raise InputError(
                f"{len(hz)} channels and {last - first + 1} Faraday depths, from {low:.0f} to "
                f"{high:.0f} rad/m², are too many. Give a `faraday_range` of at most "
                f"{_LARGEST_TABLE // len(hz) * step:.0f} rad/m²."
            )
        widths, reach = 2 * squares * bandwidths / hz, max(reach, -low, high)
        return cls(squares, widths, step, first, last, reach, (low, high) if wanted else None)

    @cached_property
    def depths(self) -> Array:
        return self.step * np.arange(self.first, self.last + 1)

    @property
    def origin(self) -> float:
        """The λ0² of the clean's amplitudes. It does not move with the channels' weights."""
        return float(self.squares.mean())

    @cached_property
    def sparse(self) -> "Band":
        """Some depths from all that the channels hold, most of which have only noise."""
        step = max(3 * self.step, self.reach / 32)
        count = math.ceil(self.reach / step)
        return replace(self, step=step, first=-count, last=count)

    @cached_property
    def around(self) -> "Band":
        """With the depths on either side whose sources have high sidelobes among its own."""
        most = math.ceil(self.reach / self.step)
        first, last = max(self.first - _MARGIN, -most), min(self.last + _MARGIN, most)
        return replace(self, first=min(first, self.first), last=max(last, self.last))

    def holds(self, depths: Array) -> Array:
        """Whether these lie in the range. It has half a step to spare at each end."""
        low, high = self.wanted or self.depths[[0, -1]]
        return np.abs(depths - (low + high) / 2) <= (high - low + self.step) / 2

    @cached_property
    def wide(self) -> "Band":
        """Depths far beyond the reach, where the narrowest channels still see a bright source."""
        step = 2 * self.step
        count = min(
            math.ceil(_FARTHEST * self.reach / step), _LARGEST_TABLE // 8 // len(self.squares)
        )
        return replace(self, step=step, first=-count, last=count)

    def loss(self, depths: Array) -> Array:
        """[depth, channel]: what is left after the rotation within a channel."""
        return np.sinc(np.multiply.outer(depths, self.widths) / np.pi)

    def spectra(self, depths: Array, origin: float | None = None) -> Array:
        """[depth, channel]: the spectrum of unit emission at each of these depths."""
        offsets = self.squares - (self.origin if origin is None else origin)
        return self.loss(depths) * np.exp(2j * np.multiply.outer(depths, offsets))

    def sensitivity(self, depths: Array, weights: Array) -> Array:
        """The signal-to-noise ratio at these depths over that at 0. The weights add up to 1."""
        return np.sqrt(np.einsum("dc,c->d", self.loss(depths) ** 2, weights))

    def moments(self, weights: Array) -> tuple[float, float]:
        """The weighted mean of λ², and the rms about it."""
        mean = float(np.sum(weights * self.squares))
        return mean, math.sqrt(np.sum(weights * (self.squares - mean) ** 2))

    def level(self, nsigma: float, weights: Array) -> float:
        """The |F|/σ that noise passes at some depth as seldom as one plane passes `nsigma`.

        By Rice's formula, that chance is exp(−z²/2) (1 + z L s √(2/π)), for a range of depths L
        and an rms s of λ².
        """
        trials = (self.last - self.first) * self.step * self.moments(weights)[1]
        level = nsigma
        for _ in range(20):
            level = math.sqrt(nsigma**2 + 2 * math.log1p(level * trials * math.sqrt(2 / math.pi)))
        return level


def trusted_noises(noises: Sequence[float], bandwidths: Sequence[float | None]) -> Array:
    """The σ that channels are weighted by. One far quieter than the rest gets the usual one.

    Its gain is more likely too low, and it would take the weight of the band.
    """
    given = np.asarray(noises, float)
    roots = np.sqrt(np.abs(np.array(bandwidths, float))) if all(bandwidths) else 1.0
    lower, usual = np.percentile(given * roots, [25, 50])
    is_quiet = (given * roots < _QUIET * lower) & (len(given) >= _FEW_CHANNELS)
    return np.where(is_quiet, usual / roots, given)


def _to_nearest(hz: Array) -> Array:
    distinct, places = np.unique(hz, return_inverse=True)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[:-1], gaps[1:])[places]


def _frequencies(given: Sequence[float | None]) -> tuple[Array, float]:
    """The frequencies, checked, and their usual spacing."""
    if any(frequency is None for frequency in given):
        raise InputError(
            f"`faraday` needs the frequency of each of the {len(given)} channels. "
            "Give `frequencies`."
        )
    hz = np.array(given, float)
    check_frequencies(hz, "faraday")
    if len(distinct := np.unique(hz)) < FEWEST_CHANNELS:
        raise InputError(
            f"`faraday` needs data at {FEWEST_CHANNELS} or more frequencies, and there are "
            f"{len(distinct)}. Image more channels, or use `join_channels`."
        )
    return hz, float(np.median(np.diff(distinct)))
