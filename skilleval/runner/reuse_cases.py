"""Which of a case's trials a store already has, and which have to run or be graded again."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from attrs import frozen

from skilleval.core.trial import Arm, Fingerprints, case_status
from skilleval.core.verdict import Status
from skilleval.runner.case_job import CaseJob
from skilleval.runner.regrade import RegradeTask
from skilleval.runner.steps import Action, PlanStep, price, summed
from skilleval.runner.trial_task import TrialTask
from skilleval.store.lookup import StoredResults, StoredTrial, Use

AFRESH = "it is measured anew unless only= narrows the sweep"
FAILED = "it did not pass"
RESUMED = "an unfinished sweep paid for it"
MISSING = "it has no result"
TOO_FEW = "too few are stored"
LEFT_OUT = "only= leaves it out"


@frozen
class _Offer:
    kept: StoredTrial
    use: Use
    why: str


class CaseReuse:
    """Sets a job up to use what is kept. `wanted` are the fingerprints that each arm would have if it ran now."""

    def __init__(
        self, job: CaseJob, known: StoredResults, wanted: dict[Arm, Fingerprints], only: Collection[str]
    ) -> None:
        self._job, self._known, self._wanted, self._only = job, known, wanted, only
        self._first = first = job.tasks[0]
        self._tasks = {arm: [task for task in job.tasks if task.arm == arm] for arm in wanted}
        self._offers = {
            arm: [_Offer(kept, *kept.use(first.case, parts)) for kept in known.trials(first.case.id, arm)]
            for arm, parts in wanted.items()
        }

    def apply(self) -> Iterator[PlanStep]:
        status = self._stored_status()
        selected, afresh = self._is_selected(status), self._why_afresh(status)
        for arm, tasks in self._tasks.items():
            offers = self._offers[arm]
            done = self._fill(tasks, offers, afresh if arm == "skill" else None) if selected else self._leave(arm)
            for (action, reason), count in Counter(done).items():
                each = self._price(action, arm)
                yield PlanStep(
                    suite=self._first.suite,
                    model=self._first.model,
                    case=self._first.case.id,
                    arm=arm,
                    action=action,
                    count=count,
                    reason=reason,
                    cost=None if each is None else each * count,
                )

    def _stored_status(self) -> Status | None:
        statuses = [offer.kept.trial.status for offer in self._offers["skill"] if not offer.kept.interrupted]
        return case_status(statuses[: len(self._tasks["skill"])], self._first.case.policy) if statuses else None

    def _is_selected(self, status: Status | None) -> bool:
        offers = [(arm, offer) for arm, offers in self._offers.items() for offer in offers]
        return (
            not self._only
            or "new" in self._only
            or ("failed" in self._only and status not in (Status.PASS, None))
            or ("modified" in self._only and any(offer.kept.modified(self._wanted[arm]) for arm, offer in offers))
            or any(offer.kept.interrupted and offer.use != "run" for _, offer in offers)
        )

    def _why_afresh(self, status: Status | None) -> str | None:
        """Why trials with the skill run again although they hold. All or none: keeping the passes would flatter."""
        for arm, offers in self._offers.items():
            for offer in offers:
                trial = offer.kept.trial
                # A check that breaks on a reply will break on it again, and must not hold the case back for ever.
                broke = (trial.error or "").startswith("assertion_error") and not offer.kept.modified(self._wanted[arm])
                if offer.use == "regrade" and not broke:
                    return None
        if not self._only:
            return AFRESH
        return FAILED if "failed" in self._only and status is Status.FAIL else None

    def _fill(
        self, tasks: Sequence[TrialTask], offers: Sequence[_Offer], afresh: str | None
    ) -> Iterator[tuple[Action, str]]:
        usable = [offer for offer in offers if offer.use != "run" and (offer.kept.interrupted or not afresh)]
        for task, offer in zip(tasks, usable, strict=False):
            trial = offer.kept.trial
            if offer.use == "reuse":
                self._job.reuse(task, trial)
            else:
                self._job.regrade(
                    task, RegradeTask(task.suite, task.case, trial, task.skills, task.judge, task.conditions)
                )
            yield offer.use, RESUMED if offer.use == "reuse" and offer.kept.interrupted else offer.why
        reasons = [offer.why for offer in offers if offer.use == "run"]
        otherwise = (afresh or TOO_FEW) if offers else MISSING
        for number in range(len(tasks) - len(usable)):
            yield "run", reasons[number] if number < len(reasons) else otherwise

    def _leave(self, arm: Arm) -> Iterator[tuple[Action, str]]:
        offers = [offer for offer in self._offers[arm] if not offer.kept.interrupted and self._offers["skill"]]
        for task, offer in zip(self._tasks[arm], [*offers, *[None] * len(self._tasks[arm])], strict=False):
            self._job.reuse(task, offer.kept.trial if offer else None)
            if offer and offer.use == "reuse":
                yield "reuse", offer.why
            else:
                yield "leave", f"{offer.why if offer else TOO_FEW if offers else MISSING}, but {LEFT_OUT}"

    @property
    def stale(self) -> bool:
        """Whether the job holds a kept trial whose inputs have changed."""
        held = {id(trial) for trial in self._job.settled()}
        return any(
            id(trial := offer.kept.trial) in held
            and not ((has := trial.fingerprints) and has.graded_as(wanted) and _saw_the_same(has, wanted))
            for arm, wanted in self._wanted.items()
            for offer in self._offers[arm]
        )

    def _price(self, action: Action, arm: Arm) -> float | None:
        if action in ("reuse", "leave"):
            return 0.0
        own = [offer.kept.trial for offer in self._offers[arm]]
        agent = price((t.usage for t in own), (t.usage for t in self._known.every_trial())) if action == "run" else 0.0
        if self._first.needed_judge is None:
            return agent
        return summed([agent, price((t.judge_usage for t in own), (t.judge_usage for t in self._known.every_trial()))])


def _saw_the_same(has: Fingerprints, wanted: Fingerprints) -> bool:
    """An agent that never answered left no fingerprint."""
    return has.authored == wanted.authored and has.agent in ("", wanted.agent)
