import pytest

from tests.pytest_plugin.project import Project


@pytest.fixture
def project(pytester, monkeypatch):
    return Project(pytester, monkeypatch)
