"""Carrying out a case's set-up."""

from collections.abc import Iterable

from skilleval.core.errors import SetupError
from skilleval.core.protocols import WorkspaceView
from skilleval.core.setup import Step
from skilleval.core.text import excerpt


def set_up(workspace: WorkspaceView, steps: Iterable[Step]) -> None:
    for step in steps:
        ran = workspace.run(["sh", "-c", step.run], timeout=step.timeout)
        if ran.timed_out or ran.returncode:
            how = f"took more than {step.timeout:g} s" if ran.timed_out else f"exited with {ran.returncode}"
            raise SetupError(f"The hook {excerpt(step.run, 80)} {how}, and said {excerpt(ran.stderr or ran.stdout)}.")
