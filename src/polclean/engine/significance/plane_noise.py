"""The noise of one image: its level, and how it varies over the image and over angle."""

import math
from dataclasses import astuple, dataclass
from statistics import NormalDist

import numpy as np

from polclean.engine.array_checks import image_like
from polclean.engine.instrument.psf import Psf
from polclean.engine.interface import Array, Observation
from polclean.engine.significance.missing_data import absurd
from polclean.engine.significance.noise import (
    SAMPLES,
    Covariance,
    Roughness,
    local_sigma,
    power_at,
    power_of,
    robust_sigma,
    sample_pixels,
)
from polclean.engine.storage import Storage, stored
from polclean.errors import InputError
from polclean.settings import CleanSettings

#: Two estimates of σ agree if they are within this factor.
AGREEMENT = 1.1
#: A residual of noise would have so many peaks above the highest, which is below this many σ.
_PEAKS, _CLIPPED = 5.0, 3.0


@dataclass(eq=False)
class Noise:
    """The noise in `image`, in that image's unit."""

    image: Array
    #: Real values in a pixel: 2, or 1 for a real image.
    dof: int
    #: σ at the most sensitive pixel.
    sigma: float
    #: (σ/σ(x,y))², and 0 where there are no data. One row if all rows are alike.
    weight: Array
    #: Flat indices of the pixels from which statistics are taken.
    samples: Array
    #: What |R|²/ξ(θ) divides by: the covariance in units of σ². None is a circle.
    anisotropy: Covariance | None = None

    @property
    def metric(self) -> Array:
        """`anisotropy` as the kernels take it: three numbers, or none for a circle."""
        return np.array(astuple(self.anisotropy) if self.anisotropy else (), self.weight.dtype)

    def weight_at(self, pixels: Array) -> Array | float:
        return self.weight.take(pixels) if len(self.weight) > 1 else float(self.weight[0, 0])

    def sampled_power(self, pixels: Array | None = None) -> Array:
        """|R|² at these flat indices or the samples, scaled to the most sensitive pixel."""
        pixels = self.samples if pixels is None else pixels
        return power_at(self.image, pixels, np.empty(0, int)) * self.weight_at(pixels)


class PlaneNoise(Noise):
    """What the user said of a plane's noise, and estimates of the rest from its residual."""

    def __init__(
        self,
        residual: Array,
        unit: float,
        blanked: Array | None,
        psf: Psf,
        data: Observation,
        settings: CleanSettings,
        storage: Storage,
    ) -> None:
        """`residual` is the plane's own array, in units of `unit` Jy. `data` is its input."""
        real, dof = residual.real.dtype, 2 if data.dirty.dtype.kind == "c" else 1
        weight, known = np.ones((1, residual.shape[1]), real), data.noise or settings.noise
        self.warnings: list[str] = []
        if data.noise_map is not None:
            if settings.local_noise:
                raise InputError("`local_noise` has no meaning when a noise map is given")
            noise_map = image_like(data.noise_map, residual.shape, "noise map")
            least, weight = self._weight_of(noise_map, blanked)
            weight = stored(weight.astype(real, copy=False), storage)
            if not data.noise_map_is_relative:
                known = known or least
        elif blanked is not None or settings.local_noise:
            weight = stored(np.ones(residual.shape, real), storage)
        if blanked is not None:
            weight[blanked] = 0
        #: Under the covariance noise model, the estimate or the given value.
        self.covariance: Covariance | None = None
        anisotropy = None
        self._fits_covariance = settings.noise_model == "covariance" and dof == 2
        if self._fits_covariance and settings.noise_covariance:
            self.covariance = Covariance(*settings.noise_covariance).scaled(unit**-2)
            anisotropy = self.covariance.scaled(1 / self.covariance.mean)
            self._fits_covariance, known = False, math.sqrt(self.covariance.mean) * unit
        measured = np.broadcast_to(weight > 0, residual.shape)
        self._local = stored(measured, storage) if settings.local_noise else None
        samples = sample_pixels(measured, SAMPLES * (4 if self._fits_covariance else 1))
        #: Below this, a residual is rounding error.
        self.least_sigma = 4 * float(np.finfo(real).eps)
        sigma = known / unit if known else self.least_sigma
        super().__init__(residual, dof, sigma, weight, stored(samples, storage), anisotropy)
        self._psf, self._follows = psf, False
        #: Set when the residual no longer shows the noise, as in a deep pass.
        self.is_frozen = False
        #: Whether one σ is estimated for the whole plane.
        self.is_tracked = not (known or self.has_shape) and len(samples) > 0
        self._roughness = Roughness(psf, residual.shape[1]) if self.is_tracked else None
        #: σ where it is known. `sigma` may be above it, once it follows the residual.
        self.thermal = sigma if known else None
        #: The residual's own scatter, whatever its cause.
        self.scatter = sigma
        #: How many free parameters have been fitted to the residual.
        self.parameters = 0.0
        #: Whether the model covers most of the image, so that little quiet sky shows the noise.
        self.is_covered = False
        self._from_noise_image = None
        if data.noise_only is not None and self.is_tracked:
            image = image_like(data.noise_only, residual.shape, "noise image")
            self._from_noise_image = self._sigma_of(image, unit)

    def _sigma_of(self, image: Array, unit: float) -> float | None:
        """σ of an image that should hold only noise, or None if it holds more."""
        assert self._roughness
        dof = 2 if image.dtype.kind == "c" else 1
        image = np.nan_to_num(image / unit, posinf=0, neginf=0).astype(self.image.dtype, order="C")
        pixels = self.samples[image.take(self.samples) != 0]
        if len(pixels) < len(self.samples) / 2:
            return None
        weight = self.weight_at(pixels)
        sigma = robust_sigma(power_of(image.take(pixels)) * weight, dof)
        peak = float((power_of(image) * self.weight).max())
        # Noise itself peaks near 2 log(pixels). Anything above that has sidelobes.
        source = max(peak - 2 * math.log(image.size) * sigma**2, 0)
        sidelobes = source * float(np.square(self._psf.pixels).mean())
        smooth = sigma > self._roughness.limit(image, pixels, weight, dof)
        return None if smooth or sidelobes > (AGREEMENT**2 - 1) * sigma**2 else sigma

    def follow_residual(self) -> None:
        """Let `sigma` be the noise that a fit sees: a known σ becomes its least value.

        The rest of the residual's scatter is what no model can explain: errors of the response,
        and the sidelobes of sources outside the image.
        """
        if len(self.samples) and not self.has_shape:
            self._roughness = self._roughness or Roughness(self._psf, self.image.shape[1])
            self._follows = True

    def weigh_model(self, model: Array) -> None:
        """Note whether the model is above the noise in most pixels."""
        if len(self.samples):
            power = power_of(model.take(self.samples)) * self.weight_at(self.samples)
            above = power * self._psf.lobe_width**4 > self.sigma**2
            self.is_covered |= bool(above.mean() > 0.5)

    @property
    def fitted_share(self) -> float:
        """The fitted parameters over the independent measurements in the image."""
        return self.parameters * self._psf.power / self.image.size

    @property
    def has_shape(self) -> bool:
        """Whether the noise's variation over the image or over angle is being estimated."""
        return (self._fits_covariance or self._local is not None) and len(self.samples) > 0

    def renew_level(self, pixels: Array | None = None) -> None:
        """Estimate σ at these flat indices, or at the samples."""
        if self._roughness and not self.is_frozen:
            pixels = self.samples if pixels is None else pixels
            few = pixels[:: 1 + 4 * len(pixels) // SAMPLES]
            limit = self._roughness.limit(self.image, few, self.weight_at(few), self.dof)
            scatter = robust_sigma(power := self.sampled_power(pixels), self.dof)
            # Each fitted parameter takes one measurement's share out of the residual's variance.
            left = max(1 - self.fitted_share, 0.5)
            sigma = max(min(scatter, limit) / math.sqrt(left), self.least_sigma)
            if self.sigma > self.least_sigma and self._is_clipped(power, sigma):
                return
            self.scatter = scatter
            is_sky = self.is_covered or scatter > limit
            if self._follows and (given := self._from_noise_image):
                self.thermal = given if is_sky or given < AGREEMENT * sigma else None
            if self.thermal and is_sky:
                sigma = self.thermal
            elif self.thermal:
                # The sidelobes of the brightest pixel are no error, since a fit will remove them.
                sidelobes = float(power.max()) * self._psf.mean_square / self.dof
                sigma = math.sqrt(max(sigma**2 - sidelobes, 0))
                sigma = max(self.thermal, sigma / AGREEMENT)
            self.sigma = sigma

    def _is_clipped(self, power: Array, sigma: float) -> bool:
        """Whether it lacks the peaks that noise has: the clean has gone into the noise."""
        beams = len(power) * min(self.image.size / len(self.samples) / self._psf.lobe_width**2, 1)
        if (chance := _PEAKS / beams) > 0.1:
            return False
        level = (
            -NormalDist().inv_cdf(chance / 2) if self.dof == 1 else (-2 * math.log(chance)) ** 0.5
        )
        return float(power.max()) < (min(level, _CLIPPED) * sigma) ** 2

    def smoothness(self) -> tuple[float, float]:
        """The residual's scatter over that of equally rough noise: tapered, and natural."""
        pixels = self.samples
        if not len(pixels):
            return 0.0, 0.0
        roughness = self._roughness or Roughness(self._psf, self.image.shape[1])
        limit = roughness.limit(self.image, pixels, self.weight_at(pixels), self.dof)
        ratio = robust_sigma(self.sampled_power(), self.dof) / max(limit, self.least_sigma)
        return ratio, ratio * roughness.allowance

    def renew_shape(self, sidelobes_dominate: bool) -> None:
        """Estimate σ(x,y) and the covariance.

        Sidelobes have their source's angle, so while they dominate they pass for anisotropic
        noise. The threshold then stays a circle, around the whole ellipse.
        """
        if self._local is not None:
            sigma = local_sigma(
                self.image, self._local, self._psf.lobe_width, self.dof, self.least_sigma
            )
            self.sigma = float(sigma[self._local].min())
            np.multiply((self.sigma / sigma) ** 2, self.weight > 0, out=self.weight)
        if self._fits_covariance:
            values = self.image.take(self.samples) * self.weight_at(self.samples) ** 0.5
            self.covariance = Covariance.estimate(values, self.least_sigma**2)
            self.sigma = math.sqrt(self.covariance.mean)
            major = self.covariance.axes[0]
            outline = Covariance(major, major, 0) if sidelobes_dominate else self.covariance
            self.anisotropy = outline.scaled(1 / self.covariance.mean)

    def _weight_of(self, noise_map: Array, blanked: Array | None) -> tuple[float, Array]:
        """The least σ where there are data, and (that / σ(x,y))²."""
        sigma = np.where(noise_map > 0, noise_map, np.inf)
        if blanked is not None:
            sigma[blanked] = np.inf
        if (bad := absurd(sigma)).any():
            self.warnings.append(
                f"{np.count_nonzero(bad)} pixels of the noise map are far below the rest, down to "
                f"{sigma.min():.2g}. They were taken for bad pixels, and were not searched."
            )
            sigma[bad] = np.inf
        least = float(sigma.min())
        if math.isinf(least):
            raise InputError("the noise map has no positive, finite pixel")
        return least, (least / sigma) ** 2
