"""Google Cloud's access tokens, and Gemini on Vertex AI."""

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
    value: str = field(repr=False)
    project: str | None
    quota_project: str | None


def access_token(variables: Mapping[str, str], switch: str, project: str | None) -> Token:
    """From Application Default Credentials."""
    problem = f"{switch} is set, but there are no credentials for Google Vertex AI"
    known = {"GOOGLE_CLOUD_PROJECT": project} if project else {}  # Else the SDK may ask a server for it.
    found = credentials.from_sdk("google", {**known, **variables}, problem, AUTH_HINT)
    return Token(found["Token"], found.get("Project"), found.get("QuotaProject"))


@frozen
class GeminiOnVertex:
    """`variables` are all that are set."""

    variables: Mapping[str, str] = field(repr=False)

    @property
    def url(self) -> str | None:
        return self.variables.get(VERTEX_URL)

    @property
    def key(self) -> str | None:
        """That of express mode, which comes before other credentials."""
        return self.variables.get(VERTEX_KEY)

    def describe(self) -> str:
        location = self.variables.get("GOOGLE_CLOUD_LOCATION")
        place = f" with {VERTEX_KEY}" if self.key else f" in {location}" if location else ""
        return f"Google Vertex AI{place}{f' through {host_of(self.url)}' if self.url else ''}"

    def identity(self) -> list[object]:
        return ["Google Vertex AI", self.url]

    def place(self) -> tuple[str, str]:
        """The project and the location."""
        project = first_value(self.variables, "GOOGLE_CLOUD_PROJECT", "GOOGLE_CLOUD_PROJECT_ID")
        location = self.variables.get("GOOGLE_CLOUD_LOCATION")
        if not (project and location):
            missing = "GOOGLE_CLOUD_LOCATION" if project else "GOOGLE_CLOUD_PROJECT"
            raise auth_error(f"Google Vertex AI is chosen, but {missing} is not set. Set it, or set {SWITCH}=false.")
        return project, location

    def token(self) -> Token:
        return access_token(self.variables, SWITCH, self.place()[0])

    def chat_url(self) -> str:
        """That of its OpenAI-compatible API."""
        project, location = self.place()
        host = "aiplatform" if location == "global" else f"{location}-aiplatform"
        if location in ("us", "eu"):
            host = f"aiplatform.{location}.rep"
        origin = (self.url or f"https://{host}.googleapis.com").rstrip("/")
        return f"{origin}/v1/projects/{project}/locations/{location}/endpoints/openapi"


def gemini_on_vertex(env: Mapping[str, str], base_url: str | None, api_key: str | None) -> GeminiOnVertex | None:
    """Vertex AI, if `env`, the environment or the user's own Gemini CLI chooses it."""
    given = sources.account_variables(env)
    if not sources.is_on(given, SWITCH) and (base_url or api_key is not None or given.get("GEMINI_API_KEY")):
        return None
    folder = sources.config_folder("GEMINI_CLI_HOME", "~") / ".gemini"
    saved = {name: "".join(forms) for name, *forms in _ASSIGNMENT.findall(sources.read_optional_file(folder / ".env"))}
    arguments = {name: value for name, value in ((VERTEX_URL, base_url), (VERTEX_KEY, api_key)) if value}
    groups = [(VERTEX_KEY, "GOOGLE_APPLICATION_CREDENTIALS")]
    variables = sources.merge_variables(sources.account_variables(saved), os.environ, given, arguments, groups=groups)
    if SWITCH in variables:
        return GeminiOnVertex(variables) if sources.is_on(variables, SWITCH) else None
    auth = sources.get_table(sources.read_settings(folder / "settings.json", "vertex-ai"), "security", "auth")
    return GeminiOnVertex(variables) if auth.get("selectedType") == "vertex-ai" else None
