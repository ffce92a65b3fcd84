"""Asking a model again without whatever optional part its server rejects."""

import re

from attrs import evolve

from skilleval.core.errors import HarnessError
from skilleval.harnesses.api.providers.base import MAX_TOKENS, Answer, Provider, Question
from skilleval.harnesses.rejected_options import Option, get_overrides, rejects_option, store_overrides

_STATED_LIMIT = re.compile(r"(?:> |at most |less than or equal to `?|limit of |\[1, ?)(\d{3,})")
_OVERFLOW = re.compile(r"(\d+) \+ \d+ > (\d+)")  # input + max_tokens > context window
_SMALLER_LIMITS = (4096, 1024)
_MOST_REQUESTS = 10


async def ask_with_fallbacks(provider: Provider, question: Question) -> Answer:
    """The answer to `question` with as many of its options as the server takes. The caller's settings always stay."""
    wanted = {**provider.usual_options, **question.options}
    known = {name: value for name, value in get_overrides(provider.endpoint).items() if name in wanted}
    changes: dict[Option, object] = {}
    lasting, limits = True, []
    for requests in range(1, _MOST_REQUESTS + 1):
        options = {name: value for name, value in {**wanted, **known, **changes}.items() if value is not None}
        try:
            answer = await provider.ask(evolve(question, options=options))
            break
        except HarnessError as error:
            ours = [name for name in wanted if name not in question.settings and rejects_option(error, name)]
            if requests == _MOST_REQUESTS:
                raise
            if dropped := [name for name in ours if name != "max_tokens" and name in options]:
                changes[dropped[0]] = None
                continue
            limits.append(options.get("max_tokens"))
            untried = [limit for limit in _limits_after(str(error), limits) if limit not in limits]
            if "max_tokens" not in ours or not untried:
                raise
            changes["max_tokens"] = untried[0]
            # A limit that fits this conversation into the context window says nothing about the next.
            lasting = lasting and not (untried[0] and "context" in str(error))
    if changes and lasting:
        store_overrides(provider.endpoint, changes)
    return answer


def _limits_after(message: str, tried: list[object]) -> list[int | None]:
    """The values of `max_tokens` that may suit a server which said this, the best first."""
    if overflow := _OVERFLOW.search(message):
        return [room] if (room := int(overflow[2]) - int(overflow[1])) >= min(_SMALLER_LIMITS) else []
    stated = [int(limit) for limit in _STATED_LIMIT.findall(message) if int(limit) < MAX_TOKENS]
    return [*stated, MAX_TOKENS if tried[0] is None else None, *_SMALLER_LIMITS]
