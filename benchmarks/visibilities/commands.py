"""Running polclean and WSClean on one set, and reading what they leave."""

import importlib.util
import json
import sys
import tarfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.contenders import run_command
from benchmarks.cubes import POLCLEAN

#: What the `wsclean` entries of the skies' peers.json were made with.
PEER = "-multiscale -mgain 0.6 -auto-mask 3 -auto-threshold 0.5"
#: WSClean's best on the large set: the most accurate, and the fastest. Its joined multi-scale
#: cleans only Q + U.
MULTISCALE = "-use-wgridder -multiscale -mgain 0.8 -auto-mask 4 -auto-threshold 1"
JOINED = "-use-wgridder -join-polarizations -mgain 0.8 -auto-mask 4 -auto-threshold 1"


@dataclass(frozen=True)
class Imaging:
    size: int
    #: In arcseconds.
    cell: float
    #: As WSClean spells it: natural, uniform, or briggs and its robustness.
    weighting: str


@dataclass(frozen=True)
class Result:
    """Images are Q + iU, and the beam is (major, minor) in pixels and its angle in degrees."""

    model: np.ndarray
    image: np.ndarray
    beam: np.ndarray
    seconds: float
    mebibytes: float
    #: polclean's record of its first plane.
    record: dict | None = None


@dataclass(frozen=True)
class Bench:
    data: Path
    folder: Path
    with_wsclean: bool
    only: str
    #: How many of the fifths are held out, in turn.
    folds: int = 1

    @cached_property
    def score(self):
        """The skies' own measure of errors."""
        sys.dont_write_bytecode = True
        spec = importlib.util.spec_from_file_location("score", self.data / "skies" / "score.py")
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    def unpacked(self, name: str) -> Path:
        if not (path := self.folder / f"{name}.ms").exists():
            with tarfile.open(self.data / "skies" / f"{name}.ms.tar.xz") as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(self.folder)
        return path

    def polclean(self, vis: Path, imaging: Imaging, *options: str) -> Result:
        out, (weighting, *robust) = self.folder / "ours", imaging.weighting.split()
        cost = run_command(
            [
                *(*POLCLEAN, "run", f"--vis={vis}", f"--out={out}", "--overwrite", "--quiet"),
                *(f"--size={imaging.size}", f"--cell={imaging.cell!r}arcsec", *options),
                *(f"--weighting={weighting}", *(f"--robust={value}" for value in robust)),
            ]
        )
        record = json.loads(Path(f"{out}.summary.json").read_text())["planes"][0]
        model, image = (fits.getdata(f"{out}.{kind}.fits")[0] for kind in ("model", "image"))
        major, minor, angle = record["restoring_beam"].values()
        beam = np.array([major / imaging.cell, minor / imaging.cell, angle])
        return Result(model[0] + 1j * model[1], image[0] + 1j * image[1], beam, *cost, record)

    def wsclean(
        self, vis: Path, imaging: Imaging, options: str, command: Sequence[str] = ("wsclean",)
    ) -> Result:
        out, size = self.folder / "theirs", imaging.size
        common = (
            f"-quiet -pol QU -niter 1000000 -no-update-model-required -size {size} {size} "
            f"-scale {imaging.cell!r}asec -weight {imaging.weighting} {options}"
        )
        cost = run_command([*command, *common.split(), "-temp-dir", self.folder, "-name", out, vis])
        model, image = (
            sum(
                fits.getdata(f"{out}-{name}-{kind}.fits")[0, 0] * f
                for name, f in (("Q", 1), ("U", 1j))
            )
            for kind in ("model", "image")
        )
        header, pixels = fits.getheader(f"{out}-Q-image.fits"), 3600 / imaging.cell
        beam = np.array([header["BMAJ"] * pixels, header["BMIN"] * pixels, header["BPA"]])
        return Result(model, image, beam, *cost)
