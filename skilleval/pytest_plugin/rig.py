"""What a test runs the agent with."""

import ast
import contextlib
import inspect
import textwrap
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pytest
from attrs import evolve, field, frozen

from skilleval.assertions.criterion import Criterion
from skilleval.core import validators
from skilleval.core.case import AssertionLike, Case, Files, Judging, Outcome, needs_judge
from skilleval.core.errors import ArgumentError, ErrorKind, HarnessError, as_judge_error, describe, kind_of
from skilleval.core.text import listing, suggestion
from skilleval.core.verdict import Status, Verdict
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import preflight
from skilleval.harnesses.retries import with_retries
from skilleval.judge.grade import JudgeLike, as_judge, grade
from skilleval.judge.judge import Judge
from skilleval.pytest_plugin.evidence import Conversation, Evidence
from skilleval.pytest_plugin.transcript import unmet
from skilleval.reading.skill_file import SkillsLike
from skilleval.runner.preflight import require_harness_ready
from skilleval.runner.refusals import Refusals, Role
from skilleval.workspace.workspace import Workspace

_PER_TURN = ("allowed_tools", "max_turns", "timeout")
_OF_CASE = (*_PER_TURN, "system", "tools", "env", "settings", "context", "entities", "history", "setup")
_OF_JUDGE = ("expected_output",)
_OF_WORKSPACE = ("sandbox", "keep", "hide", "allow")
_SETTINGS = (*_OF_CASE, *_OF_JUDGE, *_OF_WORKSPACE)
_KEYWORDS = ("skills", "files", "after", "assertions", "log", *_SETTINGS)


class Rig:
    """The type of the `rig` fixture, for annotations. Only the plugin makes one."""

    def __init__(
        self,
        harness: Harness,
        judge: JudgeLike,
        evidence: Evidence,
        refusals: Refusals,
        hide: tuple[Path, ...],
        test: Callable[..., object],
    ) -> None:
        self._harness, self._judge, self._evidence, self._hide = harness, judge, evidence, hide
        self._refusals, self._test, self._workspaces = refusals, test, contextlib.ExitStack()

    def __repr__(self) -> str:
        return f"<Rig {self._harness.model}>"

    @property
    def harness(self) -> Harness:
        """The agent under test."""
        self._evidence.by_rig = False
        return self._harness

    def run(
        self,
        prompt: str,
        *,
        skills: SkillsLike = (),
        files: Files | None = None,
        after: Outcome | None = None,
        assertions: Iterable[AssertionLike | str] = (),
        log: bool = False,
        **settings: Any,
    ) -> Outcome:
        """Give the agent `prompt` in a fresh workspace, or as the next turn `after` an earlier outcome.

        The outcome holds this turn's reply, and is held to `assertions` as by `check`. `settings` are those of a
        `Case` (`system`, `tools`, `env`, `settings`, `allowed_tools`, `max_turns`, `timeout`, ...) and of a `Workspace`
        (`sandbox`, `keep`, `hide`, `allow`). With `log`, the attempt is written under `evals/logs`.
        """
        __tracebackhide__ = True
        self._evidence.log |= log
        with self._unscored():
            if unknown := [name for name in settings if name not in _SETTINGS]:
                raise ArgumentError(f'rig.run takes no "{unknown[0]}". {suggestion(unknown[0], _KEYWORDS)}')
            wanted, judge = _as_assertions(assertions), as_judge(self._judge)
            self._require_not_refused(judge, needs_judge(wanted))
            if needs_judge(wanted):
                preflight(judge)
            with self._noting_refusal():
                if after is None:
                    conversation = self._begin(prompt, skills, files, settings)
                else:
                    conversation = self._continued(after, {"skills": skills, "files": files}, settings)
                    conversation.add_turn(prompt)
                    conversation.answer(self._harness, self._evidence.spent)
        *earlier, reply = conversation.replies
        watched = None if judge is None else WatchedJudge(judge, self._evidence, self._refusals)
        outcome = Outcome(conversation.case, [reply], conversation.workspace, earlier=earlier, judge=watched)
        if wanted:
            self.check(outcome, *wanted)
        return outcome

    def check(self, outcome: Outcome, *assertions: AssertionLike | str) -> list[Verdict]:
        """Fail the test unless all of these pass. Text is a criterion, and one call to the judge grades them all.

        A check or judge that breaks makes the attempt an error, and it is skipped if nothing could be graded.
        """
        __tracebackhide__ = True
        with self._unscored():
            if not (isinstance(outcome, Outcome) and assertions):
                raise ArgumentError('Write rig.check(outcome, "a criterion"), with one assertion or more.')
            verdicts = grade(_as_assertions(assertions), outcome, judge="auto" if outcome.judge else None)
            self._evidence.verdicts += verdicts
            if broken := next((verdict for verdict in verdicts if verdict.status is Status.ERROR), None):
                kind = ErrorKind.JUDGE if kind_of(broken.reason) is ErrorKind.JUDGE else ErrorKind.ASSERTION
                raise HarnessError(f"{broken.text}: {broken.reason or broken.evidence}", kind=kind)
        if any(verdict.status is Status.FAIL for verdict in verdicts):
            raise AssertionError(unmet(verdicts))
        if not any(verdict.status.graded for verdict in verdicts):
            pytest.skip(f"nothing could be graded: {verdicts[0].reason or verdicts[0].evidence}")
        return verdicts

    def _begin(self, prompt: str, skills: SkillsLike, files: Files | None, settings: dict[str, Any]) -> Conversation:
        evidence, place = self._evidence, {name: settings.pop(name) for name in _OF_WORKSPACE if name in settings}
        hide = (*self._hide, *validators.paths(place.pop("hide", ())))
        case = Case(evidence.test.id, turns=[prompt], files=files, source=evidence.test.path, hide=hide, **settings)
        require_harness_ready(self._harness, place.get("sandbox", True))

        def attempt() -> Conversation:
            workspace = Workspace.for_case(case, skills=skills, **place)
            self._workspaces.callback(workspace.close)  # Also where its set-up fails.
            evidence.conversations.append(conversation := Conversation(case, workspace))
            workspace.__enter__()
            conversation.answer(self._harness, evidence.spent)
            return conversation

        # Only a first turn can be tried again, since a later one may have half changed its workspace.
        conversation = with_retries(attempt, self._harness, None)
        evidence.note_files(conversation)
        return conversation

    def _require_not_refused(self, judge: object, is_needed: bool) -> None:
        subject = self._evidence.test.subject
        self._refusals.raise_if_refused("model", self._harness, subject)
        if self._refusals.error_for("judge", judge, subject) and (is_needed or names_a_criterion(self._test)):
            self._refusals.raise_if_refused("judge", judge, subject)

    @contextlib.contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        subject = self._evidence.test.subject
        try:
            yield
        except Exception as error:
            answered = any(usage.tokens for usage in self._evidence.spent)
            self._refusals.record_agent(self._harness, subject, describe(error, ErrorKind.HARNESS), answered=answered)
            raise
        self._refusals.record_agent(self._harness, subject, None, answered=True)

    def _continued(self, after: Outcome, start: dict[str, object], settings: dict[str, Any]) -> Conversation:
        if fixed := [*(name for name in start if start[name]), *(name for name in settings if name not in _PER_TURN)]:
            raise ArgumentError(f"A conversation keeps its {listing(fixed)}. Pass that to the first rig.run.")
        last = after.replies[-1] if isinstance(after, Outcome) and after.replies else None
        for conversation in self._evidence.conversations:
            if conversation.replies and conversation.replies[-1] is last and conversation.workspace is after.workspace:
                conversation.case = evolve(conversation.case, **settings)
                return conversation
        raise ArgumentError(
            "after= takes the latest outcome of a conversation in this test. Pass what rig.run returned."
        )

    @contextlib.contextmanager
    def _unscored(self) -> Iterator[None]:
        """What goes wrong in here is not the agent's failure, even an `assert` in a harness or a caught exception."""
        try:
            yield
        except (Exception, SystemExit) as error:
            self._evidence.note_error(error, ErrorKind.HARNESS)
            raise

    def _close(self) -> None:
        with self._workspaces:
            self._evidence.note_end()


def _as_assertions(given: Iterable[AssertionLike | str]) -> list[AssertionLike]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ArgumentError(f"Assertions go in a list: write [{given!r}].")
    return [Criterion(each) if isinstance(each, str) else each for each in given]


# MERGED FROM pytest_plugin.watched_judge: The judge that a test's outcomes carry.


@frozen
class WatchedJudge:
    """Its cost and errors reach the attempt, also where the test asks it directly."""

    judge: Judging
    evidence: Evidence = field(repr=False)
    refusals: Refusals = field(repr=False)

    def grade(self, criteria: Sequence[Any], outcome: Outcome) -> list[Verdict]:
        subject = self.evidence.test.subject
        try:
            self.refusals.raise_if_refused("judge", self.judge, subject)
            verdicts = self.judge.grade(criteria, outcome)
            self.evidence.judged += (verdict.usage for verdict in verdicts if verdict.usage)
        except Exception as error:
            self.evidence.note_error(error, ErrorKind.JUDGE)
            self.refusals.record_judge_exception(self.judge, subject, error)
            raise
        self.refusals.record_judge(self.judge, subject, verdicts)
        if broken := next((verdict for verdict in verdicts if verdict.status is Status.ERROR), None):
            reason = as_judge_error(broken.reason)
            self.evidence.error = self.evidence.error or reason
        return verdicts


# MERGED FROM pytest_plugin.accounts: Which harnesses and judges of a session are refused together, and which tests would need the judge.


_ACCOUNT_SETTINGS = ("model", "base_url", "api_key", "env", "settings")


def account(role: Role, runner: object) -> Hashable:
    """Not the object itself, which a function-scoped fixture makes anew for each attempt."""
    if isinstance(runner, Judge):
        return Judge, runner.model if isinstance(runner.model, str) else account(role, runner.model)
    return type(runner), *(str(getattr(runner, name, None)) for name in _ACCOUNT_SETTINGS)


def names_a_criterion(test: Callable[..., object]) -> bool:
    """Whether the test's own source shows that it will ask the judge, once it has paid for the agent."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(test)))
    except (OSError, SyntaxError, TypeError):
        return False
    return any(map(_is_criterion, ast.walk(tree)))


def _is_criterion(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=ast.Name("Criterion") | ast.Attribute(attr="Criterion")):
            return True
        case ast.Call(func=ast.Attribute(ast.Name("rig"), "check"), args=[_, *assertions]):
            return any(isinstance(each, ast.Constant | ast.JoinedStr) for each in assertions)
    return False
