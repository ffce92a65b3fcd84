"""What the parts of `Results`, and a gate's decision, look like as the value of a notebook's cell."""

from collections.abc import Iterator

from skilleval.core.case_result import CaseResult
from skilleval.core.comparison import describe_tally
from skilleval.core.errors import located
from skilleval.core.finding import Finding
from skilleval.core.gate import Decision, describe_decision
from skilleval.core.statistics import Lift
from skilleval.core.text import counted, shorten
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.verdict import Status
from skilleval.reports import wording
from skilleval.reports.blocks import Block, Heading, Item, Section, Statement, Table, render_notebook
from skilleval.reports.explanation import KEPT_WORKSPACES, caveats, explain
from skilleval.reports.figures import arm_figures
from skilleval.reports.summary import summarize_triggers


def show_case(case: CaseResult) -> str:
    verdict = Statement(case.status, f'{describe_tally(case)} trials passed, under the policy "{case.policy}"')
    kept = (section for section in explain([case]) if section.title == KEPT_WORKSPACES)
    return render_notebook([Heading(f"{case.id} ({case.suite} on {case.model})"), verdict, *case_blocks(case), *kept])


def case_blocks(case: CaseResult) -> Iterator[Block]:
    arms = {"skill": case.trials, "baseline": case.baseline} if case.baseline else {"agent": case.trials}
    rows = tuple(
        (
            name,
            wording.rate(arm.tally),
            wording.score(arm.score),
            wording.mean(arm.spending.tokens, wording.tokens),
            wording.mean(arm.seconds, wording.duration),
            wording.mean(arm.spending.cost, wording.dollars),
        )
        for name, arm in ((name, arm_figures([trials])) for name, trials in arms.items())
    )
    yield Table(("arm", "passes", "score", "tokens per trial", "time", "cost"), rows, numeric=(2, 3, 4, 5))
    yield from (section for section in explain([case]) if section.title != KEPT_WORKSPACES)
    yield from caveats([case], [])


def show_trigger(trigger: TriggerResult) -> str:
    wanted = f"{trigger.skill} should {'' if trigger.should_trigger else 'not '}trigger"
    return render_notebook(
        [
            Heading(f'"{shorten(trigger.query, 300)}" ({trigger.suite} on {trigger.model})'),
            Statement(trigger.status, f"{wanted}, and was {describe_tally(trigger)} runs"),
            *(block for block in summarize_triggers([trigger]) if not isinstance(block, Table)),
            *caveats([], [trigger]),
        ]
    )


def show_lift(lift: Lift) -> str:
    basis = f"{lift.with_skill:.2f} with the skill, {lift.without_skill:.2f} in the baseline"
    return render_notebook(
        [Statement("Lift", str(lift)), Statement("", f"{basis}, over {counted(lift.cases, 'case')}")]
    )


def show_finding(finding: Finding) -> str:
    label = Status.ERROR if finding.severity == "error" else "Warning"
    return render_notebook(
        [Statement(label, located(f"{finding.message} [{finding.rule}]", finding.path, finding.line))]
    )


def show_decision(decision: Decision) -> str:
    status, said = describe_decision(decision)
    lists = {"Reasons": decision.reasons, "Notes": decision.notes}
    sections = (Section(title, tuple(map(Item, texts))) for title, texts in lists.items() if texts)
    return render_notebook([Statement(status, f"Gate: {said}"), *sections])
