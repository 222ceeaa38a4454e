import pytest

from tests.pipeline.fields import tclean_files


@pytest.fixture
def make_field(tmp_path):
    """Write IQUV images as tclean names them, each set in its own folder, and give the prefix."""

    def make(folder="a", channels=1, format="casa"):
        (tmp_path / folder).mkdir()
        return tclean_files(tmp_path / folder, channels, format)["image"]

    return make


@pytest.fixture
def field(make_field):
    return make_field()
