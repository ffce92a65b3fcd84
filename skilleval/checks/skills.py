"""Each skill by itself."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from attrs import evolve

from skilleval.checks.body import check_body
from skilleval.checks.front_matter import check_front_matter
from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding, unreadable
from skilleval.reading.decoding import read_text
from skilleval.reading.skill_file import SkillFile, read_skill_file, skill_file

SPECIFICATION_RULES = frozenset(
    (
        *("encoding", "front-matter-late", "front-matter-unquoted", "unknown-keys"),
        *("name-missing", "name-too-long", "name-format", "name-differs", "description-too-long"),
        *("compatibility-format", "compatibility-too-long"),
    )
)
"""The warnings about a SKILL.md that `strict` makes errors."""


def check_skills(folders: Iterable[Path], *, strict: bool) -> tuple[list[SkillFile], list[Finding]]:
    """Those that could be read, and the problems of each by itself."""
    files, findings = [], []
    for folder in folders:
        try:
            files.append(read_skill_file(folder))
        except LoadError as error:
            findings.append(unreadable(error))
            if path := skill_file(folder):
                with suppress(LoadError):  # Broken front matter leaves a body that can be read.
                    findings += check_body(path, read_text(path)[0])
        else:
            findings += _check(files[-1], strict=strict)
    return files, findings


def _check(file: SkillFile, *, strict: bool) -> list[Finding]:
    findings = [*file.findings, *check_front_matter(file, strict=strict), *check_body(file.path, file.text)]
    if file.path.name != "SKILL.md":
        message = "Where names heed case, agents won't find this file. Rename it to SKILL.md."
        refused = strict and file.path.name != "skill.md"  # The reference validator allows this one other spelling.
        findings.append(Finding(file.path, None, "skill-file-name", "error" if refused else "warning", message))
    if strict:
        return [evolve(found, severity="error") if found.rule in SPECIFICATION_RULES else found for found in findings]
    return findings
