"""Which skills' descriptions an agent kept from its model, told from the list that it sent."""

import html
import re
from collections.abc import Callable, Iterator, Sequence

from skilleval.core.errors import LoadError
from skilleval.core.skill import Skill
from skilleval.harnesses.cli.events import Event, Json, Listed, Noted
from skilleval.reading.skill_file import read_skill_file

OVER_BUDGET = "the agent's budget for its list of skills left only the name"

_CUT_MARK = re.compile(r"(?:\.\.\.|…)$")


def check_listing(
    listing: str,
    skills: Sequence[Skill],
    *,
    longest: int,
    why_absent: Callable[[Skill], str | None],
    why_bare: str = OVER_BUDGET,
) -> Iterator[Event]:
    """`listing` has lines of `- name: description`. The agent cuts any one description at `longest` characters."""
    if not re.search(r"^- \S", listing, re.MULTILINE):
        # Another version may keep its list elsewhere, so only a cause in the skill itself is sure.
        known = {skill.name: cause for skill in skills if (cause := why_absent(skill))}
        if len(known) < len(skills):
            yield Noted("The agent's session file has no list of skills, so the model may not have been shown them.")
        yield Listed(known)
        return
    causes = {}
    for skill in skills:
        names = "|".join(map(re.escape, (skill.name, skill.folder_name)))
        entry = re.search(rf"^- (?:{names})(?:: (.*)|:?)$", listing, re.MULTILINE)
        if entry is None:
            causes[skill.name] = (
                why_absent(skill) or "the agent did not list it. Check its front matter and the settings"
            )
            continue
        whole, shown = _letters(skill.description), _CUT_MARK.sub("", entry[1] or "").strip()
        # A description may go on over further lines.
        if not whole or (shown and _letters(listing[entry.start(1) :][: 2 * longest]).startswith(whole)):
            continue
        if not shown:
            causes[skill.name] = why_bare
        elif len(shown) >= longest - 4:
            causes[skill.name] = f"the agent cut the description at {longest:,} characters"
        elif whole.startswith(_letters(shown)):
            causes[skill.name] = f"the agent's budget for its list of skills cut it to {len(shown):,} characters"
        else:
            causes[skill.name] = "the agent read another description from the front matter. Check its YAML"
    yield Listed(causes)


def front_matter(skill: Skill) -> Json:
    """Its fields, or none if it can't be read."""
    try:
        front = read_skill_file(skill.path).front
    except LoadError:
        return {}
    return front.data if front and isinstance(front.data, dict) else {}


def _letters(text: str) -> str:
    """Agents fold white space and escape punctuation, each in its own way."""
    return re.sub(r"[\W_]+", "", html.unescape(html.unescape(text)))
