"""Choose Azure OpenAI, or the provider in the user's Codex settings, in place of OpenAI's own API."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from attrs import field, frozen

from skilleval.harnesses.accounts import credentials, sources
from skilleval.harnesses.accounts.sources import auth_error, first_value, get_strings, get_table, host_of

KEYS = ("CODEX_API_KEY", "OPENAI_API_KEY")
URL, TYPE = "OPENAI_BASE_URL", "OPENAI_API_TYPE"

_ENDPOINT = "AZURE_OPENAI_ENDPOINT"
_AZURE_KEYS = ("AZURE_OPENAI_AD_TOKEN", "AZURE_OPENAI_API_KEY")
_AZURE_AUTH_HINT = "Set AZURE_OPENAI_API_KEY, or run `az login`."
_AZURE_HOST = re.compile(r".*\.azure\.(?:com|us|cn)(?::\d+)?")
_SECRET_HEADER = re.compile(r"key|token|secret|auth", re.IGNORECASE)
_OPT_OUT = f"To use OpenAI's own API, set {TYPE}=openai."


@frozen(kw_only=True)
class Endpoint:
    """A server with OpenAI's API.

    `key` fetches the bearer token, which a gateway may not need. `auth_hint` is the hint for an authentication error.
    """

    title: str
    url: str = field(repr=False)
    key: Callable[[], str | None]
    auth_hint: str
    headers: Mapping[str, str] = field(factory=dict, repr=False)
    query: Mapping[str, str] = field(factory=dict, repr=False)

    @property
    def is_azure(self) -> bool:
        return self.title == "Azure OpenAI"

    def secret_headers(self) -> dict[str, str]:
        return {name: value for name, value in self.headers.items() if _SECRET_HEADER.search(name)}

    def describe(self) -> str:
        return f"{self.title} at {host_of(self.url)}"

    def identity(self) -> list[object]:
        """Return the account's part of a harness's fingerprint."""
        return ["Azure OpenAI" if self.is_azure else "gateway", self.url.rstrip("/")]


def choose(env: Mapping[str, str], base_url: str | None, api_key: str | None) -> Endpoint | None:
    """Return the chosen server, or `None` for OpenAI's API with its usual variables. Nothing is run or sent."""
    explicit = sources.account_variables(env)
    variables = sources.merge_variables(os.environ, explicit, groups=[_AZURE_KEYS])
    kind = variables.get(TYPE, "").lower()
    if kind == "openai":
        return None
    if first_value(explicit, TYPE, _ENDPOINT) and (
        kind == "azure" or not (base_url or api_key or first_value(explicit, *KEYS, URL))
    ):
        return _azure(variables, base_url, api_key)
    if base_url or api_key is not None or first_value(explicit, *KEYS, URL):
        return None
    if kind == "azure":
        return _azure(variables, None, None)
    if saved := _from_settings(sources.merge_variables(os.environ, env)):
        return saved
    if not first_value(variables, *KEYS):
        return _azure(variables, None, None) if first_value(variables, _ENDPOINT, *_AZURE_KEYS) else None
    if _ENDPOINT in variables and not _AZURE_HOST.fullmatch(host_of(variables.get(URL, ""))):
        warnings.warn(
            f"Both an OpenAI key and {_ENDPOINT} are set, and skilleval uses the OpenAI key. "
            f"Set {TYPE} to azure or openai to choose.",
            stacklevel=1,
        )
    return None


def _azure(variables: Mapping[str, str], base_url: str | None, api_key: str | None) -> Endpoint:
    url = base_url or variables.get(_ENDPOINT)
    if not url and _AZURE_HOST.fullmatch(host_of(variables.get(URL, ""))):
        url = variables[URL]
    if not url:
        raise auth_error(
            f"Azure OpenAI is chosen, but {_ENDPOINT} is not set. Set it to https://NAME.openai.azure.com."
        )

    def key() -> str:
        problem = f"{_ENDPOINT} is set, but there are no credentials for Azure OpenAI"
        found = (api_key or "").strip() or first_value(variables, *_AZURE_KEYS)
        return found or credentials.from_sdk("azure", variables, problem, _AZURE_AUTH_HINT)["Token"]

    # The portal also shows the endpoint with a deployment's path and an API version. The v1 API takes neither.
    root = re.sub(r"(?<!/)/openai(?:[/?].*)?$", "", url).rstrip("/")
    return Endpoint(title="Azure OpenAI", url=f"{root}/openai/v1", key=key, auth_hint=_AZURE_AUTH_HINT)


def _from_settings(variables: Mapping[str, str]) -> Endpoint | None:
    """Return the provider that the user's Codex `config.toml` chooses, if any."""
    path = sources.config_folder("CODEX_HOME", "~/.codex") / "config.toml"
    settings = sources.read_settings(path, "model_provider|openai_base_url")
    settings |= get_table(settings, "profiles", str(settings.get("profile")))
    name = str(settings.get("model_provider", "openai"))
    provider = get_table(settings, "model_providers", name)
    if name == "openai":
        if URL in variables or not settings.get("openai_base_url"):
            return None
        provider = {"base_url": settings["openai_base_url"], "requires_openai_auth": True}
    url, source = str(provider.get("base_url", "")), f'The provider "{name}" in {path}'
    if not url:
        raise auth_error(f"{source} has no base_url under [model_providers], so skilleval can't use it. {_OPT_OUT}")
    from_variables = {
        header: variables.get(name, "") for header, name in get_strings(provider, "env_http_headers").items()
    }
    is_azure = "azure" in f"{name} {provider.get('name')}".lower() or _AZURE_HOST.fullmatch(host_of(url))
    return Endpoint(
        title="Azure OpenAI" if is_azure else f'the Codex provider "{name}"',
        url=url,
        key=lambda: _provider_key(provider, variables, source),
        auth_hint=f'Check the key of the provider "{name}" in your Codex config.toml.',
        headers={**get_strings(provider, "http_headers"), **sources.pick(from_variables, from_variables)},
        query=get_strings(provider, "query_params"),
    )


def _provider_key(provider: Mapping[str, Any], variables: Mapping[str, str], source: str) -> str | None:
    """Get a provider's key from its command, its variable or its settings. `source` names it in errors."""
    auth = get_table(provider, "auth")
    if auth.get("command"):
        command = [str(word) for word in (auth["command"], *auth.get("args", ()))]
        lifetime = auth.get("refresh_interval_ms")
        seconds = lifetime / 1000 if isinstance(lifetime, int) and lifetime > 0 else 300
        return credentials.from_command(command, variables, f"{source}: its auth command", seconds)
    names = [str(provider["env_key"])] if provider.get("env_key") else []
    if provider.get("requires_openai_auth") and not names:
        names = list(KEYS)
    key = first_value(variables, *names) or get_strings(provider).get("experimental_bearer_token")
    if names and not key:
        raise auth_error(f"{source} needs {names[-1]}, which is not set. Set it. {_OPT_OUT}")
    return key
