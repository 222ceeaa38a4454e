"""What the releases stored opens whole, and the runs that they began can be finished."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import polclean
import polclean_casa
from polclean import InputError
from polclean.diagnostics.report import write_report
from polclean.images import Beam
from polclean.pipeline import Observations, Plane, read_summary, run_with, runner
from polclean.pipeline.execution import identity
from polclean.pipeline.execution.checkpoints import Checkpoints
from polclean.settings import Settings
from polclean.settings.declaring import parameter
from tests.pipeline.fields import header_of, polarised, snapshot
from tests.releases.record import HERE, RUN, TASK
from tests.support import require_module

pytestmark = [
    pytest.mark.usefixtures("stored"),
    pytest.mark.parametrize("release", ["0.1.0", "0.2.0"]),
]
STATES = pytest.mark.parametrize("out", ["finished", "interrupted"])


def resume(out, **changes):
    return polclean.run(**RUN | changes, out=f"{HERE}/{out}", resume=True)


def versions(summary):
    return [plane["polclean_version"] for plane in summary["planes"]]


def keys(value, path=""):
    """The path of every key. An algorithm's choices are its own."""
    if isinstance(value, list):
        return set().union(*(keys(item, path) for item in value))
    if not isinstance(value, dict) or path.endswith("choice"):
        return {path}
    return {path}.union(*(keys(item, f"{path}/{key}") for key, item in value.items()))


def test_a_summary_still_has_every_key_and_a_run_every_product():
    old = read_summary("finished")
    new = polclean.run(**RUN, out=f"{HERE}/finished", overwrite=True)
    assert keys(old) - keys(new) == set()
    assert old["products"].items() <= new["products"].items()


@pytest.mark.parametrize("format", ["casa", "miriad"])
def test_products_open_with_their_pixels_units_and_beams(format):
    if format == "casa":
        require_module("casacore")
    summary, in_fits = read_summary(format), read_summary("finished")
    for kind in ("model", "residual", "image"):
        np.testing.assert_array_equal(polarised(summary, kind), polarised(in_fits, kind))
    header, plane = header_of(summary["products"]["image"]), summary["planes"][0]
    assert header.unit == "Jy/beam"
    assert header.beam().major * 3600 == pytest.approx(plane["beam"]["major_arcsec"])
    flux = polarised(summary, "model")[0].sum()
    assert [flux.real, flux.imag] == pytest.approx(plane["model_flux_jy"], rel=1e-4)


def test_a_report_is_drawn_from_it():
    page = write_report("finished").read_text()
    assert "data:image/png" in page and "is not shown" not in page


def test_its_model_is_a_start_model():
    summary = polclean.run(**RUN, start_model="finished", niter=0, out="on")
    old = polarised(read_summary("finished"), "residual")
    np.testing.assert_allclose(polarised(summary, "residual"), old, atol=1e-7)


def test_an_interrupted_run_finishes_with_its_planes_and_says_who_made_each(release):
    summary = resume("interrupted")
    assert summary["execution"]["planes_resumed"] == 2
    assert versions(summary) == [release, release, polclean.__version__]
    for kind in ("model", "residual", "image"):
        old = polarised(read_summary("finished"), kind)
        rounding = 1e-8 * (kind == "image")  # It is restored again, at the common beam.
        np.testing.assert_allclose(polarised(summary, kind)[:2], old[:2], rtol=0, atol=rounding)
    assert not Path("interrupted.partial").exists()
    assert resume("interrupted") == summary


def test_a_run_that_is_interrupted_again_keeps_the_planes_of_both_versions(release):
    def interrupt(state):
        if state.planes_done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        resume("interrupted", progress=interrupt)
    summary = resume("interrupted")
    assert summary["execution"]["planes_resumed"] == 3
    assert versions(summary) == [release, release, polclean.__version__]


def test_kept_planes_are_restored_again_if_this_version_finds_other_beams(monkeypatch):
    wide = Beam(1 / 60, 1 / 60, 0)
    monkeypatch.setattr(Observations, "beam_and_origin", lambda *_: (wide, "fit"))
    summary, old = resume("interrupted"), read_summary("finished")
    assert [plane["restoring_beam"]["minor_arcsec"] for plane in summary["planes"]] == [60] * 3
    np.testing.assert_array_equal(polarised(summary, "model")[0], polarised(old, "model")[0])
    assert not np.allclose(polarised(summary, "image")[0], polarised(old, "image")[0])


def test_a_plane_that_was_read_from_another_place_in_the_cube_is_cleaned_again(release):
    """0.1.0 counted Obit's spectral terms as channels, so its planes lie beside today's."""
    saved = Checkpoints(next(Path("interrupted.partial/saved").glob("*/*.npz")).parent, release)
    moved = saved.load(Plane(0, "QU"))
    moved.record |= {"channel": 1, "frequency_hz": None}
    saved.save(moved)
    summary = resume("interrupted")
    assert versions(summary) == [release, polclean.__version__, polclean.__version__]
    old = polarised(read_summary("finished"), "model")
    np.testing.assert_allclose(polarised(summary, "model"), old, atol=1e-6)


def test_resuming_a_finished_run_changes_nothing(release, tmp_path):
    before = snapshot(tmp_path)
    assert resume("finished")["polclean_version"] == release
    assert snapshot(tmp_path) == before


@STATES
def test_a_changed_setting_or_input_is_still_refused(out):
    with pytest.raises(InputError, match="Cannot resume"):
        resume(out, gain=0.2)
    with pytest.raises(InputError, match="Cannot resume"):
        resume(out, algorithm=None)
    os.utime(read_summary("finished")["inputs"]["psf"])
    with pytest.raises(InputError, match="Cannot resume"):
        resume(out)


@STATES
def test_a_later_version_may_add_a_setting_and_change_a_default(release, out, monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Later(Settings):
        added: int = parameter(1, "int", "", "algorithm")
        pb_limit: float | None = parameter(None, "float", "", "noise")

    for module in (identity, runner):
        monkeypatch.setattr(module, "Settings", Later)
    monkeypatch.setitem(identity.FORMER_DEFAULTS[release], "pb_limit", 0.0)
    keywords = RUN | {"out": f"{HERE}/{out}", "resume": True}
    with pytest.raises(InputError, match="Cannot resume"):
        run_with(Later(**keywords, added=2))
    assert run_with(Later(**keywords))["planes"][0].get("polclean_version", release) == release


def test_the_task_resumes_both_a_finished_and_an_interrupted_call(release):
    done = polclean_casa.polclean(**TASK, outprefix=f"{HERE}/task", resume=True)
    assert done["summary"]["polclean_version"] == release
    rest = polclean_casa.polclean(**TASK, outprefix=f"{HERE}/task-interrupted", resume=True)
    assert versions(rest["summary"]) == [release, release, polclean.__version__]


def test_saved_parameters_run_as_they_are(monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", type(sys)("__main__"))
    polclean_casa.polclean.tget()
    settings = polclean_casa.polclean()["summary"]["settings"]
    assert (settings["algorithm"], settings["threshold"]) == ("hogbom", 5e-4)
