"""Claude on Amazon Bedrock, Google Vertex AI and Microsoft Foundry: signing in, and each cloud's model ids.

A cloud is set up with the same variables that Claude Code reads.
"""

import configparser
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

from attrs import field, frozen

from skilleval.harnesses.accounts import credentials, google
from skilleval.harnesses.accounts.sources import auth_error, first_value, host_of, is_on, pick, read_optional_file

MODEL_PINS = (
    *(f"ANTHROPIC_DEFAULT_{family}_MODEL" for family in ("SONNET", "OPUS", "HAIKU", "FABLE")),
    "ANTHROPIC_SMALL_FAST_MODEL",
)
"""The variables that tell Claude Code which model a name such as `haiku` stands for."""

# Only Anthropic's own API and Foundry accept these ids without their date. Later models have no date.
_DATES = {
    "claude-haiku-4-5": "20251001",
    "claude-sonnet-4-5": "20250929",
    "claude-opus-4-5": "20251101",
    "claude-opus-4-1": "20250805",
}
_ANTHROPIC_ID = re.compile(r"claude-[a-z0-9-]+")
_UNDATED_ID = re.compile(r"claude-(?:\d-)*[a-z]+(?:-\d{1,2}(?!\d))*")
_BEDROCK_PREFIXES = ("us", "eu", "apac", "jp", "au", "global")
_BEDROCK_REGIONS = {"us-": "us", "eu-": "eu", "ap-northeast-[13]": "jp", "ap-southeast-[24]": "au"}


GATEWAY_TOKEN, HEADERS = "ANTHROPIC_AUTH_TOKEN", "ANTHROPIC_CUSTOM_HEADERS"
AWS_TOKEN = "AWS_BEARER_TOKEN_BEDROCK"
AWS_KEYS = {
    "AWS_ACCESS_KEY_ID": "AccessKeyId",
    "AWS_SECRET_ACCESS_KEY": "SecretAccessKey",
    "AWS_SESSION_TOKEN": "SessionToken",
}
FOUNDRY_TOKEN, FOUNDRY_KEY = "ANTHROPIC_FOUNDRY_AUTH_TOKEN", "ANTHROPIC_FOUNDRY_API_KEY"
SECRETS = (GATEWAY_TOKEN, AWS_TOKEN, *AWS_KEYS, FOUNDRY_TOKEN, FOUNDRY_KEY)
ALTERNATIVES = (
    (AWS_TOKEN, *AWS_KEYS, "AWS_PROFILE"),
    ("AWS_REGION", "AWS_DEFAULT_REGION"),
    (FOUNDRY_TOKEN, FOUNDRY_KEY),
    ("ANTHROPIC_FOUNDRY_RESOURCE", "ANTHROPIC_FOUNDRY_BASE_URL"),
)
"""Groups of variables that replace one another."""


@frozen
class Cloud(ABC):
    """One model on one cloud.

    `variables` are the merged variables of all sources. `aws_command` is the setting `awsCredentialExport`.
    """

    model: str
    variables: Mapping[str, str] = field(repr=False)
    aws_command: str | None = None

    title: ClassVar[str]
    switch: ClassVar[str]
    skip_switch: ClassVar[str]
    url_variable: ClassVar[str]
    auth_hint: ClassVar[str]
    _variable_prefixes: ClassVar[tuple[str, ...]] = ()  # of the other variables that Claude Code needs

    @property
    def url(self) -> str | None:
        """The base URL that the user has set, such as a gateway's."""
        return self.variables.get(self.url_variable)

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def model_id(self) -> str:
        """Return the cloud's default id for the model."""

    def model_for_program(self) -> str:
        """Return the id to pass to Claude Code. It finds the cloud's id itself, but only from a dated id."""
        return dated_id(self.model)

    def auth_error_hint(self) -> str:
        """Return the hint for an authentication error."""
        if is_on(self.variables, self.skip_switch):
            return f"Check the gateway's credentials, such as {GATEWAY_TOKEN} or {HEADERS}."
        return self.auth_hint

    def sign_in(self) -> dict[str, str]:
        """Return the variables with which Claude Code reaches the model without reading any file.

        Raises `HarnessError` if a credential or a setting is missing.
        """
        extra = {name: value for name, value in self.variables.items() if name.startswith(self._variable_prefixes)}
        common = pick(self.variables, (self.url_variable, self.skip_switch, HEADERS))
        return {**extra, **common, self.switch: "1", **self._sign_in()}

    @abstractmethod
    def _sign_in(self) -> dict[str, str]: ...

    def _skips_auth(self) -> bool:
        """Return whether a gateway signs in to the cloud for us."""
        skips = is_on(self.variables, self.skip_switch)
        if skips and not (self.url or first_value(self.variables, GATEWAY_TOKEN, HEADERS)):
            raise auth_error(f"{self.skip_switch} is for a gateway. Set {self.url_variable}, or unset it.")
        return skips

    def _gateway_suffix(self) -> str:
        return f" through {host_of(self.url)}" if self.url else ""


@frozen
class Bedrock(Cloud):
    title: ClassVar[str] = "Amazon Bedrock"
    switch: ClassVar[str] = "CLAUDE_CODE_USE_BEDROCK"
    skip_switch: ClassVar[str] = "CLAUDE_CODE_SKIP_BEDROCK_AUTH"
    url_variable: ClassVar[str] = "ANTHROPIC_BEDROCK_BASE_URL"
    auth_hint: ClassVar[str] = f"Set AWS_PROFILE (after `aws sso login`), AWS's access keys or {AWS_TOKEN}."
    _variable_prefixes: ClassVar[tuple[str, ...]] = (
        *("ANTHROPIC_BEDROCK_", "ANTHROPIC_SMALL_FAST_MODEL_AWS_REGION", "AWS_ENDPOINT_URL_BEDROCK"),
        "CLAUDE_CODE_DISABLE_BEDROCK_",
    )

    @property
    def region(self) -> str:
        return first_value(self.variables, "AWS_REGION", "AWS_DEFAULT_REGION") or self._profile_region() or "us-east-1"

    def describe(self) -> str:
        return f"{self.title} in {self.region}{self._gateway_suffix()}"

    def model_id(self) -> str:
        return _bedrock_id(self.model, self.region, self.variables.get("ANTHROPIC_BEDROCK_REGION_PREFIX"))

    def _sign_in(self) -> dict[str, str]:
        return {"AWS_REGION": self.region, **self._credentials()}

    def _credentials(self) -> dict[str, str]:
        variables = self.variables
        if self._skips_auth():
            return pick(variables, (GATEWAY_TOKEN, AWS_TOKEN))
        if AWS_TOKEN in variables:
            return pick(variables, [AWS_TOKEN])
        if self.aws_command:
            found = credentials.from_aws_command(self.aws_command, variables, "The setting awsCredentialExport")
        elif "AWS_PROFILE" not in variables and {"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"} <= variables.keys():
            return pick(variables, AWS_KEYS)
        else:
            problem = f"{self.switch} is set, but there are no AWS credentials for {self.title}"
            found = credentials.from_sdk("aws", variables, problem, self.auth_hint)
        return {name: found[key] for name, key in AWS_KEYS.items() if found.get(key)}

    def _profile_region(self) -> str | None:
        profile = self.variables.get("AWS_PROFILE", "default")
        for variable, default, sections in (
            ("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials", [profile]),
            ("AWS_CONFIG_FILE", "~/.aws/config", [f"profile {profile}", profile]),
        ):
            path, parser = os.path.expanduser(self.variables.get(variable, default)), configparser.RawConfigParser()
            try:
                parser.read_string(read_optional_file(Path(path)))
            except configparser.Error:
                raise auth_error(f"The syntax of {path} is wrong. Correct it, or set AWS_REGION.") from None
            for section in sections:
                if region := parser.get(section, "region", fallback="").split():
                    return region[0]
        return None


@frozen
class Mantle(Bedrock):
    """Bedrock's second endpoint, which serves the Messages API."""

    title: ClassVar[str] = "Amazon Bedrock (Mantle)"
    switch: ClassVar[str] = "CLAUDE_CODE_USE_MANTLE"
    skip_switch: ClassVar[str] = "CLAUDE_CODE_SKIP_MANTLE_AUTH"
    url_variable: ClassVar[str] = "ANTHROPIC_BEDROCK_MANTLE_BASE_URL"

    def model_id(self) -> str:
        return f"anthropic.{undated_id(self.model)}" if is_anthropic_id(self.model) else self.model

    def model_for_program(self) -> str:
        return self.model_id()


@frozen
class Vertex(Cloud):
    title: ClassVar[str] = "Google Vertex AI"
    switch: ClassVar[str] = "CLAUDE_CODE_USE_VERTEX"
    skip_switch: ClassVar[str] = "CLAUDE_CODE_SKIP_VERTEX_AUTH"
    url_variable: ClassVar[str] = "ANTHROPIC_VERTEX_BASE_URL"
    auth_hint: ClassVar[str] = google.AUTH_HINT
    _variable_prefixes: ClassVar[tuple[str, ...]] = ("VERTEX_REGION_", "CLOUD_ML_REGION")

    @property
    def region(self) -> str:
        names = (*_vertex_region_variables(self.model), "CLOUD_ML_REGION")
        return first_value(self.variables, *names) or "us-east5"

    def describe(self) -> str:
        return f"{self.title} in {self.region}{self._gateway_suffix()}"

    def model_id(self) -> str:
        return _vertex_id(self.model)

    def _sign_in(self) -> dict[str, str]:
        project = first_value(self.variables, "ANTHROPIC_VERTEX_PROJECT_ID", "GCLOUD_PROJECT", "GOOGLE_CLOUD_PROJECT")
        if self._skips_auth():
            found = pick(self.variables, [GATEWAY_TOKEN])
        else:
            # Claude Code takes a ready access token only as it takes a gateway's.
            token = google.access_token(self.variables, self.switch, project)
            found, project = {self.skip_switch: "1", GATEWAY_TOKEN: token.value}, project or token.project
            if token.quota_project:
                lines = (f"{google.QUOTA_HEADER}: {token.quota_project}", self.variables.get(HEADERS))
                found[HEADERS] = "\n".join(filter(None, lines))
        if not project:
            raise auth_error(f"{self.switch} is set, but no project is. Set ANTHROPIC_VERTEX_PROJECT_ID.")
        return {"ANTHROPIC_VERTEX_PROJECT_ID": project, **found}


@frozen
class Foundry(Cloud):
    title: ClassVar[str] = "Microsoft Foundry"
    switch: ClassVar[str] = "CLAUDE_CODE_USE_FOUNDRY"
    skip_switch: ClassVar[str] = "CLAUDE_CODE_SKIP_FOUNDRY_AUTH"
    url_variable: ClassVar[str] = "ANTHROPIC_FOUNDRY_BASE_URL"
    auth_hint: ClassVar[str] = f"Set {FOUNDRY_KEY}, or run `az login`."

    @property
    def url(self) -> str | None:
        resource = self.variables.get("ANTHROPIC_FOUNDRY_RESOURCE")
        default = resource and f"https://{resource}.services.ai.azure.com/anthropic"
        return self.variables.get(self.url_variable) or default

    def describe(self) -> str:
        return f"{self.title} at {host_of(self.url)}" if self.url else self.title

    def model_id(self) -> str:
        """Return the deployment's name. Unless the user has renamed it, that is the model's id without a date."""
        undated = undated_id(self.model)
        return undated if dated_id(undated) == self.model else self.model

    def model_for_program(self) -> str:
        return self.model_id()

    def _sign_in(self) -> dict[str, str]:
        if not self.url:
            auth_hint = f"Set ANTHROPIC_FOUNDRY_RESOURCE or {self.url_variable}."
            raise auth_error(f"{self.switch} is set, but no resource is. {auth_hint}")
        found = pick(self.variables, [FOUNDRY_TOKEN]) or pick(self.variables, [FOUNDRY_KEY])
        if not (found or self._skips_auth()):
            problem = f"{self.switch} is set, but there are no credentials for {self.title}"
            found = {FOUNDRY_TOKEN: credentials.from_sdk("azure", self.variables, problem, self.auth_hint)["Token"]}
        return {self.url_variable: self.url, **found}


def is_anthropic_id(model: str) -> bool:
    """Return whether `model` is Anthropic's own id, and not already a cloud's."""
    return _ANTHROPIC_ID.fullmatch(model) is not None


def undated_id(model: str) -> str:
    """Return Anthropic's id, without a date, for a cloud's id. An id that names no Claude model is unchanged."""
    return found[0] if (found := _UNDATED_ID.search(model)) else model


def dated_id(model: str) -> str:
    """Add the date to the id of a model that has one."""
    return f"{model}-{_DATES[model]}" if model in _DATES else model


def configured_id(model: str, overrides: Mapping[str, str], variables: Mapping[str, str]) -> str | None:
    """Return the id that the user's settings map `model` to. A pin counts only if it names the same version."""
    if not is_anthropic_id(model):
        return None
    pins = (variables.get(name, "").removesuffix("[1m]") for name in (*MODEL_PINS, "ANTHROPIC_MODEL"))
    same_version = (
        pin for pin in pins if pin and undated_id(pin) == undated_id(model) and dated_id(pin) != dated_id(model)
    )
    return overrides.get(model) or overrides.get(dated_id(model)) or next(same_version, None)


def _bedrock_id(model: str, region: str, preferred: str | None) -> str:
    """Return the cross-region inference profile, since current models can't be called by their base id."""
    if not is_anthropic_id(model):
        return model
    model = dated_id(model)
    version = "-v1:0" if re.search(r"-\d{8}$", model) else "-v1" if model == "claude-opus-4-6" else ""
    prefix = next((prefix for start, prefix in _BEDROCK_REGIONS.items() if re.match(start, region)), "global")
    if region.startswith("us-gov-"):
        prefix = "us-gov"
    elif preferred in _BEDROCK_PREFIXES:
        prefix = preferred
    return f"{prefix}.anthropic.{model}{version}"


def _vertex_id(model: str) -> str:
    return re.sub(r"-(\d{8})$", r"@\1", dated_id(model)) if is_anthropic_id(model) else model


CLOUDS: Mapping[str, type[Bedrock | Vertex | Foundry]] = {
    Bedrock.switch: Bedrock,
    Mantle.switch: Mantle,
    Vertex.switch: Vertex,
    Foundry.switch: Foundry,
}


def _vertex_region_variables(model: str) -> tuple[str, str]:
    """Return both spellings of the variable that sets a model's region.

    Claude Code has `VERTEX_REGION_CLAUDE_HAIKU_4_5`, but also `VERTEX_REGION_CLAUDE_4_6_SONNET`.
    """
    family, _, version = undated_id(model).removeprefix("claude-").upper().replace("-", "_").partition("_")
    return f"VERTEX_REGION_CLAUDE_{family}_{version}", f"VERTEX_REGION_CLAUDE_{version}_{family}"
