"""A joined clean goes on from a checkpoint, and the names of release 0.2.0 still work."""

import io
import pickle
import queue
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from polclean.engine import Observation, Sitting, Team, clean_joined
from polclean.engine.sky.checkpoint import Checkpoint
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


def test_three_members_of_a_team_find_what_one_does():
    settings = CleanSettings(threads=1, faraday=True)
    with pytest.deprecated_call():
        shared = in_a_team(3, observations(), settings)
    assert_alike(clean_joined(observations(), settings), shared)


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


def test_a_keeper_of_snapshots_still_resumes_a_clean():
    settings, first = CleanSettings(threads=1, join_channels=True, algorithm="sdi"), Keeper()
    with pytest.deprecated_call():
        whole = clean_joined(observations(), settings, sitting=Sitting(keeper=first))
        second = Keeper(first.saved)
        resumed = clean_joined(observations(), settings, sitting=Sitting(keeper=second))
    assert second.cycles == [count - 2 for count in first.cycles]
    assert_alike(whole, resumed)


class SecondCycle:
    def __init__(self):
        self.files, self.offered = {}, []

    def last(self, part):
        return Checkpoint.load(io.BytesIO(self.files[part])) if part in self.files else None

    def offer(self, part, checkpoint):
        self.offered.append((part, checkpoint.iterations))
        if [one for one, _ in self.offered].count(part) == 2 and part not in self.files:
            checkpoint.save(file := io.BytesIO())
            self.files[part] = file.getvalue()


@pytest.mark.parametrize("keywords", CLEANS, ids=str)
def test_a_resumed_clean_agrees_with_a_whole_one_well_within_the_noise(keywords):
    settings, keeper = CleanSettings(threads=1, **keywords), SecondCycle()
    whole = clean_joined(observations(), settings, checkpointer=keeper)
    saved, keeper.offered = keeper.offered[1], []
    resumed = clean_joined(observations(), settings, checkpointer=keeper)
    assert keeper.offered[0] > saved
    difference = np.array([a.residual - b.residual for a, b in zip(whole, resumed, strict=True)])
    assert np.sqrt(np.nanmean(np.abs(difference) ** 2) / 2) < 0.3 * SIGMA


def test_a_checkpoint_of_a_later_format_is_refused():
    np.savez(file := io.BytesIO(), format=2)
    file.seek(0)
    with pytest.raises(ValueError, match="format 2"):
        Checkpoint.load(file)
