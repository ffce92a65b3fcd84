from .checks.check import check
from .core.case import Assertion, Case, Outcome, Turn
from .core.case_result import CaseResult
from .core.conversation import Message, Reply, Request, ToolCall
from .core.entities import Entities, Entity, Relation
from .core.errors import HarnessError, LoadError, SkillEvalError
from .core.finding import Finding
from .core.gate import Decision, gate
from .core.results import Results
from .core.setup import Hook, Repository
from .core.skill import Skill
from .core.statistics import Lift
from .core.suite import Suite, Trigger
from .core.trial import Trial
from .core.trigger_result import TriggerResult
from .core.usage import Usage
from .core.verdict import Status, Verdict
from .harnesses.base import Harness
from .judge.grade import grade
from .judge.judge import Judge
from .loaders.load import load_suite, load_suites
from .reading.skill_file import load_skill
from .runner.doctor import doctor
from .runner.preview import plan_suite
from .runner.suite import run_suite, run_suite_async
from .runner.task import Event
from .runner.trial import run_trial
from .runner.trigger import run_trigger
from .store.store import ResultStore
from .workspace.group import WorkspaceGroup
from .workspace.workspace import Workspace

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
    "WorkspaceGroup",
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
