"""The throwaway folder, its sandbox and its processes."""

from skilleval.workspace.workspace import Workspace

__all__ = ["Workspace"]
