"""Skills that are installed together."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from skilleval.core.finding import Finding
from skilleval.core.text import excerpt
from skilleval.reading.skill_file import SkillFile

# Characters of names and descriptions that each lists in full, and where it cuts one description.
LISTING_BUDGETS = (("Claude Code on Haiku", 8_000, 1_536), ("Codex", 21_000, 1_024), ("Claude Code", 30_000, 1_536))


def check_collections(files: Iterable[SkillFile], plugins: Sequence[Path]) -> Iterator[Finding]:
    """A plugin's skills are one collection, and so are those of one agent's own folder, and all the rest."""
    groups: dict[str, list[SkillFile]] = defaultdict(list)
    named: dict[str, list[SkillFile]] = defaultdict(list)
    roots = sorted((f"{plugin}/" for plugin in plugins), key=len, reverse=True)
    for file in sorted(files, key=lambda file: (len(file.path.parts), str(file.path))):
        path = str(file.path)
        root = next((root for root in roots if path.startswith(root)), "")
        hidden = path.rfind("/.", len(root) - 1 if root else 0)
        namesakes = named[file.skill.name]
        # The same file in each agent's folder is one skill.
        if namesakes and all(other.text != file.text for other in namesakes):
            message = f"{namesakes[0].path} is named {excerpt(file.skill.name, 80)} too, so one may hide the other."
            yield Finding(file.path, _line(file, "name"), "repeated-name", "warning", f"{message} Rename one skill.")
        namesakes.append(file)
        groups[path[: path.find("/", hidden + 1)] if hidden >= 0 else root].append(file)
    for group in groups.values():
        yield from _budget(group)


def _budget(files: list[SkillFile]) -> Iterator[Finding]:
    listed = {file.skill.name: file for file in reversed(files) if not _is_unlisted(file)}.values()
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
