"""The PSF beyond the edge of WSClean's or tclean's, measured in one of their major cycles.

Their PSF is only as large as the image, so it cannot subtract the sidelobes of a source on the
far side. But a point in a corner of the model shows a whole quadrant of the PSF in the next
residual, with the image's own weights. Q and U take one corner each, and B(−x) = B(x) gives the
other two quadrants.
"""

import numpy as np

from polclean.engine.interface import Array

#: Where the two PSFs overlap, they may differ by this part of the sidelobes' rms. Beyond it the
#: response changes too much across the field, as with a large w term, for one PSF to span it.
_AGREEMENT = 0.1


def probe(shape: tuple[int, ...], flux: float) -> Array:
    """Return what to add to the model of Q + iU."""
    points = np.zeros(shape, np.complex64)
    points[0, 0], points[0, -1] = flux, 1j * flux
    return points


def widened(psf: Array, response: Array) -> Array | None:
    """Return the PSF for all offsets within the image, or None if the two do not agree.

    `response` is what a probe of 1 Jy has taken from the residual.
    """
    ny, nx = psf.shape
    wide = np.empty((2 * ny - 1, 2 * nx - 1), np.float32)
    wide[ny - 1 :, :nx], wide[ny - 1 :, nx - 1 :] = response.imag, response.real
    wide[: ny - 1] = wide[: ny - 1 : -1, ::-1]
    middle = wide[ny - 1 - ny // 2 :, nx - 1 - nx // 2 :][:ny, :nx]
    outer = np.ones(psf.shape, bool)
    outer[ny // 4 : -ny // 4, nx // 4 : -nx // 4] = False
    difference, sidelobes = np.linalg.norm((middle - psf)[outer]), np.linalg.norm(psf[outer])
    if not (difference <= _AGREEMENT * sidelobes and np.isfinite(wide).all()):
        return None
    middle[:] = psf
    return wide
