"""Starting an agent's program again without whatever optional part of a request its server rejects."""

from collections.abc import Callable, Collection, Hashable

from attrs import evolve

from skilleval.core.conversation import NO_TOOLS_NOTE, Reply, Request
from skilleval.core.errors import HarnessError
from skilleval.harnesses.rejected_options import Option, get_overrides, rejects_option, store_overrides

_NEEDS_TOOLS = (
    "The model's server takes no tools, and this agent needs them. Use a model that has tools. To test a skill's "
    'instructions alone, use ApiAgent with preload=True and tiers="evals".'
)


def run(turn: Callable[[Request], Reply], request: Request, endpoint: Hashable) -> Reply:
    """The reply that `turn` gives to as much of `request` as the server at `endpoint` takes."""
    optional: list[Option] = ["temperature"] if request.temperature is not None else []
    if request.tools_optional and request.bare:  # With skills, a program always offers the tool that opens them.
        optional.append("tools")
    dropped = [option for option in optional if option in get_overrides(endpoint)]
    while True:
        try:
            reply = turn(_without(dropped, request))
            break
        except HarnessError as error:
            if rejected := [option for option in optional if option not in dropped and rejects_option(error, option)]:
                dropped.append(rejected[0])
            elif rejects_option(error, "tools"):
                raise HarnessError(f"{error} {_NEEDS_TOOLS}", kind="model_error", log=error.log) from None
            else:
                raise
    if new := [option for option in dropped if option not in get_overrides(endpoint)]:
        store_overrides(endpoint, dict.fromkeys(new))
    return evolve(reply, notes=[*reply.notes, NO_TOOLS_NOTE]) if "tools" in dropped else reply


def _without(options: Collection[Option], request: Request) -> Request:
    if "temperature" in options:
        request = evolve(request, temperature=None)
    return evolve(request, allowed_tools=(), tools=()) if "tools" in options else request
