"""Whether an agent opened a skill, told from its tool calls."""

import posixpath
import re
import shlex
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import dropwhile, pairwise

from skilleval.core.conversation import Reply, ToolCall
from skilleval.core.skill import Skill
from skilleval.core.text import shorten

_READERS = {"cat", "head", "tail", "sed", "awk", "less", "more", "nl", "bat", "tac"}
_SHELLS = {"sh", "bash", "zsh", "dash"}
_SEPARATOR = re.compile(r"[;&|()\n]+")
_PREAMBLE = re.compile(r"if|then|else|elif|do|while|until|[!{]|command|env|exec|time|sudo|\w+=.*", re.DOTALL)
_UNREAD = re.compile(r"skill\.md.{0,30}(?:no such file|permission denied|not permitted)", re.IGNORECASE)
_SCRIPT_FLAG = re.compile(r"-[a-z]*c")
_WORDS_AND_PROSE = re.compile(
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
    """The skills that were opened, in order, each with the model's turn. One that the prompt called has none."""
    found: dict[str, int | None] = {skill.name: None for skill in skills if skill.name in reply.preloaded}
    for call in reply.tool_calls or ():
        for skill in skills:
            if activates(call, skill):
                found.setdefault(skill.name, call.step)
    return found


def activates(call: ToolCall, skill: Skill) -> bool:
    """Whether the call asked for this skill and got it."""
    return opens(call, skill) and _delivered(call, skill)


def refusals(reply: Reply, skills: Sequence[Skill]) -> tuple[dict[str, str], dict[str, str]]:
    """What the agent asked for in vain, each with what it was told: some of `skills`, and names that none has."""
    denied, unknown, opened = {}, {}, activations(reply, skills)
    for call in reply.tool_calls or ():
        wanted = [skill for skill in skills if opens(call, skill)]
        denied.update({skill.name: _answer(call) for skill in wanted if skill.name not in opened})
        if call.name == "Skill" and not wanted:
            unknown[shorten(str(call.arguments.get("skill", "")), 100)] = _answer(call)
    return denied, unknown


def _answer(call: ToolCall) -> str:
    return shorten((call.output or "").strip(), 300) or "no cause was given"


def opens(call: ToolCall, skill: Skill) -> bool:
    """Whether the call names this skill to the skill tool, or reads its SKILL.md. Listing it is neither."""
    if call.name == "Skill":
        named = str(call.arguments.get("skill", "")).strip().lstrip("/")
        return not {named, named.partition(":")[2]}.isdisjoint((skill.name, skill.folder_name))
    return any(_is_skill_file(path, skill) for path in files_read(call))


def _is_skill_file(path: str, skill: Skill) -> bool:
    *_, parent, folder, file = f"//{posixpath.normpath(path)}".lower().split("/")
    own = skill.folder_name.lower()
    return fnmatchcase("skill.md", file) and (folder == own or (parent == "skills" and fnmatchcase(own, folder)))


def _delivered(call: ToolCall, skill: Skill) -> bool:
    if call.name != "Bash":
        return not call.failed
    # A script ends as its last command does, whether or not an earlier one printed the skill.
    output = call.output or ""
    return f"name: {skill.name}" in output.splitlines() or not (call.failed or _UNREAD.search(output))


def files_read(call: ToolCall) -> Iterator[str]:
    """The paths whose content the call asks for, by the file tool or by a shell command."""
    if call.name == "Read":
        yield str(call.arguments.get("file_path", call.arguments.get("path", "")))
    elif call.name == "Bash":
        yield from _read_by_shell(str(call.arguments.get("command", "")))


def _read_by_shell(script: str, folder: str = "") -> Iterator[str]:
    if "skill" not in (folder + script).lower():
        return
    for words in simple_commands(_without_prose(script)):
        program, *arguments = list(dropwhile(_PREAMBLE.fullmatch, words)) or [""]
        program = posixpath.basename(program)
        if program == "cd" and arguments:
            folder = posixpath.join(folder, arguments[-1])
        elif program in _SHELLS:
            for flag, inner in pairwise(arguments):
                if _SCRIPT_FLAG.fullmatch(flag):
                    yield from _read_by_shell(inner, folder)
        elif program in _READERS and not (program == "sed" and any(word.startswith("-i") for word in arguments)):
            for before, word in zip(["", *arguments], arguments, strict=False):
                if ">" not in before:
                    yield posixpath.join(folder, word)


def _without_prose(script: str) -> str:
    """Without comments and here-documents, whose mentions read nothing and whose apostrophes open no quote."""
    return _WORDS_AND_PROSE.sub(
        lambda found: found["rest"] if found["end"] else "" if found["comment"] else found[0], script
    )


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


# MERGED FROM core.preload: Results of `preload=True` go under a model name of their own, so that nothing mixes them with normal ones.


# Stored replies hold these words, and are known by them when they are graded again.
PRELOAD_NOTE = "The skill was loaded for the agent (preload=True)."

_SUFFIX = "+preload"


def with_preload_suffix(model: str) -> str:
    return model + _SUFFIX


def is_preloaded(model: str) -> bool:
    return model.endswith(_SUFFIX)


def without_preload_suffix(model: str) -> str:
    """The harness's own name for the model."""
    return model.removesuffix(_SUFFIX)
