"""The rules for parameters that OpenAI's two APIs share."""

import re
from collections.abc import Container

from skilleval.testing.rules.base import Refusal, first_unknown
from skilleval.testing.rules.models import Gpt
from skilleval.testing.wires.wire import Json, ParsedRequest

FIELDS = (
    *("model", "stream", "stream_options", "store", "tools", "tool_choice", "parallel_tool_calls", "temperature"),
    *("top_p", "top_logprobs", "metadata", "moderation", "service_tier", "safety_identifier", "user"),
    *("prompt_cache_key", "prompt_cache_options", "prompt_cache_retention"),
)
_EFFORTS = ("none", "minimal", "low", "medium", "high", "xhigh", "max")
_SAMPLING_DEFAULTS = {"temperature": 1, "top_p": 1, "top_logprobs": 0, "logprobs": False}
_NAME = re.compile(r"[a-zA-Z0-9_-]+")


def signature(heard: ParsedRequest) -> None:
    """Nothing in an answer is bound to the request."""


def error(refusal: Refusal) -> Json:
    details = {"type": "invalid_request_error", "param": refusal.param, "code": refusal.code}
    return {"error": {"message": refusal.message, **details}}


def unsupported(param: str, hint: str = "") -> Refusal:
    message = f"Unsupported parameter: '{param}' is not supported with this model. {hint}"
    return Refusal(message.strip(), param, "unsupported_parameter")


def missing(param: str) -> Refusal:
    return Refusal(f"Missing required parameter: '{param}'.", param, "missing_required_parameter")


def check_fields(fields: Json, known: Container[str], within: str = "") -> None:
    if name := first_unknown(fields, known):
        raise Refusal(f"Unknown parameter: '{within}{name}'.", f"{within}{name}", "unknown_parameter")


def check_length(param: str, text: str, longest: int) -> None:
    if len(text) > longest:
        message = f"Invalid '{param}': string too long. Expected a string with maximum length {longest}."
        raise Refusal(message, param, "string_above_max_length")


def check_name(param: str, name: str, longest: int) -> None:
    check_length(param, name, longest)
    if not _NAME.fullmatch(name):
        message = (
            f"Invalid '{param}': string does not match pattern. Expected a string that matches '^{_NAME.pattern}$'."
        )
        raise Refusal(message, param, "invalid_value")


def check_reasoning(body: Json, model: Gpt, param: str, effort: str | None) -> None:
    """`param` is this API's name for the effort. A model takes no sampling parameters while it reasons."""
    if effort is not None:
        if not model.reasons and model.version < (5, 0):
            raise unsupported(param)
        if effort not in _EFFORTS or not model.takes_effort(effort):
            message = f"Unsupported value: '{param}' does not support '{effort}' with this model."
            raise Refusal(message, param, "unsupported_value")
    for name, default in _SAMPLING_DEFAULTS.items():
        if body.get(name) not in (None, default) and (effort or model.default_effort) != "none":
            raise unsupported(name)
    for name, highest in (("temperature", 2), ("top_p", 1)):
        if not 0 <= (body.get(name) or 0) <= highest:
            raise Refusal(f"Invalid '{name}': expected a value from 0 to {highest}.", name, "invalid_value")


def require_the_word_json(heard: ParsedRequest, param: str) -> None:
    """For a request in JSON mode."""
    if not any("json" in getattr(part, "text", "").lower() for part in heard.parts):
        raise Refusal(f"The messages must contain the word 'json' to use '{param}' of type 'json_object'.", param)
