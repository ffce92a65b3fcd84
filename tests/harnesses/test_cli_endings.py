"""Finding the program, and the endings that only a fake program can produce."""

import json
import pickle
import shlex
import sys
import threading

import pytest

from skilleval import HarnessError, Request, Usage, Workspace
from skilleval.harnesses import ClaudeCode
from tests.errors import raises

KEY = "made-up-key-for-tests"
VERSION = '[ "$1" = --version ] && echo "9.8.7 (stand-in)" && exit'
INIT = {"type": "system", "subtype": "init", "session_id": "one"}
RETRY = {"type": "system", "subtype": "api_retry", "error_status": 429, "retry_delay_ms": 30_000}


def answer_event(text, id="m1"):
    return {"type": "assistant", "message": {"id": id, "content": [{"type": "text", "text": text}]}}


def result(text="", **more):
    return {"type": "result", "subtype": "success", "is_error": False, "result": text, **more}


@pytest.fixture
def stand_in(tmp_path):
    """A program that prints `events`, and then runs the shell command `then`."""

    def make(*events, then="", **settings):
        lines = "".join(f"{event if isinstance(event, str) else json.dumps(event)}\n" for event in events)
        program = tmp_path / "claude"
        program.write_text(f"#!/bin/sh\n{VERSION}\nprintf %s {shlex.quote(lines)}\n{then}\n")
        program.chmod(0o755)
        return ClaudeCode("claude-sonnet-4-6", **{"executable": program, "api_key": KEY, **settings})

    return make


def ask(harness, **limits):
    with Workspace() as workspace:
        return harness.run(Request("Go.", **limits), workspace)


def failure(harness, **limits):
    with pytest.raises(HarnessError) as raised:
        ask(harness, **limits)
    return raised.value


def test_a_success_that_carries_a_rate_limit_is_tried_again(stand_in):
    error = failure(stand_in(INIT, answer_event("Half"), RETRY, result("API Error", api_error_status=429)))
    assert (error.kind, error.transient, error.retry_after) == ("rate_limit", True, 30)


@pytest.mark.parametrize(
    ("events", "then"),
    [
        ((), ""),
        ((), "kill -9 $$"),
        ((INIT, answer_event("Half")), ""),
        ((INIT, answer_event("Half"), '{"type": "resu'), "exit 1"),
    ],
)
def test_no_closing_event_is_tried_again(stand_in, events, then):
    error = failure(stand_in(*events, then=then))
    assert "without its closing event" in str(error)
    assert error.transient


def test_a_program_that_rejects_its_arguments_is_quoted_and_not_tried_again(stand_in):
    error = failure(stand_in(then='echo "unknown option, key $ANTHROPIC_API_KEY" >&2; exit 2'))
    assert str(error) == "Claude Code: it did not start (exit code 2). It said: unknown option, key [secret]"
    assert not error.transient
    assert "unknown option, key [secret]" in error.log


def test_the_streamed_answer_stands_in_for_empty_closing_text(stand_in):
    reply = ask(
        stand_in(
            INIT, answer_event("Thinking.", "m0"), answer_event("The answer."), answer_event(" ", "m2"), result("")
        )
    )
    assert (reply.text, reply.stop_reason, reply.usage) == ("The answer.", "finished", Usage())


def test_lines_that_are_not_events_are_skipped(stand_in):
    odd = ["Update available", "[1]", "[" * 5000, {"type": "assistant"}, {"type": "user", "message": {"content": [1]}}]
    assert ask(stand_in(INIT, *odd, answer_event("Hi."), result("Hi.", modelUsage={"m": None}))).text == "Hi."


def test_time_that_runs_out_between_retries_is_the_services_fault(stand_in):
    error = failure(stand_in(INIT, answer_event("Half"), RETRY, then="sleep 100"), timeout=1)
    assert (error.kind, error.transient, error.retry_after) == ("rate_limit", True, 30)
    assert ask(stand_in(INIT, RETRY, answer_event("Half"), then="sleep 100"), timeout=1).stop_reason == "timeout"


def test_a_program_that_does_not_exit_after_its_answer_has_finished(stand_in):
    reply = ask(stand_in(INIT, answer_event("Hi."), result("Hi."), then="sleep 100"), timeout=60)
    assert (reply.text, reply.stop_reason) == ("Hi.", "finished")
    assert reply.seconds < 60


def test_the_log_is_capped_and_the_answer_is_not(stand_in):
    text = f"{KEY} " * 100_000
    reply = ask(stand_in(INIT, answer_event(text), result(text)))
    assert reply.text == text
    assert len(reply.log) < 120_000
    assert "made-up" not in reply.log


def test_cancelling_ends_the_program(stand_in):
    cancel = threading.Event()
    threading.Timer(0.3, cancel.set).start()
    with Workspace(cancel=cancel) as workspace, raises("cancelled"):
        stand_in(INIT, answer_event("Half"), then="sleep 100").run(Request("Go."), workspace)


def test_set_up_files_are_not_written_through_a_link_that_a_turn_left(stand_in, tmp_path):
    outside = tmp_path / "outside.txt"
    outside.write_text("mine")
    relink = f'for file in "$HOME"/.claude/*; do ln -sf {outside} "$file"; done'
    harness = stand_in(INIT, answer_event("Hi."), result("Hi."), then=relink, system="Be brief.")
    with Workspace() as workspace:
        harness.run(Request("Again.", state=harness.run(Request("Go."), workspace).state), workspace)
    assert outside.read_text() == "mine"


def test_the_program_is_found_by_a_relative_path_or_on_path(stand_in, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    relative = stand_in(INIT, answer_event("Stand-in."), result(), executable="./claude")
    monkeypatch.chdir("/")
    assert ask(pickle.loads(pickle.dumps(relative))).text == "Stand-in."
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    assert ask(ClaudeCode("claude-sonnet-4-6", api_key=KEY)).text == "Stand-in."


@pytest.mark.usefixtures("claude")
def test_the_bundled_program_is_the_last_resort_and_its_absence_names_the_fix(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    harness = ClaudeCode("claude-sonnet-4-6", api_key=KEY)
    harness.preflight()
    monkeypatch.setitem(sys.modules, "claude_agent_sdk", None)
    with pytest.raises(HarnessError, match="pip install claude-agent-sdk"):
        harness.preflight()


def test_a_wrong_executable_is_not_replaced_by_another(tmp_path):
    with pytest.raises(HarnessError, match=r"nowhere.* is missing or not executable"):
        ClaudeCode("claude-sonnet-4-6", api_key=KEY, executable=tmp_path / "nowhere").preflight()
