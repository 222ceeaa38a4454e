"""Hours of a turning Earth, for errors that belong to antennas and to times."""

from dataclasses import replace

import erfa
import numpy as np

from polclean.visibilities.rows import Rows
from tests.visibilities.observations import CIRCULAR, SETUP, phase, write

ANTENNAS, TIMES, NOISE = 12, 180, 0.02
PLACES = SETUP.positions[0] + 400 * np.random.default_rng(1).normal(size=(ANTENNAS, 3))
CELL = np.radians(2 / 3600)
GRID = {"size": 96, "cell": "2arcsec", "weighting": "natural", "threads": 1}
#: Pixels east, pixels north, I, and Q + iU.
SKY = [(0, 0, 1.0, 0.03 + 0.04j), (20, -14, 0.2, -0.02j)]
_LONGITUDE = np.arctan2(*SETUP.positions[0][1::-1])
_LATITUDE = np.arcsin(SETUP.positions[0][2] / np.linalg.norm(SETUP.positions[0]))
_ASCENSION, _DECLINATION = np.radians(SETUP.direction)


def _hour_angle(time):
    """At Greenwich."""
    return erfa.era00(2400000.5, time / 86400) - _ASCENSION


def observe(sky=SKY, seed=0, channels=8):
    """Six hours around the transit, in a band so narrow that it is cleaned as one plane."""
    transit = 5e9 - (_hour_angle(5e9) + _LONGITUDE) / (2 * np.pi) * 86164
    pairs = np.stack(np.triu_indices(ANTENNAS, 1), 1)
    time = np.repeat(transit + 120.0 * (np.arange(TIMES) - TIMES / 2), len(pairs))
    antennas, hour = np.tile(pairs, (TIMES, 1)), _hour_angle(time)
    x, y, z = (PLACES[antennas[:, 1]] - PLACES[antennas[:, 0]]).T
    towards = x * np.cos(hour) - y * np.sin(hour)
    sin, cos = np.sin(_DECLINATION), np.cos(_DECLINATION)
    uvw = np.stack(
        [x * np.sin(hour) + y * np.cos(hour), z * cos - towards * sin, z * sin + towards * cos], 1
    )
    hz = 5e9 + 1e5 * np.arange(channels)
    data = NOISE * noise((len(time), channels, 4), seed)
    for east, north, i, p in sky:
        wave = np.exp(1j * phase(uvw, hz, east * CELL, north * CELL))
        data += wave[..., None] * [i, p, np.conj(p), i]
    weights, flags = np.ones(data.shape), np.zeros(data.shape, bool)
    return Rows(uvw, time, antennas, hz, CIRCULAR, data, weights, flags)


def noise(shape, seed):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def parallactic_angle(rows):
    return erfa.hd2pa(_hour_angle(rows.time) + _LONGITUDE, _DECLINATION, _LATITUDE)


def with_added(rows, errors):
    return replace(rows, data=rows.data + errors)


def with_noise(rows, where, factor=30):
    """`where` is [row] or [row, channel]."""
    where = where.reshape(len(where), -1, 1)
    return with_added(rows, factor * NOISE * noise(rows.data.shape, 99) * where)


def with_turned_hands(rows, angle):
    """Multiply P by exp(i angle), where `angle` is a number or [row]."""
    turns = np.exp(1j * np.multiply.outer(angle * np.ones(len(rows.time)), [0, 1, -1, 0]))
    return replace(rows, data=rows.data * turns[:, None])


def with_leakage(rows, size, seed=5):
    right, left = size * noise((2, ANTENNAS), seed) / np.sqrt(2)
    (a, b), turn = rows.antennas.T, np.exp(2j * parallactic_angle(rows))
    terms = [0 * turn, (right[a] + left[b].conj()) * turn, (left[a] + right[b].conj()) / turn]
    return with_added(rows, rows.data[..., :1] * np.stack([*terms, 0 * turn], -1)[:, None])


def with_lasting_errors(rows, size, seed=6):
    """One value for each baseline, hour and correlation."""
    hours = ((rows.time - rows.time[0]) // 3600).astype(int)
    errors = size * noise((ANTENNAS, ANTENNAS, hours.max() + 1, 1, 4), seed)
    return with_added(rows, errors[(*rows.antennas.T, hours)])


def saved(path, rows):
    return write(path, rows, positions=PLACES, channel_width=1e5)
