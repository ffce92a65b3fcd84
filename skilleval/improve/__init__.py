"""Jobs that are made of several runs."""

from skilleval.improve.promotion import promote
from skilleval.improve.stability import stability

__all__ = ["promote", "stability"]
