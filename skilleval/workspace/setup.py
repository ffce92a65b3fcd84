"""Preparing a workspace: making its folder with the fixtures, and running a case's hooks and repositories."""

import os
from collections.abc import Iterable
from pathlib import Path

from skilleval.core.errors import ArgumentError, SandboxError, SetupError, WorkspaceError
from skilleval.core.protocols import WorkspaceView
from skilleval.core.secrets import redact
from skilleval.core.setup import Hook, Repository, Step, format_command
from skilleval.core.text import clean, excerpt
from skilleval.workspace import staging
from skilleval.workspace.environment import set_up_home
from skilleval.workspace.inputs import Fixtures
from skilleval.workspace.repositories import check_out
from skilleval.workspace.scripts import run_script
from skilleval.workspace.tempdir import TempDir


def make_folder(fixtures: Fixtures, allowed: Iterable[Path], *, keep: bool) -> TempDir:
    """Make a workspace's folder with its fixtures, and the `allowed` folders that are missing."""
    try:
        folder = TempDir(keep=keep)
    except OSError as error:
        raise WorkspaceError(f"No workspace can be made: {error}. Free some space, or set TMPDIR.") from None
    try:
        set_up_home(folder)
        for path in allowed:
            if not os.path.exists(path):
                path.mkdir(parents=True, exist_ok=True)
        staging.stage(fixtures.plan(), folder.work)
    except BaseException as error:
        folder.keep = False
        folder.release()
        if isinstance(error, OSError):
            raise WorkspaceError(f"The workspace can't be set up: {error}. Check `allow` and TMPDIR.") from None
        raise
    return folder


def set_up(workspace: WorkspaceView, steps: Iterable[Step]) -> None:
    for step in steps:
        if isinstance(step, Hook):
            _run_hook(step, workspace)
        elif isinstance(step, Repository):
            check_out(step, workspace)
        else:
            raise SetupError(f"{step!r} is no step of a set-up. Use Hook(command) or Repository(source).")


def _run_hook(hook: Hook, workspace: WorkspaceView) -> None:
    title = f"The hook {excerpt(redact(format_command(hook.run), workspace.secrets), 80)}"
    given = hook.input and hook.input.replace("{{workspace_path}}", str(workspace.path))
    try:
        ran = run_script(
            workspace, hook.run, folder=hook.folder, cwd=hook.cwd, env=hook.env, input=given, timeout=hook.timeout
        )
    except SandboxError:
        raise
    except (WorkspaceError, ArgumentError) as error:
        raise SetupError(f"{title} could not start. {error}") from None
    if ran.timed_out or ran.returncode:
        how = f"took more than {hook.timeout:g} s" if ran.timed_out else f"exited with {ran.returncode}"
        output = redact(clean(ran.stderr.strip() or ran.stdout), workspace.secrets)
        raise SetupError(f"{title} {how}, and said {excerpt(output, 1000)}")
