"""What counts as significant. Noise maps, ξ(θ), joined channels and masks all meet here.

The search keeps one image, the power Σ |R|²/σ(x,y)² over channels, which is zero wherever a
component may not go. Algorithms see only its peak and its clipped pixels, as fluxes in Jy.
"""

import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from polclean.engine.interface import Array
from polclean.engine.jit import kernel, larger
from polclean.engine.plane import PlaneState
from polclean.engine.significance.edge_guard import EdgeGuard
from polclean.engine.significance.joined_channels import JointSignificance, Significance
from polclean.engine.significance.layer import Layer
from polclean.engine.significance.noise import power_of
from polclean.engine.workspace import Workspace

_L = TypeVar("_L", bound=Layer)


@dataclass(frozen=True)
class Threshold:
    """The larger of a flux and a multiple of σ."""

    flux: float
    nsigma: float

    def at(self, sigma: float) -> float:
        return max(self.flux, self.nsigma * sigma)


@dataclass(frozen=True)
class Peak:
    #: |R| in Jy, scaled to the most sensitive pixel.
    flux: float
    y: int
    x: int
    #: What the stopping rules expect to fall.
    merit: float
    #: Whether the merit may rise without blame, as when the edge guard hid this pixel before.
    is_excused: bool = False


class Search(Generic[_L]):
    """The search over one plane, or over several joined ones."""

    def __init__(self, planes: Sequence[_L], threshold: Threshold, guarded: bool) -> None:
        first = planes[0]
        self.planes, self.count = planes, len(planes)
        self.threshold = threshold
        self.shape, self.real = first.shape, first.real
        self.workspace: Workspace = first.workspace
        self.power = np.zeros(self.shape, self.real)
        #: Limits the search further, for all planes. One row if it is the same everywhere.
        self.region = np.ones((1, self.shape[1]), bool)
        #: Pixels above the threshold that the edge guard hides. None if the PSFs cover the image.
        self.hidden: Array | None = None
        self._row_peaks = np.zeros(self.shape[0], self.real)
        #: The power that unsubtracted sidelobes could add. Empty if the PSFs cover the image.
        self.margin = np.zeros(self.shape if guarded else (0, 0), self.real)
        self._significance = (
            JointSignificance(self.count, first.dof) if self.count > 1 else Significance()
        )

    def each(self) -> Iterator[_L]:
        """The planes, of which only one at a time need be in memory."""
        for plane in self.planes:
            yield plane
            self.workspace.storage.release()

    @property
    def sigma(self) -> float:
        """σ in Jy. For joined channels, the median."""
        return statistics.median(plane.noise.sigma * plane.unit for plane in self.planes)

    @property
    def limit(self) -> float:
        """The threshold ξ in Jy."""
        return self.threshold.at(self.sigma)

    def scale(self, plane: Layer) -> float:
        """What a plane's residual is multiplied by in the power."""
        return 1 / plane.noise.sigma if self.count > 1 else 1.0

    def power_at(self, flux: float) -> float:
        """The power of a pixel whose significance is that of `flux` Jy."""
        return min(self._significance.power(min(flux / self._unit, 1e15)), 1e30)

    def threshold_power(self, pixels: Array, flux: float) -> Array | float:
        """`power_at` at these flat indices. It is higher where sidelobes are left unsubtracted."""
        return self.power_at(flux) + (self.margin.take(pixels) if self.margin.size else 0)

    def single_power_at(self, flux: float) -> float:
        """What `power_at` would be without the other channels' noise."""
        return min(flux / self._unit, 1e15) ** 2

    def power_of(self, plane: Layer, values: Array, pixels: Array) -> Array:
        """The power that `values` would have as the residual of `plane` at these flat indices."""
        power = power_of(values).astype(float)
        if shape := plane.noise.anisotropy:
            q, u = values.real.astype(float), values.imag.astype(float)
            power *= power / (shape.qq * q * q + shape.uu * u * u + 2 * shape.qu * q * u + 1e-300)
        return power * self.scale(plane) ** 2 * plane.noise.weight_at(pixels)

    def flux_at(self, power: Array | float) -> Array:
        return self._unit * self._significance.of(np.asarray(power, float))

    @property
    def _unit(self) -> float:
        return self.sigma if self.count > 1 else self.planes[0].unit

    def renew(self) -> None:
        """Bring the layers' noise and the margin up to date."""

    def peak(self) -> Peak:
        """Renew the noise and the power, and find the most significant pixel."""
        self.renew()
        self._sum_power()
        was_hidden = self.hidden
        if self.margin.size:
            self.hidden = np.empty(self.shape, bool)
            limit = self.real.type(self.power_at(self.limit))
            self._over_rows(_hide, self.margin, limit, self.hidden)
        peak = self._highest()
        return replace(peak, is_excused=was_hidden is not None and bool(was_hidden[peak.y, peak.x]))

    def quick_peak(self) -> Peak:
        """The peak after a small change, with the noise and the edge guard as they were."""
        self._sum_power()
        if self.hidden is not None:
            self.power[self.hidden] = 0
            self.power.max(axis=1, out=self._row_peaks)
        return self._highest()

    def clip(self, peak: Peak, level: float, taper: bool) -> tuple[Array, Array, Array | float]:
        """(y, x, weight) of the pixels of at least `level` times the peak.

        The weight is 1, or with `taper` a ramp from 0 at the clip level to 1 at the peak.
        """
        least = min(self.real.type(self.power_at(level * peak.flux)), self.power[peak.y, peak.x])
        rows = np.flatnonzero(self._row_peaks >= least)
        band = self.power[rows[0] : rows[-1] + 1]
        y, x = np.divmod(np.flatnonzero(band >= least), self.shape[1])
        y += rows[0]
        if not taper:
            return y, x, 1.0
        ramp = (self.flux_at(self.power[y, x]) / peak.flux - level) / (1 - level)
        return y, x, ramp.clip(0, 1)

    def searched(self, plane: Layer) -> Array:
        """Where components of `plane` may go now."""
        searched = np.broadcast_to(plane.allowed & self.region, self.shape)
        return searched.copy() if self.hidden is None else searched & ~self.hidden

    def _sum_power(self) -> None:
        for index, plane in enumerate(self.each()):
            self._add_power(plane, keep=index > 0)

    def _add_power(self, plane: Layer, keep: bool) -> None:
        scale = self.real.type(self.scale(plane) ** 2)
        arrays = plane.residual, plane.noise.weight, plane.allowed, self.region, plane.noise.metric
        self._over_rows(_add_power, *arrays, scale, self.real.type(keep))

    def _over_rows(self, task: Callable[..., object], *args: object) -> None:
        self.workspace.over_rows(task, self.shape, self.power, self._row_peaks, *args)

    def _highest(self) -> Peak:
        y = int(self._row_peaks.argmax())
        x = int(self.power[y].argmax())
        flux = float(self.flux_at(self.power[y, x]))
        return Peak(flux, y, x, merit=flux)


class PlaneSearch(Search[PlaneState]):
    """The search of the planes' own pixels."""

    def __init__(
        self, planes: Sequence[PlaneState], threshold: Threshold, edge_guard: bool
    ) -> None:
        self._guards = [EdgeGuard.if_needed(plane) if edge_guard else None for plane in planes]
        #: What the edge guard's margin is multiplied by.
        self.wariness = 1.0
        #: Where errors of the response have ended the clean, the residual that they left, in Jy.
        self.error_level = 0.0
        super().__init__(planes, threshold, any(self._guards))
        #: The middle channel, whose PSF stands for all.
        self.typical = sorted(planes, key=lambda plane: plane.channel[0] or 0.0)[self.count // 2]

    def renew(self, measures: bool = True) -> None:
        self.margin.fill(0)
        for plane, guard in zip(self.each(), self._guards, strict=True):
            if guard:
                margin, factor = guard.renew(measures)
                margin *= self.wariness * factor * self.scale(plane) ** 2
                self.margin += (
                    margin if len(plane.noise.weight) == 1 else margin * plane.noise.weight
                )
            else:
                plane.noise.renew_level()

    @property
    def limit(self) -> float:
        return max(super().limit, self.error_level)

    def freeze_noise(self) -> None:
        for plane in self.planes:
            plane.noise.is_frozen = True


@kernel
def _add_power(
    start: int,
    stop: int,
    power: Array,
    row_peaks: Array,
    residual: Array,
    weight: Array,
    allowed: Array,
    region: Array,
    metric: Array,
    scale: float,
    keep: float,
) -> None:
    """power = keep · power + scale · weight · |R|², divided by (ξ(θ)/ξ)² if there is a metric."""
    zero, tiny = power.dtype.type(0), power.dtype.type(1e-30)
    for y in range(start, stop):
        out, r, w = power[y], residual[y], weight[y % len(weight)]
        inside, also = allowed[y % len(allowed)], region[y % len(region)]
        top = zero
        if len(metric):
            qq, uu, qu = metric[0], metric[1], metric[2] + metric[2]
            for x in range(len(out)):
                q, u = r[x].real, r[x].imag
                value = q * q + u * u
                value *= w[x] * value / (qq * q * q + uu * u * u + qu * q * u + tiny)
                out[x] = keep * out[x] + (scale * value if inside[x] & also[x] else zero)
                top = larger(top, out[x])
        else:
            for x in range(len(out)):
                value = w[x] * (r[x].real * r[x].real + r[x].imag * r[x].imag)
                out[x] = keep * out[x] + (scale * value if inside[x] & also[x] else zero)
                top = larger(top, out[x])
        row_peaks[y] = top


@kernel
def _hide(
    start: int,
    stop: int,
    power: Array,
    row_peaks: Array,
    margin: Array,
    limit: float,
    hidden: Array,
) -> None:
    """Zero the pixels that do not pass the threshold by their margin, unless that is small."""
    zero, small = power.dtype.type(0), power.dtype.type(0.25) * limit
    for y in range(start, stop):
        out, extra, flags = power[y], margin[y], hidden[y]
        top = zero
        for x in range(len(out)):
            hide = ((out[x] > limit) | (extra[x] > small)) & (out[x] <= limit + extra[x])
            flags[x] = hide & (out[x] > limit)
            out[x] = zero if hide else out[x]
            top = larger(top, out[x])
        row_peaks[y] = top
