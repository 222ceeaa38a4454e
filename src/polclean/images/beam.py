"""The restoring beam, as headers hold it."""

import math
from dataclasses import dataclass
from typing import Any

# Writers that cannot leave out a flagged channel's beam give it a token size. The sharpest real
# beams, from space VLBI, are about 10 µas across.
_SMALLEST = 1.001e-6 / 3600


@dataclass(frozen=True)
class Beam:
    """An elliptical Gaussian: FWHM in degrees, and the angle from north through east in degrees."""

    major: float
    minor: float
    pa: float

    @classmethod
    def from_radio_beam(cls, beam: Any) -> "Beam":
        return cls(*(float(angle.to_value("deg")) for angle in (beam.major, beam.minor, beam.pa)))

    def to_radio_beam(self) -> Any:
        import radio_beam
        from astropy.units import deg

        return radio_beam.Beam(self.major * deg, self.minor * deg, self.pa * deg)


def usable_beam(major: float, minor: float, pa: float) -> Beam | None:
    """Return the beam with its longer axis first, or None for the zeros and NaN that mean none."""
    major, minor, pa = float(major), float(minor), float(pa)
    if not (_SMALLEST < major < 360 and _SMALLEST < minor < 360 and math.isfinite(pa)):
        return None
    if minor > major:
        return Beam(minor, major, pa - 90 if pa > 0 else pa + 90)
    return Beam(major, minor, pa)
