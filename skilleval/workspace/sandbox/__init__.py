"""Choosing the sandbox. docs/sandbox.md says what each back end stops, and what it does not."""

import sys
from collections.abc import Callable

from skilleval.core.errors import ArgumentError, SandboxError
from skilleval.workspace.sandbox import bubblewrap, landlock, seatbelt
from skilleval.workspace.sandbox.base import Launch, Started, Supervised

Start = Callable[[Launch], Started]

# In order of preference: how to start a program, and why that can't be done here.
BACKENDS: dict[str, tuple[Start, Callable[[], str | None]]] = {
    "bubblewrap": (bubblewrap.Bubblewrap, bubblewrap.why_unavailable),
    "landlock": (landlock.start, landlock.why_unavailable),
    "sandbox-exec": (seatbelt.Seatbelt, seatbelt.why_unavailable),
}


def require_sandbox_choice(sandbox: object) -> None:
    if not (isinstance(sandbox, bool) or (isinstance(sandbox, str) and sandbox in BACKENDS)):
        raise ArgumentError(f"sandbox is True, False or one of {', '.join(BACKENDS)}, not {sandbox!r}.")


def backend(sandbox: bool | str) -> Start:
    """The function that starts programs under this choice. It raises instead of falling back to no sandbox."""
    require_sandbox_choice(sandbox)
    if sys.platform == "win32":
        raise SandboxError("Programs can't be run in a workspace on Windows. Use WSL 2.")
    return Supervised if sandbox is False else BACKENDS[backend_name(sandbox)][0]


def backend_name(sandbox: bool | str) -> str:
    """The name of the first back end that works here, among those that `sandbox` allows."""
    native = ["sandbox-exec"] if sys.platform == "darwin" else ["bubblewrap", "landlock"]
    reasons = []
    for name in [sandbox] if isinstance(sandbox, str) else native:
        if (reason := BACKENDS[name][1]()) is None:
            return name
        reasons.append(f"{name}: {reason}")
    fix = (
        "Use sandbox=True and run outside any other sandbox, such as a coding agent's, since macOS can't nest them"
        if sys.platform == "darwin"
        else "Install bubblewrap (apt install bubblewrap)"
    )
    raise SandboxError(
        f"There is no working sandbox ({'; '.join(reasons)}). {fix}, "
        "or pass sandbox=False to run agents unconfined, on a machine that you can throw away."
    )
