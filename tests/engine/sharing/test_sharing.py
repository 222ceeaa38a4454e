"""A joined clean is the same whether it is shared or not, and whether it was interrupted or not."""

import io
import pickle
import queue
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from polclean.engine import Observation, Pointing, Sitting, Snapshot, Team, clean_joined
from polclean.engine.instrument.mosaic import make_convolver
from polclean.engine.storage import InMemory
from polclean.engine.workspace import Workspace
from polclean.settings import CleanSettings
from tests.engine.algorithms.faraday.cubes import HZ, PSFS, SIGMA, SIZE, observe, sky_of, spectrum

SKY = sky_of({(10, 12): spectrum(300, 37, 0.3, -1), (28, 9): spectrum(50, -90)})
SKY[:, 18:27, 22:31] += spectrum(12, 20)[:, None, None]
DIRTY = observe(SKY).astype(complex)[:11]
DIRTY[4] = 0
DIRTY[7, :3] = np.nan
CLEANS = [
    {"faraday": True},
    {"faraday": True, "faraday_range": (200, 300)},
    {"faraday": True, "faraday_range": (20, 40)},  # Fewer depths than a member has channels.
    {"join_channels": True},
    {"join_channels": True, "algorithm": "sdi", "gain": 0.3, "deep_nsigma": 3},
    {"join_channels": True, "algorithm": "clark", "mode": "separate"},
    {"join_channels": True, "algorithm": "hogbom"},
    {"join_channels": True, "refit": False, "local_noise": True, "nsigma": 8},
]


def observations(dirty=DIRTY):
    cut = np.s_[SIZE // 4 : -SIZE // 4, SIZE // 4 : -SIZE // 4]  # So that the edge guard works too.
    return [Observation(image, PSFS[n][cut], frequency=HZ[n]) for n, image in enumerate(dirty)]


def in_a_team(size, data, settings):
    """Threads stand for the processes, and what they send is copied as it would be."""
    boxes = {(a, b): queue.SimpleQueue() for a in range(size) for b in range(size)}

    def member(me):
        def post(letters):
            for other, letter in letters.items():
                boxes[me, other].put(pickle.dumps(letter))
            return {other: pickle.loads(boxes[other, me].get(timeout=120)) for other in letters}

        sitting = Sitting(Team(me, tuple(range(size)), post, size))
        return clean_joined(data[me::size], settings, sitting=sitting)

    with ThreadPoolExecutor(size) as pool:
        parts = list(pool.map(member, range(size)))
    assert all(box.empty() for box in boxes.values())
    return [parts[n % size][n // size] for n in range(len(data))]


def assert_alike(first, second):
    for one, other in zip(first, second, strict=True):
        assert (one.stop_reason, one.iterations) == (other.stop_reason, other.iterations)
        assert np.abs(one.model - other.model).max() < 1e-4 * SIGMA
        assert np.array_equal(one.mask, other.mask)


@pytest.mark.parametrize("keywords", CLEANS, ids=str)
def test_three_members_find_what_one_does(keywords):
    settings = CleanSettings(threads=1, **keywords)
    alone = clean_joined(observations(), settings)
    assert alone[0].iterations > 2
    assert_alike(alone, in_a_team(3, observations(), settings))


def test_a_member_with_only_blank_channels_drops_out():
    dirty, settings = DIRTY.copy(), CleanSettings(threads=1, join_channels=True)
    dirty[1::3] = 0
    data = observations(dirty)
    assert_alike(clean_joined(data, settings), in_a_team(3, data, settings))


class Keeper:
    """Keeps the state after the second cycle of each clean."""

    def __init__(self, saved=()):
        self.saved, self.cycles = list(saved), []

    def resume(self, snapshot, team):
        if len(self.cycles) < len(self.saved):
            snapshot.load(self.saved[len(self.cycles)])
        self.cycles.append(0)

    def offer(self, snapshot, team):
        self.cycles[-1] += 1
        if self.cycles[-1] == 2 and len(self.saved) < len(self.cycles):
            self.saved.append(io.BytesIO())
            snapshot.save(self.saved[-1])


@pytest.mark.parametrize("keywords", CLEANS, ids=str)
def test_a_clean_goes_on_from_a_snapshot_bit_for_bit(keywords):
    settings, first = CleanSettings(threads=1, **keywords), Keeper()
    whole = clean_joined(observations(), settings, sitting=Sitting(keeper=first))
    second = Keeper(first.saved)
    resumed = clean_joined(observations(), settings, sitting=Sitting(keeper=second))
    assert second.cycles == [count - 2 for count in first.cycles]
    for one, other in zip(whole, resumed, strict=True):
        assert np.array_equal(one.model, other.model)
        assert np.array_equal(one.residual, other.residual, equal_nan=True)
        assert one.history == other.history


@pytest.mark.parametrize("is_mosaic", [False, True])
def test_a_snapshot_has_the_box_that_earlier_components_have_widened(is_mosaic):
    """The box sets the length of the FFT, and so its rounding errors."""
    corner, middle = np.zeros((2, SIZE, SIZE), np.complex64)
    corner[0, -1] = middle[20, 20] = 1 + 2j
    ones, file = np.ones((SIZE, SIZE)), io.BytesIO()
    psf = (
        [Pointing(psf=PSFS[0], window=np.s_[:, :], beam=ones, weight=ones)]
        if is_mosaic
        else PSFS[0]
    )
    with Workspace(1) as space:
        first, second = (make_convolver(psf, (SIZE, SIZE), np.float32, space) for _ in range(2))
        snapshots = [Snapshot(InMemory(), one) for one in (first, second)]
        first.convolve(corner)
        snapshots[0].save(file)
        snapshots[1].load(file)
        assert np.array_equal(*(one.convolve(middle)[:, :SIZE].copy() for one in (first, second)))


def test_a_snapshot_can_name_only_the_engines_classes():
    file = io.BytesIO(pickle.dumps([print]) + bytes(8))
    with pytest.raises(pickle.UnpicklingError, match=r"builtins\.print is no part of a clean"):
        Snapshot(InMemory()).load(file)
