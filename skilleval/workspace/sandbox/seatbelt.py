"""The back end for macOS, `sandbox-exec`, and its profile. It has not yet been run on a Mac."""

import functools
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from attrs import evolve

from skilleval.core.errors import SandboxError
from skilleval.workspace.sandbox.base import Access, Launch, Rules, Supervised, access_to, outermost_first
from skilleval.workspace.tempdir import MACOS_SUBFOLDER_PREFIX, macos_user_folders

_PROGRAM = "/usr/bin/sandbox-exec"
_OWN_EXIT_CODES = (64, 65, 71)  # bad arguments, a bad profile, and a sandbox or program that did not start
_LONGEST_PATH = 1024


# Of the rules that name one operation, the last that matches wins. A rule for one operation, such as
# `file-write-unlink`, wins over any rule for its family, `file-write*`.
# The profile starts from "allow", since a system service that is missing from a list would fail an agent's command.
_BASE = (
    "(version 1)",
    "(allow default)",
    "(deny file-write* file-link)",
    '(allow file-write* (literal "/dev/null") (literal "/dev/zero") (literal "/dev/tty") (subpath "/dev/fd"))',
    '(allow file-write* (literal "/dev/stdout") (literal "/dev/stderr") (literal "/dev/ptmx"))',
    '(allow file-write* (literal "/dev/dtracehelper") (literal "/dev/autofs_nowait"))',
    # Pseudo-terminals that were opened in this sandbox, but not the user's own.
    '(deny file-read-data (regex #"^/dev/ttys[0-9]+$"))',
    '(allow file-read-data file-write* (require-all (regex #"^/dev/ttys[0-9]+$") (extension "com.apple.sandbox.pty")))',
    # bash 3.2, which is also /bin/sh, ignores TMPDIR for here-documents. Unless /var/tmp tests as writable, it puts
    # them in the current folder, which may be read-only.
    '(allow file-write-data (literal "/private/var/tmp"))',
    '(allow file-write* (regex #"^/private/var/tmp/sh-thd-[0-9]+$"))',
    # Other processes. Either of the last two operations is enough to read their environment, keys included.
    "(deny signal mach-priv-task-port)",
    "(allow signal mach-priv-task-port (target same-sandbox))",
    '(deny sysctl-read (sysctl-name-regex #"procargs"))',
    "(deny process-info-pidinfo)",
    "(allow process-info-pidinfo (target same-sandbox))",
    # Services that would act for the program outside the sandbox: open, osascript, launchctl and `defaults write`.
    "(deny lsopen appleevent-send job-creation user-preference-write)",
    # The clipboard, Spotlight's index of hidden files, container daemons, and the SSH agent.
    '(deny mach-lookup (global-name-prefix "com.apple.pasteboard.") (global-name-prefix "com.apple.metadata.mds"))',
    '(deny mach-lookup (global-name-prefix "com.docker.") (global-name-prefix "dev.kdrag0n.OrbStack"))',
    '(deny network-outbound (remote unix-socket (path-regex #"/com[.]apple[.]launchd[.][^/]+/Listeners$")))',
)
_READING = "file-read-data file-read-xattr file-clone process-exec"
_WRITING = "file-write* file-link"


@functools.cache
def why_unavailable() -> str | None:
    if not os.path.exists(_PROGRAM):
        return "it is part of macOS"
    try:
        done = subprocess.run([*_command({}, Path("/")), "/usr/bin/true"], capture_output=True, timeout=20, env={})
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    return (done.stderr.decode(errors="replace").strip() or "it does not start") if done.returncode else None


class Seatbelt(Supervised):
    def __init__(self, launch: Launch) -> None:
        super().__init__(evolve(launch, argv=[*_command(launch.rules, launch.cwd), *launch.argv]))

    def require_start(self, stderr: str) -> None:
        super().require_start(stderr)
        if self.popen.returncode in _OWN_EXIT_CODES and stderr.startswith("sandbox-exec: "):
            raise SandboxError(f"sandbox-exec could not run the program: {stderr.strip()[:500]}.")


def _command(rules: Rules, cwd: Path) -> list[str]:
    stored = {_as_stored(path): access for path, access in rules.items()}
    other_workspaces = [folder / MACOS_SUBFOLDER_PREFIX for folder in macos_user_folders()]
    return [_PROGRAM, *options(stored, _as_stored(cwd), other_workspaces), "--"]


def _as_stored(path: Path) -> Path:
    """The path as the kernel spells it. A Mac finds a file by another case or Unicode form, and a rule may not."""
    if sys.platform == "darwin":
        import fcntl

        try:
            descriptor = os.open(path, os.O_EVTONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        except OSError:  # a socket, or closed to us
            return path
        try:
            stored = Path(os.fsdecode(fcntl.fcntl(descriptor, fcntl.F_GETPATH, bytes(_LONGEST_PATH)).split(b"\0")[0]))
            # A file with hard links may be reported by any of its names.
            return stored if stored.is_dir() or os.fstat(descriptor).st_nlink == 1 else path
        except OSError:
            return path
        finally:
            os.close(descriptor)
    return path


def options(rules: Rules, cwd: Path, hidden_prefixes: Sequence[Path]) -> list[str]:
    """The arguments for `sandbox-exec`. Paths are parameters, so that none can be read as part of the profile.

    A path that begins with one of `hidden_prefixes` is hidden unless it has a rule of its own.
    """
    names: dict[Path, str] = {}

    def match(kind: str, path: Path) -> str:
        return f'({kind} (param "{names.setdefault(path, f"P{len(names)}")}"))'

    lines = [*_BASE]
    for kind, path, access in _in_order(rules, hidden_prefixes):
        inside = match(kind, path)
        reading = "deny" if access is Access.HIDDEN else "allow"
        writing = "allow" if access is Access.WRITE else "deny"
        lines += [
            f"({reading} {_READING} {inside})",
            f"({reading} network-outbound (remote unix-socket {inside}))",
            f"({writing} {_WRITING} {inside})",
        ]
    # Claude Code is reported to lose its PATH unless it can list the folders above its own.
    lines += [
        f"(allow file-read-data {match('literal', folder)})"
        for folder in cwd.parents
        if access_to(folder, rules) is Access.HIDDEN
    ]
    lines += [f"(deny file-write-unlink {match('literal', path)})" for path in sorted(set(_immovable(rules)))]
    return ["-p", "\n".join(lines), *(word for path, name in names.items() for word in ("-D", f"{name}={path}"))]


def _in_order(rules: Rules, hidden_prefixes: Sequence[Path]) -> Iterator[tuple[str, Path, Access]]:
    """Each filter with its path and access, after those that it overrides."""
    starts = tuple(map(str, hidden_prefixes))
    inner = {path: access for path, access in rules.items() if str(path).startswith(starts)}
    yield from (("subpath", path, access) for path, access in outermost_first(rules) if path not in inner)
    yield from (("prefix", prefix, Access.HIDDEN) for prefix in hidden_prefixes)
    yield from (("subpath", path, inner[path]) for path in sorted(inner))


def _immovable(rules: Rules) -> Iterator[Path]:
    """The paths that must not be renamed or removed.

    Rules go by path, so renaming a writable folder above a hidden file would uncover it. The writable paths themselves
    must stay too, or a link could take their place.
    """
    for ruled, _ in outermost_first(rules):
        yield from (path for path in (ruled, *ruled.parents) if access_to(path, rules) is Access.WRITE)
