"""Checks of skills: the front matter and body of each SKILL.md, and skills that are installed together.

The rules come from the Agent Skills specification, and from what the agents read.
"""

import difflib
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from attrs import evolve

from skilleval.checks.trials import check_references
from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding, unreadable
from skilleval.core.text import listing, quoted
from skilleval.harnesses.cli import skill_listing
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Document, Value
from skilleval.reading.links import relative_links
from skilleval.reading.skill_file import SkillFile, read_skill_file, skill_file, split_front_matter
from skilleval.reading.tree import Bare

_SPECIFICATION_RULES = frozenset(
    (
        *("encoding", "front-matter-late", "front-matter-unquoted", "unknown-keys"),
        *("name-missing", "name-too-long", "name-format", "name-differs", "description-too-long"),
        *("compatibility-format", "compatibility-too-long"),
    )
)
"""The warnings about a SKILL.md that `strict` makes errors."""

_MAX_NAME, MAX_DESCRIPTION, _MAX_COMPATIBILITY = 64, 1024, 500
_SPECIFIED_KEYS = ("name", "description", "license", "compatibility", "metadata", "allowed-tools")
_AGENT_KEYS = (
    *("agent", "argument-hint", "arguments", "background", "context", "disable-model-invocation", "disallowed-tools"),
    *("effort", "hooks", "model", "paths", "shell", "user-invocable", "version", "when_to_use"),
)

_MAX_LINES = 500

# For each agent: how many characters of names and descriptions it lists, and the length at which it cuts a description.
_LISTING_BUDGETS = (
    ("Claude Code on models up to 4.6", skill_listing.CLAUDE_SMALL_BUDGET, skill_listing.CLAUDE_DESCRIPTION_CHARS),
    ("Codex", skill_listing.CODEX_BUDGET, skill_listing.CODEX_DESCRIPTION_CHARS),
    ("Claude Code on later models", skill_listing.CLAUDE_BUDGET, skill_listing.CLAUDE_DESCRIPTION_CHARS),
)

_DESCRIPTION_LINES = re.compile(r"^description:.*(?:\n++[ \t].*)*+", re.MULTILINE)
_COMMENT = re.compile(r"[ \t]#.*")


def check_skills(folders: Iterable[Path], *, strict: bool) -> tuple[list[SkillFile], list[Finding]]:
    """Check each skill by itself. Returns the files that could be read, and all findings."""
    files, findings = [], []
    for folder in folders:
        try:
            files.append(read_skill_file(folder))
        except LoadError as error:
            findings.append(unreadable(error))
            if path := skill_file(folder):
                with suppress(LoadError):  # Broken front matter leaves a body that can be read.
                    findings += _check_body(path, read_text(path)[0])
        else:
            findings += _check_skill(files[-1], strict=strict)
    return files, findings


def _check_skill(file: SkillFile, *, strict: bool) -> list[Finding]:
    findings = [*file.findings, *_check_front_matter(file, strict=strict), *_check_body(file.path, file.text)]
    findings += check_references(file)
    if file.path.name != "SKILL.md":
        message = "Where file names are case-sensitive, agents won't find this file. Rename it to SKILL.md."
        refused = strict and file.path.name != "skill.md"  # The reference validator allows this one other spelling.
        findings.append(Finding(file.path, None, "skill-file-name", "error" if refused else "warning", message))
    if strict:
        return [evolve(found, severity="error") if found.rule in _SPECIFICATION_RULES else found for found in findings]
    return findings


def _check_front_matter(file: SkillFile, *, strict: bool) -> Iterator[Finding]:
    if file.front is None:
        return
    document = Document(file.path, file.front)
    fields: dict[str, Any] = file.front.data or {}
    root = document.root
    if not file.text.startswith("---"):
        message = 'Agents may miss front matter that is not at the very start. Remove what is before the first "---".'
        yield Finding(file.path, 1, "front-matter-late", "warning", message)
    for key, line in file.front.repeated:
        message = f"The key {quoted(key)} is repeated, and its earlier value is lost. Keep one, or join the two."
        yield Finding(file.path, line, "repeated-key", "error", message)
    _check_name(root["name"], file.skill.path.name)
    _check_description(root["description"], file)
    _check_compatibility(root["compatibility"])
    _check_keys(root, fields, _SPECIFIED_KEYS if strict else _SPECIFIED_KEYS + _AGENT_KEYS)
    yield from document.findings


def _check_name(value: Value, folder: str) -> None:
    if not (value and isinstance(value.data, str)):
        value.report("name-missing", "warning", f'The skill has no name. Add "name: {folder}".')
        return
    # macOS stores the accents in a folder's name as separate characters.
    name, folder = (unicodedata.normalize("NFKC", text) for text in (value.data.strip(), folder))
    if len(name) > _MAX_NAME:
        value.report("name-too-long", "warning", f"The name has {len(name):,} characters. Shorten it to {_MAX_NAME}.")
    if not _is_skill_name(name):
        example = "-".join(re.findall(r"[^\W_]+", name.lower()))[:_MAX_NAME].rstrip("-") or "my-skill"
        message = f"The name {quoted(name)} must be lower-case letters, digits and single inner hyphens."
        value.report("name-format", "warning", f'{message} Write "{example}".')
    if name != folder:
        message = f'The name {quoted(name)} is not that of its folder, "{folder}", and agents differ on which counts.'
        value.report("name-differs", "warning", f"{message} Rename one of them.")


def _is_skill_name(name: str) -> bool:
    return name == name.lower() and all(word.isalnum() for word in name.split("-"))


def _check_description(value: Value, file: SkillFile) -> None:
    written = _DESCRIPTION_LINES.search(file.text, 0, file.body_start)
    # Only the last line of an unquoted value can hold a comment.
    last_line = written[0].partition("\n")[0] if written else ""
    if written and isinstance(value.data, Bare):
        last_line = next(line for line in reversed(written[0].split("\n")) if not line.lstrip().startswith("#"))
    comment = _COMMENT.search(last_line) if isinstance(value.data, Bare | None) else None
    lost = f"YAML reads {quoted(comment[0])} as a comment, so no agent sees it." if comment else ""
    if not (value and isinstance(value.data, str)):
        hint = f"{lost} Put it in quotes." if lost else 'Add "description:" with what it does and when to use it.'
        value.report("description-missing", "error", f"The skill has no description to be chosen by. {hint}")
    elif lost:
        value.report("description-cut", "warning", f"{lost} Put the description in quotes.")
    if isinstance(value.data, str) and len(value.data) > MAX_DESCRIPTION:
        message = f"The description has {len(value.data):,} characters, and agents may cut it."
        value.report("description-too-long", "warning", f"{message} Shorten it to {MAX_DESCRIPTION:,}.")


def _check_compatibility(value: Value) -> None:
    if not isinstance(value.data, str | None):
        value.report("compatibility-format", "warning", '"compatibility" is not text. Write it as one sentence.')
    elif value.data and len(value.data) > _MAX_COMPATIBILITY:
        message = f'"compatibility" has {len(value.data):,} characters. Shorten it to {_MAX_COMPATIBILITY}.'
        value.report("compatibility-too-long", "warning", message)


def _check_keys(root: Value, fields: dict[str, Any], allowed: tuple[str, ...]) -> None:
    if not (unknown := [key for key in fields if key not in allowed]):
        return
    hint = 'Move them under "metadata:".'
    for key in unknown[:10]:
        if key not in _AGENT_KEYS and (close := difflib.get_close_matches(key[:60].lower(), allowed, 1, 0.85)):
            hint = f'Write "{close[0]}" for {quoted(key)}, and move any others under "metadata:".'
    names = listing(quoted(key) for key in unknown)
    root[unknown[0]].report("unknown-keys", "warning", f"The specification has no such keys: {names}. {hint}")


def _check_body(file: Path, text: str) -> Iterator[Finding]:
    """Check the length of a skill's instructions, and that their relative links lead to files."""
    _, body = split_front_matter(text)
    first_line = text.count("\n", 0, len(text) - len(body)) + 1
    if (length := body.strip().count("\n") + 1) > _MAX_LINES:
        message = f"The body has {length:,} lines. Keep it to {_MAX_LINES}, and move details to files that it links to."
        yield Finding(file, first_line, "body-too-long", "warning", message)
    for link_path, line in relative_links(body, first_line).items():
        if not any(os.path.exists(os.path.join(file.parent, name)) for name in (link_path, unquote(link_path))):
            message = f"The link to {quoted(link_path)} leads nowhere. Add the file, or give its path from SKILL.md."
            yield Finding(file, line, "broken-link", "warning", message)


def check_collections(files: Iterable[SkillFile], plugins: Iterable[Path]) -> Iterator[Finding]:
    """Check skills that are installed together for repeated names and for the total length of their descriptions.

    Each agent's own folder, such as `.claude/`, is checked separately: a repository may keep a copy of a skill in each.
    """
    roots = {str(plugin) for plugin in plugins}
    installed: dict[tuple[str | None, str | None], list[SkillFile]] = defaultdict(list)
    by_name: dict[tuple[str | None, str], SkillFile] = {}
    for file in sorted(files, key=lambda file: (len(file.path.parts), str(file.path))):
        folders = list(_self_and_parents(str(file.skill.path)))
        agent = next((folder for folder in folders if os.path.basename(folder).startswith(".")), None)
        installed[agent, next((folder for folder in folders if folder in roots), None)].append(file)
        if (first := by_name.setdefault((agent, file.skill.name), file)) is not file:
            message = f"{first.path} is named {quoted(file.skill.name)} too, so one may hide the other. Rename one."
            yield Finding(file.path, _line(file, "name"), "repeated-name", "warning", message)
    for together in installed.values():
        yield from _check_listing_budget(together)


def _self_and_parents(folder: str) -> Iterator[str]:
    while folder != (parent := os.path.dirname(folder)):
        yield folder
        folder = parent


def _check_listing_budget(files: list[SkillFile]) -> Iterator[Finding]:
    listed = [file for file in files if not file.is_user_only]
    exceeded = []
    for agent, budget, cut in _LISTING_BUDGETS:
        total = skill_listing.listed_length((file.skill for file in listed), cut)
        if total > budget:
            exceeded.append(f"{agent} ({total:,} of about {budget:,})")
    if exceeded:
        longest = max(listed, key=lambda file: len(file.skill.description))
        message = (
            f"Installed together, these {len(listed):,} skills take more characters to list than there is room for in "
            f"{', '.join(exceeded)}, so descriptions are cut or left out. Shorten them, starting with this longest "
            "one, or split the skills into plugins."
        )
        yield Finding(longest.path, _line(longest, "description"), "listing-budget", "warning", message)


def _line(file: SkillFile, key: str) -> int | None:
    return file.front.lines().get((key,)) if file.front else None
