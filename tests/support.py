"""What tests need from outside the repository: skipped on a user's machine, required in CI."""

import importlib.util
import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"


def require(present, what):
    if present:
        return
    if os.environ.get("CI", "").lower() in ("true", "1"):
        pytest.fail(f"CI needs {what}")
    pytest.skip(f"needs {what}", allow_module_level=True)


def require_module(name):
    require(importlib.util.find_spec(name), f"the Python package {name}")


def require_program(name):
    require(shutil.which(name), f"the program {name}")
    return shutil.which(name)


def writable_copy(source, folder):
    """Copy a file or an image directory from the read-only test data into `folder`."""
    target = Path(folder) / source.name
    if source.is_dir():
        shutil.copytree(source, target)
    else:
        shutil.copy(source, target)
    for path in (target, *target.rglob("*")):
        path.chmod(path.stat().st_mode | 0o200)
    return target
