"""The options, hooks and fixtures that pytest loads in every project that has skilleval installed.

The rest of skilleval is imported only when there is an eval or a store.
"""

from __future__ import annotations  # The project's pytest may be too old to have these types.

import argparse
from collections.abc import Iterator
from typing import Any

import pytest

_SESSION_PLUGIN = "skilleval-session"
_NO_HARNESS = (
    "There is no agent to test. Pass --skilleval-model=anthropic/claude-sonnet-4-6, "
    "or define a skilleval_harness fixture in conftest.py that returns a harness."
)


def _positive_int(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"takes a whole number of 1 or more, not {text!r}")
    return int(text)


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("skilleval", "behavioural evals (RUN_EVALS=1 runs the 'usually' ones too)").addoption
    add("--skilleval-model", action="append", default=[], metavar="PROVIDER/ID", help="a model to test; repeatable")
    add("--skilleval-attempts", type=_positive_int, metavar="N", help="run each eval N times, and score it")
    add("--skilleval-store", metavar="FOLDER", help="add this session to a ResultStore's history, as one run")
    add("--skilleval-label", metavar="TEXT", help="the run's label; only 'nightly' counts towards promotion")
    add("--skilleval-list", help=argparse.SUPPRESS)  # How `stability` and `promote` learn what a file declares.


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "skilleval(policy='usually', log=False): an eval; 'always' runs in every CI")
    if config.option.skilleval_label and not config.option.skilleval_store:
        raise pytest.UsageError("--skilleval-label names a run in a store. Add --skilleval-store=FOLDER.")
    if config.option.skilleval_store or config.option.skilleval_list:
        _session(config)


def _session(config: pytest.Config) -> Any:
    """Return the `EvalSession`, and register it as a plugin on first use."""
    if not config.pluginmanager.has_plugin(_SESSION_PLUGIN):
        from skilleval.pytest_plugin.session import EvalSession

        config.pluginmanager.register(EvalSession(config), _SESSION_PLUGIN)
    return config.pluginmanager.get_plugin(_SESSION_PLUGIN)


@pytest.hookimpl(tryfirst=True)
def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if models := list(dict.fromkeys(metafunc.config.option.skilleval_model)):
        if "skilleval_model" in metafunc.fixturenames:
            metafunc.parametrize("skilleval_model", models, indirect=True)
        elif "skilleval_harness" in metafunc.fixturenames:
            # The option wins over a fixture that takes no model. Only a mark overrides a fixture with params.
            metafunc.definition.add_marker(pytest.mark.parametrize("skilleval_harness", models))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    # Look for our private fixture, since a project may have its own fixture called `rig`.
    evals = [
        item
        for item in items
        if "_skilleval_context" in getattr(item, "fixturenames", ()) or item.get_closest_marker("skilleval")
    ]
    if evals:
        _session(config).add_evals(evals)


def pytest_terminal_summary(terminalreporter: Any) -> None:
    if scored := [r for reports in terminalreporter.stats.values() for r in reports if hasattr(r, "skilleval_score")]:
        terminalreporter.section("skilleval")
        for report in sorted(scored, key=lambda report: report.nodeid):
            terminalreporter.line(f"{report.nodeid}  {report.skilleval_score}")
    if skipped := sum(
        "set RUN_EVALS=1" in str(report.longrepr) for report in terminalreporter.stats.get("skipped", ())
    ):
        terminalreporter.line(f'skilleval: {skipped} "usually" skipped. Set RUN_EVALS=1 to run all evals.')


@pytest.fixture(scope="session")
def skilleval_model(request: pytest.FixtureRequest) -> str | None:
    """Each `--skilleval-model` in turn, or `None` if there is none."""
    return getattr(request, "param", None)


@pytest.fixture(scope="session")
def skilleval_harness(skilleval_model: str | None) -> object:
    """The agent under test. Override it to return any harness."""
    if skilleval_model is None:
        pytest.fail(_NO_HARNESS, pytrace=False)
    from skilleval.harnesses.resolve import as_harness

    return as_harness(skilleval_model)


@pytest.fixture(scope="session")
def skilleval_judge() -> object:
    """The judge that grades criteria. Override it to return anything that `judge=` takes."""
    return "auto"


@pytest.fixture
def _skilleval_context(
    request: pytest.FixtureRequest, skilleval_harness: object, skilleval_judge: object
) -> Iterator[Any]:
    with _session(request.config).rig_context(request.node, skilleval_harness, skilleval_judge) as context:
        yield context


@pytest.fixture
def rig(_skilleval_context: Any) -> Any:
    """Runs the agent in fresh workspaces, which last as long as the test."""
    from skilleval.pytest_plugin.rig import Rig

    return Rig(_skilleval_context)
