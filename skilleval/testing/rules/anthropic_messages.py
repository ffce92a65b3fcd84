"""The Messages API's rules for the conversation: blocks, tool results, cache breakpoints and thinking signatures."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from attrs import frozen

from skilleval.testing.apis.anthropic import blocks_of
from skilleval.testing.apis.base import Json, ParsedRequest
from skilleval.testing.rules.base import Refusal, Version, first_repeated, first_unknown

_BlockWithPath = tuple[str, Json]
"""A block's path in the request, and the block."""

_TOOL_ID = re.compile(r"[a-zA-Z0-9_-]+")
_THINKING = ("thinking", "redacted_thinking")
_MAX_BREAKPOINTS = 4

_SIGNATURE_PREFIX = "scripted"
_ATTRIBUTION = "x-anthropic-billing-header:"  # Claude Code's first system block, which the API strips.
_PARTS = ("`system`", "`tools`", "an earlier message", "the thinking block before it")
_CLAUDE = re.compile(r"claude-(?:([a-z]+)-)?(\d)(?:[-.](\d))?(?!\d)")


@frozen
class Claude:
    """A Claude model. Its family and version decide which requests it accepts."""

    family: str
    version: Version

    @property
    def binds_thinking(self) -> bool:
        """Whether its thinking blocks are valid only after the same conversation that produced them."""
        return self.version >= ((5, 1) if self.family in ("fable", "mythos") else (5, 5))


def claude_named(name: str) -> Claude | None:
    found = _CLAUDE.search(name)
    return Claude(found[1] or "", (int(found[2]), int(found[3] or 0))) if found else None


def check_messages(body: Json, version: str, model: Claude | None) -> None:
    messages = body["messages"]
    if not messages:
        raise Refusal("messages: at least one message is required")
    for block in blocks_of(body.get("system")):
        _check_text("system", block)
    for number, message in enumerate(messages):
        _check_message(f"messages.{number}", message, is_last=number == len(messages) - 1)
        for path, block in _blocks_with_paths(number, message):
            _check_block(path, block)
            if version >= "2026-10-21":
                _check_removed_blocks(path, block, message["role"])
    _check_system_messages(messages, model)
    _check_tool_results(messages)
    _check_prefill(body, model)
    _check_cache(body)


def _blocks_with_paths(number: int, message: Json) -> Iterator[_BlockWithPath]:
    """Yield a message's blocks, each with the path by which an error names it."""
    for index, block in enumerate(blocks_of(message.get("content"))):
        yield f"messages.{number}.content.{index}", block


def _check_message(path: str, message: Json, is_last: bool) -> None:
    role, blocks = message["role"], blocks_of(message.get("content"))
    if role not in ("user", "assistant", "system"):
        raise Refusal(f"{path}.role: Input should be 'user', 'assistant' or 'system'")
    if role == "system":
        return
    if extra := first_unknown(message, ("role", "content")):
        raise Refusal(f"{path}.{extra}: Extra inputs are not permitted")
    if not blocks and not (is_last and role == "assistant"):
        raise Refusal(f"{path}: all messages must have non-empty content except for the final assistant message")
    if blocks and blocks[-1]["type"] in _THINKING:
        raise Refusal(f"{path}: The final block in an assistant message cannot be `{blocks[-1]['type']}`.")


def _check_text(path: str, block: Json) -> None:
    if block["type"] == "text" and not block["text"].strip():
        wanted = "contain non-whitespace text" if block["text"] else "be non-empty"
        raise Refusal(f"{path}: text content blocks must {wanted}")


def _check_block(path: str, block: Json) -> None:
    _check_text(path, block)
    if block["type"] == "tool_use":
        if not _TOOL_ID.fullmatch(block["id"]):
            raise Refusal(f"{path}.tool_use.id: String should match pattern '^{_TOOL_ID.pattern}$'")
        if not isinstance(block["input"], Mapping):
            raise Refusal(f"{path}.tool_use.input: Input should be a valid dictionary")
    elif block["type"] == "tool_result":
        if block.get("is_error") and not block.get("content"):
            raise Refusal(f"{path}.tool_result: content cannot be empty if `is_error` is true")
        if "status" in block and "is_error" in block:
            raise Refusal(f"{path}.tool_result: `status` and `is_error` cannot be sent together")
    elif block["type"] == "thinking":
        if not block.get("signature"):
            raise Refusal(f"{path}: Invalid `signature` in `thinking` block")
        if "cache_control" in block:
            raise Refusal(f"{path}.thinking.cache_control: Extra inputs are not permitted")


def _check_removed_blocks(path: str, block: Json, role: str) -> None:
    if role == "assistant" and block["type"] == "document":
        raise Refusal(f"{path}: `document` blocks are not permitted in assistant messages")
    texts = block["content"] if block["type"] == "search_result" else [block]
    if role == "user" and any(text["type"] == "text" and text.get("citations") for text in texts):
        raise Refusal(f"{path}: `citations` are not permitted on text blocks in user messages")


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
    """Return whether a message is a complete answer. One that paused in a server tool may be sent back to continue."""
    blocks = blocks_of(message["content"])
    return message["role"] == "assistant" and (not blocks or blocks[-1]["type"] in ("text", "tool_use"))


def _check_tool_results(messages: Sequence[Json]) -> None:
    """Check that each tool call has one result. Consecutive messages of one role count as one message."""
    used: set[str] = set()
    running: set[str] = set()
    unanswered: dict[str, str] = {}
    numbered = [(number, message) for number, message in enumerate(messages) if message["role"] != "system"]
    for role, turn in groupby(numbered, key=lambda item: item[1]["role"]):
        blocks = [item for number, message in turn for item in _blocks_with_paths(number, message)]
        if role == "user":
            _match_results(blocks, unanswered, running)
            _require_all_answered(unanswered)
            continue
        for path, block in blocks:
            if block["type"] == "tool_use":
                if block["id"] in used:
                    raise Refusal(f"{path}: `tool_use` ids must be unique")
                used.add(block["id"])
                unanswered[block["id"]] = path.partition(".content")[0]
    _require_all_answered(unanswered)


def _match_results(blocks: Sequence[_BlockWithPath], unanswered: dict[str, str], running: set[str]) -> None:
    if key := first_repeated(block["tool_use_id"] for _, block in blocks if block["type"] == "tool_result"):
        raise Refusal(f"{blocks[0][0]}: each tool_use must have a single result. Found several with id: {key}")
    for path, block in blocks:
        if block["type"] != "tool_result":
            _require_all_answered(unanswered)  # The results must come first.
            continue
        key = block["tool_use_id"]
        if unanswered.pop(key, None) is None and key not in running:
            raise Refusal(
                f"{path}: unexpected `tool_use_id` found in `tool_result` blocks: {key}. Each `tool_result` block "
                "must have a corresponding `tool_use` block in the previous message."
            )
        running.discard(key)
        if block.get("status") == "running":
            running.add(key)


def _require_all_answered(unanswered: Mapping[str, str]) -> None:
    if unanswered:
        raise Refusal(
            f"{next(iter(unanswered.values()))}: `tool_use` ids were found without `tool_result` blocks immediately "
            f"after: {', '.join(unanswered)}. Each `tool_use` block must have a corresponding `tool_result` block in "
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
        *(item for number, message in enumerate(body["messages"]) for item in _blocks_with_paths(number, message)),
    ]
    marks = [(f"{path}.cache_control", mark) for path, block in blocks if (mark := block.get("cache_control"))]
    if automatic := body.get("cache_control"):  # It stands for a breakpoint on the last block.
        last = blocks[-1][1].get("cache_control")
        if not last:
            marks.append(("cache_control", automatic))
        elif _ttl(last) != _ttl(automatic):
            raise Refusal("cache_control.ttl: it differs from that of the last block's own cache_control")
    if len(marks) > _MAX_BREAKPOINTS:
        raise Refusal(f"A maximum of {_MAX_BREAKPOINTS} blocks with cache_control may be provided. Found {len(marks)}.")
    previous = "1h"
    for path, mark in marks:
        if mark.get("type") != "ephemeral" or _ttl(mark) not in ("5m", "1h"):
            raise Refusal(f"{path}: type should be 'ephemeral', and ttl '5m' or '1h'")
        if (previous, _ttl(mark)) == ("5m", "1h"):
            raise Refusal(f"{path}.ttl: a ttl='1h' cache_control block must not come after a ttl='5m' one.")
        previous = _ttl(mark)


def _ttl(mark: Json) -> str:
    return str(mark.get("ttl", "5m"))


class _Prefix:
    """The conversation before some block, without the parts that the API does not compare."""

    def __init__(self, body: Json) -> None:
        system = [block for block in blocks_of(body.get("system")) if not block["text"].startswith(_ATTRIBUTION)]
        self._system = _digest([_without_cache_control(block) for block in system])
        self._tools = [_without_cache_control(tool) for tool in body.get("tools", ())]
        self._messages = _digest([])
        self._referred_to: set[str] = set()
        self.last_signature = ""

    def add(self, role: str, block: Json) -> None:
        if block["type"] == "thinking":
            self.last_signature = block["signature"]
        elif block["type"] != "redacted_thinking":
            self._messages = _digest([self._messages, role, _without_cache_control(block)])
            self._referred_to.update(_tool_references(block))

    def digests(self) -> list[str]:
        tools = [tool for tool in self._tools if not tool.get("defer_loading") or tool["name"] in self._referred_to]
        return [self._system, _digest(tools), self._messages, _digest(self.last_signature)]


def signature(parsed: ParsedRequest) -> str | None:
    """Return the signature for the answer's thinking block, if the model binds its thinking to the conversation.

    It contains a digest of each part of the conversation so far. The server therefore needs no state, and can say which
    part has changed.
    """
    model, thinking = claude_named(parsed.model), parsed.body.get("thinking") or {}
    if not (model and model.binds_thinking) or thinking.get("type") in ("disabled", "between_tools"):
        return None
    prefix = _Prefix(parsed.body)
    for _, role, block in _blocks(parsed.body):
        prefix.add(role, block)
    return "/".join([_SIGNATURE_PREFIX, *prefix.digests()])


def check_thinking_blocks(body: Json) -> None:
    """Check that nothing before a signed thinking block has changed."""
    binding = (body.get("thinking") or {}).get("block_binding") or {}
    prefix = _Prefix(body)
    for path, role, block in _blocks(body):
        # Any other signature is another model's, or one that the script wrote itself.
        if block["type"] == "thinking" and block["signature"].startswith(_SIGNATURE_PREFIX):
            invalid = f"{path}: Invalid `signature` in `thinking` block"
            recorded, current = block["signature"].split("/")[1:], prefix.digests()
            if list(map(len, recorded)) != list(map(len, current)):
                raise Refusal(invalid)
            if block["thinking"]:
                raise Refusal(f"{path}: `thinking` blocks cannot be modified. They must remain as they were.")
            changed = [part for part, old, new in zip(_PARTS, recorded, current, strict=True) if old != new]
            if not prefix.last_signature and _PARTS[-1] in changed:
                changed.pop()  # The oldest blocks may be left out.
            if changed and binding.get("prefix_mismatch_behavior") != "drop_block":
                raise Refusal(
                    f"{invalid}. The block is bound to a different conversation. Remove the block, or set "
                    f'`thinking.block_binding.prefix_mismatch_behavior` to "drop_block". What changed: {changed[0]}.'
                )
        prefix.add(role, block)


def _blocks(body: Json) -> Iterator[tuple[str, str, Json]]:
    for number, message in enumerate(body["messages"]):
        for path, block in _blocks_with_paths(number, message):
            yield path, message["role"], block


def _without_cache_control(block: Json) -> Json:
    plain = {key: value for key, value in block.items() if key != "cache_control" and value is not None}
    if block.get("type") == "tool_result":
        plain["content"] = [_without_cache_control(part) for part in blocks_of(block.get("content"))]
    return plain


def _tool_references(block: Json) -> Iterator[str]:
    inner = blocks_of(block.get("content")) if block["type"] == "tool_result" else [block.get("tool") or {}]
    return (part.get("tool_name") or part["name"] for part in inner if part.get("type") == "tool_reference")


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
