"""AgentV's `EVAL.yaml`, in the syntax with `input` and in the later one with `prompts` and `vars`."""

from skilleval.loaders.dialects.agentv.suite import AGENTV

__all__ = ["AGENTV"]
