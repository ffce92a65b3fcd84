"""Checks of what a skill needs in a trial: the files and skills that it refers to, and being listed to the model."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from skilleval.core.case import Case
from skilleval.core.errors import WorkspaceError
from skilleval.core.finding import Finding
from skilleval.core.skill import Install
from skilleval.core.suite import Suite
from skilleval.core.text import listing, quoted
from skilleval.reading.links import prose_lines, relative_links
from skilleval.reading.paths import real_path
from skilleval.reading.plugins import plugin_of
from skilleval.reading.skill_file import SkillFile, skill_file
from skilleval.workspace.search import search
from skilleval.workspace.skills.listing import list_skill
from skilleval.workspace.skills.references import PLUGIN_ROOT, References

TRIAL_RULES = frozenset(
    (
        *("broken-link", "broken-reference", "reference-left-out", "secret-file"),
        *("user-only", "listed-by-paths", "needs-neighbour", "needs-commit"),
    )
)
"""The rules whose findings can change what a trial or a trigger measures."""

_REST = r"(/[\w@+./-]*\w)(?![\w@+./-]*[*<{$\[])"  # A path with a placeholder in it can't be checked.
_FROM_VARIABLE = re.compile(rf"\$\{{?(CLAUDE_PLUGIN_ROOT|CLAUDE_SKILL_DIR)\}}?{_REST}")
_UPWARDS_IN_PROSE = re.compile(rf"(?<![\w./(-])(\.\.{_REST})")
_MENTION = re.compile(
    r"\b(?:use|invoke|call|run|load|follow|apply|activate|requires?)\b[^.\n]{0,40}?"
    r"""(?:(?<![\w-])([\w-]+)[`*"']* skill\b|skill:? [`*"']+(?:[\w-]+:)?([\w-]+)"""
    r"""|(?<![\w/.}])(?:/|[\w-]+:)([\w-]+)(?![\w/-]))""",
    re.IGNORECASE,
)
_NEEDS_COMMIT = re.compile(r"!`[^`|\n]*\bgit (?:log|show|describe|(?:diff|rev-parse)[^`|\n]* HEAD)\b[^`|\n]*`")


def check_references(file: SkillFile) -> Iterator[Finding]:
    """Check that what a skill refers to exists, and can come with it into a trial."""
    folder = real_path(file.skill.path)
    yield from _check_written_paths(file, folder)
    is_repository = os.path.exists(folder / ".git")  # Its own `.env` is then most likely the author's.
    for secret in (each for each in search(folder).secrets if not is_repository or each.name in file.text):
        message = "This may hold secrets, so no trial gets it. Pass what the skill needs of it with the harness's env=."
        yield Finding(secret, None, "secret-file", "warning", message)
    with suppress(OSError, WorkspaceError):
        references = References(folder, list_skill(folder, {str(folder / "node_modules")}), set())
        for route, reason in sorted(references.left_out.items()):
            message = f"The skill refers to {quoted(route)}, which {reason}, so no trial gets it. Move what it needs."
            yield Finding(file.path, _line_of(route, file.text), "reference-left-out", "warning", message)
        for document, link, line in references.broken_links:
            message = f"The link to {quoted(link)} leads nowhere. Add the file, or correct the path."
            yield Finding(document, line, "broken-link", "warning", message)


def _check_written_paths(file: SkillFile, folder: Path) -> Iterator[Finding]:
    """Check the paths that are not links. A skill about writing skills has many examples, so they are one finding."""
    missing, plugin = [], plugin_of(folder) if PLUGIN_ROOT in file.text else None
    for found in _FROM_VARIABLE.finditer(file.text):
        start = plugin if found[1] == PLUGIN_ROOT else folder
        if start is None or not os.path.exists(f"{start}{found[2]}"):
            missing.append(found[0])
    if "../" in file.text:
        written = (found[1] for _, line in prose_lines(file.text) for found in _UPWARDS_IN_PROSE.finditer(line))
        links = relative_links(file.text)
        missing += [path for path in written if path not in links and not os.path.exists(folder / path)]
    if missing:
        lacks_plugin = plugin is None and any(PLUGIN_ROOT in path for path in missing)
        hint = "The skill lies in no plugin. Add a .claude-plugin/plugin.json" if lacks_plugin else "Add the files"
        paths = listing(map(quoted, dict.fromkeys(missing)), 5)
        message = f"These paths lead nowhere: {paths}. {hint}, or correct the paths."
        yield Finding(file.path, _line_of(missing[0], file.text), "broken-reference", "warning", message)


def check_trials(suite: Suite, files: Mapping[Path, SkillFile], install: Install | None) -> Iterator[Finding]:
    """Check that the suite can measure its skills. `files` has their SKILL.md, by folder, where it could be read."""
    for file in (files[skill.path] for skill in suite.skills if skill.path in files):
        fields = (file.front.data if file.front else None) or {}
        if suite.triggers and file.is_user_only:
            message = (
                "With disable-model-invocation, Claude Code and ApiAgent never show the skill to the model, so its "
                "triggers measure nothing there. Remove the triggers, or the key."
            )
            yield Finding(file.path, _line_of("disable-model-invocation", file.text), "user-only", "warning", message)
        if fields.get("paths"):
            message = (
                'With "paths", Claude Code shows the skill to the model only once the agent has used a file that '
                "matches. Triggers have no files, and measure nothing there. Give each case such a file to work on."
            )
            yield Finding(file.path, _line_of("\npaths:", file.text), "listed-by-paths", "warning", message)
        if (command := _NEEDS_COMMIT.search(file.text)) and any(map(_lacks_history, suite.cases)):
            message = (
                f"Claude Code runs {quoted(command[0])} to load the skill, which fails in a repository without "
                "commits. Give each case a set-up that makes one."
            )
            yield Finding(file.path, _line_of(command[0], file.text), "needs-commit", "warning", message)
        if suite.cases and (install or ("plugin" if suite.plugins else "skill")) == "skill":
            yield from _check_mentions(file, suite)


def _lacks_history(case: Case) -> bool:
    return not (case.setup or "." in case.files or any(path.startswith(".git") for path in case.files))


def _check_mentions(file: SkillFile, suite: Suite) -> Iterator[Finding]:
    """A suite that was built in Python may have no neighbours, so the folders beside the skill count too."""
    mentions = {next(filter(None, found.groups())): found[0] for found in _MENTION.finditer(file.text, file.body_start)}
    others = mentions.keys() - {name for skill in suite.skills for name in (skill.name, skill.path.name)}
    known = {skill.name for skill in suite.neighbours} if others else set()
    if names := sorted(name for name in others if name in known or skill_file(file.skill.path.parent / name)):
        message = (
            f"The skill tells the agent to use {listing(names)}, which a trial has only with "
            'install="neighbours" or install="plugin".'
        )
        yield Finding(file.path, _line_of(mentions[names[0]], file.text), "needs-neighbour", "warning", message)


def _line_of(part: str, text: str) -> int | None:
    """The line on which the first occurrence of `part` ends."""
    return text.count("\n", 0, text.index(part) + len(part)) + 1 if part in text else None
