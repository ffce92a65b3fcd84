"""What an agent shows its model of the skills: how much fits, and which descriptions were left out of the list."""

import html
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from skilleval.core.skill import Skill
from skilleval.harnesses.cli.events import Event, Listed, Noted

OVER_BUDGET = "the agent's budget for its list of skills left only the name"

CLAUDE_DESCRIPTION_CHARS, CODEX_DESCRIPTION_CHARS = 1_536, 1_024
CLAUDE_SMALL_BUDGET, CLAUDE_BUDGET, CODEX_BUDGET = 8_000, 30_000, 21_000
"""The characters that a list of skills may have: in Claude Code with 200,000 tokens or a million, and in Codex."""

# A plugin's skill is listed as `plugin:folder`, and then its own name in brackets if that differs.
_ENTRY = re.compile(r"^- (\S.*?)(?: \(\S+:\S+\))?(?:: (.*)|:?)$", re.MULTILINE)
_CUT_MARK = re.compile(r"(?:\.\.\.|…)$")


def listed_length(skills: Iterable[Skill], max_length: int) -> int:
    """The characters that these skills take in the list of an agent that cuts descriptions at `max_length`."""
    return sum(len(f"- {skill.name}: {skill.description[:max_length]}\n") for skill in skills)


def check_listing(
    listing: str,
    skills: Sequence[Skill],
    *,
    max_length: int,
    why_absent: Callable[[Skill], str | None],
    why_name_only: str = OVER_BUDGET,
) -> Iterator[Event]:
    """Compare the list that the model was sent with `skills`, and yield a `Listed` event.

    Args:
        listing: Lines of `- name: description`.
        skills: The skills that are installed.
        max_length: The number of characters at which the agent cuts a description.
        why_absent: Returns the reason why this agent would not list a skill, if it knows one.
        why_name_only: The reason to give for a skill that is listed without a description.
    """
    if not re.search(r"^- \S", listing, re.MULTILINE):
        # Another version may keep its list elsewhere, so only a cause in the skill itself is certain.
        certain = {skill.name: cause for skill in skills if (cause := why_absent(skill))}
        if len(certain) < len(skills):
            yield Noted("The agent's session file has no list of skills, so the model may not have been shown them.")
        yield Listed(certain)
        return
    causes = {}
    entries = {found[1]: found for found in _ENTRY.finditer(listing)}
    in_plugins = {name.partition(":")[2]: found for name, found in entries.items()}
    for skill in skills:
        entry = entries.get(skill.name) or entries.get(skill.folder_name)
        entry = entry or in_plugins.get(skill.path.name) or in_plugins.get(skill.name)
        if entry is None:
            causes[skill.name] = (
                why_absent(skill) or "the agent did not list it. Check its front matter and the settings"
            )
            continue
        description, shown = _letters(skill.description), _CUT_MARK.sub("", entry[2] or "").strip()
        # A description may continue on further lines.
        if not description or (
            shown and _letters(listing[entry.start(2) : entry.start(2) + 2 * max_length]).startswith(description)
        ):
            continue
        if not shown:
            causes[skill.name] = why_name_only
        elif len(shown) >= max_length - 4:
            causes[skill.name] = f"the agent cut the description at {max_length:,} characters"
        elif description.startswith(_letters(shown)):
            causes[skill.name] = f"the agent's budget for its list of skills cut it to {len(shown):,} characters"
        else:
            causes[skill.name] = "the agent read another description from the front matter. Check its YAML"
    yield Listed(causes)


def _letters(text: str) -> str:
    """Keep only letters and digits, since each agent changes white space and punctuation in its own way."""
    return re.sub(r"[\W_]+", "", html.unescape(html.unescape(text)))
