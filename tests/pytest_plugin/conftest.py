import pytest

from tests.pytest_plugin.project import Libraries, Project


@pytest.fixture
def libraries(tmp_path_factory):
    yield (kept := Libraries(tmp_path_factory.getbasetemp()))
    kept.put_back()


@pytest.fixture
def project(libraries, pytester, monkeypatch):  # In this order, since pytester forgets modules again as it ends.
    return Project(pytester, monkeypatch, libraries)
