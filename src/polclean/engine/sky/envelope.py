"""The spectrum of Stokes I, which the components of P follow.

A steep source is then thin in Faraday depth, and takes few components.
"""

import math

import numpy as np

from polclean.engine.sky.model import SkyModel
from polclean.engine.sky.smoothing import Smoother
from polclean.engine.storage import Array
from polclean.engine.workspace import Workspace

#: The frequencies at which Stokes I is drawn.
_NODES = 5
#: The rms of the index and of the curvature before Stokes I is seen. They hold a faint source flat.
_EXPECTED = np.array([1.0, 1.0])
#: A spectrum may bend upwards this much, and no more: beyond the band it would run away.
_LARGEST_CURVATURE = 1.0


class Envelopes:
    def __init__(
        self, total: SkyModel, hz: Array, reference: float, shape: tuple[int, ...], lobe: float
    ) -> None:
        """For the band of channels `hz`, on an image whose beam is `lobe` pixels wide."""
        nodes = np.geomspace(hz.min(), hz.max(), _NODES)
        allowed = np.ones(shape, bool)
        self._images = [total.draw(total.at_sites(one), allowed, np.complex64) for one in nodes]
        self._logs, self._lobe = np.log(nodes / reference), lobe
        self._noise = total.noise * math.sqrt(_NODES)

    def of_scale(self, fwhm: float, workspace: Workspace) -> "Envelope":
        """The spectrum under a component of this width, as the beam sees it."""
        width = math.hypot(fwhm, self._lobe)
        smoother = Smoother(width, self._images[0].shape, np.float32, workspace)
        # In Jy per beam of that width, whose noise is about that of the image.
        area = 2 * math.pi * smoother.sigma * smoother.sigma * self._lobe / width
        snr = np.array([smoother.smooth_real(image) for image in self._images]) * area / self._noise
        return Envelope(snr, self._logs, smoother.step)


class Envelope:
    def __init__(self, snr: Array, logs: Array, step: int) -> None:
        """`snr` is Stokes I over its noise as [frequency, y, x], at every `step`-th pixel."""
        self._snr, self._logs, self._step = snr, logs, step

    def at(self, places: Array) -> Array:
        """[site, (alpha, curvature)], from [site, (y, x)]."""
        cells = np.rint(places / self._step).astype(np.intp)
        y, x = cells.clip(0, np.subtract(self._snr.shape[1:], 1)).T
        snr = np.maximum(self._snr[:, y, x].T.astype(float), 1e-3)
        powers, weights = np.vander(self._logs, 3, increasing=True), snr**2
        normal = np.einsum("sn,ni,nj->sij", weights, powers, powers)
        normal += np.diag([0, *_EXPECTED**-2])
        found = np.linalg.solve(normal, ((weights * np.log(snr)) @ powers)[..., None])[:, 1:, 0]
        return np.minimum(found, [np.inf, _LARGEST_CURVATURE])
