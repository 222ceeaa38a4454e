"""Runs from visibilities, beside WSClean.

    python -m benchmarks.visibilities [skies] [held-out] [wide] [large] [rows] [workers]
                                      [survey] [growth] [traffic] [large-survey]
                                      [blank-sky] [halves] [bad-data] [mosaics] [pointings]
                                      [rm-grids]

Every time is that of a whole command, files included. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.figures import report
from benchmarks.visibilities import (
    errors,
    held_out,
    mosaics,
    rm_grids,
    scaling,
    skies,
    survey,
    wide_band,
)
from benchmarks.visibilities.commands import Bench

PARTS = {
    "skies": skies.skies,
    "held-out": held_out.held_out,
    "wide": wide_band.wide_band,
    "large": scaling.large,
    "rows": scaling.rows,
    "workers": scaling.workers,
    "survey": survey.survey,
    "growth": survey.growth,
    "traffic": survey.traffic,
    "large-survey": survey.large_survey,
    "blank-sky": errors.blank_sky,
    "halves": errors.halves,
    "bad-data": errors.bad_data,
    "mosaics": mosaics.mosaics,
    "pointings": mosaics.pointings,
    "rm-grids": rm_grids.rm_grids,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Of {', '.join(PARTS)}.")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[3] / "shared" / "data")
    parser.add_argument(
        "--folder", type=Path, help="Keep the simulated sets here, for another run."
    )
    parser.add_argument("--alone", action="store_true", help="Leave the other programs out.")
    parser.add_argument("--only", default="", help="Only the cases whose names hold this text.")
    parser.add_argument(
        "--folds",
        type=int,
        choices=range(1, 6),
        default=5,
        help="Hold out so many fifths, in turn.",
    )
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.folder or Path(scratch)).absolute()
        folder.mkdir(exist_ok=True)
        bench = Bench(args.data.absolute(), folder, not args.alone, args.only, args.folds)
        figures = [figure for part in args.parts or PARTS for figure in PARTS[part](bench)]
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
