"""What the servers of open models, and Gemini's, really send in place of a plain answer."""

import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from skilleval import Case, HarnessError, Request, Workspace, run_trial
from skilleval.assertions import Contains, Criterion
from skilleval.harnesses import ApiAgent, FunctionHarness
from skilleval.testing import Garble, Say
from tests.judge.answers import answer

OPEN = '{"name": "Skill", "arguments": {"skill": "greeter"}}'


def ask(url, name="vllm/qwen3", skills=(), prompt="Hi", **options):
    with Workspace(skills) as workspace:
        return ApiAgent(name, base_url=url, api_key="dummy", **options).run(Request(prompt), workspace)


def choice(written=0, model=None, **fields):
    usage = {"prompt_tokens": 900, "completion_tokens": written}
    return Garble(json.dumps({"choices": [fields], "usage": usage, "model": model}))


@pytest.mark.parametrize(
    ("sent", "reply"),
    [
        ("<think>Paris? No.</think>\nLyon", "Lyon"),
        ("\n<think>\n\n</think>\n\nLyon", "Lyon"),
        ("Paris? No.\n</think>\n\nLyon", "Lyon"),
        ("[THINK]Paris? No.[/THINK]Lyon", "Lyon"),
        ("<thought>Paris?</thought><thought>No.</thought>Lyon", "Lyon"),
        ("<think>Paris? Or perhaps", ""),
        ("Models write <think>...</think>\nfirst.", "Models write <think>...</think>\nfirst."),
        ("End it so:\n```\n</think>\n```", "End it so:\n```\n</think>\n```"),
    ],
)
@pytest.mark.parametrize("api", ["chat", "responses"])
def test_inline_reasoning_is_not_the_reply(serve, api, sent, reply):
    assert ask(serve(sent).url, api=api).text == reply


def test_the_tags_stay_where_the_vendor_keeps_reasoning_apart(serve):
    assert ask(serve("<think>As asked.</think> Lyon").url, "claude-sonnet-4-6").text == "<think>As asked.</think> Lyon"


@pytest.mark.parametrize(
    "text",
    [
        f"<tool_call>\n{OPEN}\n</tool_call>",
        f"I will open it.\n<tool_call>[{OPEN}]</tool_call>",
        f"<think>Hm.</think><tool_call>{OPEN}",
        f"[TOOL_CALLS][{OPEN}]",
        '<|python_tag|>{"name": "Skill", "parameters": {"skill": "greeter"}}',
        "<tool_call>\n<function=Skill>\n<parameter=skill>\ngreeter\n</parameter>\n</function>\n</tool_call>",
        f"```json\n{OPEN}\n```",
        OPEN,
    ],
)
def test_a_call_that_came_back_as_text_is_carried_out(serve, make_skill, text):
    model = serve(lambda request: "Bonjour" if "Greet in French." in request.text else text)
    case = Case("c", "Greet.", [Contains("Bonjour")])
    trial = run_trial(case, ApiAgent("vllm/qwen3", base_url=model.url), skills=[make_skill()])
    assert (trial.status, trial.activated, trial.replies[0].text) == ("pass", True, "Bonjour")
    assert "as text" in trial.replies[0].notes[0]


@pytest.mark.parametrize(
    "text",
    [
        '{"name": "get_weather", "arguments": {"city": "Lyon"}}',
        '{"name": "Read", "pages": 3}',
        f"A call looks like <tool_call>{OPEN}</tool_call> in Hermes.",
        f"Like this:\n```\n<tool_call>{OPEN}</tool_call>\n```",
        "[1, 2]",
    ],
)
def test_an_answer_that_only_looks_like_a_call_stays_the_reply(serve, make_skill, text):
    reply = ask(serve(text).url, skills=[make_skill()])
    assert (reply.text, reply.tool_calls) == (text, ())


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ('<tool_call>{"name": "Skill", "argum', "as text, which can't be read"),
        (f"<tool_call>{OPEN}</tool_call>", "repeats its call"),
        (choice(31, finish_reason="stop", message={"content": ""}), "the server returned neither text nor"),
    ],
)
def test_a_call_that_is_lost_is_an_error_and_no_failure(serve, make_skill, step, words):
    case = Case("c", "Greet.", [Contains("Bonjour")])
    trial = run_trial(case, ApiAgent("vllm/qwen3", base_url=serve(step).url), skills=[make_skill()])
    assert (trial.status, words in trial.error) == ("error", True), trial.error
    assert trial.usage.output_tokens


@pytest.mark.parametrize(
    "step",
    [
        choice(1, finish_reason="stop", message={"content": ""}),
        choice(90, finish_reason="stop", message={"content": "", "reasoning": "Nothing to say."}),
        Say("", stop_reason="max_tokens"),
    ],
)
def test_a_model_that_really_said_nothing_is_graded(serve, step):
    assert ask(serve(step).url).text == ""


@pytest.mark.parametrize(
    ("fields", "stop_reason"),
    [
        ({"finish_reason": "content_filter: RECITATION", "message": {"role": "assistant"}}, "refusal"),
        ({"finish_reason": "content_filter: PROHIBITED_CONTENT"}, "refusal"),
        ({"finish_reason": "SAFETY", "message": None}, "refusal"),
        ({"finish_reason": "stop", "native_finish_reason": "BLOCKLIST", "message": {"content": ""}}, "refusal"),
        ({"finish_reason": "MAX_TOKENS"}, "max_tokens"),
        ({"finish_reason": "STOP", "message": {"content": "Done."}}, "finished"),
    ],
)
def test_geminis_own_finish_reasons_are_understood(serve, fields, stop_reason):
    model = serve(choice(**fields))
    assert (ask(model.url, "gemini-3.5-flash").stop_reason, len(model.requests)) == (stop_reason, 1)


@pytest.mark.parametrize("reason", ["function_call_filter: MALFORMED_FUNCTION_CALL", "UNEXPECTED_TOOL_CALL", "OTHER"])
def test_an_answer_that_gemini_gave_up_on_is_an_error_to_try_again_and_is_paid_for(serve, reason):
    model = serve(choice(finish_reason=reason, message={"role": "assistant"}))
    with pytest.raises(HarnessError, match=reason) as caught:
        ask(model.url, "gemini-3.5-flash", retries=1)
    assert (len(model.requests), caught.value.usage.input_tokens) == (2, 1800)


@pytest.mark.parametrize(
    ("asked", "answered", "noted"),
    [
        ("openai/gpt-5.4", "gpt-5.4-2026-03-05", False),
        ("openai/gpt-5.4", "gpt-5.4-mini", True),
        ("openrouter/qwen/qwen3-32b", "qwen/qwen3-8b", True),
        ("vllm/qwen3", "weights.gguf", False),
    ],
)
def test_the_reply_says_when_another_model_answered(serve, asked, answered, noted):
    model = serve(choice(2, answered, finish_reason="stop", message={"content": "ok"}))
    assert [answered in note for note in ask(model.url, asked, api="chat").notes] == [True] * noted


@pytest.fixture
def counting():
    """Starts a server that counts a token for each word that its model is shown, as real ones roughly do."""
    servers = []

    def start(text, *, shows_tools=True, context=100_000):
        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["content-length"])))
                bodies.append(body)
                shown = json.dumps([body["messages"], shows_tools and body.get("tools")])
                usage = {"prompt_tokens": min(len(shown.split()), context), "completion_tokens": 2}
                data = json.dumps({"choices": [{"message": {"content": text}}], "usage": usage}).encode()
                self.send_response(200)
                self.send_header("content-length", str(len(data)))
                self.end_headers()
                self.wfile.write(data)

            def log_message(self, *_):
                pass

        bodies = []
        servers.append(server := ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        return ApiAgent(f"local/{uuid.uuid4().hex}", base_url=f"http://127.0.0.1:{server.server_port}"), bodies

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def test_a_server_that_drops_the_tools_is_named_and_the_skill_is_not_failed(counting, make_skill):
    agent, _ = counting("Hello", shows_tools=False)
    trial = run_trial(Case("c", "Greet.", [Contains("Bonjour")]), agent, skills=[make_skill()])
    assert trial.error.startswith("model_error: The model's server drops the agent's tools")


def test_a_server_that_shows_the_tools_is_probed_once_and_the_probe_is_counted(counting):
    agent, bodies = counting("Hello")
    first, second = (run_trial(Case("c", "Greet.", [Contains("Hello")]), agent) for _ in range(2))
    assert (first.status, second.status, len(bodies)) == ("pass", "pass", 3)
    assert first.usage.input_tokens > second.usage.input_tokens + 400


def test_a_judge_whose_tools_are_dropped_knows_that_it_could_open_no_file(counting):
    judge, _ = counting(answer(0), shows_tools=False)
    case = Case("c", "Add up.", [Criterion("The total matches data.csv")], files={"data.csv": "1,2"})
    assert "could not open data.csv" in run_trial(case, FunctionHarness(lambda *_: "3"), judge=judge).error


def test_a_conversation_that_the_server_cut_short_is_an_error(counting):
    agent, _ = counting("Hello", context=2048)
    short, long = (run_trial(Case("c", "word " * words, [Contains("Hello")]), agent) for words in (1500, 5000))
    assert short.status == "pass"
    assert "only 2,048 tokens of a conversation of 5,000 words" in long.error
