"""One request to a harness, which may be anybody's code."""

import traceback

from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import HarnessError
from skilleval.core.usage import Usage
from skilleval.harnesses.protocol import Harness
from skilleval.workspace.workspace import Workspace


def ask(harness: Harness, request: Request, workspace: Workspace, spent: list[Usage]) -> Reply:
    """The reply. What it cost is added to `spent`, also where this raises."""
    try:
        reply = harness.run(request, workspace)
        if not isinstance(reply, Reply):
            raise HarnessError(f"A harness must return a Reply, not {type(reply).__name__}: write Reply(text).")
    except BaseException as error:
        reported = getattr(error, "usage", None)
        spent.append(reported if isinstance(reported, Usage) else Usage())
        raise
    spent.append(reply.usage)
    return reply


def log_of(error: BaseException) -> str:
    return error.log if isinstance(error, HarnessError) else "".join(traceback.format_exception(error))


def starts_programs(harness: Harness) -> bool:
    return bool(getattr(harness, "_starts_programs", False))
