"""How Claude Code is signed in and reaches its model. Every key and login here is made up."""

import json
import time

import pytest

from skilleval import HarnessError, Request, Workspace
from skilleval.harnesses import ClaudeCode
from skilleval.testing import Call

ACCESS, REFRESH = "made-up-access-token", "made-up-refresh-token"
SHOW_ENVIRONMENT = [Call("Bash", {"command": "env"}), "Done."]


def log_in(folder, hours=1):
    folder.mkdir()
    login = {"accessToken": ACCESS, "refreshToken": REFRESH, "expiresAt": int((time.time() + hours * 3600) * 1000)}
    (folder / ".credentials.json").write_text(json.dumps({"claudeAiOauth": login}))
    return folder / ".credentials.json"


@pytest.fixture
def ask(claude):
    def run(**settings):
        with Workspace() as workspace:
            return ClaudeCode("claude-sonnet-4-6", executable=claude, **settings).run(Request("Go."), workspace)

    return run


def test_a_subscription_passes_on_its_access_token_and_nothing_else(ask, serve, home):
    file = log_in(home / ".claude")
    before = file.read_bytes()
    look = f'env; cat {file}; grep -rs made-up-.*-token "$HOME" --exclude="*.jsonl"; true'
    model = serve([Call("Bash", {"command": look}), f"It is {ACCESS}."])
    reply = ask(base_url=model.url)
    assert model.requests[0].headers["authorization"] == f"Bearer {ACCESS}"
    assert "CLAUDECODE=1" in reply.tool_calls[0].output
    assert not any(token in model.requests[1].text for token in (ACCESS, REFRESH))
    assert "It is [secret]." in reply.log
    assert (file.read_bytes(), list(file.parent.iterdir())) == (before, [file])


@pytest.mark.parametrize(
    ("settings", "variables", "header", "value"),
    [
        ({"api_key": "from-argument"}, ["ANTHROPIC_API_KEY"], "x-api-key", "from-argument"),
        ({"env": {"ANTHROPIC_AUTH_TOKEN": "from-env"}}, ["ANTHROPIC_API_KEY"], "authorization", "Bearer from-env"),
        ({}, ["ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN"], "x-api-key", "ANTHROPIC_API_KEY"),
        ({}, ["ANTHROPIC_AUTH_TOKEN", "CLAUDE_CODE_OAUTH_TOKEN"], "authorization", "Bearer ANTHROPIC_AUTH_TOKEN"),
        ({}, ["CLAUDE_CODE_OAUTH_TOKEN"], "authorization", "Bearer CLAUDE_CODE_OAUTH_TOKEN"),
    ],
)
def test_only_the_first_credential_is_sent(ask, serve, home, monkeypatch, settings, variables, header, value):
    log_in(home / ".claude")
    model = serve("Hi.")
    monkeypatch.setenv("ANTHROPIC_BASE_URL", model.url)
    for name in variables:
        monkeypatch.setenv(name, f"{name}\n")
    ask(**settings)
    headers = model.requests[0].headers
    assert {name: headers[name] for name in ("x-api-key", "authorization") if name in headers} == {header: value}


def test_the_shell_gets_only_the_secrets_that_the_caller_passed(ask, serve, monkeypatch):
    monkeypatch.setenv("ANTHROPIC_API_KEY", "hidden-model-key")
    monkeypatch.setenv("ANTHROPIC_CUSTOM_HEADERS", "x-gateway-key: hidden-gateway-key")
    monkeypatch.setenv("OTHER_TOKEN", "hidden-other-token")
    model = serve(SHOW_ENVIRONMENT)
    reply = ask(base_url=model.url, env={"SERVICE_TOKEN": "for-the-skill"})
    assert model.requests[0].headers["x-gateway-key"] == "hidden-gateway-key"
    assert "SERVICE_TOKEN=for-the-skill" in reply.tool_calls[0].output
    assert "hidden-" not in reply.tool_calls[0].output
    assert "for-the-skill" not in reply.log


def test_a_proxy_with_a_password_is_used_but_not_for_loopback(ask, serve, monkeypatch):
    proxy, model = serve("From the proxy."), serve(SHOW_ENVIRONMENT)
    monkeypatch.setenv("HTTP_PROXY", proxy.url.replace("://", "://user:proxy-password@"))
    reply = ask(base_url=model.url, api_key="made-up-key")
    assert (reply.text, proxy.requests) == ("Done.", [])
    assert "proxy-password" not in reply.tool_calls[0].output
    assert (
        ask(base_url=model.url, api_key="made-up-key", env={"NO_PROXY": "", "no_proxy": ""}).text == "From the proxy."
    )
    assert "proxy-authorization" in proxy.requests[0].headers


def test_a_login_is_found_where_the_user_moved_it(claude, tmp_path, home, monkeypatch):
    log_in(home / ".claude", hours=-1)
    harness = ClaudeCode("claude-sonnet-4-6", executable=claude)
    with pytest.raises(HarnessError, match=r"expired.*claude setup-token") as raised:
        harness.preflight()
    assert raised.value.kind == "auth_error"
    monkeypatch.setenv("CLAUDE_CONFIG_DIR", str(log_in(tmp_path / "moved").parent))
    harness.preflight()


@pytest.mark.parametrize("stored", [None, b"", b"\xff{", b"[]", b'{"claudeAiOauth": {"refreshToken": "only-this"}}'])
def test_without_a_credential_the_error_names_the_fix_unless_a_cloud_is_chosen(claude, home, stored):
    if stored is not None:
        log_in(home / ".claude").write_bytes(stored)
    with pytest.raises(HarnessError, match=r"no key and no login.*ANTHROPIC_API_KEY.*claude setup-token") as raised:
        ClaudeCode("claude-sonnet-4-6", executable=claude, env={"CLAUDE_CODE_USE_BEDROCK": "0"}).preflight()
    assert raised.value.kind == "auth_error"
    cloud = {"CLAUDE_CODE_USE_BEDROCK": "1", "AWS_BEARER_TOKEN_BEDROCK": "made-up-key"}
    ClaudeCode("claude-sonnet-4-6", executable=claude, env=cloud).preflight()
