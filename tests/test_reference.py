"""The cab and the parameter reference are generated, and the committed copies are current."""

import re
import runpy

import pytest

from polclean.settings import RunSettings
from tests.support import ROOT

FILES = runpy.run_path(str(ROOT / "docs/generate.py"))["FILES"]


@pytest.mark.parametrize("name", FILES)
def test_a_generated_file_is_current(name):
    is_current = (ROOT / name).read_text(encoding="utf-8") == FILES[name]()
    assert is_current, f"{name} is stale. Run: python docs/generate.py"


def test_the_reference_has_one_whole_row_for_each_parameter():
    lines = FILES["docs/parameters.md"]().partition("## Only in")[0].splitlines()
    for name in RunSettings.parameters():
        (row,) = [line for line in lines if line.startswith(f"| `{name}`")]
        assert len(re.findall(r"(?<!\\)\|", row)) == 6
