"""Choosing a back end."""

import os
import sys

import pytest

from skilleval import Workspace
from skilleval.workspace.sandbox import BACKENDS, backend_name
from tests.errors import raises

# A seccomp filter that answers "no such call" to Landlock's first, as an old kernel or a container does.
WITHOUT_LANDLOCK = """
import ctypes, struct
steps = [(0x20, 0, 0, 0), (0x15, 0, 1, 444), (0x06, 0, 0, 0x50000 | 38), (0x06, 0, 0, 0x7FFF0000)]
program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
libc, long = ctypes.CDLL(None), ctypes.c_long
assert libc.prctl(38, long(1), long(0), long(0), long(0)) == 0
assert libc.prctl(22, long(2), struct.pack("HP", len(steps), ctypes.addressof(program))) == 0
"""


@pytest.fixture
def broken_bubblewrap(tmp_path, monkeypatch):
    (tmp_path / "bwrap").write_text("#!/bin/sh\necho 'bwrap: No permissions to create a namespace' >&2; exit 1\n")
    (tmp_path / "bwrap").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")


@pytest.mark.skipif(sys.platform != "linux", reason="Linux only: it needs Landlock")
def test_landlock_stands_in_for_a_bubblewrap_that_does_not_work(broken_bubblewrap, tmp_path, require_program):
    if obstacle := BACKENDS["landlock"][1]():
        require_program(obstacle)
    assert backend_name(True) == "landlock"
    with Workspace() as workspace:
        assert "Permission denied" in workspace.run(["touch", tmp_path / "new"]).stderr


def test_a_back_end_that_is_named_is_never_replaced(broken_bubblewrap):
    with Workspace(sandbox="bubblewrap") as workspace, raises("sandbox_error", match="No permissions to create"):
        workspace.run(["true"])


@pytest.mark.skipif(sys.platform != "linux", reason="Linux only: it needs seccomp")
def test_without_any_back_end_nothing_runs_and_the_fix_is_named(broken_bubblewrap, python, tmp_path):
    script = """
import sys
from skilleval import SkillEvalError, Workspace
try:
    Workspace().run(["touch", sys.argv[1]])
except SkillEvalError as error:
    print(type(error).__name__, error)
"""
    printed = python(WITHOUT_LANDLOCK + script, tmp_path / "ran")
    for part in ("SandboxError", "No permissions", "landlock: this kernel lacks it", "apt install", "sandbox=False"):
        assert part in printed
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("choice", ["docker", None, 0, ["landlock"]])
def test_an_unknown_choice_is_refused(choice):
    with raises("argument_error", match="bubblewrap, landlock, sandbox-exec"):
        Workspace(sandbox=choice)
