"""Each front end names parameters as its users type them."""

import pytest

import polclean
import polclean_casa
from polclean import InputError
from polclean.cli import main
from polclean.cli.flags import as_options
from tests.pipeline.fields import options, tclean_files


def test_keywords_become_options_and_other_text_stays():
    text = "Set `edge_guard=False`, `mode=separate` or (`pb_limit`) for /a/`mask`/b and `wsclean`."
    assert as_options(text) == (
        "Set --no-edge-guard, --mode separate or (--pb-limit) for /a/`mask`/b and `wsclean`."
    )


def test_one_error_is_spelled_three_ways(tmp_path, capsys):
    keywords = tclean_files(tmp_path) | {"pb_limit": 0.2}
    assert main(options(keywords)) == 2
    assert "error: --pb-limit needs a primary beam" in capsys.readouterr().err
    with pytest.raises(InputError, match=r"^`pb_limit` needs .* as `pb`\.$"):
        polclean.run(**keywords)
    with pytest.raises(InputError, match=r"^pbmask needs .* as pbimage\.$"):
        polclean_casa.polclean(**keywords)


def test_a_run_that_leaves_stokes_i_dirty_says_how_to_clean_it(tmp_path, capsys):
    keywords = tclean_files(tmp_path) | {"overwrite": True, "niter": 1}
    assert main(options(keywords)) == 0
    assert (
        "still dirty in out.image.fits. To clean it too, set --stokes IQU."
        in capsys.readouterr().err
    )
    for change in ({"stokes": "IQU"}, {"restoration": False}):
        assert "still dirty" not in str(polclean.run(**keywords, **change)["warnings"])
