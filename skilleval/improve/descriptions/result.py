"""`Rewrite`: a proposed description, and the comparison of the results before and after it."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from attrs import frozen

from skilleval.core.results import Results
from skilleval.core.skill import Skill
from skilleval.core.suite import Trigger
from skilleval.core.text import excerpt, listing
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.verdict import Status
from skilleval.improve.display import bullet_section
from skilleval.improve.proposal import Proposal
from skilleval.reading.skill_file import load_skill
from skilleval.reports.blocks import Block, Heading, Table
from skilleval.reports.figures import tally
from skilleval.reports.wording import rate


@frozen
class Candidate:
    """A `description`, with its `results` on the queries that the choice is made on."""

    description: str
    results: Results


@frozen(kw_only=True, repr=False, eq=False)
class Rewrite(Proposal):
    """A description that a model proposed, and how it did. It prints as a report.

    Each of the four results is `None` if the job stopped before it was measured.

    Attributes:
        suite: The suite's name.
        description: The best of the candidates.
        diff: The change to SKILL.md, as a unified diff.
        candidates: Each `description` that was tried, with its `results`. The first is the original.
        held_out: The queries that the model never saw.
        before: The original's results on those.
        after: The new description's results on those.
        neighbours_before: The results of the other skills' queries with the original.
        neighbours_after: The same with the new description.
        reasons: Why it is rejected. There are none if it is `accepted`.
        notes: What else to look at before applying it.
        usage: All that the job spent.
    """

    description: str
    candidates: tuple[Candidate, ...]
    held_out: tuple[Trigger, ...]
    before: Results | None = None
    after: Results | None = None
    neighbours_before: Results | None = None
    neighbours_after: Results | None = None
    _folder: Path

    def apply(self) -> Skill:
        """Write the description into the skill's front matter.

        Returns:
            The skill, read again.

        Raises:
            ApplyError: If the description is rejected, or SKILL.md was edited since. No file has changed then.
        """
        self._write()
        return load_skill(self._folder)

    def _blocks(self) -> list[Block]:
        tried = (
            f"{f'{number}.' if number else 'Original:'} {passes(candidate.results.triggers)}"
            f"{', chosen' * (number > 0 and candidate.description == self.description)}: {candidate.description}"
            for number, candidate in enumerate(self.candidates)
        )
        rows = tuple(self._rows())
        return [
            Heading(f"Description for {self.suite}: {self._outcome}"),
            *bullet_section("Candidates, on the queries that they were written from (which flatters them)", *tried),
            *([Table(("queries passed", "before", "after"), rows, numeric=(1, 2))] if rows else []),
            *self._closing_blocks(),
        ]

    def _rows(self) -> Iterator[tuple[str, str, str]]:
        for (_, model), (old, new) in grouped(self.before, self.after).items():
            yield f"held out, on {model}", passes(old), passes(new)
        for (skill, model), (old, new) in grouped(self.neighbours_before, self.neighbours_after).items():
            yield f"{skill}, on {model}", passes(old), passes(new)


def passes(results: Iterable[TriggerResult]) -> str:
    return rate(tally(result.status for result in results))


def passed(results: Iterable[TriggerResult]) -> int:
    return sum(result.status is Status.PASS for result in results)


_Sides = tuple[list[TriggerResult], list[TriggerResult]]


def grouped(before: Results | None, after: Results | None) -> dict[tuple[str, str], _Sides]:
    """Both versions' results, by skill and model."""
    groups: dict[tuple[str, str], _Sides] = {}
    for side, results in enumerate((before, after)):
        for result in results.triggers if results else ():
            groups.setdefault((result.skill, result.model), ([], []))[side].append(result)
    return groups


def losses(before: Results, after: Results, whose: str) -> tuple[list[str], list[str]]:
    """Find the queries that were lost. They are reasons to reject if a skill passes fewer on a model, or else notes."""
    reasons, notes = [], []
    for (skill, model), (old, new) in grouped(before, after).items():
        kept = {(result.query, result.should_trigger) for result in new if result.status is Status.PASS}
        lost = [r.query for r in old if r.status is Status.PASS and (r.query, r.should_trigger) not in kept]
        which = f"{whose.format(skill)} on {model}"
        named = listing((excerpt(query, 100) for query in lost), 3)
        if passed(new) < passed(old):
            reasons.append(f"It does worse on {which}: {passes(old)} before, {passes(new)} after. It loses {named}.")
        elif lost:
            notes.append(f"Of {which} it loses {named}, and gains as many or more.")
    return reasons, notes
