"""When the major cycles stop."""

import pytest

from polclean_casa.convergence import Course
from polclean_casa.imaging import Cycles


def reasons(peaks, threshold=1.0):
    course, found = Course({}), []
    for peak in peaks:
        history = {"iterations": [0], "peak_jy": [peak], "threshold_jy": [threshold]}
        course.after_major_cycle({"stop_reason": "niter", "history": history})
        found.append(course.reason)
    return found


def test_a_peak_within_a_hundredth_of_the_threshold_has_reached_it():
    assert reasons([9, 1.02, 1.005]) == [None, None, "threshold"]


def test_a_peak_of_three_times_its_lowest_has_diverged():
    assert reasons([9, 4, 11, 13]) == [None, None, None, "diverged"]


def test_major_cycles_that_bring_no_lower_peak_come_to_an_end():
    assert reasons([9] + [5] * 9) == [None] * 9 + ["stalled"]


@pytest.mark.parametrize(("sidelobe", "depth"), [(0.01, 0.05), (0.2, 0.3), (0.7, 0.8)])
def test_the_cycle_threshold_follows_the_sidelobes_within_tclean_s_bounds(sidelobe, depth):
    assert Cycles(cyclefactor=1.5).depth(sidelobe) == pytest.approx(depth)
