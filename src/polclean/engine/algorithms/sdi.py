"""Complex Steer-Dewdney-Ito CLEAN (Pratley & Johnston-Hollitt 2016).

M = R where |R| ≥ α max|R|, else 0
D = M ⋆ B
η = Σ R conj(D) / Σ |D|², with |η| at least 0.02
C += γηM;  R -= γηD
"""

from polclean.engine.algorithms.base import Algorithm
from polclean.engine.interface import Array
from polclean.engine.plane import PlaneState
from polclean.engine.significance.search import Peak

LEAST_DAMPING = 0.02


class Sdi(Algorithm):
    niter = 20_000

    def cycle(self, peak: Peak, budget: int) -> int:
        assert self.tuning.clip is not None
        pixels = self.search.clip(peak, self.tuning.clip, bool(self.tuning.taper))
        for plane in self.search.each():
            components = plane.components(*pixels)
            response = plane.convolver.convolve(components)
            plane.add(components, self.tuning.gain * damping(plane, response), response)
        return 1


def damping(plane: PlaneState, response: Array) -> complex:
    """η. Where the sum is zero and so has no phase, the floor is taken as real."""
    overlap, norm = plane.correlate(plane.residual, response)
    if not (overlap and norm):
        return LEAST_DAMPING
    return max(LEAST_DAMPING, abs(overlap) / norm) * overlap / abs(overlap)
