"""The scatter of planes and of their mean, and whether it is that of noise."""

import math
from collections.abc import Iterable

import numpy as np

from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array
from polclean.engine.significance.noise import Roughness, sample_pixels
from polclean.pipeline.measurements.base import scatter


class ScatterMeter:
    """The scatter of images about their mean, which the shortest baselines alone decide."""

    def __init__(self, psf: Array) -> None:
        self._psf = Psf.of(psf, np.float32)
        self.beam_width = self._psf.lobe_width

    def of_planes(self, planes: Iterable[list[Array]], shares: Array) -> tuple[Array, Array]:
        """The σ of each plane's images and of their mean, and whether it is smoother than noise."""
        found, means, roughness = [], np.zeros((), np.float32), None
        for images, share in zip(planes, shares.astype(np.float32), strict=True):
            roughness = roughness or Roughness(self._psf, images[0].shape[1])
            found.append(self._of(images, roughness))
            means = means + share * np.array(images)
        assert roughness
        sigma, limit = np.array([*found, self._of(list(means), roughness)]).T
        return sigma, sigma > limit

    def _of(self, images: list[Array], roughness: Roughness) -> tuple[float, float]:
        has_data = images[0] != 0
        pixels = sample_pixels(has_data if has_data.any() else ~has_data)
        dof = 1 + np.iscomplexobj(images[0])
        sigmas = [
            scatter((image - image.sum() / max(has_data.sum(), 1)) * has_data) for image in images
        ]
        limits = [roughness.limit(np.ascontiguousarray(x), pixels, 1.0, dof) for x in images]
        return rms(np.array(sigmas)), rms(np.array(limits))


def rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2))
