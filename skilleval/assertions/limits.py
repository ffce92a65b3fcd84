"""An assertion on the tokens, money, time and calls that the agent used."""

from collections.abc import Iterable, Iterator

from attrs import field, frozen
from attrs.validators import optional

from skilleval.assertions.base import BaseAssertion
from skilleval.core import validators
from skilleval.core.case import Outcome
from skilleval.core.conversation import Reply
from skilleval.core.errors import ArgumentError
from skilleval.core.text import listing
from skilleval.core.trial import reaches
from skilleval.core.usage import total
from skilleval.core.verdict import Status, Verdict

_UNITS = {
    "tokens": "tokens",
    "input_tokens": "input tokens",
    "output_tokens": "output tokens",
    "cost": "US dollars",
    "seconds": "seconds",
    "tool_calls": "tool calls",
    "model_calls": "model calls",
}
_EXPLORING = {"read", "grep", "glob", "search", "list"}
_AMOUNT = optional(validators.not_negative)


def _share_range(value: Iterable[float] | None) -> tuple[float, ...] | None:
    shares = tuple(value) if isinstance(value, Iterable) else ()
    if value is None or (
        len(shares) == 2 and all(isinstance(s, int | float) for s in shares) and shares[0] <= shares[1]
    ):
        return shares or None
    raise ArgumentError(f"exploration is the least and the most share, such as (0.4, 0.8), not {value!r}.")


@frozen(kw_only=True)
class Limits(BaseAssertion):
    """Passes when the agent stayed within every limit that is set. The score is the share of limits that it met.

    Each limit is on the total of all turns. This is AgentV's `cost`, `latency`, `token-usage` and `execution-metrics`
    (with `min_score=0.8`; its target ratio and tolerance give `exploration`).

    Args:
        tokens, input_tokens, output_tokens: The most tokens in all, of input, and of output.
        cost: The highest cost, in US dollars.
        seconds: The longest time.
        tool_calls, model_calls: The most calls to tools, and to the model.
        exploration: The lowest and the highest share of tool calls that read or search, such as `(0.4, 0.8)`.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If no limit is set, or an argument is invalid.
    """

    tokens: int | None = field(default=None, validator=_AMOUNT)
    input_tokens: int | None = field(default=None, validator=_AMOUNT)
    output_tokens: int | None = field(default=None, validator=_AMOUNT)
    cost: float | None = field(default=None, validator=_AMOUNT)
    seconds: float | None = field(default=None, validator=_AMOUNT)
    tool_calls: int | None = field(default=None, validator=_AMOUNT)
    model_calls: int | None = field(default=None, validator=_AMOUNT)
    exploration: tuple[float, ...] | None = field(default=None, converter=_share_range)

    def __attrs_post_init__(self) -> None:
        if not (self._limits() or self.exploration):
            raise ArgumentError("Limits needs a limit, such as tokens=20_000 or cost=0.10.")

    def check(self, outcome: Outcome) -> Verdict:
        """Compare the usage, time and calls of the replies with the limits.

        Args:
            outcome: What the agent did.

        Returns:
            The verdict. If an amount is unknown or partial, it is a skip, unless the known amounts make it fail.
        """
        comparisons = list(self._compare(outcome))
        within_limits = [within for within, _ in comparisons]
        evidence = "; ".join(text for _, text in comparisons)
        if None not in within_limits:
            return self._scored(within_limits.count(True) / len(within_limits), all(within_limits), evidence)
        if False in within_limits:
            verdict = self._scored(
                within_limits.count(True) / (len(within_limits) - within_limits.count(None)), False, evidence
            )
            at_best = self._scored(1 - within_limits.count(False) / len(within_limits), False, evidence)
            if at_best.status is Status.FAIL:
                return verdict
        return self._verdict(Status.SKIP, reason=evidence)

    def _limits(self) -> dict[str, float]:
        return {name: limit for name in _UNITS if (limit := getattr(self, name)) is not None}

    def _compare(self, outcome: Outcome) -> Iterator[tuple[bool | None, str]]:
        """Yield, for each limit, whether it was met (`None` if that is unknown) and the evidence."""
        for name, limit in self._limits().items():
            amounts = [_amount_used(name, reply) for reply in outcome.replies]
            spent = sum(amount for amount in amounts if amount is not None)
            partial = hasattr(usage := total(reply.usage for reply in outcome.replies), name) and usage.partial
            complete = bool(amounts) and None not in amounts and not partial
            if not reaches(limit, spent):
                yield False, f"{'' if complete else 'at least '}{spent:,.10g} {_UNITS[name]}, over {limit:,.10g}"
            elif complete:
                yield True, f"{spent:,.10g} {_UNITS[name]}"
            else:
                yield None, f"the number of {_UNITS[name]} is {'only partly known' if spent else 'unknown'}"
        if self.exploration and (calls := outcome.tool_calls):
            share = sum(call.name.lower() in _EXPLORING for call in calls) / len(calls)
            within = reaches(share, self.exploration[0]) and reaches(self.exploration[1], share)
            yield within, f"{share:.0%} of the calls read or search"
        elif self.exploration:
            yield (None, "the calls are unknown") if outcome.tool_calls is None else (False, "no tool was called")

    def _claim(self) -> str:
        parts = [f"at most {limit:,.10g} {_UNITS[name]}" for name, limit in self._limits().items()]
        if self.exploration:
            parts.append("{:.0%} to {:.0%} of its calls to read or search".format(*self.exploration))
        return f"the agent uses {listing(parts)}"


def _amount_used(name: str, reply: Reply) -> float | None:
    if name == "seconds":
        return reply.seconds
    if name not in ("tool_calls", "model_calls"):
        return getattr(reply.usage, name)  # type: ignore[no-any-return]
    if reply.tool_calls is None:
        return None
    if name == "tool_calls":
        return len(reply.tool_calls)
    steps = [call.step for call in reply.tool_calls if call.step is not None]
    if len(steps) < len(reply.tool_calls):
        return None
    return max(1, max(steps, default=0) + (reply.stop_reason == "finished"))  # The final answer calls no tool.
