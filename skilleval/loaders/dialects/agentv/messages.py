"""Reading an AgentV test's input and expected output: a text, a map of data, or messages with text and files."""

import json
from collections.abc import Iterable
from itertools import groupby

from attrs import Factory, define

from skilleval.core import validators
from skilleval.core.conversation import Message
from skilleval.core.text import shorten, suggestion
from skilleval.loaders import fixtures
from skilleval.loaders.cases import CaseDraft, Unsupported
from skilleval.loaders.dialects.agentv import references
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.values import mark_read, parse_scalars
from skilleval.reading.document import Value

_ROLES = {"system": "system", "developer": "system", "user": "user", "assistant": "assistant"}
_ATTACHED = ("file", "image")


def is_message(data: object) -> bool:
    return isinstance(data, dict) and "role" in data


def are_messages(data: object) -> bool:
    return is_message(data) or (isinstance(data, list) and any(map(is_message, data)))


@define
class Conversation:
    """Collects a test's messages as pairs of role and text.

    Attached files go to the workspace, except those of a system message, which become part of its text.
    """

    draft: CaseDraft
    context: FileContext
    messages: list[tuple[str, str]] = Factory(list)

    def add(self, value: Value) -> None:
        if not are_messages(value.data):
            self.messages += [("user", self._content(value, "user"))] if value else []
            return
        for message in value.items():
            role = message["role"].text() if is_message(message.data) else "user"
            if role == "tool" or message["tool_calls"]:
                raise Unsupported("tool calls among its earlier messages")
            if role not in _ROLES:
                raise message.error(f'unknown role "{shorten(role, 40)}". {suggestion(role, _ROLES)}')
            mark_read(message, "name")
            content = message["content"] if is_message(message.data) else message
            self.messages.append((_ROLES[role], self._content(content, _ROLES[role])))

    def attach(self, paths: Iterable[Value]) -> None:
        for path in paths:
            with self.draft.catch_errors(path):
                destination = validators.workspace_path(fixtures.without_parents(references.path_text(path)))
                fixtures.add_file(self.draft, path, destination, references.find(path, self.context), self.context)

    def _content(self, content: Value, role: str) -> str:
        if not (isinstance(content.data, list) and all(map(_is_part, content.data))):
            return text_or_json(content)
        texts = []
        for part in content.items():
            if isinstance(part.data, str):
                texts.append(part.text())
            elif part.data["type"] == "text":
                texts.append(part.first("value", "text").text())
            elif part.data["type"] not in _ATTACHED:
                raise Unsupported(f'a message part of the type "{shorten(str(part.data["type"]), 40)}"')
            elif role == "system":
                with self.draft.catch_errors(part):
                    texts.append(references.read_content(part.first("value", "path"), self.context).text())
            else:
                self.attach([part.first("value", "path", "source")])
            mark_read(part, "type")
        return "\n\n".join(texts)

    def split(self) -> tuple[str | None, list[Message], str]:
        """Return the system prompt, the earlier messages, and the user's last message."""
        system = "\n\n".join(text for role, text in self.messages if role == "system" and text.strip())
        dialogue = ((role, text) for role, text in self.messages if role != "system" and text.strip())
        history = [
            Message("user" if role == "user" else "assistant", "\n\n".join(text for _, text in run))
            for role, run in groupby(dialogue, key=lambda message: message[0])
        ]
        prompt = history.pop().text if history and history[-1].role == "user" else ""
        return system or None, history, prompt


def _is_part(data: object) -> bool:
    if isinstance(data, dict):
        return "type" in data and len(data) <= 3 and not data.keys().isdisjoint(("value", "text", "path", "source"))
    return isinstance(data, str)


def text_or_json(value: Value) -> str:
    """Return text as it is, and a list or a map as JSON."""
    if isinstance(value.data, list | dict):
        return json.dumps(parse_scalars(value.data), ensure_ascii=False, indent=2)
    return value.text() if value else ""


def reference_answer(expected: Value) -> str:
    """Return an `expected_output` as text.

    For messages, this is the last one's content. If it has none, as with tool calls, it is all messages as JSON.
    """
    if not are_messages(expected.data):
        return text_or_json(expected)
    messages = expected.data if isinstance(expected.data, list) else [expected.data]
    last = messages[-1].get("content") if isinstance(messages[-1], dict) else messages[-1]
    if not last:
        return text_or_json(expected)
    if isinstance(last, list) and all(isinstance(part, dict) and part.get("type") == "text" for part in last):
        last = "\n\n".join(str(part.get("value", part.get("text", ""))) for part in last)
    return text_or_json(Value(expected.document, expected.keys, last))
