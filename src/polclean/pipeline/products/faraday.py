"""The products of `faraday`. They are made last, from the channels' models and residuals."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from polclean import engine
from polclean.engine import Band, FaradayMaps, Gaussian, RestoredChannel, Storage
from polclean.engine.interface import Array
from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.engine.sky.model import COMPONENT, SkyModel
from polclean.images import Beam, Header
from polclean.images.axes import Axis
from polclean.pipeline import beams
from polclean.pipeline.inputs.input_set import Plane
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.products.maps import ReadProduct, noise_map, smoothing_factor
from polclean.pipeline.products.records import Record
from polclean.settings import Settings
from polclean.settings.quantities import format_flux

_DEPTH_UNIT = "rad/m2"
#: Each map's field in `FaradayMaps`, its Stokes coordinate and its unit. None is the brightness's.
MAPS = {
    "rm": ("rm", "Plinear", _DEPTH_UNIT),
    "rm_error": ("rm_error", "Plinear", _DEPTH_UNIT),
    "rm_peak": ("peak", "Plinear", None),
    "rm_angle": ("angle", "Pangle", "deg"),
    "rm_angle_error": ("angle_error", "Pangle", "deg"),
}
TABLES = {"rmsf": "rmsf.txt", "components": "components.ecsv"}
#: RM-Tools finds the files of a cube by these names.
CUBES = {
    "fdf.real": "FDF_clean_real.fits",
    "fdf.imag": "FDF_clean_im.fits",
    "fdf.abs": "FDF_clean_tot.fits",
    "fdf.fwhm": "RMSF_FWHM.fits",
}
#: Takes a product's key, format, header and unit, and returns its `ImageWriter`.
Create = Callable[[str, str, Header, str], Any]


def endings(settings: Settings, suffix: str) -> dict[str, str]:
    """Return the end of each product's name, by its key in the summary."""
    if not (settings.faraday and settings.restoration):
        return {}
    return {key: key + suffix for key in MAPS} | TABLES | (CUBES if settings.faraday_cube else {})


def describe_faraday(account: Mapping[str, Any]) -> str:
    """Return a line for the log, from what `FaradayProducts.write` has returned."""
    low, high = account["range_rad_m2"]
    return (
        f"Faraday depths from {low:.0f} to {high:.0f} rad/m², resolved to "
        f"{account['resolution_rad_m2']:.3g}: {account['detected_pixels']} pixels are detected, "
        f"above {account['detection_nsigma']:.1f}σ (σ {format_flux(account['noise_jy'])})."
    )


def warnings_of(account: Mapping[str, Any]) -> list[str]:
    if not (count := account["pixels_outside_range"]):
        return []
    low, high = account["range_rad_m2"]
    return [
        f"{count} pixels are blank in the RM maps, since their source lies beyond the depths of "
        f"{low:.0f} to {high:.0f} rad/m². Its artefacts may pass for other sources. Widen "
        "`faraday_range`, or image narrower channels."
    ]


def _is_restored(record: Record) -> bool:
    own, common = (beams.from_record(record[key]) for key in ("beam", "restoring_beam"))
    return bool(own and common and beams.holds(common, own))


@dataclass
class FaradayProducts:
    observations: Observations
    records: Mapping[Plane, Record]
    read: ReadProduct
    #: Where the files go, by their keys.
    paths: Mapping[str, Path]
    create: Create

    def __post_init__(self) -> None:
        self._settings, self._header = self.observations.settings, self.observations.header
        planes = (record for plane, record in sorted(self.records.items()) if plane.stokes == "QU")
        self._cleaned = [record for record in planes if record["noise_jy"]]
        self._is_native = self._settings.restoring_beam.lower() == "native"

    @property
    def usable(self) -> list[Record]:
        """The channels that go into the maps. One that is left out of a common beam does not."""
        if self._is_native:
            return [record for record in self._cleaned if record["beam"]]
        is_common = self._settings.restoring_beam.lower() == "common"
        return [record for record in self._cleaned if not is_common or _is_restored(record)]

    def write(
        self, sky: SkyModel | None, format: str, brightness: str, storage: Storage
    ) -> dict[str, Any]:
        """Write every product, and return the summary's account of them."""
        records, settings = self.usable, self._settings
        channels = [self.observations.inputs.band_of(record["channel"]) for record in records]
        band, own = Band.of(channels, settings.faraday_range), self._mean_beam()
        beam = own if self._is_native else beams.from_record(records[0]["restoring_beam"])
        assert beam
        fit = self._cleaned[0].get("faraday") or {}
        # Channels whose noise is correlated give F more than follows from their own.
        predicted = sum(record["noise_jy"] ** -2 for record in self._cleaned) ** -0.5
        noise_excess = fit.get("noise_jy", predicted) / predicted
        noises = [
            record["noise_jy"] * smoothing_factor(record) * noise_excess for record in records
        ]
        maps = engine.map_depths(
            band,
            noises,
            self._restored(beams.to_pixels(beam, self._header)),
            beams.to_pixels(own if beams.holds(own, beam) else beam, self._header),
            with_cube=settings.faraday_cube,
            threads=settings.threads,
            storage=storage,
        )
        plane = self.observations.inputs.product_header().with_channels([0])
        plane = plane.with_frequencies([hz := SPEED_OF_LIGHT / math.sqrt(maps.reference)])
        for key, (name, stokes, unit) in MAPS.items():
            with self.create(key, format, plane.with_stokes((stokes,)), unit or brightness) as file:
                file.write(getattr(maps, name), 0, 0, beam=beam)
        columns = "depth (rad/m^2), real part, imaginary part"
        offsets = band.step * (np.arange(len(maps.rmsf)) - len(maps.rmsf) // 2)
        rmsf = np.column_stack([offsets, maps.rmsf.real, maps.rmsf.imag])
        np.savetxt(self.paths["rmsf"], rmsf, "%.7g", header=columns)
        listed = sky.referred_to(hz).components if sky else np.empty(0, COMPONENT)
        self._write_components(listed, maps.reference)
        if maps.cube is not None:
            self._write_cube(maps, beam, brightness, storage)
        return {
            "range_rad_m2": [band.depths[0], band.depths[-1]],
            "step_rad_m2": band.step,
            "resolution_rad_m2": maps.resolution,
            "reference_m2": maps.reference,
            "noise_jy": maps.noise,
            "detection_nsigma": maps.nsigma,
            "detected_pixels": np.count_nonzero(np.isfinite(maps.rm)),
            "pixels_outside_range": maps.outside,
            "components": len(listed),
            "channels": [record["channel"] for record in records],
            "beam": beams.to_record(beam),
        }

    def _mean_beam(self) -> Beam:
        """The Gaussian that curves at its peak as the weighted mean of the channels' beams does."""
        records = [record for record in self.usable if record["beam"]] or self.usable
        found = [
            beams.from_record(record["beam"] or record["restoring_beam"]) for record in records
        ]
        shapes = [beams.to_pixels(beam, self._header) for beam in found if beam]
        curvatures = np.linalg.inv([[[one.xx, one.xy], [one.xy, one.yy]] for one in shapes])
        weights = [record["noise_jy"] ** -2 for record in records]
        (xx, xy), (_, yy) = np.linalg.inv(np.average(curvatures, axis=0, weights=weights))
        return beams.to_sky(Gaussian(float(xx), float(yy), float(xy)), self._header)

    def _restored(self, beam: Gaussian) -> Iterator[RestoredChannel]:
        """At native beams the residual is not smoothed, which would cost faint sources."""
        for record in self.usable:
            plane = Plane(record["channel"], "QU")
            model = self.read("model", plane)
            model = engine.restore(model, np.zeros_like(model), beam, self._settings.threads)
            if self._is_native:
                image = model + self.read("residual", plane)
            else:
                image = self.read("image", plane)
            shape = noise_map(self.observations, record, self.read) / record["noise_jy"]
            if (gain := self.observations.correction(plane)) is not None:
                with np.errstate(invalid="ignore"):
                    model, image, shape = model / gain, image / gain, shape / gain
            yield RestoredChannel(model, image, shape)

    def _write_components(self, components: Array, reference: float) -> None:
        from astropy.table import Table

        header = self._header
        flux = components["flux"]
        longitude, latitude = header.wcs.pixel_to_world_values(components["x"], components["y"])
        cell = 3600 * math.sqrt(abs(np.linalg.det(header.pixel_matrix)))
        names = [ctype.partition("-")[0].lower() for ctype in header.sky.ctypes()]
        table = Table(
            [
                *(components[name] for name in "xy"),
                longitude,
                latitude,
                components["fwhm"] * cell,
                components["depth"],
                *(part.astype(np.float32) for part in (flux.real, flux.imag)),
            ],
            names=["x", "y", *names, "fwhm", "depth", "q", "u"],
            units=["pix", "pix", "deg", "deg", "arcsec", _DEPTH_UNIT, "Jy", "Jy"],
            meta={"reference_m2": reference, "first_pixel": 0},
        )
        table[np.argsort(-np.abs(flux), kind="stable")].write(self.paths["components"])

    def _write_cube(self, maps: FaradayMaps, beam: Beam, brightness: str, storage: Storage) -> None:
        from astropy.io import fits

        assert maps.cube is not None
        header, step = self._header, float(maps.depths[1] - maps.depths[0])
        sky = Axis("x", header.shape[1]), Axis("y", header.shape[0])
        depth = Axis("channel", len(maps.depths), "FDEP", maps.depths[0], 0.0, step, "rad/m^2")
        flat = Header(sky, header.sky, provenance=header.provenance, history=header.history)
        parts: dict[str, Any] = {"fdf.real": np.real, "fdf.imag": np.imag, "fdf.abs": np.abs}
        with ExitStack() as stack:
            like = replace(flat, axes=(*sky, depth))
            files = [
                stack.enter_context(self.create(key, "fits", like, brightness)) for key in parts
            ]
            for index, spectrum in enumerate(maps.cube):
                for file, part in zip(files, parts.values(), strict=True):
                    file.write(part(spectrum), index, 0, beam=beam)
                storage.release()
        with self.create("fdf.fwhm", "fits", flat, _DEPTH_UNIT) as file:
            file.write(np.full(header.shape, maps.resolution), 0, 0)
        for key in parts:
            fits.setval(self.paths[key], "LAMSQ0", value=maps.reference, comment="m^2")
