"""The Faraday clean beside joined channels and RM-Tools, and how it scales. All on simulations.

    python -m benchmarks.faraday [accuracy] [thick] [sources] [noise] [peers] [scaling] [large]

Times are measured side by side in one run. The exit status is 1 if a target is missed.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from astropy.io import fits
from ducc0.nufft import nu2u
from scipy import ndimage

import polclean
from benchmarks.cubes import POLCLEAN
from benchmarks.figures import Figure, at_least, at_most, report
from polclean.diagnostics import wide_band
from polclean.diagnostics.wide_band import BAND_NOISE, Observatory
from polclean.engine import Band
from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.images import Header, create_image
from polclean.pipeline import read_summary

_BANDS = (("atca", 64), ("vla-l", 96), ("askap", 288))
#: Each sky's kind, and its thickness in widths of the RMSF.
_SKIES = (("points", 0.0), ("lobes", 0.0), ("points", 3.0), ("lobes", 1.5))
_LEVELS = (6, 7, 8, 10, 15, 30)
#: The first clean loads the kernels.
_THICK = """
import sys, time, numpy, polclean
cube = dict(numpy.load(sys.argv[1]))
for _ in range(2):
    started = time.process_time()
    result = polclean.clean(**cube, faraday=True, threads=1)
print(time.process_time() - started)
numpy.save(sys.argv[2], result.model)
"""


class Cost(NamedTuple):
    seconds: float
    cpu: float
    #: The most that the process and its children held together.
    gibibytes: float


def _timed_clean(dirty: Any, psf: Any, **keywords: Any) -> tuple[Any, float]:
    started = time.process_time()
    result = polclean.clean(dirty, psf, threads=1, **keywords)
    return result, time.process_time() - started


def accuracy(args: argparse.Namespace) -> Iterator[Figure]:
    """Model error over all channels, and processor time, over those of `join_channels`."""
    times = np.zeros(2)
    for number, (band, channels) in enumerate(_BANDS):
        seen = Observatory(band, channels, args.size)
        for kind, thickness in _SKIES:
            rng = np.random.default_rng([args.seed, number, len(kind), round(thickness)])
            if kind == "points":
                sources = wide_band.scattered(seen, np.geomspace(6, 400, 14), rng)
                sky = wide_band.points(seen, sources, rng, thickness)
            else:
                sky = wide_band.diffuse(seen, kind, 60, rng, thickness)
            dirty, psf, true = seen.observe(sky, rng)
            if args.cut_psf:
                middle = slice(args.size // 2, args.size // 2 + args.size)
                psf = psf[:, middle, middle]
            ways = {"faraday": True, "frequencies": seen.frequencies}, {"join_channels": True}
            for way in ways if not times.any() else ():  # Loads the kernels.
                polclean.clean(dirty[:, :32, :32], psf, **way)
            results, seconds = zip(*(_timed_clean(dirty, psf, **way) for way in ways), strict=True)
            ours, joined = (wide_band.model_error(one.model, true, seen.beam) for one in results)
            name = f"{band} {channels}, {'thick ' * bool(thickness)}{kind}"
            print(f"{name:<26}{ours:.3f} / {joined:.3f}   {seconds[0]:.1f} s / {seconds[1]:.1f} s")
            most, times = 1.1 if thickness else 0.5, times + seconds
            yield at_most(f"error, {name}", ours / joined, most)
    ratio = times[0] / times[1]
    yield at_most("time over join_channels'", ratio, 1.5)


def thick(args: argparse.Namespace) -> Iterator[Figure]:
    """Faraday-thick lobes, beside the polclean in the folder `--before`."""
    cube, times = args.folder / "thick.npz", np.zeros(2)
    for number, (band, channels) in enumerate(_BANDS if args.before else ()):
        seen, rng = (
            Observatory(band, channels, args.size),
            np.random.default_rng([args.seed, number]),
        )
        dirty, psf, true = seen.observe(wide_band.diffuse(seen, "lobes", 60, rng, 1.5), rng)
        np.savez(cube, dirty=dirty, psf=psf, frequencies=seen.frequencies)
        errors, seconds = [], []
        for path in (Path(polclean.__file__).parents[1], args.before):
            command = [sys.executable, "-c", _THICK, cube, model := args.folder / "model.npy"]
            printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(path)})
            seconds.append(float(printed))
            errors.append(wide_band.model_error(np.load(model), true, seen.beam))
        print(f"{band}: {errors[0]:.3f} / {errors[1]:.3f}  {seconds[0]:.1f} s / {seconds[1]:.1f} s")
        times += seconds
        yield at_most(f"thick: error over that before, {band}", errors[0] / errors[1], 1)
    if args.before:
        yield at_most("thick: time over that before", times[0] / times[1], 0.5)


def _field(seed: int, size: int = 192) -> tuple[Observatory, Any, Any, Any]:
    rng, seen = np.random.default_rng([seed, 7]), Observatory("vla-l", 64, size)
    listed = wide_band.scattered(seen, np.repeat(_LEVELS, 20), rng)
    dirty, psf, _ = seen.observe(wide_band.points(seen, listed, rng), rng)
    return seen, listed, dirty, psf


def _measured(listed: Any, peak: Any, *others: Any) -> Any:
    """[map, source]: at the highest detected pixel beside each source, or NaN."""
    rows = []
    for y, x in np.rint([listed["y"], listed["x"]]).astype(int).T:
        near = np.s_[y - 1 : y + 2, x - 1 : x + 2]
        best = np.nan_to_num(peak[near]).argmax()
        rows.append([image[near].flat[best] for image in (peak, *others)])
    return np.transpose(rows)


def _scores(name: str, listed: Any, peak: Any, rm: Any, resolution: float) -> dict[str, float]:
    found = np.abs(rm - listed["depth"]) < resolution / 2
    bright = found & (listed["snr"] >= 10)
    flux = peak / BAND_NOISE / listed["snr"]
    levels = [listed["snr"] == level for level in _LEVELS]
    print(f"{name}: at {_LEVELS} σ")
    print("    found     ", *(f"{found[at].mean():6.2f}" for at in levels))
    print(
        "    flux/true ",
        *(f"{flux[at & found].sum() / max((at & found).sum(), 1):6.2f}" for at in levels),
    )
    scatter = np.sqrt(np.mean((rm - listed["depth"])[bright] ** 2))
    print(f"    rms RM error from 10σ: {scatter:.2f} rad/m²", flush=True)
    biases = [abs(flux[at & found].mean() - 1) for at in levels if (at & bright).any()]
    return {"found": found[listed["snr"] >= 7].mean(), "bias": max(biases), "rm": scatter}


def sources(args: argparse.Namespace) -> Iterator[Figure]:
    """Completeness, flux bias and the honesty of the errors, on 1,080 points."""
    lists, values = [], []
    for seed in range(args.seed, args.seed + 9):
        seen, listed, dirty, psf = _field(seed)
        result = polclean.clean(dirty, psf, faraday=True, frequencies=seen.frequencies)
        maps = polclean.faraday_maps(result, polclean.fit_beam(np.tensordot(seen.weights, psf, 1)))
        lists.append(listed)
        values.append(
            _measured(listed, maps.peak, maps.rm, maps.rm_error, maps.angle, maps.angle_error)
        )
    listed, (peak, rm, error, angle, angle_error) = np.concatenate(lists), np.hstack(values)
    scores = _scores("polclean", listed, peak, rm, seen.resolution)
    found = np.isfinite(rm)
    turned = (angle - np.degrees(listed["angle"]) + 90) % 180 - 90
    yield at_least("part found, from 7σ", scores["found"], 0.9)
    yield at_most("largest flux bias, from 10σ", scores["bias"], 0.1)
    for name, pull in (("RMs", (rm - listed["depth"]) / error), ("angles", turned / angle_error)):
        within = np.mean(np.abs(pull[found]) < 1)
        yield Figure(f"{name} within one error", within, "0.60 to 0.76", 0.6 <= within <= 0.76)


def noise(args: argparse.Namespace) -> Iterator[Figure]:
    """On pure noise: pixels above the threshold at some depth, by a direct sum on a finer grid."""
    seen, passed, false = Observatory("vla-l", 64, 192), {3: [], 4: []}, []
    live = seen.weights > 0
    band = Band.of([(hz, None) for hz in seen.frequencies[live]])
    depths = np.linspace(band.depths[0], band.depths[-1], 3 * len(band.depths))
    kernel = band.spectra(depths).conj() * seen.weights[live]
    kernel = (kernel / band.sensitivity(depths, seen.weights[live])[:, None]).astype(np.complex64)
    for seed in range(args.seed, args.seed + 6):
        dirty, psf, _ = seen.observe(lambda hz: np.zeros((192, 192)), np.random.default_rng(seed))
        highest = np.abs(np.tensordot(kernel, dirty[live], 1)).max(axis=0)
        for nsigma, parts in passed.items():
            keywords = {"nsigma": nsigma, "niter": None if nsigma == 4 else 0}
            result = polclean.clean(
                dirty, psf, faraday=True, frequencies=seen.frequencies, **keywords
            )
            parts.append(np.mean(highest > result.threshold))
        maps = polclean.faraday_maps(result, polclean.fit_beam(np.tensordot(seen.weights, psf, 1)))
        false.append(ndimage.label(np.isfinite(maps.rm))[1])
    for nsigma, parts in passed.items():
        ratio = np.mean(parts) / np.exp(-(nsigma**2) / 2)
        name = f"false alarms over exp(-n²/2), n = {nsigma}"
        yield Figure(name, ratio, "0.5 to 2", 0.5 <= ratio <= 2)
    yield Figure("false sources in an RM map", np.mean(false), "about 1", np.mean(false) <= 1.5)


def _write(prefix: Path, seen: Observatory, planes: Iterable[Any], psf_size: int) -> Path:
    """Write each channel's dirty image and PSF under the names that tclean gives them."""
    cell, hz = float(np.degrees(seen.cell)), seen.frequencies
    with ExitStack() as stack:
        images, psfs = (
            stack.enter_context(
                create_image(
                    f"{prefix}.{name}.fits",
                    "fits",
                    Header.simple((size, size), cell, frequencies=hz, stokes=stokes),
                    unit="Jy/beam",
                )
            )
            for name, size, stokes in (("residual", seen.size, "QU"), ("psf", psf_size, "Q"))
        )
        for channel, (dirty, psf) in enumerate(planes):
            images.write(dirty.real, channel, 0)
            images.write(dirty.imag, channel, 1)
            psfs.write(psf, channel, 0)
    return prefix


def _run(label: str, *command: object, until: Any = None) -> Cost:
    """Run a command to its end, or kill it and its children once `until()` is true."""
    started, most, cpu = time.perf_counter(), 0, {}
    process = psutil.Popen([*map(str, command)], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            most = max(most, sum(one.memory_info().rss for one in family))
            cpu |= {one.pid: sum(one.cpu_times()[:2]) for one in family}
            for one in family if until and until() else ():
                one.kill()
        time.sleep(0.1)
    if bool(process.returncode) != bool(until):
        raise SystemExit(f"{label} ended with status {process.returncode}")
    cost = Cost(time.perf_counter() - started, sum(cpu.values()), most / 2**30)
    print(
        f"{label:<44}{cost.seconds:7.1f} s {cost.cpu:7.1f} s CPU {cost.gibibytes:5.2f} GiB",
        flush=True,
    )
    return cost


def _clean(label: str, image: Path, out: Path, *options: str, until: Any = None) -> Cost:
    command = *POLCLEAN, "run", "--image", image, "--out", out, "--threads=1", "--quiet"
    return _run(label, *command, *options, until=until)


def peers(args: argparse.Namespace) -> Iterator[Figure]:
    """Beside a clean per channel, a common beam, rmsynth3d and rmclean3d, from the same files."""
    seen, listed, dirty, psf = _field(args.seed)
    folder = args.folder / "peers"
    folder.mkdir()
    image = _write(folder / "field", seen, zip(dirty, psf, strict=True), psf.shape[-1])
    ours = _clean("polclean --faraday", image, folder / "ours", "--faraday", "--faraday-cube").cpu
    account = read_summary(folder / "ours")["faraday"]
    maps = [fits.getdata(folder / f"ours.{name}.fits").squeeze() for name in ("rm_peak", "rm")]
    own = _scores("polclean", listed, *_measured(listed, *maps), seen.resolution)

    theirs = _clean("a clean per channel", image, folder / "each", "--rmtools", "--workers=1").cpu
    q, u, hz, sigmas = (
        folder / f"each.rmtools.{n}" for n in ("q.fits", "u.fits", "freq.txt", "noise.txt")
    )
    grid = "-l", account["range_rad_m2"][1], "-d", account["step_rad_m2"], "-w", "variance"
    tool = sys.executable, "-m"
    theirs += _run(
        "rmsynth3d", *tool, "RMtools_3D.do_RMsynth_3D", q, u, hz, "-n", sigmas, *grid
    ).cpu
    sigma = np.nansum(np.loadtxt(sigmas) ** -2.0) ** -0.5
    level = account["detection_nsigma"] * sigma
    cubes = folder / "FDF_tot_dirty.fits", folder / "RMSF_tot.fits"
    theirs += _run("rmclean3d", *tool, "RMtools_3D.do_RMclean_3D", *cubes, "-c", level).cpu
    cube = np.nan_to_num(fits.getdata(folder / "FDF_clean_tot.fits").squeeze())
    # As RM-Tools measures a peak: a parabola through three depths, and its debiasing.
    best = cube.argmax(axis=0).clip(1, len(cube) - 2)[None]
    below, top, above = (np.take_along_axis(cube, best + n, 0)[0] for n in (-1, 0, 1))
    shift = (below - above) / (2 * (below - 2 * top + above) - 1e-30)
    top = top - (below - above) * shift / 4
    peak = np.sqrt(np.where(top > level, top**2 - 2.3 * sigma**2, np.nan))
    rm = np.where(top > level, (best[0] + shift - len(cube) // 2) * account["step_rad_m2"], np.nan)
    other = _scores("RM-Tools", listed, *_measured(listed, peak, rm), seen.resolution)
    for name, key, sign in (("found from 7σ", "found", 1), ("RM error", "rm", -1)):
        ratio = own[key] / other[key]
        target = "above 1" if sign > 0 else "below 1"
        yield Figure(f"{name}, over RM-Tools'", ratio, target, sign * (ratio - 1) > 0)
    yield Figure("time, over that of the four steps", ours / theirs, "below 1", ours < theirs)


def _survey(folder: Path, channels: int, size: int) -> Path:
    """Forty points and Gaussians of 8σ to 200σ, imaged with a PSF of the image's size."""
    prefix, seen = folder / f"survey{channels}x{size}", Observatory("askap", channels, size)
    if Path(f"{prefix}.psf.fits").exists():
        return prefix
    rng = np.random.default_rng(1)
    listed = wide_band.scattered(seen, np.geomspace(8, 200, 40), rng, depth=1.0)
    places, widths = np.array([listed["y"], listed["x"]]) - size // 2, rng.choice([0, 0, 0, 4], 40)

    def planes() -> Iterator[tuple[Any, Any]]:
        for channel, weight in enumerate(seen.weights):
            imager, square = seen.imager(channel), (SPEED_OF_LIGHT / seen.frequencies[channel]) ** 2
            uv, weights = (
                np.vstack([imager.samples, -imager.samples]),
                np.tile(imager.weights, 2) / 2,
            )
            flux = listed["snr"] * np.exp(2j * (listed["angle"] + listed["depth"] * square))
            fall = 2 * np.pi**2 * np.outer((uv**2).sum(axis=1), widths**2)
            sky = np.exp(-fall - 2j * np.pi * uv @ places) @ (flux * (1 + widths))
            thermal = rng.standard_normal((len(uv), 2)) @ [1, 1j] / np.linalg.norm(weights)
            data = BAND_NOISE * (sky + thermal / np.sqrt(weight)) if weight else 0
            images = np.empty((2, size, size), np.complex64)
            for image, values in zip(images, (data, 1), strict=True):
                points, coord = (
                    (weights * values).astype(np.complex64),
                    (2 * np.pi * uv).astype("f4"),
                )
                nu2u(points=points, coord=coord, forward=False, epsilon=1e-4, out=image)
            yield images[0], images[1].real

    return _write(prefix, seen, planes(), size)


def scaling(args: argparse.Namespace) -> Iterator[Figure]:
    """Channels, threads and a killed run, on cubes of 512² at ±80 rad/m²."""
    few, many = (_survey(args.folder, channels, 512) for channels in (29, 288))
    out, same = args.folder / "scaling", ("--faraday", "--faraday-range=-80,80")
    _clean("compiling", few, out / "first", *same, "--channels=0-:2", "--niter=3")
    runs = (
        ("29 channels", few, 1),
        ("288 channels", many, 1),
        ("288 channels, 2 threads", many, 2),
    )
    short, one, two = (
        _clean(label, image, out / str(n), *same, f"--threads={threads}")
        for n, (label, image, threads) in enumerate(runs)
    )
    gain, growth = one.seconds / two.seconds, one.seconds / short.seconds
    yield Figure("speed, two threads against one", gain)
    yield at_most("time, ten times the channels", growth, 12)
    again = few, out / "killed", *same
    _clean("killed", *again, until=lambda: any(out.glob("killed.partial/saved/*/*.models.npz")))
    _clean("resumed", *again, "--resume")
    whole, resumed = (fits.getdata(out / f"{name}.image.fits") for name in ("0", "killed"))
    sigma = np.nanstd(fits.getdata(out / "0.residual.fits"))
    yield at_most("rms change by a kill, in σ", np.nanstd(whole - resumed) / sigma, 0.3)
    shutil.rmtree(out)


def large(args: argparse.Namespace) -> Iterator[Figure]:
    """288 channels of 1024² at all depths, under a limit of 2 GiB. It needs 40 GB of disk."""
    image, out = _survey(args.folder, 288, 1024), args.folder / "large"
    options = "--faraday", "--memory-limit=2"
    held = _clean("288 channels of 1024²", image, out / "clean", *options).gibibytes
    shutil.rmtree(out)
    yield at_most("GiB held by all processes together", held, 2)


def main() -> int:
    every = accuracy, thick, sources, noise, peers, scaling, large
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=96, help="of the cubes of accuracy")
    parser.add_argument("--cut-psf", action="store_true", help="there, a PSF of the image's size")
    parser.add_argument("--before", type=Path, help="for thick: src/ of release 0.2.0")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the large cubes")
    args = parser.parse_args()
    if unknown := set(args.parts) - parts.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        args.folder = args.keep or Path(folder)
        figures = [figure for name in args.parts or parts for figure in parts[name](args)]
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
