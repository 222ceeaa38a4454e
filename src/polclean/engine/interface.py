"""What goes into the engine and what comes out. Arrays are indexed [y, x]."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from polclean.engine.sky.model import SkyModel
from polclean.engine.storage import Array
from polclean.settings.quantities import in_hertz

StopReason = Literal["threshold", "niter", "diverged", "stalled", "empty_mask", "blank"]


@dataclass(frozen=True)
class Pointing:
    """One field of a linear mosaic, whose response to a sky C is Σ weight · (psf ⋆ (beam · C))."""

    psf: "Array | StokesPsfs"
    #: The part of the mosaic that `beam` and `weight` cover, as (rows, columns).
    window: tuple[slice, slice]
    #: The primary beam: how this field attenuates the sky.
    beam: Array
    #: What this field's dirty image is multiplied by when it is added to the mosaic.
    weight: Array


@dataclass(frozen=True)
class StokesPsfs:
    """The PSFs of Q and of U, where they were not sampled alike. Both are real, of one shape."""

    q: Array
    u: Array


#: What makes a dirty image of a sky. A complex array is the PSF of unpaired cross hands.
Response = Array | StokesPsfs | Sequence[Pointing]


@dataclass(frozen=True)
class Observation:
    """One plane to clean. The engine changes none of these arrays."""

    #: Q + iU, or a real image, in Jy/beam. NaN marks a blanked pixel, and so do padding zeros.
    dirty: Array
    #: Any size, with its peak anywhere; or the fields of a mosaic.
    psf: Response
    #: Non-zero where components may go.
    mask: Array | None = None
    #: σ(x,y). Pixels where it is not positive and finite are not searched.
    noise_map: Array | None = None
    #: False if `noise_map` is in Jy/beam. True if it gives only the shape, with 1 at the most
    #: sensitive pixel (as 1/primary beam does), and the level is to be estimated.
    noise_map_is_relative: bool = False
    #: A model to go on from, in Jy/pixel.
    start_model: Array | None = None
    #: An image with the same noise and no sky, such as Stokes V. The fit takes σ from it, if it
    #: looks like noise.
    noise_only: Array | None = None
    #: σ of this plane, where it is known. It takes the place of the setting `noise`.
    noise: float | None = None
    #: The channel's centre and width in Hz, for `faraday`. The width defaults to the spacing.
    #: Astropy quantities are converted.
    frequency: float | None = None
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        for name in ("frequency", "bandwidth"):
            object.__setattr__(self, name, in_hertz(getattr(self, name), name))


@dataclass(frozen=True)
class KnownSky:
    """What a fit with spectra knows before it begins."""

    #: The components that the observations' start models were drawn from.
    start: SkyModel | None = None
    #: Stokes I, whose spectrum the components of P follow.
    total: SkyModel | None = None
    #: Whether it will be drawn in one plane, which has the noise of the whole band.
    is_for_one_plane: bool = False
    #: Whether a major cycle will follow in any case, and the fit be taken up again.
    is_provisional: bool = False


@dataclass(frozen=True)
class Progress:
    """A point on the convergence curve. Fluxes are in Jy/beam, as in `CleanResult`."""

    iterations: int
    peak: float
    threshold: float
    noise: float


ProgressCallback = Callable[[Progress], None]


@dataclass(frozen=True)
class FaradayFit:
    """What the Faraday clean has found for all channels together."""

    #: Of type `COMPONENT`. A start model, and what was cleaned per channel, are not among them.
    components: Array
    #: The λ² at which the components have their flux, in m².
    reference: float
    #: σ of the real part of F(φ), in Jy/beam.
    noise: float
    #: The frequencies of the channels with data in Hz, in order, and the user's range of depths.
    frequencies: tuple[float, ...]
    depth_range: tuple[float, ...] | None
    #: True if the start model was fitted again, so that the components stand for it too.
    has_refitted: bool


@dataclass
class CleanResult:
    """A cleaned plane.

    With a noise map, `noise`, `threshold` and `peak_residual` are scaled to the most sensitive
    pixel. With joined channels, `threshold` and `peak_residual` are the joint statistic, given
    as the single-plane |P| of equal false-alarm rate at this channel's noise. With `faraday`,
    they are those of |F(φ)|.
    """

    #: Jy/pixel, with the start model included. Never NaN.
    model: Array
    #: Jy/beam. NaN where the input was blanked.
    residual: Array
    #: The region searched: True where components could go when the run ended, or have gone.
    mask: Array
    iterations: int
    stop_reason: StopReason
    #: σ of Q or U alone. This and the next two are NaN for a blank plane.
    noise: float
    #: The threshold in force at the end.
    threshold: float
    #: The largest |R| of the pixels that were searched at the end.
    peak_residual: float
    #: The keywords that repeat this run without `auto`: algorithm, gain, clip and so on.
    choice: dict[str, Any] = field(default_factory=dict)
    history: list[Progress] = field(default_factory=list)
    #: var(Q), var(U), cov(Q,U) in Jy², under the covariance noise model.
    covariance: tuple[float, float, float] | None = None
    #: The angle θ = arg(Q + iU) of the noise's major axis, in degrees from -90 to 90.
    instrumental_direction: float | None = None
    warnings: list[str] = field(default_factory=list)
    #: In separate mode, the results for Q and for U, which the fields above combine.
    parts: tuple["CleanResult", ...] = ()
    #: (`noise` / σ(x,y))², and 0 where there are no data. None if it is 1 everywhere.
    weight: Array | None = None
    faraday: FaradayFit | None = None
    #: With `faraday`: the components of all channels together, those of the start included.
    sky: SkyModel | None = None
