"""Prepare an outcome for the judge: remove secrets, and anything that shows whether the agent had the skill."""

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
from skilleval.core.text import WORKSPACE_FOLDER, encodable
from skilleval.judge.snapshot import Snapshot
from skilleval.reading.layout import AGENT_FOLDERS

_MAX_LISTED_FILES = 100
_PATH_START = r"(?<![\w./~$-])"
_FOLDERS = r"(?:[\w.~$-]*+/)*?"
_WORKSPACE_PATH = re.compile(rf"{_PATH_START}{_FOLDERS}{WORKSPACE_FOLDER}/work(?:(/)|\b)")
_HARMLESS_REDIRECT = re.compile(r"[12&]?> ?/dev/null|2>&1")
_READ_ONLY_COMMANDS = {"cat", "head", "tail", "sed", "less", "more", "nl", "ls", "find", "grep", "wc", "cd", "echo"}


@frozen
class BlindedTurn:
    """One turn of the conversation. `graded` is false for an earlier turn that only gives context."""

    prompt: str
    reply: str
    calls: tuple[ToolCall, ...] | None
    stop_reason: StopReason
    graded: bool


@frozen
class FileEntry:
    """A file as listed for the judge. `note` says if it was deleted, cut or renamed. `text` is its content, if any."""

    name: str
    note: str = ""
    text: str | None = None


@frozen
class BlindedOutcome:
    """Everything that the judge is told about an outcome. `unlisted` counts the changed files not in `changed`."""

    turns: tuple[BlindedTurn, ...]
    expected_output: str | None = None
    changed: tuple[FileEntry, ...] = ()
    unlisted: int = 0
    altered: tuple[FileEntry, ...] = ()
    """Files that the agent did not change, and whose copies are renamed, cut or missing."""
    system: str | None = None
    history: tuple[Message, ...] = ()

    def agent_texts(self) -> Iterator[str]:
        """Yield every text here that came from the agent or its tools."""
        for turn in self.turns:
            yield turn.reply
            for call in turn.calls or ():
                yield from _strings([call.name, call.arguments, call.output])
        for file in self.changed:
            yield from _strings([file.name, file.text])


def blind_outcome(outcome: Outcome, snapshot: Snapshot) -> BlindedOutcome:
    """Build what the judge is told about `outcome`. `snapshot` is the copy of the workspace that the judge gets."""
    blinder = _Blinder(outcome.workspace.skills, outcome.workspace.secrets, [*snapshot.copy_paths, *snapshot.gaps])
    prompts = [turn.prompt for turn in outcome.case.turns]

    def blind_turn(number: int, reply: Reply) -> BlindedTurn:
        calls = None if reply.tool_calls is None else tuple(filter(None, map(blinder.call, reply.tool_calls)))
        prompt = blinder.text(prompts[number]) if number < len(prompts) else ""
        return BlindedTurn(prompt, blinder.text(reply.text), calls, reply.stop_reason, number >= len(outcome.earlier))

    def entry(name: str, *, with_text: bool) -> FileEntry:
        text = snapshot.read_text(snapshot.copy_paths[name]) if with_text and name in snapshot.copy_paths else None
        if text is not None and "\0" in text:
            return FileEntry(blinder.text(name), _file_note(name, snapshot) or "not text")
        return FileEntry(blinder.text(name), blinder.text(_file_note(name, snapshot)), text and blinder.text(text))

    # A caller's own harness may not report its system prompt. It was given the case's.
    system = outcome.replies[-1].system if outcome.replies else None
    system = system or join_prompts(outcome.case.system, context=outcome.case.context)
    changed = set(snapshot.changed)
    altered = [
        name for name in {**snapshot.copy_paths, **snapshot.gaps} if name not in changed and _file_note(name, snapshot)
    ]
    return BlindedOutcome(
        tuple(blind_turn(number, reply) for number, reply in enumerate((*outcome.earlier, *outcome.replies))),
        outcome.case.expected_output and blinder.text(outcome.case.expected_output),
        tuple(entry(name, with_text=True) for name in snapshot.changed[:_MAX_LISTED_FILES]),
        len(snapshot.changed[_MAX_LISTED_FILES:]),
        tuple(entry(name, with_text=False) for name in altered[:_MAX_LISTED_FILES]),
        system and blinder.text(system),
        tuple(Message(message.role, blinder.text(message.text)) for message in outcome.case.history),
    )


def _file_note(name: str, snapshot: Snapshot) -> str:
    if name not in snapshot.copy_paths:
        return snapshot.gaps.get(name, "deleted")
    moved = f"your copy is {snapshot.copy_paths[name]}" if snapshot.copy_paths[name] != name else ""
    return "; ".join(filter(None, [moved, snapshot.gaps.get(name)]))


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item)


class _Blinder:
    """Rewrite an agent's text and calls as they would read without a skill. `files` are the workspace's files."""

    def __init__(self, skills: Sequence[Skill], secrets: Collection[str], files: Collection[str]) -> None:
        self._skills, self._secrets = skills, secrets
        folders = "|".join((*(_skill_folder_pattern(skill, files) for skill in skills), _shared_pattern(files)))
        self._skill_path = re.compile(rf"{_PATH_START}{_FOLDERS}(?:{folders})(?:(/)|(?![\w-]))") if skills else None

    def text(self, text: str) -> str:
        """Remove secrets from `text`, and make paths into the workspace or a skill relative."""
        text = redact(encodable(text), self._secrets)
        if self._skill_path and any(mark in text for mark in ("skills/", *AGENT_FOLDERS)):
            text = self._skill_path.sub(_relative, text)
        return _WORKSPACE_PATH.sub(_relative, text) if "skilleval-" in text else text

    def call(self, call: ToolCall) -> ToolCall | None:
        """Return the call as the judge sees it, or `None` if it only read a skill."""
        if self._only_reads_skill(call):
            return None
        output = call.output
        if any(opens(call, skill) for skill in self._skills):
            output = None  # It contains the skill's text.
        return ToolCall(
            self.text(call.name), self._data(call.arguments), output=output and self.text(output), failed=call.failed
        )

    def _only_reads_skill(self, call: ToolCall) -> bool:
        if call.name == "Skill":
            return True
        if call.name not in ("Read", "Glob", "Grep", "Bash") or not self._skill_path:
            return False
        if not any(self._skill_path.search(str(value)) for value in call.arguments.values()):
            return False
        commands = simple_commands(_HARMLESS_REDIRECT.sub("", str(call.arguments.get("command", ""))))
        return all(self._ignores_workspace(words) for words in commands)

    def _ignores_workspace(self, words: list[str]) -> bool:
        """Whether this simple shell command neither reads nor changes the agent's own files."""
        if posixpath.basename(words[0]) not in _READ_ONLY_COMMANDS or ">" in words or ">>" in words or "-i" in words:
            return False
        names = [word for word in words[1:] if "." in word or "/" in word]
        return all(name.endswith("SKILL.md") or self.text(name) != name for name in names)

    def _data(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {self.text(str(key)): self._data(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self._data(item) for item in value]
        return value if value is None or isinstance(value, int | float) else self.text(str(value))


def _skill_folder_pattern(skill: Skill, files: Collection[str]) -> str:
    """Return a regular expression for the end of the path to an installed skill."""
    folder = f"skills/{skill.folder_name}"
    if not any(f"{folder}/" in name for name in files):
        return re.escape(folder)
    # The task itself has a folder of that name, in both arms.
    return f"(?:{'|'.join(map(re.escape, AGENT_FOLDERS))}|{WORKSPACE_FOLDER})/{re.escape(folder)}"


def _shared_pattern(files: Collection[str]) -> str:
    """Return a regular expression for the end of the path to a plugin's copy, or to what a skill refers to."""
    unused = [re.escape(folder) for folder in AGENT_FOLDERS if not any(name.startswith(f"{folder}/") for name in files)]
    beside = rf"{WORKSPACE_FOLDER}/skills/\w+(?:(?:/[\w.@+-]+)*/skills/[\w.-]+)?"
    return "|".join([beside, *(rf"(?<!home/)(?<!~/){folder}(?:/skills(?:/[\w.-]+)?)?(?=/)" for folder in unused)])


def _relative(path: re.Match[str]) -> str:
    return "" if path[1] else "."
