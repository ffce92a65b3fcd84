"""Which models take a temperature. The others refuse the whole request."""

import re

_TAKES_ONE = re.compile(r"claude-(?:3|(?:haiku|sonnet|opus)-4(?:-[0-6](?!\d)|-\d{8}|$))")
_REASONS = re.compile(r"(?:^|/)(?:gpt-(?:[5-9]|\d\d(?!-turbo))|o\d|codex-)")


def takes_temperature(model: str) -> bool:
    """For Anthropic's API, where a model that we don't know is likely to be new and to refuse one."""
    return _TAKES_ONE.search(model) is not None


def refuses_temperature(model: str) -> bool:
    """For OpenAI's APIs, where a model that we don't know is likely to be an open one, which takes one."""
    return not takes_temperature(model) if "claude" in model else _REASONS.search(model) is not None
