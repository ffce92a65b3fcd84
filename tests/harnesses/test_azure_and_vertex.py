"""OpenAI's models on Azure or behind a gateway, and Gemini on Vertex AI, through the real programs and the real SDK."""

import functools

import pytest

from skilleval import HarnessError
from skilleval.harnesses import ApiAgent, Codex, GeminiCli
from skilleval.harnesses.resolve import as_harness, harness_for_judge
from tests.harnesses.clouds import KEY, PERSONAL, TOKEN, ask, check_run, write
from tests.harnesses.clouds import company as company

GPT, GEMINI = "openai/gpt-5.5", "google/gemini-3.8-flash"
NOWHERE = "http://127.0.0.1:0"


@pytest.fixture(params=["Codex", "ApiAgent"])
def gpt(request, codex):
    return (
        functools.partial(Codex, GPT, executable=codex)
        if request.param == "Codex"
        else functools.partial(ApiAgent, GPT)
    )


@pytest.fixture(params=["GeminiCli", "ApiAgent"])
def flash(request, gemini):
    return GeminiCli(GEMINI, executable=gemini) if request.param == "GeminiCli" else ApiAgent(GEMINI)


def test_azure_with_an_exported_endpoint_and_key(gpt, company):
    relay = company.relay()
    company.export(AZURE_OPENAI_ENDPOINT=f"{relay.url}/", AZURE_OPENAI_API_KEY=KEY, OPENAI_ORG_ID=PERSONAL)
    assert check_run(gpt(), relay).path == "/openai/v1/responses"
    assert (
        harness_for_judge(GPT)._account() == gpt()._account() == f"Azure OpenAI at {relay.url.removeprefix('http://')}"
    )


def test_azure_in_env_signs_in_with_entra_and_comes_before_an_openai_key(gpt, company):
    relay = company.relay()
    company.sign_in_to_azure()
    company.export(OPENAI_API_KEY=PERSONAL)
    endpoint = f"{relay.url}/openai/deployments/other/chat/completions?api-version=2024-10-21"
    assert check_run(gpt(env={"AZURE_OPENAI_ENDPOINT": endpoint}), relay).headers["authorization"] == f"Bearer {TOKEN}"


def test_azure_as_the_provider_in_the_users_codex_settings(gpt, company):
    relay = company.relay()
    company.export(OPENAI_API_KEY=PERSONAL, TEAM_AZURE=KEY, TEAM_NAME="evals")
    provider = f"""
        model_provider = "azure"
        [model_providers.azure]
        base_url = "{relay.url}/openai"
        env_key = "TEAM_AZURE"
        query_params = {{ api-version = "2025-04-01-preview" }}
        env_http_headers = {{ X-Team = "TEAM_NAME", X-Unset = "UNSET" }}
    """
    write(company.home / ".codex/config.toml", provider)
    request = check_run(gpt(), relay)
    assert (request.query, request.headers["x-team"]) == ("api-version=2025-04-01-preview", "evals")


@pytest.mark.parametrize(
    "credential",
    [f'auth = {{ command = "echo", args = ["{TOKEN}"] }}', f'http_headers = {{ X-Gateway-Key = "{KEY}" }}'],
)
def test_a_gateway_in_a_codex_profile(gpt, company, credential):
    relay = company.relay()
    company.export(OPENAI_API_KEY=PERSONAL)
    profile = 'profile = "work"\n[profiles.work]\nmodel_provider = "team"\n'
    gateway = f'[model_providers.team]\nbase_url = "{relay.url}/openai/v1"\n{credential}'
    write(company.home / ".codex/config.toml", profile + gateway)
    check_run(gpt(), relay)


def test_a_provider_in_the_settings_argument_gets_its_exported_key(company, codex):
    relay = company.relay()
    company.export(AZURE_OPENAI_API_KEY=KEY)
    provider = {"name": "Azure", "base_url": f"{relay.url}/openai/v1", "env_key": "AZURE_OPENAI_API_KEY"}
    check_run(
        Codex(GPT, executable=codex, settings={"model_provider": "azure", "model_providers": {"azure": provider}}),
        relay,
    )


def test_codex_bills_the_organisation_and_project_that_are_exported(company, codex, serve):
    model = serve("Hi.")
    company.export(OPENAI_API_KEY=KEY, OPENAI_ORG_ID="org-team", OPENAI_PROJECT="proj-evals")
    ask(Codex(GPT, executable=codex, base_url=f"{model.url}/v1"))
    headers = model.requests[0].headers
    assert (headers["openai-organization"], headers["openai-project"]) == ("org-team", "proj-evals")


def test_with_both_azure_and_an_openai_key_the_user_is_told_to_choose(gpt, company):
    company.export(OPENAI_API_KEY=PERSONAL)
    before = gpt().fingerprint()
    company.export(AZURE_OPENAI_ENDPOINT=NOWHERE, AZURE_OPENAI_API_KEY=KEY)
    with pytest.warns(UserWarning, match="Set OPENAI_API_TYPE to azure or openai"):
        assert gpt()._account().startswith("OPENAI_API_KEY")
    company.export(OPENAI_API_TYPE="openai")
    assert gpt().fingerprint() == before
    company.export(OPENAI_API_TYPE="azure")
    assert gpt()._account().startswith("Azure OpenAI")
    assert gpt().fingerprint() != before


@pytest.mark.parametrize(
    ("variables", "settings", "hint"),
    [
        ({"OPENAI_API_TYPE": "azure"}, "", "AZURE_OPENAI_ENDPOINT is not set"),
        ({"OPENAI_API_TYPE": "azure", "AZURE_OPENAI_ENDPOINT": NOWHERE}, "", "Set AZURE_OPENAI_API_KEY"),
        ({}, 'model_provider = "amazon-bedrock"', "has no base_url"),
        ({}, f'model_provider = "a"\nmodel_providers.a = {{ base_url = "{NOWHERE}", env_key = "TEAM" }}', "needs TEAM"),
        ({}, "\nmodel_provider = azure\n", r"config\.toml:2: .*syntax is wrong"),
    ],
)
def test_an_incomplete_provider_never_falls_back_to_an_openai_key(company, codex, variables, settings, hint):
    company.export(**variables, OPENAI_API_KEY=PERSONAL)
    write(company.home / ".codex/config.toml", settings)
    with pytest.raises(HarnessError, match=f"Codex: .*{hint}.*\n- ApiAgent: .*{hint}"):
        as_harness(GPT)


def test_gemini_on_vertex_with_the_credentials_in_the_users_home(flash, company):
    relay = company.relay()
    before = flash.fingerprint()
    company.sign_in_to_google(relay)
    company.export(GOOGLE_GENAI_USE_VERTEXAI="True", GOOGLE_VERTEX_BASE_URL=relay.url, GEMINI_API_KEY=PERSONAL)
    write(company.home / ".gemini/.env", 'export GOOGLE_CLOUD_PROJECT="team"\r\nGOOGLE_CLOUD_LOCATION=global # all\r\n')
    request = check_run(flash, relay)
    assert "/projects/team/locations/global/" in request.path
    assert request.headers["x-goog-user-project"] == "billing"
    assert flash.fingerprint() != before


def test_vertex_in_the_users_gemini_settings_with_a_key_is_for_the_program_alone(company, gemini):
    relay = company.relay()
    company.export(GOOGLE_API_KEY=KEY, GOOGLE_VERTEX_BASE_URL=relay.url, GEMINI_API_KEY=PERSONAL)
    write(company.home / ".gemini/settings.json", {"security": {"auth": {"selectedType": "vertex-ai"}}})
    assert check_run(GeminiCli(GEMINI, executable=gemini), relay).path.startswith("/v1beta1/publishers/google/")
    with pytest.raises(HarnessError, match="takes no API key"):
        ApiAgent(GEMINI).preflight()


@pytest.mark.parametrize(
    ("variables", "hint"),
    [
        ({}, "GOOGLE_CLOUD_PROJECT is not set"),
        ({"GOOGLE_CLOUD_PROJECT": "team"}, "GOOGLE_CLOUD_LOCATION is not set"),
        ({"GOOGLE_CLOUD_PROJECT": "team", "GOOGLE_CLOUD_LOCATION": "global"}, "gcloud auth application-default login"),
    ],
)
def test_incomplete_vertex_never_falls_back_to_a_gemini_key(flash, company, variables, hint):
    company.export(**variables, GOOGLE_GENAI_USE_VERTEXAI="true", GEMINI_API_KEY=PERSONAL)
    with pytest.raises(HarnessError, match=hint):
        flash.preflight()
