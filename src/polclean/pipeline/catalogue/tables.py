"""Writing the catalogue as RMTable 1.3, its spectra as PolSpectra, and the sums in apertures."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from polclean.engine import Band
from polclean.engine.instrument.beam import FWHM_PER_SIGMA
from polclean.engine.interface import Array
from polclean.images import Beam
from polclean.pipeline import beams
from polclean.pipeline.catalogue import columns as measured
from polclean.pipeline.catalogue.columns import Columns, Total
from polclean.pipeline.catalogue.measuring import APERTURES, SOURCES
from polclean.pipeline.catalogue.sampling import Sampled
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.off_axis import flags
from polclean.pipeline.off_axis.patterns import Pattern
from polclean.pipeline.products.vectors import source_nsigma
from polclean.settings import Settings

#: RMTable's columns in its order, and then our own. Each has its unit, or else its blank.
_LAYOUT: dict[str, Any] = {
    **dict.fromkeys(["ra", "dec", "l", "b", "pos_err"], "deg"),
    **dict.fromkeys(["rm", "rm_err", "rm_width", "rm_width_err"], "rad.m-2"),
    **{"complex_flag": ["U"], "complex_test": [""], "rm_method": ["Unknown"]},
    **{"ionosphere": ["Unknown"], "Ncomp": [1], "stokesI": "Jy", "stokesI_err": "Jy"},
    **{"spectral_index": "", "spectral_index_err": "", "reffreq_I": "Hz"},
    **{"polint": "Jy", "polint_err": "Jy", "pol_bias": ["Unknown"], "flux_type": ["Peak"]},
    **{"aperture": "deg", "fracpol": "", "fracpol_err": ""},
    **{"polangle": "deg", "polangle_err": "deg", "reffreq_pol": "Hz"},
    **dict.fromkeys(["stokesQ", "stokesQ_err", "stokesU", "stokesU_err"], "Jy"),
    **{"derot_polangle": "deg", "derot_polangle_err": "deg", "stokesV": "Jy", "stokesV_err": "Jy"},
    **dict.fromkeys(["beam_maj", "beam_min", "beam_pa"], "deg"),
    **dict.fromkeys(["reffreq_beam", "minfreq", "maxfreq", "channelwidth"], "Hz"),
    **{"Nchan": [1], "rmsf_fwhm": "rad.m-2", "noise_chan": "Jy", "telescope": ["Unknown"]},
    **{"int_time": "s", "epoch": "d", "obs_interval": "d", "leakage": "", "beamdist": "deg"},
    **{name: [""] for name in ("catalog_name", "dataref", "cat_id", "type", "notes")},
    **{"source_number": [0], "island": [0], "x": "pix", "y": "pix"},
    **{"total_flux": "Jy", "total_flux_err": "Jy"},
    **dict.fromkeys(["size_maj", "size_min", "size_pa", "size_err"], "deg"),
    **{"polint_limit": "Jy", "fracpol_limit": "", "sigma_add": "", "leakage_flag": [False]},
}
_OF_SOURCES = ("pos_err", "island", "total_flux", "size_", "flux_type")
#: In pixels. No place is known better than this.
_BEST_PLACE = 0.01


def endings(settings: Settings) -> dict[str, str]:
    names = ["catalogue.fits", "spectra.fits"] * settings.catalogue
    names += ["apertures.ecsv"] * bool(settings.apertures)
    return {name.partition(".")[0]: name for name in names}


@dataclass
class TableWriter:
    observations: Observations
    #: The leakage that was taken out, and the beam of the spectra.
    pattern: Pattern | None
    beam: Beam | None
    #: The frequency of Stokes I in the tables.
    reference: float
    paths: Mapping[str, Path]

    def write(self, of_i: dict[str, Array], of_p: dict[str, Array]) -> dict[str, Any]:
        """Return the summary's section."""
        account: dict[str, Any] = {}
        if sampled := Sampled.among(of_p, APERTURES):
            columns, _ = self._columns(Sampled.among(of_i, APERTURES), sampled)
            columns["aperture"] = np.sqrt(sampled.rows["spread"] * self._beam_area / math.pi)
            table = _table(columns, len(sampled.rows))
            table.remove_columns([name for name in _LAYOUT if name.startswith(_OF_SOURCES)])
            table.write(self.paths["apertures"])
        if sampled := Sampled.among(of_p, SOURCES):
            of_total = Sampled.among(of_i, SOURCES)
            columns, total = self._columns(of_total, sampled)
            order = self._order(columns, len(of_total.rows) if of_total else 0)
            columns = {
                name: np.broadcast_to(one, len(sampled.rows))[order]
                for name, one in (columns | self._shapes(sampled, total, columns)).items()
            }
            table = _table(columns, len(order))
            table.write(self.paths["catalogue"])
            _write_spectra(
                self.paths["spectra"],
                table,
                sampled[order],
                total.values[:, order],
                total.sigma[:, order],
            )
            account = {"sources": len(table), "polarised": np.isfinite(columns["polint"]).sum()}
            account["with_rm"] = np.isfinite(columns.get("rm", [])).sum()
            account["complex"] = np.count_nonzero(table["complex_flag"] == "Y")
        return account

    def _order(self, columns: Columns, in_total: int) -> Array:
        """The brightest first. One that only P has must stand out of a whole image of noise."""
        with np.errstate(all="ignore"):
            is_kept = (
                columns["polint"]
                > source_nsigma(self.observations.header.shape) * columns["polint_err"]
            )
        is_kept[:in_total] = True
        order = np.lexsort([-np.nan_to_num(columns[name]) for name in ("polint", "stokesI")])
        return order[is_kept[order]]

    @property
    def _beam_area(self) -> float:
        assert self.beam
        return math.pi / math.log(16) * self.beam.major * self.beam.minor

    def _columns(self, of_i: Sampled | None, of_p: Sampled) -> tuple[Columns, Total]:
        inputs, settings, beam = self.observations.inputs, self.observations.settings, self.beam
        (hz, widths), y, x = of_p.channels.T, of_p.rows["y"], of_p.rows["x"]
        channels = [(one, None if np.isnan(width) else width) for one, width in of_p.channels]
        band = Band.of(channels, inputs.depths(settings)) if len(hz) > 1 and len(y) else None
        middle = self.reference or 1e9
        columns, total = measured.of_total(of_i, of_p, self.reference, settings.pbcor)
        footprint, left, pattern = inputs.pointings(), np.zeros(len(y)), self.pattern
        may_leak = flags.envelope(footprint, y, x, middle)
        is_raw = np.isnan(pattern.at(y, x, middle)) if pattern else np.ones(len(y), bool)
        left = pattern.error_at(y, x, middle) if pattern else left
        columns |= measured.of_polarisation(of_p, total, band, left)
        is_suspect = is_raw & (columns["fracpol"] < may_leak)
        if band:
            resolution = math.sqrt(math.log(4)) / band.squares.std()
            is_suspect &= flags.are_unrotated(columns["rm"], resolution)
            columns |= _given(
                rmsf_fwhm=resolution, complex_test="Sigma_add", pol_bias="2012PASA...29..214G"
            )
            columns |= _given(rm_method="Faraday Synthesis" if settings.faraday else "RM Synthesis")
        provenance, has_data = inputs.header.provenance, np.isfinite(of_p.sigma)
        noises = np.ma.array(of_p.sigma / of_p.gains, mask=~has_data)
        assert beam
        return columns | self._places(y, x) | _given(
            leakage=np.where(is_raw, may_leak, left),
            leakage_flag=is_suspect,
            beamdist=np.min([np.abs(aim.offsets(y, x)) for aim in footprint.aims], axis=0) / 60,
            beam_maj=beam.major,
            beam_min=beam.minor,
            beam_pa=beam.pa % 180,
            reffreq_beam=0.0,
            minfreq=np.fmin.reduce(np.where(has_data, hz[:, None], np.nan)),
            maxfreq=np.fmax.reduce(np.where(has_data, hz[:, None], np.nan)),
            channelwidth=np.median(widths),
            Nchan=has_data.sum(axis=0),
            noise_chan=np.ma.filled(np.ma.median(noises, axis=0), np.nan) if len(y) else np.nan,
            telescope=provenance.telescope.encode("ascii", "replace").decode() or "Unknown",
            epoch=provenance.mjd or np.nan,
        ), total

    def _places(self, y: Array, x: Array) -> Columns:
        header = self.observations.header
        if not (header.sky.longitude and len(y)):
            return {"x": x, "y": y}
        sky = header.wcs.pixel_to_world(x, y)
        icrs, galactic = sky.icrs, sky.galactic
        return {
            "x": x,
            "y": y,
            "ra": icrs.ra.deg,
            "dec": icrs.dec.deg,
            "l": galactic.l.deg,
            "b": galactic.b.deg,
        }

    def _shapes(self, sampled: Sampled, total: Total, columns: Columns) -> Columns:
        """The sizes are deconvolved FWHMs. The errors are those of a Gaussian fit (Condon 1997)."""
        rows, header, beam = sampled.rows, self.observations.header, self.beam
        assert beam
        matrix, width = header.pixel_matrix, math.sqrt(beam.major * beam.minor)
        moments = np.transpose([[rows["xx"], rows["xy"]], [rows["xy"], rows["yy"]]], (2, 0, 1))
        variances, axes = np.linalg.eigh(matrix @ np.nan_to_num(moments) @ matrix.T)
        minor, major = FWHM_PER_SIGMA * np.sqrt(variances.clip(0)).T + 0 * rows["xx"]
        with np.errstate(all="ignore"):
            noise = np.where(
                np.isnan(total.error), columns["polint_err"] / columns["polint"], total.error
            )
        seen = np.hypot(width, np.nan_to_num(major))
        cell = width / math.sqrt(math.prod(beams.to_pixels(beam, header).fwhm))
        # A size is known no better than the model can place a point.
        blur = 2 * seen**2 * noise + (FWHM_PER_SIGMA * cell) ** 2 * _BEST_PLACE
        return {
            "island": np.unique(rows["island"], return_inverse=True)[1] + 1,
            "pos_err": np.hypot(math.sqrt(2) * seen / FWHM_PER_SIGMA * noise, _BEST_PLACE * cell),
            "total_flux": columns["stokesI"] * rows["spread"],
            "total_flux_err": np.hypot(columns["stokesI_err"], columns["stokesI"] * noise)
            * rows["spread"],
            "size_maj": major,
            "size_min": minor,
            "size_pa": np.degrees(np.arctan2(*axes[:, :, 1].T)) % 180 + 0 * major,
            "size_err": np.sqrt(major**2 + blur) - major,
        }


def _given(**values: Any) -> Columns:
    return {name: np.asarray(value) for name, value in values.items()}


def _table(columns: Columns, count: int) -> Any:
    from astropy.table import Column, Table

    numbers = 1 + np.arange(count)
    columns = columns | {"source_number": numbers, "cat_id": numbers.astype("U12")}
    table = Table(meta={"VERSION": "1.3"})
    for name, unit in _LAYOUT.items():
        if isinstance(unit, str):
            values, kind = (
                columns.get(name, np.nan),
                "f8" if name in ("ra", "dec", "l", "b") else "f4",
            )
            table[name] = Column(np.broadcast_to(values, count), dtype=kind, unit=unit or None)
        else:
            values = np.broadcast_to(columns.get(name, np.array(unit[0])), count)
            table[name] = values.astype("i4") if values.dtype.kind == "i" else values
    return table


def _write_spectra(path: Path, table: Any, sampled: Sampled, total: Array, sigma: Array) -> None:
    """Each row has its own channels: those with data."""
    from astropy.io import fits

    gains, noise = sampled.gains, sampled.sigma / sampled.gains
    hz, widths = (one[:, None] + 0 * noise.real.clip(0, 1) for one in sampled.channels.T)
    spectra = {"freq": hz, "stokesI": total / gains, "stokesI_error": sigma / gains}
    for name, part in (("stokesQ", np.real), ("stokesU", np.imag)):
        spectra |= {name: part(sampled.values) / gains, f"{name}_error": noise}
    spectra["channel_width"], has_data = widths, np.isfinite(noise)
    single = ["source_number", "ra", "dec", "l", "b", "beam_maj", "beam_min", "beam_pa", "Nchan"]
    single += ["cat_id", "telescope", "epoch", "leakage", "flux_type"]
    columns = list(fits.table_to_hdu(table[single]).columns)
    for name, values in spectra.items():
        ragged = np.empty(len(table), object)
        for row in range(len(table)):
            ragged[row] = values[has_data[:, row], row].astype(float)
        unit = "Jy" if name.startswith("stokes") else "Hz"
        columns.append(fits.Column(name, "QD()", unit, array=ragged))
    fits.BinTableHDU.from_columns(columns).writeto(path)


def in_words(account: Mapping[str, Any]) -> str:
    count = account["sources"]
    words = (
        f"The catalogue has {count} source{'s' * (count != 1)}: {account['polarised']} polarised"
    )
    if account["with_rm"]:
        words += f", {account['with_rm']} with an RM, {account['complex']} Faraday-complex"
    return words + "."
