"""The public surface as it is now: every name, argument and attribute that users may rely on."""

import enum
import importlib
import inspect

import attrs

MODULES = [
    "skilleval",
    *("skilleval.harnesses", "skilleval.assertions", "skilleval.loaders", "skilleval.reports", "skilleval.store"),
    *("skilleval.improve", "skilleval.pytest_plugin", "skilleval.runner.offline", "skilleval.testing"),
]
# Users read these and never make them, so their attributes are promised and their constructors are not.
ONLY_READ = {
    *("Audit", "BoundTool", "CaseInput", "CaseResult", "ChangedFile", "Changes", "CostEstimate", "Decision", "Event"),
    *("Fix", "Lift", "ModelRequest", "Promotion", "Results", "Rewrite", "Rig", "Run", "RunSummary", "Stability"),
    *("Standing", "TriggerResult", "Assertion", "Harness"),
}
# The same goes for these, which have no public name: where each lies, and how a user comes by one.
UNNAMED = {
    "core.conversation.Agent": "Reply.agent",
    "core.trial.Fingerprints": "Trial.fingerprints",
    "core.protocols.Completed": "Workspace.run()",
    "core.results.Missing": "Results.missing[n]",
    "core.trigger_result.TriggerRun": "TriggerResult.attempts[n]",
    "runner.doctor.Diagnosis": "doctor()",
    "runner.doctor.Capability": "doctor().capabilities[n]",
    "runner.preview.SweepPlan": "plan_suite()",
    "runner.reuse.steps.PlanStep": "plan_suite().steps[n]",
}
# What one layer hands to another on a public record.
INTERNAL = {
    "Changes": {"earlier", "start", "skill_folders", "git", "untouched"},
    "Skill": {"folder_name"},
}


def public_names():
    """Each as (module, name, object). One that two modules export is listed under the first."""
    seen = set()
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if (found := getattr(module, name)) not in seen:
                seen.add(found)
                yield module.__name__, name, found


def unnamed_records():
    for place, origin in UNNAMED.items():
        module, _, name = place.rpartition(".")
        yield origin, getattr(importlib.import_module(f"skilleval.{module}"), name)


def parameters(found):
    """The arguments that may be passed, or `None` for what users don't call."""
    if inspect.isclass(found) and (found.__name__ in ONLY_READ or issubclass(found, enum.Enum)):
        return None
    try:
        given = inspect.signature(found).parameters.values()
    except ValueError:  # an exception that takes what all do
        return None
    return [parameter for parameter in given if parameter.name != "self" and not parameter.name.startswith("_")]


def members(kind):
    """A class's fields, properties and methods by name, less those that it has from Python's own types."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("skilleval")]
    names = {name for base in ours for name in vars(base)} | set(getattr(kind, "__members__", ()))
    names |= {field.name for field in attrs.fields(kind)} if attrs.has(kind) else set()
    hidden = INTERNAL.get(kind.__name__, ())
    return {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_" and name not in hidden}


def promises():
    """One line for each thing that a program could depend on."""
    lines = []
    for module, name, found in public_names():
        lines += _promises(f"{module}.{name}", found, parameters(found))
    for origin, kind in unnamed_records():
        lines += _promises(f"skilleval.{origin}", kind, None)
    return lines


def _promises(path, found, arguments):
    yield path
    for position, argument in enumerate(arguments or (), 1):
        stars = {argument.VAR_POSITIONAL: "*", argument.VAR_KEYWORD: "**"}.get(argument.kind, "")
        place = "" if stars or argument.kind is argument.KEYWORD_ONLY else f" at {position}"
        yield f"{path}({stars}{argument.name}{'' if argument.default is argument.empty else '='}){place}"
    for name, member in members(found).items() if inspect.isclass(found) else ():
        yield from _promises(f"{path}.{name}", None, parameters(member) if inspect.isroutine(member) else None)
