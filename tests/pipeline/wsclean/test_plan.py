"""What is added to WSClean's arguments, what is translated, and what is refused."""

import math
from pathlib import Path

import pytest

from polclean.errors import InputError
from polclean.pipeline.wsclean.plan import make_plan
from polclean.settings.wsclean import WscleanSettings

#: What the -help of three versions says of their gridders.
OLD = "\n-no-small-inversion and -small-inversion\n-use-wgridder\n"
MIDDLE = "\n-gridder <type>\n  idg, wgridder or wstacking.\n-no-small-inversion and\n"
NEW = "\n-gridder <type>\n  wgridder. Default: wgridder.\n-no-min-grid-resolution and\n"


def plan(options, is_running=False, **settings):
    return make_plan([*options.split(), "obs.ms"], WscleanSettings(**settings), is_running)


def test_what_the_hook_needs_is_added_before_the_measurement_set():
    command = plan("-weight briggs -0.5 -name -odd").command("wsclean", Path("hook.py"))
    assert " ".join(command) == (
        "wsclean -python-deconvolution hook.py -pol QU -join-polarizations -niter 1000000000 "
        "-mgain 0.9999 -nmiter 0 -weight briggs -0.5 -name -odd obs.ms"
    )


def test_nothing_is_added_to_a_whole_command_in_any_spelling():
    whole = plan("--pol u,Q,i -joinpolarizations -niter 5 -niter 70 -mgain 0.8 -nmiter 9")
    assert (whole.missing, whole.stokes, whole.settings.niter) == ({}, "IQU", 70)
    assert whole.depth == pytest.approx(0.2)


def test_separate_channels_reach_the_hook_together_but_keep_their_own_weights():
    separate = plan("-channels-out 4")
    assert {"-join-channels", "-no-mf-weighting"} <= separate.missing.keys()
    assert not separate.is_joined
    assert "-no-mf-weighting" not in plan("-channels-out 4 -mf-weighting").missing
    for joined in plan("-channels-out 4 -join-channels"), plan("-channels-out 4", join_channels=1):
        assert joined.is_joined
        assert "-no-mf-weighting" not in joined.missing


@pytest.mark.parametrize(
    ("options", "manual", "added"),
    [
        ("", OLD, ["-use-wgridder", "-no-small-inversion"]),
        ("", MIDDLE, ["-gridder wgridder", "-no-small-inversion"]),
        ("", NEW, ["-no-min-grid-resolution"]),
        ("-nwlayers 8 -small-inversion", OLD, []),
        ("-gridder wstacking -min-grid-resolution", NEW, []),
        ("-use-idg -pol IQUV", OLD, []),
    ],
)
def test_exact_gridding_is_added_unless_the_user_has_chosen(options, manual, added):
    before = plan(options)
    assert list(before.with_exact_gridding(manual).missing) == [*before.missing, *added]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("-threshold 2mJy", {"threshold": 0.002}),
        ("-abs-threshold 0.002 -join-polarizations", {"threshold": 0.002 * math.sqrt(2)}),
        ("-threshold 0", {"threshold": None}),
        ("-auto-threshold 5", {"nsigma": 5, "deep_nsigma": None}),
        ("-auto-mask 5 -auto-threshold 1", {"nsigma": 5, "deep_nsigma": 1}),
        ("-local-rms -j 3", {"local_noise": True, "threads": 3}),
        ("-save-first-residual", {"wide_psf": False}),
        ("-nmiter 2", {"wide_psf": False}),
    ],
)
def test_wscleans_settings_become_ours(options, expected):
    settings = plan(options).settings
    assert {name: getattr(settings, name) for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        *("-multiscale", "-multiscale-scales", "-iuwt", "-predict", "-fit-spectral-pol"),
        *("-no-negative", "-stop-negative", "-link-polarizations", "-save-source-list"),
        *("-pol I", "-pol XX,YY", "-niter 0", "-niter many", "-mgain 1", "-mgain nan"),
        *("-intervals-out 2", "-parallel-deconvolution 512", "-dd-psf-grid", "-abs-auto-mask"),
        *("-auto-mask 4", "-clean-border 50", "-python-deconvolution mine.py", "-threshold low"),
        "-deconvolution-channels 2 -channels-out 4",
        "-threshold 1mJy -channels-out 4 -join-channels",
        "-threshold 1mJy -pol IQUV -join-polarizations",
    ],
)
def test_what_cannot_work_is_refused_by_name(options):
    with pytest.raises(InputError, match=options.split()[0]):
        plan(options)


def test_faraday_needs_channels_and_has_no_deep_pass():
    with pytest.raises(InputError, match="2 or more channels, and WSClean would make 1"):
        plan("-channels-out 1", faraday=True)
    with pytest.raises(InputError, match="-auto-mask 4 cannot"):
        plan("-channels-out 8 -auto-mask 4 -auto-threshold 1", faraday=True)


def test_all_refusals_come_at_once():
    with pytest.raises(InputError, match=r"(?s)-multiscale.*-iuwt.*-no-negative"):
        plan("-multiscale -no-negative -iuwt")


def test_one_level_is_not_given_twice():
    with pytest.raises(InputError, match="-auto-threshold 3 and `nsigma=4"):
        plan("-auto-threshold 3", nsigma=4)


def test_a_running_wsclean_must_have_what_the_hook_needs():
    with pytest.raises(InputError, match=r"-join-polarizations.*-mgain"):
        plan("-pol QU -niter 9 -python-deconvolution hook.py", is_running=True)
