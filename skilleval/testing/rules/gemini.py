"""The rules of Gemini's `generateContent`."""

import base64
import re
import uuid
from collections.abc import Container, Mapping, Sequence
from itertools import pairwise

from skilleval.harnesses.tools.schemas import subschemas
from skilleval.testing.rules.base import Refusal, first_repeated, first_unknown
from skilleval.testing.rules.models import Version, gemini_version
from skilleval.testing.steps import Fail
from skilleval.testing.wires import gemini
from skilleval.testing.wires.wire import Json, ParsedRequest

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


def error(refusal: Refusal) -> Json:
    return gemini.error(Fail(refusal.status, refusal.message))


def signature(heard: ParsedRequest) -> str | None:
    return base64.b64encode(uuid.uuid4().bytes).decode() if gemini_version(heard.model) >= (3, 0) else None


def check(heard: ParsedRequest, headers: Mapping[str, str]) -> None:
    body, version = _in_camel_case(heard.body), gemini_version(heard.model)
    check_fields(body, _FIELDS)
    config = _in_camel_case(body.get("generationConfig", {}))
    check_config(config, version)
    _check_schema("generation_config.response_schema", config, "responseSchema", "responseJsonSchema")
    tools = [_in_camel_case(tool).get("functionDeclarations", ()) for tool in body.get("tools", ())]
    check_names([function["name"] for functions in tools for function in functions])
    for number, functions in enumerate(tools):
        for index, function in enumerate(functions):
            place = f"tools[{number}].function_declarations[{index}].parameters"
            _check_schema(place, _in_camel_case(function), "parameters", "parametersJsonSchema")
    contents = [{**turn, "parts": list(map(_in_camel_case, turn["parts"]))} for turn in body.get("contents", ())]
    check_contents(contents, version)


def _in_camel_case(fields: Json) -> Json:
    """The API takes each field's name in either spelling."""
    return {re.sub("_([a-z])", lambda found: found[1].upper(), name): value for name, value in fields.items()}


def check_fields(fields: Json, known: Container[str], place: str = "") -> None:
    if name := first_unknown(fields, known):
        within = f" at '{place}'" if place else ""
        raise Refusal(f'Invalid JSON payload received. Unknown name "{name}"{within}: Cannot find field.')


def check_config(config: Json, version: Version) -> None:
    if version >= (3, 8):
        for name, default in (("frequencyPenalty", 0), ("presencePenalty", 0), ("candidateCount", 1)):
            if config.get(name) not in (None, default):
                raise Refusal(f"generationConfig.{name} is not supported for this model.")
    thinking = _in_camel_case(config.get("thinkingConfig", {}))
    if "thinkingBudget" in thinking and version >= (4, 0):
        raise Refusal("thinkingConfig.thinkingBudget is not supported for this model. Use thinkingLevel.")
    if str(thinking.get("thinkingLevel")).upper() == "MINIMAL" and version in ((3, 8), (4, 0)):
        raise Refusal("thinkingConfig.thinkingLevel MINIMAL is not supported for this model.")


def check_names(names: Sequence[str]) -> None:
    for index, name in enumerate(names):
        if not _NAME.fullmatch(name):
            raise Refusal(
                f"function_declarations[{index}].name: Invalid function name. Must start with a letter or an "
                "underscore, and have only a-z, A-Z, 0-9, underscores, dots, colons and dashes, at most 128."
            )
    if repeated := first_repeated(names):
        raise Refusal(f"Duplicate function declaration found: {repeated}")


def _check_schema(place: str, holder: Json, name: str, alternative: str) -> None:
    """The field `name` takes a subset of OpenAPI's schemas, and its `alternative` takes JSON Schema."""
    if name in holder and alternative in holder:
        raise Refusal(f"{place}: {name} and {alternative} are mutually exclusive.")
    for keys, part in subschemas(holder.get(name)):
        check_fields(_in_camel_case(part), _SCHEMA_FIELDS, ".".join((place, *keys)))


def check_contents(contents: Sequence[Json], version: Version) -> None:
    if not contents:
        raise Refusal("* GenerateContentRequest.contents: contents is not specified")
    for number, turn in enumerate(contents):
        place = f"* GenerateContentRequest.contents[{number}]"
        if (turn.get("role") or "user").lower() not in ("user", "model", "function"):
            raise Refusal(f"{place}.role: Please use a valid role: user, model.")
        if not turn["parts"]:
            raise Refusal(f"{place}.parts: contents.parts must not be empty.")
        for index, part in enumerate(turn["parts"]):
            if first_unknown(part, _NOT_DATA) is None:
                raise Refusal(
                    f"{place}.parts[{index}].data: required oneof field 'data' must have one initialized field"
                )
    if contents[-1].get("role") == "model" and version >= (3, 6):
        raise Refusal("Requests ending with a model turn are not supported.")
    for turn, following in pairwise([{"parts": []}, *contents]):
        _check_responses(_each(turn, "functionCall"), _each(following, "functionResponse"), version)
    if version >= (3, 0):
        _check_signatures(contents)


def _each(turn: Json, kind: str) -> list[Json]:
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
    """Only the steps since the user's last own message are checked, and in each only the first call."""
    for number, turn in reversed(list(enumerate(contents))):
        if turn.get("role") != "model" and not _each(turn, "functionResponse"):
            return
        first = next((part for part in turn["parts"] if "functionCall" in part), None)
        if first and not first.get("thoughtSignature"):
            raise Refusal(
                "Function call is missing a thought_signature in functionCall parts. "
                f"Function call `{first['functionCall']['name']}`, position {number}."
            )
