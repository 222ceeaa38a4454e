"""Whether a peak of the residual asks for a point, or for which Gaussian.

Neighbouring scales fit a peak almost equally well, and a fit that is offered both shares the flux
between them. That would widen a point source. So each peak is first given to one of them.
"""

import math
from collections.abc import Sequence

import numpy as np

from polclean.engine.algorithms.scales import Scale
from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array
from polclean.engine.jit import kernel

#: The scale that shows the plateau under a point. It is over twice as wide as the beam.
_PLATEAU = 3


def claim(
    scales: Sequence[Scale], index: int, psf: Psf, significant: float, pixels: Array
) -> Array:
    """From 0 to 1: how far the residual asks for scale `index` at these of its flat indices.

    A scale beats the next narrower one if it lowers χ² more, and wholly if by a `significant`
    power.
    """
    scale = scales[index]
    y, x = (along * scale.step for along in np.divmod(pixels, scale.search.shape[1]))

    def wins(wider: int) -> Array:
        return np.clip(_advantage(scales, wider, y, x, psf) / significant, 0, 1)

    if scale.fwhm:
        return wins(index) if index else np.ones(len(y))
    return 1 - wins(1) if len(scales) > 1 else np.ones(len(y))


def _advantage(scales: Sequence[Scale], index: int, y: Array, x: Array, psf: Psf) -> Array:
    """How much more power scale `index` takes from the nearest peak than the one before it does."""
    narrow, wide = scales[index - 1 : index + 1]
    reach = max(wide.fwhm, psf.lobe_width)
    first, second = _height(narrow, y, x, reach), _height(wide, y, x, reach)
    if not narrow.fwhm and len(scales) > 2:
        # A point on a plateau would pass for a Gaussian, so the plateau is taken away.
        under = scales[: _PLATEAU + 1][-1]
        seen = _height(under, y, x, max(reach, under.step)) * under.usual_attenuation
        plateau = first - np.clip((first - seen) / (1 - under.of_point), 0, first)
        first, second = first - plateau, np.maximum(second - plateau / wide.usual_attenuation, 0)
    return second**2 - first**2


def _height(scale: Scale, y: Array, x: Array, reach: float) -> Array:
    """The root of the scale's highest power within `reach` of these pixels of the image."""
    return scale.noise_excess * _summit(scale.search.power, y, x, math.ceil(reach), scale.step)


@kernel
def _summit(power: Array, y: Array, x: Array, reach: int, step: int) -> Array:
    """A parabola in log power finds a summit that lies between pixels."""
    ny, nx = power.shape
    heights = np.zeros(len(y))
    for n in range(len(y)):
        top, left = max(y[n] - reach + step - 1, 0) // step, max(x[n] - reach + step - 1, 0) // step
        best, row, column = 0.0, 0, 0
        for j in range(top, min((y[n] + reach) // step + 1, ny)):
            for i in range(left, min((x[n] + reach) // step + 1, nx)):
                if power[j, i] > best:
                    best, row, column = power[j, i], j, i
        rise = 0.0
        if best > 0 and 0 < row < ny - 1 and 0 < column < nx - 1:
            for dy, dx in ((1, 0), (0, 1)):
                one, other = power[row - dy, column - dx], power[row + dy, column + dx]
                if min(one, other) > 0:
                    near = max(math.log(best / max(one, other)), 0.0)
                    far = max(math.log(best / min(one, other)), 0.0)
                    rise += (far - near) ** 2 / (8 * (far + near) + 1e-30)
        heights[n] = math.sqrt(best * math.exp(min(rise, 1.0)))
    return heights
