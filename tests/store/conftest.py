import pytest

from skilleval.store import ResultStore
from tests.store.wiring import write_suite


@pytest.fixture
def suite(tmp_path):
    return write_suite(tmp_path / "project")


@pytest.fixture
def store(tmp_path):
    return ResultStore(tmp_path / "project" / "results")


@pytest.fixture
def file(store):
    return store.directory / "greeter" / "results.json"
