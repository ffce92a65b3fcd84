"""`Judge`, which asks a model to grade criteria, and its variant for replies that the caller supplies."""

from collections.abc import Iterable, Iterator, Sequence

from attrs import evolve, field, frozen

from skilleval.assertions.criterion import Criterion, judge_error_verdicts
from skilleval.core.case import Outcome
from skilleval.core.conversation import NO_TOOLS_NOTE, Reply, Request
from skilleval.core.errors import ArgumentError, Cancelled, HarnessError, describe
from skilleval.core.secrets import redact
from skilleval.core.text import listing, shorten
from skilleval.core.trial import redact_verdict
from skilleval.core.usage import Usage, total
from skilleval.core.verdict import Verdict
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import harness_for_judge
from skilleval.harnesses.retries import with_retries
from skilleval.judge.answer import MalformedAnswer, read_answer
from skilleval.judge.blinding import BlindedOutcome, blind_outcome
from skilleval.judge.prompt import answer_schema, build_prompt, format_call, retry_prompt, shown_files
from skilleval.judge.snapshot import SanitizedSnapshot, Snapshot

PINNED_MODEL = "anthropic/claude-sonnet-4-6"

_ATTEMPTS = 3
_TOOLS = ("Read", "Glob", "Grep")
_MAX_ANSWER_EVIDENCE = 4_000


@frozen
class Judge:
    """Grades criteria with `model`: a `"provider/model-id"` string, or any `Harness`.

    It works on a copy of the workspace, and is not told which arm it grades. Creating one starts nothing and needs no
    key.

    Args:
        model: The model or harness that grades. The default is a pinned model.
        instructions: How to grade, added to the judge's prompt.
        context: Facts to check against, added to the judge's prompt.

    Raises:
        SkillEvalError: If an argument is invalid.
    """

    model: str | Harness = PINNED_MODEL
    instructions: str | None = field(default=None, kw_only=True)
    context: str | None = field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        is_harness = callable(getattr(self.model, "run", None)) and not isinstance(self.model, type)
        if not (self.model.strip() if isinstance(self.model, str) else is_harness):
            raise ArgumentError(
                f'{self.model!r} can\'t judge. Pass a model such as "{PINNED_MODEL}", a harness, or Judge().'
            )
        for name, value in (("instructions", self.instructions), ("context", self.context)):
            if not isinstance(value, str | None):
                raise ArgumentError(f"A judge's {name} must be text, not {type(value).__name__}.")

    def preflight(self) -> None:
        """Check that this judge can run on this machine. It costs nothing.

        Raises:
            SkillEvalError: If it can't, for example without a key. The message says how to fix that.
        """
        if preflight := getattr(self._harness(), "preflight", None):
            preflight()

    def grade(self, criteria: Sequence[Criterion | str], outcome: Outcome) -> list[Verdict]:
        """Grade all criteria in one conversation.

        Args:
            criteria: A list of `Criterion` records or plain statements.
            outcome: What the agent did.

        Returns:
            One verdict for each criterion, in the same order. If the judge fails, all are in error. The first has the
            judge's usage.

        Raises:
            SkillEvalError: If `criteria` is invalid, the workspace can't be copied, or the run is cancelled.
        """
        records = _as_criteria(criteria)
        if not records:
            return []
        with SanitizedSnapshot(outcome.workspace) as snapshot:
            session = _JudgeSession(records, blind_outcome(outcome, snapshot), snapshot)
            prompt = build_prompt(records, session.blinded, instructions=self.instructions, context=self.context)
            try:
                verdicts = session.run(self._harness(), redact(prompt, snapshot.secrets))
            except Cancelled:
                raise
            except Exception as error:
                # The reason includes the error's kind, so that a run can tell if later trials would fail too.
                log = error.log if isinstance(error, HarnessError) else ""
                verdicts = session.error_verdicts(describe(error, "the judge raised"), log)
            first, *others = (redact_verdict(verdict, snapshot.secrets) for verdict in verdicts)
        return [evolve(first, usage=total(session.usages) if session.usages else None), *others]

    def _harness(self) -> Harness:
        return harness_for_judge(self.model) if isinstance(self.model, str) else self.model


class _JudgeSession:
    """Ask the judge about one outcome, retry if its answer can't be read, and record the usage."""

    def __init__(self, criteria: Sequence[Criterion], blinded: BlindedOutcome, snapshot: Snapshot) -> None:
        self.criteria, self.blinded, self.snapshot = criteria, blinded, snapshot
        self.usages: list[Usage] = []
        self.answer = ""
        shown = {file.name for file in shown_files(blinded)}
        self.not_in_prompt = [name for name in snapshot.copy_paths if name not in shown]

    def run(self, harness: Harness, prompt: str) -> list[Verdict]:
        request = Request(prompt, allowed_tools=_TOOLS, tools_optional=True, temperature=0, bare=True)
        schema, problem = answer_schema(self.criteria), ""
        # Some servers allow no tool calls with a schema. If there are files to open, only a retry sends the schema.
        next_request = request if self.not_in_prompt else evolve(request, schema=schema)
        for _ in range(_ATTEMPTS):
            reply = self._ask(harness, next_request)
            self.answer = reply.text or self.answer
            try:
                verdicts = read_answer(reply.text, self.criteria, lambda: _agent_sources(self.blinded, self.snapshot))
            except MalformedAnswer as error:
                problem = str(error) if reply.stop_reason == "finished" else f"it stopped early ({reply.stop_reason})"
                next_request = evolve(request, prompt=retry_prompt(prompt, problem), schema=schema)
                if self.not_in_prompt and reply.state is not None and reply.stop_reason == "finished":
                    # Continue the conversation, so that the judge still has the files that it read.
                    next_request = evolve(next_request, prompt=retry_prompt("", problem), state=reply.state)
            else:
                if NO_TOOLS_NOTE in reply.notes:
                    return list(map(self._require_files_seen, self.criteria, verdicts))
                return verdicts
        return self.error_verdicts(f"none of {_ATTEMPTS} answers could be read; of the last, {problem}")

    def error_verdicts(self, message: str, log: str = "") -> list[Verdict]:
        """Return an error for each criterion, with the judge's last answer, or else `log`, as the evidence."""
        raw = redact(self.answer or log, self.snapshot.secrets)
        return judge_error_verdicts(self.criteria, message, shorten(raw, _MAX_ANSWER_EVIDENCE))

    def _require_files_seen(self, criterion: Criterion, verdict: Verdict) -> Verdict:
        """For a judge without tools, replace the verdict with an error if it may depend on an unseen file."""
        needed = [
            name
            for name in self.not_in_prompt
            if name in self.snapshot.changed or name.split("/")[-1] in criterion.text
        ]
        message = f"the judge's server takes no tools, so it could not open {listing(needed)}. Use a judge with tools."
        return judge_error_verdicts([criterion], message)[0] if needed else verdict

    def _ask(self, harness: Harness, request: Request) -> Reply:
        def attempt() -> Reply:
            self.snapshot.raise_if_cancelled()
            try:
                reply = harness.run(request, self.snapshot)
            except HarnessError as error:
                if error.usage is not None:
                    self.usages.append(error.usage)
                raise
            if not isinstance(reply, Reply):
                raise HarnessError(f"A harness must return a Reply, not {type(reply).__name__}.")
            self.usages.append(reply.usage)
            return reply

        return with_retries(attempt, harness, self.snapshot.cancel)


class RelayedJudge:
    """A judge for one trial that asks no model itself, because the caller does.

    It records the `prompts` that `Judge` would send, and reads `replies` as the answers, in the same order.
    """

    def __init__(self, replies: Iterable[str], *, instructions: str | None, context: str | None) -> None:
        self._replies, self._instructions, self._context = iter(replies), instructions, context
        self.prompts: list[str] = []

    def grade(self, criteria: Sequence[Criterion | str], outcome: Outcome) -> list[Verdict]:
        records = _as_criteria(criteria)
        if not records:
            return []
        with SanitizedSnapshot(outcome.workspace) as snapshot:
            blinded = blind_outcome(outcome, snapshot)
            prompt = build_prompt(records, blinded, instructions=self._instructions, context=self._context)
            self.prompts.append(redact(prompt, snapshot.secrets))
            if (reply := next(self._replies, None)) is None:
                return judge_error_verdicts(
                    records, f"judge_replies has no reply to this case's prompt {len(self.prompts)}"
                )
            try:
                return read_answer(reply, records, lambda: _agent_sources(blinded, snapshot))
            except MalformedAnswer as error:
                raw = shorten(redact(reply, snapshot.secrets), _MAX_ANSWER_EVIDENCE)
                return judge_error_verdicts(records, f"the judge's reply can't be read: {error}", raw)


def _agent_sources(blinded: BlindedOutcome, snapshot: Snapshot) -> Iterator[str]:
    """Yield every text that the agent could have written: replies, tool calls, and the names and content of files."""
    yield from blinded.agent_texts()
    for turn in blinded.turns:
        yield from map(format_call, turn.calls or ())
    for name, path in snapshot.copy_paths.items():
        yield name
        if snapshot.describe(path) == "a file":
            yield snapshot.read_text(path)


def _as_criteria(criteria: Sequence[Criterion | str]) -> list[Criterion]:
    if isinstance(criteria, str | Criterion):
        raise ArgumentError(f"Criteria go in a list: write [{criteria!r}].")
    return [criterion if isinstance(criterion, Criterion) else Criterion(criterion) for criterion in criteria]
