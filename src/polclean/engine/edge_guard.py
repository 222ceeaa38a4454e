"""The sidelobes that a PSF no larger than the image cannot subtract.

A component's sidelobes stay in the residual wherever its shifted PSF does not reach. Taking
them for sources makes CLEAN stall or diverge. Their variance at a pixel is about the PSF's
variance at its rim times the squared flux of the components out of reach; the constant is
measured on the residual. The guard depends on the model and residual alone, not on their history.
"""

import math

import numpy as np

from polclean.engine.data import Array
from polclean.engine.jit import kernel
from polclean.engine.noise import robust_sigma
from polclean.engine.plane import Plane
from polclean.engine.psf import Psf

#: A pixel must stand this many times the sidelobes' rms clear of the threshold, in quadrature.
_CLEARANCE = 4.0
#: The measured variance is believed up to this many times the predicted one.
_UNDERESTIMATE = 4.0


class EdgeGuard:
    """Predicts how much |R|² the unsubtracted sidelobes can add at each pixel of one plane."""

    def __init__(self, plane: Plane, rim_variance: float) -> None:
        self._plane = plane
        self._rim_variance = rim_variance

    @classmethod
    def if_needed(cls, plane: Plane) -> "EdgeGuard | None":
        variance = _rim_variance(plane.psf, plane.shape)
        plane.workspace.storage.release()
        return cls(plane, variance) if variance else None

    def renew(self) -> tuple[Array, float]:
        """Renew the plane's σ from unaffected pixels. Return the margin, as a map and a factor."""
        plane = self._plane
        flux = plane.workspace.scratch("unreached", plane.shape, plane.real)
        block = max(1, round(plane.psf.lobe_width))
        _unreached(plane.model, block, np.array(plane.psf.reach), flux)
        predicted = self._rim_variance * flux.take(plane.samples) * plane.weight_at(plane.samples)
        # The prediction has plateaus, which rounding must not split.
        plane.renew_noise_level(plane.samples[predicted <= 1.01 * np.median(predicted)])
        affected = predicted > predicted.max() / 4
        if not affected.any():
            return flux, _CLEARANCE**2 * self._rim_variance
        power = plane.sampled_power(plane.samples[affected])
        excess = plane.dof * (robust_sigma(power, plane.dof) ** 2 - plane.sigma**2)
        measured = min(max(excess / float(np.median(predicted[affected])), 0), _UNDERESTIMATE)
        return flux, _CLEARANCE**2 * self._rim_variance * measured


def _rim_variance(psf: Psf, shape: tuple[int, ...]) -> float:
    """The mean B² in the outer eighth of each side on which the PSF falls short of the image."""
    pixels = psf.pixels
    sides = pixels, pixels[::-1], pixels.T, pixels.T[::-1]
    extents = shape[0], shape[0], shape[1], shape[1]
    rims = [
        side[: reach // 8 + 1]
        for side, reach, extent in zip(sides, psf.reach, extents, strict=True)
        if reach < extent - 1
    ]
    return math.fsum(float(np.square(rim).mean()) for rim in rims) / max(len(rims), 1)


@kernel
def _unreached(model: Array, block: int, reach: Array, out: Array) -> None:
    """out = the squared flux of the components whose PSF does not cover each pixel.

    Components within a beam add coherently and others in power, so each counts as its own flux
    times the net flux of its block. Its footprint is added as four corners, then integrated.
    """
    ny, nx = model.shape
    net = np.zeros((ny // block + 1, nx // block + 1), np.complex128)
    occupied = np.zeros(ny, np.bool_)
    for y in range(ny):
        row, found = model[y], False
        for x in range(nx):
            found |= (row[x].real != 0) | (row[x].imag != 0)
        occupied[y] = found
        if found:
            for x in range(nx):
                net[y // block, x // block] += row[x]
    strength = np.zeros(net.shape)
    for i in range(net.shape[0]):
        for j in range(net.shape[1]):
            strength[i, j] = math.sqrt(net[i, j].real ** 2 + net[i, j].imag ** 2)
    total = 0.0
    covered, steps = np.zeros(nx), np.zeros(nx + 1)
    for y in range(-reach[0], ny):
        # A row of components starts to reach row y, and another ceases to.
        for source, sign in ((y + reach[0], 1.0), (y - reach[1] - 1, -1.0)):
            if 0 <= source < ny and occupied[source]:
                for x in range(nx):
                    flux = model[source, x]
                    if flux.real != 0 or flux.imag != 0:
                        power = math.sqrt(flux.real * flux.real + flux.imag * flux.imag)
                        power *= sign * strength[source // block, x // block]
                        steps[max(x - reach[2], 0)] += power
                        steps[min(x + reach[3] + 1, nx)] -= power
                        total += max(power, 0.0)
                running = 0.0
                for x in range(nx):
                    running += steps[x]
                    covered[x] = running
        if y >= 0:
            target = out[y]
            for x in range(nx):
                target[x] = covered[x]
    for y in range(ny):
        target = out[y]
        for x in range(nx):
            target[x] = max(total - target[x] - 1e-6 * total, 0.0)
