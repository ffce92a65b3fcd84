"""`Fix`: a proposed fix, and the comparison of the results before and after it."""

from collections.abc import Iterable, Iterator, Mapping

from attrs import frozen

from skilleval.core.case_result import CaseResult
from skilleval.core.results import Results
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status
from skilleval.harnesses.base import Harness
from skilleval.improve.display import bullet_section
from skilleval.improve.proposal import Proposal
from skilleval.reports.blocks import Block, Heading, Table
from skilleval.reports.figures import tally
from skilleval.reports.wording import rate


@frozen(kw_only=True, repr=False, eq=False)
class Fix(Proposal):
    """A change that a model proposed for failing cases, and how it did. It prints as a report.

    Attributes:
        suite: The suite's name.
        diagnosis: The cause of the failures, in the model's words.
        diff: The change, as a unified diff.
        texts: The new text of each changed target, by its name.
        before: The results without the change, or `None` if the job stopped earlier.
        after: The results with it, or `None`.
        reasons: Why it is rejected. There are none if it is `accepted`.
        notes: What else to look at before applying it.
        usage: All that the job spent.
    """

    diagnosis: str
    texts: Mapping[str, str]
    before: Results | None
    after: Results | None
    _harnesses: tuple[Harness, ...]

    def apply(self) -> Harness | list[Harness]:
        """Write the changed files.

        Returns:
            The harness with any new system prompt or tool description, or a list if there are several.

        Raises:
            ApplyError: If the fix is rejected, or the skill's files were edited since. No file has changed then.
        """
        self._write()
        return self._harnesses[0] if len(self._harnesses) == 1 else list(self._harnesses)

    def _blocks(self) -> list[Block]:
        diagnosis = bullet_section("The model's diagnosis", *filter(str.strip, self.diagnosis.split("\n")))
        return [Heading(f"Fix for {self.suite}: {self._outcome}"), *diagnosis, *self._tables(), *self._closing_blocks()]

    def _tables(self) -> Iterator[Table]:
        pairs = paired(self.before, self.after) if self.before else []
        for model in dict.fromkeys(old.model for old, _ in pairs):
            own = [(old, new) for old, new in pairs if old.model == model]
            rows = tuple((old.id, passes(old.trials), passes(new.trials), _change(old, new)) for old, new in own)
            totals = (passes(trial for case in side for trial in case.trials) for side in zip(*own, strict=True))
            yield Table((model, "before", "after", ""), rows, ("all trials", *totals, ""), numeric=(1, 2))


def paired(before: Results, after: Results | None) -> list[tuple[CaseResult, CaseResult]]:
    """Pair each case's results before and after. A case that was not run again has no trials in the second."""
    later = {(case.model, case.id): case for case in (after.cases if after else ())}
    return [
        (case, later.get((case.model, case.id)) or CaseResult(suite=case.suite, id=case.id, model=case.model))
        for case in before.cases
    ]


def passes(trials: Iterable[Trial]) -> str:
    return rate(tally(trial.status for trial in trials))


def _change(old: CaseResult, new: CaseResult) -> str:
    words = {(Status.FAIL, Status.PASS): "fixed", (Status.PASS, Status.FAIL): "broken"}
    return (words | {(Status.FAIL, Status.FAIL): "still fails"}).get((old.status, new.status), "")


def compare_results(before: Results, after: Results, wanted: Iterable[tuple[str, str]]) -> tuple[list[str], list[str]]:
    """Return the reasons to reject a change, and notes. `wanted` are the (model, case) pairs that it should fix."""
    reasons, notes, fixed, wanted = [], [], False, set(wanted)
    for old, new in paired(before, after):
        where = f'case "{old.id}" on {old.model}: {passes(old.trials)} passed before, {passes(new.trials)} after.'
        if old.status is Status.PASS and new.status is not Status.PASS:
            reasons.append(f"It breaks {where}")
        elif (new.pass_rate or 0) < (old.pass_rate or 0):
            notes.append(f"It may harm {where}")
        elif (new.score or 0) < (old.score or 0) - 1e-9:
            notes.append(
                f'It lowers the score of case "{old.id}" on {old.model}: {old.score:.2f} to {new.score or 0:.2f}.'
            )
        elif old.status is Status.SKIP:
            notes.append(f'Nothing was graded in case "{old.id}" on {old.model}, so harm to it would not show.')
        if (old.model, old.id) in wanted and old.status is Status.FAIL and new.status is Status.PASS:
            fixed = True
            if old.pass_rate or new.pass_rate != 1 or len(new.trials) < 3:
                notes.append(f"So small a gain may be chance, in {where}")
    return reasons if fixed else [*reasons, "It does not help: no case that it was meant to fix passes now."], notes
