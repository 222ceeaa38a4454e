"""How time and memory grow with the image, each PSF being as large as its image.

    python -m benchmarks.sizes [--largest 8192]

The exit status is 1 if SDI's time per cycle grows over 14 times from 1024² to 3240², or if the
largest plane needs 6 GiB or more as a whole `polclean run` process.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import fft

from benchmarks.contenders import THREADS, run_command
from polclean import clean
from polclean.engine import Gaussian, convolve, memory_needed
from polclean.images import Header, create_image
from polclean.settings import CleanSettings

CYCLES = 20


def observation(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Diffuse sources all over the field, so that no row of the FFT can be skipped, at σ = 1."""
    rng = np.random.default_rng(size)
    k = np.hypot(*np.ix_(*[fft.fftfreq(size).astype(np.float32)] * 2))
    weight = np.exp(-((k / 0.18) ** 4))
    weight /= weight.mean()
    psf = fft.fftshift(fft.irfft2(weight[:, : size // 2 + 1], (size, size)))
    white = rng.standard_normal((size, 2 * size), np.float32).view(np.complex64)
    dirty = fft.ifft2(fft.fft2(white, overwrite_x=True) * np.sqrt(weight), overwrite_x=True)
    sky = np.zeros((size, size), np.complex64)
    count = size**2 // 8000
    sky[tuple(rng.integers(size, size=(2, count)))] = 4 * np.exp(7j * rng.random(count))
    sky = convolve(sky, Gaussian(16, 16, 0).at(*np.ogrid[-16:17, -16:17]))
    dirty += convolve(sky, psf)
    return dirty, psf


def seconds_per_cycle(size: int) -> float:
    """The median over cycles, which leaves out the set-up."""
    times: list[float] = []
    clean(
        *observation(size),
        algorithm="sdi",
        niter=CYCLES,
        threads=THREADS,
        progress=lambda _: times.append(time.perf_counter()),
    )
    return float(np.median(np.diff(times)))


def whole_runs(size: int) -> float:
    """Print each algorithm's cost on FITS files, and return the highest peak in GiB."""
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        dirty, psf = observation(size)
        command: list[object] = [sys.executable, "-m", "polclean", "run", "--overwrite"]
        for name, pixels, stokes in (
            ("q", dirty.real, "Q"),
            ("u", dirty.imag, "U"),
            ("psf", psf, "Q"),
        ):
            header = Header.simple((size, size), 1e-4, (0.0, -30.0), [1e9], [stokes])
            path = Path(folder, f"{name}.fits")
            with create_image(path, "fits", header, unit="Jy/beam", history=[]) as image:
                image.write(pixels)
            command += [f"--{name}", path]
        del dirty, psf, pixels
        for algorithm in ("auto", "sdi", "clark", "hogbom"):
            out = Path(folder, "clean")
            # Every cycle needs the same memory, so single points need not go all the way.
            options = ["--algorithm", algorithm, "--niter", 5000]
            seconds, mebibytes = run_command([*command, "--out", out, *options])
            plane = json.loads(out.with_suffix(".summary.json").read_text())["planes"][0]
            estimate = memory_needed((size, size), (size, size), CleanSettings(algorithm=algorithm))
            peaks.append(mebibytes / 1024)
            print(
                f"{size}² {algorithm}: {seconds:.0f} s, {plane['iterations']} iterations to "
                f"{plane['stop_reason']}, {peaks[-1]:.2f} GiB (engine's estimate "
                f"{estimate / 2**30:.2f})",
                flush=True,
            )
    return max(peaks)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--largest", type=int, default=8192, help="0 leaves the whole runs out")
    largest = parser.parse_args().largest
    cycle = {size: seconds_per_cycle(size) for size in (1024, 3240)}
    growth = cycle[3240] / cycle[1024]
    for size, seconds in cycle.items():
        print(
            f"{size}² sdi: {1e3 * seconds:.1f} ms a cycle, {1e9 * seconds / size**2:.1f} ns a pixel"
        )
    print(f"ten times the pixels take {growth:.1f} times as long", flush=True)
    return int((largest > 0 and whole_runs(largest) >= 6) or growth > 14)


if __name__ == "__main__":
    sys.exit(main())
