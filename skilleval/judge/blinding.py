"""Keeping from the judge which arm it grades, and any secret."""

import posixpath
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from attrs import frozen

from skilleval.core.activation import opens, simple_commands
from skilleval.core.case import Outcome
from skilleval.core.conversation import Message, Reply, StopReason, ToolCall, join_prompts
from skilleval.core.secrets import redact
from skilleval.core.skill import Skill
from skilleval.core.text import encodable
from skilleval.judge.snapshot import Snapshot
from skilleval.workspace.sandbox.policy import AGENT_FOLDERS

# MERGED FROM judge.account: All that the judge is told of an outcome, as plain records.


_MOST_LISTED = 100


@frozen
class Exchange:
    """One turn. An earlier turn, which only gives context, is not `graded`."""

    prompt: str
    reply: str
    calls: tuple[ToolCall, ...] | None
    stop_reason: StopReason
    graded: bool


@frozen
class FileEntry:
    """A file of the agent's. `note` says what is special about it, and `text` is `None` if it has none to show."""

    name: str
    note: str = ""
    text: str | None = None


@frozen
class BlindedOutcome:
    """An outcome without secrets or signs of its arm. `unlisted` counts the changed files beyond `changed`."""

    exchanges: tuple[Exchange, ...]
    expected_output: str | None = None
    changed: tuple[FileEntry, ...] = ()
    unlisted: int = 0
    altered: tuple[FileEntry, ...] = ()
    """Files that the agent did not change, and whose copies are renamed, cut or missing."""
    system: str | None = None
    history: tuple[Message, ...] = ()

    def agent_texts(self) -> Iterator[str]:
        """Everything here that came from the agent or its tools."""
        for exchange in self.exchanges:
            yield exchange.reply
            for call in exchange.calls or ():
                yield from _strings([call.name, call.arguments, call.output])
        for file in self.changed:
            yield from _strings([file.name, file.text])


def blind_outcome(outcome: Outcome, copy: Snapshot) -> BlindedOutcome:
    """`copy` holds the outcome's files as the judge will find them."""
    blinding = Blinding(outcome.workspace.skills, outcome.workspace.secrets, [*copy.places, *copy.gaps])
    prompts = [turn.prompt for turn in outcome.case.turns]

    def exchange(number: int, reply: Reply) -> Exchange:
        calls = None if reply.tool_calls is None else tuple(filter(None, map(blinding.call, reply.tool_calls)))
        prompt = blinding.text(prompts[number]) if number < len(prompts) else ""
        return Exchange(prompt, blinding.text(reply.text), calls, reply.stop_reason, number >= len(outcome.earlier))

    def entry(name: str, *, with_text: bool) -> FileEntry:
        text = copy.read_text(copy.places[name]) if with_text and name in copy.places else None
        if text is not None and "\0" in text:
            return FileEntry(blinding.text(name), _note(name, copy) or "not text")
        return FileEntry(blinding.text(name), blinding.text(_note(name, copy)), text and blinding.text(text))

    # A caller's own harness may not report its system prompt. It was given the case's.
    system = outcome.replies[-1].system if outcome.replies else None
    system = system or join_prompts(outcome.case.system, context=outcome.case.context)
    changed = set(copy.changed)
    altered = [name for name in {**copy.places, **copy.gaps} if name not in changed and _note(name, copy)]
    return BlindedOutcome(
        tuple(exchange(number, reply) for number, reply in enumerate((*outcome.earlier, *outcome.replies))),
        outcome.case.expected_output and blinding.text(outcome.case.expected_output),
        tuple(entry(name, with_text=True) for name in copy.changed[:_MOST_LISTED]),
        len(copy.changed[_MOST_LISTED:]),
        tuple(entry(name, with_text=False) for name in altered[:_MOST_LISTED]),
        system and blinding.text(system),
        tuple(Message(message.role, blinding.text(message.text)) for message in outcome.case.history),
    )


def _note(name: str, copy: Snapshot) -> str:
    if name not in copy.places:
        return copy.gaps.get(name, "deleted")
    moved = f"your copy is {copy.places[name]}" if copy.places[name] != name else ""
    return "; ".join(filter(None, [moved, copy.gaps.get(name)]))


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item)


_PATH_START = r"(?<![\w./~$-])"
_FOLDERS = r"(?:[\w.~$-]*+/)*?"
_ROOT = r"skilleval-\w+/w\w+"
_WORK = re.compile(rf"{_PATH_START}{_FOLDERS}{_ROOT}/work(?:(/)|\b)")
_NO_FILE_WRITTEN = re.compile(r"[12&]?> ?/dev/null|2>&1")
_LOOKS_ONLY = {"cat", "head", "tail", "sed", "less", "more", "nl", "ls", "find", "grep", "wc", "cd", "echo"}


class Blinding:
    """Rewrites what an agent said and did as it would read had there been no skill. `files` are the workspace's."""

    def __init__(self, skills: Sequence[Skill], secrets: Collection[str], files: Collection[str]) -> None:
        self._skills, self._secrets = skills, secrets
        homes = "|".join(_home(skill, files) for skill in skills)
        self._skill_path = re.compile(rf"{_PATH_START}{_FOLDERS}(?:{homes})(?:(/)|(?![\w-]))") if skills else None

    def text(self, text: str) -> str:
        """`text` without secrets, and with paths into the workspace or a skill made relative."""
        text = redact(encodable(text), self._secrets)
        if self._skill_path and "skills/" in text:
            text = self._skill_path.sub(_relative, text)
        return _WORK.sub(_relative, text) if "skilleval-" in text else text

    def call(self, call: ToolCall) -> ToolCall | None:
        """The call as the judge sees it, or `None` if all it did was look at a skill."""
        if self._only_looks_at_skill(call):
            return None
        output = call.output
        if any(opens(call, skill) for skill in self._skills):
            output = None  # It holds the skill's text.
        return ToolCall(
            self.text(call.name), self._data(call.arguments), output=output and self.text(output), failed=call.failed
        )

    def _only_looks_at_skill(self, call: ToolCall) -> bool:
        if call.name == "Skill":
            return True
        if call.name not in ("Read", "Glob", "Grep", "Bash") or not self._skill_path:
            return False
        if not any(self._skill_path.search(str(value)) for value in call.arguments.values()):
            return False
        commands = simple_commands(_NO_FILE_WRITTEN.sub("", str(call.arguments.get("command", ""))))
        return all(self._is_idle(words) for words in commands)

    def _is_idle(self, words: list[str]) -> bool:
        """Whether this part of a shell command does nothing to the agent's own files."""
        if posixpath.basename(words[0]) not in _LOOKS_ONLY or ">" in words or ">>" in words or "-i" in words:
            return False
        names = [word for word in words[1:] if "." in word or "/" in word]
        return all(name.endswith("SKILL.md") or self.text(name) != name for name in names)

    def _data(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {self.text(str(key)): self._data(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self._data(item) for item in value]
        return value if value is None or isinstance(value, int | float) else self.text(str(value))


def _home(skill: Skill, files: Collection[str]) -> str:
    """A pattern for the end of the path to an installed skill."""
    folder = f"skills/{skill.folder_name}"
    if not any(f"{folder}/" in name for name in files):
        return re.escape(folder)
    # The task itself has a folder of that name, in both arms.
    return f"(?:{'|'.join(map(re.escape, AGENT_FOLDERS))}|{_ROOT})/{re.escape(folder)}"


def _relative(path: re.Match[str]) -> str:
    return "" if path[1] else "."
