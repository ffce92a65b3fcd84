"""The proof, before anything is paid for, that shells work. The broken ones here are real shells, badly set up."""

import os
import shlex
import shutil

import pytest

from skilleval import Case, Suite, run_suite, run_trial
from skilleval.assertions import Contains
from skilleval.harnesses import CommandHarness, FunctionHarness
from skilleval.workspace.shell_check import require_working_shell
from tests.errors import raises

CASE = Case("greets", "Greet.", [Contains("Hello")])


@pytest.fixture
def wrap(tmp_path, monkeypatch, require_program):
    """Put a script first on PATH that runs `before` and then the real shell."""
    folder, path = tmp_path / "bin", os.environ["PATH"]
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{path}")

    def make(name, before):
        real = shutil.which(name, path=path) or require_program(f"{name} is not installed")
        (folder / name).write_text(f'#!/bin/sh\n{before}\nexec {shlex.quote(real)} "$@"\n')
        (folder / name).chmod(0o755)
        return folder / name

    return make


def test_a_zsh_that_may_not_write_its_here_documents_is_refused_until_it_is_repaired(sandbox, wrap, home):
    zsh = wrap("zsh", f"export TMPPREFIX={shlex.quote(str(home))}/zsh")
    require_working_shell(False)
    with raises("sandbox_error") as caught:
        require_working_shell(sandbox)
    for part in (str(zsh), f"the {sandbox} sandbox", "can't create temp file for here document", "first on PATH"):
        assert part in str(caught.value)
    wrap("zsh", "")
    require_working_shell(sandbox)


@pytest.mark.parametrize(
    ("name", "before", "message"),
    [
        ("sh", "export TMPDIR=/no/such/folder", "exited with .*/no/such/folder"),
        ("sh", "exit 0", "did not write the text, and said nothing"),
        ("bash", "export HOME=/no/such/folder", "exited with .*/no/such/folder"),
        ("bash", "trap '' XFSZ; ulimit -f 1", "exited with .*here.document"),
    ],
)
def test_a_broken_shell_is_refused_without_a_sandbox_too(wrap, temp, name, before, message):
    shell = wrap(name, before)
    with raises("sandbox_error", match=f"(?s){shell} .*even without a sandbox.*{message}"):
        require_working_shell(False)
    assert os.listdir(temp) == []


def test_a_shell_that_cannot_start_is_named(wrap):
    (bash := wrap("bash", "")).write_text("#!/no/such/interpreter\n")
    with raises("sandbox_error", match=f"{bash} .*No such file"):
        require_working_shell(False)


def test_no_agent_starts_while_a_shell_is_broken(wrap, tmp_path):
    wrap("bash", "exit 1")
    agent = CommandHarness(["touch", tmp_path / "paid"], model="acme/small")
    with raises("sandbox_error", match="bash can't read a here-document"):
        run_trial(CASE, agent, sandbox=False)
    with raises("sandbox_error", match="bash can't read a here-document"):
        run_suite(Suite("s", [CASE]), agent, sandbox=False)
    assert not (tmp_path / "paid").exists()


def test_a_shell_is_tried_once_and_only_for_a_run_that_starts_programs(wrap, tmp_path):
    wrap("bash", f'case "$2" in *here-document*) echo tried >>{shlex.quote(str(tmp_path))}/log; esac')
    function = FunctionHarness(lambda request, workspace: "Hello")
    assert run_trial(CASE, function, sandbox=False).status == "pass"
    run_suite(Suite("s", [CASE]), function, sandbox=False)
    assert not (tmp_path / "log").exists()
    for _ in range(2):
        assert run_trial(CASE, CommandHarness(["echo", "Hello"], model="acme/small"), sandbox=False).status == "pass"
    assert (tmp_path / "log").read_text() == "tried\n"
