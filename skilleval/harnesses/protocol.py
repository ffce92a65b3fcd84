"""What skilleval needs of an agent."""

from typing import Protocol

from skilleval.core.conversation import Reply, Request
from skilleval.workspace.workspace import Workspace


class Harness(Protocol):
    """Anything that turns a request into a reply. One harness serves many trials at once, each in its own thread.

    `run` raises `HarnessError` where the agent got no fair try. Two further methods are optional: `preflight()` raises
    if the agent can't run here, and `fingerprint()` returns text that changes when the agent does.
    """

    @property
    def model(self) -> str:
        """`provider/model-id`: the key of its results."""

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Do one turn in `workspace`, with `workspace.skills` on offer."""
