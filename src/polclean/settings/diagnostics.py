"""The parameters of the diagnostic commands. `polclean --help` loads this, so it stays light."""

from dataclasses import dataclass

from polclean.errors import InputError
from polclean.settings import WITHOUT_MAPS, Settings
from polclean.settings.declaring import ParameterSet, parameter

_FORMATS = ("fits", "casa", "miriad")


@dataclass(frozen=True, kw_only=True)
class SimulationSettings(ParameterSet):
    """The options of `polclean simulate`."""

    sky: str = parameter(
        "lobes",
        "str",
        "Compact sources, a core with jets, a double radio galaxy, or field-filling emission.",
        "sky",
        choices=("points", "jets", "lobes", "field"),
    )
    snr: float = parameter(
        50.0,
        "float",
        "The dirty image's peak |P| in σ, in the middle channel. 0 gives pure noise.",
        "sky",
        within="[0, 1e7]",
    )
    rotation_measure: float = parameter(
        50.0,
        "float",
        "Faraday rotation between a cube's channels.",
        "sky",
        unit="rad/m²",
        within="[-1e9, 1e9]",
    )
    spectra: bool = parameter(
        False,
        "bool",
        "Let the spectral index and the rotation measure vary over the sky, and give every channel "
        "of the visibilities its own spectrum.",
        "sky",
    )
    primary_beam: float | None = parameter(
        None,
        "float",
        "With spectra: the FWHM of a Gaussian primary beam in the middle of the band, as a part of "
        "the image's width.",
        "sky",
        within="[0.05, 100]",
        unset="none",
    )
    leakage: float | None = parameter(
        None,
        "float",
        "With spectra: observe through the telescope's own primary beam, which leaks this part of "
        "I into P at its half-power point.",
        "sky",
        within="[0, 0.2]",
        unset="no such beam",
    )
    seed: int = parameter(0, "int", "Chooses the sky and the noise.", "sky", within="[0, 1e15]")
    telescope: str = parameter(
        "atca",
        "str",
        "6 antennas on an east-west line, 27 in a Y, or 10 across a continent.",
        "observation",
        choices=("atca", "vla", "vlbi"),
    )
    hours: float = parameter(
        10.0, "float", "The span of hour angle, about transit.", "observation", within="(0, 24]"
    )
    scans: int | None = parameter(
        None,
        "int",
        "Observe only this many ten-minute scans, spread over the hours.",
        "observation",
        within="[1, 144]",
        unset="one unbroken track",
    )
    declination: float | None = parameter(
        None,
        "float",
        "Of the field's centre.",
        "observation",
        unit="degrees",
        within="(-90, 90)",
        unset="-55 for atca, else 40",
    )
    frequency: float | None = parameter(
        None,
        "float",
        "The middle of the band.",
        "observation",
        unit="Hz",
        within="[1e7, 1e12]",
        unset="2.1e9 for atca, 1.5e9 for vla, 15e9 for vlbi",
    )
    bandwidth: float = parameter(
        0.4, "float", "As a fraction of the frequency.", "observation", within="(0, 1]"
    )
    channels: int = parameter(
        1, "int", "Divide the band into a cube of this many.", "observation", within="[1, 16384]"
    )
    noise: float = parameter(
        1e-4,
        "flux",
        "σ of Q and of U in each channel: Jy, or with a unit.",
        "observation",
        unit="Jy/beam",
        within="[1e-20, 1e20]",
    )
    phase_errors: float = parameter(
        0.0,
        "float",
        "The rms of each antenna's phase, new in each integration. Only the visibilities have it.",
        "observation",
        unit="degrees",
        within="[0, 180]",
    )
    size: int = parameter(256, "int", "Pixels on a side.", "imaging", within="[32, 16384]")
    pixels_per_beam: float = parameter(
        4.0, "float", "Across the minor axis, in the top channel.", "imaging", within="[2, 20]"
    )
    weighting: str = parameter(
        "briggs", "str", "How the samples are weighted.", "imaging", choices=("briggs", "natural")
    )
    robust: float = parameter(0.5, "float", "Briggs's robustness.", "imaging", within="[-2, 2]")
    cut_psf: bool = parameter(
        False,
        "bool",
        "Write the PSF only as large as the image, as CASA does, and not twice as large.",
        "imaging",
    )
    out: str | None = parameter(None, "path", "The prefix of the files.", "output")
    format: str = parameter("fits", "str", "The format of the images.", "output", choices=_FORMATS)
    visibilities: str | None = parameter(
        None,
        "str",
        "Also write the visibilities, as OUT.uvfits or as the measurement set OUT.ms.",
        "output",
        choices=("uvfits", "ms"),
    )
    separate: bool | None = parameter(
        None,
        "bool",
        "Write Q and U as separate images.",
        "output",
        unset="on for miriad, else off",
    )
    overwrite: bool = parameter(
        False, "bool", "Replace an earlier simulation. Nothing else is replaced.", "output"
    )
    quiet: bool = parameter(False, "bool", "Say nothing but errors.", "output")


@dataclass(frozen=True, kw_only=True)
class DemoSettings(ParameterSet):
    """The options of `polclean demo`."""

    out: str = parameter("polclean-demo", "path", "The folder for the files.", "output")
    format: str = parameter("fits", "str", "The format of the images.", "output", choices=_FORMATS)
    overwrite: bool = parameter(
        False, "bool", "Replace the first demo in the folder, and do not add another.", "output"
    )
    quiet: bool = parameter(False, "bool", "Say nothing but warnings and errors.", "output")


@dataclass(frozen=True, kw_only=True)
class RotationSettings(Settings):
    """The options of `polclean rotation-test`: those of a run, less `NOT_FOR_ROTATION`."""

    algorithm: str = parameter(
        "sdi",
        "str",
        "Used for both standard and complex CLEAN. sdi and hogbom are exactly the paper's.",
        "algorithm",
        choices=Settings.declaration("algorithm").choices,
    )
    out: str | None = parameter(None, "path", "The folder for the results.", "output")
    angle: float = parameter(
        45.0,
        "float",
        "How far the Q-U plane is turned: twice the turn of the position angle.",
        "experiment",
        unit="degrees",
        within="[-360, 360]",
    )
    precision: str = parameter(
        "double",
        "str",
        "In double, only the method can make the frames differ. single adds a run's rounding.",
        "experiment",
        choices=("double", "single"),
    )
    channel: int | None = parameter(
        None,
        "int",
        "The channel of a cube, counted from 0.",
        "experiment",
        within="[0, 1e9]",
        unset="the first that is not blank",
    )
    true_sky: str | None = parameter(
        None,
        "path",
        "The sky in Jy/pixel, where it is known: one image with Q and U planes, or two as Q,U. "
        "It says which components are off the source, and gives the model error.",
        "experiment",
    )

    def _meaningless_combinations(self) -> list[tuple[bool, str]]:
        unused = [
            (getattr(self, name) != self.declaration(name).default, f"rotation-test has no {name}.")
            for name in NOT_FOR_ROTATION
        ]
        return [*unused, *super()._meaningless_combinations()]


#: The experiment is on one plane, in both modes, and standard CLEAN has no covariance model.
NOT_FOR_ROTATION = (
    *("mode", "noise_model", "noise_covariance", "join_channels", "stokes", "i", "v", "format"),
    *("channels", "frequencies", "wsclean_names", "faraday", "faraday_range"),
    *("restoration", "restoring_beam", "rmtools", "resume", "workers", "scheduler"),
    *WITHOUT_MAPS,
)


def _check_window(corners: tuple[float, ...]) -> None:
    if len(corners) != 4 or not all(corners[n + 2] >= corners[n] + 2 for n in (0, 1)):
        raise InputError("give X0,Y0,X1,Y1, with the second corner above and right of the first")


@dataclass(frozen=True, kw_only=True)
class FigureSettings(ParameterSet):
    """What the figure for papers shows. It follows the run where nothing is given."""

    channel: int | None = parameter(
        None,
        "int",
        "The channel of a cube that is shown in full, counted from 0.",
        "report",
        within="[0, 1e9]",
        unset="the whole band if it has RM maps, else the one with the highest signal to noise",
    )
    window: tuple[float, ...] | None = parameter(
        None,
        "floats",
        "X0,Y0,X1,Y1: the figure's lower left and upper right pixels, counted from 0.",
        "figure",
        within="[0, 1e9]",
        unset="around the emission",
        check=_check_window,
    )
    total_intensity: str | None = parameter(
        None, "path", "A restored Stokes I image, for the contours.", "figure", unset="the run's"
    )
    blank_nsigma: float | None = parameter(
        None,
        "float",
        "Draw the figure's colour and vectors above this many σ.",
        "figure",
        within="[0, inf)",
        unset="the run's",
    )
    vector_field: str | None = parameter(
        None,
        "str",
        "What the vectors show.",
        "figure",
        choices=Settings.declaration("vector_field").choices,
        unset="magnetic if they are derotated, else the run's",
    )
    colour: str = parameter(
        "poli",
        "str",
        "What the figure of a wide band has in colour: |P|, the RM, the fraction or the index.",
        "figure",
        choices=("poli", "rm", "fraction", "alpha"),
    )


@dataclass(frozen=True, kw_only=True)
class ReportSettings(FigureSettings):
    """The options of `polclean report`."""

    figure: str | None = parameter(
        None, "path", "Write only the figure for papers, to this .pdf or .png file.", "figure"
    )
    overwrite: bool = parameter(
        False, "bool", "Replace an earlier report or figure. Nothing else is replaced.", "report"
    )
    quiet: bool = parameter(False, "bool", "Say nothing but errors.", "report")
