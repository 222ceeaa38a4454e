import os
import shutil
import subprocess
import sys
from pathlib import Path

import polclean

SCRIPT = """
import numpy, polclean
from polclean.engine import convolve, needs_compiling
print(polclean.__file__, needs_compiling())
convolve(numpy.ones((4, 4)), numpy.ones((1, 1)))
"""


def test_kernels_are_cached_even_where_package_and_home_cannot_be_written(tmp_path):
    """A file in a folder's place stops root too, which permissions do not."""
    package = tmp_path / "polclean"
    source = Path(polclean.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (package / "engine" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    (tmp_path / "tmp").mkdir()
    env = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    env |= {"PYTHONPATH": str(tmp_path), "HOME": str(tmp_path / "home")}
    env |= {"TMPDIR": str(tmp_path / "tmp")}
    runs = [
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=env, text=True).split()
        for _ in range(2)
    ]
    assert runs == [[str(package / "__init__.py"), cold] for cold in ("True", "False")]
