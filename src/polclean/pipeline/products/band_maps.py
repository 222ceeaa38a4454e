"""The products of a fit with spectra: the RM maps, the spectral index, and the components."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from polclean import engine
from polclean.engine import Band, Storage
from polclean.engine.algorithms.spectral.indices import map_indices
from polclean.engine.interface import Array
from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.engine.sky.model import SkyModel
from polclean.images import Header
from polclean.images.axes import Axis
from polclean.pipeline import beams
from polclean.pipeline.catalogue import depolarisation, measuring
from polclean.pipeline.inputs import component_tables
from polclean.pipeline.off_axis import leakage_maps
from polclean.pipeline.products import vectors
from polclean.pipeline.products.cleaned_band import CleanedBand
from polclean.pipeline.products.records import BandMaps, strict
from polclean.settings import Settings
from polclean.settings.quantities import format_flux

_DEPTH_UNIT = "rad/m2"
#: So many of an ambiguous source's depths are named.
_RIVALS = 4
#: Each map's Stokes coordinate and its unit. None is the brightness's.
MAPS = {
    "rm": ("Plinear", _DEPTH_UNIT),
    "rm_error": ("Plinear", _DEPTH_UNIT),
    "rm_peak": ("Plinear", None),
    "rm_angle": ("Pangle", "deg"),
    "rm_angle_error": ("Pangle", "deg"),
}
#: With `maps` that have the fraction.
FRACTION_MAPS = {
    **dict.fromkeys(("rm_fraction", "rm_fraction_error"), ("PFlinear", "")),
    **dict.fromkeys(("rm_dispersion", "rm_dispersion_error"), ("Plinear", _DEPTH_UNIT)),
}
#: In degrees. A derotated angle with a larger error gets no vector.
MOST_ANGLE_ERROR = 15.0
TOTAL_MAPS = {"total": ("I", None), "alpha": ("I", ""), "alpha_error": ("I", "")}
#: RM-Tools finds the files of a cube by these names.
CUBES = {
    "fdf.real": "FDF_clean_real.fits",
    "fdf.imag": "FDF_clean_im.fits",
    "fdf.abs": "FDF_clean_tot.fits",
    "fdf.fwhm": "RMSF_FWHM.fits",
}
#: The summary's section for the maps of each.
SECTIONS = {"QU": "faraday", "I": "total_intensity"}
#: Takes a product's key, format, header and unit, and returns its `ImageWriter`.
Create = Callable[[str, str, Header, str], Any]


def endings(settings: Settings, suffix: str) -> dict[str, str]:
    """Return the end of each product's name, by its key in the summary."""
    if not settings.faraday:
        return {}
    own = (key for stokes, key in component_tables.KEYS.items() if stokes in settings.stokes)
    tables = {key: key + component_tables.ENDING for key in own}
    if not settings.restoration:
        return tables
    keys = *MAPS, *(TOTAL_MAPS if "I" in settings.stokes else ()), leakage_maps.FLAG
    images = {
        key: key + suffix for key in (*keys, *(FRACTION_MAPS if _maps_fraction(settings) else ()))
    }
    images |= {"rm_vectors": "rm_vectors.reg"} if "vectors" in settings.wanted_maps else {}
    return images | {"rmsf": "rmsf.txt"} | tables | (CUBES if settings.faraday_cube else {})


def measure(
    band: CleanedBand,
    stokes: str,
    sky: SkyModel | None,
    settings: Settings,
    header: Header,
    storage: Storage,
    of_total: BandMaps | None = None,
) -> BandMaps | None:
    """Make the maps of P or of I, and read the tables' spectra. Those of I lack "total"."""
    found = None
    if stokes == "QU" and settings.faraday:
        found = _of_depths(band, settings, header, storage)
        if of_total and "alpha" in of_total.arrays and _maps_fraction(settings):
            found.arrays |= depolarisation.measure(band, found, of_total)
    elif stokes == "I" and sky:
        logs = np.log(np.array([hz for hz, _ in band.channels], float) / sky.reference)
        maps = map_indices(logs, band.noises, band.restored(), storage)
        account = {"reference_hz": sky.reference, "noise_jy": maps.noise}
        account["detected_pixels"] = int(np.isfinite(maps.alpha).sum())
        found = BandMaps({key: one for key, one in vars(maps).items() if key != "noise"}, account)
    if stokes not in SECTIONS:
        return None
    known = of_total.arrays if of_total else {}
    spectra = measuring.measure(band, stokes, settings, header, found, known)
    found = found or BandMaps({}, {})
    found.arrays |= spectra
    found.account |= {"channels": band.numbers, "beam": beams.to_record(band.beam)}
    return replace(found, account=strict(found.account))


def _maps_fraction(settings: Settings) -> bool:
    return "fraction" in settings.wanted_maps and "I" in settings.stokes


def reference_of(maps: BandMaps) -> float:
    """The frequency of their header, in Hz."""
    square = maps.account.get("reference_m2")
    return SPEED_OF_LIGHT / math.sqrt(square) if square else maps.account["reference_hz"]


def _of_depths(
    cleaned: CleanedBand, settings: Settings, header: Header, storage: Storage
) -> BandMaps:
    band = Band.of(cleaned.channels, settings.faraday_range)
    maps = engine.map_depths(
        band,
        cleaned.noises,
        cleaned.restored(),
        beams.to_pixels(cleaned.noise_beam, header),
        with_cube=settings.faraday_cube,
        at_reference=settings.pbcor,
        leakage=cleaned.leakage,
        threads=settings.threads,
        storage=storage,
    )
    images = maps.rm, maps.rm_error, maps.peak, maps.angle, maps.angle_error
    arrays = dict(zip(MAPS, images, strict=True)) | {"rmsf": maps.rmsf}
    account: dict[str, Any] = {
        "range_rad_m2": [band.depths[0], band.depths[-1]],
        "step_rad_m2": band.step,
        "resolution_rad_m2": maps.resolution,
        "reference_m2": maps.reference,
        "noise_jy": maps.noise,
        "detection_nsigma": maps.nsigma,
        "detected_pixels": np.count_nonzero(np.isfinite(maps.rm)),
        "pixels_outside_range": maps.outside,
    }
    if maps.beyond:
        account["brightest_outside"] = dict(
            zip(("y", "x", "depth_rad_m2"), maps.beyond, strict=True)
        )
    if (doubt := maps.ambiguous).count:
        (y, x), (nearest, *others) = doubt.brightest, doubt.depths
        half = max(min(abs(other - nearest) for other in others), maps.resolution) / 2
        account["ambiguous"] = {
            "pixels": doubt.count,
            "brightest": {
                "y": y,
                "x": x,
                "nsigma": doubt.height,
                "depths_rad_m2": doubt.depths[:_RIVALS],
            },
            "deciding_range_rad_m2": [nearest - half, nearest + half],
        }
    return BandMaps(arrays | ({} if maps.cube is None else {"cube": maps.cube}), account)


@dataclass
class BandWriter:
    #: That of the run's products, and of the brightness in them.
    header: Header
    brightness: str
    format: str
    #: Where the files go, by their keys.
    paths: Mapping[str, Path]
    create: Create
    #: From the components that were cleaned to those that are written.
    to_sky: Callable[[SkyModel], SkyModel]
    #: Sections for the summary, and what to tell the user.
    sections: dict[str, Any] = field(default_factory=dict)
    news: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def write(
        self, stokes: str, sky: SkyModel | None, maps: BandMaps | None, storage: Storage
    ) -> None:
        account = maps.account if maps else {}
        hz = reference_of(maps) if maps and maps.arrays.keys() & {"rm", "alpha"} else None
        if sky:
            sky, path = (
                sky.referred_to(hz or sky.reference),
                self.paths[component_tables.KEYS[stokes]],
            )
            component_tables.write(path, stokes, self.to_sky(sky), self.header)
        if not (maps and hz):
            return
        plane, beam = (
            self.header.with_channels([0]).with_frequencies([hz]),
            beams.from_record(account["beam"]),
        )
        layout = MAPS | FRACTION_MAPS if stokes == "QU" else TOTAL_MAPS
        for key, (kind, unit) in ((key, one) for key, one in layout.items() if key in maps.arrays):
            unit = self.brightness if unit is None else unit
            with self.create(key, self.format, plane.with_stokes((kind,)), unit) as file:
                file.write(maps.arrays[key], 0, 0, beam=beam)
        self.sections[SECTIONS[stokes]] = account | {
            "components": len(sky.components) if sky else 0
        }
        if stokes == "QU":
            self._write_depths(maps, storage)

    def _write_depths(self, maps: BandMaps, storage: Storage) -> None:
        account, rmsf = maps.account, maps.arrays["rmsf"]
        offsets = account["step_rad_m2"] * (np.arange(len(rmsf)) - len(rmsf) // 2)
        columns, names = (
            [offsets, rmsf.real, rmsf.imag],
            "depth (rad/m^2), real part, imaginary part",
        )
        np.savetxt(self.paths["rmsf"], np.column_stack(columns), "%.7g", header=names)
        if "rm_vectors" in self.paths:
            self._write_vectors(maps)
        if "cube" in maps.arrays:
            self._write_cube(maps.arrays["cube"], account, storage)
        low, high = account["range_rad_m2"]
        self.news.append(
            f"Faraday depths from {low:.0f} to {high:.0f} rad/m², resolved to "
            f"{account['resolution_rad_m2']:.3g}: {account['detected_pixels']} pixels are "
            f"detected, above {account['detection_nsigma']:.1f}σ "
            f"(σ {format_flux(account['noise_jy'])})."
        )
        if (doubt := account.get("ambiguous")) and (
            # A few at the faint rims of sources are no news.
            doubt["brightest"]["nsigma"] > 2 * account["detection_nsigma"]
            or doubt["pixels"] > account["detected_pixels"] / 2
        ):
            source, ends = doubt["brightest"], map(round, doubt["deciding_range_rad_m2"])
            depths = " or ".join(f"{depth:.0f}" for depth in source["depths_rad_m2"])
            self.warnings.append(
                f"{doubt['pixels']} pixels have no RM, since it is ambiguous: gaps in the band "
                "give the RMSF sidelobes that the data cannot tell from its peak. The brightest, "
                f"at x = {source['x']}, y = {source['y']}, could be near {depths} rad/m². If you "
                f"know that it is the first, `faraday_range={','.join(map(str, ends))}` decides."
            )
        if source := account.get("brightest_outside"):
            self.warnings.append(
                f"{account['pixels_outside_range']} pixels are blank in the RM maps, since their "
                f"source lies beyond the depths of {low:.0f} to {high:.0f} rad/m². The brightest "
                f"is at x = {source['x']}, y = {source['y']}, near {source['depth_rad_m2']:.0f} "
                "rad/m². Its P is too low, and its artefacts may pass for other sources. Widen "
                "`faraday_range`, or image narrower channels."
            )

    def _write_vectors(self, maps: BandMaps) -> None:
        arrays, beam = maps.arrays, beams.from_record(maps.account["beam"])
        assert beam
        above = arrays["rm_angle_error"] < MOST_ANGLE_ERROR
        image = np.nan_to_num(arrays["rm_peak"] * np.exp(2j * np.radians(arrays["rm_angle"])))
        step = vectors.spacing(above, beams.to_pixels(beam, self.header).fwhm[1])
        ends = vectors.lines(image, above, self.header, step, "magnetic")
        remark = "polclean: magnetic field, corrected for Faraday rotation"
        self.paths["rm_vectors"].write_text(vectors.region_text(ends, self.header, 0, remark))

    def _write_cube(self, cube: Array, account: Mapping[str, Any], storage: Storage) -> None:
        from astropy.io import fits

        header, beam = self.header, beams.from_record(account["beam"])
        sky = Axis("x", header.shape[1]), Axis("y", header.shape[0])
        first, step = account["range_rad_m2"][0], account["step_rad_m2"]
        depth = Axis("channel", len(cube), "FDEP", first, 0.0, step, "rad/m^2")
        flat = Header(sky, header.sky, provenance=header.provenance, history=header.history)
        parts: dict[str, Any] = {"fdf.real": np.real, "fdf.imag": np.imag, "fdf.abs": np.abs}
        with ExitStack() as stack:
            like = replace(flat, axes=(*sky, depth))
            files = [
                stack.enter_context(self.create(key, "fits", like, self.brightness))
                for key in parts
            ]
            for index, spectrum in enumerate(cube):
                for file, part in zip(files, parts.values(), strict=True):
                    file.write(part(spectrum), index, 0, beam=beam)
                storage.release()
        with self.create("fdf.fwhm", "fits", flat, _DEPTH_UNIT) as file:
            file.write(np.full(header.shape, account["resolution_rad_m2"]), 0, 0)
        for key in parts:
            fits.setval(self.paths[key], "LAMSQ0", value=account["reference_m2"], comment="m^2")
