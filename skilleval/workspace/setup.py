"""Running a case's set-up steps: hooks and repositories."""

from collections.abc import Iterable

from skilleval.core.errors import ArgumentError, SandboxError, SetupError, WorkspaceError
from skilleval.core.protocols import WorkspaceView
from skilleval.core.secrets import redact
from skilleval.core.setup import Hook, Repository, Step, format_command
from skilleval.core.text import clean, excerpt
from skilleval.workspace.repositories import check_out
from skilleval.workspace.scripts import run_script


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
