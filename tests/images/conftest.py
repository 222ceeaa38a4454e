import pytest

from tests.images.samples import FORMATS, need


@pytest.fixture(params=FORMATS)
def format(request):
    return need(request.param)
