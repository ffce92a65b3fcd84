"""What goes wrong with a store."""

from skilleval.core.errors import SkillEvalError


class StoreError(SkillEvalError):
    """A store can't be read or written. What it held is as it was."""

    kind = "store_error"
