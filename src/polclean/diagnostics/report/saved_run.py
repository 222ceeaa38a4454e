"""A finished run, read back from its summary and its products, one plane at a time."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polclean.engine.interface import Array
from polclean.errors import InputError
from polclean.images import Header, grid_difference
from polclean.images.sky import pairs
from polclean.pipeline import Observations, Plane, read_summary
from polclean.pipeline.inputs.primary_beam import FLAT_SKY
from polclean.pipeline.inputs.resampling import Resampling
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.pipeline.products import maps, total_intensity
from polclean.pipeline.products.summary import FORMAT_VERSION, ranges
from polclean.pipeline.products.writing import UNCORRECTED
from polclean.settings import WITHOUT_MAPS, Settings
from polclean.settings.diagnostics import FigureSettings

Record = dict[str, Any]
_SUMMARY = ".summary.json"
_MADE = {"image": "dirty", "psf": "psf"}
_NUMBER, _NONE = (int, float), type(None)
_PLANE_KEYS: dict[str, tuple[type, ...]] = {
    "channel": (int,),
    "stokes": (str,),
    "stop_reason": (str,),
    "iterations": (int,),
    "noise_jy": (*_NUMBER, _NONE),
    "threshold_jy": (*_NUMBER, _NONE),
    "peak_residual_jy": (*_NUMBER, _NONE),
    "model_flux_jy": (list,),
}


class FinishedRun:
    """Use it as a context manager. The folder may have been moved since the run."""

    def __init__(self, out: str | os.PathLike[str]) -> None:
        self.out = Path(os.fspath(out).removesuffix(_SUMMARY)).absolute()
        self.summary = read_summary(f"{self.out}{_SUMMARY}")
        self._check_summary()
        self.planes: list[Record] = self.summary["planes"]
        self.settings: dict[str, Any] = self.summary["settings"]
        #: What the report lacks, and why.
        self.notes: list[str] = []
        self._first_out = Path(self.settings["out"])
        self._reader = Reader()
        self._sources: dict[tuple[str, ...], Source] = {}
        #: The input's numbers for the products' channels, if these are not all of them.
        self._selected = self.summary["inputs"].get("selected_channels") or ()
        self.header = self._product("residual", "Q").header

    def __enter__(self) -> "FinishedRun":
        return self

    def __exit__(self, *exception: object) -> None:
        self._reader.__exit__()

    @property
    def has_restored(self) -> bool:
        return bool({"image", "q.image", "q.image.0"} & self.summary["products"].keys())

    @property
    def is_corrected(self) -> bool:
        """Whether the restored images have been divided by the primary beam."""
        return any(UNCORRECTED in key for key in self.summary["products"])

    def header_of(self, record: Record) -> Header:
        """Return the header with a plane's own cells. In MIRIAD's cubes they go as 1/frequency."""
        channel = self._product("residual", "Q").place(record["channel"])
        scales = self.header.cell_scales()
        if channel >= len(scales) or scales[channel] == 1:
            return self.header
        sky = replace(
            self.header.sky, matrix=pairs(np.array(self.header.sky.matrix) * scales[channel])
        )
        return replace(self.header, sky=sky, cells_scale=False)

    def polarised(self, channel: int | None) -> Record:
        """Return the QU plane of a channel: by default, the one of highest signal to noise."""
        records = {record["channel"]: record for record in self.planes if record["stokes"] == "QU"}
        if channel is None:
            return max(records.values(), key=maps.signal_to_noise)
        if channel not in records:
            raise InputError(f"{self.out} has no channel {channel}, only {ranges(records)}.")
        return records[channel]

    def choice(self, given: FigureSettings, name: str) -> Any:
        """Return what is given for the figure, or else the run's own setting."""
        value = getattr(given, name)
        return (
            Settings.declaration(name).convert(self.settings.get(name)) if value is None else value
        )

    def read(self, kind: str, record: Record, corrected: bool = False) -> Array:
        """Return a plane of "model", "residual" or "image", as it was before `pbcor`."""
        kind = UNCORRECTED if kind == "image" and self.is_corrected and not corrected else kind
        names = Plane(record["channel"], record["stokes"]).parameters
        return self._compose([self._product(kind, name) for name in names], record)

    def single(self, key: str) -> Array:
        """Return a product that has one plane for all channels."""
        return self._reader.read(Source.open(self.path_of(key)), 0, "Q")

    def gain(self) -> Array | float:
        """Return the model of the primary beam in the middle of the band, if it was divided by."""
        if not (self.is_corrected and "pb" in self.summary["products"]):
            return 1.0
        source = Source.open(self.path_of("pb"))
        return self._reader.read(source, source.header.nchan // 2, "I")

    def path_of(self, key: str) -> str:
        """Return where a product is now."""
        if not isinstance(path := self.summary["products"].get(key), str):
            raise InputError(f"{self.out}{_SUMMARY} lists no {key}. Run polclean again.")
        return f"{self.out}{Path(path).name.removeprefix(self._first_out.name)}"

    def searched(self, record: Record) -> Array:
        """Return where components could go. Separate images have a mask for Q and U only."""
        mask, name = self._product("mask", "Q"), record["stokes"][0]
        if name != "Q" and name not in mask.header.stokes:
            return np.ones(self.header.shape, bool)
        return self._compose([mask], record | {"stokes": name}) > 0

    def dirty(self, record: Record) -> Array | None:
        """Return the plane that was cleaned, or None with a note if it is no longer to be had."""
        inputs = self.summary["inputs"]
        try:
            names = Plane(record["channel"], record["stokes"]).parameters
            if "vis" in inputs:
                sources = [self._product("dirty", name) for name in names]
            else:
                listed = [inputs.get("image") or inputs.get(name.lower(), "") for name in names]
                sources = [self._open(*map(self._moved, np.atleast_1d(one))) for one in listed]
            image = self._compose([self._as_read(one) for one in sources], record)
        except InputError as error:
            self.notes.append(f"The dirty image is not shown. {error}")
            return None
        peak, then = np.fmax.reduce(np.abs(image), axis=None), record.get("peak_input_jy")
        if then is not None and not np.isclose(peak, then, rtol=1e-5, atol=0):
            self.notes.append(f"{sources[0].name} has changed since the run, so it is not shown.")
            return None
        return image

    def relative_noise(self, record: Record) -> Array | float:
        """Return σ(x,y) over the summary's σ."""
        settings, inputs = self.settings, self.summary["inputs"]
        if inputs.get("mosaic") and "vis" in inputs:
            return self._noise_of_mosaic(record)
        varies = inputs.get("mosaic") or inputs.get("normalisation") == FLAT_SKY
        if not (varies or settings.get("noise_map") or settings.get("local_noise")):
            if settings.get("noise"):
                return 1.0
            raised = maps.beside_sources(self.read("residual", record), record, self.header)
            return raised if raised.ndim else 1.0
        if "vis" in inputs:  # The products have the inputs' grid.
            made = {role: self._product(kind, "Q").paths[0] for role, kind in _MADE.items()}
            settings = settings | made | {"channels": None, "faraday": None, "faraday_range": None}
        keywords: dict[str, Any] = {
            name: self._moved(value) if declared.kind == "path" else value
            for name, declared in Settings.parameters().items()
            if (value := settings.get(name)) is not None and name not in ("mask", *WITHOUT_MAPS)
        }
        if settled := inputs.get("normalisation"):
            keywords["normalisation"] = settled
        with contextlib.suppress(InputError), Observations(Settings(**keywords)) as planes:
            sigma = maps.noise_map(planes, record, lambda kind, _: self.read(kind, record))
            return sigma / record["noise_jy"]
        self.notes.append("σ(x,y) cannot be read, so the residual is compared with one σ.")
        return 1.0

    def _noise_of_mosaic(self, record: Record) -> Array | float:
        """Its noise is even, unless the pointings' weights differ. Then the noise map has it."""
        if "noise" not in self.summary["products"]:
            return 1.0
        one = record | {"stokes": "Q"}
        sigma, gain = (self._compose([self._product(key, "")], one) for key in ("noise", "pb"))
        shape = sigma * gain
        return np.nan_to_num(shape / np.fmin.reduce(shape, axis=None), nan=1.0)

    def total_intensity(
        self, record: Record, path: str | None
    ) -> tuple[Array, float | None, Array] | None:
        """Return a cleaned Stokes I in this channel, its σ if known, and where it was searched."""
        inputs, as_i = self.summary["inputs"], record | {"stokes": "I"}
        if given := path or inputs.get("total_intensity"):
            try:
                source = self._as_read(self._open(path or self._moved(given)))
                total_intensity.check_header(source)
                if difference := grid_difference(self.header, source.header):
                    raise InputError(f"{source.name} is not on the run's grid: {difference}.")
                as_i["channel"] *= source.header.nchan > 1 or bool(source.selected)
                image = self._compose([source], as_i)
            except InputError as error:
                if path:
                    raise
                self.notes.append(f"Stokes I is not shown. {error}")
                return None
            return image, None, self.searched(record)
        for own in self.planes:
            is_its = (own["channel"], own["stokes"]) == (record["channel"], "I")
            if is_its and not total_intensity.why_unusable(own):
                sigma = own["noise_jy"] * maps.smoothing_factor(own)
                return self.read("image", own), sigma, self.searched(own)
        return None

    def psf(self, record: Record) -> tuple[Array, Header] | None:
        """Return a plane's PSF and its header, if it is still to be had."""
        with contextlib.suppress(InputError):
            if {"psf", "psf.0"} & self.summary["products"].keys():
                source = self._product("psf", "")
            else:
                listed = np.atleast_1d(self.summary["inputs"].get("psf", ""))
                source = self._open(*map(self._moved, listed))
            name = next(iter(source.header.stokes), "Q")
            name = "Q" if "Q" in source.header.stokes else name
            return self._reader.read(source, record["channel"], name), source.header
        return None

    def _as_read(self, source: Source) -> Source:
        """Return an input on the products' cells, if the run has resampled it."""
        if self.header.cells_scale or not source.header.cells_scale:
            return source
        new, stored = (np.linalg.norm(one.pixel_matrix) for one in (self.header, source.header))
        return source.resampled(Resampling(source.header, float(new / stored)))

    def _compose(self, sources: list[Source], record: Record) -> Array:
        plane = Plane(record["channel"], record["stokes"])
        for source in sources:
            if source.header.shape != self.header.shape or plane.channel not in (
                source.selected or range(source.header.nchan)
            ):
                raise InputError(f"{source.name} does not have the shape that the run gave it.")
        return self._reader.compose(dict(zip(plane.parameters, sources, strict=True)), *plane)

    def _product(self, kind: str, stokes: str) -> Source:
        """A cube of one file per channel is listed as q.model.0, q.model.1 and so on."""
        products, key = self.summary["products"], f"{stokes.lower()}.{kind}".lstrip(".")
        whole = products.get(kind) or products.get(key)
        paths = [whole] if whole else [p for k, p in products.items() if k.startswith(f"{key}.")]
        if not paths or not all(isinstance(path, str) for path in paths):
            raise InputError(f"{self.out}{_SUMMARY} lists no {kind}. Run polclean again.")
        endings = (Path(path).name.removeprefix(self._first_out.name) for path in paths)
        return self._open(*(f"{self.out}{ending}" for ending in endings))

    def _open(self, *paths: str) -> Source:
        if paths not in self._sources:
            self._sources[paths] = Source.open(paths).of_selection(self._selected)
        return self._sources[paths]

    def _moved(self, path: str) -> str:
        """Return where an input is now, if it was moved together with the products."""
        if not path or os.path.lexists(path):
            return str(path)
        beside = self.out.parent / os.path.relpath(path, self._first_out.parent)
        # A prefix is no file, so it counts as moved when the first folder is gone.
        return str(beside if os.path.lexists(beside) or not Path(path).parent.exists() else path)

    def _check_summary(self) -> None:
        summary, name = self.summary, f"{self.out}{_SUMMARY}"
        if summary["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{name} has format version {summary['format_version']}, and this polclean reads "
                f"{FORMAT_VERSION}. Draw the report with the version that made it."
            )
        planes = summary["planes"]
        if not (
            all(isinstance(summary.get(key), dict) for key in ("settings", "inputs"))
            and isinstance(summary["settings"].get("out"), str)
            and all(map(_is_plane, planes))
            and any(plane["stokes"] == "QU" for plane in planes)
        ):
            raise InputError(f"{name} is not the whole summary of a polclean run.")


def _is_plane(record: object) -> bool:
    return (
        isinstance(record, dict)
        and all(isinstance(record.get(key, ...), kinds) for key, kinds in _PLANE_KEYS.items())
        and record["channel"] >= 0
        and len(record["model_flux_jy"]) == len(record["stokes"])
    )
