"""A model that follows a script, for tests that need no key and cost nothing."""

from skilleval.testing.model import ScriptedModel
from skilleval.testing.request import ModelRequest
from skilleval.testing.steps import Call, Drop, Fail, Garble, Say, Stall

__all__ = ["Call", "Drop", "Fail", "Garble", "ModelRequest", "Say", "ScriptedModel", "Stall"]
