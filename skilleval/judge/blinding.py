"""Keeping from the judge which arm it grades, and any secret."""

import posixpath
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from skilleval.core.activation import opens, simple_commands
from skilleval.core.conversation import ToolCall
from skilleval.core.secrets import redact
from skilleval.core.skill import Skill
from skilleval.core.text import encodable
from skilleval.workspace.sandbox.policy import AGENT_FOLDERS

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
