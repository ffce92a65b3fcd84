"""Claude on a cloud or behind a gateway, through the real Claude Code and the real SDK."""

import functools
import json
from types import SimpleNamespace

import pytest

from skilleval import Case, HarnessError, run_trial
from skilleval.assertions import Criterion
from skilleval.harnesses import ApiAgent, ClaudeCode
from skilleval.harnesses.accounts.claude import choose
from skilleval.harnesses.resolve import as_harness, harness_for_judge
from skilleval.testing import Call
from tests.harnesses.clouds import AWS_ID, AWS_SECRET, AWS_SESSION, KEY, PERSONAL, TOKEN, ask, check_run, write
from tests.harnesses.clouds import company as company
from tests.judge.answers import answer

SONNET = "claude-sonnet-4-6"
ARN = "arn:aws:bedrock:eu-west-1:1:application-inference-profile/team"
AWS_KEYS = {"AWS_ACCESS_KEY_ID": AWS_ID, "AWS_SECRET_ACCESS_KEY": AWS_SECRET}
NOWHERE = "http://127.0.0.1:0"


@pytest.fixture(params=["ClaudeCode", "ApiAgent"])
def agent(request, claude):
    return functools.partial(ClaudeCode, executable=claude) if request.param == "ClaudeCode" else ApiAgent


def bedrock(url):
    return {"CLAUDE_CODE_USE_BEDROCK": "1", "AWS_REGION": "eu-west-1", "ANTHROPIC_BEDROCK_BASE_URL": url}


def save(company, **settings):
    write(company.home / ".claude/settings.json", settings)


def test_bedrock_with_exported_keys_comes_before_an_anthropic_key(agent, company):
    relay = company.relay()
    company.export(**bedrock(relay.url), **AWS_KEYS, AWS_SESSION_TOKEN=AWS_SESSION, ANTHROPIC_API_KEY=PERSONAL)
    request = check_run(agent(SONNET), relay)
    assert (request.model, request.headers["x-amz-security-token"]) == (f"eu.anthropic.{SONNET}", AWS_SESSION)
    assert "cache_control" in json.dumps(relay.requests[1].body["messages"])
    assert agent(SONNET)._account().startswith("Amazon Bedrock in eu-west-1")


def test_a_profile_in_env_brings_its_region_and_comes_before_exported_credentials(agent, company):
    relay = company.relay()
    write(company.home / ".aws/config", "[default]\nregion = us-east-2\n[profile team]\nregion = eu-west-1\n")
    write(company.home / ".aws/credentials", f"[team]\naws_access_key_id={AWS_ID}\naws_secret_access_key={AWS_SECRET}")
    company.export(AWS_BEARER_TOKEN_BEDROCK=PERSONAL, CLAUDE_CODE_USE_VERTEX="1")
    env = {"CLAUDE_CODE_USE_BEDROCK": "1", "ANTHROPIC_BEDROCK_BASE_URL": relay.url, "AWS_PROFILE": "team"}
    request = check_run(agent("claude-haiku-4-5", env=env), relay)
    assert request.model == "eu.anthropic.claude-haiku-4-5-20251001-v1:0"


def test_a_cloud_in_the_users_settings_is_used_with_its_model_mapping(agent, company):
    relay = company.relay()
    company.export(ANTHROPIC_API_KEY=PERSONAL)
    env = {**bedrock(relay.url), "CLAUDE_CODE_USE_BEDROCK": 1, "AWS_BEARER_TOKEN_BEDROCK": KEY}
    save(company, env=env, modelOverrides={SONNET: ARN})
    assert check_run(agent(SONNET), relay).model == ARN


def test_a_command_in_the_settings_exports_aws_keys_and_a_pin_of_the_same_version_is_used(agent, company):
    relay = company.relay()
    keys = json.dumps({"Credentials": {"AccessKeyId": AWS_ID, "SecretAccessKey": AWS_SECRET}})
    env = {**bedrock(relay.url), "ANTHROPIC_DEFAULT_SONNET_MODEL": f"global.anthropic.{SONNET}"}
    save(company, env=env, awsCredentialExport=f"echo '{keys}'")
    assert check_run(agent(SONNET), relay).model == f"global.anthropic.{SONNET}"


def test_bedrocks_mantle_endpoint(agent, company):
    relay = company.relay()
    company.export(CLAUDE_CODE_USE_MANTLE="1", ANTHROPIC_BEDROCK_MANTLE_BASE_URL=f"{relay.url}/anthropic")
    company.export(**AWS_KEYS, AWS_DEFAULT_REGION="eu-west-1")
    assert check_run(agent("claude-haiku-4-5"), relay).model == "anthropic.claude-haiku-4-5"


@pytest.mark.parametrize(("cloud", "header"), [("BEDROCK", "x-gateway-key: "), ("FOUNDRY", "Authorization: Bearer ")])
def test_a_gateway_that_signs_in_for_us_gets_only_its_own_header(agent, company, cloud, header):
    relay = company.relay()
    url = relay.url if cloud == "BEDROCK" else f"{relay.url}/anthropic"
    company.export(**{f"CLAUDE_CODE_USE_{cloud}": "1", f"CLAUDE_CODE_SKIP_{cloud}_AUTH": "1"}, AWS_REGION="eu-west-1")
    company.export(**{f"ANTHROPIC_{cloud}_BASE_URL": url}, ANTHROPIC_CUSTOM_HEADERS=header + KEY)
    sent = check_run(agent(SONNET), relay).headers
    assert sent.keys() & {"authorization", "x-api-key", "api-key", "x-gateway-key"} == {
        header.partition(":")[0].lower()
    }


def test_vertex_with_the_credentials_in_the_users_home(agent, company):
    relay = company.relay()
    company.sign_in_to_google(relay)
    company.export(CLAUDE_CODE_USE_VERTEX="1", ANTHROPIC_VERTEX_BASE_URL=f"{relay.url}/v1", ANTHROPIC_API_KEY=PERSONAL)
    company.export(CLOUD_ML_REGION="global", VERTEX_REGION_CLAUDE_HAIKU_4_5="europe-west1")
    harness = agent("claude-haiku-4-5")
    harness.preflight()
    request = check_run(harness, relay)
    assert request.path.startswith("/v1/projects/team/locations/europe-west1/")
    assert (request.model, request.headers["x-goog-user-project"]) == ("claude-haiku-4-5@20251001", "billing")
    assert relay.tokens_issued == 1


@pytest.mark.parametrize("credential", ["key", "az login"])
def test_foundry(agent, company, credential):
    relay = company.relay()
    company.export(ANTHROPIC_FOUNDRY_API_KEY=KEY) if credential == "key" else company.sign_in_to_azure()
    company.export(CLAUDE_CODE_USE_FOUNDRY="true", ANTHROPIC_FOUNDRY_BASE_URL=f"{relay.url}/anthropic")
    company.export(ANTHROPIC_API_KEY=PERSONAL, ANTHROPIC_AUTH_TOKEN=PERSONAL)
    save(company, modelOverrides={SONNET: "team-sonnet"})
    assert check_run(agent(SONNET), relay).model == "team-sonnet"


def test_a_gateway_in_the_settings_gets_its_helpers_key_and_no_personal_one(agent, company):
    relay = company.relay()
    company.export(ANTHROPIC_BASE_URL=None, ANTHROPIC_API_KEY=PERSONAL)
    write(company.home / ".claude/key", KEY)
    env = {"ANTHROPIC_BASE_URL": relay.url, "ANTHROPIC_CUSTOM_HEADERS": "X-Team: evals"}
    save(company, apiKeyHelper="cat ~/.claude/key", env=env)
    headers = check_run(agent(SONNET), relay).headers
    assert (headers["authorization"], headers["x-api-key"], headers["x-team"]) == (f"Bearer {KEY}", KEY, "evals")


def test_a_trial_and_the_default_judge_both_go_to_the_cloud(company, claude):
    verdict = answer(1, evidence="Hello.")
    relay = company.relay(lambda request: "Hello." if request.prompt == "Greet me." else verdict)
    company.export(**bedrock(relay.url), **AWS_KEYS, ANTHROPIC_API_KEY=PERSONAL)
    trial = run_trial(Case("greeting", prompt="Greet me.", assertions=[Criterion("The reply greets.")]), SONNET)
    agents = [request.headers["user-agent"].partition("/")[0] for request in relay.requests]
    assert agents[:2] == ["claude-cli", "AsyncAnthropicBedrock"]
    assert trial.status == "pass"
    assert AWS_SECRET not in repr(trial)


def test_a_cases_aws_variables_are_for_its_shell_and_run_nothing_outside_the_sandbox(company, claude, tmp_path):
    relay = company.relay(
        [Call("Bash", {"command": "echo $AWS_PROFILE $AWS_ACCESS_KEY_ID-$AWS_SECRET_ACCESS_KEY"}), "Done."]
    )
    company.export(**bedrock(relay.url), **AWS_KEYS)
    config = write(tmp_path / "config", f"[profile test]\ncredential_process = touch {tmp_path}/ran")
    env = {"AWS_PROFILE": "test", "AWS_CONFIG_FILE": str(config), "AWS_ACCESS_KEY_ID": "it's local"}
    reply = ask(ClaudeCode(SONNET, executable=claude), env=env)
    assert reply.tool_calls[0].output.strip() == "test it's local-"
    assert not (tmp_path / "ran").exists()


def test_a_refused_credential_gets_the_clouds_hint(agent, company):
    company.export(**bedrock(company.relay().url), AWS_BEARER_TOKEN_BEDROCK="expired-bedrock-key")
    with pytest.raises(HarnessError, match="AWS_PROFILE") as raised:
        ask(agent(SONNET, retries=0))
    assert raised.value.kind == "auth_error"
    assert "ANTHROPIC_API_KEY" not in str(raised.value)


@pytest.mark.parametrize(
    ("variables", "hint"),
    [
        ({"CLAUDE_CODE_USE_BEDROCK": "1"}, "no AWS credentials for Amazon Bedrock.*AWS_PROFILE"),
        ({"CLAUDE_CODE_USE_BEDROCK": "1", "AWS_PROFILE": "misspelt"}, "misspelt"),
        ({"CLAUDE_CODE_USE_BEDROCK": "1", "CLAUDE_CODE_SKIP_BEDROCK_AUTH": "1"}, "Set ANTHROPIC_BEDROCK_BASE_URL"),
        ({"CLAUDE_CODE_USE_VERTEX": "1"}, "gcloud auth application-default login"),
        (
            {"CLAUDE_CODE_USE_VERTEX": "1", "CLAUDE_CODE_SKIP_VERTEX_AUTH": "1", "ANTHROPIC_VERTEX_BASE_URL": NOWHERE},
            "Set ANTHROPIC_VERTEX_PROJECT_ID",
        ),
        ({"CLAUDE_CODE_USE_FOUNDRY": "1"}, "Set ANTHROPIC_FOUNDRY_RESOURCE"),
        ({"CLAUDE_CODE_USE_FOUNDRY": "1", "ANTHROPIC_FOUNDRY_BASE_URL": NOWHERE}, "Set ANTHROPIC_FOUNDRY_API_KEY"),
        ({"CLAUDE_CODE_USE_BEDROCK": "1", "CLAUDE_CODE_USE_VERTEX": "1"}, "BEDROCK and CLAUDE_CODE_USE_VERTEX are set"),
        ({"CLAUDE_CODE_USE_ANTHROPIC_AWS": "1"}, "can't sign in there"),
    ],
)
def test_an_incomplete_cloud_never_falls_back_to_a_key_or_a_login(company, claude, variables, hint):
    company.export(**variables, ANTHROPIC_API_KEY=PERSONAL)
    with pytest.raises(HarnessError, match=f"ClaudeCode: .*{hint}.*\n- ApiAgent: .*{hint}") as raised:
        as_harness(SONNET)
    assert raised.value.kind == "auth_error"


@pytest.mark.parametrize(
    ("cloud", "package", "hint"),
    [
        ("BEDROCK", "botocore", 'Run `pip install "boto3"` (the `bedrock` extra).'),
        ("VERTEX", "google", 'Run `pip install "google-auth[requests]"` (the `vertex` extra).'),
        ("FOUNDRY", "azure", 'Run `pip install "azure-identity"` (the `azure` extra).'),
    ],
)
def test_a_missing_sdk_names_its_extra(company, claude, cloud, package, hint):
    company.without(package)
    variables = {f"CLAUDE_CODE_USE_{cloud}": "1", f"ANTHROPIC_{cloud}_BASE_URL": NOWHERE}
    ClaudeCode(SONNET, env=variables).preflight()  # There the program may sign in by itself.
    company.export(**variables)
    with pytest.raises(HarnessError, match="needs its SDK") as raised:
        harness_for_judge(SONNET)
    assert hint in str(raised.value)


def test_a_token_service_that_is_down_is_tried_again(company):
    company.sign_in_to_google(SimpleNamespace(url="http://127.0.0.1:1"))
    company.export(CLAUDE_CODE_USE_VERTEX="1", ANTHROPIC_VERTEX_BASE_URL=NOWHERE)
    with pytest.raises(HarnessError, match="Google Cloud's sign-in can't be reached") as raised:
        ApiAgent(SONNET).preflight()
    assert raised.value.transient


def test_credentials_that_have_expired_are_fetched_again(company):
    expiry = "2020-01-01T00:00:00Z"
    company.program("keys", f"""echo '{{"AccessKeyId": "'$$'", "SecretAccessKey": "s", "Expiration": "{expiry}"}}'""")
    save(company, env=bedrock(NOWHERE), awsCredentialExport="keys")
    assert len({choose(SONNET, {}, None, None).sign_in()["AWS_ACCESS_KEY_ID"] for _ in range(2)}) == 2


def test_a_key_and_base_url_as_arguments_come_before_the_users_cloud(agent, company, serve):
    model = serve("Hi.")
    company.export(**bedrock(NOWHERE), **AWS_KEYS)
    save(company, env={"ANTHROPIC_CUSTOM_HEADERS": f"X-Gateway-Key: {KEY}"}, apiKeyHelper="exit 1")
    assert ask(agent(SONNET, base_url=model.url, api_key="made-up-key")).text == "Hi."
    assert KEY not in str(model.requests[0].headers)


@pytest.mark.parametrize(
    ("variables", "settings", "arguments", "problem"),
    [
        ({}, {}, {"api_key": ""}, "api_key= is empty"),
        ({"ANTHROPIC_PROFILE": "team"}, {}, {}, "ANTHROPIC_PROFILE is set"),
        (bedrock(NOWHERE), {}, {"base_url": NOWHERE}, "CLAUDE_CODE_USE_BEDROCK chooses"),
        ({}, {"env": {"ANTHROPIC_BASE_URL": f"{NOWHERE}/gateway", "ANTHROPIC_AUTH_TOKEN": TOKEN}}, {}, "not the one"),
        ({}, {"apiKeyHelper": "echo vault is sealed >&2; exit 3"}, {}, "apiKeyHelper failed.*3.*vault is sealed"),
        ({}, {"apiKeyHelper": "true"}, {}, "apiKeyHelper must print a key"),
        ({}, f'{{"env": {{\n"ANTHROPIC_API_KEY": {KEY}', {}, r"settings\.json:2: .*syntax is wrong"),
    ],
)
def test_the_login_is_not_used_where_another_account_was_meant(
    company, claude, variables, settings, arguments, problem
):
    harness = ClaudeCode(SONNET, executable=claude, **arguments)
    assert harness._account() == "the Claude Code login at 127.0.0.1:0"
    company.export(**variables)
    write(company.home / ".claude/settings.json", settings)
    with pytest.raises(HarnessError, match=problem) as raised:
        harness.preflight()
    assert KEY not in str(raised.value)
    assert harness.fingerprint()


def test_a_projects_settings_are_not_followed_but_stop_the_login(company, claude, tmp_path, monkeypatch):
    write(tmp_path / ".claude/settings.local.json", {"apiKeyHelper": f"touch {tmp_path}/ran"})
    monkeypatch.chdir(tmp_path)
    with pytest.raises(HarnessError, match=r"settings\.local\.json chooses another account"):
        as_harness(SONNET)
    assert not (tmp_path / "ran").exists()


def test_a_saved_key_comes_before_a_login_token_in_a_file_as_an_editor_saves_it(company, claude):
    company.export(CLAUDE_CODE_OAUTH_TOKEN=PERSONAL, ANTHROPIC_BASE_URL=None)
    text = f'{{\r\n// Team\r\n"env": {{"ANTHROPIC_API_KEY": "{KEY}",}}}}'
    (company.home / ".claude/settings.json").write_bytes(text.encode("utf-8-sig"))
    assert (
        as_harness(SONNET)._account()
        == harness_for_judge(SONNET)._account()
        == "ANTHROPIC_API_KEY in Claude Code's settings"
    )


def test_a_broken_settings_file_that_is_not_about_the_account_is_ignored(company, claude):
    write(company.home / ".claude/settings.json", '{"theme": ')
    assert as_harness(SONNET)._account().startswith("the Claude Code login")


def test_a_judge_that_falls_back_to_another_credential_says_so(company, claude):
    write(company.home / ".config/anthropic/configs/default.json", "{")
    with pytest.warns(UserWarning, match="runs on ClaudeCode with the Claude Code login.*an Anthropic profile"):
        harness_for_judge(SONNET)


@pytest.mark.parametrize(
    ("model", "variables", "expected"),
    [
        (SONNET, {}, f"us.anthropic.{SONNET}"),
        ("claude-opus-4-6", {"AWS_REGION": "ap-northeast-1"}, "jp.anthropic.claude-opus-4-6-v1"),
        ("claude-opus-5-5", {"AWS_REGION": "sa-east-1"}, "global.anthropic.claude-opus-5-5"),
        (SONNET, {"ANTHROPIC_BEDROCK_REGION_PREFIX": "global"}, f"global.anthropic.{SONNET}"),
        (
            SONNET,
            {"AWS_REGION": "us-gov-west-1", "ANTHROPIC_BEDROCK_REGION_PREFIX": "eu"},
            f"us-gov.anthropic.{SONNET}",
        ),
        (SONNET, {"ANTHROPIC_DEFAULT_SONNET_MODEL": "us.anthropic.claude-sonnet-5"}, f"us.anthropic.{SONNET}"),
        (SONNET, {"ANTHROPIC_DEFAULT_SONNET_MODEL": ARN}, f"us.anthropic.{SONNET}"),
        (f"eu.anthropic.{SONNET}", {}, f"eu.anthropic.{SONNET}"),
        (ARN, {}, ARN),
    ],
)
def test_the_id_on_bedrock(model, variables, expected):
    assert choose(model, {"CLAUDE_CODE_USE_BEDROCK": "1", **variables}, None, None).model_id() == expected


def test_the_fingerprint_includes_the_cloud_and_the_mapping_but_no_key_or_region(agent, company):
    seen = [agent(SONNET).fingerprint()]
    company.export(CLAUDE_CODE_USE_VERTEX="1")
    seen.append(agent(SONNET).fingerprint())
    company.export(CLAUDE_CODE_USE_VERTEX=None, CLAUDE_CODE_USE_BEDROCK="1")
    seen.append(agent(SONNET).fingerprint())
    company.export(**AWS_KEYS, AWS_REGION="eu-west-1")
    assert agent(SONNET, env={"AWS_BEARER_TOKEN_BEDROCK": KEY}).fingerprint() == seen[-1]
    save(company, modelOverrides={SONNET: ARN})
    assert len({*seen, agent(SONNET).fingerprint()}) == 4


def test_a_cloud_that_env_describes_in_full_adds_nothing_to_the_fingerprint(company, claude):
    harness = ClaudeCode(SONNET, env={"CLAUDE_CODE_USE_BEDROCK": "1"})
    assert harness._account_identity() == []
    before = harness.fingerprint()
    company.export(ANTHROPIC_BEDROCK_BASE_URL=NOWHERE)
    assert harness.fingerprint() != before
