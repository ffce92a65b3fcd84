"""Recorded output of other versions of the programs, from a wrapper that prints it and keeps no session file."""

import json
import shlex

import pytest

from skilleval import Case, HarnessError, Request, Workspace, run_trial
from skilleval.assertions import Contains
from skilleval.harnesses import ClaudeCode, Codex, GeminiCli

AGENTS = {
    "claude": (ClaudeCode, "claude-opus-5-5"),
    "codex": (Codex, "gpt-5.5"),
    "gemini": (GeminiCli, "gemini-2.5-flash"),
}
EACH_ANSWER = {"claude": (150, 40, 20), "codex": (140, 40, 20), "gemini": (140, 40, 25)}  # input, cached, output
LOOKUPS = "mcp__demo__lookup mcp__demo__lookup!"

# recording: exit code, text, stop reason, calls ("!" marks one that failed), and the answers that the usage counts
REPLIES = {
    "claude/background_subagent": (0, "Done.", "finished", "Agent", 4),
    "claude/max_budget": (1, "", "max_tokens", "Bash Bash", 2),
    "claude/max_turns": (1, "", "max_turns", "Bash Bash", 2),
    "claude/mcp_call": (0, "Done.", "finished", LOOKUPS, 3),
    "claude/permission_denied": (0, "Done.", "finished", "Write!", 2),
    "claude/skill_activation": (0, "Bonjour Ada.", "finished", "Skill", 2),
    "claude/write_shell_answer": (0, "Done.", "finished", "Write Bash Bash!", 4),
    "codex/max_turns": (143, "", "max_turns", "Bash Bash", None),
    "codex/mcp_call": (0, "Done.", "finished", LOOKUPS, 3),
    "codex/skill_activation": (0, "Bonjour Ada.", "finished", "Bash", 2),
    "codex/unknown_model": (0, "Done.", "finished", "Bash", 2),
    "codex/write_shell_answer": (0, "Done.", "finished", "Write Bash Bash!", 4),
    "gemini/loop_detected": (0, "", "max_turns", "Bash Bash Bash Bash", 4),
    "gemini/max_turns": (53, "", "max_turns", "Bash Bash", 2),
    "gemini/mcp_call": (0, "Done.", "finished", LOOKUPS, 3),
    "gemini/skill_activation": (0, "Bonjour Ada.", "finished", "Skill", 2),
    "gemini/write_shell_answer": (0, "Done.", "finished", "Write Bash Bash", 4),
}
# recording: exit code, kind, and whether it is tried again
ERRORS = {
    "claude/auth_error": (1, "auth_error", False),
    "claude/no_key": (1, "auth_error", False),
    "claude/rate_limit": (1, "rate_limit", True),
    "claude/server_error": (1, "api_error", True),
    "codex/auth_error": (1, "auth_error", False),
    "codex/rate_limit": (1, "rate_limit", True),
    "codex/server_error": (1, "api_error", True),
    "gemini/auth_error": (145, "auth_error", False),
    "gemini/rate_limit": (173, "rate_limit", True),
    "gemini/server_error": (244, "api_error", True),
}


@pytest.fixture
def streams(shared):
    return shared / "facts" / "streams"


@pytest.fixture
def replay(streams, tmp_path):
    def make(recording, then="exit 0", *, change=str, **settings):
        program = tmp_path / recording.replace("/", "-")
        printed = change((streams / f"{recording}.jsonl").read_text(encoding="utf-8"))
        program.write_text(f"#!/bin/sh\nprintf %s {shlex.quote(printed)}\n{then}\n", encoding="utf-8")
        program.chmod(0o755)
        kind, model = AGENTS[recording.partition("/")[0]]
        return kind(model, executable=program, api_key="made-up-key", **settings)

    return make


def ask(harness, prompt="Go.", skills=(), **request):
    with Workspace(skills) as workspace:
        return harness.run(Request(prompt, **request), workspace)


def tokens(reply):
    return reply.usage.input_tokens, reply.usage.cached_tokens, reply.usage.output_tokens


def test_every_recording_is_in_a_table(streams):
    resumed = {f"{program}/{name}" for program in AGENTS for name in ("resume_turn1", "resume")}
    assert {f"{file.parent.name}/{file.stem}" for file in streams.glob("*/*.jsonl")} == {*REPLIES, *ERRORS, *resumed}


@pytest.mark.parametrize("recording", REPLIES)
def test_a_recorded_run_is_a_reply(replay, make_skill, recording):
    code, text, stop_reason, calls, answers = REPLIES[recording]
    program, _, name = recording.partition("/")
    case = Case("greet", "Greet Ada.", [Contains("Ada")], max_turns=2 if name == "max_turns" else None)
    trial = run_trial(case, replay(recording, f"exit {code}"), skills=make_skill())
    assert trial.error is None
    [reply] = trial.replies
    assert (reply.text, reply.stop_reason, trial.activated) == (text, stop_reason, name == "skill_activation")
    assert " ".join(call.name + "!" * call.failed for call in reply.tool_calls) == calls
    assert tokens(reply) == tuple(answers and answers * count for count in EACH_ANSWER[program])
    assert (bool(reply.usage.cost), reply.usage.partial) == (bool(answers), False)
    assert (reply.agent.version, reply.unlisted) == (None, {})
    assert any("only its output was read" in note for note in reply.notes) == (program != "claude")


@pytest.mark.parametrize("recording", ERRORS)
def test_a_recorded_failure_is_an_error(replay, recording):
    code, kind, transient = ERRORS[recording]
    with pytest.raises(HarnessError) as raised:
        ask(replay(recording, f"exit {code}"))
    assert (raised.value.kind, raised.value.transient) == (kind, transient)


@pytest.mark.parametrize("program", AGENTS)
def test_a_resumed_turn_counts_only_its_own_usage(replay, program):
    harnesses = replay(f"{program}/resume_turn1"), replay(f"{program}/resume")
    with Workspace() as workspace:
        first = harnesses[0].run(Request("One."), workspace)
        second = harnesses[1].run(Request("Two.", state=first.state), workspace)
    assert (first.text, second.text) == ("First.", "Second.")
    assert tokens(first) == tokens(second) == EACH_ANSWER[program]
    assert second.usage.cost == pytest.approx(first.usage.cost)
    assert harnesses[0].fingerprint() != harnesses[1].fingerprint()


@pytest.mark.parametrize(("program", "steps"), [("codex", [None] * 3), ("gemini", [1, 2, 3])])
def test_printed_calls_have_the_common_arguments_and_no_guessed_step(replay, program, steps):
    calls = ask(replay(f"{program}/write_shell_answer")).tool_calls
    assert calls[0].arguments["file_path"].endswith("hello.txt")
    assert (calls[1].arguments, calls[1].output.strip()) == ({"command": "cat hello.txt"}, "hi")
    assert [call.step for call in calls] == steps


def test_a_program_that_is_still_running_is_stopped_by_its_output(replay):
    harness = replay("codex/max_turns", '[ "$1" = --version ] || sleep 100')
    reply = ask(harness, stop_when=bool, timeout=60)
    assert (reply.stop_reason, len(reply.tool_calls)) == ("stopped", 1)
    assert reply.seconds < 60


def test_a_skill_that_the_prompt_names_is_preloaded_without_an_event(replay, make_skill):
    assert ask(replay("codex/resume_turn1"), "Use $greeter, not $other.", make_skill()).preloaded == ("greeter",)


def test_streamed_pieces_are_joined_as_they_came(replay):
    def in_pieces(printed):
        pieces = ({"type": "message", "role": "assistant", "content": piece} for piece in (" ", "An", "d so on."))
        return printed.replace('{"type":"result"', "\n".join([*map(json.dumps, pieces), '{"type":"result"']))

    assert ask(replay("gemini/resume_turn1", change=in_pieces)).text == "First. And so on."


def test_a_total_too_large_to_price_has_no_cost(replay):
    reply = ask(replay("codex/resume_turn1", change=lambda printed: printed.replace(":140,", ":900000,")))
    assert (reply.usage.input_tokens, reply.usage.cost) == (900_000, None)


@pytest.mark.parametrize(("old", "new"), [('"2.1.351"', '"2.0.9"'), ('"plugin-authoring"', '"brand-new"')])
def test_built_in_skills_that_do_not_prove_dropped_settings_are_only_noted(replay, old, new):
    harness = replay("claude/resume_turn1", change=lambda printed: printed.replace(old, new), settings={"env": {}})
    assert "kept built-in skills" in ask(harness).notes[0]


def test_a_list_of_skills_in_an_unknown_location_marks_no_skill_as_unlisted(replay, make_skill):
    keep = """cd "$HOME"; mkdir -p .claude/projects/a; echo '{"type": "assistant"}' > .claude/projects/a/b.jsonl"""
    reply = ask(replay("claude/skill_activation", keep), skills=make_skill())
    assert reply.unlisted == {}
    assert any("no list of skills" in note for note in reply.notes)


def test_a_session_file_that_shows_answers_but_no_calls_is_ignored(replay, streams):
    thread = json.loads((streams / "codex/mcp_call.jsonl").read_text().splitlines()[0])["thread_id"]
    said = json.dumps({"type": "response_item", "payload": {"type": "message", "role": "assistant", "content": "Old."}})
    folder = '"$HOME"/.codex/sessions/1/2/3'
    reply = ask(replay("codex/mcp_call", f"mkdir -p {folder}; echo '{said}' > {folder}/{thread}.jsonl"))
    assert (reply.text, [call.step for call in reply.tool_calls]) == ("Done.", [None, None])
    assert tokens(reply) == (420, 120, 60)
