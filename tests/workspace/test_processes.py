"""Starting, feeding and ending programs, on every back end and with none."""

import fcntl
import os
import shlex
import signal
import subprocess
import sys
import threading
import time
import tracemalloc

import pytest

from skilleval import Workspace
from tests.errors import raises

# Two strays hold a lock for as long as either lives, and both ignore polite signals. One has lost its parent. On Linux
# it has left its session too; macOS can't find such a process.
SETSID = "setsid" if sys.platform == "linux" else ""
STRAYS = f"""
trap '' TERM INT HUP
exec 9>"$1"; {shlex.quote(sys.executable)} -ISc 'import fcntl; fcntl.flock(9, fcntl.LOCK_EX)'
sleep 100 &
({SETSID} sh -c 'touch "$0.ready"; exec sleep 100' "$1" >/dev/null 2>&1 &)
until [ -e "$1.ready" ]; do sleep 0.01; done
echo started
"""


class Strays:
    def __init__(self, folder):
        self.folder = folder

    def command(self, then=""):
        return ["sh", "-c", STRAYS + then, "sh", str(self.folder / "lock")]

    def wait_until_started(self):
        wait_until((self.folder / "lock.ready").exists)

    def alive(self):
        with open(self.folder / "lock") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def strays(tmp_path):
    return Strays(tmp_path)


@pytest.fixture
def workspace(sandbox, tmp_path):
    with Workspace(sandbox=sandbox, allow=tmp_path, cancel=threading.Event()) as workspace:
        yield workspace


def test_output_and_exit_code_are_returned(workspace):
    done = workspace.run(["sh", "-c", r"printf 'out\377'; echo err >/dev/stderr; exit 3"])
    assert (done.returncode, done.stdout, done.stderr, done.timed_out) == (3, "out\ufffd", "err\n", False)
    assert workspace.run(["sh", "-c", "kill -9 $$"]).returncode == 137


def test_a_script_without_an_interpreter_line_runs_in_a_shell(workspace):
    workspace.run(["sh", "-c", "echo 'echo ran $1' >script; chmod +x script"])
    assert workspace.run(["./script", "well"]).stdout == "ran well\n"


def test_nothing_is_left_after_an_exit(workspace, strays):
    done = workspace.run(strays.command())
    assert (done.returncode, done.stdout) == (0, "started\n")
    assert not strays.alive()


def test_nothing_is_left_without_a_sandbox_either(strays):
    with Workspace(sandbox=False) as workspace:
        assert workspace.run(strays.command()).stdout == "started\n"
        assert not strays.alive()


def test_nothing_is_left_after_a_time_out(workspace, strays):
    with workspace.start(strays.command("sleep 100"), timeout=0.05) as process:
        strays.wait_until_started()
        assert strays.alive()
        assert process.wait().timed_out
        assert not strays.alive()


def test_a_time_out_ends_a_program_that_closed_its_output_or_has_barely_started(workspace):
    assert workspace.run(["sh", "-c", "exec <&- >&- 2>&-; sleep 100"], timeout=0.1).timed_out
    assert workspace.run(["sleep", "100"], timeout=1e-6).timed_out


def test_nothing_is_left_after_a_cancel(workspace, strays):
    threading.Thread(target=lambda: (strays.wait_until_started(), workspace.cancel.set())).start()
    with raises("cancelled"):
        workspace.run(strays.command("sleep 100"))
    assert not strays.alive()
    with raises("cancelled"):
        workspace.run(["true"])


def test_closing_ends_what_another_thread_runs(workspace, strays):
    ended = []
    thread = threading.Thread(target=lambda: ended.append(workspace.run(strays.command("sleep 100"))))
    thread.start()
    strays.wait_until_started()
    workspace.close()
    assert not strays.alive()
    thread.join()
    assert ended[0].returncode == 137
    with raises("workspace_error", match="closed"):
        workspace.run(["true"])


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "killed"])
def test_nothing_is_left_when_the_caller_is_interrupted(sandbox, strays, temp, how):
    script = """
import signal, sys
from skilleval import Workspace
signal.signal(signal.SIGINT, signal.default_int_handler)  # A test run in the background ignores it.
with Workspace(sandbox=sys.argv[1], allow=sys.argv[2]) as workspace:
    workspace.run(sys.argv[3:])
"""
    command = [sys.executable, "-c", script, sandbox, strays.folder, *strays.command("sleep 100")]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as caller:
        strays.wait_until_started()
        caller.send_signal(how)
        stderr = caller.communicate(timeout=60)[1]
    if how == signal.SIGKILL:
        wait_until(lambda: not strays.alive())
    else:
        assert stderr.endswith("KeyboardInterrupt\n")
        assert not strays.alive()
        assert os.listdir(temp) == []


def test_megabytes_of_input_arrive_whole(workspace):
    text = "あいう\n" * 800_000
    assert workspace.run(["tee", "copy"], input=text, timeout=60).returncode == 0
    assert workspace.read_text("copy") == text
    assert workspace.run(["true"], input=text, timeout=60).returncode == 0
    assert workspace.run(["cat"], timeout=60).returncode == 0


def test_flooded_output_stays_bounded_and_keeps_both_ends(workspace):
    flood = "echo first; head -c 50000000 /dev/zero; head -c 50000000 /dev/zero >&2; echo last"
    tracemalloc.start()
    try:
        done = workspace.run(["sh", "-c", flood], timeout=60)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 15_000_000
    assert (done.stdout[:6], done.stdout[-5:]) == ("first\n", "last\n")
    assert "48,951,435 bytes left out" in done.stdout
    assert workspace.run(["yes"], timeout=0.1).timed_out


def test_streaming_drops_an_endless_line_and_stops_when_asked(workspace):
    seen = []
    command = ["sh", "-c", "echo a; head -c 40000000 /dev/zero; echo; echo b; sleep 100"]
    with workspace.start(command, should_stop=lambda: "b" in seen) as process:
        for line in process.lines():
            seen.append(line)
    assert seen == ["a", "b"]
    assert (process.stopped, process.timed_out) == (True, False)


def test_a_program_that_cannot_start_is_an_error_and_not_an_exit_code(workspace):
    with raises("workspace_error", match=r'"no-such-program" is missing.*Install it'):
        workspace.run(["no-such-program"])
    workspace.run(["sh", "-c", "echo '#!/no/such/shell' >script; chmod +x script"])
    with raises("sandbox_error", match="No such file"):
        workspace.run(["./script"])
    with raises("workspace_error", match="not a folder in the workspace"):
        workspace.run(["true"], cwd="..")


@pytest.mark.parametrize(
    ("argv", "options"),
    [
        ("ls -l", {}),
        ([], {}),
        (["sleep", 1], {}),
        (["echo", "\0"], {}),
        (["true"], {"env": {"A": 1}}),
        (["true"], {"env": {"A=": "1"}}),
        (["true"], {"timeout": "5"}),
        (["true"], {"timeout": float("nan")}),
        (["true"], {"input": 5}),
    ],
)
def test_a_bad_command_is_refused_before_anything_is_made(argv, options, temp):
    with Workspace() as workspace:
        with raises("argument_error"):
            workspace.run(argv, **options)
        assert os.listdir(temp) == []


def test_runs_leave_no_descriptor_open(workspace):
    workspace.run(["true"])
    before = set(os.listdir("/dev/fd"))
    workspace.run(["true"])
    workspace.run(["sleep", "100"], timeout=0.01)
    assert len(os.listdir("/dev/fd")) <= len(before)
