"""A whole pytest session as one run of a store, however many workers it has."""

import contextlib
from collections.abc import Iterable, Sequence

from skilleval.core.case_result import CaseResult
from skilleval.core.errors import SkillEvalError
from skilleval.core.results import Results
from skilleval.core.suite import Suite
from skilleval.core.trial import Trial
from skilleval.pytest_plugin.evals import Eval
from skilleval.runner.options import as_suites
from skilleval.store.recorder import Recorder
from skilleval.store.store import ResultStore


class Saving:
    """`joined` is the id of the run that xdist's controller began, where this process is one of its workers."""

    def __init__(self, store: ResultStore, joined: str | None) -> None:
        self.store, self._joined = store, joined
        self._recorder: Recorder | None = None

    def open(self, suites: Sequence[Suite] = ()) -> Recorder:
        if self._recorder is None:
            joined = self._joined
            self._recorder = Recorder.join(self.store, joined) if joined else Recorder.begin(self.store, suites)
        return self._recorder

    def add(self, test: Eval, trial: Trial) -> None:
        case = CaseResult(suite=test.suite, id=test.id, model=trial.model, trials=(trial,), policy=test.policy)
        self.open().add(Results(cases=(case,), suites=(test.loaded.suite,) if test.loaded else ()))

    def learn(self, origins: Iterable[str]) -> None:
        """The controller collects nothing, but writes the committed files, which need the suites."""
        for origin in origins:
            with contextlib.suppress(SkillEvalError):  # It has been edited since. Its trials are kept all the same.
                self.open().add(Results(suites=tuple(as_suites(origin))))

    def close(self, *, interrupted: bool) -> None:
        if self._recorder and self._joined:
            self._recorder.close()
        elif self._recorder:
            self._recorder.finish("cancelled" if interrupted else "finished")
