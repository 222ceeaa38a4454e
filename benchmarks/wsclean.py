"""`polclean wsclean` beside WSClean's own multi-scale clean, on the same visibilities.

    python -m benchmarks.wsclean [skies] [large]

Both parts need wsclean, and the first the skies in --data. Every time is that of a whole command,
with polclean's start-up and maps, but no report. The exit status is 1 if a target is missed.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.cubes import POLCLEAN
from benchmarks.figures import Figure, at_most, report
from benchmarks.visibilities import scaling
from benchmarks.visibilities.commands import PEER, Bench, Imaging, Result

OURS = (*POLCLEAN, "wsclean", "--overwrite", "--quiet", "--no-report", "--")
THEIRS = f"-use-wgridder {PEER}"


def ours(bench: Bench, vis: Path, imaging: Imaging) -> tuple[Result, int]:
    """Also return the number of major cycles."""
    result = bench.wsclean(vis, imaging, "", OURS)
    summary = json.loads((bench.folder / "theirs.summary.json").read_text())
    return result, summary["wsclean"]["major_cycles"]


def skies(bench: Bench) -> Iterator[Figure]:
    peers = json.loads((bench.data / "skies" / "peers.json").read_text())
    ratios = []
    print(
        f"{'case':<16}{'cycles':>7}{'model':>8}{'restored':>9}   over WSClean's   seconds  WSClean"
    )
    for name in (name for name in sorted(peers) if bench.only in name):
        case, vis = np.load(bench.data / "skies" / f"{name}.npz"), bench.unpacked(name)
        imaging = Imaging(256, float(case["cell_arcsec"]), str(case["weighting"]))
        result, cycles = ours(bench, vis, imaging)
        errors = bench.score.errors(case, result.model, result.image, result.beam)
        model, restored = (errors[k] / peers[name]["wsclean"][k] for k in ("model", "restored"))
        seconds = bench.wsclean(vis, imaging, THEIRS).seconds
        ratios.append((model, restored, result.seconds, seconds))
        print(
            f"{name:<16}{cycles:7}{errors['model']:8.4f}{errors['restored']:9.4f}{model:9.2f}"
            f"{restored:8.2f}{result.seconds:10.1f}{seconds:9.1f}",
            flush=True,
        )
    models, restoreds, our_times, their_times = np.transpose(ratios)
    yield at_most("skies: model error over WSClean's, worst", models.max(), 1)
    yield at_most("skies: restored error over WSClean's, worst", restoreds.max(), 1.03)
    yield at_most("skies: time over WSClean's, in all", our_times.sum() / their_times.sum(), 1)
    yield at_most("skies: time over WSClean's, worst", (our_times / their_times).max(), 1)


def large(bench: Bench, size: int = 1024) -> Iterator[Figure]:
    vis, imaging = scaling.observed(bench, size, 40), Imaging(size, scaling.CELL, "briggs 0")
    result, cycles = ours(bench, vis, imaging)
    results = {f"polclean, {cycles} cycles": result, "WSClean": bench.wsclean(vis, imaging, THEIRS)}
    figures = []
    for name, one in results.items():
        errors = scaling.errors_of(one, scaling.sky(size), result.beam)
        figures.append((one.seconds, errors["model"], errors["restored"]))
        print("{:<20}{:7.1f} s, model error {:.4f}, restored {:.4f}".format(name, *figures[-1]))
    names = "time", "model error", "restored error"
    for name, ratio, limit in zip(names, np.divide(*figures), (1, 1, 1.03), strict=True):
        yield at_most(f"large: {name} over WSClean's", ratio, limit)


PARTS = {"skies": skies, "large": large}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Of {', '.join(PARTS)}.")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    parser.add_argument("--folder", type=Path, help="Keep the simulated set here.")
    parser.add_argument("--only", default="", help="Only the skies whose names hold this text.")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if "skies" in (args.parts or PARTS) and not (args.data / "skies").is_dir():
        parser.error(f"there is no {args.data / 'skies'}. Give --data.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.folder or Path(scratch)).absolute()
        folder.mkdir(exist_ok=True)
        bench = Bench(args.data.absolute(), folder, True, args.only)
        small = scaling.observed(bench, 256, 2), Imaging(256, scaling.CELL, "briggs 0")
        ours(bench, *small)  # It compiles.
        figures = [figure for part in args.parts or PARTS for figure in PARTS[part](bench)]
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
