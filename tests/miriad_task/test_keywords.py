"""A cclean user changes only the task's name."""

import numpy as np
import pytest


def test_ccleans_other_keywords_and_options_change_nothing(ready):
    plain = ready.run()
    run = ready.run(mode="any", options="asym,p", niters="250,10", gain=0.1, minpatch=51, speed=0)
    assert np.array_equal(run.model, plain.model)
    assert run.stderr == plain.stderr == ""


def test_a_keyword_file_may_have_comments_spaces_and_value_files(ready):
    (ready.folder / "boxes").write_text("# two\nbox(10,10,30,40), # left\n\n@more\n")
    (ready.folder / "more").write_text("box( 35, 10, 50, 25 )")
    (ready.folder / "task.def").write_text(
        "# made by tput\r\nmap      = q, u\r\nbeam     = 'beam'  # dirty\nniters   = 1e2\n"
        "region   = @boxes\ngain     = 2d-1,\nmodel    =\ncutoff 0.01\n"
    )
    run = ready.run("-f", "task.def", map=None, beam=None)
    typed = ready.run(niters=100, gain=0.2, cutoff=0.01, region="box(10,10,30,40),box(35,10,50,25)")
    assert np.array_equal(run.model, typed.model)
    assert "region   = @boxes" in (ready.folder / f"{run.out}.u" / "history").read_text()


def test_the_first_of_two_values_holds(ready):
    run = ready.run("niters=1", niters=500)
    assert len(run.counts) == 1
    assert "niters is given again" in run.stderr


def test_a_misspelt_keyword_gets_miriads_warning(ready):
    assert "[cutof] not used" in ready.run(cutof=1).stderr


def test_a_second_cutoff_above_the_first_is_ignored(ready):
    run = ready.run(cutoff="0.3,0.4")
    assert "should be less" in run.stderr
    assert run.counts == ready.run(cutoff=0.3).counts


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"mode": "hogbom"}, "cclean"),
        ({"mode": "clark"}, "cclean"),
        ({"map": None}, "map needs two names"),
        ({"map": "q"}, "map needs two names"),
        ({"out": "a,b,c"}, "out needs two names"),
        ({"model": "q"}, "model needs two names"),
        ({"beam": None}, "beam is missing"),
        ({"gain": 0}, "gain"),
        ({"gain": 1.5}, "gain"),
        ({"gain": "nan"}, "gain"),
        ({"clip": 2}, "clip"),
        ({"clip": 1, "options": "taper"}, "clip below 1"),
        ({"niters": 0}, "niters"),
        ({"cutoff": "2mJy"}, '"2mJy"'),
        ({"cutoff": "1e999"}, "cutoff"),
        ({"nsigma": -1}, "nsigma"),
        ({"options": "positive"}, '"positive"'),
        ({"region": "@absent"}, "absent"),
    ],
    ids=str,
)
def test_a_bad_keyword_is_a_fatal_error_that_names_it(ready, keywords, expected):
    assert expected in ready.refusal(**keywords)


def test_a_bad_keyword_file_is_a_fatal_error(ready):
    (ready.folder / "loop").write_text("@loop")
    assert "includes itself" in ready.refusal(region="@loop")
    assert "does not exist" in ready.refusal("-f", "absent.def")
    assert "directory" in ready.refusal("-f", "q")
    assert "not a text file" in ready.refusal("-f", "q/image")
