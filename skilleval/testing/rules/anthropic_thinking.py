"""Thinking blocks that are bound to what came before them.

A signature holds a digest of each part of the prefix, so the server keeps no state, and can say which part changed.
"""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

from skilleval.testing.rules.anthropic_messages import placed_blocks
from skilleval.testing.rules.base import Refusal
from skilleval.testing.rules.models import claude_named
from skilleval.testing.wires.anthropic import blocks_of
from skilleval.testing.wires.wire import Json, ParsedRequest

_MARK = "scripted"
_ATTRIBUTION = "x-anthropic-billing-header:"  # Claude Code's first system block, which the API strips.
_PARTS = ("`system`", "`tools`", "an earlier message", "the thinking block before it")


class _Prefix:
    """The conversation up to some block, without what the API leaves out of the comparison."""

    def __init__(self, body: Json) -> None:
        system = [block for block in blocks_of(body.get("system")) if not block["text"].startswith(_ATTRIBUTION)]
        self._system = _digest([_uncached(block) for block in system])
        self._tools = [_uncached(tool) for tool in body.get("tools", ())]
        self._messages = _digest([])
        self._referred_to: set[str] = set()
        self.last_signature = ""

    def add(self, role: str, block: Json) -> None:
        if block["type"] == "thinking":
            self.last_signature = block["signature"]
        elif block["type"] != "redacted_thinking":
            self._messages = _digest([self._messages, role, _uncached(block)])
            self._referred_to.update(_tool_references(block))

    def digests(self) -> list[str]:
        tools = [tool for tool in self._tools if not tool.get("defer_loading") or tool["name"] in self._referred_to]
        return [self._system, _digest(tools), self._messages, _digest(self.last_signature)]


def signature(heard: ParsedRequest) -> str | None:
    model, thinking = claude_named(heard.model), heard.body.get("thinking") or {}
    if not (model and model.binds_thinking) or thinking.get("type") in ("disabled", "between_tools"):
        return None
    prefix = _Prefix(heard.body)
    for _, role, block in _blocks(heard.body):
        prefix.add(role, block)
    return "/".join([_MARK, *prefix.digests()])


def check(body: Json) -> None:
    binding = (body.get("thinking") or {}).get("block_binding") or {}
    prefix = _Prefix(body)
    for place, role, block in _blocks(body):
        # Any other signature is another model's, or one that the script wrote itself.
        if block["type"] == "thinking" and block["signature"].startswith(_MARK):
            invalid = f"{place}: Invalid `signature` in `thinking` block"
            recorded, current = block["signature"].split("/")[1:], prefix.digests()
            if list(map(len, recorded)) != list(map(len, current)):
                raise Refusal(invalid)
            if block["thinking"]:
                raise Refusal(f"{place}: `thinking` blocks cannot be modified. They must remain as they were.")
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
        for place, block in placed_blocks(number, message):
            yield place, message["role"], block


def _uncached(block: Json) -> Json:
    plain = {key: value for key, value in block.items() if key != "cache_control" and value is not None}
    if block.get("type") == "tool_result":
        plain["content"] = [_uncached(part) for part in blocks_of(block.get("content"))]
    return plain


def _tool_references(block: Json) -> Iterator[str]:
    inner = blocks_of(block.get("content")) if block["type"] == "tool_result" else [block.get("tool") or {}]
    return (part.get("tool_name") or part["name"] for part in inner if part.get("type") == "tool_reference")


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
