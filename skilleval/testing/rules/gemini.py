"""The rules of Gemini's `generateContent`, and of its OpenAI-compatible endpoint."""

import base64
import re
import uuid
from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import groupby, pairwise

from skilleval.harnesses.tools.schemas import subschemas
from skilleval.testing.apis import gemini
from skilleval.testing.apis.base import Json, ParsedRequest
from skilleval.testing.rules.base import Refusal, Version, first_repeated, first_unknown
from skilleval.testing.rules.openai import CHAT_FIELDS
from skilleval.testing.steps import Fail

_FIELDS = (
    *("model", "contents", "systemInstruction", "tools", "toolConfig", "generationConfig", "safetySettings"),
    *("cachedContent", "cacheControl", "continuationToken", "labels", "serviceTier", "store"),
)
_SCHEMA_FIELDS = (
    *("type", "format", "title", "description", "nullable", "enum", "default", "example", "anyOf", "pattern"),
    *("items", "minItems", "maxItems", "properties", "required", "propertyOrdering", "minProperties"),
    *("maxProperties", "minLength", "maxLength", "minimum", "maximum"),
)
_NOT_DATA = ("thought", "thoughtSignature", "partMetadata", "videoMetadata", "mediaResolution")
_NAME = re.compile(r"[a-zA-Z_][a-zA-Z0-9_.:-]{0,127}")

_CHAT_FIELDS = {*CHAT_FIELDS, "extra_body"} - {"store"}
_CHAT_CONFIG = {"frequency_penalty": "frequencyPenalty", "presence_penalty": "presencePenalty", "n": "candidateCount"}
_GEMINI = re.compile(r"(?:models/)?gemini-(\d+)(?:\.(\d+))?-")


def _gemini_version(name: str) -> Version:
    """Return the version in a Gemini model's name, or (0, 0) for a name such as `gemini-flash-latest`."""
    found = _GEMINI.match(name)
    return (int(found[1]), int(found[2] or 0)) if found else (0, 0)


def error(refusal: Refusal) -> Json:
    return gemini.error(Fail(refusal.status, refusal.message))


def signature(parsed: ParsedRequest) -> str | None:
    return base64.b64encode(uuid.uuid4().bytes).decode() if _gemini_version(parsed.model) >= (3, 0) else None


def check(parsed: ParsedRequest, headers: Mapping[str, str]) -> None:
    body, version = _in_camel_case(parsed.body), _gemini_version(parsed.model)
    _check_fields(body, _FIELDS)
    config = _in_camel_case(body.get("generationConfig", {}))
    _check_config(config, version)
    _check_schema("generation_config.response_schema", config, "responseSchema", "responseJsonSchema")
    tools = [_in_camel_case(tool).get("functionDeclarations", ()) for tool in body.get("tools", ())]
    _check_names([function["name"] for functions in tools for function in functions])
    for number, functions in enumerate(tools):
        for index, function in enumerate(functions):
            path = f"tools[{number}].function_declarations[{index}].parameters"
            _check_schema(path, _in_camel_case(function), "parameters", "parametersJsonSchema")
    contents = [{**turn, "parts": list(map(_in_camel_case, turn["parts"]))} for turn in body.get("contents", ())]
    _check_contents(contents, version)


def _in_camel_case(fields: Json) -> Json:
    """Convert field names to camel case, since the API accepts both spellings."""
    return {re.sub("_([a-z])", lambda found: found[1].upper(), name): value for name, value in fields.items()}


def _check_fields(fields: Json, allowed: Container[str], path: str = "") -> None:
    if name := first_unknown(fields, allowed):
        within = f" at '{path}'" if path else ""
        raise Refusal(f'Invalid JSON payload received. Unknown name "{name}"{within}: Cannot find field.')


def _check_config(config: Json, version: Version) -> None:
    if version >= (3, 8):
        for name, default in (("frequencyPenalty", 0), ("presencePenalty", 0), ("candidateCount", 1)):
            if config.get(name) not in (None, default):
                raise Refusal(f"generationConfig.{name} is not supported for this model.")
    thinking = _in_camel_case(config.get("thinkingConfig", {}))
    if "thinkingBudget" in thinking and version >= (4, 0):
        raise Refusal("thinkingConfig.thinkingBudget is not supported for this model. Use thinkingLevel.")
    if str(thinking.get("thinkingLevel")).upper() == "MINIMAL" and version in ((3, 8), (4, 0)):
        raise Refusal("thinkingConfig.thinkingLevel MINIMAL is not supported for this model.")


def _check_names(names: Sequence[str]) -> None:
    for index, name in enumerate(names):
        if not _NAME.fullmatch(name):
            raise Refusal(
                f"function_declarations[{index}].name: Invalid function name. Must start with a letter or an "
                "underscore, and have only a-z, A-Z, 0-9, underscores, dots, colons and dashes, at most 128."
            )
    if repeated := first_repeated(names):
        raise Refusal(f"Duplicate function declaration found: {repeated}")


def _check_schema(path: str, parent: Json, name: str, alternative: str) -> None:
    """Check a schema. The field `name` takes a subset of OpenAPI, and its `alternative` takes JSON Schema."""
    if name in parent and alternative in parent:
        raise Refusal(f"{path}: {name} and {alternative} are mutually exclusive.")
    for keys, part in subschemas(parent.get(name)):
        _check_fields(_in_camel_case(part), _SCHEMA_FIELDS, ".".join((path, *keys)))


def _check_contents(contents: Sequence[Json], version: Version) -> None:
    if not contents:
        raise Refusal("* GenerateContentRequest.contents: contents is not specified")
    for number, turn in enumerate(contents):
        path = f"* GenerateContentRequest.contents[{number}]"
        if (turn.get("role") or "user").lower() not in ("user", "model", "function"):
            raise Refusal(f"{path}.role: Please use a valid role: user, model.")
        if not turn["parts"]:
            raise Refusal(f"{path}.parts: contents.parts must not be empty.")
        for index, part in enumerate(turn["parts"]):
            if first_unknown(part, _NOT_DATA) is None:
                raise Refusal(
                    f"{path}.parts[{index}].data: required oneof field 'data' must have one initialized field"
                )
    if contents[-1].get("role") == "model" and version >= (3, 6):
        raise Refusal("Requests ending with a model turn are not supported.")
    for turn, following in pairwise([{"parts": []}, *contents]):
        _check_responses(_parts_of_kind(turn, "functionCall"), _parts_of_kind(following, "functionResponse"), version)
    if version >= (3, 0):
        _check_signatures(contents)


def _parts_of_kind(turn: Json, kind: str) -> list[Json]:
    return [part[kind] for part in turn["parts"] if kind in part]


def _check_responses(calls: Sequence[Json], responses: Sequence[Json], version: Version) -> None:
    if responses and not calls:
        raise Refusal("Please ensure that function response turn comes immediately after a function call turn.")
    if len(calls) != len(responses):
        raise Refusal(
            "Please ensure that the number of function response parts is equal to the number of function call parts "
            "of the function call turn."
        )
    called, answered = (sorted((part["name"], part.get("id", "")) for part in parts) for parts in (calls, responses))
    if version >= (3, 8) and called != answered:
        raise Refusal("Each functionResponse must have the id and name of a functionCall in the turn before it.")


def _check_signatures(contents: Sequence[Json]) -> None:
    """Check that the first call of each step since the user's last message is signed."""
    for number, turn in reversed(list(enumerate(contents))):
        if turn.get("role") != "model" and not _parts_of_kind(turn, "functionResponse"):
            return
        first = next((part for part in turn["parts"] if "functionCall" in part), None)
        if first and not first.get("thoughtSignature"):
            raise Refusal(
                "Function call is missing a thought_signature in functionCall parts. "
                f"Function call `{first['functionCall']['name']}`, position {number}."
            )


def chat_error(refusal: Refusal) -> list[Json]:
    return [error(refusal)]


def check_chat(parsed: ParsedRequest, headers: Mapping[str, str]) -> None:
    """Check a request to the OpenAI-compatible endpoint, which converts it to one for `generateContent`."""
    body, version = parsed.body, _gemini_version(parsed.model)
    _check_fields(body, _CHAT_FIELDS)
    config = {native: body.get(name) for name, native in _CHAT_CONFIG.items()}
    _check_config(config | {"thinkingConfig": _google_extras(body, "extra_body").get("thinking_config", {})}, version)
    _check_names(parsed.tools)
    _check_contents(list(_chat_contents(body["messages"])), version)


def _google_extras(parent: Json, name: str) -> Json:
    return (parent.get(name) or {}).get("google") or {}


def _chat_contents(messages: Sequence[Json]) -> Iterator[Json]:
    names = {call["id"]: call["function"]["name"] for message in messages for call in message.get("tool_calls") or ()}
    for role, group in groupby(messages, key=lambda message: message["role"]):
        if role == "tool":
            keys = [message["tool_call_id"] for message in group]
            yield {"parts": [{"functionResponse": {"id": key, "name": names.get(key, "")}} for key in keys]}
        elif role not in ("system", "developer"):
            yield from ({"role": "model" if role == "assistant" else role, "parts": _chat_parts(one)} for one in group)


def _chat_parts(message: Json) -> list[Json]:
    parts: list[Json] = [{"text": message["content"]}] if message.get("content") else []
    for call in message.get("tool_calls") or ():
        signed = _google_extras(call, "extra_content").get("thought_signature")
        parts.append({"functionCall": {"id": call["id"], "name": call["function"]["name"]}, "thoughtSignature": signed})
    return parts
