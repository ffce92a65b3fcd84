"""A proposed fix, and how it fared."""

from collections.abc import Iterable, Iterator, Mapping

from attrs import frozen

from skilleval.core.case_result import CaseResult
from skilleval.core.results import Results
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status
from skilleval.harnesses.base import Harness
from skilleval.improve.display import points
from skilleval.improve.proposal import Proposal
from skilleval.reports.blocks import Block, Heading, Table
from skilleval.reports.figures import tally
from skilleval.reports.wording import rate


@frozen(kw_only=True, repr=False, eq=False)
class Fix(Proposal):
    """A model's `diagnosis` and change, as a `diff` and as the new `texts` by their target's name.

    `before` and `after` are the results without and with the change, and `None` where it did not get that far.
    `reasons` say why it is rejected, `notes` what else to look at, and `usage` is all that was spent.
    """

    diagnosis: str
    texts: Mapping[str, str]
    before: Results | None
    after: Results | None
    _harnesses: tuple[Harness, ...]

    def apply(self) -> Harness | list[Harness]:
        """Write the changed files, and return the harness (a list for several) with any new system prompt or tool.

        Raises `ApplyError`, and changes nothing, if the fix is rejected or the skill's files were edited since.
        """
        self._write()
        return self._harnesses[0] if len(self._harnesses) == 1 else list(self._harnesses)

    def _blocks(self) -> list[Block]:
        diagnosis = points("The model's diagnosis", *filter(str.strip, self.diagnosis.split("\n")))
        return [Heading(f"Fix for {self.suite}: {self._outcome}"), *diagnosis, *self._grids(), *self._closing()]

    def _grids(self) -> Iterator[Table]:
        pairs = paired(self.before, self.after) if self.before else []
        for model in dict.fromkeys(old.model for old, _ in pairs):
            own = [(old, new) for old, new in pairs if old.model == model]
            rows = tuple((old.id, passes(old.trials), passes(new.trials), _change(old, new)) for old, new in own)
            totals = (passes(trial for case in side for trial in case.trials) for side in zip(*own, strict=True))
            yield Table((model, "before", "after", ""), rows, ("all trials", *totals, ""), numeric=(1, 2))


def paired(before: Results, after: Results | None) -> list[tuple[CaseResult, CaseResult]]:
    """Each case's two results. One that was not run again has no trials the second time."""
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


def weigh(before: Results, after: Results, wanted: Iterable[tuple[str, str]]) -> tuple[list[str], list[str]]:
    """The reasons against a change, and notes on it. It is meant to fix the `wanted` models and cases."""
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
