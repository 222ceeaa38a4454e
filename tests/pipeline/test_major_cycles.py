import numpy as np
import pytest

from polclean import engine
from polclean.pipeline import Plane
from polclean.pipeline.cycle_control import CycleLimits
from polclean.pipeline.major_cycles import Cycling, Group, run_major_cycles
from polclean.pipeline.measurements.base import ImageResidual, Measurement
from polclean.settings import CleanSettings

SIZE, SIGMA = 32, 1e-3
Y, X = np.indices((2 * SIZE, 2 * SIZE)) - SIZE
PSF = np.exp(-(X**2 + Y**2) / 4)


class Telescope(Measurement):
    """Its true response is `strength` times the PSF that the minor cycles are given."""

    def __init__(self, *strengths, noise=lambda residual: SIGMA, **settings):
        self.settings = CleanSettings(algorithm="hogbom", threads=1, **settings)
        self.strengths, self.noise, self.majors = strengths, noise, 0
        self.sky = np.zeros((SIZE, SIZE), complex)
        self.sky[10, 12], self.sky[20, 9] = 1j, -0.3
        self.models = [0 * self.sky for _ in strengths]

    def residual(self, channel):
        return self.strengths[channel] * engine.convolve(self.sky - self.models[channel], PSF)

    def observation(self, plane):
        return engine.Observation(self.residual(plane.channel), PSF)

    def first_residual(self, plane):
        image = self.residual(plane.channel)
        return ImageResidual(image, self.noise(image), np.sum(abs(image) ** 2))

    def psf_error(self, plane):
        return self.error

    def residuals(self, models, wanted):
        self.majors += 1
        self.settle(models)
        return map(self.first_residual, wanted)

    def settle(self, models):
        self.models = [0 * self.sky if one.image is None else one.image for one in models.values()]

    def run(self, error=0.0, most=None, limits=None):
        self.error, cycling = error, Cycling(self.settings, limits or CycleLimits())
        groups = [Group([Plane(n, "QU")], self, cycling) for n in range(len(self.strengths))]
        run_major_cycles(groups, self, most)
        return [group.control for group in groups]


def test_an_exact_psf_needs_one_major_cycle_and_an_empty_sky_none():
    for strength, majors in ((1, 1), (1e-3, 0)):
        telescope = Telescope(strength)
        assert (telescope.run()[0].reason, telescope.majors) == ("threshold", majors)


def test_the_worse_the_psf_the_more_cycles_each_plane_takes():
    telescope = Telescope(1, 1.02, 1.3, 0.6)
    controls = telescope.run()
    assert [control.reason for control in controls] == ["threshold"] * 4
    counts = [len(control.history) for control in controls]
    assert counts[0] < counts[1] < min(counts[2:]) and telescope.majors == max(counts)
    assert all(abs(telescope.residual(plane)).max() < 5 * SIGMA for plane in range(4))


def test_a_step_that_overshoots_is_shortened():
    (control,) = Telescope(2.1).run()
    assert control.history[0].prediction_error > 2 and control.history[0].peak < 5 * SIGMA
    assert control.reason == "threshold"


def test_a_diverging_plane_keeps_its_best_state_and_holds_up_no_other():
    telescope = Telescope(-1, 1.1)
    bad, good = telescope.run()
    assert (bad.reason, bad.iterations, good.reason) == ("diverged", 0, "threshold")
    assert not telescope.models[0].any()


def test_a_residual_that_no_model_changes_has_stalled():
    telescope = Telescope(1)
    dirty = telescope.residual(0)
    telescope.residual = lambda plane: dirty
    assert telescope.run()[0].reason == "stalled"


def test_niter_counts_over_all_cycles_and_so_does_the_limit_on_cycles():
    (control,) = Telescope(1.2, niter=30).run(error=0.5)
    assert (control.reason, control.iterations) == ("niter", 30) and len(control.history) > 1
    (control,) = Telescope(1.2).run(error=0.5, most=2)
    assert (control.reason, len(control.history)) == ("niter", 2)


def test_a_sigma_that_held_sky_is_replaced_and_the_clean_goes_on():
    telescope = Telescope(1, noise=lambda residual: max(SIGMA, 0.02 * abs(residual).max()))
    (control,) = telescope.run()
    assert control.noise == pytest.approx(SIGMA, rel=0.25)
    assert abs(telescope.residual(0)).max() < 5 * SIGMA


def test_a_user_s_limits_bound_every_minor_cycle_and_end_none_of_the_planes():
    (control,) = Telescope(1).run(limits=CycleLimits(depth=0.3))
    peaks = np.array([1, *(state.peak for state in control.history)])
    assert control.reason == "threshold" and len(peaks) > 4
    assert (peaks[1:] / peaks[:-1] > 0.9 * 0.3).all()
    (control,) = Telescope(1, gain=0.3).run(limits=CycleLimits(niter=4))
    assert control.reason == "threshold" and len(control.history) == -(-control.iterations // 4) > 4
