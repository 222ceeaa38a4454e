"""`polclean demo`: simulate, clean, and show the result."""

import argparse
import itertools
import shlex
from pathlib import Path
from typing import Any

from polclean.cli.flags import add_settings, read_settings
from polclean.cli.terminal import exit_status, run_with_display, say
from polclean.settings import RunSettings
from polclean.settings.diagnostics import DemoSettings

#: Scans that leave gaps in the uv plane, so that the dirty image needs cleaning.
OBSERVATION: dict[str, Any] = {
    "sky": "lobes",
    "telescope": "atca",
    "scans": 14,
    "spectra": True,
    "bandwidth": 0.6,
    "channels": 24,
    "size": 160,
    "snr": 40,
    "seed": 3,
}


def add_command(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="simulate, clean and report; needs no data",
        description="Simulate a radio galaxy's visibilities, image and clean them, and leave a "
        "picture and a report. A second demo in the same folder gets names of its own.",
    )
    add_settings(parser, DemoSettings)
    parser.set_defaults(handler=_demo)


def _demo(args: argparse.Namespace) -> int:
    settings = read_settings(args, DemoSettings)
    from polclean.diagnostics.demo_picture import draw_beside_truth
    from polclean.diagnostics.outputs import staged
    from polclean.diagnostics.report import write_report
    from polclean.diagnostics.simulate import simulate

    tell = (lambda line: None) if settings.quiet else say
    stem = _free_stem(Path(settings.out), settings.overwrite)
    out, picture = Path(f"{stem}.clean"), Path(f"{stem}.png")
    with staged(picture.absolute(), [picture.name], settings.overwrite) as folder:
        tell("Simulating a radio galaxy, seen by six antennas over a wide band.")
        simulated = simulate(
            out=stem,
            format=settings.format,
            separate=False,
            visibilities="uvfits",
            overwrite=settings.overwrite,
            **OBSERVATION,
        )
        options: dict[str, Any] = {
            "vis": f"{stem}.uvfits",
            "out": str(out),
            "size": str(simulated["settings"]["size"]),
            "cell": f"{simulated['cell_arcsec']:.8g}arcsec",
            "stokes": "IQU",
            "format": settings.format,
        }
        words = (word for name, value in options.items() for word in (f"--{name}", value))
        tell(shlex.join(["polclean", "run", *words]))
        summary = run_with_display(
            RunSettings(**options, overwrite=settings.overwrite, quiet=settings.quiet)
        )
        errors = draw_beside_truth(
            out, simulated["products"]["reference.sky"], folder / picture.name
        )
    write_report(out, overwrite=settings.overwrite)
    tell(
        f"At the beam's resolution, the restored image differs from the true sky by "
        f"{errors.restored:.1%} rms, and the model by {errors.model:.1%}. Thermal noise alone "
        f"gives {errors.noise:.1%}."
    )
    tell(f"Picture: {picture}\nReport:  {out}.report.html")
    return exit_status(summary)


def _free_stem(folder: Path, overwrite: bool) -> Path:
    """demo, then demo-2 and so on: a second demo replaces nothing unless it is told to."""
    names = itertools.chain(["demo"], (f"demo-{number}" for number in itertools.count(2)))
    return folder / next(name for name in names if overwrite or not any(folder.glob(f"{name}.*")))
