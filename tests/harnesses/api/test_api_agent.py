"""ApiAgent's conversation, skills, limits and usage, with the real SDK on a scripted model."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from skilleval import Case, Message, Outcome, Request, Workspace
from skilleval.assertions import SkillOpened
from skilleval.harnesses import ApiAgent, FunctionHarness
from skilleval.testing import Call, Say
from tests.errors import raises

WRITE = Call("Write", {"file_path": "a.txt", "content": "A"})
OPEN = Call("Skill", {"skill": "greeter"})


def agent(model, name="claude-sonnet-4-6", **settings):
    return ApiAgent(name, base_url=model.url, **settings)


def run(model, prompt="Hi", skills=(), **request):
    with Workspace(skills) as workspace:
        return agent(model).run(Request(prompt, **request), workspace)


def test_a_plain_answer_makes_no_folder(serve, make_skill, temp):
    model = serve("こんにちは")
    with Workspace(make_skill()) as workspace:
        reply = agent(model, system="Ours.").run(Request("挨拶", system="Theirs."), workspace)
        assert list(temp.iterdir()) == []
    assert (reply.text, reply.tool_calls, reply.stop_reason) == ("こんにちは", (), "finished")
    assert reply.seconds > 0
    [request] = model.requests
    assert request.prompt == "挨拶"
    assert request.system.endswith("Ours.\n\nTheirs.")
    assert request.tools == ("Skill", "Read", "Write", "Edit", "Glob", "Grep", "Bash")
    assert request.body["cache_control"] == request.body["system"][0]["cache_control"] == {"type": "ephemeral"}


def test_usage_counts_cached_input_and_prices_each_call(serve):
    usage = run(serve([WRITE, "done"])).usage
    assert (usage.input_tokens, usage.cached_tokens, usage.output_tokens, usage.partial) == (300, 80, 40, False)
    assert usage.cost == pytest.approx(2 * (100 * 3 + 40 * 0.3 + 10 * 3.75 + 20 * 15) / 1e6)


def test_an_unknown_model_has_no_cost(serve):
    with Workspace() as workspace:
        usage = agent(serve("ok"), "anthropic/home-made").run(Request("Hi"), workspace).usage
    assert (usage.tokens, usage.cost) == (170, None)


@pytest.mark.parametrize("name", ["sonnet-4-6", "haiku-4-5-20251001", "opus-4-7", "opus-4-10", "sonnet-5-5"])
def test_no_model_gets_a_temperature_under_the_sdks_version_of_the_api(serve, name):
    model = serve("ok")
    with Workspace() as workspace:
        agent(model, f"anthropic/claude-{name}").run(Request("Hi", temperature=0), workspace)
    assert [(sent.model, "temperature" in sent.body) for sent in model.requests] == [(f"claude-{name}", False)]
    assert model.requests[0].headers["anthropic-version"] >= "2026-10-21"


def test_a_skill_is_listed_by_description_and_loaded_on_request(serve, make_skill):
    def script(request):
        if len(request.calls) == 1:
            base = request.calls[0].output.splitlines()[0].removeprefix("Base directory for this skill: ")
            return Call("Read", {"file_path": f"{base}/words.txt"})
        return request.calls[1].output if request.calls else OPEN

    model = serve(script)
    with Workspace(make_skill(files={"words.txt": "Bonjour"})) as workspace:
        reply = agent(model).run(Request("Greet me"), workspace)
        assert workspace.changed_files() == []
        assert SkillOpened("greeter").check(Outcome(Case("a", "Greet me"), [reply], workspace)).status == "pass"
    assert reply.text == "1\tBonjour"
    assert model.requests[0].skills == {"greeter": "Greets people. Use when asked to greet."}
    assert ["Greet in French." in request.text for request in model.requests] == [False, True, True]


def test_opening_a_skill_needs_no_permission(serve, make_skill):
    model = serve([OPEN, "done"])
    assert not run(model, skills=make_skill(), allowed_tools=()).tool_calls[0].failed
    assert model.requests[0].tools == ("Skill",)


def test_a_bare_request_gets_no_skill(serve, make_skill):
    model = serve([OPEN, "done"])
    reply = run(model, "/greeter", make_skill(), bare=True)
    assert (reply.preloaded, reply.tool_calls[0].failed) == ((), True)
    assert not model.requests[0].skills
    assert "French" not in model.requests[1].text


def test_a_skill_for_users_only_is_hidden_until_the_prompt_invokes_it(serve, make_skill):
    skills = [make_skill(description="Greets.\ndisable-model-invocation: true", body="Greet $ARGUMENTS.")]
    skills.append(make_skill("other"))
    model = serve([OPEN, "done"])
    assert run(model, "/greeters", skills).tool_calls[0].failed
    assert list(model.requests[0].skills) == ["other"]
    assert run(model, "/greeter the team", skills).preloaded == ("greeter",)
    assert model.requests[-1].prompt == "/greeter the team"
    assert "Greet the team." in model.requests[-1].text


def test_history_is_sent_without_blank_messages(serve):
    model = serve("ok")
    run(model, "Now", history=[Message("user", "A"), Message("assistant", " "), Message("assistant", "B")])
    sent = [(message["role"], message["content"][0]["text"]) for message in model.requests[0].body["messages"]]
    assert sent == [("user", "A"), ("assistant", "B"), ("user", "Now")]


def test_a_next_turn_sees_earlier_calls_each_with_a_result(serve):
    model = serve([[WRITE, Call("Write", {"file_path": "b.txt", "content": "B"})], "done"])
    with Workspace() as workspace:
        first = agent(model).run(Request("One", stop_when=bool), workspace)
        assert (first.stop_reason, len(first.tool_calls), len(model.requests)) == ("stopped", 1, 1)
        history = [Message("user", "One"), Message("assistant", first.text)]
        second = agent(model).run(Request("Two", history=history, state=first.state), workspace)
        assert workspace.list_files() == ["a.txt"]
    one, uses, results, two = (message["content"] for message in model.requests[1].body["messages"])
    assert (one[0]["text"], two[0]["text"]) == ("One", "Two")
    assert [use["id"] for use in uses] == [result["tool_use_id"] for result in results]
    assert [result["is_error"] for result in results] == [False, True]
    assert (second.tool_calls, second.usage.tokens) == ((), 170)


def test_the_turn_limit_counts_model_calls(serve):
    model = serve([[Say("Working."), WRITE]])
    reply = run(model, max_turns=3)
    assert (reply.stop_reason, reply.text, len(reply.tool_calls)) == ("max_turns", "Working.", 3)
    assert len(model.requests) == 3


def test_an_empty_last_message_keeps_the_answer_before_it(serve):
    assert run(serve([[Say("The answer."), WRITE], ""])).text == "The answer."


def test_a_lone_surrogate_from_the_model_does_not_end_the_run(serve):
    reply = run(serve([Call("Write", {"file_path": "a", "content": "\ud83d"}), "\ud83d"]))
    assert (reply.text, reply.tool_calls[0].failed) == ("\ufffd", False)


def test_one_agent_serves_many_threads(serve):
    model = serve(lambda request: request.prompt)
    prompts = [str(number) for number in range(24)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda prompt: run(model, prompt).text, prompts)) == prompts


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_used_agent_works_after_pickling_and_in_a_fork(serve):
    used = agent(serve("ok"), timeout=20)

    def answer(harness):
        with Workspace() as workspace:
            return harness.run(Request("Hi"), workspace).text

    assert answer(used) == answer(pickle.loads(pickle.dumps(used))) == "ok"
    if (child := os.fork()) == 0:
        try:
            os._exit(answer(used) != "ok")
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
    assert answer(used) == "ok"


def test_making_an_agent_loads_no_sdk():
    code = (
        "import sys, skilleval.testing; from skilleval.harnesses import ApiAgent;"
        "print(ApiAgent('claude-x', label='y').model, {'anthropic', 'openai', 'genai_prices'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "anthropic/claude-x@y set()\n"


def test_another_providers_model_is_refused():
    with raises("argument_error", match="anthropic/"):
        ApiAgent("acme/model")


def test_an_async_function_can_call_the_agent(serve):
    inner = agent(serve("ok"), timeout=10)

    async def wrapper(request, workspace):
        return inner.run(request, workspace)

    with Workspace() as workspace:
        assert FunctionHarness(wrapper, model="ours/wrapper").run(Request("Hi"), workspace).text == "ok"


def test_a_script_that_used_the_agent_exits_without_a_warning(serve):
    code = (
        "import sys; from skilleval import Request, Workspace; from skilleval.harnesses import ApiAgent;"
        "print(ApiAgent('claude-x', base_url=sys.argv[1]).run(Request('Hi'), Workspace()).text)"
    )
    argv = [sys.executable, "-W", "error", "-c", code, serve("ok").url]
    assert subprocess.check_output(argv, stderr=subprocess.STDOUT, text=True) == "ok\n"
