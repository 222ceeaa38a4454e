"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from polclean.pipeline.execution.identity import FORMER_DEFAULTS
from tests.releases.record import interface

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}
NOW = interface()
pytestmark = pytest.mark.parametrize("version", RELEASES)


def takes_the_calls_of(now, then):
    """Each parameter is still in its place, and no more of them are required."""
    names = [[one.strip("*=") for one in signature] for signature in (now, then)]
    by_position = [one.strip("=") for one in then if not one.startswith("*")]
    required = [{one.strip("*") for one in each if not one.endswith("=")} for each in (now, then)]
    return (
        set(names[1]) <= set(names[0])
        and [one.strip("=") for one in now[: len(by_position)]] == by_position
        and required[0] <= required[1]
    )


def test_every_public_name_takes_the_calls_that_it_took(version):
    released = RELEASES[version]["python"]
    assert len(released) > 200
    assert released.keys() - NOW["python"].keys() == set()
    assert [n for n, old in released.items() if not takes_the_calls_of(NOW["python"][n], old)] == []


@pytest.mark.parametrize("section", ["flags", "choices", "cab"])
def test_no_flag_choice_or_part_of_the_cab_has_gone(version, section):
    for name, released in RELEASES[version][section].items():
        assert set(released) <= set(NOW[section][name]), name


def test_resume_knows_of_every_default_that_has_changed(version):
    changed = {k: v for k, v in RELEASES[version]["defaults"].items() if NOW["defaults"][k] != v}
    assert changed == {k: v for k, v in FORMER_DEFAULTS[version].items() if k in NOW["defaults"]}
