"""Which skills' descriptions an agent kept from its model, told from the list that it sent."""

import html
import re
from collections.abc import Callable, Sequence

from skilleval.core.skill import Skill

_CUT_MARK = re.compile(r"(?:\.\.\.|…)$")


def unlisted(
    listing: str, skills: Sequence[Skill], *, longest: int, why_absent: Callable[[Skill], str]
) -> dict[str, str]:
    """`listing` has lines of `- name: description`. The agent cuts any one description at `longest` characters."""
    causes = {}
    for skill in skills:
        names = "|".join(map(re.escape, (skill.name, skill.folder_name)))
        entry = re.search(rf"^- (?:{names})(?:: (.*)|:?)$", listing, re.MULTILINE)
        if entry is None:
            causes[skill.name] = why_absent(skill)
            continue
        whole, shown = _letters(skill.description), _CUT_MARK.sub("", entry[1] or "").strip()
        # A description may go on over further lines.
        if not whole or (shown and _letters(listing[entry.start(1) :][: 2 * longest]).startswith(whole)):
            continue
        if not shown:
            causes[skill.name] = "the agent's budget for its list of skills left only the name"
        elif len(shown) >= longest - 4:
            causes[skill.name] = f"the agent cut the description at {longest:,} characters"
        elif whole.startswith(_letters(shown)):
            causes[skill.name] = f"the agent's budget for its list of skills cut it to {len(shown):,} characters"
        else:
            causes[skill.name] = "the agent read another description from the front matter. Check its YAML"
    return causes


def _letters(text: str) -> str:
    """Agents fold white space and escape punctuation, each in its own way."""
    return re.sub(r"[\W_]+", "", html.unescape(html.unescape(text)))
