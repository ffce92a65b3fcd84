"""Making results fit to keep, whoever made them: no secret of this process in them, and fingerprints on all."""

import os
from collections.abc import Iterable

from attrs import evolve

from skilleval.core.case import Case
from skilleval.core.conversation import redact_reply
from skilleval.core.results import Results
from skilleval.core.secrets import redact, secrets_in
from skilleval.core.suite import Suite
from skilleval.core.trial import Trial, redact_verdict
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.fingerprints.parts import offer_digest, query_digest, replies_digest
from skilleval.workspace.inputs import Fingerprinter


class Completer:
    """A trial without fingerprints never ran, or was made by hand. It gets those of its case as that is now."""

    def __init__(self) -> None:
        self.secrets = secrets_in(os.environ)
        self.suites: dict[str, list[Suite]] = {}
        self.cases: dict[tuple[str, str], Case] = {}
        self._fingerprinter = Fingerprinter()

    def learn(self, suites: Iterable[Suite]) -> None:
        for suite in suites:
            if not any(suite is known for known in self.suites.setdefault(suite.name, [])):
                self.suites[suite.name].append(suite)
                self.cases.update(((suite.name, case.id), case) for case in suite.cases)

    def suite(self, name: str) -> Suite | None:
        return self.suites[name][-1] if name in self.suites else None

    def results(self, results: Results) -> Results:
        self.learn(results._suites)
        cases = (
            evolve(
                case,
                trials=tuple(self.trial(case.suite, trial) for trial in case.trials),
                baseline=tuple(self.trial(case.suite, trial) for trial in case.baseline),
            )
            for case in results.cases
        )
        return evolve(results, cases=tuple(cases), triggers=tuple(map(self.trigger, results.triggers)))

    def trial(self, suite: str, trial: Trial) -> Trial:
        if trial.fingerprints is None and (case := self.cases.get((suite, trial.case_id))):
            skills = self.suites[suite][-1].skills if trial.arm == "skill" else ()
            trial = evolve(
                trial, fingerprints=self._fingerprinter.of(case, skills, agent=replies_digest(trial.replies))
            )
        if not self.secrets:
            return trial
        return evolve(
            trial,
            verdicts=tuple(redact_verdict(verdict, self.secrets) for verdict in trial.verdicts),
            replies=tuple(redact_reply(reply, self.secrets) for reply in trial.replies),
            error=trial.error and redact(trial.error, self.secrets),
            log=redact(trial.log, self.secrets),
        )

    def trigger(self, result: TriggerResult) -> TriggerResult:
        return evolve(result, attempts=[self._run(result, run) for run in result.attempts])

    def _run(self, result: TriggerResult, run: TriggerRun) -> TriggerRun:
        if run.fingerprint is None and (suite := self.suite(result.suite)):
            # As loaded, since the author may have edited a description since the run.
            offer = offer_digest((*suite.skills, *suite.neighbours), reread=False)
            run = evolve(
                run, fingerprint=query_digest(result.query, offer, replies_digest([run.reply] if run.reply else []))
            )
        return evolve(
            run,
            reply=run.reply and redact_reply(run.reply, self.secrets),
            error=run.error and redact(run.error, self.secrets),
            log=redact(run.log, self.secrets),
        )
