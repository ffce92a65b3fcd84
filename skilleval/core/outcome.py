"""What an agent did with a case."""

from collections.abc import Iterable

from attrs import field, frozen

from skilleval.core import fields
from skilleval.core.case import Case
from skilleval.core.conversation import Reply, ToolCall
from skilleval.core.entities import Entities
from skilleval.core.errors import ArgumentError
from skilleval.core.protocols import Judging, WorkspaceView


def _replies(value: Iterable[Reply]) -> tuple[Reply, ...]:
    replies = tuple(value) if hasattr(value, "__iter__") else None
    if replies is None or not fields.are_all(replies, Reply):
        raise ArgumentError("An Outcome takes a list of Reply records: write [Reply(text)].")
    return replies


@frozen
class Outcome:
    """The replies to a case and the workspace as they left it.

    For one turn's assertions, `replies` is that turn's alone and `earlier` holds those before it. `grade()` fills in
    `judge`, for assertions that want to ask it themselves.
    """

    case: Case
    replies: tuple[Reply, ...] = field(converter=_replies)
    workspace: WorkspaceView
    earlier: tuple[Reply, ...] = field(default=(), converter=_replies, kw_only=True)
    judge: Judging | None = field(default=None, kw_only=True)

    @property
    def text(self) -> str:
        """What the agent answered, with a blank line between turns."""
        replies = self.replies
        return replies[0].text if len(replies) == 1 else "\n\n".join([reply.text for reply in replies])

    @property
    def entities(self) -> Entities | None:
        """The case's entities as the agent left them."""
        return self.workspace.entities

    @property
    def tool_calls(self) -> tuple[ToolCall, ...] | None:
        """All calls in order, or `None` if the agent can't report them."""
        if any(reply.tool_calls is None for reply in self.replies):
            return None
        return tuple(call for reply in self.replies for call in reply.tool_calls or ())
