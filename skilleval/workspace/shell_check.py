"""Checking that a shell works in the sandbox. If not, every command would fail, and the agent would get the blame."""

import os
import shutil
import threading

from skilleval.core.errors import SandboxError
from skilleval.core.text import clean, excerpt
from skilleval.workspace.environment import search_path
from skilleval.workspace.sandbox import backend, backend_name
from skilleval.workspace.workspace import Workspace

_SHELLS = ("sh", "bash", "zsh")
_TIMEOUT = 60  # seconds
_FILE, _TEXT = "shell-check.txt", "read from a here-document"
# Only built-in commands, as PATH may hold no others. bash 5.1 and later need a temporary file only for a here-document
# that is too large for a pipe.
_SCRIPT = f"""set -e
read -r text <<END
{_TEXT}
{"." * 70_000}
END
for folder in "$HOME" "$TMPDIR" .; do echo "$text" >"$folder/{_FILE}" || exit; done
"""

_lock = threading.Lock()
_working: set[tuple[str | None, str]] = set()


def require_working_shell(sandbox: bool | str) -> None:
    """Raise `SandboxError` unless each installed shell can read a here-document and write files under `sandbox`.

    A shell that works is tried once in a process for each back end. One that fails is tried again by the next call.
    """
    backend(sandbox)
    name = backend_name(sandbox) if sandbox else None
    with _lock:
        for shell in _installed_shells():
            if (name, shell) not in _working:
                if problem := _problem(shell, name):
                    raise SandboxError(_message(shell, name, problem))
                _working.add((name, shell))


def _installed_shells() -> list[str]:
    """The shells on `PATH` and those in /bin, which scripts name by full path. On a Mac they often differ."""
    shells: dict[tuple[str, str], str] = {}
    for name in _SHELLS:
        for folders in (search_path(), "/bin"):
            if shell := shutil.which(name, path=folders):
                shells.setdefault((name, os.path.realpath(shell)), shell)
    return list(shells.values())


def _problem(shell: str, sandbox: str | None) -> str | None:
    with Workspace(sandbox=sandbox or False) as workspace:
        try:
            done = workspace.run([shell, "-c", _SCRIPT], timeout=_TIMEOUT)
        except SandboxError as error:
            return str(error)
        if done.timed_out:
            how = f"took more than {_TIMEOUT} s"
        elif done.returncode:
            how = f"exited with {done.returncode}"
        elif not (workspace.has(_FILE) and workspace.read_text(_FILE) == f"{_TEXT}\n"):
            how = "did not write the text"
        else:
            return None
    return f"It {how}, and said {excerpt(clean(done.stderr.strip() or done.stdout), 500)}."


def _message(shell: str, sandbox: str | None, problem: str) -> str:
    where = f"in the {sandbox} sandbox" if sandbox else "in a workspace, even without a sandbox"
    fix = (
        "Repair the shell or its start-up files in /etc, or put a working one first on PATH. If it could not write "
        "in the workspace, set TMPDIR to a folder on another disk."
    )
    if sandbox:
        fix += (
            " If it works outside the sandbox, choose another back end with sandbox=, or pass sandbox=False on a "
            "machine that you can throw away."
        )
    return (
        f"The shell {shell} can't read a here-document and write a file {where}, so an agent's commands would fail. "
        f"{problem} {fix}"
    )
