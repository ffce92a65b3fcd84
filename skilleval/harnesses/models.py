"""Which models take a temperature. The others refuse the whole request."""

import re
from collections.abc import Iterator

from skilleval.core.errors import ArgumentError

# MERGED FROM harnesses.api.vendors: Whose model a name stands for.


_BARE_IDS = {"anthropic": r"claude-", "openai": r"gpt-|chatgpt-|codex-|o\d", "google": r"gemini-"}
_ALIASES = {"gemini": "google"}

VENDORS = tuple(_BARE_IDS)
PROVIDERS = (*VENDORS, "ollama", "openrouter")
"""Those that need no base URL."""


def split_model(model: str) -> tuple[str, str]:
    """The provider and the id in `provider/model-id`. An id alone will do where it shows its provider."""
    provider, slash, name = model.strip().partition("/")
    if not slash:
        name, provider = provider, next((p for p, start in _BARE_IDS.items() if re.match(start, provider)), "")
    if not (provider and name):
        raise ArgumentError(
            f'Write the model "{model}" as "provider/model-id", such as "anthropic/claude-sonnet-4-6" or '
            '"ollama/llama3".'
        )
    return canonical_provider(provider), name


def canonical_provider(written: str) -> str:
    return _ALIASES.get(written.lower(), written.lower())


# MERGED FROM harnesses.model_switch: Whether the model that answered is the one that was asked for.


_FAMILIES = {"opus", "sonnet", "haiku", "fable", "mythos", "pro", "flash", "lite"}
_NO_DIFFERENCE = {"claude", "gemini", "latest", "preview", "customtools"}
_DECORATION = re.compile(
    r"^.*/|^(?:[a-z-]+\.)+(?=[a-z])"  # a gateway's or a cloud's prefix
    r"|\[\w+\]$|-v\d+(?::\d+)?$|:[a-z]+$"  # a context size, Bedrock's version, OpenRouter's variant
    r"|[-@]20\d\d-?\d\d-?\d\d|(?<=preview)-\d\d-\d+|-0\d\d$"  # a date or a snapshot's number
)


def same_model(asked: str, answered: str) -> bool:
    """Whether `answered` is `asked`, or a dated id of it, or a model that the alias `asked` can stand for."""
    (names, version), (other_names, other_version) = _parts(asked), _parts(answered)
    if "auto" in names or "application-inference-profile" in asked:
        return True
    if version:
        return (names, version) == (other_names, other_version)
    return not names & _FAMILIES or names & _FAMILIES == other_names & _FAMILIES


def model_switch_notes(asked: str, answered: str) -> Iterator[str]:
    """A note for the reply, if its results would else be filed under a model that did not do the work."""
    if not same_model(asked, answered):
        yield f"Another model did the work: {answered} answered in place of {asked}."


def _parts(model: str) -> tuple[set[str], list[str]]:
    words = re.findall(r"[a-z0-9]+", _DECORATION.sub("", model.strip().lower()))
    version = [word for word in words if re.match(r"o?\d", word)]
    return set(words) - set(version) - _NO_DIFFERENCE, version[:-1] if version[-1:] == ["0"] else version


_TAKES_ONE = re.compile(r"claude-(?:3|(?:haiku|sonnet|opus)-4(?:-[0-6](?!\d)|-\d{8}|$))")
_REASONS = re.compile(r"(?:^|/)(?:gpt-(?:[5-9]|\d\d(?!-turbo))|o\d|codex-)")


def takes_temperature(model: str) -> bool:
    """For Anthropic's API, where a model that we don't know is likely to be new and to refuse one."""
    return _TAKES_ONE.search(model) is not None


def refuses_temperature(model: str) -> bool:
    """For OpenAI's APIs, where a model that we don't know is likely to be an open one, which takes one."""
    return not takes_temperature(model) if "claude" in model else _REASONS.search(model) is not None
