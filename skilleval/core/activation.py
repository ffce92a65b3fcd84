"""Whether an agent opened a skill, told from its tool calls."""

import posixpath
import re
import shlex
from collections.abc import Iterator, Sequence

from skilleval.core.conversation import Reply, ToolCall
from skilleval.core.skill import Skill

_READERS = {"cat", "head", "tail", "sed", "awk", "less", "more", "nl", "bat", "tac"}
_SHELLS = {"sh", "bash", "zsh", "dash"}
_SEPARATOR = re.compile(r"[;&|()\n]+")


def activated(replies: Sequence[Reply], skills: Sequence[Skill]) -> bool | None:
    """Whether any of `skills` was opened, or `None` if the agent can't report its calls."""
    for reply in replies:
        for skill in skills:
            if skill.name in reply.preloaded:
                return True
            if any(opens(call, skill) and not call.failed for call in reply.tool_calls or ()):
                return True
    return None if any(reply.tool_calls is None for reply in replies) else False


def opens(call: ToolCall, skill: Skill) -> bool:
    """Whether the call names this skill to the skill tool, or reads its SKILL.md. Listing it is neither."""
    if call.name == "Skill":
        named = str(call.arguments.get("skill", "")).strip().lstrip("/")
        return not {named, named.partition(":")[2]}.isdisjoint((skill.name, skill.folder_name))
    own = f"/{skill.folder_name}/skill.md".lower()
    return any(f"/{posixpath.normpath(path)}".lower().endswith(own) for path in files_read(call))


def files_read(call: ToolCall) -> Iterator[str]:
    """The paths whose content the call asks for, by the file tool or by a shell command."""
    if call.name == "Read":
        yield str(call.arguments.get("file_path", call.arguments.get("path", "")))
    elif call.name == "Bash":
        yield from _read_by_shell(str(call.arguments.get("command", "")))


def _read_by_shell(script: str) -> Iterator[str]:
    if "skill" not in script.lower():
        return
    folder = ""
    for program, *arguments in simple_commands(script):
        program = posixpath.basename(program)
        if program == "cd" and arguments:
            folder = posixpath.join(folder, arguments[-1])
        elif program in _SHELLS and len(arguments) > 1 and arguments[0].endswith("c"):
            yield from _read_by_shell(arguments[1])
        elif program in _READERS:
            for before, word in zip(["", *arguments], arguments, strict=False):
                if ">" not in before:
                    yield posixpath.join(folder, word)


def simple_commands(script: str) -> Iterator[list[str]]:
    """The words of each command in a shell script, as far as its quotes are balanced."""
    lexer = shlex.shlex(script.replace("\\\n", ""), posix=True, punctuation_chars=";&|()<>\n")
    lexer.whitespace, lexer.whitespace_split, lexer.commenters = " \t\r", True, ""
    words: list[str] = []
    try:
        for word in lexer:
            if not _SEPARATOR.fullmatch(word):
                words.append(word)
            elif words:
                yield words
                words = []
    except ValueError:
        pass
    if words:
        yield words
