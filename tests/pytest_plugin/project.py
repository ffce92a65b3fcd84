"""A small project for `pytester`, whose agent does as the environment says."""

import sys

from skilleval.store import ResultStore

# `unraisableexception` alone would collect the whole process's garbage several times after each run.
UNUSED = "cacheprovider unraisableexception threadexception faulthandler doctest pastebin legacypath"
LEAN = " ".join(f"-p no:{plugin}" for plugin in UNUSED.split())

CONFTEST = """
import collections, os, pytest
from skilleval import HarnessError, Reply, ToolCall
from skilleval.harnesses import FunctionHarness

asked = collections.Counter()

@pytest.fixture
def skilleval_harness(skilleval_model):
    model = skilleval_model or "acme/one"

    def agent(request, workspace):
        # PLAN_<prompt> or PLAN_<prompt>_<model> has a letter for each attempt.
        name = f"PLAN_{request.prompt}"
        plan = os.environ.get(f"{name}_{model.split('/')[1]}") or os.environ.get(name, "p")
        step = plan[asked[name, model] % len(plan)]
        asked[name, model] += 1
        if step in "ekt":
            kind = "auth_error" if step == "k" else "rate_limit"
            raise HarnessError("refused", kind=kind, transient=step == "t", retry_after=0)
        if step == "i":
            raise KeyboardInterrupt
        assert step != "a", "a bug in the harness"
        return Reply("good" if step == "p" else "bad", tool_calls=[ToolCall("Bash", {"command": "ls -la"})])

    return FunctionHarness(agent, model=model)
"""


def a_test(name="tidy", marker='@pytest.mark.skilleval("usually")'):
    return f'{marker}\ndef test_{name}(rig):\n    assert rig.run("{name}").text == "good"\n\n'


class Libraries:
    """pytester forgets all that a run in this process imports. That is right for the project's own modules alone."""

    def __init__(self, projects):
        self._projects, self._modules = str(projects), {}

    def pytest_unconfigure(self):
        for name in sys.modules.keys() - self._modules.keys():
            spec = getattr(sys.modules[name], "__dict__", {}).get("__spec__")
            if self._projects not in repr(spec):
                self._modules[name] = sys.modules[name]

    def put_back(self):
        sys.modules.update({name: module for name, module in self._modules.items() if name not in sys.modules})


class Project:
    def __init__(self, pytester, monkeypatch, libraries):
        self._libraries = libraries
        self.pytester, self.monkeypatch, self.path = pytester, monkeypatch, pytester.path
        pytester.makeconftest(CONFTEST)
        pytester.makeini(f"[pytest]\naddopts = -p skilleval.pytest_plugin.hooks {LEAN}")
        monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")  # Other plugins only slow it down.
        monkeypatch.setenv("RUN_EVALS", "1")
        monkeypatch.setattr("sys.dont_write_bytecode", True)
        self.file = self.path / "test_evals.py"

    def write(self, *parts):
        self.file.write_text("import pytest\n\n" + "".join(parts), encoding="utf-8")

    def run(self, *arguments, **plans):
        with self.monkeypatch.context() as patch:
            for name, plan in plans.items():
                patch.setenv(f"PLAN_{name}", plan)
            result = self.pytester.runpytest_inprocess(*arguments, plugins=[self._libraries], no_reraise_ctrlc=True)
        self._libraries.put_back()
        return result

    def night(self, *arguments, label="nightly", **plans):
        return self.run("--skilleval-store=history", f"--skilleval-label={label}", *arguments, **plans)

    @property
    def history(self):
        return ResultStore(self.path / "history").history()

    def statuses(self):
        return [trial.status for case in self.history[-1].results.cases for trial in case.trials]
