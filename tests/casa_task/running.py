"""Running Python with CASA in it. The tests' own process never loads CASA."""

import subprocess
import sys

from tests.support import ROOT

PYTEST = """
import sys
sys.modules["casacore"] = None  # As in CASA, which has no python-casacore.
import casatasks, pytest
options = "-q --show-capture=stdout --tb=short -p no:cacheprovider --basetemp".split()
sys.exit(pytest.main([*options, *sys.argv[1:]]))
"""


def python(env, folder, *arguments):
    # CASA's gridder is several times slower with OpenMP on shared cores.
    env = {key: value for key, value in env.items() if not key.startswith("PYTEST")}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=env | {"OMP_NUM_THREADS": "1"},
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=1500,
    )
    assert done.returncode == 0, done.stdout[-12000:] + done.stderr[-3000:]
    return done.stdout


def pytest_in_casa(env, folder, name):
    printed = python(env, folder, "-c", PYTEST, folder / "t", ROOT / "tests/casa_task" / name)
    assert " passed" in printed and " skipped" not in printed
