"""ApiAgent and the Judge on a server that shares no code with ScriptedModel, and sends what real servers may."""

import json
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from skilleval import Case, HarnessError, Judge, Request, Usage, Workspace, run_trial
from skilleval.assertions import Criterion
from skilleval.harnesses import ApiAgent, FunctionHarness

MODELS = {"messages": "claude-sonnet-4-6", "responses": "openai/gpt-6.2-sol", "chat": "vllm/Qwen/Qwen3-32B"}
THOUGHTS = {
    "messages": [
        {"type": "thinking", "thinking": "Hm.", "signature": "signed"},
        {"type": "redacted_thinking", "data": "hidden"},
        {"type": "from_the_future", "text": "Not the answer."},
    ],
    "responses": [
        {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": "signed"},
        {"type": "from_the_future", "content": None},
    ],
}
GLOB = '{"pattern": "*"}'

every_api = pytest.mark.parametrize("api", MODELS)


def answer(api, text=None, calls=(), **more):
    """A body with reasoning and an unknown part, and no field that can be left out. A call is an id and arguments."""
    if api == "messages":
        reply = [{"type": "text", "text": text, "citations": None}] if text else []
        uses = [{"type": "tool_use", "id": id, "name": "Glob", "input": parsed(given)} for id, given in calls]
        return {"content": [*THOUGHTS[api], *reply, *uses], **more}
    if api == "responses":
        parts = [{"type": "reasoning_text", "text": "Hm."}, {"type": "output_text", "text": text}]
        reply = {"type": "message", "role": "assistant", "content": parts if text else None}
        uses = [{"type": "function_call", "call_id": id, "name": "Glob", "arguments": given} for id, given in calls]
        return {"output": [*THOUGHTS[api], reply, *uses], **more}
    uses = [{"id": id, "function": {"name": "Glob", "arguments": given}} for id, given in calls]
    parts = [{"type": "thinking", "text": "Hm."}, {"type": "text", "text": text}]
    message = {"content": parts if text else None, "reasoning_content": "signed", "tool_calls": uses or None}
    return {"choices": [{"message": message}], **more}


def parsed(arguments):
    return json.loads(arguments) if arguments == GLOB else arguments


def counts(api, sent, received, **more):
    names = ("prompt_tokens", "completion_tokens") if api == "chat" else ("input_tokens", "output_tokens")
    return {**dict(zip(names, (sent, received), strict=True)), **more}


@pytest.fixture
def answering():
    """Gives these answers in order, and the last for ever: each a body, or a status, a body and headers."""
    servers = []

    def start(api, *answers, **settings):
        sent = []

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                sent.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                given = answers[: len(sent)][-1]
                status, body, headers = given if isinstance(given, tuple) else (200, given, {})
                self.send_response(status)
                for name, value in headers.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

            def log_message(self, *_):
                pass

        servers.append(HTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=servers[-1].serve_forever, args=(0.01,), daemon=True).start()
        return ApiAgent(MODELS[api], base_url=f"http://127.0.0.1:{servers[-1].server_port}", **settings), sent

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def ask(agent):
    with Workspace(files={"a.txt": ""}) as workspace:
        return agent.run(Request("Hi"), workspace)


def exchanged(api, body):
    """The ids and arguments of the calls in a request, and the ids of its results."""
    if api == "messages":
        blocks = [block for message in body["messages"] for block in message["content"]]
        calls = [(block["id"], block["input"]) for block in blocks if block["type"] == "tool_use"]
        return calls, [block["tool_use_id"] for block in blocks if block["type"] == "tool_result"]
    if api == "responses":
        calls = [(item["call_id"], json.loads(item["arguments"])) for item in body["input"] if "arguments" in item]
        return calls, [item["call_id"] for item in body["input"] if "output" in item]
    _, _, reply, *results = body["messages"]
    assert {use["type"] for use in reply["tool_calls"]} == {"function"}
    calls = [(use["id"], json.loads(use["function"]["arguments"])) for use in reply["tool_calls"]]
    return calls, [result["tool_call_id"] for result in results]


@every_api
def test_reasoning_and_unknown_parts_go_back_and_are_not_the_reply(answering, api):
    agent, sent = answering(api, answer(api, calls=[("a", GLOB)]), answer(api, "Done."))
    reply = ask(agent)
    assert (reply.text, reply.stop_reason, reply.tool_calls[0].output) == ("Done.", "finished", "a.txt")
    assert "signed" in json.dumps(sent[1])
    assert all(json.dumps(part) in json.dumps(sent[1]) for part in THOUGHTS.get(api, ()))


@every_api
def test_calls_without_their_own_id_or_valid_arguments_fail_alone_and_go_back_well_formed(answering, api):
    calls = [("a", GLOB), ("a", GLOB), (None, GLOB), ("b", '{"pat'), ("c", "[1]"), ("d", None)]
    agent, sent = answering(api, answer(api, calls=calls), answer(api, "Done."))
    assert [call.failed for call in ask(agent).tool_calls] == [False] * 3 + [True] * 3
    echoed, results = exchanged(api, sent[1])
    assert [arguments for _, arguments in echoed] == [json.loads(GLOB)] * 3 + [{}] * 3
    assert [id for id, _ in echoed] == results
    assert len(set(filter(None, results))) == 6


@every_api
def test_usage_that_is_absent_null_zero_or_nonsense_is_unknown_and_the_answer_is_kept(answering, api):
    usages = [None, {}, "n/a", counts(api, None, None), counts(api, 0, 0), counts(api, "many", 1), counts(api, -1, -1)]
    for more in ({}, *({"usage": usage} for usage in usages)):
        reply = ask(answering(api, answer(api, "Done.", **more), retries=0)[0])
        assert (reply.text, reply.usage) == ("Done.", Usage()), more


@every_api
def test_usage_that_only_some_answers_have_is_partial(answering, api):
    nulls = dict.fromkeys(["cache_read_input_tokens", "input_tokens_details", "prompt_tokens_details", "total_tokens"])
    agent, _ = answering(api, answer(api, calls=[("a", GLOB)]), answer(api, "Done.", usage=counts(api, 9, 2, **nulls)))
    usage = ask(agent).usage
    assert (usage.input_tokens, usage.cached_tokens, usage.output_tokens, usage.partial) == (9, None, 2, True)


def test_reasoning_that_only_the_total_holds_counts_as_output(answering):
    agent, _ = answering("chat", answer("chat", "Done.", usage=counts("chat", 10, 2, total_tokens=42)))
    assert ask(agent).usage.output_tokens == 32


@pytest.mark.parametrize(
    ("headers", "wait"),
    [
        ({"Retry-After": "0.1"}, "0.1"),
        ({"retry-after-ms": "200", "Retry-After": "1"}, "0.2"),
        ({"retry-after-ms": "soon", "Retry-After": "Wed, 21 Oct 2015 07:28:00 GMT"}, "0.0"),
    ],
)
def test_retry_after_is_read_in_each_of_its_forms(answering, caplog, headers, wait):
    caplog.set_level("INFO", "skilleval")
    assert ask(answering("chat", (429, "Slow down.", headers), answer("chat", "Done."))[0]).text == "Done."
    assert f"Trying again in {wait} s" in caplog.text


def test_a_date_in_retry_after_is_waited_for(answering):
    until = int(time.time()) + 2
    ask(answering("messages", (429, "", {"Retry-After": formatdate(until)}), answer("messages", "Done."))[0])
    assert time.time() >= until


@every_api
def test_a_web_page_is_no_reply_and_points_at_the_base_url(answering, api):
    agent, _ = answering(api, (200, "<!DOCTYPE html><title>Sign in</title>", {"Content-Type": "text/html"}), retries=0)
    with pytest.raises(HarnessError, match=r"Sign in.*base URL"):
        ask(agent)


@pytest.mark.parametrize(
    ("api", "given", "kind", "tries"),
    [
        ("responses", (429, {"error": {"message": "Pay.", "code": "insufficient_quota"}}, {}), "model_error", 1),
        ("chat", (400, [{"error": {"message": "API key not valid."}}], {}), "auth_error", 1),
        ("responses", {"status": "failed", "error": {"code": "invalid_prompt", "message": "No."}}, "api_error", 1),
        ("chat", {"error": {"code": 402, "message": "Out of credit."}}, "model_error", 1),
        ("chat", (200, {"error": {"code": 429, "message": "Busy."}}, {"Retry-After": "0"}), "rate_limit", 2),
    ],
)
def test_a_providers_own_way_of_refusing_is_understood(answering, api, given, kind, tries):
    agent, sent = answering(api, given, retries=1)
    with pytest.raises(HarnessError) as caught:
        ask(agent)
    assert (caught.value.kind, len(sent)) == (kind, tries)


@every_api
def test_the_judge_reads_the_same_answers(answering, api):
    verdicts = json.dumps({"verdicts": [{"criterion": 1, "reason": "It greets.", "evidence": "Hello", "score": 1}]})
    looks = answer(api, calls=[("a", GLOB), ("b", "{")], usage=None)
    judge, _ = answering(api, (503, "<h1>Busy</h1>", {"retry-after-ms": "1"}), looks, answer(api, verdicts))
    greeter = FunctionHarness(lambda request, workspace: "Hello", model="own/greeter")
    trial = run_trial(Case("a", "Greet.", [Criterion("It greets.")]), greeter, judge=Judge(judge))
    assert (trial.status, trial.verdicts[0].verified) == ("pass", True), trial.verdicts
