"""`polclean run`: clean visibilities, an image or a cube."""

import argparse
from typing import Any

from polclean.cli.flags import add_settings, read_settings
from polclean.cli.terminal import EXIT_STATUSES, exit_status, run_with_display, say
from polclean.settings import RunSettings

_USAGE = """\
%(prog)s --vis VIS --out OUT [options]
       %(prog)s --image PREFIX --out OUT [options]
       %(prog)s --image IMAGE --psf PSF --out OUT [options]
       %(prog)s --q Q --u U --psf PSF --out OUT [options]"""

_MOST_USED = (
    *("vis", "image", "q", "u", "psf", "out", "full", "size", "cell"),
    *("stokes", "nsigma", "threshold", "maps", "report", "overwrite"),
)


def add_command(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "run",
        usage=_USAGE,
        help="image and clean visibilities, or clean an image or a cube",
        description="Clean P = Q + iU from measurement sets or UVFITS, or in CASA, FITS or MIRIAD "
        "images, and write the model, residual and restored images and a summary.",
        epilog=EXIT_STATUSES,
    )
    add_settings(parser, RunSettings, first=_MOST_USED)
    parser.set_defaults(handler=_run)


def _run(args: argparse.Namespace) -> int:
    settings = read_settings(args, RunSettings)
    summary = run_with_display(settings)
    if settings.report:
        from polclean.diagnostics.run_and_report import add_report

        page = add_report(summary, settings.overwrite)
        if not settings.quiet:
            say(f"Report: {page}")
    return exit_status(summary)
