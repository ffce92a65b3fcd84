"""Token counts and cost, and how they add up."""

import math
from collections.abc import Iterable
from typing import SupportsFloat

from attrs import field, frozen

_AMOUNT_FIELDS = ("input_tokens", "cached_tokens", "output_tokens", "cost")


def _as_amount(value: SupportsFloat | None) -> float | None:
    """Convert any number, such as a `Decimal` or a NumPy one, to a float.

    Other tools write NaN or -1 for an unknown amount. Those become `None`, since they would spoil a sum.
    """
    if value is None:
        return None
    if not hasattr(value, "__float__"):
        raise TypeError(f"Tokens and costs are numbers, or None where they are unknown, not {value!r}.")
    return float(value) if 0 <= float(value) < math.inf else None


def _as_count(value: SupportsFloat | None) -> int | None:
    return None if (amount := _as_amount(value)) is None else round(amount)


@frozen(kw_only=True)
class Usage:
    """The tokens and money that model calls used. `None` means unknown, not 0. Add two with `+`.

    Args:
        input_tokens: The whole input, including the cached part.
        cached_tokens: The part of the input that was read from the provider's cache.
        output_tokens: The model's output.
        cost: The cost in US dollars.
        partial: Whether the figures leave something out, so that the real ones are higher.

    Raises:
        TypeError: If an amount is neither a number nor `None`.
    """

    input_tokens: int | None = field(default=None, converter=_as_count)
    cached_tokens: int | None = field(default=None, converter=_as_count)
    output_tokens: int | None = field(default=None, converter=_as_count)
    cost: float | None = field(default=None, converter=_as_amount)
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
    """Add up usages. The sum is partial if only some of them report a figure.

    `None` stands for no call at all, and is left out.
    """
    parts = [usage for usage in usages if usage is not None]
    if len(parts) == 1:
        return parts[0]
    partial = any(part.partial for part in parts)
    sums = {}
    for amount in _AMOUNT_FIELDS:
        reported = [value for part in parts if (value := getattr(part, amount)) is not None]
        if reported:
            sums[amount] = sum(reported)
            partial = partial or (len(reported) < len(parts) and amount != "cached_tokens")
    return Usage(**sums, partial=partial)


def usage_since(now: Usage, before: Usage) -> Usage:
    """Compute how much a running total has grown."""
    growth = {
        amount: max(0, value - (getattr(before, amount) or 0))
        for amount in _AMOUNT_FIELDS
        if (value := getattr(now, amount)) is not None
    }
    return Usage(**growth, partial=now.partial)
