"""Reading a collected test as an eval: its name in the history, its policy and its version."""

from collections.abc import Iterator
from pathlib import Path

import pytest
from attrs import frozen

from skilleval.core.case import Case, Policy
from skilleval.core.errors import ArgumentError
from skilleval.core.suite import Suite
from skilleval.core.text import suggestion
from skilleval.pytest_plugin.versions import AGENT_FIXTURES, SourceDigester, agent_fixtures
from skilleval.reading import layout
from skilleval.runner.refusals import Subject

_POLICIES = ("always", "usually")


@frozen(eq=False)
class SuiteCase:
    """The parameter of a test that `suite_tests` made. `origin` is the path that the suite was loaded from."""

    suite: Suite
    case: Case
    origin: Path | None
    hide: tuple[Path, ...]


@frozen(kw_only=True)
class Eval:
    """A test that the plugin runs. `suite` and `id` are its key in the history.

    A test from `suite_tests` has a `suite_case`. Any other has a `version`, which is a digest of its source.
    """

    suite: str
    id: str
    policy: Policy
    log: bool
    path: Path
    version: str = ""
    suite_case: SuiteCase | None = None

    @property
    def subject(self) -> Subject:
        return Subject((self.suite, self.id))

    @property
    def attempts(self) -> int:
        """How often it runs if `--skilleval-attempts` is not given."""
        return (self.suite_case and (self.suite_case.case.trials or self.suite_case.suite.trials)) or 1


def read_eval(item: pytest.Item, digester: SourceDigester) -> Eval:
    """Read a test's markers and parameters. Raises `ArgumentError` if a marker is wrong."""
    if not isinstance(item, pytest.Function):
        raise ArgumentError("The skilleval marker goes on a test function. Remove it here.")
    callspec = getattr(item, "callspec", None)
    param_marks = [mark for mark in (callspec.marks if callspec else ()) if mark.name == "skilleval"]
    policy, log = _read_markers([*param_marks, *item.iter_markers("skilleval")])
    if callspec and isinstance(suite_case := callspec.params.get("skilleval_case"), SuiteCase):
        return Eval(
            suite=suite_case.suite.name,
            id=suite_case.case.id,
            policy=policy,
            log=log,
            path=item.path,
            suite_case=suite_case,
        )
    # Prefer the repository: without a configuration file, pytest's root depends on the command line.
    root = layout.repository(item.path.parent) or item.config.rootpath
    suite = (item.path.relative_to(root) if item.path.is_relative_to(root) else item.path).as_posix()
    classes = [node.name for node in item.listchain() if isinstance(node, pytest.Class)]
    variant = "-".join(_ids_without_agent(item))
    id = "::".join((*classes, item.originalname)) + (f"[{variant}]" if variant else "")
    return Eval(suite=suite, id=id, policy=policy, log=log, path=item.path, version=digester.version(item))


def _read_markers(marks: list[pytest.Mark]) -> tuple[Policy, bool]:
    """Return the policy and `log`, each from the nearest marker that sets it."""
    settings: dict[str, object] = {}
    for mark in reversed(marks):
        if len(mark.args) + ("policy" in mark.kwargs) > 1 or mark.kwargs.keys() - {"policy", "log"}:
            raise ArgumentError('The marker takes a policy and log: write @pytest.mark.skilleval("usually", log=True).')
        # A marker without a policy means "usually", also under one that says "always".
        settings |= {"policy": mark.args[0] if mark.args else "usually", **mark.kwargs}
    if (policy := settings.get("policy", "usually")) not in _POLICIES:
        hint = suggestion(str(policy).lower(), _POLICIES)
        raise ArgumentError(f'The policy is "always" or "usually", not {policy!r}. {hint}')
    return "always" if policy == "always" else "usually", bool(settings.get("log"))


def _ids_without_agent(item: pytest.Function) -> list[str]:
    """The parts of the name in brackets, without those that choose the agent: the model has its own column."""
    if not (callspec := getattr(item, "callspec", None)):
        return []
    ids, groups, agent = list(callspec._idlist), list(_parametrizations(item)), agent_fixtures(item)
    if len(groups) == len(ids):
        return [id for id, names in zip(ids, groups, strict=True) if not names <= agent]
    models = [callspec.params.get(name) for name in AGENT_FIXTURES]
    return [id for id in ids if id not in models]


def _parametrizations(item: pytest.Function) -> Iterator[set[str]]:
    """Yield the parameter names for each part of the id, which pytest doesn't record."""
    argnames = (mark.args[0] if mark.args else mark.kwargs["argnames"] for mark in item.iter_markers("parametrize"))
    groups = [{n.strip() for n in (names.split(",") if isinstance(names, str) else names)} for names in argnames]
    seen: set[str] = set()
    for name in item.callspec.params:
        if name not in seen:
            group = next((group for group in groups if name in group), {name}) - {""}
            seen |= group
            yield group
