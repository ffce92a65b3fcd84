"""The message that asks for a description, and the reading of its answer."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

from skilleval.checks.skills import MAX_DESCRIPTION
from skilleval.core.skill import Skill
from skilleval.core.text import clean, printable, shorten
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.verdict import Status
from skilleval.improve.proposer import Data, Malformed

_TAG = re.compile(r"</?[A-Za-z][^<>]*>")

_TASK = """\
An AI agent decides whether to open a skill from its name and description alone. Rewrite the description of the skill \
below, so that the agent opens it for the queries that need it and for no others."""

_METHOD = f"""\
Say what the skill does and when to use it, in the third person and in positive wording. Describe kinds of request, \
not single queries: the description will be tested on queries that you have not seen. Claim only what the skill can \
do, and leave the other skills their own requests. Write one paragraph of at most {MAX_DESCRIPTION} characters, with \
no XML tags.

End your answer with one JSON object of this form:

{{"description": "..."}}"""


def description_prompt(
    skill: Skill, body: str, neighbours: Iterable[Skill], results: Sequence[TriggerResult], tried: Iterable[str]
) -> list[str | Data]:
    """`results` are those of `skill.description`, and `tried` the descriptions that did no better."""
    wrong = [result for result in results if result.status is Status.FAIL]
    sections = {
        "The skill's name and present description": [f"{skill.name}: {skill.description}"],
        "Its instructions": [shorten(body, 12_000)],
        "The other skills on offer": [f"{other.name}: {shorten(other.description, 1_100)}" for other in neighbours],
        "Missed: queries that should have opened it": [_line(r) for r in wrong if r.should_trigger],
        "Stolen: queries that opened it and should not have": [_line(r) for r in wrong if not r.should_trigger],
        "Queries that went right, and must stay so": [_line(r) for r in results if r.status is Status.PASS],
        "Descriptions that did no better": list(tried),
    }
    parts: list[str | Data] = [_TASK]
    for title, lines in sections.items():
        if text := "\n".join(dict.fromkeys(lines)):
            parts += f"# {title}", Data(shorten(text, 60_000))
    return [*parts, "# How to answer", _METHOD]


def _line(result: TriggerResult) -> str:
    line = {"query": shorten(result.query, 2_000), "should_open": result.should_trigger, "opened": [*result.activated]}
    return json.dumps(line, ensure_ascii=False)


def read_description(answer: dict[str, Any]) -> str:
    """On one line, and within the specification's limits."""
    written = answer["description"]
    if not isinstance(written, str) or not (description := " ".join(clean(written).split())):
        raise Malformed('"description" must be text that is not empty')
    if len(description) > MAX_DESCRIPTION:
        raise Malformed(f"the description has {len(description):,} characters, and the limit is {MAX_DESCRIPTION:,}")
    if _TAG.search(description) or printable(description) != description:
        raise Malformed("the description holds an XML tag or a control character")
    return description
