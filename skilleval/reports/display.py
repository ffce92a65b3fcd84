"""How records print themselves, in a terminal or a notebook. `core/display.py` calls this module."""

import functools
from collections.abc import Iterator

from skilleval.core.case_result import CaseResult
from skilleval.core.comparison import describe_tally
from skilleval.core.errors import located
from skilleval.core.finding import Finding
from skilleval.core.gate import Decision, describe_decision
from skilleval.core.results import Results
from skilleval.core.statistics import Lift
from skilleval.core.text import counted, shorten
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.verdict import Status
from skilleval.reports import wording
from skilleval.reports.blocks import Block, Heading, Item, Section, Statement, Table, render_notebook, render_terminal
from skilleval.reports.explanation import KEPT_WORKSPACES, caveats, explain
from skilleval.reports.figures import arm_figures
from skilleval.reports.summary import summarize, summarize_triggers


def render_text(results: Results) -> str:
    """Render results as plain text. Characters that standard output can't encode are written as escapes."""
    return render_terminal(summarize(results))


@functools.singledispatch
def render_html(record: object) -> str:
    """Render a record as a fragment of HTML, with no script and nothing to fetch."""
    raise TypeError(f"A {type(record).__name__} has no HTML form.")


@render_html.register
def _results_html(results: Results) -> str:
    return render_notebook(summarize(results))


@render_html.register
def _case_html(case: CaseResult) -> str:
    verdict = Statement(case.status, f'{describe_tally(case)} trials passed, under the policy "{case.policy}"')
    workspaces = (section for section in explain([case]) if section.title == KEPT_WORKSPACES)
    return render_notebook(
        [Heading(f"{case.id} ({case.suite} on {case.model})"), verdict, *case_blocks(case), *workspaces]
    )


def case_blocks(case: CaseResult) -> Iterator[Block]:
    """Yield one case's figures for each arm, and the explanation of its status."""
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


@render_html.register
def _trigger_html(trigger: TriggerResult) -> str:
    expected = f"{trigger.skill} should {'' if trigger.should_trigger else 'not '}trigger"
    return render_notebook(
        [
            Heading(f'"{shorten(trigger.query, 300)}" ({trigger.suite} on {trigger.model})'),
            Statement(trigger.status, f"{expected}, and was {describe_tally(trigger)} runs"),
            *(block for block in summarize_triggers([trigger]) if not isinstance(block, Table)),
            *caveats([], [trigger]),
        ]
    )


@render_html.register
def _lift_html(lift: Lift) -> str:
    basis = f"{lift.with_skill:.2f} with the skill, {lift.without_skill:.2f} in the baseline"
    return render_notebook(
        [Statement("Lift", str(lift)), Statement("", f"{basis}, over {counted(lift.cases, 'case')}")]
    )


@render_html.register
def _finding_html(finding: Finding) -> str:
    label = Status.ERROR if finding.severity == "error" else "Warning"
    return render_notebook(
        [Statement(label, located(f"{finding.message} [{finding.rule}]", finding.path, finding.line))]
    )


@render_html.register
def _decision_html(decision: Decision) -> str:
    status, text = describe_decision(decision)
    lists = {"Reasons": decision.reasons, "Notes": decision.notes}
    sections = (Section(title, tuple(map(Item, texts))) for title, texts in lists.items() if texts)
    return render_notebook([Statement(status, f"Gate: {text}"), *sections])
