"""The Messages API's rules for a request's parameters."""

from collections.abc import Mapping

from skilleval.testing.rules import anthropic_messages, anthropic_schemas, anthropic_thinking
from skilleval.testing.rules.base import Refusal, first_unknown
from skilleval.testing.rules.models import Claude, claude_named
from skilleval.testing.steps import Fail
from skilleval.testing.wires import anthropic
from skilleval.testing.wires.wire import Json, ParsedRequest

_VERSIONS = ("2023-01-01", "2023-06-01", "2026-10-21")
_SAMPLING = ("temperature", "top_p", "top_k")
_FIELDS = (
    *("model", "messages", "system", "max_tokens", "stream", "stop_sequences", "tools", "tool_choice", "thinking"),
    *("output_config", "cache_control", "container", "diagnostics", "inference_geo", "metadata", "service_tier"),
    *("speed", *_SAMPLING),
)
_BETA_FIELDS = {"context_management": ("context-management-", "compact-"), "mcp_servers": ("mcp-client-",)}
_ADAPTIVE = 'Use "thinking.type.adaptive" and "output_config.effort" to control thinking behavior.'

signature = anthropic_thinking.signature


def error(refusal: Refusal) -> Json:
    return anthropic.error(Fail(refusal.status, refusal.message))


def check(heard: ParsedRequest, headers: Mapping[str, str]) -> None:
    body, model = heard.body, claude_named(heard.model)
    version, betas = headers.get("anthropic-version"), headers.get("anthropic-beta", "")
    if version is None:
        raise Refusal("anthropic-version: header is required")
    if version not in _VERSIONS:
        raise Refusal(f'anthropic-version: "{version}" is not a valid version')
    _check_fields(body, version, betas)
    _check_thinking(body, betas)
    if model:
        _check_sampling(body, model)
        _check_thinking_mode(body, model)
        _check_output(body, model)
    _check_tool_choice(body, model)
    anthropic_schemas.check(body)
    anthropic_messages.check(body, version, model)
    if model and model.binds_thinking:
        anthropic_thinking.check(body)


def _check_fields(body: Json, version: str, betas: str) -> None:
    for name in _SAMPLING:
        if name in body and version >= "2026-10-21":
            raise Refusal(f"{name}: Extra inputs are not permitted. It was removed in API version 2026-10-21.")
    for name, prefixes in _BETA_FIELDS.items():
        if name in body and not any(prefix in betas for prefix in prefixes):
            raise Refusal(f"{name}: Extra inputs are not permitted")
    if not betas:  # Not every field that a beta adds is published.
        if extra := first_unknown(body, _FIELDS):
            raise Refusal(f"{extra}: Extra inputs are not permitted")
        if extra := first_unknown(body.get("output_config") or {}, ("effort", "format")):
            raise Refusal(f"output_config.{extra}: Extra inputs are not permitted")
    if "max_tokens" not in body:
        raise Refusal("max_tokens: Field required")
    if type(body["max_tokens"]) is not int or body["max_tokens"] < 0:
        raise Refusal("max_tokens: Input should be a valid integer, greater than or equal to 0")
    for name in ("temperature", "top_p"):
        if not 0 <= (body.get(name) or 0) <= 1:
            raise Refusal(f"{name}: range: 0..1")


def _thinking_type(body: Json) -> str | None:
    return (body.get("thinking") or {}).get("type")


def _check_thinking(body: Json, betas: str) -> None:
    thinking, kind = body.get("thinking") or {}, _thinking_type(body)
    if thinking and kind not in ("enabled", "adaptive", "disabled", "between_tools"):
        raise Refusal(f"thinking: Input tag '{kind}' found using 'type' does not match any of the expected tags")
    is_off = kind in ("disabled", "between_tools")
    if "block_binding" in thinking and (is_off or "thinking-binding-controls-" not in betas):
        raise Refusal(f"thinking.{kind}.block_binding: Extra inputs are not permitted")
    if kind == "enabled":
        if thinking.get("budget_tokens", 0) < 1024:
            raise Refusal("thinking.enabled.budget_tokens: Input should be greater than or equal to 1024")
        if thinking["budget_tokens"] >= body["max_tokens"] and "interleaved-thinking-" not in betas:
            raise Refusal("`max_tokens` must be greater than `thinking.budget_tokens`.")


def _check_sampling(body: Json, model: Claude) -> None:
    temperature, top_p, top_k = (body.get(name) for name in _SAMPLING)
    if model.version >= (4, 7):
        for name, default in zip(_SAMPLING, (1, 1, None), strict=True):
            if body.get(name) not in (None, default):
                raise Refusal(f"`{name}` is deprecated for this model.")
    elif _thinking_type(body) in ("enabled", "adaptive"):
        if temperature not in (None, 1):
            raise Refusal("`temperature` may only be set to 1 when thinking is enabled.")
        if top_k is not None:
            raise Refusal("`top_k` must be unset when thinking is enabled.")
        if top_p is not None and top_p < 0.95:
            raise Refusal("`top_p` must be greater than or equal to 0.95 or unset when thinking is enabled.")
    if model.version >= (4, 5) and temperature is not None and top_p is not None:
        raise Refusal("`temperature` and `top_p` cannot both be specified for this model. Please use only one.")


def _check_thinking_mode(body: Json, model: Claude) -> None:
    kind, effort = _thinking_type(body), (body.get("output_config") or {}).get("effort")
    has_between_tools = model == Claude("sonnet", (5, 5))
    always_thinks = model.family in ("fable", "mythos") or (model.family == "opus" and model.version >= (5, 5))
    if (kind == "enabled" and model.version >= (4, 7)) or (kind == "disabled" and always_thinks):
        raise Refusal(f'"thinking.type.{kind}" is not supported for this model. {_ADAPTIVE}')
    if kind == "adaptive" and model.version <= (4, 5):
        raise Refusal("adaptive thinking is not supported on this model")
    if kind == "disabled" and has_between_tools:
        raise Refusal('To turn thinking off on this model, send "thinking": {"type": "between_tools"} instead.')
    if kind == "between_tools" and not has_between_tools:
        raise Refusal('"thinking.type.between_tools" is not supported for this model.')
    if kind in ("disabled", "between_tools") and effort in ("xhigh", "max") and model.version >= (5, 5):
        raise Refusal(f"output_config.effort '{effort}' is not supported when thinking is disabled on this model.")


def _check_output(body: Json, model: Claude) -> None:
    limit = 64_000 if model.version == (4, 5) else 128_000
    if (4, 5) <= model.version <= (5, 0) and body["max_tokens"] > limit:
        raise Refusal(f"max_tokens: {body['max_tokens']} > {limit}, which is the maximum for {body['model']}")
    takes_effort = model.version >= ((4, 5) if model.family == "opus" else (4, 6))
    if (body.get("output_config") or {}).get("effort") and not takes_effort:
        raise Refusal("output_config.effort: This model does not support the effort parameter.")


def _check_tool_choice(body: Json, model: Claude | None) -> None:
    choice = body.get("tool_choice") or {"type": "auto"}
    if not isinstance(choice, Mapping) or choice.get("type") not in ("auto", "none", "any", "tool"):
        raise Refusal("tool_choice: Input should be an object whose type is 'auto', 'any', 'tool' or 'none'")
    if choice["type"] in ("any", "tool"):
        if model and model.binds_thinking and model.family != "haiku":
            raise Refusal('tool_choice: type "tool" and "any" are not supported for this model.')
        if _thinking_type(body) == "enabled":
            raise Refusal("Thinking may not be enabled when tool_choice forces tool use.")
