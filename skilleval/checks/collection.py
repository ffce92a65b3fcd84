"""Skills that are installed together."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from skilleval.checks.quoting import quoted
from skilleval.core.finding import Finding
from skilleval.reading.skill_file import SkillFile

# Characters of names and descriptions that each lists in full, and where it cuts one description.
LISTING_BUDGETS = (("Claude Code on Haiku", 8_000, 1_536), ("Codex", 21_000, 1_024), ("Claude Code", 30_000, 1_536))


def check_collections(files: Iterable[SkillFile], plugins: Iterable[Path]) -> Iterator[Finding]:
    """Each agent's own folder, such as `.claude/`, stands apart: a repository may keep a copy of a skill in each."""
    roots = {str(plugin) for plugin in plugins}
    installed: dict[tuple[str | None, str | None], list[SkillFile]] = defaultdict(list)
    named: dict[tuple[str | None, str], SkillFile] = {}
    for file in sorted(files, key=lambda file: (len(file.path.parts), str(file.path))):
        around = list(_upward(str(file.skill.path)))
        agent = next((folder for folder in around if os.path.basename(folder).startswith(".")), None)
        installed[agent, next((folder for folder in around if folder in roots), None)].append(file)
        if (first := named.setdefault((agent, file.skill.name), file)) is not file:
            message = f"{first.path} is named {quoted(file.skill.name)} too, so one may hide the other. Rename one."
            yield Finding(file.path, _line(file, "name"), "repeated-name", "warning", message)
    for together in installed.values():
        yield from _budget(together)


def _upward(folder: str) -> Iterator[str]:
    while folder != (parent := os.path.dirname(folder)):
        yield folder
        folder = parent


def _budget(files: list[SkillFile]) -> Iterator[Finding]:
    listed = [file for file in files if not _is_unlisted(file)]
    passed = []
    for agent, budget, cut in LISTING_BUDGETS:
        total = sum(len(f"- {file.skill.name}: {file.skill.description[:cut]}\n") for file in listed)
        if total > budget:
            passed.append(f"{agent} ({total:,} of about {budget:,})")
    if passed:
        longest = max(listed, key=lambda file: len(file.skill.description))
        message = (
            f"Installed together, these {len(listed):,} skills take more characters to list than there is room for in "
            f"{', '.join(passed)}, so descriptions are cut or left out. Shorten them, starting with this longest one, "
            "or split the skills into plugins."
        )
        yield Finding(longest.path, _line(longest, "description"), "listing-budget", "warning", message)


def _is_unlisted(file: SkillFile) -> bool:
    fields = file.front.data if file.front else None
    return str((fields or {}).get("disable-model-invocation")).lower() == "true"


def _line(file: SkillFile, key: str) -> int | None:
    return file.front.lines().get((key,)) if file.front else None
