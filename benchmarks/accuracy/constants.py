"""What the default clean's result owes to each of its constants."""

import importlib
import itertools
import time
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.accuracy.point_peaks import peak_of, point_cases
from benchmarks.accuracy.rough_suite import errors, rough_suite
from polclean import clean
from polclean.engine.algorithms.fit.descent import Descent

FIT = ("descent", "prior", "points", "scale_selection", "solver", "trim")
MODULES = (*(f"algorithms.fit.{name}" for name in FIT), "sky.interpolation")
MODULES += tuple(f"algorithms.{name}" for name in ("choice", "scales", "multiscale"))
#: Constants of those modules that a run with no options never reads.
UNUSED = ("MULTISCALE", "PREFERENCE", "FLOOR", "SECURE", "INSIDE", "BLUEST")


def constants() -> Iterator[tuple[Any, str]]:
    for name in MODULES:
        module = importlib.import_module(f"polclean.engine.{name}")
        for key, value in vars(module).items():
            is_own = key.startswith("_")
            if is_own and isinstance(value, int | float) and not any(w in key for w in UNUSED):
                yield module, key
    yield Descent, "settling"


def vary_constants(seed: int) -> None:
    """Print how model errors, point peaks and time change with each constant."""
    cases = list(itertools.islice(rough_suite(seed), 0, None, 3))
    calibrators = [c for c in point_cases(seed, [3, 5], [100_000]) if "off" in c.name][::2]

    def measure() -> tuple[np.ndarray, float, float]:
        start = time.process_time()
        error = [errors(clean(c.dirty, c.psf, threads=1), c)[0] for c in cases]
        peaks = [peak_of(clean(c.dirty, c.psf, threads=1), c) / c.truth for c in calibrators]
        return np.array(error), abs(np.subtract(peaks, 1)).max(), time.process_time() - start

    measure()
    errors_now, peak_now, time_now = measure()
    print(f"With the constants as they are, the worst peak is {peak_now:.2%} out.\n")
    print("| constant | value | model error: mean | least | most | worst peak | time |")
    print("|---" * 7 + "|")
    for module, key in constants():
        value = getattr(module, key)
        for changed in (type(value)(value / 2), 2 * value):
            with patch.object(module, key, changed):
                error, peak, seconds = measure()
            ratio = error / errors_now
            cells = [f"{x:.2f}" for x in (np.exp(np.log(ratio).mean()), ratio.min(), ratio.max())]
            name = f"{module.__name__.rpartition('.')[2]} {key.lstrip('_')}"
            print(f"| {name} | {value:g} → {changed:g} |", " | ".join(cells), end=" ")
            print(f"| {peak:.2%} | {seconds / time_now:.1f} |", flush=True)
