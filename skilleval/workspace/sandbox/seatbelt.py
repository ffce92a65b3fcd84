"""`sandbox-exec` on macOS. It has not yet been run on a Mac."""

import functools
import os
import subprocess

from attrs import evolve

from skilleval.workspace.sandbox.launch import Launch
from skilleval.workspace.sandbox.rules import Access, Rules, outermost_first
from skilleval.workspace.sandbox.supervised import Supervised

_PROGRAM = "/usr/bin/sandbox-exec"
_BASE = (
    "(version 1)",
    "(allow default)",
    "(deny file-write*)",
    '(allow file-write* (literal "/dev/null") (literal "/dev/zero") (literal "/dev/tty") (subpath "/dev/fd"))',
)
_RULE = {
    Access.HIDDEN: "(deny file-read-data file-write* {0})",
    Access.READ: "(allow file-read-data {0}) (deny file-write* {0})",
    Access.WRITE: "(allow file-read-data file-write* {0})",
}


@functools.cache
def obstacle() -> str | None:
    if not os.path.exists(_PROGRAM):
        return "it is part of macOS"
    done = subprocess.run([*command({}), "/usr/bin/true"], capture_output=True)
    return (done.stderr.decode(errors="replace").strip() or "it does not start") if done.returncode else None


def start(launch: Launch) -> Supervised:
    return Supervised(evolve(launch, argv=[*command(launch.rules), *launch.argv]))


def command(rules: Rules) -> list[str]:
    """The last rule that matches wins. Paths go in as parameters, so that none can be read as part of the profile."""
    profile, parameters = [*_BASE], []
    for number, (path, access) in enumerate(outermost_first(rules)):
        profile.append(_RULE[access].format(f'(subpath (param "P{number}"))'))
        parameters += ["-D", f"P{number}={path}"]
    return [_PROGRAM, "-p", "\n".join(profile), *parameters]
