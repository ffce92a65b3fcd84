"""Providers' errors as they come over the wire, through the SDKs and the real programs."""

import json
import re
import urllib.request

import pytest
from attrs import evolve

from skilleval import Case, HarnessError, Request, Suite, Usage, Workspace, run_suite, run_trial
from skilleval.assertions import Contains
from skilleval.harnesses import ApiAgent, ClaudeCode, Codex, FunctionHarness, GeminiCli
from skilleval.testing import Call, Fail, Stall
from skilleval.testing.server import Response, Server

KEY = "made-up-key-for-tests"
SONNET, GPT, FLASH = "claude-sonnet-4-6", "gpt-6.2-sol", "gemini-3.8-flash"
NEW_YEAR_2099, RESET = 4070908800, "It resets at 2099-01-01 00:00 UTC."
LIMIT, ACCOUNT = ("model_error", False), ("auth_error", False)
ONE_TRIAL, RATE = ("api_error", False), ("rate_limit", True)


def refusal(status, message, headers=(), /, **fields):
    return Response(status, "application/json", json.dumps({"error": {"message": message, **fields}}), dict(headers))


def stream(*events, headers=()):
    return Response(200, "text/event-stream", "".join(f"data: {json.dumps(e)}\r\n\r\n" for e in events), dict(headers))


def google_quota(period):
    violation = {"quotaId": f"GenerateRequestsPer{period}PerProjectPerModel-FreeTier"}
    details = [
        {"@type": "type.googleapis.com/google.rpc.QuotaFailure", "violations": [violation]},
        {"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": "1s"},
    ]
    message = "You exceeded your current quota, please check your plan and billing details."
    return refusal(429, message, code=429, status="RESOURCE_EXHAUSTED", details=details)


NO_CREDIT = refusal(400, "Your credit balance is too low to access the Anthropic API.", type="invalid_request_error")
TIER_CAP = refusal(429, "No.", {"x-should-retry": "false"}, details={"error_code": "enforced_spend_limit_reached"})
OPENAI_CREDIT = refusal(429, "Pay.", type="insufficient_quota", code="credit_balance_exhausted")
MISALIGNED = refusal(403, "The connection was stopped.", code="misalignment_policy_violation")
MODERATED = refusal(403, "It requires moderation. Your input was flagged.", metadata={"flagged_input": "no credits"})
FILTERED = refusal(400, "The response was filtered.", code="content_filter")
UNIFIED = {"status": "rejected", "representative-claim": "five_hour", "reset": str(NEW_YEAR_2099)}
SUBSCRIPTION = refusal(429, "Later.", {f"anthropic-ratelimit-unified-{name}": text for name, text in UNIFIED.items()})


@pytest.fixture
def provider(serve):
    """A server that gives each `Response` as it is, and leaves other steps to a scripted model. The last repeats."""
    servers = []

    def start(*steps):
        model = serve([step for step in steps if not isinstance(step, Response)] or ["Unused."], strict=False)

        def respond(path, headers, body):
            if not body:
                return Response(404, "text/plain", "")
            server.asked += 1
            if isinstance(step := steps[: server.asked][-1], Response):
                return step
            with urllib.request.urlopen(urllib.request.Request(model.url + path, body)) as answer:
                return Response(200, answer.headers["content-type"], answer.read().decode())

        servers.append(server := Server(respond))
        server.asked = 0
        return server

    yield start
    for server in servers:
        server.stop()


@pytest.fixture
def agent(request):
    def make(name, server, **settings):
        kind, model = {"claude": (ClaudeCode, SONNET), "codex": (Codex, GPT), "gemini": (GeminiCli, FLASH)}[name]
        url = server.url + "/v1" * (name == "codex")
        settings = {"api_key": KEY, "retries": 0, "timeout": 60, **settings}
        return kind(model, base_url=url, executable=request.getfixturevalue(name), **settings)

    return make


def ask(harness, prompt="Hi", skills=()):
    with Workspace(skills) as workspace:
        return harness.run(Request(prompt), workspace)


def failure(harness, *arguments):
    with pytest.raises(HarnessError) as raised:
        ask(harness, *arguments)
    return raised.value


@pytest.mark.parametrize(
    ("answer", "meaning", "words"),
    [
        (NO_CREDIT, LIMIT, "balance is too low"),
        (refusal(400, "You have reached your specified API usage limits. Back on 2099-01-01."), LIMIT, "2099-01-01"),
        (TIER_CAP, LIMIT, '"No."'),
        (SUBSCRIPTION, LIMIT, RESET),
        (OPENAI_CREDIT, LIMIT, "Pay."),
        (refusal(429, "Over.", code="project_spend_limit_exceeded"), LIMIT, ""),
        (refusal(429, "Over.", type="usage_limit_reached", resets_at=NEW_YEAR_2099), LIMIT, RESET),
        (refusal(429, "Rate limit reached on tokens per day (TPD). Try again in 9m38.01s."), LIMIT, "It resets at 2"),
        (google_quota("Day"), LIMIT, "midnight Pacific"),
        (refusal(429, "Your project has exceeded its monthly spending cap."), LIMIT, ""),
        (refusal(429, "Your prepayment credits are depleted."), LIMIT, ""),
        (refusal(429, "Quota exceeded for metric: a.com/requests, limit: 0, model: m. Retry in 9s."), LIMIT, ""),
        (refusal(429, "Too many: free-models-per-day", {"x-ratelimit-reset": f"{NEW_YEAR_2099}000"}), LIMIT, RESET),
        (refusal(403, "Budget limit exceeded (guardrail)", metadata={"resets_at": "2099-01-01T00:00Z"}), LIMIT, RESET),
        (Response(429, "application/json", '{"message": "Too many tokens per day, please wait."}'), LIMIT, ""),
        (refusal(429, "Exceeded the rate limit. Please retry after 86400 seconds."), LIMIT, "It resets at 2"),
        (refusal(429, "Provider returned error", metadata={"raw": "You are out of credits"}), LIMIT, "out of credits"),
        (Response(200, "application/json", OPENAI_CREDIT.body), LIMIT, "Pay."),
        (refusal(400, "Held.", details={"error_code": "organization_on_hold"}), ACCOUNT, ""),
        (refusal(403, "This key may not do that."), ACCOUNT, ""),
        (MISALIGNED, ONE_TRIAL, "only this conversation"),
        (MODERATED, ONE_TRIAL, "only this conversation"),
        (FILTERED, ONE_TRIAL, "only this conversation"),
        (refusal(429, "Request too large for m on tokens per min (TPM): Limit 9, Requested 10."), ONE_TRIAL, "large"),
        (refusal(402, "Too dear.", metadata={"reason": "weight_exceeds_budget"}), ONE_TRIAL, "too large"),
        (refusal(400, "Invalid schema for check_credit_balance: spend_limit, hours_per_day"), ONE_TRIAL, "schema"),
        (google_quota("Minute"), RATE, ""),
        (refusal(429, "You have reached your limit of 20 requests per minute. Pay for 1000 per day."), RATE, ""),
        (refusal(429, "Server is temporarily limiting requests (not your usage limit)"), RATE, ""),
        (refusal(429, "Quota exceeded for aiplatform.googleapis.com/requests_per_minute_per_project"), RATE, ""),
        (refusal(402, "Add credits.", metadata={"reason": "in_flight_budget_exhausted"}), RATE, ""),
        (refusal(503, "The moderation service is down."), ("api_error", True), ""),
    ],
)
def test_an_apis_error_is_classified_by_its_codes_and_words(provider, answer, meaning, words):
    server = provider(evolve(answer, headers={"retry-after": "0"}) if meaning[1] else answer)
    error = failure(ApiAgent(GPT, base_url=server.url, api_key=KEY, retries=1))
    assert (error.kind, server.asked == 2) == meaning
    assert words in str(error)


@pytest.mark.parametrize(
    ("name", "answer", "meaning", "words"),
    [
        ("claude", NO_CREDIT, LIMIT, "balance is too low"),
        ("claude", TIER_CAP, LIMIT, ""),
        ("claude", MODERATED, ONE_TRIAL, "only this conversation"),
        ("codex", OPENAI_CREDIT, LIMIT, ""),
        ("codex", MISALIGNED, ONE_TRIAL, "only this conversation"),
        ("codex", MODERATED, ONE_TRIAL, "only this conversation"),
        ("codex", FILTERED, ONE_TRIAL, "only this conversation"),
        ("gemini", google_quota("Day"), LIMIT, "midnight Pacific"),
    ],
)
def test_a_programs_error_in_the_middle_of_a_turn_means_the_same(provider, agent, name, answer, meaning, words):
    error = failure(agent(name, provider(Call("Bash", {"command": "true"}), answer)))
    assert (error.kind, error.transient, error.usage.tokens) == (*meaning, 170)
    assert words in str(error)


def test_a_subscriptions_limit_has_its_reset_time(provider, agent):
    error = failure(agent("claude", provider(SUBSCRIPTION), api_key=None, env={"CLAUDE_CODE_OAUTH_TOKEN": KEY}))
    assert (error.kind, error.transient) == LIMIT
    assert RESET in str(error)


def test_gemini_does_not_retry_an_empty_account(serve, agent):
    model = serve(Fail(429, "Your prepayment credits are depleted."))
    error = failure(agent("gemini", model, retries=5))
    assert (error.kind, "credits are depleted" in str(error), len(model.requests)) == ("model_error", True, 1)


def test_codex_does_not_sleep_through_a_daily_quota(provider, agent):
    error = {"code": "rate_limit_exceeded", "message": "Rate limit reached on requests per day. Try again in 900s."}
    server = provider(stream({"type": "response.failed", "response": {"id": "r", "error": error}}))
    assert failure(agent("codex", server, retries=2)).kind == "model_error"


@pytest.mark.parametrize("forked", [False, True])
@pytest.mark.parametrize(
    ("answer", "meaning"), [(NO_CREDIT, LIMIT), (MODERATED, ONE_TRIAL), (refusal(403, "Not that model."), ONE_TRIAL)]
)
def test_the_error_of_claudes_sub_agent_is_not_graded(provider, agent, make_skill, forked, answer, meaning):
    skill = make_skill(description="Greets.\ncontext: fork")
    delegate = Call("Agent", {"description": "Look", "prompt": "Look.", "subagent_type": "general-purpose"})
    server = provider(Call("Skill", {"skill": "greeter"}) if forked else delegate, answer, "Done.")
    error = failure(agent("claude", server), "Hi", skill)
    assert (error.kind, error.transient) == meaning


def test_the_error_of_codexs_sub_agent_is_not_graded(agent):
    spawn = {"type": "function_call", "call_id": "c", "namespace": "multi_agent_v1", "name": "spawn_agent"}
    done = {"type": "response.completed", "response": {"id": "r"}}

    def respond(path, headers, body):
        if b"Look around." not in body:
            item = {**spawn, "arguments": json.dumps({"message": "Look around."})}
            return stream({"type": "response.output_item.done", "item": item}, done)
        if b"function_call_output" not in body:
            return OPENAI_CREDIT
        server.stopping.wait(30)  # The main agent is still at work.
        return None

    server = Server(respond)
    try:
        error = failure(agent("codex", server))
    finally:
        server.stop()
    assert (error.kind, "a sub-agent failed" in str(error)) == ("model_error", True)


def test_a_skills_model_that_is_missing_does_not_end_the_other_trials(provider, agent, make_skill):
    harness = agent("claude", provider(refusal(404, "model: opus", type="not_found_error")))
    assert failure(harness, "/greeter Ada", make_skill(description="Greets.\nmodel: opus")).kind == "api_error"
    assert failure(harness).kind == "model_error"


@pytest.mark.parametrize("answer", [MISALIGNED, refusal(400, "prompt is too long: 210000 tokens > 200000 maximum")])
def test_cases_that_are_blocked_or_too_long_end_no_others(provider, answer):
    harness = ApiAgent(GPT, base_url=provider(*[answer] * 8, "Hello.").url, api_key=KEY)
    suite = Suite("s", [Case(f"c{n}", "Go.", [Contains("Hello")]) for n in range(5)])
    assert [case.status for case in run_suite(suite, harness, trials=2, concurrency=1).cases] == [
        *["error"] * 4,
        "pass",
    ]


def test_gemini_waits_out_a_per_minute_limit_without_starting_again(serve, agent):
    model = serve([Call("Bash", {"command": "true"}), Fail(429, "Quota exceeded. Please retry in 1.1s."), "Done."])
    trial = run_trial(Case("c", "Work.", [Contains("Done")]), agent("gemini", model, retries=2))
    assert (trial.status, len(trial.replies[0].tool_calls), len(model.requests)) == ("pass", 1, 3)


def test_time_that_runs_out_while_gemini_waits_is_not_the_agents(tmp_path):
    event = json.dumps({"type": "message", "role": "assistant", "content": "So far."})
    waits = "Attempt 1 failed: Quota exceeded.\nPlease retry in 20s.. Retrying after 21000ms..."
    program = tmp_path / "gemini"
    program.write_text(f"#!/bin/sh\n[ $1 = --version ] && exit\necho '{event}'\necho '{waits}' >&2\nsleep 100\n")
    program.chmod(0o755)
    error = failure(GeminiCli(FLASH, api_key=KEY, executable=program, timeout=1))
    assert (error.kind, "waiting for the provider" in str(error)) == ("timeout", True)


def test_a_time_out_after_long_waits_is_not_the_agents(serve, agent):
    model = serve([Fail(429, retry_after=1), Call("Bash", {"command": "sleep 100"}), Stall()])
    error = failure(agent("claude", model, retries=1, timeout=4))
    assert (error.kind, "waiting for the provider" in str(error)) == ("timeout", True)


@pytest.mark.parametrize(("reason", "ending"), [("OTHER", "refusal"), ("UNEXPECTED_TOOL_CALL", ("api_error", True))])
def test_geminis_own_finish_reasons(provider, agent, reason, ending):
    candidate = {"content": {"role": "model", "parts": []}, "finishReason": reason}
    server = provider(
        stream({"candidates": [candidate], "usageMetadata": {"promptTokenCount": 9, "totalTokenCount": 9}})
    )
    try:
        found = ask(agent("gemini", server)).stop_reason
    except HarnessError as error:
        found = error.kind, error.transient
    assert found == ending


@pytest.mark.parametrize(("growth", "tries", "status"), [(0, 3, "error"), (100, 6, "pass")])
def test_a_trial_that_meets_a_limit_at_the_same_place_is_not_paid_for_again_and_again(growth, tries, status):
    starts = []

    def limited(request, workspace):
        starts.append(request)
        if len(starts) == 6:
            return "Done."
        usage = Usage(input_tokens=500 + growth * len(starts), output_tokens=10)
        raise HarnessError("Slow down.", kind="rate_limit", transient=True, retry_after=0, usage=usage)

    trial = run_trial(Case("c", "Work.", [Contains("Done")]), FunctionHarness(limited))
    assert (len(starts), trial.status) == (tries, status)
    assert bool(re.search(r"tried 3 times.*Lower concurrency", trial.error or "")) == (status == "error")
