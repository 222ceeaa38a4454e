"""The fit's point sources. Each begins on a peak of the residual, and moves to where it fits best.

A source between pixels is then one component. On a grid it would take many, whose sum is too wide.
"""

import math
from typing import Any

import numpy as np

from polclean.engine.algorithms.fit.prior import NEGLIGIBLE, Claim, Prior
from polclean.engine.algorithms.scales import Scale
from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.plane import PlaneState
from polclean.engine.significance.noise import MEDIAN_POWER
from polclean.engine.significance.search import PlaneSearch
from polclean.engine.sky.components import Drawable
from polclean.engine.sky.interpolation import PointSources, Stencils

#: In standard deviations of the main lobe: a peak that is nearer than this to a point goes to it,
#: and a step of Newton's method is trusted for half of it.
_APART = 1.0
#: Points are not moved if that would change the residual by less than this part of the level.
_WORTH = 0.2

#: The residual within this many beams shows what is usual near a peak.
_SURROUNDINGS = 4
#: Noise alone gives a false point in one of this many images, at most.
IMAGES = 10


def secure_level(search: PlaneSearch) -> float:
    """The flux that noise seldom passes anywhere in the image."""
    return math.sqrt(2 * math.log(IMAGES * math.prod(search.shape))) * search.sigma


class Points(Prior):
    def __init__(self, scale: Scale, search: PlaneSearch) -> None:
        super().__init__(scale)
        self._search = search
        #: From pixels to coordinates in which the main lobe is exp(−r²/2).
        self._to_lobe = whitening(search.typical.psf)
        self._put(np.empty((0, 2)))

    def _put(self, places: Array) -> None:
        self._places = places
        self._stencils = self._stencils_at(places)
        self.support = np.rint(places).astype(np.intp) @ np.array([self._search.shape[1], 1])

    def _stencils_at(self, places: Array) -> Stencils:
        plane = self._search.typical
        return Stencils(places, plane.allowed, plane.shape[0])

    def renew(self, level: float, claim: Claim) -> None:
        search = self._search
        peaks = local_peaks(search.power, search.real.type(search.power_at(level)))
        places = np.stack(np.divmod(peaks, search.shape[1]), 1).astype(float)
        excess = np.minimum(self._excess(peaks, level), self._above_surroundings(peaks))
        rising = np.flatnonzero(excess)
        excess[rising] *= claim(peaks[rising])
        # A point starts with the variance that its excess would earn. Otherwise it would leave
        # much of its source in the residual, for the Gaussians to take.
        seed = self._earned(peaks, excess**2 * search.threshold_power(peaks, level), level)
        earned = self._earned(self.support, self._power(), level)
        if len(earned) and len(peaks):
            distance, nearest = tree_of(self._places @ self._to_lobe).query(places @ self._to_lobe)
            own = np.clip(2 * (distance / _APART - 1) + 0.5, 0, 1) ** 2
            earned += np.bincount(nearest, (1 - own) * seed, len(earned))
            seed *= own
        variance = np.concatenate([earned, seed])
        kept = np.flatnonzero(variance > NEGLIGIBLE)
        old = kept[kept < len(earned)]
        self._carry(np.concatenate([self.support, peaks])[kept], old, np.arange(len(old)))
        self._put(np.concatenate([self._places, places])[kept])
        self.variance = variance[kept]

    def _above_surroundings(self, peaks: Array) -> Array:
        """The excess over the level that the residual around each peak would pass by chance.

        Errors of the response, and the sidelobes of sources outside the image, are not evenly
        spread. Taken for points, they would get more flux than they show.
        """
        search = self._search
        around = _median_around(search.power, peaks, _SURROUNDINGS * search.typical.psf.lobe_width)
        noise = search.power_at(math.sqrt(MEDIAN_POWER[2]) * search.sigma)
        least = around / noise * search.power_at(secure_level(search))
        return np.maximum(np.sqrt(search.power.take(peaks) / (least + 1e-30)) - 1, 0)

    def source(self, flux: Array, plane: PlaneState) -> Drawable:
        return PointSources(self._stencils, flux, plane.allowed)

    def correlate(self, image: Array, plane: PlaneState) -> Array:
        return self._stencils.read(image, plane.allowed)

    def move(self, level: float) -> None:
        """One step of Newton's method on the places, which all channels share."""
        search, count = self._search, len(self._places)
        if not count:
            return
        force, power, left = np.zeros((count, 2)), np.zeros(count), np.zeros(count)
        for channel, plane in enumerate(search.each()):
            flux, weight = self.amplitudes(channel), search.scale(plane) ** 2
            slope = self._stencils.gradient(plane.residual, plane.allowed)
            force += weight * (flux.conj()[:, None] * slope).real
            power += weight * np.abs(flux) ** 2
            left += weight * np.abs(self.correlate(plane.residual, plane)) ** 2
        size, slight = np.sqrt(power), search.single_power_at(_WORTH * level)
        step = newton_step(self._places, self._to_lobe, force, size, np.sqrt(left), slight)
        if (size * np.hypot(*(step @ self._to_lobe).T)).max() ** 2 < slight:
            return
        wanted = self._places + step
        # At the edge of the mask a point would lose pixels, and so it stays where it is.
        before, free = self._stencils, self._stencils_at(wanted).is_free
        self._put(np.where(free[:, None], wanted, self._places))
        for channel, plane in enumerate(search.each()):
            flux = self.amplitudes(channel).copy()
            moves = PointSources(before, -flux, plane.allowed), self.source(flux, plane)
            plane.subtract(plane.respond(moves))
            plane.record(*moves)


def newton_step(
    places: Array, to_lobe: Array, force: Array, size: Array, left: Array, slight: float
) -> Array:
    """[point, (y, x)]: how far to move, in pixels.

    `force` is Re conj(flux) ∇R, `size` is |flux|, and `left` is |R|. A point whose power is
    `slight` hardly moves.
    """
    # Neighbours move too, so each takes only its share of a step.
    crowd, from_lobe = crowding(places @ to_lobe, size), np.linalg.inv(to_lobe)
    step = force @ from_lobe / (size * (crowd + left) + slight)[:, None]
    return step / np.maximum(2 * np.hypot(*step.T) / _APART, 1)[:, None] @ from_lobe


def crowding(places: Array, size: Array) -> Array:
    """The sum of the sizes that each point overlaps, with places in the main lobe's units."""
    tree = tree_of(places)
    pairs = tree.sparse_distance_matrix(tree, 3.0, output_type="ndarray")
    overlap = np.exp(-(pairs["v"] ** 2) / 2) - np.exp(-4.5)
    return np.bincount(pairs["i"], overlap * size[pairs["j"]], len(size))


def tree_of(places: Array) -> Any:
    """SciPy's k-d tree, whose slow import the other algorithms are spared."""
    from scipy.spatial import KDTree

    return KDTree(places)


def whitening(psf: Psf) -> Array:
    """The symmetric root of −∇∇ log B at the peak."""
    fall = -np.log(np.clip(psf.patch(1, 1).astype(float), 0.05, 1 - 1e-6))
    across = (fall[0, 0] + fall[2, 2] - fall[0, 2] - fall[2, 0]) / 4
    values, vectors = np.linalg.eigh(
        [[fall[0, 1] + fall[2, 1], across], [across, fall[1, 0] + fall[1, 2]]]
    )
    return vectors * np.sqrt(np.maximum(values, values[1] / 100)) @ vectors.T


@kernel
def local_peaks(power: Array, least: float) -> Array:
    """Flat indices of the local maxima above `least`."""
    ny, nx = power.shape
    found = []
    for y in range(ny):
        row = power[y]
        for x in range(nx):
            if row[x] > least:
                highest = True
                for j in range(max(y - 1, 0), min(y + 2, ny)):
                    for i in range(max(x - 1, 0), min(x + 2, nx)):
                        highest &= power[j, i] <= row[x]
                if highest:
                    found.append(y * nx + x)
    return np.array(found, np.intp)


@kernel
def _median_around(power: Array, peaks: Array, reach: float) -> Array:
    """The median of a square around each flat index, from at most 25 × 25 of its pixels."""
    ny, nx = power.shape
    medians, half = np.empty(len(peaks)), math.ceil(reach)
    step = math.ceil(half / 12)
    for n in range(len(peaks)):
        y, x = peaks[n] // nx, peaks[n] % nx
        rows = power[max(y - half, 0) : min(y + half + 1, ny) : step]
        medians[n] = np.median(rows[:, max(x - half, 0) : x + half + 1 : step])
    return medians
