"""What a model's name tells: its provider, whether two names mean one model, and whether it takes a temperature."""

import re
from collections.abc import Iterator

from skilleval.core.errors import ArgumentError

_ID_PREFIXES = {"anthropic": r"claude-", "openai": r"gpt-|chatgpt-|codex-|o\d", "google": r"gemini-"}
_ALIASES = {"gemini": "google"}

VENDORS = tuple(_ID_PREFIXES)
PROVIDERS = (*VENDORS, "ollama", "openrouter")
"""The providers that need no base URL."""

_FAMILIES = {"opus", "sonnet", "haiku", "fable", "mythos", "pro", "flash", "lite"}
_IGNORED_WORDS = {"claude", "gemini", "latest", "preview", "customtools"}
_IGNORED_AFFIXES = re.compile(
    r"^.*/|^(?:[a-z-]+\.)+(?=[a-z])"  # a gateway's or a cloud's prefix
    r"|\[\w+\]$|-v\d+(?::\d+)?$|:[a-z]+$"  # a context size, Bedrock's version, OpenRouter's variant
    r"|[-@]20\d\d-?\d\d-?\d\d|(?<=preview)-\d\d-\d+|-0\d\d$"  # a date or a snapshot's number
)

_CLAUDE_WITH_TEMPERATURE = re.compile(r"claude-(?:3|(?:haiku|sonnet|opus)-4(?:-[0-6](?!\d)|-\d{8}|$))")
_REASONING_MODEL = re.compile(r"(?:^|/)(?:gpt-(?:[5-9]|\d\d(?!-turbo))|o\d|codex-)")


def split_model(model: str) -> tuple[str, str]:
    """Split `provider/model-id`. The provider may be left out if the id shows it, as `claude-...` does."""
    provider, slash, name = model.strip().partition("/")
    if not slash:
        name, provider = provider, next((p for p, start in _ID_PREFIXES.items() if re.match(start, provider)), "")
    if not (provider and name):
        raise ArgumentError(
            f'Write the model "{model}" as "provider/model-id", such as "anthropic/claude-sonnet-4-6" or '
            '"ollama/llama3".'
        )
    return canonical_provider(provider), name


def canonical_provider(name: str) -> str:
    """A provider's name in lower case, with any alias resolved."""
    return _ALIASES.get(name.lower(), name.lower())


def same_model(asked: str, answered: str) -> bool:
    """Whether `answered` is `asked`, or a dated id of it, or a model that the alias `asked` can stand for."""
    (names, version), (other_names, other_version) = _words_and_version(asked), _words_and_version(answered)
    if "auto" in names or "application-inference-profile" in asked:
        return True
    if version:
        return (names, version) == (other_names, other_version)
    return not names & _FAMILIES or names & _FAMILIES == other_names & _FAMILIES


def model_switch_notes(asked: str, answered: str) -> Iterator[str]:
    """Yield a note for the reply if another model answered, since results are stored under the one asked for."""
    if not same_model(asked, answered):
        yield f"Another model did the work: {answered} answered in place of {asked}."


def _words_and_version(model: str) -> tuple[set[str], list[str]]:
    """Split an id into the words that identify the model, and the numbers of its version."""
    words = re.findall(r"[a-z0-9]+", _IGNORED_AFFIXES.sub("", model.strip().lower()))
    version = [word for word in words if re.match(r"o?\d", word)]
    return set(words) - set(version) - _IGNORED_WORDS, version[:-1] if version[-1:] == ["0"] else version


def takes_temperature(model: str) -> bool:
    """Whether a model on Anthropic's API accepts a temperature. One that doesn't rejects the whole request.

    An unknown model is probably new, so it is assumed not to.
    """
    return _CLAUDE_WITH_TEMPERATURE.search(model) is not None


def refuses_temperature(model: str) -> bool:
    """Whether a model on OpenAI's APIs rejects a temperature. An unknown one is probably open, and accepts it."""
    return not takes_temperature(model) if "claude" in model else _REASONING_MODEL.search(model) is not None
