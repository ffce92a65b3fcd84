"""Tokens and cost."""

import math
from collections.abc import Iterable
from typing import SupportsFloat

from attrs import field, frozen

_AMOUNTS = ("input_tokens", "cached_tokens", "output_tokens", "cost")


def _amount(value: SupportsFloat | None) -> float | None:
    """A `Decimal` or a NumPy number as a plain one. NaN and -1, which others write for unknown, would spoil a sum."""
    if value is None:
        return None
    if not hasattr(value, "__float__"):
        raise TypeError(f"Tokens and costs are numbers, or None where they are unknown, not {value!r}.")
    return float(value) if 0 <= float(value) < math.inf else None


def _count(value: SupportsFloat | None) -> int | None:
    return None if (amount := _amount(value)) is None else round(amount)


@frozen(kw_only=True)
class Usage:
    """What model calls consumed. `None` is unknown, never 0.

    `input_tokens` counts the whole input, and `cached_tokens` the part of it that was read from the provider's cache.
    `cost` is in US dollars. `partial` says that the figures leave something out, so the truth is higher.
    """

    input_tokens: int | None = field(default=None, converter=_count)
    cached_tokens: int | None = field(default=None, converter=_count)
    output_tokens: int | None = field(default=None, converter=_count)
    cost: float | None = field(default=None, converter=_amount)
    partial: bool = False

    @property
    def tokens(self) -> int | None:
        """Input and output together, if both are known."""
        if self.input_tokens is None or self.output_tokens is None:
            return None
        return self.input_tokens + self.output_tokens

    def __add__(self, other: "Usage") -> "Usage":
        if not isinstance(other, Usage):
            return NotImplemented
        return total((self, other))


def total(usages: Iterable[Usage | None]) -> Usage:
    """The sum, marked partial where only some report a figure. `None` stands for no call at all, and is left out."""
    parts = [usage for usage in usages if usage is not None]
    if len(parts) == 1:
        return parts[0]
    partial = any(part.partial for part in parts)
    sums = {}
    for amount in _AMOUNTS:
        known = [value for part in parts if (value := getattr(part, amount)) is not None]
        if known:
            sums[amount] = sum(known)
            partial = partial or (len(known) < len(parts) and amount != "cached_tokens")
    return Usage(**sums, partial=partial)


def usage_since(now: Usage, before: Usage) -> Usage:
    """What a running total has grown by."""
    grown = {
        amount: max(0, value - (getattr(before, amount) or 0))
        for amount in _AMOUNTS
        if (value := getattr(now, amount)) is not None
    }
    return Usage(**grown, partial=now.partial)
