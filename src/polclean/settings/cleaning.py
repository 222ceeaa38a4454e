"""The parameters of the engine: how one plane is cleaned."""

from dataclasses import dataclass

from polclean.errors import InputError
from polclean.settings.declaring import ParameterSet, parameter

ALGORITHMS = ("auto", "sdi", "hogbom", "clark", "multiscale")
DEFAULT_NSIGMA = 4.0
DEFAULT_GAIN = 0.1
DEFAULT_CLIP = 0.9
#: With fewer cycles allowed the fit is not begun, since it is of use only when finished.
REFIT_CYCLES = 50


def _check_covariance(values: tuple[float, ...]) -> None:
    if len(values) != 3:
        raise InputError("give three numbers in Jy²: var(Q), var(U) and cov(Q,U)")
    qq, uu, qu = values
    if qq <= 0 or uu <= 0 or (qu / qq) * (qu / uu) >= 1:
        raise InputError("the variances must be positive, and cov(Q,U)² less than their product")


def _check_range(values: tuple[float, ...]) -> None:
    if len(values) != 2 or values[0] >= values[1]:
        raise InputError("give two numbers in rad/m², the lower first, such as -500,500")


@dataclass(frozen=True, kw_only=True)
class CleanSettings(ParameterSet):
    """How a plane is cleaned: the keywords of `polclean.clean`."""

    algorithm: str = parameter(
        "auto",
        "str",
        "sdi and hogbom are exactly the paper's. auto chooses an algorithm and its parameters "
        "from the PSF and the data, and records its choice.",
        "algorithm",
        choices=ALGORITHMS,
    )
    mode: str = parameter(
        "complex",
        "str",
        "complex cleans P = Q + iU as one image. separate is standard CLEAN, on Q and on U.",
        "algorithm",
        choices=("complex", "separate"),
    )
    gain: float | None = parameter(
        None,
        "float",
        "Loop gain γ.",
        "algorithm",
        within="(0, 1]",
        unset=f"{DEFAULT_GAIN}; multiscale and auto have their own",
    )
    clip: float | None = parameter(
        None,
        "float",
        "Clip level α of sdi and multiscale, as a fraction of the peak.",
        "algorithm",
        within="(0, 1]",
        unset=f"{DEFAULT_CLIP}; multiscale and auto have their own",
    )
    taper: bool | None = parameter(
        None,
        "bool",
        "Make the clip a ramp from α to the peak, not a step.",
        "algorithm",
        unset="off for sdi, on for multiscale",
    )
    scales: tuple[float, ...] | None = parameter(
        None,
        "floats",
        "FWHM of multiscale's Gaussian components, separated by commas. 0 is a point.",
        "algorithm",
        unit="pixels",
        within="[0, 10000]",
        unset="chosen from the beam",
    )
    refit: bool | None = parameter(
        None,
        "bool",
        "Fit all of multiscale's components together, as auto does. Without it, each cycle adds "
        "some at one scale.",
        "algorithm",
        unset=f"on, unless niter is below {REFIT_CYCLES}",
    )
    threshold: float | None = parameter(
        None,
        "flux",
        "Stop at this residual |P|: Jy, or with a unit (0.2mJy, 35uJy/beam).",
        "stopping",
        unit="Jy/beam",
        within="[0, inf)",
    )
    nsigma: float | None = parameter(
        None,
        "float",
        "Stop at this many σ of Q or U. With a threshold too, the larger applies.",
        "stopping",
        within="[0, inf)",
        unset=f"{DEFAULT_NSIGMA:g}, if no threshold is given",
    )
    deep_nsigma: float | None = parameter(
        None,
        "float",
        "Then go on to this many σ, inside the mask of what was found.",
        "stopping",
        within="(0, inf)",
        unset="off",
    )
    niter: int | None = parameter(
        None,
        "int",
        "Most components (hogbom, clark) or cycles (sdi, multiscale) per plane. 0 only restores.",
        "stopping",
        within="[0, 1e15]",
        unset="high enough not to bind",
    )
    edge_guard: bool = parameter(
        True,
        "bool",
        "With a PSF under twice the image's size, pass over pixels that could be the sidelobes "
        "of components too far away for the PSF to subtract them.",
        "stopping",
    )
    noise: float | None = parameter(
        None,
        "flux",
        "σ of Q or U, where it is known.",
        "noise",
        unit="Jy/beam",
        within="(0, inf)",
        unset="estimated from the residual as it falls",
    )
    local_noise: bool = parameter(
        False,
        "bool",
        "Estimate σ(x,y) from the residual around each pixel.",
        "noise",
    )
    noise_model: str = parameter(
        "isotropic",
        "str",
        "covariance makes the threshold depend on a component's angle in the Q-U plane, ξ(θ).",
        "noise",
        choices=("isotropic", "covariance"),
    )
    noise_covariance: tuple[float, ...] | None = parameter(
        None,
        "floats",
        "var(Q),var(U),cov(Q,U) for the covariance noise model.",
        "noise",
        unit="Jy²/beam²",
        check=_check_covariance,
        unset="estimated from the residual",
    )
    join_channels: bool = parameter(
        False,
        "bool",
        "Search the noise-weighted Σ|P|² of all channels, and take amplitudes per channel.",
        "cubes",
    )
    faraday: bool | None = parameter(
        None,
        "bool",
        "Fit spectra, down to the noise of the whole band: Faraday depths for P, and smooth ones "
        "for I and V.",
        "cubes",
        unset="only for a wide band from vis, with no channels_out",
    )
    faraday_range: tuple[float, ...] | None = parameter(
        None,
        "floats",
        "MIN,MAX of the Faraday depths that are searched.",
        "cubes",
        unit="rad/m²",
        check=_check_range,
        unset="all that a cube's channels hold; up to ±1000 for a wide band in one plane",
    )
    input_is_residual: bool = parameter(
        False,
        "bool",
        "The start model has already been subtracted from the input, as after a major cycle.",
        "input",
    )
    threads: int | None = parameter(
        None,
        "int",
        "Threads per plane.",
        "resources",
        within="[1, 4096]",
        unset="all allowed cores",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for refused, reason in self._meaningless_combinations():
            if refused:
                raise InputError(reason)

    @property
    def joins_channels(self) -> bool:
        """Whether all channels are cleaned with one search."""
        return self.join_channels or bool(self.faraday)

    @property
    def may_fit_spectra(self) -> bool:
        return bool(self.faraday)

    @property
    def against_spectra(self) -> list[str]:
        """The settings that a fit with spectra cannot be combined with."""
        given = {
            f"algorithm={self.algorithm}": self.algorithm not in ("auto", "multiscale"),
            "mode=separate": self.mode == "separate",
            "refit=False": self.refit is False,
            "noise_model=covariance": self.noise_model == "covariance",
            "deep_nsigma": self.deep_nsigma is not None,
            "join_channels": self.join_channels,
        }
        return [name for name, is_given in given.items() if is_given]

    def _meaningless_combinations(self) -> list[tuple[bool, str]]:
        covariance = self.noise_model == "covariance"
        return [
            *(
                (
                    bool(self.faraday),
                    f"`{name}` cannot be combined with `faraday`, which is one multi-scale fit of "
                    "Q + iU in all channels.",
                )
                for name in self.against_spectra
            ),
            (
                self.faraday_range is not None and not self.may_fit_spectra,
                "`faraday_range` needs `faraday`.",
            ),
            (
                bool(self.taper) and self.algorithm in ("hogbom", "clark"),
                f"`taper` has no meaning with `algorithm={self.algorithm}`, which has no clip.",
            ),
            (
                bool(self.taper) and self.clip == 1,
                "`taper` needs a `clip` below 1: the ramp runs from the clip level to the peak.",
            ),
            (
                self.scales is not None and self.algorithm not in ("multiscale", "auto"),
                f"`scales` have no meaning with `algorithm={self.algorithm}`. Use multiscale.",
            ),
            (
                bool(self.refit) and self.algorithm not in ("multiscale", "auto"),
                f"`refit` has no meaning with `algorithm={self.algorithm}`. Use multiscale.",
            ),
            (
                covariance and self.mode == "separate",
                "`noise_model=covariance` has no meaning with `mode=separate`, "
                "where Q and U each have their own σ.",
            ),
            (
                covariance and self.join_channels,
                "`noise_model=covariance` has no meaning with `join_channels`: "
                "a sum over channels has no angle θ.",
            ),
            (
                self.noise_covariance is not None and not covariance,
                "`noise_covariance` needs `noise_model=covariance`.",
            ),
            (
                self.noise is not None and (covariance or self.local_noise),
                "`noise` gives one σ for all pixels and angles, so it cannot be combined with "
                "`local_noise` or `noise_model=covariance`.",
            ),
        ]
