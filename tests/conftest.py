"""What every test gets: no provider's variables, a throwaway home and temp folder, and the outside programs."""

import importlib.util
import os
import re
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import settings

from skilleval.workspace.sandbox import BACKENDS

# A shell that starts the tests in the background has them ignore Ctrl-C, which several of them send.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
PROVIDERS = re.compile(
    r"ANTHROPIC|CLAUDE|OPENAI|CODEX|GEMINI|GOOGLE|VERTEX|AWS_|AZURE|OLLAMA|XDG_|_PROXY$|API_KEY|TOKEN|SECRET", re.I
)
GEMINI_VERSION = "0.72.0"
OUTSIDE = dict(os.environ)  # npm needs the machine's own configuration, which the tests are shut off from.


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
    if reason := BACKENDS[request.param][1]():
        missing(f"{request.param}: {reason}")
    return request.param


def shipped(package, relative_path, hint):
    spec = importlib.util.find_spec(package)
    binary = Path(spec.origin).parent / relative_path if spec else None
    if not (binary and binary.exists()):
        missing(hint)
    return binary


@pytest.fixture(scope="session")
def claude():
    """The real Claude Code binary."""
    return shipped("claude_agent_sdk", "_bundled/claude", "Claude Code is missing: pip install claude-agent-sdk")


@pytest.fixture(scope="session")
def codex():
    """The real Codex binary."""
    return shipped("codex_cli_bin", "bin/codex", "Codex is missing: pip install openai-codex-cli-bin")


@pytest.fixture(scope="session")
def gemini():
    """The real Gemini CLI, which npm installs on first use."""
    folder = ROOT / ".agents_cache" / f"gemini-cli-{GEMINI_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    if not (shutil.which("node") and shutil.which("npm")):
        missing("Gemini CLI needs Node.js 20 or later, with npm")
    with FileLock(folder / "lock"):
        if not (folder / "installed").exists():
            options = ["--prefix", folder, "--no-audit", "--no-fund", "--ignore-scripts", "--omit=optional"]
            command = ["npm", "install", *options, f"@google/gemini-cli@{GEMINI_VERSION}"]
            done = subprocess.run(command, env=OUTSIDE, capture_output=True, text=True, timeout=600)
            if done.returncode:
                missing(f"npm could not install Gemini CLI: {done.stderr[-500:]}")
            (folder / "installed").touch()
    return folder / "node_modules" / ".bin" / "gemini"


@pytest.fixture
def make_skill(tmp_path):
    """Write a skill with any further files, and return its folder."""

    def make(name="greeter", description="Greets people. Use when asked to greet.", body="Greet in French.", files=()):
        folder = tmp_path / "skills" / name
        front = f"---\nname: {name}\ndescription: {description}\n---\n"
        for relative_path, text in {"SKILL.md": f"{front}{body}\n", **dict(files)}.items():
            (folder / relative_path).parent.mkdir(parents=True, exist_ok=True)
            (folder / relative_path).write_text(text, encoding="utf-8")
        return folder

    return make


@pytest.fixture
def serve():
    """Start a `ScriptedModel` that lasts as long as the test."""
    from skilleval.testing import ScriptedModel

    started = []

    def start(script, strict=True):
        started.append(ScriptedModel(script, strict=strict).__enter__())
        return started[-1]

    yield start
    for model in started:
        model.__exit__(None, None, None)
