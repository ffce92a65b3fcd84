"""What every test gets: no provider's variables, a throwaway home and temp folder, and the outside programs."""

import importlib.util
import os
import re
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from skilleval.workspace.sandbox import BACKENDS

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
PROVIDERS = re.compile(
    r"ANTHROPIC|CLAUDE|OPENAI|CODEX|GEMINI|GOOGLE|VERTEX|AWS_|AZURE|OLLAMA|XDG_|_PROXY$|API_KEY|TOKEN|SECRET", re.I
)


def missing(reason):
    """Skip for want of an outside program. `.ci/run` installs them all, so there it is a failure."""
    if os.environ.get("SKILLEVAL_REQUIRE_PROGRAMS"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(autouse=True)
def home(monkeypatch, tmp_path_factory):
    """Nothing that a test starts can reach a real account."""
    for name in [name for name in os.environ if PROVIDERS.search(name)]:
        monkeypatch.delenv(name)
    for name in ("ANTHROPIC_BASE_URL", "OPENAI_BASE_URL", "GOOGLE_GEMINI_BASE_URL"):
        monkeypatch.setenv(name, "http://127.0.0.1:0")  # No server can have this port.
    folder = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("HOME", str(folder))
    return folder


@pytest.fixture(autouse=True)
def temp(monkeypatch, tmp_path_factory):
    """The folder that workspaces are made in, empty again once they are removed."""
    folder = tmp_path_factory.mktemp("temp")
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture(scope="session")
def require_program():
    return missing


@pytest.fixture(scope="session")
def shared():
    """Other people's published skills and suites, which lie beside the checkout and are no part of it."""
    folder = ROOT.parent / "shared"
    if not (folder / "real").is_dir():
        pytest.skip("the published skills are not in ../shared")
    return folder


@pytest.fixture(params=["bubblewrap", "landlock"])
def sandbox(request):
    if obstacle := BACKENDS[request.param][1]():
        missing(f"{request.param}: {obstacle}")
    return request.param


@pytest.fixture(scope="session")
def claude():
    """The real Claude Code binary."""
    spec = importlib.util.find_spec("claude_agent_sdk")
    binary = Path(spec.origin).parent / "_bundled" / "claude" if spec else None
    if not (binary and binary.exists()):
        missing("Claude Code is missing: pip install claude-agent-sdk")
    return binary


@pytest.fixture
def make_skill(tmp_path):
    """Write a skill with any further files, and return its folder."""

    def make(name="greeter", description="Greets people. Use when asked to greet.", body="Greet in French.", files=()):
        folder = tmp_path / "skills" / name
        front = f"---\nname: {name}\ndescription: {description}\n---\n"
        for place, text in {"SKILL.md": f"{front}{body}\n", **dict(files)}.items():
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            (folder / place).write_text(text, encoding="utf-8")
        return folder

    return make


@pytest.fixture
def serve():
    """Start a `ScriptedModel` that lasts as long as the test."""
    from skilleval.testing import ScriptedModel

    started = []

    def start(script):
        started.append(ScriptedModel(script).__enter__())
        return started[-1]

    yield start
    for model in started:
        model.__exit__(None, None, None)
