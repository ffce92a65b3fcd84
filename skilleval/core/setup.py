"""What happens in a workspace after its files are in place, and before the agent starts."""

from attrs import field, frozen

from skilleval.core import fields


@frozen
class Hook:
    """A shell command that prepares the workspace, in the sandbox. If it fails, the trial is an error."""

    run: str = field(validator=fields.not_blank)
    timeout: float = field(default=120, validator=fields.duration, kw_only=True)


Step = Hook
