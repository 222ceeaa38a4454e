"""The residual at several scales, each with a search of its own.

At each scale the residual is smoothed with that scale's Gaussian and divided by how much this
lowers the noise. All scales then share one σ and one threshold, and whatever `Search` knows of
masks, noise maps and joined channels holds for them too.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.plane import PlaneState
from polclean.engine.significance.layer import Layer
from polclean.engine.significance.noise import SAMPLES, robust_sigma, sample_pixels
from polclean.engine.significance.plane_noise import Noise
from polclean.engine.significance.search import Peak, PlaneSearch, Search
from polclean.engine.sky.components import Components
from polclean.engine.sky.smoothing import Smoother, gaussian_taps
from polclean.engine.workspace import DRAWN

#: An extended component's centre needs this part of its flux inside the mask.
_INSIDE = 0.6
#: A scale's noise is taken as at least this part of a well-sampled PSF's, in variance.
_LEAST_RESPONSE = 0.3
#: The most that σ is lowered at a scale, for joined channels.
_BLUEST = 0.3


def relative_area(fwhm: float, psf: Psf) -> float:
    """The area of beam ⋆ G ⋆ G over that of the beam."""
    return 1 + 2 * (fwhm / psf.lobe_width) ** 2


def response(fwhm: float, psf: Psf) -> float:
    """The peak of G ⋆ B ⋆ G over that of a Gaussian beam. Missing short baselines lower it."""
    taps = gaussian_taps(fwhm)
    twice = np.convolve(taps, taps)
    half = len(twice) // 2
    windows, profiles = [], []
    for centre, size in zip(psf.centre, psf.pixels.shape, strict=True):
        offsets = np.arange(-min(half, centre), min(half + 1, size - centre))
        windows.append(slice(centre + offsets[0], centre + offsets[-1] + 1))
        profiles.append(twice[offsets + half])
    peak = np.einsum("y,yx,x->", profiles[0], psf.pixels[tuple(windows)], profiles[1])
    return float(peak) * relative_area(fwhm, psf)


def attenuation_of(fwhm: float, psf: Psf) -> float:
    """How much smoothing lowers σ, if the noise is correlated as the PSF is."""
    return math.sqrt(max(response(fwhm, psf), _LEAST_RESPONSE) / relative_area(fwhm, psf))


class SmoothedLayer(Layer):
    """One plane at one scale."""

    def __init__(self, plane: PlaneState, smoother: Smoother, fwhm: float) -> None:
        self.plane, self._smoother, self._smoothed = plane, smoother, -1
        self.workspace, self.unit, self.dof = plane.workspace, plane.unit, plane.dof
        self.residual = plane.workspace.storage.zeros(smoother.coarse_shape, plane.dtype)
        self.attenuation = attenuation_of(fwhm, plane.psf)
        weight = np.ones((1, self.shape[1]), self.real)
        self.allowed = weight > 0
        self.noise = Noise(
            self.residual,
            self.dof,
            plane.noise.sigma,
            weight,
            np.empty(0, int),
            plane.noise.anisotropy,
        )
        self._measured = plane.noise.weight > 0
        if len(plane.noise.weight) > 1:
            self._measured = self.stored(self._measured)
            self.noise.weight = plane.workspace.storage.zeros(self.shape, self.real)
            self.renew_weight()
        if len(plane.allowed) > 1:
            inside = smoother.smooth_real(plane.allowed)
            self.allowed = self.stored(inside > _INSIDE * smoother.smooth_real(np.ones((1, 1))))
        usable = np.broadcast_to(self.noise.weight > 0, self.shape)
        self.noise.samples = self.stored(sample_pixels(usable, SAMPLES // 4))

    def renew_weight(self) -> None:
        if len(self.noise.weight) > 1:
            weight = self.plane.noise.weight
            variance = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 1e-12)
            variance, covered = map(self._smoother.smooth_real, (variance, self._measured))
            self.noise.weight[:] = np.where(covered > 0.2, covered / np.maximum(variance, 1e-6), 0)

    def smooth(self) -> None:
        if self._smoothed != self.plane.changes:
            self._smoothed = self.plane.changes
            self._smoother.smooth(self.plane.residual, self._measured, self.residual)
            self.residual *= self.real.type(1 / self.attenuation)

    def renew(self) -> float:
        """Smooth the plane's residual, and return its scatter over the predicted noise."""
        self.noise.sigma, self.noise.anisotropy = (
            self.plane.noise.sigma,
            self.plane.noise.anisotropy,
        )
        self.smooth()
        if not len(self.noise.samples):
            return 1.0
        return robust_sigma(self.noise.sampled_power(), self.dof) / self.noise.sigma


class ScaleSearch(Search[SmoothedLayer]):
    """The search at one scale, which follows the search of the planes themselves."""

    def __init__(self, points: PlaneSearch, smoother: Smoother, fwhm: float) -> None:
        layers = [SmoothedLayer(plane, smoother, fwhm) for plane in points.each()]
        super().__init__(layers, points.threshold, points.margin.size > 0)
        self._points, self._smoother = points, smoother
        #: The measured noise over the predicted one.
        self.noise_excess = 1.0
        psf = points.typical.psf
        beams = math.prod(points.shape) / (relative_area(fwhm, psf) * psf.lobe_width**2)
        self._reddest = 1 + max(psf.taper_gain - 1, 0) * (1 - 1 / relative_area(fwhm, psf))
        self._error = 1 / math.sqrt(max(beams, 1) * self.count)

    @property
    def limit(self) -> float:
        return self._points.limit

    def scale(self, plane: Layer) -> float:
        return super().scale(plane) / self.noise_excess

    def renew(self) -> None:
        scatter = statistics.median(layer.renew() for layer in self.each())
        if not self._points.planes[0].noise.is_frozen:
            self.noise_excess = self.believed(scatter)
        self.renew_margin()

    def renew_margin(self) -> None:
        _widest(
            self._points.margin, self._smoother.step, len(self._smoother.taps) // 2, self.margin
        )

    def believed(self, scatter: float) -> float:
        """The noise at this scale over its prediction, given the scatter over the same."""
        likely = min(max(1, scatter / (1 + self._error)), scatter * (1 + self._error))
        if likely > self._reddest:
            # No noise is this red. The further beyond, the surer it is that a peak is emission.
            return max(self._reddest**2 / likely, 1)
        # A sum over channels is blind unless σ is right, so there σ may also be lowered.
        return max(likely, _BLUEST if self.count > 1 else 1)


class Scale:
    """Components of one width: where they are found, and how they are drawn."""

    def __init__(self, fwhm: float, points: PlaneSearch) -> None:
        self.fwhm = fwhm
        self.area = relative_area(fwhm, points.typical.psf)
        #: The peak of a point source of 1 Jy, smoothed to this scale.
        self.of_point = 1.0
        self.usual_attenuation = attenuation_of(fwhm, points.typical.psf) if fwhm else 1.0
        self.smoother: Smoother | None = None
        self.search: PlaneSearch | ScaleSearch = points
        if fwhm:
            self.smoother = Smoother(fwhm, points.shape, points.real, points.workspace)
            self.search = ScaleSearch(points, self.smoother, fwhm)
            half = len(taps := self.smoother.taps) // 2
            self.of_point = float(taps @ points.typical.psf.patch(half, half) @ taps)

    @property
    def step(self) -> int:
        """The pixels between two components."""
        return self.smoother.step if self.smoother else 1

    @property
    def noise_excess(self) -> float:
        return self.search.noise_excess if isinstance(self.search, ScaleSearch) else 1.0

    def attenuation(self, channel: int) -> float:
        layer = self.search.planes[channel]
        return layer.attenuation if isinstance(layer, SmoothedLayer) else 1.0

    def smoothed(self, peak: Peak) -> float:
        """A peak of this scale's search as the value of G ⋆ R, without the noise's part in it."""
        return peak.flux * self.noise_excess * self.usual_attenuation

    def correlate(self, image: Array, plane: PlaneState, y: Array, x: Array) -> Array:
        """Σ image · component, for a component of unit flux at each (y, x) of this scale."""
        if self.smoother is None or not len(y):
            return image[y, x]
        smooth = plane.workspace.scratch(DRAWN, self.smoother.coarse_shape, plane.dtype)
        self.smoother.smooth(image, plane.allowed, smooth, rows=y)
        return smooth[y, x]


@dataclass(frozen=True)
class Blobs:
    """Components of several scales, cut to the plane's mask."""

    parts: Sequence[tuple[Scale, Components]]
    allowed: Array

    def scaled(self, factor: complex) -> "Blobs":
        return replace(self, parts=[(scale, part.scaled(factor)) for scale, part in self.parts])

    def add_to(self, image: Array) -> None:
        for scale, centres in self.parts:
            if scale.smoother is None:
                centres.add_to(image)
            elif len(centres):
                scale.smoother.draw(centres, self.allowed, image)

    def drawn(self, plane: PlaneState) -> Components | Array:
        """In the form that a convolver takes. An image is in scratch memory."""
        present = [(scale, centres) for scale, centres in self.parts if len(centres)]
        if len(present) == 1 and present[0][0].smoother is None:
            return present[0][1]
        return plane.draw([self])


def survey(points: PlaneSearch, scales: Sequence[Scale]) -> tuple[Peak, list[Peak]]:
    """Search every scale. Return the peak that decides when to stop, and each scale's own."""
    highest = points.peak()
    peaks = [scale.search.peak() if scale.fwhm else highest for scale in scales]
    flux = max(peak.flux for peak in peaks)
    merit = sum(peak.flux for peak in peaks)
    is_excused = any(peak.is_excused for peak in peaks)
    return replace(highest, flux=flux, merit=merit, is_excused=is_excused), peaks


@kernel
def _widest(margin: Array, step: int, reach: int, out: Array) -> None:
    """The largest margin under each component. It grows outwards, so that is at a corner."""
    last_y, last_x = margin.shape[0] - 1, margin.shape[1] - 1
    for y in range(len(out)):
        above, below = margin[max(y * step - reach, 0)], margin[min(y * step + reach, last_y)]
        for x in range(out.shape[1]):
            left, right = max(x * step - reach, 0), min(x * step + reach, last_x)
            out[y, x] = max(above[left], above[right], below[left], below[right])
