"""Finding an agent's program, and asking it for its version."""

import functools
import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
import threading
from pathlib import Path

from skilleval.core.errors import ArgumentError
from skilleval.core.validators import StrPath
from skilleval.workspace.environment import search_path

_PATIENCE = 30  # seconds
# A wrapper may ignore the question and print events, whose addresses and numbers are no version.
_VERSION = re.compile(r"^[^{\n]*?(?<![\d.])(\d+\.\d+\.\d+(?:[+-][\w.+-]*)?)(?!\.?\d)", re.MULTILINE)
_ASKING = threading.Lock()


def named(value: StrPath | None) -> str | None:
    """A bare name stays one, to be found on `PATH`. A path must not change its meaning inside the workspace."""
    if not isinstance(value, str | os.PathLike | None):
        raise ArgumentError(f"executable is one program's name or path, not {value!r}. Put arguments in a script.")
    if value is None or (isinstance(value, str) and not os.path.dirname(value)):
        return value
    return os.path.abspath(os.path.expanduser(value))


def shipped_in(package: str, place: str) -> str | None:
    spec = importlib.util.find_spec(package)  # This finds the package without importing it.
    return shutil.which(Path(spec.origin).parent / place) if spec and spec.origin else None


def version(program: str) -> str | None:
    """Asked once for each installed file, however many trials start together."""
    target = os.path.realpath(program)
    status = os.stat(target)
    with _ASKING:
        return _asked(program, (target, status.st_ctime_ns, status.st_size))


@functools.cache
def _asked(program: str, _identity: object) -> str | None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        env = {"PATH": search_path(), "HOME": home, "TMPDIR": home, "GEMINI_CLI_NO_RELAUNCH": "true"}
        try:
            done = subprocess.run(
                [program, "--version"], cwd=home, env=env, input=b"", capture_output=True, timeout=_PATIENCE
            )
        except (OSError, subprocess.TimeoutExpired):
            return None
    found = _VERSION.search(done.stdout.decode("utf-8", "replace"))
    return found[1] if found and done.returncode == 0 else None
