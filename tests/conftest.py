import importlib.util
import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import DATA, require, require_module

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real observations and other programs' results. Read-only."""
    require(DATA.is_dir(), "the test data in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def casa_env(tmp_path_factory):
    """The environment in which a subprocess can import casatools without a network."""
    require_module("casatools")
    require_module("casadata")
    measures = Path(importlib.util.find_spec("casadata").origin).parent / "__data__"
    home = tmp_path_factory.mktemp("casa")
    config = home / "siteconfig.py"
    config.write_text(
        f"measurespath = {str(measures)!r}\n"
        "measures_auto_update = False\n"
        "data_auto_update = False\n"
    )
    (home / ".casa").mkdir()
    return {**os.environ, "CASASITECONFIG": str(config), "HOME": str(home), "OMP_NUM_THREADS": "1"}
