"""The cost of a model call at list prices. The price table is slow to load, so import this module only when needed."""

import genai_prices
from attrs import evolve

from skilleval.core.usage import Usage


def with_cost(usage: Usage, cache_writes: int, provider: str, model: str) -> Usage:
    """Add the cost to `usage`, if the price is known. Pass one call and not a sum: some prices depend on its size."""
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
