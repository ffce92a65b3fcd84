"""Claude Code's tokens and cost."""

from skilleval.core.usage import Usage, total


def message_usage(usage: object) -> Usage | None:
    return _tokens(usage, "input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens", "output_tokens")


def session_usage(by_model: object) -> Usage | None:
    """From `modelUsage`, since the closing event's `usage` leaves out sub-agents."""
    if not (isinstance(by_model, dict) and by_model):
        return None
    names = ("inputTokens", "cacheReadInputTokens", "cacheCreationInputTokens", "outputTokens")
    return total(_tokens(used, *names, cost=_cost(used)) or Usage() for used in by_model.values())


def _cost(used: object) -> float | None:
    match used:
        # A model that Claude Code doesn't know is given another's prices.
        case {"costUSD": int(cost) | float(cost), **rest} if rest.get("costBasis") != "unknown":
            return float(cost)
    return None


def _tokens(used: object, fresh: str, read: str, written: str, output: str, cost: float | None = None) -> Usage | None:
    counts = {name: n for name, n in used.items() if isinstance(n, int)} if isinstance(used, dict) else {}
    whole_input = sum(counts.get(name, 0) for name in (fresh, read, written))
    if not whole_input:  # No request is empty: Claude Code writes 0 where the server reported nothing.
        return None
    return Usage(input_tokens=whole_input, cached_tokens=counts.get(read), output_tokens=counts.get(output), cost=cost)
