"""The bubblewrap back end. It mounts the machine read-only, covers hidden folders, and uses a process namespace."""

import contextlib
import functools
import os
import re
import shutil
import signal
import stat
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from skilleval.core.errors import SandboxError
from skilleval.workspace.sandbox.base import Access, Launch, access_to, outermost_first, spawn

_BASE = (
    *("--ro-bind", "/", "/", "--dev", "/dev", "--proc", "/proc"),
    *("--unshare-pid", "--unshare-ipc", "--die-with-parent", "--cap-drop", "ALL"),
)
_FOUND: dict[str, str] = {}
_TMP = Path("/tmp")
_IN_TMP = re.compile(r"(?<![\w./-])/tmp/([^/\s:;'\"|&<>()]+)")
_TIMEOUT = 10  # seconds for killed processes to go


def why_unavailable() -> str | None:
    program = _bwrap()
    return _start_error(program) if program else "not installed"


def _bwrap() -> str | None:
    """Find bwrap, once for each `PATH`. A miss is not cached, so that installing it helps without a restart."""
    path = os.environ.get("PATH", "")
    if path not in _FOUND and (program := shutil.which("bwrap")):
        _FOUND[path] = os.path.abspath(program)
    return _FOUND.get(path)


@functools.cache
def _start_error(program: str) -> str | None:
    try:
        done = subprocess.run([program, *_BASE, "/bin/sh", "-c", ":"], capture_output=True, timeout=20, env={})
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    return (done.stderr.decode(errors="replace").strip() or "it does not start") if done.returncode else None


class Bubblewrap:
    def __init__(self, launch: Launch) -> None:
        reading, writing = os.pipe()
        self._status = open(reading, "rb", buffering=0)  # noqa: SIM115
        self._report = b""
        try:
            argv = [_bwrap() or "bwrap", *options(launch), "--json-status-fd", str(writing), "--", *launch.argv]
            self.popen = spawn(argv, launch.env, writing)
        except BaseException:
            self._status.close()
            raise
        finally:
            os.close(writing)

    def end(self) -> None:
        if not self._status.closed:
            self._report += self._status.readline()
        found = re.search(rb'"child-pid": (\d+)', self._report)
        # The namespace's first process takes all the others with it, and is not gone before they are.
        first = int(found[1]) if found else None
        if self.popen.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(first or self.popen.pid, signal.SIGKILL)
        self.popen.wait()
        deadline = time.monotonic() + _TIMEOUT
        while first and _is_alive(first) and time.monotonic() < deadline:
            time.sleep(0.0001)
        if not self._status.closed:
            os.set_blocking(self._status.fileno(), False)
            self._report += self._status.read() or b""
            self._status.close()

    def require_start(self, stderr: str) -> None:
        if b'"exit-code"' not in self._report:
            raise SandboxError(f"bubblewrap could not run the program: {stderr.strip()[-500:] or 'it was killed'}.")


def _is_alive(pid: int) -> bool:
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as status:
            return status.read().rpartition(b")")[2].split()[0] not in (b"Z", b"X")
    except OSError:
        return False


def options(launch: Launch) -> list[str]:
    return [*_BASE, *_mounts(launch), "--chdir", str(launch.cwd)]


def _mounts(launch: Launch) -> Iterator[str]:
    if access_to(_TMP, launch.rules) is Access.READ and not _TMP.is_symlink():
        # Scripts write to /tmp without asking, so they get their own. What they need of the real one stays in view.
        private = launch.temp.with_name("system-tmp")
        private.mkdir(exist_ok=True)
        yield from ("--bind", str(private), str(_TMP))
        yield from _shared_tmp(launch, private)
    covered = []
    for path, access in outermost_first(launch.rules):
        if access is not Access.HIDDEN:
            yield from ("--bind" if access is Access.WRITE else "--ro-bind", str(path), str(path))
        elif path.is_dir():
            yield from ("--tmpfs", str(path))
            covered.append(path)
        else:
            yield from ("--ro-bind", "/dev/null", str(path))
    for path in covered:
        yield from ("--remount-ro", str(path))


def _shared_tmp(launch: Launch, private: Path) -> Iterator[str]:
    """Mounts for the entries of /tmp that hold this Python, or that the command, the environment or a rule names."""
    ruled = {path.parts[2] for path in launch.rules if len(path.parts) > 2 and path.parts[1] == "tmp"}
    named = "\n".join(
        [sys.prefix, sys.base_prefix, os.path.realpath(launch.program), *launch.argv, *launch.env.values()]
    )
    for name in sorted({*ruled, *_IN_TMP.findall(named)} - {".", ".."}):
        shared, own = f"/tmp/{name}", f"{private}/{name}"
        if os.path.lexists(own) and not _is_mount_point(own, shared):
            if name not in ruled:
                continue  # What the agent wrote there is what a later command means.
            # bubblewrap makes its mount points outside the sandbox, so it must not meet a link that was left here.
            os.rename(own, f"{own}.{os.urandom(4).hex()}")
        if (
            os.path.exists(shared)
            and not os.path.islink(shared)
            and launch.rules.get(Path(shared)) in (None, Access.READ)
        ):
            yield from ("--ro-bind", shared, shared)


def _is_mount_point(own: str, shared: str) -> bool:
    """Whether this is the empty file or folder that an earlier program's mount left."""
    status = os.lstat(own)
    if stat.S_ISDIR(status.st_mode):
        return os.path.isdir(shared) and os.access(own, os.R_OK) and not os.listdir(own)
    return stat.S_ISREG(status.st_mode) and not status.st_size and not os.path.isdir(shared)
