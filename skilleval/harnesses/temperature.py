"""Which models take a temperature. The others refuse the whole request."""

import re

_TAKES_ONE = re.compile(r"claude-(?:3|(?:haiku|sonnet|opus)-4(?:-[0-6](?!\d)|-\d{8}|$))")


def takes_temperature(model: str) -> bool:
    return _TAKES_ONE.search(model) is not None
