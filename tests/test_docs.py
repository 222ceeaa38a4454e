"""The manual must keep up with the product."""

import ast
import json
import re

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from tests.support import ROOT, require_module
from tests.walkthrough import run_blocks, section, walk_through

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_every_message_in_the_troubleshooting_page_is_in_the_source():
    texts = "\n".join(
        node.value
        for path in (ROOT / "src").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/troubleshooting.md").read_text(), re.M)
    quoted = [words for cell in cells for words in re.findall(r"`(.*?)`", cell)]
    assert len(quoted) > 20
    assert [words for words in quoted if words not in texts] == []


def test_a_walk_through_keeps_its_variables_and_ends_at_the_first_fault(tmp_path):
    steps = [("sh", "a=1"), ("text", "false"), ("sh", "echo $a"), ("python", "print(2)")]
    text = "".join(f"```{language}\n{code}\n```\n" for language, code in steps)
    assert run_blocks(text, tmp_path) == "1\n2\n"
    with pytest.raises(AssertionError, match="ended with 1"):
        run_blocks("```sh\nfalse\ntrue\n```\n", tmp_path)


def test_the_readmes_python_runs_as_printed(tmp_path):
    assert "threshold" in run_blocks(section("README.md", "From Python"), tmp_path)


def test_the_walk_through_of_the_maps_runs_as_printed(tmp_path):
    assert "Warning" not in walk_through("docs/maps.md", tmp_path)
    assert (tmp_path / "clean.polf.fits").exists()
    core, whole = Table.read(tmp_path / "clean.apertures.ecsv")["stokesI"]
    sky = fits.getdata(tmp_path / "jet.sky.fits").squeeze()
    assert 0 < core < whole == pytest.approx(3 * np.hypot(*sky).sum(), rel=0.03)


def test_the_walk_through_of_the_rm_grid_runs_as_printed(tmp_path):
    assert "rm_err" in walk_through("docs/catalogue.md", tmp_path)
    summary = json.loads((tmp_path / "clean.summary.json").read_text())
    assert summary["leakage"]["terms"]
    assert summary["catalogue"]["with_rm"] > 30


def test_self_calibration_runs_as_printed_and_nears_the_thermal_noise(casa_env, tmp_path):
    require_module("casatasks")
    printed = run_blocks(section("docs/visibilities.md", "Self-calibration"), tmp_path, casa_env)
    first, _, last = map(float, re.findall(r"σ of I: (\S+) times", printed))
    assert first > 2
    assert last < 1.3


def test_the_example_of_the_figure_runs_as_printed(tmp_path):
    run_blocks(section("docs/report.md", "The figure for papers"), tmp_path)
    assert (tmp_path / "field.png").exists()
