"""Telling from an agent's tool calls whether it opened a skill, and marking results where it was preloaded."""

import posixpath
import re
import shlex
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import dropwhile, pairwise

from skilleval.core.conversation import Reply, ToolCall
from skilleval.core.skill import Skill
from skilleval.core.text import shorten

# Don't reword this note: regrading recognises stored replies by it.
PRELOAD_NOTE = "The skill was loaded for the agent (preload=True)."
USER_ONLY_NOTE = "Only a user can invoke this skill, so it was loaded for the agent, as when a user names it."

_PRELOAD_SUFFIX = "+preload"
_READ_COMMANDS = {"cat", "head", "tail", "sed", "awk", "less", "more", "nl", "bat", "tac"}
_SHELLS = {"sh", "bash", "zsh", "dash"}
_SEPARATOR = re.compile(r"[;&|()\n]+")
_COMMAND_PREFIX = re.compile(r"if|then|else|elif|do|while|until|[!{]|command|env|exec|time|sudo|\w+=.*", re.DOTALL)
_READ_FAILED = re.compile(r"skill\.md.{0,30}(?:no such file|permission denied|not permitted)", re.IGNORECASE)
_SCRIPT_FLAG = re.compile(r"-[a-z]*c")
_QUOTE_COMMENT_OR_HEREDOC = re.compile(
    r"""\\.|'[^']*'|"(?:[^"\\]|\\.)*+"|<<<"""
    r"|(?P<comment>(?<![^\s;&|(])#[^\n]*)"
    r"""|<<-? *['"]?(?P<end>\w+)['"]?(?P<rest>[^\n]*).*?(?:\n\t*(?P=end)(?=\n|\Z)|\Z)""",
    re.DOTALL,
)


def activated(replies: Sequence[Reply], skills: Sequence[Skill]) -> bool | None:
    """Whether any of `skills` was opened, or `None` if the agent can't report its calls."""
    if skills and any(activations(reply, skills) for reply in replies):
        return True
    return None if not replies or None in [reply.tool_calls for reply in replies] else False


def activations(reply: Reply, skills: Sequence[Skill]) -> dict[str, int | None]:
    """Map the name of each opened skill, in order, to the model's turn that opened it.

    The turn is `None` for a skill that the prompt called directly.
    """
    opened: dict[str, int | None] = {skill.name: None for skill in skills if skill.name in reply.preloaded}
    for call in reply.tool_calls or ():
        for skill in skills:
            if activates(call, skill):
                opened.setdefault(skill.name, call.step)
    return opened


def activates(call: ToolCall, skill: Skill) -> bool:
    """Whether the call asked for this skill and got it."""
    return opens(call, skill) and _succeeded(call, skill)


def refusals(reply: Reply, skills: Sequence[Skill]) -> tuple[dict[str, str], dict[str, str]]:
    """Find the skills that the agent asked for and did not get, each with the cause.

    The first mapping has those among `skills`, and the second the names that no skill has.
    """
    denied, unknown, opened = {}, {}, activations(reply, skills)
    for call in reply.tool_calls or ():
        requested = [skill for skill in skills if opens(call, skill)]
        denied.update({skill.name: failure_cause(call) for skill in requested if skill.name not in opened})
        if call.name == "Skill" and not requested:
            unknown[shorten(str(call.arguments.get("skill", "")), 100)] = failure_cause(call)
    return denied, unknown


def requested_skill(call: ToolCall) -> str | None:
    """The name of the skill that a call asks for or reads, without a plugin's prefix, whether or not there is one."""
    if call.name == "Skill":
        return str(call.arguments.get("skill", "")).strip().lstrip("/").rpartition(":")[2] or None
    paths = (posixpath.normpath(path).split("/") for path in _files_read(call))
    return next((path[-2] for path in paths if path[-1] == "SKILL.md" and len(path) > 1 and path[-2].strip(".")), None)


def failure_cause(call: ToolCall) -> str:
    return shorten(str(call.output or "").strip(), 300) or "no cause was given"


def opens(call: ToolCall, skill: Skill) -> bool:
    """Whether the call names this skill to the skill tool, or reads its SKILL.md. Listing the file doesn't count."""
    if call.name == "Skill":
        name = str(call.arguments.get("skill", "")).strip().lstrip("/")
        in_plugin = name.partition(":")[2]  # A plugin keeps the names of its skills' folders.
        return in_plugin == skill.path.name or not {name, in_plugin}.isdisjoint((skill.name, skill.folder_name))
    return any(_is_skill_file(path, skill) for path in _files_read(call))


def _is_skill_file(path: str, skill: Skill) -> bool:
    *_, parent, folder, file = f"//{posixpath.normpath(path)}".lower().split("/")
    skill_folder = skill.folder_name.lower()
    return fnmatchcase("skill.md", file) and (
        folder in (skill_folder, skill.path.name.lower()) or (parent == "skills" and fnmatchcase(skill_folder, folder))
    )


def _succeeded(call: ToolCall, skill: Skill) -> bool:
    if call.name != "Bash":
        return not call.failed
    # A script's exit code is that of its last command, so it may fail after it has printed the skill.
    output = call.output or ""
    return f"name: {skill.name}" in output.splitlines() or not (call.failed or _READ_FAILED.search(output))


def _files_read(call: ToolCall) -> Iterator[str]:
    """Yield the paths that the call reads, with the file tool or with a shell command."""
    if call.name == "Read":
        yield str(call.arguments.get("file_path", call.arguments.get("path", "")))
    elif call.name == "Bash":
        yield from _read_by_shell(str(call.arguments.get("command", "")))


def _read_by_shell(script: str, folder: str = "") -> Iterator[str]:
    if "skill" not in (folder + script).lower():
        return
    for words in simple_commands(_strip_comments_and_heredocs(script)):
        program, *arguments = list(dropwhile(_COMMAND_PREFIX.fullmatch, words)) or [""]
        program = posixpath.basename(program)
        if program == "cd" and arguments:
            folder = posixpath.join(folder, arguments[-1])
        elif program in _SHELLS:
            for flag, inner in pairwise(arguments):
                if _SCRIPT_FLAG.fullmatch(flag):
                    yield from _read_by_shell(inner, folder)
        elif program in _READ_COMMANDS and not (program == "sed" and any(word.startswith("-i") for word in arguments)):
            for before, word in zip(["", *arguments], arguments, strict=False):
                if ">" not in before:
                    yield posixpath.join(folder, word)


def _strip_comments_and_heredocs(script: str) -> str:
    """Remove comments and here-documents. A path in them is not read, and an apostrophe in them opens no quote."""
    return _QUOTE_COMMENT_OR_HEREDOC.sub(
        lambda match: match["rest"] if match["end"] else "" if match["comment"] else match[0], script
    )


def simple_commands(script: str) -> Iterator[list[str]]:
    """Split a shell script into the words of each command. It stops at a quote that is never closed."""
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


def with_preload_suffix(model: str) -> str:
    """Make the model name for results of `preload=True`, which keeps them apart from normal results."""
    return model + _PRELOAD_SUFFIX


def is_preloaded(model: str) -> bool:
    return model.endswith(_PRELOAD_SUFFIX)


def without_preload_suffix(model: str) -> str:
    """Restore the harness's own name for the model."""
    return model.removesuffix(_PRELOAD_SUFFIX)
