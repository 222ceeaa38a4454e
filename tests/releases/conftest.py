import tarfile
from pathlib import Path

import pytest

from tests.releases.record import HERE
from tests.support import require


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    """Work in a folder with what that release stored."""
    require(Path(HERE).is_dir(), "Linux")
    with tarfile.open(Path(__file__).with_name(f"{release}.tar.xz")) as archive:
        archive.extraction_filter = getattr(tarfile, "tar_filter", None)
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
