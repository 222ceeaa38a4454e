"""The Stimela cab: its definition, derived from the settings, and the command that it runs.

The products' names depend on the inputs' format and kind, which Stimela cannot know beforehand.
So the command is `polclean run`, followed by a line that tells Stimela what was written.
"""

import json
import sys
from collections.abc import Sequence
from typing import Any

from polclean import cli
from polclean.cli.flags import option_name
from polclean.cli.terminal import say
from polclean.settings import RunSettings
from polclean.settings.declaring import Parameter

_MARK = "polclean outputs: "
_STRICT = "--strict"
_TROUBLED = 3
_DTYPES = {"flux": "Union[float, str]", "floats": "List[float]", "path": "URI"}
_DTYPES["paths"] = "Union[URI, List[URI]]"
_WITH_PARTS = "Union[str, int, List[str], List[int]]"
#: Paths that may also be a prefix or a region, and so need not exist.
_NOT_FILES = ("image", "out", "mask", "start_model", "apertures")

#: Each output's key in the summary's products, and what it is. No output can have an input's name,
#: such as `image` or `catalogue`.
_PER_STOKES = {
    "model": ("model", "model"),
    "residual": ("residual", "residual"),
    "restored": ("image", "restored image"),
    "uncorrected": ("image_uncorrected", "restored image before pbcor"),
}
PRODUCTS = {
    **{
        name: (key, f"The {what}, of an input with a Stokes axis.")
        for name, (key, what) in _PER_STOKES.items()
    },
    **{
        f"{stokes}_{name}": (f"{stokes}.{key}", f"The {stokes.upper()} {what}, of separate inputs.")
        for stokes in "quiv"
        for name, (key, what) in _PER_STOKES.items()
    },
    "dirty": ("dirty", "The dirty image, from visibilities."),
    "dirty_beam": ("psf", "The PSF, from visibilities."),
    "searched": ("mask", "The mask of the region searched."),
    "poli": ("poli", "The restored |P|."),
    "pola": ("pola", "The restored polarisation angle, in degrees."),
    "poli_debiased": ("poli_debiased", "The restored |P| without its noise bias."),
    "sigma": ("noise", "σ(x,y) of the restored Q and U."),
    "pola_blanked": ("pola_blanked", "The angle where it is significant, in degrees."),
    "pola_error": ("pola_error", "The angle's error, in degrees."),
    "polf": ("polf", "The fractional polarisation."),
    "polf_error": ("polf_error", "The fraction's error."),
    "vectors": ("vectors", "The vectors, as a DS9 region file."),
    "rm": ("rm", "The rotation measure, in rad/m²."),
    "rm_error": ("rm_error", "The rotation measure's error."),
    "rm_peak": ("rm_peak", "The debiased peak of the Faraday spectrum."),
    "rm_angle": ("rm_angle", "The angle without Faraday rotation, in degrees."),
    "rm_angle_error": ("rm_angle_error", "That angle's error."),
    "rm_fraction": ("rm_fraction", "The band's fractional polarisation."),
    "rm_fraction_error": ("rm_fraction_error", "That fraction's error."),
    "rm_dispersion": ("rm_dispersion", "The depolarisation, as Burn's σ_RM in rad/m²."),
    "rm_dispersion_error": ("rm_dispersion_error", "That dispersion's error."),
    "rm_vectors": ("rm_vectors", "The derotated vectors, as a DS9 region file."),
    "primary_beam": ("pb", "The model of the primary beam."),
    "leakage_pattern": ("leakage", "The leakage that was taken out, in parts of Stokes I."),
    "leakage_flag": ("leakage_flag", "Where leakage could explain a detection."),
    "sources": ("catalogue", "The catalogue, as an RMTable."),
    "spectra": ("spectra", "Its sources' spectra, as PolSpectra."),
    "aperture_sums": ("apertures", "The sums in the apertures."),
    "rmsf": ("rmsf", "The RMSF, as text."),
    "components": ("components", "The table of Faraday components."),
    "total": ("total", "The restored Stokes I at the reference frequency."),
    "alpha": ("alpha", "Its spectral index."),
    "alpha_error": ("alpha_error", "That index's error."),
    "components_i": ("components_i", "The table of Stokes I's components."),
    "components_v": ("components_v", "The table of Stokes V's components."),
    "fdf_real": ("fdf.real", "The real part of the restored Faraday cube."),
    "fdf_imag": ("fdf.imag", "Its imaginary part."),
    "fdf_abs": ("fdf.abs", "Its amplitude."),
    "rmtools_q": ("rmtools.q", "The Q cube for RM-Tools."),
    "rmtools_u": ("rmtools.u", "The U cube for RM-Tools."),
    "rmtools_frequencies": ("rmtools.frequencies", "The frequencies for RM-Tools."),
    "rmtools_noise": ("rmtools.noise", "The noise per channel for RM-Tools."),
    "report_page": ("report", "The HTML report."),
}


def definition() -> dict[str, Any]:
    """Return the contents of stimela.yml."""
    inputs = {name: _input(declared) for name, declared in RunSettings.parameters().items()}
    inputs["out"]["required"] = True
    inputs["config"] = {"dtype": "File", "info": "A TOML or YAML file of settings. Inputs win."}
    inputs["strict"] = {
        "dtype": "bool",
        "info": "Fail the step if any plane diverged, stalled or could not be cleaned. "
        "Otherwise it fails only if all did.",
        "policies": {"key_value": False},
    }
    summary = {"dtype": "File", "implicit": "{current.out}.summary.json", "must_exist": True}
    # A CASA or MIRIAD image is a Directory and a FITS image a File. URI stands for either.
    product = {"dtype": "URI", "must_exist": True, "required": False}
    outputs = {
        "summary": summary | {"info": "The summary, which is written last."},
        **{name: product | {"info": info} for name, (_, info) in PRODUCTS.items()},
        "troubled": {
            "dtype": "int",
            "required": False,
            "info": "How many planes diverged, stalled or could not be cleaned.",
        },
    }
    cab = {
        "info": "Complex CLEAN: rotation-invariant deconvolution of linear polarisation.",
        "command": "python -m polclean.cab",
        "policies": {"key_value": True, "repeat": ",", "replace": {"_": "-"}},
        "management": {
            "wranglers": {
                f"^{_MARK}(.*)": ["PARSE_JSON_OUTPUT_DICT", "SUPPRESS"],
                "^Warning: ": ["SEVERITY:WARNING"],
                "^polclean: error: ": ["ERROR"],
            }
        },
        "inputs": inputs,
        "outputs": {name: one | {"policies": {"skip": True}} for name, one in outputs.items()},
    }
    return {"cabs": {"polclean": cab}}


def _input(declared: Parameter) -> dict[str, Any]:
    """No input has a default, which would override the config file."""
    dtype = "str" if declared.name in _NOT_FILES else _DTYPES.get(declared.kind, declared.kind)
    default = declared.unset or declared.default
    notes = [f"In {declared.unit}."] * (bool(declared.unit) and declared.kind != "flux")
    notes += [f"Default: {default}."] * bool(default)
    schema: dict[str, Any] = {
        "dtype": _WITH_PARTS if declared.has_parts else dtype,
        "info": " ".join([declared.help, *notes]),
    }
    if declared.choices:
        schema["choices"] = list(declared.choices)
    if declared.kind == "bool":
        # Stimela puts this after the option itself, and of the two the last one holds.
        negated = option_name(f"no_{declared.name}")
        schema["policies"] = {"key_value": False, "explicit_false": negated}
    return schema


def main(arguments: Sequence[str]) -> int:
    """Run `polclean run` with these options, print the cab's outputs, and return the status."""
    options = ["run", *(argument for argument in arguments if argument != _STRICT)]
    status = cli.main(options)
    if status not in (0, _TROUBLED):
        return status
    from polclean.cli.flags import read_settings
    from polclean.pipeline import read_summary, troubled

    settings = read_settings(cli.build_parser().parse_args(options), RunSettings)
    summary = read_summary(f"{settings.out}.summary.json")
    paths = summary["products"]
    if settings.report:
        paths["report"] = f"{summary['settings']['out']}.report.html"
    bad = troubled(summary)
    outputs = {name: paths[key] for name, (key, _) in PRODUCTS.items() if key in paths}
    # Stimela escapes a bracket before it reads the line.
    say(_MARK + json.dumps(outputs | {"troubled": len(bad)}).replace("[", "\\u005b"))
    if not bad:
        return 0
    good = [p for p in summary["planes"] if p not in bad and p["stop_reason"] != "blank"]
    fails = _STRICT in arguments or not good
    news = f"{len(bad)} of {len(summary['planes'])} planes diverged, stalled or failed."
    say(f"{'polclean: error' if fails else 'Warning'}: {news} See the summary.", sys.stderr)
    return _TROUBLED if fails else 0
