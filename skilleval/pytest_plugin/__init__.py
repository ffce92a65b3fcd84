"""Behavioural evals as pytest tests. pytest finds the plugin by itself; docs/pytest.md describes it.

pytest loads `hooks`, which starts a `session` once it finds an eval. The session reads each test (`evals`, `versions`)
and runs its `attempts`. In an attempt, the `rig` or a test from `suites` runs the agent and fills in the `state`.
"""

import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from skilleval.pytest_plugin.rig import Rig
    from skilleval.pytest_plugin.suites import suite_tests

__all__ = ["Rig", "suite_tests"]

# Loaded on first use, since pytest imports this package in every project that has skilleval installed.
_MODULES = {"Rig": "rig", "suite_tests": "suites"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if importlib.util.find_spec("pytest") is None:
            raise ImportError(f'{name} needs pytest. Run `pip install "pytest>=8.3"` (the `pytest` extra).')
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
