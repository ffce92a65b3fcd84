"""Find the skills whose descriptions an agent did not show to its model, from the list of skills that it sent."""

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
    for skill in skills:
        names = "|".join(map(re.escape, (skill.name, skill.folder_name)))
        entry = re.search(rf"^- (?:{names})(?:: (.*)|:?)$", listing, re.MULTILINE)
        if entry is None:
            causes[skill.name] = (
                why_absent(skill) or "the agent did not list it. Check its front matter and the settings"
            )
            continue
        description, shown = _letters(skill.description), _CUT_MARK.sub("", entry[1] or "").strip()
        # A description may continue on further lines.
        if not description or (shown and _letters(listing[entry.start(1) :][: 2 * max_length]).startswith(description)):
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


def front_matter(skill: Skill) -> Json:
    """Return the fields of a skill's front matter, or an empty mapping if it can't be read."""
    try:
        front = read_skill_file(skill.path).front
    except LoadError:
        return {}
    return front.data if front and isinstance(front.data, dict) else {}


def _letters(text: str) -> str:
    """Keep only letters and digits, since each agent changes white space and punctuation in its own way."""
    return re.sub(r"[\W_]+", "", html.unescape(html.unescape(text)))
