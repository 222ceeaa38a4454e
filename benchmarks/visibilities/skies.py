"""Known skies, observed by another program's simulator, and given only size, cell and weights."""

import json
from collections.abc import Iterator

import numpy as np

import polclean
from benchmarks.figures import Figure, at_least, at_most
from benchmarks.visibilities.commands import PEER, Bench, Imaging


def skies(bench: Bench) -> Iterator[Figure]:
    peers = json.loads((bench.data / "skies" / "peers.json").read_text())
    sigmas, models, restored, floors, speeds, from_images = [], [], [], [], [], []
    print(
        f"{'errors over those of':>44} wsclean_best{'floor':>8}\n{'case':<16}{'cycles':>7}"
        f"{'σ/true':>8}{'model':>8}{'restored':>9}{'model':>7}{'restored':>9}{'restored':>9}"
        f"{'seconds':>9}{'WSClean':>9}{'  restored, from images'}"
    )
    for file in sorted((bench.data / "skies").glob("*.npz")):
        if bench.only not in file.stem:
            continue
        case, vis = np.load(file), bench.unpacked(file.stem)
        imaging = Imaging(256, float(case["cell_arcsec"]), str(case["weighting"]))
        if not sigmas:  # The first run of a version compiles its kernels.
            bench.polclean(vis, imaging)
        ours = bench.polclean(vis, imaging)
        sigmas.append(ours.record["visibility_noise_jy"] / float(case["sigma"]))
        line = f"{file.stem:<16}{ours.record['major_cycles']:7}{sigmas[-1]:8.3f}"
        if peer := peers.get(file.stem):
            errors, best = (
                bench.score.errors(case, ours.model, ours.image, ours.beam),
                peer["wsclean_best"],
            )
            models.append(errors["model"] / best["model"])
            restored.append(errors["restored"] / best["restored"])
            floors.append(errors["restored"] / peer["floor"])
            line += f"{errors['model']:8.3f}{errors['restored']:9.3f}"
            line += f"{models[-1]:7.2f}{restored[-1]:9.2f}{floors[-1]:9.2f}{ours.seconds:9.2f}"
            if bench.with_wsclean:
                seconds = bench.wsclean(vis, imaging, PEER).seconds
                speeds.append(seconds / ours.seconds)
                line += f"{seconds:9.2f}"
            error = _from_images(bench, case)
            from_images.append((error / best["restored"], error / peer["floor"]))
            line = f"{line:<91}{error:9.3f}"
        print(line, flush=True)
    yield at_most("skies: the thermal σ's largest departure", max(abs(s - 1) for s in sigmas), 0.15)
    yield at_most("skies: restored error over WSClean's best, worst", max(restored), 1.03)
    yield at_most("skies: model error over WSClean's best, worst", max(models), 0.9)
    yield at_most("skies: model error over WSClean's best, median", np.median(models), 0.6)
    yield Figure("skies: restored error over the floor, median", np.median(floors), "goal 1.1")
    over_best, over_floor = np.median(from_images, axis=0)
    yield Figure("  from images", over_floor)
    yield Figure("skies: restored error over WSClean's best, median", np.median(restored))
    yield Figure("  from images", over_best)
    if speeds:
        yield at_least("skies: WSClean's time over ours, median", np.median(speeds), 1.5)
        yield Figure("skies: WSClean's time over ours, least", min(speeds))


def _from_images(bench: Bench, case) -> float:
    """The restored error from WSClean's dirty image and a PSF of its size, with no options."""
    result, beam = polclean.clean(case["dirty"], case["psf"][128:384, 128:384]), case["beam_pixels"]
    image = bench.score.smooth(result.model, beam) + result.residual
    return bench.score.errors(case, result.model, image, beam)["restored"]
