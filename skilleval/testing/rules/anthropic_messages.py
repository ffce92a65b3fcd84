"""The Messages API's rules for the conversation: blocks, tool results and cache breakpoints."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

from skilleval.testing.rules.base import Refusal, first_repeated, first_unknown
from skilleval.testing.rules.models import Claude
from skilleval.testing.wires.anthropic import blocks_of
from skilleval.testing.wires.wire import Json

Placed = tuple[str, Json]
"""A block, after its place in the request."""

_TOOL_ID = re.compile(r"[a-zA-Z0-9_-]+")
_THINKING = ("thinking", "redacted_thinking")
_MOST_BREAKPOINTS = 4


def check(body: Json, version: str, model: Claude | None) -> None:
    messages = body["messages"]
    if not messages:
        raise Refusal("messages: at least one message is required")
    for block in blocks_of(body.get("system")):
        _check_text("system", block)
    for number, message in enumerate(messages):
        _check_message(f"messages.{number}", message, is_last=number == len(messages) - 1)
        for place, block in placed_blocks(number, message):
            _check_block(place, block)
            if version >= "2026-10-21":
                _check_removed_blocks(place, block, message["role"])
    _check_system_messages(messages, model)
    _check_tool_results(messages)
    _check_prefill(body, model)
    _check_cache(body)


def placed_blocks(number: int, message: Json) -> Iterator[Placed]:
    """The blocks of the message with this number, each with the place by which an error names it."""
    for index, block in enumerate(blocks_of(message.get("content"))):
        yield f"messages.{number}.content.{index}", block


def _check_message(place: str, message: Json, is_last: bool) -> None:
    role, blocks = message["role"], blocks_of(message.get("content"))
    if role not in ("user", "assistant", "system"):
        raise Refusal(f"{place}.role: Input should be 'user', 'assistant' or 'system'")
    if role == "system":
        return
    if extra := first_unknown(message, ("role", "content")):
        raise Refusal(f"{place}.{extra}: Extra inputs are not permitted")
    if not blocks and not (is_last and role == "assistant"):
        raise Refusal(f"{place}: all messages must have non-empty content except for the final assistant message")
    if blocks and blocks[-1]["type"] in _THINKING:
        raise Refusal(f"{place}: The final block in an assistant message cannot be `{blocks[-1]['type']}`.")


def _check_text(place: str, block: Json) -> None:
    if block["type"] == "text" and not block["text"].strip():
        wanted = "contain non-whitespace text" if block["text"] else "be non-empty"
        raise Refusal(f"{place}: text content blocks must {wanted}")


def _check_block(place: str, block: Json) -> None:
    _check_text(place, block)
    if block["type"] == "tool_use":
        if not _TOOL_ID.fullmatch(block["id"]):
            raise Refusal(f"{place}.tool_use.id: String should match pattern '^{_TOOL_ID.pattern}$'")
        if not isinstance(block["input"], Mapping):
            raise Refusal(f"{place}.tool_use.input: Input should be a valid dictionary")
    elif block["type"] == "tool_result":
        if block.get("is_error") and not block.get("content"):
            raise Refusal(f"{place}.tool_result: content cannot be empty if `is_error` is true")
        if "status" in block and "is_error" in block:
            raise Refusal(f"{place}.tool_result: `status` and `is_error` cannot be sent together")
    elif block["type"] == "thinking":
        if not block.get("signature"):
            raise Refusal(f"{place}: Invalid `signature` in `thinking` block")
        if "cache_control" in block:
            raise Refusal(f"{place}.thinking.cache_control: Extra inputs are not permitted")


def _check_removed_blocks(place: str, block: Json, role: str) -> None:
    if role == "assistant" and block["type"] == "document":
        raise Refusal(f"{place}: `document` blocks are not permitted in assistant messages")
    texts = block["content"] if block["type"] == "search_result" else [block]
    if role == "user" and any(text["type"] == "text" and text.get("citations") for text in texts):
        raise Refusal(f"{place}: `citations` are not permitted on text blocks in user messages")


def _check_system_messages(messages: Sequence[Json], model: Claude | None) -> None:
    for number, message in enumerate(messages):
        if message["role"] != "system" or not message.get("content"):
            continue
        if model and model.version < (4, 8):
            raise Refusal(f"messages.{number}: role 'system' is not supported on this model")
        before = [other for other in messages[:number] if other["role"] != "system"]
        after = [other["role"] for other in messages[number:] if other["role"] != "system"]
        if not before or _is_answer(before[-1]) or after[:1] == ["user"]:
            raise Refusal(
                f"messages.{number}: role 'system' must follow a user message, and precede an assistant message or "
                "end the array. Use the top-level `system` parameter for the system prompt."
            )


def _is_answer(message: Json) -> bool:
    """A turn that was paused in a server tool is none: it may be sent back for the model to go on with."""
    blocks = blocks_of(message["content"])
    return message["role"] == "assistant" and (not blocks or blocks[-1]["type"] in ("text", "tool_use"))


def _check_tool_results(messages: Sequence[Json]) -> None:
    """Messages of one role in a row count as one."""
    used: set[str] = set()
    running: set[str] = set()
    waiting: dict[str, str] = {}
    numbered = [(number, message) for number, message in enumerate(messages) if message["role"] != "system"]
    for role, turn in groupby(numbered, key=lambda item: item[1]["role"]):
        blocks = [placed for number, message in turn for placed in placed_blocks(number, message)]
        if role == "user":
            _take_results(blocks, waiting, running)
            _require_none(waiting)
            continue
        for place, block in blocks:
            if block["type"] == "tool_use":
                if block["id"] in used:
                    raise Refusal(f"{place}: `tool_use` ids must be unique")
                used.add(block["id"])
                waiting[block["id"]] = place.partition(".content")[0]
    _require_none(waiting)


def _take_results(blocks: Sequence[Placed], waiting: dict[str, str], running: set[str]) -> None:
    if key := first_repeated(block["tool_use_id"] for _, block in blocks if block["type"] == "tool_result"):
        raise Refusal(f"{blocks[0][0]}: each tool_use must have a single result. Found several with id: {key}")
    for place, block in blocks:
        if block["type"] != "tool_result":
            _require_none(waiting)  # The results must come first.
            continue
        key = block["tool_use_id"]
        if waiting.pop(key, None) is None and key not in running:
            raise Refusal(
                f"{place}: unexpected `tool_use_id` found in `tool_result` blocks: {key}. Each `tool_result` block "
                "must have a corresponding `tool_use` block in the previous message."
            )
        running.discard(key)
        if block.get("status") == "running":
            running.add(key)


def _require_none(waiting: Mapping[str, str]) -> None:
    if waiting:
        raise Refusal(
            f"{next(iter(waiting.values()))}: `tool_use` ids were found without `tool_result` blocks immediately "
            f"after: {', '.join(waiting)}. Each `tool_use` block must have a corresponding `tool_result` block in "
            "the next message."
        )


def _check_prefill(body: Json, model: Claude | None) -> None:
    last = body["messages"][-1]
    if last["role"] != "assistant" or not _is_answer(last):
        return
    if model and model.version >= (4, 6):
        raise Refusal(
            "This model does not support assistant message prefill. The conversation must end with a user message."
        )
    if (body.get("thinking") or {}).get("type") == "enabled":
        raise Refusal("messages: assistant message prefill is not supported when `thinking` is enabled")
    if (body.get("output_config") or {}).get("format"):
        raise Refusal("messages: assistant message prefill is not supported with `output_config.format`")
    if any(block["text"] != block["text"].rstrip() for block in blocks_of(last["content"])[-1:]):
        raise Refusal("messages: final assistant content cannot end with trailing whitespace")


def _check_cache(body: Json) -> None:
    blocks = [
        *((f"tools.{index}", tool) for index, tool in enumerate(body.get("tools", ()))),
        *((f"system.{index}", block) for index, block in enumerate(blocks_of(body.get("system")))),
        *(placed for number, message in enumerate(body["messages"]) for placed in placed_blocks(number, message)),
    ]
    marks = [(f"{place}.cache_control", mark) for place, block in blocks if (mark := block.get("cache_control"))]
    if automatic := body.get("cache_control"):  # It stands for a breakpoint on the last block.
        last = blocks[-1][1].get("cache_control")
        if not last:
            marks.append(("cache_control", automatic))
        elif _ttl(last) != _ttl(automatic):
            raise Refusal("cache_control.ttl: it differs from that of the last block's own cache_control")
    if len(marks) > _MOST_BREAKPOINTS:
        raise Refusal(
            f"A maximum of {_MOST_BREAKPOINTS} blocks with cache_control may be provided. Found {len(marks)}."
        )
    previous = "1h"
    for place, mark in marks:
        if mark.get("type") != "ephemeral" or _ttl(mark) not in ("5m", "1h"):
            raise Refusal(f"{place}: type should be 'ephemeral', and ttl '5m' or '1h'")
        if (previous, _ttl(mark)) == ("5m", "1h"):
            raise Refusal(f"{place}.ttl: a ttl='1h' cache_control block must not come after a ttl='5m' one.")
        previous = _ttl(mark)


def _ttl(mark: Json) -> str:
    return str(mark.get("ttl", "5m"))
