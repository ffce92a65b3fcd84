"""Looking up which models a server lists and which are deprecated, for `doctor`."""

import contextlib
import importlib
from typing import Any

from skilleval.core.errors import HarnessError
from skilleval.harnesses.api.agent import ApiAgent
from skilleval.harnesses.api.providers.transport import api_loop
from skilleval.harnesses.event_loop import OutOfTime

_TIMEOUT = 10  # seconds


def served_models(agent: ApiAgent) -> list[str]:
    """The ids that the agent's OpenAI-compatible server lists. Raises `HarnessError` if it lists none."""
    connection = agent._connect().connection

    async def list_models() -> Any:
        return await connection.client.models.list(extra_headers=connection.headers)

    try:
        names = [str(model.id) for model in api_loop.wait_for(list_models(), _TIMEOUT, None).data or ()]
    except (Exception, OutOfTime) as error:
        raise HarnessError(f"{agent._account()} does not answer. Start it. ({error or 'timeout'})") from None
    if not names:
        raise HarnessError(f"{agent._account()} has no model. Pull one.")
    return names


def deprecation_warning(model: str, *, ask: bool) -> str | None:
    """A warning if Anthropic has deprecated `model`. With `ask`, its Models API is tried before the SDK's list."""
    # Errors are ignored: clouds, gateways and logins may have no Models API, and the SDK's list is not public.
    if ask:
        with contextlib.suppress(Exception, OutOfTime):
            connection = ApiAgent(f"anthropic/{model}")._connect().connection
            request = connection.client.models.retrieve(connection.model, extra_headers=connection.headers)
            info = api_loop.wait_for(request, _TIMEOUT, None)
            if info.lifecycle == "active":
                return None
            if info.lifecycle == "retired":
                return f"{model} is retired."
            if info.lifecycle == "deprecated":
                retirement = f", and retires on {info.retires_at:%Y-%m-%d}" if info.retires_at else ""
                return f"{model} is deprecated{retirement}."
    with contextlib.suppress(ImportError, AttributeError):
        if end := importlib.import_module("anthropic.resources.messages.messages").DEPRECATED_MODELS.get(model):
            return f"{model} is deprecated, and retires on {end}."
    return None
