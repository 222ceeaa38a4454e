"""Antenna layouts, and the uv tracks that the Earth's rotation gives them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polclean.engine.interface import Array
from polclean.errors import InputError
from polclean.visibilities.rows import SPEED_OF_LIGHT

_EARTH_RADIUS = 6.371e6
_LOWEST_ELEVATION = np.radians(12)
_ATCA_STATION_STEP = 15.306


@dataclass(frozen=True)
class Telescope:
    """An interferometer, on a spherical Earth."""

    #: [antenna, 3] in metres from the Earth's centre: x towards the array's meridian, y towards
    #: the east, z towards the north pole.
    positions: Array
    #: A declination that it sees well, in degrees.
    declination: float
    #: A frequency at which it is often used, in Hz.
    frequency: float
    #: Of a dish, in metres.
    diameter: float = 25.0
    correlations: tuple[str, ...] = ("RR", "RL", "LR", "LL")


def connected(latitude: float, east: Array, north: Array) -> Array:
    """`Telescope.positions` of antennas that lie so many metres from the array's centre."""
    sin, cos = np.sin(np.radians(latitude)), np.cos(np.radians(latitude))
    return np.stack([_EARTH_RADIUS * cos - north * sin, east, _EARTH_RADIUS * sin + north * cos], 1)


def _east_west(stations: Sequence[int]) -> Telescope:
    east = -_ATCA_STATION_STEP * np.array(stations, float)
    positions = connected(-30.3, east, np.zeros_like(east))
    return Telescope(positions, -55.0, 2.1e9, 22.0, ("XX", "XY", "YX", "YY"))


def _wye(arm_length: float) -> Telescope:
    radii = arm_length * (np.arange(1, 10) / 9) ** 1.716
    azimuths = np.radians([355, 115, 236])
    east, north = np.outer(np.sin(azimuths), radii), np.outer(np.cos(azimuths), radii)
    return Telescope(connected(34.1, east.ravel(), north.ravel()), 40.0, 1.5e9)


def _continental() -> Telescope:
    latitude = np.radians([17.8, 42.9, 41.8, 30.6, 35.8, 34.3, 32.0, 37.2, 48.1, 19.8])
    west = np.array([64.6, 72.0, 91.6, 103.9, 106.2, 108.1, 111.6, 118.3, 119.7, 155.5])
    east = np.radians(west.mean() - west)
    directions = [np.cos(latitude) * np.cos(east), np.cos(latitude) * np.sin(east)]
    return Telescope(_EARTH_RADIUS * np.stack([*directions, np.sin(latitude)], 1), 40.0, 15e9)


#: Layouts after the ATCA (6 antennas on a 6 km east-west line), the VLA (27 in a Y with 2 km
#: arms) and the VLBA (10 across a continent).
TELESCOPES = {
    "atca": _east_west([4, 45, 102, 173, 195, 392]),
    "vla": _wye(1950.0),
    "vlbi": _continental(),
}


def hour_angles(hours: float, scans: int = 0, centre: float = 0.0) -> Array:
    """Return sample times in hours: one track, or that many ten-minute scans spread over it."""
    if scans:
        middles = np.linspace(-hours / 2, hours / 2, scans) if scans > 1 else np.zeros(1)
        return centre + np.add.outer(middles, np.linspace(-5, 5, 6) / 60).ravel()
    return centre + np.linspace(-hours / 2, hours / 2, max(2, round(hours * 30)))


def uv_tracks(
    telescope: Telescope, hours: Array, declination: float, frequencies: Sequence[float] | Array
) -> Array:
    """Return [sample, 2]: u (east) and v (north) in wavelengths, where both antennas see the field.

    `frequencies` are in Hz. More than one fills the uv plane radially, as a broad band does.
    """
    metres = baselines(telescope, hours, declination)[0][:, :2]
    return np.concatenate([metres * (hz / SPEED_OF_LIGHT) for hz in frequencies])


def baselines(telescope: Telescope, hours: Array, declination: float) -> tuple[Array, Array, Array]:
    """Return each row's u, v and w in metres, its two antennas and its hour angle, by baseline.

    `hours` are hour angles at the array's meridian, and `declination` is in degrees.
    """
    angle, dec = np.radians(15 * np.asarray(hours)), np.radians(declination)
    sin, cos, zero = np.sin(angle), np.cos(angle), np.zeros_like(angle)
    east = np.stack([sin, cos, zero])
    north = np.stack([-np.sin(dec) * cos, np.sin(dec) * sin, zero + np.cos(dec)])
    source = np.stack([np.cos(dec) * cos, -np.cos(dec) * sin, zero + np.sin(dec)])

    positions = telescope.positions
    sees = positions @ source > _EARTH_RADIUS * np.sin(_LOWEST_ELEVATION)
    first, second = np.triu_indices(len(positions), 1)
    both_see = sees[first] & sees[second]
    if not both_see.any():
        raise InputError(
            f"a field at declination {declination:g}° is never high enough for this telescope. "
            f"Try a declination near {telescope.declination:g}°."
        )
    separations = positions[second] - positions[first]
    uvw = np.stack([(separations @ axis)[both_see] for axis in (east, north, source)], 1)
    pair, moment = np.nonzero(both_see)
    return uvw, np.stack([first[pair], second[pair]], 1), np.asarray(hours)[moment]
