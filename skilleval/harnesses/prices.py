"""What one model call used, and its cost at list prices."""

import genai_prices
from attrs import evolve

from skilleval.core.usage import Usage


def with_cost(usage: Usage, cache_writes: int, provider: str, model: str) -> Usage:
    """`usage` with its cost, if the model's price is known. Give one call, never a sum: some prices go by size."""
    counts = genai_prices.Usage(
        input_tokens=usage.input_tokens,
        cache_read_tokens=usage.cached_tokens,
        cache_write_tokens=cache_writes,
        output_tokens=usage.output_tokens,
    )
    try:
        return evolve(usage, cost=float(genai_prices.calc_price(counts, model, provider_id=provider).total_price))
    except (LookupError, ValueError):
        return usage
