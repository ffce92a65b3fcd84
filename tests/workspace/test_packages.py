"""The real pip, uv and npm in a workspace, with registries on loopback."""

import functools
import http.server
import io
import json
import os
import shutil
import sys
import tarfile
import threading

import pytest

from skilleval import Case, Suite, Workspace, run_suite
from skilleval.assertions import Command
from skilleval.harnesses import CommandHarness
from tests.files import contents, make_wheel, write

BIN = os.path.dirname(sys.executable)


@pytest.fixture(autouse=True)
def own_settings(monkeypatch):
    """This Python comes first, as in an activated environment, and no package manager has the machine's settings."""
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    for name in [name for name in os.environ if name.upper().startswith(("PIP_", "UV_", "NPM_", "COREPACK_"))]:
        monkeypatch.delenv(name)


@pytest.fixture
def registry(tmp_path):
    """The address of a registry with the package `dep`, for Python under /simple and for Node.js at the top."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    root = tmp_path / "registry"
    make_wheel(root / "simple/dep", "dep")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=root)) as server:
        address = f"127.0.0.1:{server.server_port}"
        manifest = {"name": "dep", "version": "1.0.0", "bin": {"dep": "index.js"}}
        files = {"package.json": json.dumps(manifest), "index.js": "#!/usr/bin/env node\nconsole.log('installed')"}
        with tarfile.open(root / "dep.tgz", "w:gz") as archive:
            for name, text in files.items():
                (entry := tarfile.TarInfo(f"package/{name}")).size = len(text)
                archive.addfile(entry, io.BytesIO(text.encode()))
        version = {**manifest, "dist": {"tarball": f"http://{address}/dep.tgz"}}
        write(root, {"dep": {"name": "dep", "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": version}}})
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield address
        server.shutdown()


def printed(script, sandbox=True, files=None):
    with Workspace(files=files, sandbox=sandbox) as workspace:
        done = workspace.run(["sh", "-ec", script], timeout=100)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize(
    "script",
    [
        "pip install -q dep; dep; python3 -m pip list -qq; python -c 'import attrs, dep; dep.main()'",
        "uv pip install -q dep; dep; python -c 'import attrs, dep; dep.main()'",
        "uv venv -q; uv pip install -q dep; .venv/bin/dep; uvx -q dep",
    ],
)
def test_python_packages_go_into_the_trials_home(registry, home, sandbox, script, require_program):
    if not shutil.which("uv"):
        require_program("uv is missing: pip install uv")
    index = f"http://me:made-up-login@{registry}/simple"
    pip = f"[global]\nindex-url = {index}\nextra-index-url =\nfind-links =\ndisable-pip-version-check = true\n"
    write(home, {".config/pip/pip.conf": pip, ".config/uv/uv.toml": f'[[index]]\nurl = "{index}"\ndefault = true\n'})
    assert printed(f"{script}; grep -rl made-up-login $HOME || true", sandbox) == ["installed"] * 2
    assert printed("python -c 'import dep' 2>/dev/null || echo absent", sandbox) == ["absent"]


@pytest.mark.parametrize("sandbox", [True, False])
def test_the_callers_programs_see_what_the_agent_installs_and_the_callers_python_does_not(tmp_path, sandbox, python):
    files = {"dep-1.0-py3-none-any.whl": make_wheel(tmp_path, "dep"), "test_it.py": "import dep\ndef test(): pass"}
    assert "passed" in printed("pip install -q --no-index *.whl; pytest -q -p no:skilleval test_it.py", sandbox, files)
    assert python("import importlib.util; print(importlib.util.find_spec('dep'))") == "None\n"


def test_a_python_without_an_environment_installs_into_the_home_and_sees_the_callers_own(
    tmp_path, home, monkeypatch, sandbox
):
    monkeypatch.setenv("PATH", f"{sys.base_prefix}/bin:/usr/bin:/bin")
    write(home, {".local/lib/python{}.{}/site-packages/mine.py".format(*sys.version_info): "print('mine')"})
    before, files = contents(home), {"dep-1.0-py3-none-any.whl": make_wheel(tmp_path, "dep")}
    for option in ("", "--user"):
        script = f"python3 -m pip install -q --no-index {option} *.whl; dep; python3 -c 'import dep, mine'"
        assert printed(script, sandbox, files) == ["installed", "mine"]
    assert contents(home) == before


def test_npm_installs_locally_and_globally_from_the_callers_mirror(registry, home, sandbox, require_program):
    if not shutil.which("npm"):
        require_program("npm is missing")
    write(home, {".npmrc": f"registry=http://{registry}/\n//{registry}/:_authToken=made-up-login\naudit=false\n"})
    script = (
        "npm -s install dep; node -e 'require(\"dep\")'; npm -s install -g dep; dep; grep -rl made-up $HOME || true"
    )
    assert printed(f"export npm_config_update_notifier=false; {script}", sandbox) == ["installed"] * 2


def test_the_callers_global_node_packages_stay_where_npm_says(tmp_path, monkeypatch, require_program):
    if not shutil.which("npm"):
        require_program("npm is missing")
    monkeypatch.setenv(
        "NPM_CONFIG_PREFIX", str(write(tmp_path, {"lib/node_modules/@a/docs/index.js": "console.log(1)"}))
    )
    with Workspace(hide=tmp_path / "none", allow=tmp_path) as workspace:
        assert workspace.run(["sh", "-c", "NODE_PATH=$(npm root -g) node -e 'require(\"@a/docs\")'"]).stdout == "1\n"


def test_mirrors_and_tool_locations_are_passed_on_without_logins(monkeypatch, home):
    given = {
        "PIP_INDEX_URL": ("https://me:pw@mirror.example/simple", "https://mirror.example/simple"),
        "PIP_EXTRA_INDEX_URL": (
            "https://a.example/s?token=abc https://t0k@b.example",
            "https://a.example/s https://b.example",
        ),
        "npm_config_registry": ("https://mirror.example/npm/", "https://mirror.example/npm/"),
        "GOPROXY": ("https://me:pw@go.example,direct", "https://go.example,direct"),
        "NPM_CONFIG__AUTH": ("made-up", ""),
        "UV_INDEX_MINE_PASSWORD": ("made-up", ""),
        "PIP_TARGET": ("/somewhere", ""),
    }
    for name, (value, _) in given.items():
        monkeypatch.setenv(name, value)
    browsers = home / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "ms-playwright"
    browsers.mkdir(parents=True)
    wanted = {name: value for name, (_, value) in given.items()} | {"PLAYWRIGHT_BROWSERS_PATH": str(browsers)}
    with Workspace() as workspace:
        assert {name: workspace.run(["printenv", name]).stdout.strip() for name in wanted} == wanted


def test_a_trial_that_installed_a_package_runs_again_instead_of_being_graded_without_it(tmp_path):
    files = {"dep-1.0-py3-none-any.whl": make_wheel(tmp_path, "dep")}
    agent = CommandHarness(["sh", "-c", "pip install -q --no-index *.whl"], model="local/sh")
    for command in ("true", "python -c 'import dep'"):
        suite = Suite("s", [Case("c", "Go.", [Command(command)], files=files)])
        [trial] = run_suite(suite, agent, store=tmp_path / "store", only="new").cases[0].trials
        assert (trial.status, trial.reused) == ("pass", False)
