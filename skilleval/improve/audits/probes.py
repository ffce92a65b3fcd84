"""Auditing a case by grading useless answers: nothing, the prompt itself, and a sentence about something else.

No agent runs, and the case's programs run only in the sandbox.
"""

import contextlib
import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal

from attrs import evolve, frozen

from skilleval.assertions.base import assertion_label
from skilleval.assertions.composite import Not
from skilleval.assertions.content import NotRegex
from skilleval.assertions.criterion import Criterion, judge_error_verdicts
from skilleval.core.case import AssertionLike, Case, Judging, Outcome, every_assertion, needs_judge, walk_assertions
from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import ErrorKind, SandboxError, SkillEvalError, describe, kind_of
from skilleval.core.finding import Finding
from skilleval.core.suite import Suite
from skilleval.core.text import excerpt, listing
from skilleval.core.trial import trial_status
from skilleval.core.usage import total
from skilleval.core.verdict import Status, Verdict
from skilleval.harnesses.function import FunctionHarness
from skilleval.improve.cost import JobStopped, require_money_left
from skilleval.improve.experiment import files_of, with_copied_skills
from skilleval.reading.decoding import MAX_BYTES, decode
from skilleval.reading.skill_file import split_front_matter
from skilleval.runner.budget import Budget
from skilleval.runner.refusals import Refusals, Subject
from skilleval.runner.trial import run_trial
from skilleval.workspace.workspace import Workspace

OFF_TOPIC = "Herons stand quite still beside shallow water, and wait."
_MIN_LENGTH = 12  # characters; two shorter files may be alike by chance
_FORBIDS = re.compile(r"\b(?:not|no|never|nothing|none|neither|avoids?|refrains?|omits?|free of)\b|n['\u2019]t\b", re.I)


@frozen
class Probe:
    """The result of grading one useless answer. `accepted` are the criteria that a real judge passed."""

    passed: bool
    verdicts: tuple[Verdict, ...]
    accepted: tuple[str, ...] = ()
    error: str | None = None


def probe(
    suite: Suite,
    case: Case,
    answer: Callable[[Request, Workspace], str],
    judge: Judging | None,
    budget: Budget,
    refusals: Refusals,
) -> Probe:
    """Grade one useless answer. Without a judge the criteria count as failed, so that they cause no finding."""
    subject = Subject((suite.name, case.id))
    if needs_judge(every_assertion(case)) and (refusal := refusals.error_for("judge", judge, subject)):
        return Probe(False, (), error=refusal)
    recorder = _RecordingJudge(judge, budget)
    harness = FunctionHarness(lambda request, workspace: Reply(answer(request, workspace), tool_calls=()))
    try:
        trial = run_trial(case, harness, skills=suite.skills, judge=recorder, sandbox=True)
    except SandboxError as error:
        return Probe(False, (), error=describe(error, ErrorKind.SANDBOX))
    if judge is not None and not recorder.stopped:
        refusals.record_judge(judge, subject, trial.verdicts)
    strict = [evolve(v, status=Status.FAIL, score=0) if v.status is Status.SKIP else v for v in trial.verdicts]
    passed = trial.status is Status.PASS and trial_status(strict, case.threshold) is Status.PASS
    negated = _negated(case)
    accepted = tuple(criterion.name or criterion.text for criterion in recorder.passed if criterion.text not in negated)
    return Probe(passed, trial.verdicts, accepted, recorder.stopped or trial.error)


def forbids(criterion: str) -> bool:
    """Whether, by its English wording, a criterion rules something out, which an empty answer rightly meets."""
    return bool(_FORBIDS.search(criterion.partition("\n")[0]))


def _negated(case: Case) -> set[str]:
    """The criteria that are meant to fail, as the judge gets them."""
    inside = walk_assertions(
        assertion for assertion in walk_assertions(every_assertion(case)) if isinstance(assertion, Not)
    )
    return {criterion._spelled_out().text for criterion in inside if isinstance(criterion, Criterion)}


class _RecordingJudge:
    """Wraps the judge, to keep to the budget and to record the verdicts that a `Composite` would merge."""

    def __init__(self, judge: Judging | None, budget: Budget) -> None:
        self._judge, self._budget = judge, budget
        self.passed: list[Criterion] = []
        self.stopped: str | None = None

    def grade(self, criteria: Sequence[Criterion], outcome: Outcome) -> list[Verdict]:
        if self._judge is None:
            negated = _negated(outcome.case)
            return [Verdict(Status.PASS if criterion.text in negated else Status.FAIL) for criterion in criteria]
        try:
            require_money_left(self._budget)
        except JobStopped as stop:
            self.stopped = str(stop)
            return judge_error_verdicts(criteria, self.stopped)
        verdicts = list(self._judge.grade(criteria, outcome))
        if spent := [verdict.usage for verdict in verdicts if verdict.usage is not None]:
            self._budget.add("the judge", total(spent), complete=any(verdict.status.graded for verdict in verdicts))
        self.passed += (
            c for c, verdict in zip(criteria, verdicts, strict=True) if c._own(verdict).status is Status.PASS
        )
        return verdicts


def finding(case: Case, rule: str, message: str, severity: Literal["error", "warning"] = "warning") -> Finding:
    return Finding(case.source, None, rule, severity, f'Case "{case.id}" {message}')


def quoted(texts: Iterable[str]) -> str:
    return listing((excerpt(text, 120) for text in dict.fromkeys(texts)), 5)


class SkillContents:
    """Recognises copies of a skill's files by their content, whatever their names and line ends."""

    def __init__(self, suite: Suite) -> None:
        self._names: dict[bytes, str] = {}
        self._largest = 0
        with with_copied_skills(suite) as copy:
            for skill, its_copy in zip(suite.skills, copy.skills, strict=True):
                for relative in files_of(skill, its_copy.path):
                    path = its_copy.path / relative
                    if not path.name.upper().startswith(("LICEN", "NOTICE", ".GIT")) and (key := _content_key(path)):
                        self._names.setdefault(key, relative)
                        self._largest = max(self._largest, path.stat().st_size)

    def within(self, workspace: Workspace) -> dict[str, str]:
        """Map each file in the workspace that is such a copy to the skill's file."""
        found = {}
        for relative in workspace.list_files() if self._names else ():
            path = workspace.path / relative
            with contextlib.suppress(OSError, SkillEvalError):
                small = workspace.describe(relative) == "a file" and path.stat().st_size <= 4 * self._largest + 4096
                if small and (name := self._names.get(_content_key(path))):
                    found[relative] = name
        return found


def _content_key(path: Path) -> bytes:
    with path.open("rb") as file:
        text = split_front_matter(decode(file.read(MAX_BYTES))[0])[1].strip()
    return hashlib.sha256(text.encode(errors="replace")).digest() if len(text) >= _MIN_LENGTH else b""


def _is_negative(assertion: AssertionLike) -> bool:
    """Whether an assertion only rules something out. An empty answer can't show that if the check needs a file."""
    return forbids(assertion.text) if isinstance(assertion, Criterion) else isinstance(assertion, NotRegex | Not)


class CaseAudit:
    """Grades an empty answer, the prompt itself and, where that can tell more, an answer about something else."""

    def __init__(
        self, suite: Suite, case: Case, skill: SkillContents, judge: Judging | None, budget: Budget, refusals: Refusals
    ) -> None:
        self.case, self._skill = case, skill
        self._copies: dict[str, str] = {}
        judge = judge if needs_judge(every_assertion(case)) else None
        self.idle = probe(suite, case, self._do_nothing, judge, budget, refusals)
        self.echo = self.off_topic = Probe(False, ())
        if self.idle.verdicts:
            self.echo = probe(suite, case, lambda request, _: request.prompt, None, budget, refusals)
            if (judge and not self.idle.error) or self._echoed():
                self.off_topic = probe(suite, case, lambda *_: OFF_TOPIC, judge, budget, refusals)

    def _do_nothing(self, request: Request, workspace: Workspace) -> str:
        self._copies = self._skill.within(workspace)
        return ""

    def is_guard(self, verdict: Verdict) -> bool:
        """Whether this check only rules something out, beside others that ask for the work."""
        harmless = {(v.turn, v.text) for v in self.idle.verdicts if v.status is Status.PASS}
        negative = {assertion_label(assertion) for assertion in every_assertion(self.case) if _is_negative(assertion)}
        rules_out = (verdict.turn, verdict.text) in harmless or verdict.text in negative
        return rules_out and not self.idle.passed

    def findings(self) -> Iterator[Finding]:
        case = self.case
        if not every_assertion(case):
            yield finding(case, "nothing-checked", "has no assertion, so it is never graded. Add one.")
        if self.idle.passed:
            passing = quoted(verdict.text for verdict in self.idle.verdicts if verdict.status is Status.PASS)
            hint = "Add a check that only the work can pass; for a refusal, that the reply gives the reason."
            message = f"passes for an agent that does nothing, since {passing} holds from the start. {hint}"
            yield finding(case, "passes-doing-nothing", message, "error")
        yield from self._echoes()
        if self._copies:
            copies = listing(f"{relative} is the skill's {name}" for relative, name in self._copies.items())
            hint = "Take them out of the case's files: the arm with the skill has them already."
            message = f"hands the skill's own files to the baseline, which hides the lift: {copies}. {hint}"
            yield finding(
                case, "skill-in-fixture", message, "error" if "SKILL.md" in self._copies.values() else "warning"
            )
        for rule, what, result in (
            ("criterion-passes-empty", "an empty answer", self.idle),
            ("criterion-passes-off-topic", "an answer about something else", self.off_topic),
        ):
            if lenient := [text for text in result.accepted if result.passed or not forbids(text)]:
                hint = "Say in each criterion what a good answer must contain."
                yield finding(case, rule, f"has criteria that the judge passes on {what}: {quoted(lenient)}. {hint}")
        error = self.idle.error or self.echo.error or self.off_topic.error
        if error and kind_of(error) is ErrorKind.ASSERTION and ErrorKind.SANDBOX not in error:
            hint = "Make the check fail instead: errors enter no rate, so such trials would not count against it."
            yield finding(case, "check-breaks", f"has a check that breaks on a useless answer ({error}). {hint}")
        elif error:
            message = f"was not audited in full. {error.rstrip('.')}. Fix that, and audit again."
            yield finding(case, "not-audited", message)

    def _echoed(self) -> list[int]:
        """The indexes of the checks that the prompt passes and an empty answer does not."""
        pairs = enumerate(zip(self.idle.verdicts, self.echo.verdicts, strict=False))
        return [n for n, (idle, echo) in pairs if echo.status is Status.PASS and idle.status is Status.FAIL]

    def _echoes(self) -> Iterator[Finding]:
        # A check that any words pass only guards against an empty answer.
        any_words = {n for n, verdict in enumerate(self.off_topic.verdicts) if verdict.status is Status.PASS}
        if weak := [self.echo.verdicts[n].text for n in self._echoed() if self.echo.passed or n not in any_words]:
            how = "passes for" if self.echo.passed else "has checks that are passed by"
            hint = "Check for something that the prompt does not contain."
            message = f"{how} an agent that only repeats the prompt: {quoted(weak)}. {hint}"
            yield finding(self.case, "passes-echoing-prompt", message, "error" if self.echo.passed else "warning")
