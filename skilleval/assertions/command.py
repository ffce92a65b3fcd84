"""Assertions that run a program in the sandbox: `Command` reads its exit code, and `CodeJudge` reads its score."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal

from attrs import field, frozen

from skilleval.assertions.base import BaseAssertion, require_choice
from skilleval.assertions.evidence import explain_missing, quoted
from skilleval.assertions.json_checks import as_json_data, parse_json
from skilleval.core import setup, validators
from skilleval.core.case import Outcome
from skilleval.core.conversation import Reply
from skilleval.core.errors import ArgumentError, ErrorKind, WorkspaceError, describe
from skilleval.core.protocols import Completed
from skilleval.core.text import clean, listing
from skilleval.core.trial import reaches
from skilleval.core.usage import total
from skilleval.core.verdict import NOT_INSTALLED, Status, Verdict
from skilleval.workspace.environment import missing_programs
from skilleval.workspace.scripts import run_script

_DEFAULT_TIMEOUT = 600
_PASSING_SCORE = 0.8


@frozen
class Command(BaseAssertion):
    """Passes when the shell command `run` exits with `expect_exit`. It runs in the sandbox, in the folder `cwd`.

    Args:
        run: The command, for `sh -c`.
        requires: The programs that it needs. The assertion is skipped if one is not installed.
        cwd: The folder to run in, relative to the workspace. The assertion fails if it is missing.
        expect_exit: The exit code that passes.
        timeout: The seconds after which the assertion fails. By default the case's timeout, or else 600.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If an argument is invalid.
    """

    run: str = field(validator=validators.not_blank)
    requires: tuple[str, ...] = field(default=(), converter=validators.words, kw_only=True)
    cwd: str | None = field(default=None, converter=validators.optional_workspace_path, kw_only=True)
    expect_exit: int = field(default=0, kw_only=True)
    timeout: float | None = field(default=None, validator=validators.duration, kw_only=True)

    _changes_workspace: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        validators.require_count("expect_exit", self.expect_exit, least=0)
        if self.expect_exit > 255:
            raise ArgumentError(f"No program exits with {self.expect_exit}. Set expect_exit to 255 or less.")
        if "\0" in self.run:
            raise ArgumentError("A command can't hold a NUL character. Remove it.")
        if not all(isinstance(program, str) and program.strip() for program in self.requires):
            raise ArgumentError(f'requires names programs, such as ["go", "make"], not {list(self.requires)!r}.')

    def check(self, outcome: Outcome) -> Verdict:
        """Run the command and check its exit code.

        Args:
            outcome: What the agent did.

        Returns:
            The verdict, with the output as its evidence. It is an error if the command can't be started.
        """
        if missing := missing_programs(self.requires):
            return self._verdict(Status.SKIP, reason=NOT_INSTALLED + listing(missing))
        if self.cwd not in (None, ".") and outcome.workspace.describe(self.cwd) != "a folder":
            return self._decide(False, f"it needs the folder {self.cwd}, but {explain_missing(self.cwd, outcome)}")
        timeout = self.timeout or outcome.case.timeout or _DEFAULT_TIMEOUT
        try:
            done = outcome.workspace.run(["sh", "-c", self.run], cwd=self.cwd, timeout=timeout)
        except WorkspaceError as error:
            return self._verdict(Status.ERROR, reason=describe(error, ErrorKind.WORKSPACE))
        ending = f"still running after {timeout:g} s" if done.timed_out else f"exit code {done.returncode}"
        passed = not done.timed_out and done.returncode == self.expect_exit
        return self._decide(passed, f"{ending}; {_quote_output(done, outcome) or 'no output'}")

    def _required_programs(self) -> tuple[str, ...]:
        return self.requires

    def _needs_tools(self) -> bool:
        return True

    def _claim(self) -> str:
        return f"`{self.run}` exits with {self.expect_exit}" + (f" in {self.cwd}" if self.cwd else "")


@frozen
class CodeJudge(BaseAssertion):
    """Runs a program in the sandbox with the outcome as JSON on standard input, and reads `{"score": 0.9}` from it.

    A score of 0.8 passes. AgentV's `code-judge` and `code-grader` are `CodeJudge(command, cwd=eval_folder, extra=...)`,
    with a parent as `folder` if the command uses files there. Its later `script` is `protocol="script"`.

    Args:
        run, folder, cwd, env: The command, its files, its working folder and its environment variables, as for a
            `Hook`. The program gets a copy of its files, which the agent never sees.
        extra: Keys to add to the JSON or to replace in it, such as `config`, `criteria`, `expected_output` and
            `metadata`.
        protocol: With `"script"`, `output` in the JSON is the reply's text instead of the messages, and a program that
            prints no JSON and no error passes or fails by its exit code.
        timeout: The seconds that the program may run. By default the case's timeout, or else 600.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If an argument is invalid.
    """

    run: setup.CommandLine = field(converter=setup.command_line)
    folder: Path | None = field(default=None, converter=setup.authors_folder, kw_only=True)
    cwd: str | Path | None = field(default=None, converter=setup.working_folder, kw_only=True)
    env: Mapping[str, str] = field(factory=dict, converter=setup.variables, kw_only=True, hash=False, repr=False)
    extra: Mapping[str, Any] = field(factory=dict, converter=as_json_data, kw_only=True, hash=False, repr=False)
    protocol: Literal["code-judge", "script"] = field(default="code-judge", kw_only=True)
    timeout: float | None = field(default=None, validator=validators.duration, kw_only=True)

    _changes_workspace: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        setup.require_inside(self.cwd, self.folder)
        require_choice("protocol", self.protocol, ("code-judge", "script"))

    def check(self, outcome: Outcome) -> Verdict:
        """Run the program and read its score.

        Args:
            outcome: What the agent did.

        Returns:
            The verdict. It is an error if the program crashes, times out or gives no score.
        """
        payload = _agentv_payload(outcome)
        output = outcome.text if self.protocol == "script" else payload["messages"]
        return self._run({**payload, "output": output, **self.extra}, outcome)

    def _run(self, payload: Mapping[str, Any], outcome: Outcome) -> Verdict:
        timeout = self.timeout or outcome.case.timeout or _DEFAULT_TIMEOUT
        env = {"AGENTV_WORKSPACE_PATH": str(outcome.workspace.path), **self.env}
        text = json.dumps(payload, default=str)
        try:
            done = run_script(
                outcome.workspace, self.run, folder=self.folder, cwd=self.cwd, env=env, input=text, timeout=timeout
            )
        except WorkspaceError as error:
            return self._verdict(Status.ERROR, reason=describe(error, ErrorKind.WORKSPACE))
        evidence = _quote_output(done, outcome)
        if done.timed_out:
            return self._verdict(Status.ERROR, evidence, reason=f"The program was still running after {timeout:g} s.")
        return self._read_result(done, evidence or "no output", outcome)

    def _read_result(self, done: Completed, evidence: str, outcome: Outcome) -> Verdict:
        answer = _parse_answer(done.stdout)
        uses_exit_code = self.protocol == "script" and answer is None and not done.stdout.lstrip().startswith("{")
        if uses_exit_code and (done.returncode == 0 or (0 < done.returncode < 126 and not done.stderr.strip())):
            return self._decide(done.returncode == 0, f"exit code {done.returncode}; {evidence}")
        if done.returncode:
            return self._verdict(Status.ERROR, evidence, reason=f"The program exited with {done.returncode}.")
        if answer is None or (score := _score(answer)) is None:
            reason = 'The program gave no score from 0 to 1. Make it print JSON such as {"score": 0.9}.'
            return self._verdict(Status.ERROR, evidence, reason=reason)
        stated = answer.get("pass", {"pass": True, "fail": False}.get(str(answer.get("verdict"))))
        passed = stated if isinstance(stated, bool) else reaches(score, _PASSING_SCORE)
        return self._scored(
            score, passed, f"it printed {quoted(json.dumps(answer, ensure_ascii=False), outcome, 1000)[1:-1]}"
        )

    def _claim(self) -> str:
        return f"`{setup.format_command(self.run)}` accepts the outcome"


def _quote_output(done: Completed, outcome: Outcome) -> str:
    streams = {"stdout": clean(done.stdout), "stderr": clean(done.stderr)}
    return "; ".join(f"{name}: {quoted(text, outcome, 1000)}" for name, text in streams.items() if text.strip())


def _parse_answer(stdout: str) -> dict[str, Any] | None:
    """Parse the whole output as a JSON object, or else its last line, since programs may log before they answer."""
    for text in (stdout, stdout.strip().rpartition("\n")[2]):
        try:
            answer = parse_json(text)
        except ValueError:
            continue
        if isinstance(answer, dict):
            return answer
    return None


def _score(answer: Mapping[str, Any]) -> float | None:
    if "score" in answer:
        score = answer["score"]
        in_range = isinstance(score, int | float) and reaches(score, 0) and reaches(1, score)
        return min(1.0, max(0.0, float(score))) if in_range else None
    checks = answer.get("checks", answer.get("assertions"))
    if isinstance(checks, list) and checks:
        scores = [score for check in checks if isinstance(check, dict) and (score := _score(check)) is not None]
        return sum(scores) / len(scores) if len(scores) == len(checks) else None
    passed = answer.get("pass", answer.get("passed"))
    return float(passed) if isinstance(passed, bool) else None


def _agentv_payload(outcome: Outcome) -> dict[str, Any]:
    """Describe the outcome with the keys that AgentV's judges read."""
    case, calls, usage = outcome.case, outcome.tool_calls, total(reply.usage for reply in outcome.replies)
    prompts = [turn.prompt for turn in case.turns[: len(outcome.earlier) + len(outcome.replies)]]
    seconds = [reply.seconds for reply in outcome.replies if reply.seconds is not None]
    counts = Counter(call.name for call in calls or ())
    trace = {
        "event_count": counts.total(),
        "tool_names": sorted(counts),
        "tool_calls": counts,
        "tool_calls_by_name": counts,
        "error_count": sum(call.failed for call in calls or ()),
    }
    tokens = {"input": usage.input_tokens, "output": usage.output_tokens, "cached": usage.cached_tokens or 0}
    history = [{"role": message.role, "content": message.text} for message in case.history]
    return {
        "question": "\n\n".join(prompts),
        "input": [*history, *({"role": "user", "content": prompt} for prompt in prompts)],
        "input_files": [str(outcome.workspace.path / path) for path in case.files],
        "guideline_files": [],
        "criteria": case.expected_output or "",
        "reference_answer": case.expected_output,
        "expected_output": [{"role": "assistant", "content": case.expected_output}] if case.expected_output else [],
        "answer": outcome.text,
        "messages": [_message(reply) for reply in outcome.replies],
        "trace": None if calls is None else trace,
        "trace_summary": None if calls is None else trace,
        "token_usage": None if usage.tokens is None or usage.partial else tokens,
        "cost_usd": None if usage.partial else usage.cost,
        "duration_ms": round(sum(seconds) * 1000) if seconds and len(seconds) == len(outcome.replies) else None,
        "changed_files": outcome.workspace.changed_files(),
        "workspace_path": str(outcome.workspace.path),
        "config": None,
        "metadata": None,
    }


def _message(reply: Reply) -> dict[str, Any]:
    calls = [
        {"tool": call.name, "input": dict(call.arguments), "output": call.output} for call in reply.tool_calls or ()
    ]
    return {"role": "assistant", "content": reply.text, **({"tool_calls": calls} if calls else {})}
