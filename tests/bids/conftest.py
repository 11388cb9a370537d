import pytest

from tests.support import Dataset


@pytest.fixture
def dataset(tmp_path):
    return Dataset(tmp_path / "bids")
