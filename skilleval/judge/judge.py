"""A model that grades criteria."""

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
from skilleval.judge.prompt import answer_schema, ask_again, build_prompt, format_call, shown_files
from skilleval.judge.snapshot import InertSnapshot, Snapshot

PINNED_MODEL = "anthropic/claude-sonnet-4-6"

_ATTEMPTS = 3
_TOOLS = ("Read", "Glob", "Grep")
KEPT_TEXT = 4_000


@frozen
class Judge:
    """Grades criteria with `model`: a `"provider/model-id"` string, or any `Harness`.

    `instructions` tell it how to grade, and `context` gives it facts to check against. It works on a copy of the
    workspace, and is not told which arm it grades. Making one starts nothing and needs no key.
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
        """Raise if this judge can't run here, and name the cure. It costs nothing."""
        if preflight := getattr(self._harness(), "preflight", None):
            preflight()

    def grade(self, criteria: Sequence[Criterion | str], outcome: Outcome) -> list[Verdict]:
        """One verdict for each criterion, from one conversation. If the judge fails, they are all in error."""
        wanted = as_criteria(criteria)
        if not wanted:
            return []
        with InertSnapshot(outcome.workspace) as copy:
            hearing = _JudgeSession(wanted, blind_outcome(outcome, copy), copy)
            prompt = build_prompt(wanted, hearing.account, instructions=self.instructions, context=self.context)
            try:
                verdicts = hearing.hold(self._harness(), redact(prompt, copy.secrets))
            except Cancelled:
                raise
            except Exception as error:
                # The reason names the error's kind, by which a run knows that no later trial can be judged either.
                log = error.log if isinstance(error, HarnessError) else ""
                verdicts = hearing.failed(describe(error, "the judge raised"), log)
            first, *others = (redact_verdict(verdict, copy.secrets) for verdict in verdicts)
        return [evolve(first, usage=total(hearing.spent) if hearing.spent else None), *others]

    def _harness(self) -> Harness:
        return harness_for_judge(self.model) if isinstance(self.model, str) else self.model


class _JudgeSession:
    """The attempts to get one outcome's verdicts, and what they cost."""

    def __init__(self, criteria: Sequence[Criterion], account: BlindedOutcome, copy: Snapshot) -> None:
        self.criteria, self.account, self.copy = criteria, account, copy
        self.spent: list[Usage] = []
        self.answer = ""
        shown = {file.name for file in shown_files(account)}
        self.unshown = [name for name in copy.places if name not in shown]

    def hold(self, harness: Harness, prompt: str) -> list[Verdict]:
        request = Request(prompt, allowed_tools=_TOOLS, tools_optional=True, temperature=0, bare=True)
        schema, problem = answer_schema(self.criteria), ""
        # Some servers let a model that is held to a schema call no tool. With files to open, the schema has to wait.
        asked = request if self.unshown else evolve(request, schema=schema)
        for _ in range(_ATTEMPTS):
            reply = self._ask(harness, asked)
            self.answer = reply.text or self.answer
            try:
                verdicts = read_answer(reply.text, self.criteria, lambda: sources_of(self.account, self.copy))
            except MalformedAnswer as error:
                problem = str(error) if reply.stop_reason == "finished" else f"it stopped early ({reply.stop_reason})"
                asked = evolve(request, prompt=ask_again(prompt, problem), schema=schema)
                if self.unshown and reply.state is not None and reply.stop_reason == "finished":
                    asked = evolve(asked, prompt=ask_again("", problem), state=reply.state)  # It keeps what it read.
            else:
                return list(map(self._if_seen, self.criteria, verdicts)) if NO_TOOLS_NOTE in reply.notes else verdicts
        return self.failed(f"none of {_ATTEMPTS} answers could be read; of the last, {problem}")

    def failed(self, why: str, log: str = "") -> list[Verdict]:
        raw = redact(self.answer or log, self.copy.secrets)
        return judge_error_verdicts(self.criteria, why, shorten(raw, KEPT_TEXT))

    def _if_seen(self, criterion: Criterion, verdict: Verdict) -> Verdict:
        """For a judge without tools: no verdict stands on a file that it could not open."""
        needed = [name for name in self.unshown if name in self.copy.changed or name.split("/")[-1] in criterion.text]
        why = f"the judge's server takes no tools, so it could not open {listing(needed)}. Use a judge with tools."
        return judge_error_verdicts([criterion], why)[0] if needed else verdict

    def _ask(self, harness: Harness, request: Request) -> Reply:
        def attempt() -> Reply:
            self.copy.raise_if_cancelled()
            try:
                reply = harness.run(request, self.copy)
            except HarnessError as error:
                if error.usage is not None:
                    self.spent.append(error.usage)
                raise
            if not isinstance(reply, Reply):
                raise HarnessError(f"A harness must return a Reply, not {type(reply).__name__}.")
            self.spent.append(reply.usage)
            return reply

        return with_retries(attempt, harness, self.copy.cancel)


def sources_of(account: BlindedOutcome, copy: Snapshot) -> Iterator[str]:
    """The texts that the agent could write to."""
    yield from account.agent_texts()
    for exchange in account.exchanges:
        yield from map(format_call, exchange.calls or ())
    for name, place in copy.places.items():
        yield name
        if copy.describe(place) == "a file":
            yield copy.read_text(place)


def as_criteria(criteria: Sequence[Criterion | str]) -> list[Criterion]:
    if isinstance(criteria, str | Criterion):
        raise ArgumentError(f"Criteria go in a list: write [{criteria!r}].")
    return [criterion if isinstance(criterion, Criterion) else Criterion(criterion) for criterion in criteria]


# MERGED FROM judge.relayed: A judge whose model is asked by someone else.


class RelayedJudge:
    """For one trial: keeps the `prompts` that `Judge` would send, and reads `replies` to them in the same order."""

    def __init__(self, replies: Iterable[str], *, instructions: str | None, context: str | None) -> None:
        self._replies, self._instructions, self._context = iter(replies), instructions, context
        self.prompts: list[str] = []

    def grade(self, criteria: Sequence[Criterion | str], outcome: Outcome) -> list[Verdict]:
        wanted = as_criteria(criteria)
        if not wanted:
            return []
        with InertSnapshot(outcome.workspace) as copy:
            account = blind_outcome(outcome, copy)
            prompt = build_prompt(wanted, account, instructions=self._instructions, context=self._context)
            self.prompts.append(redact(prompt, copy.secrets))
            if (reply := next(self._replies, None)) is None:
                return judge_error_verdicts(
                    wanted, f"judge_replies has no reply to this case's prompt {len(self.prompts)}"
                )
            try:
                return read_answer(reply, wanted, lambda: sources_of(account, copy))
            except MalformedAnswer as error:
                raw = shorten(redact(reply, copy.secrets), KEPT_TEXT)
                return judge_error_verdicts(wanted, f"the judge's reply can't be read: {error}", raw)
