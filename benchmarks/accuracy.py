"""The model error of `auto` over that of the paper's SDI, on the simulated suite.

    python -m benchmarks.accuracy [SEED ...]

Both run with no options. SDI is also run with the true σ, as an expert would. `auto` was tuned on
seeds below 3000, so the default seeds are others. The exit status is 1 if a target is missed.
"""

import argparse
import sys

import numpy as np

from polclean import clean
from polclean.diagnostics.suite import Case, model_error, suite

GROUPS = ("points", "jets", "lobes", "field", "good", "poor", "low", "high", "cut")


def error(case: Case, **settings: object) -> float:
    return model_error(clean(case.dirty, case.psf, **settings).model, case.sky, case.beam_fwhm)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", type=int, nargs="*", default=range(3001, 3009))
    names, rows = [], []
    for seed in parser.parse_args().seeds:
        for case in suite(seed):
            auto = error(case)
            sdi = [error(case, algorithm="sdi", noise=noise) for noise in (None, case.noise)]
            names.append(case.name.split("-"))
            rows.append([auto / other for other in sdi])
            print(f"{seed} {case.name:32} auto {auto:.3f}  sdi {sdi[0]:.3f}  true σ {sdi[1]:.3f}")
    ratios = np.array(rows)
    print("\n| cases | number | median | worst | median, SDI given σ | worst |")
    print("|---|---|---|---|---|---|")
    for group in ("all", *GROUPS):
        chosen = ratios[[group in ("all", *name) for name in names]]
        cells = [f"{f(column):.2f}" for column in chosen.T for f in (np.median, np.max)]
        print(f"| {group} | {len(chosen)} | " + " | ".join(cells) + " |")
    return int(np.median(ratios[:, 0]) > 0.7 or ratios[:, 0].max() > 1.1)


if __name__ == "__main__":
    sys.exit(main())
