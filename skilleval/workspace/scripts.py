"""Running the author's scripts in the sandbox. Their folders are hidden there, so they run from copies."""

import os
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from skilleval.core.errors import WorkspaceError
from skilleval.core.protocols import Completed, WorkspaceView
from skilleval.core.setup import CommandLine
from skilleval.reading import layout
from skilleval.reading.paths import real_path
from skilleval.workspace import staging
from skilleval.workspace.tempdir import remove_tree

_PLACEHOLDER = "{{workspace_path}}"
_INTERPRETERS = {".py": sys.executable, ".js": "node", ".mjs": "node", ".cjs": "node"}


def run_script(
    workspace: WorkspaceView,
    command: CommandLine,
    *,
    folder: Path | None,
    cwd: str | Path | None,
    env: Mapping[str, str],
    input: str | None,
    timeout: float,
) -> Completed:
    """Run `command` beside copies of its files, which last only as long as it does."""
    here = str(workspace.path)
    env = {name: value.replace(_PLACEHOLDER, here) for name, value in env.items()}
    words = _words(command, here)
    if isinstance(cwd, Path):
        words = ["sh", "-c", 'cd "$0" && exec "$@"', cwd, *words]
    relative_cwd = cwd if isinstance(cwd, str) else None
    sources = [path for path in (folder, *words) if isinstance(path, Path)]
    if not sources:
        return workspace.run(words, timeout=timeout, env=env, input=input, cwd=relative_cwd)
    copies = private_folder(workspace)
    try:
        _copy(sources, copies)
        argv = [copies / _relative_copy(word) if isinstance(word, Path) else word for word in words]
        return workspace.run(argv, timeout=timeout, env=env, input=input, cwd=relative_cwd)
    finally:
        remove_tree(copies)


def private_folder(workspace: WorkspaceView) -> Path:
    """Make a folder that the workspace's programs can use, outside the working directory. The caller removes it."""
    temp = workspace.run(["sh", "-c", 'printf %s "$TMPDIR"']).stdout
    if not os.path.isabs(temp):
        raise WorkspaceError("The shell did not name the workspace's temp folder. Check that sh works.")
    try:
        return Path(tempfile.mkdtemp(dir=temp))
    except OSError as error:
        raise WorkspaceError(f"No folder can be made in {temp}: {error}. Free some space, or set TMPDIR.") from None


def _words(command: CommandLine, workspace: str) -> list[str | Path]:
    if isinstance(command, str):
        return ["sh", "-c", command]
    if isinstance(command, Path):
        return [*_interpreter(command), command]
    return [word.replace(_PLACEHOLDER, workspace) if isinstance(word, str) else word for word in command]


def _interpreter(script: Path) -> list[str]:
    """The interpreter for a script. We read its `#!` line, since a checkout often loses the executable bit."""
    try:
        with script.open("rb") as file:
            first = file.readline(1000)
    except OSError as error:
        raise WorkspaceError(f"The script {script} can't be read: {error.strerror}. Correct its path.") from None
    if first.startswith(b"#!") and (named := os.fsdecode(first[2:]).strip()):
        return named.split(maxsplit=1)
    return [_INTERPRETERS.get(script.suffix, "bash")]


def _relative_copy(path: Path) -> Path:
    """Where a path's copy goes. Copies keep their full paths, so that they find each other as the originals do."""
    return path.relative_to(path.anchor)


def plan_script_copies(sources: list[Path]) -> staging.Plan:
    """Plan copies of a script's files and folders, without their history, `.env` files and Python environments."""
    outermost = [path for path in sources if not any(parent in sources for parent in path.parents)]
    unwanted = set()
    for folder in filter(Path.is_dir, map(real_path, outermost)):
        unwanted |= {folder / ".git", folder / ".env", *filter(layout.is_environment, folder.glob("*"))}
    return staging.plan({_relative_copy(path).as_posix(): path for path in outermost}, unwanted)


def _copy(sources: list[Path], copies: Path) -> None:
    staging.stage(plan_script_copies(sources), copies)
    for path in sources:
        if not (copies / _relative_copy(path)).exists():
            raise WorkspaceError(f"{path} does not exist. Add it, or correct the command.")
