"""The sidelobes that a PSF no larger than the image cannot subtract.

A component's sidelobes stay in the residual wherever its shifted PSF does not reach. Taking
them for sources makes CLEAN stall or diverge. Their variance at a pixel is about the PSF's
variance at its rim times the squared flux of the components out of reach; the constant is
measured on the residual. The guard depends on the model and residual alone, not on their history.
"""

import math

import numpy as np

from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array
from polclean.engine.jit import kernel
from polclean.engine.plane import PlaneState
from polclean.engine.significance.noise import robust_sigma
from polclean.engine.workspace import BETWEEN_STEPS

#: A pixel must stand this many times the sidelobes' rms clear of the threshold, in quadrature.
_CLEARANCE = 4.0
#: The measured variance is believed up to this many times the predicted one.
_UNDERESTIMATE = 4.0


class EdgeGuard:
    """Predicts how much |R|² the unsubtracted sidelobes can add at each pixel of one plane."""

    def __init__(self, plane: PlaneState, rim_variance: float) -> None:
        self._plane = plane
        self._rim_variance = rim_variance

    @classmethod
    def if_needed(cls, plane: PlaneState) -> "EdgeGuard | None":
        variance = _rim_variance(plane.psf, plane.shape)
        plane.workspace.storage.release()
        return cls(plane, variance) if variance else None

    def renew(self, measures: bool = True) -> tuple[Array, float]:
        """Renew the plane's σ from unaffected pixels. Return the margin, as a map and a factor.

        Unless it `measures`, the margin is the predicted one.
        """
        plane = self._plane
        flux = plane.workspace.scratch(BETWEEN_STEPS, plane.shape, plane.real)
        block = max(1, round(plane.psf.lobe_width))
        _unreached(plane.model, block, np.array(plane.psf.reach), flux)
        predicted = (
            self._rim_variance
            * flux.take(plane.noise.samples)
            * plane.noise.weight_at(plane.noise.samples)
        )
        # The prediction has plateaus, which rounding must not split.
        plane.noise.renew_level(plane.noise.samples[predicted <= 1.01 * np.median(predicted)])
        affected = predicted > predicted.max() / 4
        if not (measures and affected.any()):
            return flux, _CLEARANCE**2 * self._rim_variance
        power = plane.noise.sampled_power(plane.noise.samples[affected])
        excess = plane.dof * (robust_sigma(power, plane.dof) ** 2 - plane.noise.sigma**2)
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
    times the net flux of its block. The rows in reach are kept summed, column by column.
    """
    ny, nx = model.shape
    strength = np.zeros((ny // block + 1, nx // block + 1), out.dtype)
    occupied = np.zeros(ny, np.bool_)
    net, gross = np.zeros(nx + block, model.dtype), np.zeros(nx + block, out.dtype)
    total = 0.0
    for top in range(0, ny, block):
        any_found = False
        for y in range(top, min(top + block, ny)):
            row, found = model[y], False
            for x in range(nx):
                found |= (row[x].real != 0) | (row[x].imag != 0)
            if found:
                occupied[y] = any_found = True
                for x in range(nx):
                    net[x] += row[x]
                    gross[x] += np.sqrt(row[x].real * row[x].real + row[x].imag * row[x].imag)
        for j in range(strength.shape[1] if any_found else 0):
            flux, size = 0j, 0.0
            for x in range(j * block, (j + 1) * block):
                flux, size = flux + net[x], size + gross[x]
                net[x] = gross[x] = 0
            strength[top // block, j] = math.sqrt(flux.real * flux.real + flux.imag * flux.imag)
            total += size * strength[top // block, j]
    columns, sums = np.zeros(nx), np.zeros(nx + reach[2] + reach[3] + 1)
    block_of = (np.arange(nx) // block).astype(np.uint32)
    for y in range(-reach[0], ny):
        changed = y == 0
        for source, sign in ((y + reach[0], 1.0), (y - reach[1] - 1, -1.0)):
            if 0 <= source < ny and occupied[source]:
                row, factors, changed = model[source], strength[source // block], True
                for x in range(nx):
                    size = np.sqrt(row[x].real * row[x].real + row[x].imag * row[x].imag)
                    columns[x] += sign * size * factors[block_of[x]]
        if y < 0:
            continue
        if changed:
            running, inner = 0.0, sums[reach[3] + 1 :]
            for x in range(len(inner)):
                running += columns[x] if x < nx else 0.0
                inner[x] = running
        target, ahead = out[y], sums[reach[2] + reach[3] + 1 :]
        for x in range(nx):
            target[x] = max(total * (1 - 1e-6) - (ahead[x] - sums[x]), 0.0)
