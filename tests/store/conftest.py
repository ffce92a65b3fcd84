import pytest

from skilleval.store import ResultStore
from tests.store.wiring import model_file, write_suite


@pytest.fixture
def suite(tmp_path):
    return write_suite(tmp_path / "project")


@pytest.fixture
def store(tmp_path):
    return ResultStore(tmp_path / "project" / "results")


@pytest.fixture
def file(store):
    """The committed file of the usual model."""
    return model_file(store)
