"""`polclean simulate`: an observation and its true sky, as images and visibilities on disk."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polclean import __version__
from polclean.diagnostics.memory import require_memory
from polclean.diagnostics.outputs import SIMULATED, staged
from polclean.diagnostics.simulate.imager import Imager, choose_cell, cut_psf, observe
from polclean.diagnostics.simulate.skies import SKIES, spectra
from polclean.diagnostics.simulate.tracks import TELESCOPES, baselines, hour_angles, uv_tracks
from polclean.diagnostics.simulate.visibility_files import (
    Setup,
    write_measurement_set,
    write_uvfits,
)
from polclean.engine import fit_beam
from polclean.engine.interface import Array
from polclean.errors import InputError
from polclean.images import Header, create_image
from polclean.pipeline import beams
from polclean.settings.diagnostics import SimulationSettings
from polclean.telescopes.beams import Dish
from polclean.visibilities import Grid
from polclean.visibilities.gridding import Gridder
from polclean.visibilities.rows import SPEED_OF_LIGHT, Rows
from polclean.visibilities.stokes import replace_stokes

_RIGHT_ASCENSION = 150.0
#: A channel is sampled at this fractional spacing, and at no more frequencies than this.
_FREQUENCY_STEP, _MOST_FREQUENCIES = 0.025, 16
_BYTES_PER_PIXEL = 450
#: The dirty image has tclean's name for it, so that `polclean run --image OUT` finds it.
_TOGETHER = {"image": "residual", "sky": "sky", "psf": "psf"}
_SEPARATE = {"q": "q.dirty", "u": "u.dirty", "q.sky": "q.sky", "u.sky": "u.sky", "psf": "psf"}
#: With `spectra`: the truth in the middle of the band, by role, with its Stokes planes and unit.
_TRUTH = {
    "reference.sky": (("I", "Q", "U"), "Jy/pixel"),
    "reference.alpha": (("I",), ""),
    "reference.rm": (("Plinear",), "rad/m2"),
}
#: The rms of the rotation measure over the sky, as a part of its mean.
_SCREEN = 0.5
_RECORD = "simulation.json"
_WRITERS = {"uvfits": write_uvfits, "ms": write_measurement_set}
#: Noon on 1 January 2020, in seconds since MJD 0.
_TRANSIT = 58849.5 * 86400
_BYTES_PER_SAMPLE = 400


def simulate(**keywords: Any) -> dict[str, Any]:
    """Write a simulated observation, and return what OUT.simulation.json says of it.

    The keywords are the options of ``polclean simulate``, with underscores.
    """
    settings = _complete(SimulationSettings.from_keywords(keywords))
    out = Path(settings.out or "").absolute()
    suffix = ".fits" if settings.format == "fits" else ""
    endings = _SEPARATE if settings.separate else _TOGETHER
    names = {role: f"{out.name}.{ending}{suffix}" for role, ending in endings.items()}
    with staged(out, _all_names(out.name), settings.overwrite) as folder:
        simulation = _Simulation(settings)
        _write_images(simulation, {role: folder / name for role, name in names.items()})
        if settings.spectra:
            names |= {role: f"{out.name}.{role}{suffix}" for role in _TRUTH}
            _write_truth(simulation, {role: folder / names[role] for role in _TRUTH})
        if settings.visibilities:
            names["vis"] = f"{out.name}.{settings.visibilities}"
            write = _WRITERS[settings.visibilities]
            write(folder / names["vis"], simulation.setup(), [simulation.rows()])
        record = {
            "program": f"{SIMULATED} {__version__}",
            "settings": settings.keywords(),
            "products": {role: str(out.parent / name) for role, name in names.items()},
            "noise_jy": settings.noise,
            "cell_arcsec": float(np.degrees(simulation.cell)) * 3600,
            "frequencies_hz": simulation.frequencies.tolist(),
        }
        (folder / f"{out.name}.{_RECORD}").write_text(json.dumps(record, indent=1) + "\n")
    return record


def _complete(settings: SimulationSettings) -> SimulationSettings:
    """Refuse what cannot be done, and fill in the defaults that depend on other settings."""
    if not settings.out or settings.out.endswith("/") or Path(settings.out).name in ("", ".."):
        raise InputError("out must be the prefix of the files, such as sim or data/sim.")
    for name in ("primary_beam", "leakage"):
        if getattr(settings, name) is not None and not settings.spectra:
            raise InputError(f"{name} needs spectra, since the beam changes across the band.")
    need = _BYTES_PER_PIXEL * settings.size**2
    require_memory(need, f"size {settings.size}", "Choose a smaller size.")
    telescope = TELESCOPES[settings.telescope]
    usual = {
        "declination": telescope.declination,
        "frequency": telescope.frequency,
        "separate": settings.format == "miriad",
    }
    unset: dict[str, Any] = {k: v for k, v in usual.items() if getattr(settings, k) is None}
    return replace(settings, **unset)


def _all_names(stem: str) -> list[str]:
    endings = dict.fromkeys([*_TOGETHER.values(), *_SEPARATE.values(), *_TRUTH])
    images = [f"{stem}.{ending}{suffix}" for ending in endings for suffix in (".fits", "")]
    return [*images, *(f"{stem}.{ending}" for ending in (*_WRITERS, _RECORD))]


class _Simulation:
    def __init__(self, settings: SimulationSettings) -> None:
        assert settings.frequency is not None and settings.declination is not None
        self.settings, self.declination = settings, settings.declination
        self._width = settings.frequency * settings.bandwidth / settings.channels
        offsets = np.arange(settings.channels) - (settings.channels - 1) / 2
        self.frequencies = settings.frequency + self._width * offsets
        self._robust = settings.robust if settings.weighting == "briggs" else None
        self.cell = choose_cell(
            self._tracks(self.frequencies[-1]),
            settings.size,
            self._robust,
            settings.pixels_per_beam,
        )
        if self.cell * settings.size > 0.5:
            raise InputError(
                f"The field would be {np.degrees(self.cell * settings.size):.0f}° across, "
                "too wide to be flat. Choose a smaller size or a higher frequency."
            )
        middle = self._imager(self.frequencies[settings.channels // 2])
        beam = float(np.sqrt(np.prod(middle.beam_axes())))
        sky = SKIES[settings.sky](settings.size, beam, np.random.default_rng([settings.seed, 0]))
        self._sky = sky * (settings.snr * settings.noise / np.abs(observe(sky, middle.psf())).max())
        self._index, screen = spectra(
            settings.size, beam, np.random.default_rng([settings.seed, 3])
        )
        self.depths = settings.rotation_measure * (1 + _SCREEN * screen)
        #: The primary beam in the middle of the band is exp(−this).
        self._fall = np.zeros(sky.shape)
        if settings.primary_beam:
            radius = np.hypot(*(np.indices(sky.shape) - settings.size // 2)) / settings.size
            self._fall = 4 * np.log(2) * (radius / settings.primary_beam) ** 2

    @property
    def apparent_index(self) -> Array:
        return self._index - 2 * self._fall

    def sky(self, hz: float, width: float = 0.0) -> tuple[Array, Array]:
        """Return I and P with their spectra, as a channel sees them through the primary beam."""
        ratio, square = hz / float(self.frequencies.mean()), (SPEED_OF_LIGHT / hz) ** 2
        sky = self._sky * ratio**self._index * np.exp(-self._fall * ratio**2)
        loss = np.sinc(self.depths * 2 * square * width / hz / np.pi)
        total, p = 3 * np.abs(sky), sky * np.exp(2j * self.depths * square) * loss
        if (leakage := self.settings.leakage) is None:
            return total, p
        dish = Dish.of(self.settings.telescope, self.frequencies)
        y, x = (np.indices(sky.shape) - len(sky) // 2) * (np.degrees(self.cell) * 60)
        beam, z = dish.at(hz)([np.hypot(y, x)]), (y - 1j * x) / dish.falls_to(0.5, hz)
        return beam * total, beam * (p + leakage * z**2 * total)

    def header(self, size: int, stokes: tuple[str, ...]) -> Header:
        centre = (_RIGHT_ASCENSION, self.declination)
        cell = float(np.degrees(self.cell))
        return Header.simple((size, size), cell, centre, self.frequencies.tolist(), stokes)

    def channels(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each channel's true sky, dirty image and PSF."""
        settings = self.settings
        for channel, frequency in enumerate(self.frequencies):
            imager = self._imager(frequency)
            sky, psf = self._sky * self._rotation(frequency), imager.psf()
            if settings.spectra:
                sky = self.sky(frequency)[1]
            rng = np.random.default_rng([settings.seed, 1, channel])
            dirty = observe(sky, psf) + imager.complex_noise(settings.noise, rng)
            yield sky, dirty, cut_psf(psf, settings.size) if settings.cut_psf else psf

    def setup(self) -> Setup:
        telescope, centre = (
            TELESCOPES[self.settings.telescope],
            (_RIGHT_ASCENSION, self.declination),
        )
        name, width = (
            self.settings.telescope.upper(),
            self._width / self._parts(self.frequencies[0]),
        )
        return Setup(name, telescope.positions, telescope.diameter, SIMULATED, centre, width)

    def rows(self) -> Rows:
        """Observe the sky again, with the w term. Its total intensity is 3 |P|."""
        settings, telescope = self.settings, TELESCOPES[self.settings.telescope]
        tracks = baselines(telescope, self._hours, self.declination)
        uvw, antennas, hours = (column[np.argsort(tracks[2], kind="stable")] for column in tracks)
        parts = self._parts(self.frequencies[0])
        hz = np.concatenate([self._spread(centre, parts) for centre in self.frequencies])
        need = _BYTES_PER_SAMPLE * len(uvw) * len(hz)
        require_memory(need, "this set of visibilities", "Choose fewer channels or hours.")
        gridder = Gridder(Grid((settings.size, settings.size), self.cell))

        def predict(channels: Array, total: Array, p: Array) -> list[Array]:
            return [gridder.predict(uvw, channels, one, 1e-9) for one in (total, p.real, p.imag)]

        if settings.spectra:
            each = [predict(one, *self.sky(one[0], self._width / parts)) for one in hz[:, None]]
            (i, q, u), turn = np.concatenate(each, axis=-1), np.ones(len(hz))
        else:
            i, q, u = predict(hz, 3 * np.abs(self._sky), self._sky)
            turn = np.repeat(self._rotation(self.frequencies), parts)
        data = np.zeros((*q.shape, 4), complex)
        stokes = {"I": i, "Q": q * turn.real - u * turn.imag, "U": q * turn.imag + u * turn.real}
        replace_stokes(data, telescope.correlations, stokes)
        if settings.phase_errors:
            times = np.unique(hours, return_inverse=True)[1]
            shape, rms = (times.max() + 1, antennas.max() + 1), np.radians(settings.phase_errors)
            phases = np.random.default_rng([settings.seed, 4]).normal(0, rms, shape)
            data *= np.exp(1j * np.diff(phases[times[:, None], antennas]))[..., None]
        # A Stokes visibility is the mean of two correlations.
        variances = [
            2 / np.sum(self._imager(centre, parts).weights ** 2) for centre in self.frequencies
        ]
        sigma = settings.noise * np.repeat(np.sqrt(variances), parts)[:, None]
        rng = np.random.default_rng([settings.seed, 2])
        data += sigma * rng.standard_normal((*q.shape, 8)).view(complex)
        weights, flags = np.ones(data.shape), np.zeros(data.shape, bool)
        time = _TRANSIT + 3600 * hours
        return Rows(uvw, time, antennas, hz, telescope.correlations, data, weights, flags)

    def _rotation(self, frequency: float | Array) -> Any:
        return np.exp(2j * self.settings.rotation_measure * (SPEED_OF_LIGHT / frequency) ** 2)

    @property
    def _hours(self) -> Array:
        return hour_angles(self.settings.hours, self.settings.scans or 0)

    def _parts(self, frequency: float) -> int:
        return min(int(np.ceil(self._width / frequency / _FREQUENCY_STEP)), _MOST_FREQUENCIES)

    def _spread(self, frequency: float, parts: int) -> Array:
        return frequency + self._width * ((np.arange(parts) + 0.5) / parts - 0.5)

    def _tracks(self, frequency: float, parts: int | None = None) -> Array:
        band = self._spread(frequency, parts or self._parts(frequency))
        return uv_tracks(TELESCOPES[self.settings.telescope], self._hours, self.declination, band)

    def _imager(self, frequency: float, parts: int | None = None) -> Imager:
        return Imager.of(
            self._tracks(frequency, parts), self.cell, self.settings.size, self._robust
        )


def _history(settings: SimulationSettings) -> list[str]:
    return [f"{SIMULATED} {__version__}: not a real observation"] + [
        f"{SIMULATED}: {name} = {value}"
        for name, value in settings.keywords().items()
        if value is not None and settings.declaration(name).group != "output"
    ]


def _write_truth(simulation: _Simulation, paths: dict[str, Path]) -> None:
    settings, hz = simulation.settings, float(simulation.frequencies.mean())
    total, p = simulation.sky(hz)
    planes = [(total, p.real, p.imag), (simulation.apparent_index,), (simulation.depths,)]
    for (role, (stokes, unit)), images in zip(_TRUTH.items(), planes, strict=True):
        header = simulation.header(settings.size, stokes).with_channels([0]).with_frequencies([hz])
        with create_image(
            paths[role], settings.format, header, unit=unit, history=_history(settings)
        ) as file:
            for index, image in enumerate(images):
                file.write(image.astype(np.float32), 0, index)


def _write_images(simulation: _Simulation, paths: dict[str, Path]) -> None:
    settings, history = simulation.settings, _history(simulation.settings)
    psf_header = simulation.header(settings.size * (1 if settings.cut_psf else 2), ("Q",))
    with ExitStack() as stack:
        writers = {}
        for role, path in paths.items():
            header = psf_header if role == "psf" else simulation.header(settings.size, _held(role))
            unit = "" if role == "psf" else "Jy/pixel" if role.endswith("sky") else "Jy/beam"
            writer = create_image(path, settings.format, header, unit=unit, history=history)
            writers[role] = stack.enter_context(writer)
        for channel, (sky, dirty, psf) in enumerate(simulation.channels()):
            beam = beams.to_sky(fit_beam(psf), psf_header)
            for role, opened in writers.items():
                if role == "psf":
                    opened.write(psf.astype(np.float32), channel, beam=beam)
                    continue
                image, its_beam = (sky, None) if role.endswith("sky") else (dirty, beam)
                for index, name in enumerate(_held(role)):
                    part = image.real if name == "Q" else image.imag
                    opened.write(part.astype(np.float32), channel, index, beam=its_beam)


def _held(role: str) -> tuple[str, ...]:
    """The Stokes parameters in the image of this role."""
    return ("Q", "U") if role in _TOGETHER else (role[0].upper(),)
