"""The rules of Gemini's OpenAI-compatible endpoint, which turns each request into one for `generateContent`."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

from skilleval.testing.rules import chat, gemini
from skilleval.testing.rules.base import Refusal
from skilleval.testing.rules.models import gemini_version
from skilleval.testing.wires.wire import Json, ParsedRequest

_FIELDS = {*chat.FIELDS, "extra_body"} - {"store"}
_CONFIG = {"frequency_penalty": "frequencyPenalty", "presence_penalty": "presencePenalty", "n": "candidateCount"}

signature = gemini.signature


def error(refusal: Refusal) -> list[Json]:
    return [gemini.error(refusal)]


def check(heard: ParsedRequest, headers: Mapping[str, str]) -> None:
    body, version = heard.body, gemini_version(heard.model)
    gemini.check_fields(body, _FIELDS)
    config = {native: body.get(name) for name, native in _CONFIG.items()}
    gemini.check_config(config | {"thinkingConfig": _googles(body, "extra_body").get("thinking_config", {})}, version)
    gemini.check_names(heard.tools)
    gemini.check_contents(list(_contents(body["messages"])), version)


def _googles(holder: Json, name: str) -> Json:
    return (holder.get(name) or {}).get("google") or {}


def _contents(messages: Sequence[Json]) -> Iterator[Json]:
    names = {call["id"]: call["function"]["name"] for message in messages for call in message.get("tool_calls") or ()}
    for role, group in groupby(messages, key=lambda message: message["role"]):
        if role == "tool":
            keys = [message["tool_call_id"] for message in group]
            yield {"parts": [{"functionResponse": {"id": key, "name": names.get(key, "")}} for key in keys]}
        elif role not in ("system", "developer"):
            yield from ({"role": "model" if role == "assistant" else role, "parts": _parts(one)} for one in group)


def _parts(message: Json) -> list[Json]:
    parts: list[Json] = [{"text": message["content"]}] if message.get("content") else []
    for call in message.get("tool_calls") or ():
        signed = _googles(call, "extra_content").get("thought_signature")
        parts.append({"functionCall": {"id": call["id"], "name": call["function"]["name"]}, "thoughtSignature": signed})
    return parts
