"""The real Claude Code binary against a scripted model: what it is sent, and what comes back."""

import json
import os
import subprocess
import sys

import pytest

from skilleval import HarnessError, Request, ToolCall, Workspace
from skilleval.harnesses import ClaudeCode
from skilleval.testing import Call, Drop, Fail, Garble, Say, Stall

KEY = "made-up-key-for-tests"
OPEN = Call("Skill", {"skill": "greeter"})
DELEGATE = Call("Agent", {"description": "Look", "prompt": "Look around.", "subagent_type": "general-purpose"})


@pytest.fixture
def agent(claude):
    def make(model, name="claude-sonnet-4-6", **settings):
        return ClaudeCode(name, **{"base_url": model.url, "api_key": KEY, "executable": claude, **settings})

    return make


def ask(harness, prompt="Greet Ada.", *, skills=(), files=None, **limits):
    with Workspace(skills, files) as workspace:
        return harness.run(Request(prompt, **limits), workspace)


def shell(command):
    return Call("Bash", {"command": command})


def test_reply_has_the_answer_the_calls_and_the_usage(agent, serve, make_skill, sandbox):
    steps = [OPEN, ["Writing.", shell("echo salut | tee out.txt")], shell("exit 3"), ["\x1b[1mBonjour\x1b[0m", "Ada."]]
    model = serve(steps)
    with Workspace(make_skill(), sandbox=sandbox) as workspace:
        reply = agent(model, "anthropic/claude-haiku-4-5").run(Request("Greet Ada."), workspace)
        assert workspace.changed_files() == ["out.txt"]
    assert (reply.text, reply.stop_reason) == ("Bonjour\n\nAda.", "finished")
    assert reply.tool_calls == (
        ToolCall("Skill", {"skill": "greeter"}, output="Launching skill: greeter"),
        ToolCall("Bash", {"command": "echo salut | tee out.txt"}, output="salut"),
        ToolCall("Bash", {"command": "exit 3"}, output="Exit code 3", failed=True),
    )
    usage = reply.usage
    assert (usage.input_tokens, usage.cached_tokens, usage.output_tokens, usage.partial) == (600, 160, 80, False)
    assert usage.cost == pytest.approx(4 * (100 * 1 + 40 * 0.1 + 10 * 1.25 + 20 * 5) / 1e6)
    assert reply.seconds > 0
    assert json.loads(reply.log.splitlines()[-1])["type"] == "result"
    assert model.requests[0].model == "claude-haiku-4-5"
    assert "Greet in French." not in model.requests[0].text
    assert "Greet in French." in model.requests[1].text


def test_an_unknown_model_has_no_cost(agent, serve):
    usage = ask(agent(serve("Hi."), "house-model")).usage
    assert (usage.tokens, usage.cost) == (170, None)


def test_a_subagents_calls_and_usage_count_but_its_words_are_not_the_reply(agent, serve):
    def script(request):
        if "Look around" in request.prompt:
            return "Found it." if request.calls else shell("echo inner")
        return [] if request.calls or len(model.requests) > 1 else ["Asking.", DELEGATE]

    model = serve(script)
    reply = ask(agent(model))
    assert reply.text == "Asking."
    assert [call.name for call in reply.tool_calls] == ["Agent", "Bash"]
    assert reply.usage.output_tokens == 20 * len(model.requests)


@pytest.mark.parametrize(
    ("prompt", "call", "step", "kind"),
    [
        ("Go.", DELEGATE, Fail(429), "rate_limit"),
        ("Go.", DELEGATE, Drop(), "connection_error"),
        ("Go.", OPEN, Fail(429), "rate_limit"),
        ("/greeter Ada", None, Drop(), "connection_error"),
    ],
)
def test_a_service_that_fails_a_subagent_or_a_forked_skill_is_an_error(
    agent, serve, make_skill, prompt, call, step, kind
):
    skill = make_skill(description="Greets.\ncontext: fork")
    model = serve([*filter(None, [call]), ["Half.", Call("Glob", {"pattern": "*"})], step])
    with pytest.raises(HarnessError, match="a sub-agent failed") as raised:
        ask(agent(model, retries=0), prompt, skills=skill)
    assert (raised.value.kind, raised.value.transient) == (kind, True)


def test_both_system_prompts_are_added_whatever_their_size(agent, serve):
    model, long = serve("Hi."), "Mind the gap. " * 15_000
    ask(agent(model, system="--Be brief."), system=long)
    assert f"--Be brief.\n\n{long.strip()}" in model.requests[0].system


def test_only_allowed_tools_are_offered_and_a_skill_can_always_be_opened(agent, serve, make_skill):
    model = serve([[OPEN, shell("touch a,b"), shell("mkdir c")], "Done."])
    with Workspace(make_skill()) as workspace:
        reply = agent(model).run(Request("Go.", allowed_tools=["Grep", "Bash(touch a,b)"]), workspace)
        assert (workspace.has("a,b"), workspace.has("c")) == (True, False)
    assert sorted(model.requests[0].tools) == ["Bash", "Grep", "Skill"]
    assert [call.failed for call in reply.tool_calls] == [False, False, True]


def test_running_out_of_the_default_20_turns_is_a_reply(agent, serve):
    model = serve(lambda request: ["Still looking.", Call("Glob", {"pattern": f"{len(request.calls)}.txt"})])
    reply = ask(agent(model))
    assert (reply.stop_reason, reply.text, len(reply.tool_calls)) == ("max_turns", "Still looking.", 20)
    assert reply.usage.output_tokens == 20 * 20


@pytest.mark.parametrize("reason", ["max_tokens", "refusal"])
def test_a_cut_or_refused_answer_is_a_reply_from_the_same_model(agent, serve, reason):
    model = serve(Say("Well", stop_reason=reason))
    reply = ask(agent(model))
    assert (reply.stop_reason, reply.text) == (reason, "Well")
    assert {request.model for request in model.requests} == {"claude-sonnet-4-6"}


def test_a_hanging_agent_is_ended_with_its_child_and_its_file_stays(agent, serve):
    hang = "echo right > out.txt; setsid sh -c 'while :; do echo x >> log; sleep 0.01; done' & sleep 100"
    with Workspace() as workspace:
        reply = agent(serve([["Working.", shell(hang)]])).run(Request("Go.", timeout=5), workspace)
        written = workspace.read_text("log")
        workspace.run(["sleep", "0.2"])
        assert workspace.read_text("log") == written
        assert workspace.read_text("out.txt") == "right\n"
    assert (reply.stop_reason, reply.text, reply.tool_calls[0].output) == ("timeout", "Working.", None)
    assert (reply.usage.input_tokens, reply.usage.cost, reply.usage.partial) == (150, None, True)


def test_a_model_that_never_answers_is_an_error(agent, serve):
    with pytest.raises(HarnessError, match="did not answer in time") as raised:
        ask(agent(serve(Stall())), timeout=1)
    assert (raised.value.kind, raised.value.transient, raised.value.usage) == ("timeout", False, None)


def test_the_request_can_stop_the_agent_without_waiting_for_the_model(agent, serve, make_skill):
    model = serve([Call("Skill", {"skill": "nobody"}), OPEN, Stall()])
    reply = ask(agent(model), skills=make_skill(), timeout=60, stop_when=lambda calls: not calls[-1].failed)
    assert reply.stop_reason == "stopped"
    assert [call.failed for call in reply.tool_calls] == [True, False]
    assert (reply.usage.input_tokens, reply.usage.partial) == (300, True)


@pytest.mark.parametrize(
    ("step", "kind", "transient"),
    [
        (Fail(429), "rate_limit", True),
        (Fail(529), "api_error", True),
        (Fail(400), "api_error", False),
        (Fail(404), "model_error", False),
        (Drop(), "connection_error", True),
        (Garble(), "connection_error", True),
    ],
)
def test_a_failing_service_is_an_error_that_keeps_what_was_spent(agent, serve, step, kind, transient):
    with pytest.raises(HarnessError) as raised:
        ask(agent(serve([Call("Glob", {"pattern": "*"}), step]), retries=0))
    assert (raised.value.kind, raised.value.transient, raised.value.usage.tokens) == (kind, transient, 170)
    assert '"Glob"' in raised.value.log


def test_a_refused_key_is_an_error_after_three_requests_and_is_not_quoted(agent, serve):
    model = serve(Fail(401, f"{KEY} is not valid."))
    with pytest.raises(HarnessError, match=r"\[secret\] is not valid.*ANTHROPIC_API_KEY") as raised:
        ask(agent(model))
    assert (raised.value.kind, raised.value.transient, len(model.requests)) == ("auth_error", False, 3)
    assert KEY not in raised.value.log


def test_one_rate_limit_does_not_lose_the_run(agent, serve):
    assert ask(agent(serve([Fail(429), "Hi."]))).text == "Hi."


def test_a_prompt_of_megabytes_arrives_whole(agent, serve):
    model, prompt = serve("Read."), "-" + "0123456789 " * 200_000 + "end"
    assert ask(agent(model, "claude-opus-5-5"), prompt).text == "Read."
    assert prompt in model.requests[0].text


@pytest.mark.parametrize(("words", "cause"), [(600_000, "too long"), (2_500_000, "did not start")])
def test_a_prompt_that_cannot_fit_is_not_tried_again(agent, serve, words, cause):
    with pytest.raises(HarnessError, match=cause) as raised:
        ask(agent(serve("Read.")), "word " * words)
    assert not raised.value.transient


def test_japanese_survives_a_locale_that_is_not_utf8(claude, serve, make_skill):
    model = serve([OPEN, "こんにちは、エイダ。"])
    program = (
        "import sys; from skilleval import Request, Workspace; from skilleval.harnesses import ClaudeCode\n"
        "with Workspace(sys.argv[1]) as workspace:\n"
        f"    harness = ClaudeCode('m', base_url={model.url!r}, api_key={KEY!r}, executable=sys.argv[2])\n"
        f"    print(ascii(harness.run(Request({'挨拶して'!a}, system={'丁寧に'!a}), workspace).text))"
    )
    env = {**os.environ, "LC_ALL": "C", "LANG": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    skill = make_skill(description="挨拶をする", body="敬語を使う")
    done = subprocess.run([sys.executable, "-c", program, skill, claude], env=env, capture_output=True, text=True)
    assert done.stdout.strip() == ascii("こんにちは、エイダ。"), done.stderr
    assert all(words in model.requests[1].text for words in ("挨拶して", "丁寧に", "挨拶をする", "敬語を使う"))


@pytest.mark.parametrize(
    ("prompt", "preloaded"), [("/greeter Ada", ("greeter",)), ("/clear", ()), ("/greeter/notes.txt is empty", ())]
)
def test_a_leading_slash_calls_a_skill_or_is_plain_text(agent, serve, make_skill, prompt, preloaded):
    model = serve("Hi.")
    assert ask(agent(model), prompt, skills=make_skill()).preloaded == preloaded
    assert ("Greet in French." in model.requests[0].text) == bool(preloaded)
    assert list(model.requests[0].skills) == ["greeter"]


def test_a_prompt_that_never_reaches_the_model_is_an_error(agent, serve, make_skill):
    skill = make_skill(description="Greets.\nuser-invocable: false")
    with pytest.raises(HarnessError, match=r"without asking the model.*only be invoked by Claude"):
        ask(agent(serve("Hi.")), "/greeter Ada", skills=skill)


def test_a_turn_after_a_stopped_one_counts_only_its_own_usage(agent, serve):
    model = serve(lambda r: "Done." if r.prompt.endswith("Talk.") else Stall() if r.calls else shell("sleep 0.5"))
    harness = agent(model)
    with Workspace() as workspace:
        reply = harness.run(Request("Talk."), workspace)
        reply = harness.run(Request("Work.", state=reply.state, stop_when=bool), workspace)
        assert reply.stop_reason == "stopped"
        reply = harness.run(Request("Talk.", state=reply.state), workspace)
    assert (reply.text, reply.usage.tokens) == ("Done.", 170)


def test_settings_are_merged_into_ours_and_a_bad_one_does_not_silently_undo_ours(agent, serve):
    model = serve([shell("echo $SHOP"), "Done."])
    assert ask(agent(model), settings={"env": {"SHOP": "open"}}).tool_calls[0].output == "open"
    assert not model.requests[0].skills
    with pytest.raises(HarnessError, match="turned down the settings"):
        ask(agent(serve(["Hi."])), settings={"permissions": "none"})
