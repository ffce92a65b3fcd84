"""ApiAgent when the API fails, time runs out or the key is wrong."""

import logging
import threading

import pytest

from skilleval import HarnessError, Request, Workspace
from skilleval.harnesses import ApiAgent
from skilleval.testing import Call, Drop, Fail, Garble, Say, Stall
from tests.errors import raises

LOOK = Call("Glob", {"pattern": "*"})
KEY = "made-up-key-for-tests"


def run(model, cancel=None, **settings):
    with Workspace(cancel=cancel) as workspace:
        return ApiAgent("claude-sonnet-4-6", base_url=model.url, **settings).run(Request("Hi"), workspace)


def error_of(model, **settings):
    with pytest.raises(HarnessError) as caught:
        run(model, **settings)
    assert not caught.value.transient, "the whole turn would be run and paid for again"
    return caught.value


@pytest.mark.parametrize("fault", [Fail(429, retry_after=0), Fail(529, retry_after=0), Drop(), Garble()])
def test_a_transient_fault_repeats_only_the_one_request(serve, fault):
    model = serve([LOOK, fault, "done"])
    reply = run(model)
    assert (reply.text, len(reply.tool_calls), reply.usage.tokens, len(model.requests)) == ("done", 1, 340, 3)
    assert reply.usage.partial == (fault == Garble())


@pytest.mark.parametrize(
    ("fault", "kind", "tries"),
    [
        (Fail(401), "auth_error", 1),
        (Fail(404), "model_error", 1),
        (Fail(400), "api_error", 1),
        (Fail(429, retry_after=0), "rate_limit", 3),
        (Fail(500, retry_after=0), "api_error", 3),
    ],
)
def test_a_persistent_fault_is_an_error_with_the_usage_so_far(serve, fault, kind, tries):
    model = serve([LOOK, fault])
    error = error_of(model, retries=2)
    assert (error.kind, error.usage.tokens, len(model.requests)) == (kind, 170, 1 + tries)
    assert fault.message in str(error)
    assert "Glob" in error.log


def test_waiting_to_retry_is_not_the_agents_time(serve):
    reply = run(serve([Fail(429, retry_after=2), "done"]), timeout=1.9)
    assert reply.stop_reason == "finished"
    assert reply.seconds < 1.9


@pytest.mark.parametrize("script", [[Stall()], [LOOK, Fail(529, retry_after=0), Stall()]])
def test_a_model_that_gave_no_fair_try_in_time_is_an_error(serve, script):
    error = error_of(serve(script), timeout=1)
    assert (error.kind, error.usage.partial) == ("timeout", True)


def test_a_timeout_during_the_work_is_a_reply_with_partial_usage(serve):
    reply = run(serve([[Say("So far."), LOOK], Stall()]), timeout=1.5)
    assert (reply.stop_reason, reply.text, reply.usage.tokens, reply.usage.partial) == ("timeout", "So far.", 170, True)


def test_a_command_that_hangs_ends_with_the_turn(serve):
    model = serve(Call("Bash", {"command": "sleep 600"}))
    reply = run(model, timeout=1.5, max_turns=1)
    assert (reply.stop_reason, reply.tool_calls[0].failed, len(model.requests)) == ("timeout", True, 1)


@pytest.mark.parametrize("step", [Stall(), Fail(429, retry_after=100), Call("Bash", {"command": "sleep 600"})])
def test_cancelling_ends_whatever_is_being_waited_for(serve, step):
    cancel = threading.Event()

    def script(_):
        threading.Timer(0.2, cancel.set).start()
        return step

    model = serve(script)
    with raises("cancelled"):
        run(model, cancel)
    assert len(model.requests) == 1


def test_preflight_names_the_fix_until_there_is_a_key(monkeypatch):
    with pytest.raises(HarnessError, match="Set ANTHROPIC_API_KEY") as caught:
        ApiAgent("claude-sonnet-4-6").preflight()
    assert caught.value.kind == "auth_error"
    monkeypatch.setenv("ANTHROPIC_API_KEY", "")
    with pytest.raises(HarnessError, match="Set ANTHROPIC_API_KEY"):
        ApiAgent("claude-sonnet-4-6").preflight()
    monkeypatch.setenv("ANTHROPIC_AUTH_TOKEN", KEY)
    ApiAgent("claude-sonnet-4-6").preflight()


def test_a_changed_environment_is_followed(serve, monkeypatch):
    for key in ("made-up-key-one", "made-up-key-two"):
        model = serve("ok")
        monkeypatch.setenv("ANTHROPIC_BASE_URL", model.url)
        monkeypatch.setenv("ANTHROPIC_API_KEY", key)
        with Workspace() as workspace:
            ApiAgent("claude-sonnet-4-6").run(Request("Hi"), workspace)
        assert model.requests[0].headers["authorization"] == f"Bearer {key}"


@pytest.mark.parametrize(("given", "sent"), [(KEY, KEY), (f"{KEY}\n", KEY), ("", "none")])
def test_a_given_key_is_sent_instead_of_the_environments(serve, monkeypatch, given, sent):
    monkeypatch.setenv("ANTHROPIC_API_KEY", "from-the-environment")
    monkeypatch.setenv("ANTHROPIC_AUTH_TOKEN", "from-the-environment")
    monkeypatch.setenv(
        "ANTHROPIC_CUSTOM_HEADERS", "x-api-key: from-the-environment\nauthorization: from-the-environment"
    )
    model = serve("ok")
    run(model, api_key=given)
    assert model.requests[0].headers["authorization"] == f"Bearer {sent}"
    assert "from-the-environment" not in str(model.requests[0].headers)


@pytest.mark.parametrize(
    ("settings", "hint"),
    [({"api_key": "“made-up”"}, "Copy it again"), ({"base_url": "127.0.0.1", "api_key": KEY}, "https://")],
)
def test_settings_that_cannot_work_are_found_before_a_run(settings, hint):
    with pytest.raises(HarnessError, match=hint):
        ApiAgent("claude-sonnet-4-6", **settings).preflight()


def test_the_key_is_in_no_error_or_log(serve, caplog):
    caplog.set_level(logging.INFO, "skilleval")
    model = serve([[Say(KEY), LOOK], Fail(500, f"Bad {KEY}", retry_after=0)])
    error = error_of(model, api_key=KEY, retries=1)
    for text in (str(error), error.log, caplog.text):
        assert "Bad [secret]" in text
        assert KEY not in text


def test_the_log_is_capped(serve):
    assert len(run(serve([[Say("x" * 9000), LOOK]]), max_turns=40).log) < 101_000
