"""What is said before the agent answers: a text, a map of data, or messages with text and file parts."""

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
from skilleval.loaders.values import note, typed
from skilleval.reading.document import Value

_ROLES = {"system": "system", "developer": "system", "user": "user", "assistant": "assistant"}
_ATTACHED = ("file", "image")


def is_message(data: object) -> bool:
    return isinstance(data, dict) and "role" in data


def are_messages(data: object) -> bool:
    return is_message(data) or (isinstance(data, list) and any(map(is_message, data)))


@define
class Conversation:
    """Messages as they are read. Attached files go to the workspace, but those of a system message into its text."""

    draft: CaseDraft
    site: FileContext
    said: list[tuple[str, str]] = Factory(list)

    def add(self, given: Value) -> None:
        if not are_messages(given.data):
            self.said += [("user", self._content(given, "user"))] if given else []
            return
        for message in given.items():
            role = message["role"].text() if is_message(message.data) else "user"
            if role == "tool" or message["tool_calls"]:
                raise Unsupported("tool calls among its earlier messages")
            if role not in _ROLES:
                raise message.error(f'unknown role "{shorten(role, 40)}". {suggestion(role, _ROLES)}')
            note(message, "name")
            content = message["content"] if is_message(message.data) else message
            self.said.append((_ROLES[role], self._content(content, _ROLES[role])))

    def attach(self, paths: Iterable[Value]) -> None:
        for path in paths:
            with self.draft.reading(path):
                place = validators.workspace_path(fixtures.without_parents(references.written(path)))
                fixtures.add(self.draft, path, place, references.find(path, self.site), self.site)

    def _content(self, content: Value, role: str) -> str:
        if not (isinstance(content.data, list) and all(map(_is_part, content.data))):
            return as_written(content)
        texts = []
        for part in content.items():
            if isinstance(part.data, str):
                texts.append(part.text())
            elif part.data["type"] == "text":
                texts.append(part.first("value", "text").text())
            elif part.data["type"] not in _ATTACHED:
                raise Unsupported(f'a message part of the type "{shorten(str(part.data["type"]), 40)}"')
            elif role == "system":
                with self.draft.reading(part):
                    texts.append(references.content(part.first("value", "path"), self.site).text())
            else:
                self.attach([part.first("value", "path", "source")])
            note(part, "type")
        return "\n\n".join(texts)

    def split(self) -> tuple[str | None, list[Message], str]:
        """The system prompt, the earlier messages, and what the user says last."""
        system = "\n\n".join(text for role, text in self.said if role == "system" and text.strip())
        spoken = ((role, text) for role, text in self.said if role != "system" and text.strip())
        history = [
            Message("user" if role == "user" else "assistant", "\n\n".join(text for _, text in run))
            for role, run in groupby(spoken, key=lambda message: message[0])
        ]
        prompt = history.pop().text if history and history[-1].role == "user" else ""
        return system or None, history, prompt


def _is_part(data: object) -> bool:
    if isinstance(data, dict):
        return "type" in data and len(data) <= 3 and not data.keys().isdisjoint(("value", "text", "path", "source"))
    return isinstance(data, str)


def as_written(value: Value) -> str:
    """Text as it is, and data as JSON."""
    if isinstance(value.data, list | dict):
        return json.dumps(typed(value.data), ensure_ascii=False, indent=2)
    return value.text() if value else ""


def reference_answer(expected: Value) -> str:
    """An `expected_output`. Of messages, the last one's content; all of them where they show tool calls."""
    if not are_messages(expected.data):
        return as_written(expected)
    messages = expected.data if isinstance(expected.data, list) else [expected.data]
    last = messages[-1].get("content") if isinstance(messages[-1], dict) else messages[-1]
    if not last:
        return as_written(expected)
    if isinstance(last, list) and all(isinstance(part, dict) and part.get("type") == "text" for part in last):
        last = "\n\n".join(str(part.get("value", part.get("text", ""))) for part in last)
    return as_written(Value(expected.document, expected.keys, last))
