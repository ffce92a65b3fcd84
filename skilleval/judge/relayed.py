"""A judge whose model is asked by someone else."""

from collections.abc import Iterable, Sequence

from skilleval.assertions.criterion import Criterion, unjudged
from skilleval.core.case import Outcome
from skilleval.core.secrets import redact
from skilleval.core.text import shorten
from skilleval.core.verdict import Verdict
from skilleval.judge.account import account_of
from skilleval.judge.answer import MalformedAnswer, read_answer
from skilleval.judge.judge import KEPT_TEXT, as_criteria, sources_of
from skilleval.judge.prompt import build_prompt
from skilleval.judge.snapshot import InertSnapshot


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
            account = account_of(outcome, copy)
            prompt = build_prompt(wanted, account, instructions=self._instructions, context=self._context)
            self.prompts.append(redact(prompt, copy.secrets))
            if (reply := next(self._replies, None)) is None:
                return unjudged(wanted, f"judge_replies has no reply to this case's prompt {len(self.prompts)}")
            try:
                return read_answer(reply, wanted, lambda: sources_of(account, copy))
            except MalformedAnswer as error:
                raw = shorten(redact(reply, copy.secrets), KEPT_TEXT)
                return unjudged(wanted, f"the judge's reply can't be read: {error}", raw)
