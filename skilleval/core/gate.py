"""Whether results are good enough to merge. docs/ci.md has the rules."""

from collections.abc import Iterable, Sequence
from typing import Literal

from attrs import frozen

from skilleval.core import gate_rules
from skilleval.core.comparison import by_place
from skilleval.core.errors import ArgumentError
from skilleval.core.finding import Finding
from skilleval.core.gate_rules import Remark
from skilleval.core.lift import require_min_lift
from skilleval.core.results import Results, require_results
from skilleval.core.text import counted, printable
from skilleval.core.verdict import Status


@frozen(kw_only=True, repr=False)
class Decision:
    """What `gate` found. It is true if it passed.

    `exit_code` is 0, 1 (below the bar) or 2 (could not tell). `reasons` say why it is not 0, and `notes` what else a
    reader should know, such as errors that changed nothing.
    """

    exit_code: Literal[0, 1, 2]
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether `exit_code` is 0."""
        return self.exit_code == 0

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Decision: {outcome(self)[1]}, {counted(len(self.reasons), 'reason')}>"

    def __str__(self) -> str:
        status, said = outcome(self)
        points = (*self.reasons, *(f"Note: {note}" for note in self.notes))
        return "\n- ".join((f"Gate {status.upper()}: {said}", *points))

    def _repr_html_(self) -> str:
        from skilleval.reports.displays import show_decision

        return show_decision(self)


def outcome(decision: Decision) -> tuple[Status, str]:
    status, said = ((Status.PASS, "passed"), (Status.FAIL, "below the bar"), (Status.ERROR, "could not tell"))[
        decision.exit_code
    ]
    return status, f"{said} (exit code {decision.exit_code})"


def gate(
    results: Results | Sequence[Finding],
    *,
    min_pass_rate: float = 0.66,
    min_trigger_score: float = 0.5,
    min_lift: float | None = None,
    previous: Results | None = None,
    allow_missing: bool = False,
    allow_stale: bool = False,
) -> Decision:
    """Hold each suite on each model to the same bar.

    The pass rate is the share of graded trials with the skill that passed, and the trigger score that of queries. The
    low end of the lift's interval must lie above `min_lift`, so 0 asks for `helps`. Nothing that passed in `previous`
    may fail now, unless it was edited. One failed `"always"` case or one error among the findings fails the gate.
    Errors that could have changed an answer, nothing graded, and partial, missing or stale results give exit code 2.

    Given findings, as `check()` returns them, it judges those alone.
    """
    _require_share("min_pass_rate", min_pass_rate)
    _require_share("min_trigger_score", min_trigger_score)
    if min_lift is not None:
        require_min_lift(min_lift)
    if previous is not None:
        require_results(previous, "previous")
    if isinstance(results, list | tuple) and all(isinstance(finding, Finding) for finding in results):
        if min_lift is not None:
            raise ArgumentError("Findings have no lift. Leave out min_lift, or pass the Results.")
        return _decide(gate_rules.on_findings(results))
    results = require_results(results)
    remarks = [*gate_rules.on_findings(results.findings), *gate_rules.on_missing(results, allow_missing)]
    places, before = by_place(results), by_place(previous or Results())
    if not places and not any(status is Status.FAIL for status, _ in remarks):
        remarks.append((Status.ERROR, "Nothing was graded. To judge the checks alone, use gate(results.findings)"))
    lifted = any(case.baseline for case in results.cases)
    if places and min_lift is not None and not lifted:
        remarks.append(
            (Status.ERROR, "A lift is asked for, and no baseline ran. Run a skill's cases with baseline=True")
        )
    for place, own in places.items():
        found = [
            *gate_rules.on_ungraded(own),
            *gate_rules.on_cases(own.cases, min_pass_rate),
            *gate_rules.on_triggers(own.triggers, min_trigger_score),
        ]
        found += gate_rules.on_stale(own, allow_stale)
        if min_lift is not None and lifted and own.cases:
            found += gate_rules.on_lift(own, min_lift)
        if previous is not None:
            found += gate_rules.on_regressions(own, before.get(place, Results()))
        remarks += [(status, f"{' on '.join(place)}: {text}") for status, text in found]
    return _decide(remarks)


def _require_share(option: str, value: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        raise ArgumentError(f"{option} is a number from 0 to 1, such as 0.8 for 80%, not {value!r}.")


def _decide(remarks: Iterable[Remark]) -> Decision:
    said: dict[Status, list[str]] = {status: [] for status in Status}
    for status, text in remarks:
        said[status].append(printable(text))
    return Decision(
        exit_code=2 if said[Status.ERROR] else 1 if said[Status.FAIL] else 0,
        reasons=(*said[Status.ERROR], *said[Status.FAIL]),
        notes=tuple(said[Status.SKIP]),
    )
