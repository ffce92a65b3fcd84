"""`Rig`, with which a test runs the agent and checks the outcome."""

import ast
import contextlib
import inspect
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pytest
from attrs import Factory, define, evolve, field, frozen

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
from skilleval.pytest_plugin.state import AttemptState, Conversation
from skilleval.pytest_plugin.transcript import format_failures
from skilleval.reading.skill_file import SkillsLike
from skilleval.runner.preflight import require_harness_ready
from skilleval.runner.refusals import Refusals
from skilleval.workspace.workspace import Workspace

_TURN_SETTINGS = ("allowed_tools", "max_turns", "timeout")
_CASE_SETTINGS = ("system", "tools", "env", "settings", "context", "entities", "history", "setup", "expected_output")
_WORKSPACE_SETTINGS = ("sandbox", "keep", "hide", "allow")
_SETTINGS = (*_TURN_SETTINGS, *_CASE_SETTINGS, *_WORKSPACE_SETTINGS)
_KEYWORDS = ("skills", "files", "after", "assertions", "log", *_SETTINGS)


@define(kw_only=True, eq=False, repr=False)  # pytest prints a test's arguments, and a harness may have a key.
class RigContext:
    """What one attempt needs to run the agent. `Rig` and the tests from `suite_tests` both work with it."""

    harness: Harness
    judge: JudgeLike
    state: AttemptState
    refusals: Refusals
    hide: tuple[Path, ...]
    test_function: Callable[..., object]
    workspaces: contextlib.ExitStack = Factory(contextlib.ExitStack)

    @contextlib.contextmanager
    def recording_errors(self) -> Iterator[None]:
        """Make any exception in the block the attempt's error, so that it is not scored as the agent's failure.

        That includes an `assert` in a harness, and an exception that the test catches.
        """
        try:
            yield
        except (Exception, SystemExit) as error:
            self.state.record_error(error, ErrorKind.HARNESS)
            raise

    def close(self) -> None:
        """Record the last conversation, and remove the workspaces."""
        with self.workspaces:
            self.state.record_last_conversation()


class Rig:
    """The `rig` fixture, which runs the agent and checks its outcomes.

    Import it for annotations. Only the plugin makes one.
    """

    def __init__(self, context: RigContext) -> None:
        self._context = context

    def __repr__(self) -> str:
        return f"<Rig {self._context.harness.model}>"

    @property
    def harness(self) -> Harness:
        """The agent under test."""
        self._context.state.uses_only_rig = False
        return self._context.harness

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

        Args:
            prompt: The user's message.
            skills: The skills to install in the workspace: `Skill` objects or their folders.
            files: The files to put in the workspace, as for `Case`.
            after: The latest outcome of a conversation in this test, to continue it. Of the settings, only
                `allowed_tools`, `max_turns` and `timeout` can then change, and `skills` and `files` can't be given.
            assertions: What to pass to `check`. A judge that can't run is then found before the agent is paid for.
            log: Whether to write this attempt to `evals/logs`.
            **settings: `system`, `tools`, `env`, `settings`, `context`, `entities`, `history`, `setup`,
                `expected_output`, `allowed_tools`, `max_turns` and `timeout`, as for `Case`. `sandbox`, `keep`, `hide`
                and `allow`, as for `Workspace`.

        Returns:
            The outcome, with this turn's reply. Its workspace lasts until the test ends.

        Raises:
            AssertionError: If one of the `assertions` fails.
            SkillEvalError: For a bad argument, or if the workspace, the agent or the judge can't run. This makes the
                attempt an error even if the test catches it, and so does any exception from the harness.
        """
        __tracebackhide__ = True
        context, state = self._context, self._context.state
        state.log |= log
        with context.recording_errors():
            if unknown := [name for name in settings if name not in _SETTINGS]:
                raise ArgumentError(f'rig.run takes no "{unknown[0]}". {suggestion(unknown[0], _KEYWORDS)}')
            checks, judge = _as_assertions(assertions), as_judge(context.judge)
            self._raise_if_refused(judge, needs_judge(checks))
            if needs_judge(checks):
                preflight(judge)
            with self._recording_refusal():
                if after is None:
                    conversation = self._start_conversation(prompt, skills, files, settings)
                else:
                    conversation = self._find_conversation(after, {"skills": skills, "files": files}, settings)
                    conversation.case = evolve(conversation.case, **settings)
                    conversation.add_turn(prompt)
                    conversation.ask_next_turn(context.harness, state.agent_usages)
        *earlier, reply = conversation.replies
        recording = None if judge is None else _RecordingJudge(judge, state, context.refusals)
        outcome = Outcome(conversation.case, [reply], conversation.workspace, earlier=earlier, judge=recording)
        if checks:
            self.check(outcome, *checks)
        return outcome

    def check(self, outcome: Outcome, *assertions: AssertionLike | str) -> list[Verdict]:
        """Fail the test unless all of these assertions pass. The test is skipped if none could be graded.

        Args:
            outcome: What `run` returned.
            *assertions: One assertion or more. A string is a criterion, and one call to the judge grades all criteria.

        Returns:
            A verdict for each assertion.

        Raises:
            AssertionError: If an assertion fails.
            SkillEvalError: For a bad argument, or if an assertion or the judge ends in an error. This makes the
                attempt an error even if the test catches it.
        """
        __tracebackhide__ = True
        with self._context.recording_errors():
            if not (isinstance(outcome, Outcome) and assertions):
                raise ArgumentError('Write rig.check(outcome, "a criterion"), with one assertion or more.')
            verdicts = grade(_as_assertions(assertions), outcome, judge="auto" if outcome.judge else None)
            self._context.state.verdicts += verdicts
            if broken := _first_error(verdicts):
                kind = ErrorKind.JUDGE if kind_of(broken.reason) is ErrorKind.JUDGE else ErrorKind.ASSERTION
                raise HarnessError(f"{broken.text}: {broken.reason or broken.evidence}", kind=kind)
        if any(verdict.status is Status.FAIL for verdict in verdicts):
            raise AssertionError(format_failures(verdicts))
        if not any(verdict.status.graded for verdict in verdicts):
            pytest.skip(f"nothing could be graded: {verdicts[0].reason or verdicts[0].evidence}")
        return verdicts

    def _start_conversation(
        self, prompt: str, skills: SkillsLike, files: Files | None, settings: dict[str, Any]
    ) -> Conversation:
        context, state = self._context, self._context.state
        workspace_settings = {name: settings.pop(name) for name in _WORKSPACE_SETTINGS if name in settings}
        hide = (*context.hide, *validators.paths(workspace_settings.pop("hide", ())))
        case = Case(state.test.id, turns=[prompt], files=files, source=state.test.path, hide=hide, **settings)
        require_harness_ready(context.harness, workspace_settings.get("sandbox", True))

        def run_first_turn() -> Conversation:
            workspace = Workspace.for_case(case, skills=skills, **workspace_settings)
            context.workspaces.callback(workspace.close)  # It is closed even if its set-up fails.
            conversation = Conversation(case, workspace)
            state.conversations.append(conversation)
            workspace.__enter__()
            conversation.ask_next_turn(context.harness, state.agent_usages)
            return conversation

        # Only a first turn can be retried, since a later one may have left its workspace half changed.
        conversation = with_retries(run_first_turn, context.harness, None)
        state.record_files(case)
        return conversation

    def _find_conversation(self, after: Outcome, inputs: dict[str, object], settings: dict[str, Any]) -> Conversation:
        """Find the conversation that ends in `after`. Raise for arguments that only a first turn can have."""
        fixed = [name for name, value in inputs.items() if value]
        fixed += (name for name in settings if name not in _TURN_SETTINGS)
        if fixed:
            raise ArgumentError(f"A conversation keeps its {listing(fixed)}. Pass that to the first rig.run.")
        last = after.replies[-1] if isinstance(after, Outcome) and after.replies else None
        for conversation in self._context.state.conversations:
            if conversation.replies and conversation.replies[-1] is last and conversation.workspace is after.workspace:
                return conversation
        raise ArgumentError(
            "after= takes the latest outcome of a conversation in this test. Pass what rig.run returned."
        )

    def _raise_if_refused(self, judge: object, is_judge_needed: bool) -> None:
        """Don't pay for the agent if it has been refused, or if the judge that the test needs has."""
        context = self._context
        refusals, subject = context.refusals, context.state.test.subject
        refusals.raise_if_refused("model", context.harness, subject)
        if refusals.error_for("judge", judge, subject) and (is_judge_needed or _has_criterion(context.test_function)):
            refusals.raise_if_refused("judge", judge, subject)

    @contextlib.contextmanager
    def _recording_refusal(self) -> Iterator[None]:
        """Tell the session's `Refusals` how the agent's turn in this block ends."""
        context, subject = self._context, self._context.state.test.subject
        try:
            yield
        except Exception as error:
            answered = any(usage.tokens for usage in context.state.agent_usages)
            message = describe(error, ErrorKind.HARNESS)
            context.refusals.record_agent(context.harness, subject, message, answered=answered)
            raise
        context.refusals.record_agent(context.harness, subject, None, answered=True)


@frozen
class _RecordingJudge:
    """The judge of a test's outcomes. It records its cost and errors in the attempt, even if the test calls it."""

    judge: Judging
    state: AttemptState = field(repr=False)
    refusals: Refusals = field(repr=False)

    def grade(self, criteria: Sequence[Any], outcome: Outcome) -> list[Verdict]:
        subject = self.state.test.subject
        try:
            self.refusals.raise_if_refused("judge", self.judge, subject)
            verdicts = self.judge.grade(criteria, outcome)
            self.state.judge_usages += (verdict.usage for verdict in verdicts if verdict.usage)
        except Exception as error:
            self.state.record_error(error, ErrorKind.JUDGE)
            self.refusals.record_judge_exception(self.judge, subject, error)
            raise
        self.refusals.record_judge(self.judge, subject, verdicts)
        if broken := _first_error(verdicts):
            self.state.error = self.state.error or as_judge_error(broken.reason)
        return verdicts


def _as_assertions(assertions: Iterable[AssertionLike | str]) -> list[AssertionLike]:
    if isinstance(assertions, str) or not isinstance(assertions, Iterable):
        raise ArgumentError(f"Assertions go in a list: write [{assertions!r}].")
    return [Criterion(each) if isinstance(each, str) else each for each in assertions]


def _first_error(verdicts: Iterable[Verdict]) -> Verdict | None:
    return next((verdict for verdict in verdicts if verdict.status is Status.ERROR), None)


def _has_criterion(test_function: Callable[..., object]) -> bool:
    """Whether the test's own source shows that it will ask the judge after the agent has run."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(test_function)))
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
