"""A script that runs one program, confines it with Landlock if asked, and ends all that it started.

On Linux it adopts every orphan below it, so leaving the process group is no escape. Its argument is a socket to the
caller: the request comes in, a failure to start goes out, and when the caller hangs up or dies, everything is killed.
It runs under `python -IS` and must start quickly, so it imports little, and nothing of the package.
"""

import ctypes
import errno
import marshal
import os
import select
import struct
import sys

# `signal` and `contextlib` would add a third to the time that this takes to start.
TYPE_CHECKING = False
if TYPE_CHECKING:
    import signal
else:
    import _signal as signal

_libc = ctypes.CDLL(None, use_errno=True)

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_PR_SET_CHILD_SUBREAPER, _PR_SET_NO_NEW_PRIVS = 36, 38
_EXECUTE, _WRITE_FILE, _READ_FILE, _READ_DIR, _TRUNCATE = 1, 2, 4, 8, 1 << 14
_MAKE_DEVICES = 1 << 6 | 1 << 11
_EVERY_RIGHT = (1 << 15) - 1
_FILE_RIGHTS = _EXECUTE | _WRITE_FILE | _READ_FILE | _TRUNCATE
_RIGHTS = {"list": _READ_DIR, "read": _EXECUTE | _READ_FILE | _READ_DIR, "write": _EVERY_RIGHT & ~_MAKE_DEVICES}
_SCOPE_SOCKETS_AND_SIGNALS = 3
_CAPABILITY_VERSION = 0x20080522
_GROUP_CHECKS = 500  # a millisecond apart


class _Ignoring:
    def __init__(self, *errors: type[Exception]) -> None:
        self._errors = errors

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: object, __: object) -> bool:
        return isinstance(error, self._errors)


def _call(function: "ctypes._NamedFuncPointer", *arguments: int | bytes | None) -> int:
    result: int = function(*(ctypes.c_long(value) if isinstance(value, int) else value for value in arguments))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def landlock_abi() -> int:
    try:
        return _call(_libc.syscall, _CREATE_RULESET, None, 0, 1)
    except OSError:
        return 0


def _confine(allowed: list[tuple[bytes, str]]) -> None:
    attributes = struct.pack("QQQ", _EVERY_RIGHT, 0, _SCOPE_SOCKETS_AND_SIGNALS if landlock_abi() >= 6 else 0)
    ruleset = _call(_libc.syscall, _CREATE_RULESET, attributes, len(attributes), 0)
    for path, right in allowed:
        try:
            target = os.open(path, os.O_PATH | os.O_NOFOLLOW)
        except OSError:  # gone since it was listed, or closed to us anyway
            continue
        rights = _RIGHTS[right]
        if not os.path.isdir(target):
            rights &= _FILE_RIGHTS
        with _Ignoring(OSError):  # what can't be allowed stays denied
            _call(_libc.syscall, _ADD_RULE, ruleset, 1, struct.pack("=Qi", rights, target), 0)
        os.close(target)
    _call(_libc.prctl, _PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    _call(_libc.syscall, _RESTRICT_SELF, ruleset, 0)
    os.close(ruleset)
    # With its capabilities, root could read the caller's environment from /proc in spite of Landlock.
    _call(_libc.capset, struct.pack("Ii", _CAPABILITY_VERSION, 0), bytes(24))


def _parents() -> dict[int, int]:
    """The parent of every process."""
    if sys.platform != "linux":
        with os.popen("/bin/ps -A -o pid= -o ppid= 2>/dev/null") as table:
            return {int(pid): int(parent) for pid, parent in map(str.split, table)}
    parents = {}
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with _Ignoring(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as status:
            parents[int(pid)] = int(status.read().rpartition(b")")[2].split()[1])
    return parents


def _kill_descendants() -> None:
    parents, found = _parents(), [os.getpid()]
    for parent in found:
        found += [pid for pid in parents if parents[pid] == parent]
    for pid in found[1:]:
        with _Ignoring(OSError):
            os.kill(pid, signal.SIGKILL)


def _end_all(program: int) -> None:
    if sys.platform != "linux":  # No orphan is adopted there, so the group is all that is left to go by.
        _kill_descendants()
        with _Ignoring(OSError):  # raised once the group has no living member
            for _ in range(_GROUP_CHECKS):
                os.killpg(program, signal.SIGKILL)
                select.select([], [], [], 0.001)
                with _Ignoring(ChildProcessError):
                    os.waitpid(program, os.WNOHANG)
    with _Ignoring(ChildProcessError):
        while True:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                _kill_descendants()
                select.select([], [], [], 0.001)


def _wait(program: int, caller: int, wake_up: int) -> int:
    """The exit code as a shell gives it, or that of a kill if the caller hangs up first."""
    while True:
        pid, status = os.waitpid(-1, os.WNOHANG)
        if pid == program:
            code = os.waitstatus_to_exitcode(status)
            return code if code >= 0 else 128 - code
        if not pid and (
            caller in select.select([caller, wake_up], [], [])[0] or signal.SIGTERM in os.read(wake_up, 512)
        ):
            return 128 + signal.SIGKILL


def _execute(argv: list[bytes], env: dict[bytes, bytes]) -> None:
    try:
        os.execvpe(argv[0], argv, env)
    except OSError as error:
        if error.errno != errno.ENOEXEC:
            raise
        # A script without "#!" runs in a shell, as it does under bubblewrap.
        os.execve("/bin/sh", [b"sh", b"-c", b'exec "$@"', b"sh", *argv], env)


def main(caller: int) -> int:
    os.set_inheritable(caller, False)
    with open(caller, "rb", closefd=False) as requests:
        argv, env, cwd, allowed = marshal.loads(requests.read(int.from_bytes(requests.read(8), "big")))
    if sys.platform == "linux":
        _call(_libc.prctl, _PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    wake_up, signalled = os.pipe()
    os.set_blocking(signalled, False)
    signal.set_wakeup_fd(signalled)
    for number in (signal.SIGCHLD, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    program = os.fork()
    if not program:
        try:
            os.setsid()
            os.chdir(cwd)
            for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores these, and a program would inherit that.
                signal.signal(number, signal.SIG_DFL)
            if allowed is not None:
                _confine(allowed)
            _execute(argv, env)
        except BaseException as error:
            os.write(caller, str(error).encode(errors="replace"))
        finally:
            os._exit(127)
    os.close(0)
    try:
        return _wait(program, caller, wake_up)
    finally:
        _end_all(program)
        with _Ignoring(OSError):
            os.write(caller, b"done")


if __name__ == "__main__":
    os._exit(main(int(sys.argv[1])))
