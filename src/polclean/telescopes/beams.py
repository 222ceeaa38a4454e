"""Primary beams by name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polclean.errors import InputError
from polclean.telescopes.shapes import Array, Profile, cut, gaussian
from polclean.telescopes.table import ALIASES, APERTURE_ARRAYS, MODELS, OF_MIRIAD, VLBI, Model

#: Stands for a telescope of which nothing is known. Its beam is 1 everywhere.
UNKNOWN = "unknown"
_GAUSSIAN = re.compile(r"GAUS\( *(\d+\.?\d*(?:E[-+]?\d+)?) *\)")
#: So wide, in arcmin times GHz, that it is 1 in any image.
_UNBOUNDED = 1e9
#: ALMA's dishes are of 12 or of 7 m.
_SMALL_DISH = 9.0
_WAY_OUT = (
    f"Give `beam_model` (one of {', '.join(MODELS)}, VLBI, or GAUS(arcsec) for a Gaussian of that "
    "FWHM), or an image of the beam as `pb`."
)


class PrimaryBeam:
    """A model at one frequency."""

    def __init__(self, profiles: Sequence[Profile], hz: float) -> None:
        self._ghz = ghz = hz / 1e9
        self._own = own = min(profiles, key=lambda m: max(m.band[0] - ghz, ghz - m.band[1], 0))
        low, high = own.band
        edge = high if abs(ghz - high) < abs(ghz - low) else low
        self._next = next((m for m in profiles if m is not own and edge in m.band), None)
        #: In arcmin: beyond this, the beam is taken for zero.
        self.radius = own.radius / ghz

    @classmethod
    def of_miriad(cls, name: str, hz: float) -> "PrimaryBeam":
        """The beam that MIRIAD has under a name in a mostable."""
        if profiles := OF_MIRIAD.get(name.upper()):
            return cls(profiles, hz)
        if width := _gaussian_width(name, hz):
            return cls([gaussian(width)], hz)
        raise InputError(
            f"its primary beam {name!r} is unknown; make the mosaic with a pbtype of GAUS(arcsec) "
            f"or one of {', '.join(sorted(OF_MIRIAD))}"
        )

    def __call__(self, distances: list[Array]) -> Array:
        """Return the beam at distances in arcmin, averaged over the centres of a moving dish."""
        rhos = [distance * self._ghz for distance in distances]
        if self._next is None:
            return self._own(rhos)
        own, other = sum(self._own.band) / 2, sum(self._next.band) / 2
        share = (self._ghz - own) / (other - own)
        return cut((1 - share) * self._own(rhos) + share * self._next(rhos), self._own.cutoff)


@dataclass(frozen=True)
class Dish:
    """A telescope's beam in an observation. It holds only names, so it can be sent to a worker."""

    name: str
    #: The lowest and the highest frequency, in Hz. They tell receivers apart whose bands overlap.
    band: tuple[float, float]

    @classmethod
    def of(
        cls, name: str, hz: Array, diameters: Sequence[float] = (), is_given: bool = False
    ) -> "Dish":
        """`name` is a file's for its telescope, unless it `is_given` by the user."""
        key = name.strip().upper()
        key = ALIASES.get(key) or next((one for one in MODELS if one.upper() == key), key)
        if key == "ALMA" and not is_given and len(diameters) and min(diameters) < _SMALL_DISH:
            if max(diameters) > _SMALL_DISH:
                raise InputError(
                    "has dishes of both 7 and 12 m, whose beams differ. Split it by array, and "
                    "give both files; or choose ALMA or ACA as `beam_model`."
                )
            key = "ACA"
        dish = cls("VLBI" if key in VLBI else key, (float(hz.min()), float(hz.max())))
        if key.startswith(APERTURE_ARRAYS):
            raise InputError(
                f"is from {key}, an aperture array, whose beam changes as the sky turns. Give an "
                "image of its mean as `pb`, or use `polclean wsclean` with -apply-primary-beam."
            )
        if not dish._models:
            whose = f"is from {name[:40]!r}" if key else "does not name its telescope"
            whose = f"is to have the beam {name[:40]!r}" if is_given else whose
            raise InputError(f"{whose}, for which there is no model of the beam. {_WAY_OUT}")
        ranges = sorted(one for model in dish._models for one in model.ranges)
        is_held = np.any([(hz >= low * 1e9) & (hz <= high * 1e9) for low, high in ranges], axis=0)
        if not is_held.all():
            raise InputError(
                f"has data at {hz[~is_held][0] / 1e6:.6g} MHz, and the beam of {dish.name} is "
                f"known for {', '.join(f'{low:g} to {high:g}' for low, high in ranges)} GHz. "
                f"Leave those channels out. Or g{_WAY_OUT[1:]}"
            )
        return dish

    def __getstate__(self) -> dict[str, object]:
        return {"name": self.name, "band": self.band}

    @property
    def is_unbounded(self) -> bool:
        return self.name in ("VLBI", UNKNOWN)

    @property
    def source(self) -> str:
        return " and ".join(dict.fromkeys(self._model(hz).source for hz in self.band))

    @property
    def radius(self) -> float:
        """In arcmin: beyond this, the beam is zero at all frequencies."""
        return self.at(self.band[0]).radius

    def at(self, hz: float) -> PrimaryBeam:
        return PrimaryBeam(self._model(hz).profiles, hz)

    def falls_to(self, level: float, hz: float) -> float:
        """The distance in arcmin at which the beam first falls to this level."""
        beam = self.at(hz)
        distances = np.linspace(0, beam.radius, 1000)
        return float(distances[np.argmax(np.append(beam([distances[:-1]]) <= level, True))])

    def _model(self, hz: float) -> Model:
        def beyond(model: Model, hz: float) -> float:
            return min(max(low - hz / 1e9, hz / 1e9 - high, 0) for low, high in model.ranges)

        return min(
            self._models, key=lambda m: (beyond(m, hz), sum(beyond(m, x) for x in self.band))
        )

    @cached_property
    def _models(self) -> list[Model]:
        if self.is_unbounded:
            return [Model("1 everywhere", [Profile((0, np.inf), np.ones_like, 0.0, _UNBOUNDED)])]
        if self.name in MODELS:
            return MODELS[self.name]
        if width := _gaussian_width(self.name, middle := sum(self.band) / 2):
            source = f"a Gaussian with that FWHM in arcsec at {middle / 1e6:.6g} MHz"
            return [Model(source, [gaussian(width, cutoff=1e-3)])]
        return [Model("MIRIAD's model", OF_MIRIAD[self.name])] if self.name in OF_MIRIAD else []


def _gaussian_width(name: str, hz: float) -> float | None:
    """The FWHM of GAUS(arcsec), in arcmin times GHz."""
    match = _GAUSSIAN.fullmatch(name.upper())
    return width if match and 1e-3 < (width := float(match[1]) / 60 * hz / 1e9) < 1e6 else None
