"""Find out whether an Agent Skill, or any agent, works. `run_suite` is the place to start.

PYTEST_DONT_REWRITE: the package holds a plugin, so pytest would otherwise warn whenever it was imported first.
"""

import importlib
import logging
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from skilleval.checks.check import check
    from skilleval.core.case import Case, Turn
    from skilleval.core.case_result import CaseResult
    from skilleval.core.conversation import Message, Reply, Request, ToolCall
    from skilleval.core.entities import Entities, Entity, Relation
    from skilleval.core.errors import HarnessError, LoadError, SkillEvalError
    from skilleval.core.finding import Finding
    from skilleval.core.gate import Decision, gate
    from skilleval.core.lift import Lift
    from skilleval.core.outcome import Outcome
    from skilleval.core.protocols import Assertion
    from skilleval.core.results import Results
    from skilleval.core.setup import Hook, Repository
    from skilleval.core.skill import Skill
    from skilleval.core.suite import Suite, Trigger
    from skilleval.core.trial import Trial
    from skilleval.core.trigger_result import TriggerResult
    from skilleval.core.usage import Usage
    from skilleval.core.verdict import Status, Verdict
    from skilleval.harnesses.protocol import Harness
    from skilleval.judge.grading import grade
    from skilleval.judge.judge import Judge
    from skilleval.loaders.load import load_suite, load_suites
    from skilleval.reading.skill_file import load_skill
    from skilleval.runner.doctor import doctor
    from skilleval.runner.events import Event
    from skilleval.runner.plan_suite import plan_suite
    from skilleval.runner.run_async import run_suite_async
    from skilleval.runner.run_suite import run_suite
    from skilleval.runner.run_trial import run_trial
    from skilleval.runner.run_trigger import run_trigger
    from skilleval.store.store import ResultStore
    from skilleval.workspace.workspace import Workspace

__all__ = [
    "Assertion",
    "Case",
    "CaseResult",
    "Decision",
    "Entities",
    "Entity",
    "Event",
    "Finding",
    "Harness",
    "HarnessError",
    "Hook",
    "Judge",
    "Lift",
    "LoadError",
    "Message",
    "Outcome",
    "Relation",
    "Reply",
    "Repository",
    "Request",
    "ResultStore",
    "Results",
    "Skill",
    "SkillEvalError",
    "Status",
    "Suite",
    "ToolCall",
    "Trial",
    "Trigger",
    "TriggerResult",
    "Turn",
    "Usage",
    "Verdict",
    "Workspace",
    "check",
    "doctor",
    "gate",
    "grade",
    "load_skill",
    "load_suite",
    "load_suites",
    "plan_suite",
    "run_suite",
    "run_suite_async",
    "run_trial",
    "run_trigger",
]

# Each name is loaded on first use: pytest imports this package in every project that has it installed.
_NAMES = {
    "checks.check": "check",
    "core.case": "Case Turn",
    "core.case_result": "CaseResult",
    "core.conversation": "Message Reply Request ToolCall",
    "core.entities": "Entities Entity Relation",
    "core.errors": "HarnessError LoadError SkillEvalError",
    "core.finding": "Finding",
    "core.gate": "Decision gate",
    "core.lift": "Lift",
    "core.outcome": "Outcome",
    "core.protocols": "Assertion",
    "core.results": "Results",
    "core.setup": "Hook Repository",
    "core.skill": "Skill",
    "core.suite": "Suite Trigger",
    "core.trial": "Trial",
    "core.trigger_result": "TriggerResult",
    "core.usage": "Usage",
    "core.verdict": "Status Verdict",
    "harnesses.protocol": "Harness",
    "judge.grading": "grade",
    "judge.judge": "Judge",
    "loaders.load": "load_suite load_suites",
    "reading.skill_file": "load_skill",
    "runner.doctor": "doctor",
    "runner.events": "Event",
    "runner.plan_suite": "plan_suite",
    "runner.run_async": "run_suite_async",
    "runner.run_suite": "run_suite",
    "runner.run_trial": "run_trial",
    "runner.run_trigger": "run_trigger",
    "store.store": "ResultStore",
    "workspace.workspace": "Workspace",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())

if not TYPE_CHECKING:  # A type checker would otherwise accept any misspelt name.

    def __getattr__(name: str) -> object:
        for module, names in _NAMES.items():
            if name in names.split():
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
