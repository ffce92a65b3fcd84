"""Get Google Cloud access tokens, and choose Vertex AI as Gemini's account."""

import os
import re
from collections.abc import Mapping

from attrs import field, frozen

from skilleval.harnesses.accounts import credentials, sources
from skilleval.harnesses.accounts.sources import auth_error, first_value, host_of

AUTH_HINT = "Run `gcloud auth application-default login`, or set GOOGLE_APPLICATION_CREDENTIALS."
QUOTA_HEADER = "x-goog-user-project"
SWITCH, VERTEX_KEY, VERTEX_URL = "GOOGLE_GENAI_USE_VERTEXAI", "GOOGLE_API_KEY", "GOOGLE_VERTEX_BASE_URL"

_ASSIGNMENT = re.compile(r"""^ *(?:export +)?(\w+) *= *(?:"([^"\n]*)"|'([^'\n]*)'|([^#\r\n]*))""", re.MULTILINE)


@frozen
class Token:
    """An access token, with the projects that its credentials name."""

    value: str = field(repr=False)
    project: str | None
    quota_project: str | None


def access_token(variables: Mapping[str, str], switch: str, project: str | None) -> Token:
    """Get a token from Application Default Credentials. `switch` is the variable that chose Vertex AI."""
    problem = f"{switch} is set, but there are no credentials for Google Vertex AI"
    defaults = {"GOOGLE_CLOUD_PROJECT": project} if project else {}  # Otherwise the SDK may ask a server for it.
    found = credentials.from_sdk("google", {**defaults, **variables}, problem, AUTH_HINT)
    return Token(found["Token"], found.get("Project"), found.get("QuotaProject"))


@frozen
class GeminiOnVertex:
    """An account for Gemini on Vertex AI. `variables` are the merged variables of all sources."""

    variables: Mapping[str, str] = field(repr=False)

    @property
    def url(self) -> str | None:
        return self.variables.get(VERTEX_URL)

    @property
    def key(self) -> str | None:
        """The API key of express mode. It takes priority over other credentials."""
        return self.variables.get(VERTEX_KEY)

    def describe(self) -> str:
        location = self.variables.get("GOOGLE_CLOUD_LOCATION")
        detail = f" with {VERTEX_KEY}" if self.key else f" in {location}" if location else ""
        return f"Google Vertex AI{detail}{f' through {host_of(self.url)}' if self.url else ''}"

    def identity(self) -> list[object]:
        """Return the account's part of a harness's fingerprint."""
        return ["Google Vertex AI", self.url]

    def project_and_location(self) -> tuple[str, str]:
        """Return both, or raise `HarnessError` if one is not set."""
        project = first_value(self.variables, "GOOGLE_CLOUD_PROJECT", "GOOGLE_CLOUD_PROJECT_ID")
        location = self.variables.get("GOOGLE_CLOUD_LOCATION")
        if not (project and location):
            missing = "GOOGLE_CLOUD_LOCATION" if project else "GOOGLE_CLOUD_PROJECT"
            raise auth_error(f"Google Vertex AI is chosen, but {missing} is not set. Set it, or set {SWITCH}=false.")
        return project, location

    def token(self) -> Token:
        return access_token(self.variables, SWITCH, self.project_and_location()[0])

    def chat_url(self) -> str:
        """Return the URL of Vertex AI's OpenAI-compatible API."""
        project, location = self.project_and_location()
        host = "aiplatform" if location == "global" else f"{location}-aiplatform"
        if location in ("us", "eu"):
            host = f"aiplatform.{location}.rep"
        origin = (self.url or f"https://{host}.googleapis.com").rstrip("/")
        return f"{origin}/v1/projects/{project}/locations/{location}/endpoints/openapi"


def gemini_on_vertex(env: Mapping[str, str], base_url: str | None, api_key: str | None) -> GeminiOnVertex | None:
    """Return the Vertex AI account if `env`, the environment or the user's Gemini CLI settings choose it."""
    explicit = sources.account_variables(env)
    if not sources.is_on(explicit, SWITCH) and (base_url or api_key is not None or explicit.get("GEMINI_API_KEY")):
        return None
    folder = sources.config_folder("GEMINI_CLI_HOME", "~") / ".gemini"
    saved = {name: "".join(forms) for name, *forms in _ASSIGNMENT.findall(sources.read_optional_file(folder / ".env"))}
    arguments = {name: value for name, value in ((VERTEX_URL, base_url), (VERTEX_KEY, api_key)) if value}
    groups = [(VERTEX_KEY, "GOOGLE_APPLICATION_CREDENTIALS")]
    variables = sources.merge_variables(
        sources.account_variables(saved), os.environ, explicit, arguments, groups=groups
    )
    if SWITCH in variables:
        return GeminiOnVertex(variables) if sources.is_on(variables, SWITCH) else None
    auth = sources.get_table(sources.read_settings(folder / "settings.json", "vertex-ai"), "security", "auth")
    return GeminiOnVertex(variables) if auth.get("selectedType") == "vertex-ai" else None
