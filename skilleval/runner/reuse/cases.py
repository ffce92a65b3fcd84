"""Handing a case's job its stored trials."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from attrs import evolve, frozen

from skilleval.core.errors import ErrorKind, kind_of
from skilleval.core.trial import Arm, Fingerprints, Trial, added_by, case_status
from skilleval.core.verdict import Status
from skilleval.fingerprints.freshness import CASE_NAME, LEFT_BEHIND, Freshness, is_safe_to_pair, trial_freshness
from skilleval.runner.budget import mean_cost, total_cost
from skilleval.runner.options import RunOptions
from skilleval.runner.regrade import RegradeTask, why_not_regradable
from skilleval.runner.reuse import steps
from skilleval.runner.reuse.steps import Action, PlanStep
from skilleval.runner.trial import CaseJob, TrialTask
from skilleval.store.entries import kept_by_rerun
from skilleval.store.lookup import StoredResults, StoredTrial

_Actions = list[tuple[Action, str]]
"""An action and its reason for each trial."""


@frozen
class Candidate:
    """A stored trial, with what can be done with it now and why. `not_regradable` is why regrading isn't enough."""

    trial: Trial
    interrupted: bool
    committed: bool
    freshness: Freshness
    action: Action
    reason: str
    not_regradable: str | None = None


def assess(stored: StoredTrial, task: TrialTask, current: Fingerprints) -> Candidate:
    """Decide between reusing, regrading and running. A trial in error is never reused."""
    trial, freshness = stored.trial, trial_freshness(stored.trial, current)
    freshness = LEFT_BEHIND if stored.left_behind and not freshness.needs_run else freshness
    in_error = trial.status is Status.ERROR

    def decide(action: Action, reason: str, not_regradable: str | None = None) -> Candidate:
        return Candidate(trial, stored.interrupted, stored.committed, freshness, action, reason, not_regradable)

    if in_error and not any(verdict.status is Status.ERROR for verdict in trial.verdicts):
        return decide("run", steps.ERROR)
    if freshness.needs_run:
        name = "the case or the neighbours" if task.installation.neighbours else CASE_NAME
        return decide("run", freshness.reason.replace(CASE_NAME, name))
    if freshness.is_fresh and not in_error:
        return decide("reuse", steps.UNCHANGED)
    reason = "its grading ended in error" if in_error else freshness.reason
    if problem := why_not_regradable(trial, task.case):
        return decide("run", f"{reason}, and it can't be graded again: {problem}", problem)
    return decide("regrade", reason)


class CaseReuse:
    """Hands one case's job its stored trials. `current` has the fingerprints that each arm would have now.

    Attributes:
        stale: If `only=` leaves the case with stale trials, how they differ.
        was_left_behind: Whether an earlier `only="failed"` has left it stale.
        keeps_more: Whether it is measured again with fewer trials than are stored, which therefore stay.
    """

    def __init__(
        self, job: CaseJob, stored: StoredResults, current: Mapping[Arm, Fingerprints], options: RunOptions
    ) -> None:
        self._job, self._stored, self._only, self._options = job, stored, options.only or (), options
        self._first = first = job.tasks[0]
        self._tasks = {arm: [task for task in job.tasks if task.arm == arm] for arm in current}
        self._candidates = {
            arm: [assess(each, first, current[arm]) for each in stored.trials(first.case.id, arm)] for arm in current
        }
        self._retries = [assess(each, first, current["skill"]) for each in stored.retries(first.case.id)]
        self.stale: Freshness | None = None
        self.was_left_behind = any(each.left_behind for each in stored.trials(first.case.id, "skill"))
        self.keeps_more = False

    def apply(self) -> Iterator[PlanStep]:
        candidates = [each for of_arm in self._candidates.values() for each in of_arm]
        measured = [each for each in self._candidates["skill"] if each.committed]
        status = case_status((each.trial.status for each in measured), self._first.case.policy) if measured else None
        # More trials of the failed cases alone would raise the score, so they can only be retries.
        is_unchanged_failure = status is Status.FAIL and all(each.freshness.is_fresh for each in measured)
        actions: dict[Arm, _Actions] = {}
        if steps.is_selected(
            self._only,
            failed=status not in (Status.PASS, None) and not is_unchanged_failure,
            modified=any(each.freshness.was_edited for each in candidates),
            resumable=any(each.interrupted and each.action != "run" for each in candidates),
        ):
            is_rerun = not self._only and not any(map(_needs_regrading, candidates))
            actions["skill"] = self._fill("skill", steps.MEASURED_AGAIN if is_rerun else None)
            if "baseline" in self._tasks:
                actions["baseline"] = self._fill("baseline", self._why_new_baseline(actions["skill"]))
        else:
            is_rerun, actions = False, {arm: self._leave(arm) for arm in self._tasks}
        if not (is_rerun or self.stale):
            is_settled = all(action in ("reuse", "leave") for action, _ in actions["skill"])
            actions["skill"] += self._retry(runs=is_unchanged_failure and is_settled and "failed" in self._only)
        for arm, of_arm in actions.items():
            for (action, reason), count in Counter(of_arm).items():
                cost = self._cost_of_one(action, arm)
                yield PlanStep(
                    suite=self._first.suite,
                    model=self._first.model,
                    case=self._first.case.id,
                    arm=arm,
                    action=action,
                    count=count,
                    reason=reason,
                    cost=None if cost is None else cost * count,
                )

    def _why_new_baseline(self, with_skill: _Actions) -> str | None:
        """Why the baseline is measured again although it is fresh. One that can't be compared is given up."""
        baseline = self._candidates["baseline"]
        if all(action == "run" for action, _ in with_skill):
            reason = "something that no fingerprint shows may have changed, and the other arm runs again"
            baseline[:] = [
                each
                if each.action == "run" or is_safe_to_pair(each.trial, self._first.case)
                else evolve(each, action="run", reason=reason)
                for each in baseline
            ]
        return None if self._options.reuse_baseline else "reuse_baseline is False"

    def _fill(self, arm: Arm, run_again: str | None) -> _Actions:
        """Give an arm's tasks the usable trials. Having fewer trials than are stored could hide failures."""
        candidates, asked = self._candidates[arm], len(self._tasks[arm])
        usable = [each for each in candidates if each.action != "run"]
        resumed = [each for each in usable if each.interrupted]
        if run_again:
            asked = max(asked, len(resumed))
            earlier = [each for each in usable if each.committed and not each.interrupted]
            ids = {trial.id for trial in kept_by_rerun([each.trial for each in earlier], asked)}
            kept = [evolve(each, reason=steps.KEPT) for each in earlier if each.trial.id in ids]
            if kept:
                self._job.added, self.keeps_more = {**self._job.added, arm: asked}, True
                resumed = [evolve(each, trial=evolve(each.trial, _added=asked)) for each in resumed]
            usable, total = [*kept, *resumed], len(kept) + asked
        else:
            committed = sum(each.committed or bool(each.interrupted and added_by(each.trial)) for each in usable)
            total = max(asked, committed, len(resumed))
        actions = [self._use(task, each) for task, each in zip(self._tasks_for(arm, total), usable, strict=False)]
        replaced = [each for each in candidates if each.action == "run"][: total - len(actions)]
        self._job.not_regraded += tuple(each.not_regradable for each in replaced if each.not_regradable)
        actions += [("run", each.reason) for each in replaced]
        return actions + [("run", (run_again or steps.TOO_FEW) if candidates else steps.MISSING)] * (
            total - len(actions)
        )

    def _use(self, task: TrialTask, stored: Candidate) -> tuple[Action, str]:
        if stored.action == "reuse":
            self._job.reuse(task, stored.trial)
            return "reuse", steps.RESUMED if stored.interrupted else stored.reason
        regrading = RegradeTask(
            task.suite, task.case, stored.trial, task.installation, task.judge, task.workspace_options
        )
        self._job.regrade(task, regrading)
        return "regrade", stored.reason

    def _leave(self, arm: Arm) -> _Actions:
        """Like `_fill`, for a case that `only=` leaves out: it shows its committed trials, fresh or not."""
        committed = [each for each in self._candidates[arm] if each.committed and self._candidates["skill"]]
        tasks, actions = self._tasks_for(arm, len(committed)), _Actions()
        for task, each in zip(tasks, committed, strict=False):
            self._job.reuse(task, each.trial)
            self.stale = self.stale or (None if each.freshness.is_fresh else each.freshness)
            is_usable = each.action == "reuse"
            actions.append(("reuse", each.reason) if is_usable else ("leave", f"{each.reason}, but {steps.LEFT_OUT}"))
        self._job.drop(without_trial := tasks[len(committed) :])
        reason = f"{steps.TOO_FEW if committed else steps.MISSING}, but {steps.LEFT_OUT}"
        return actions + [("leave", reason)] * len(without_trial)

    def _retry(self, *, runs: bool) -> _Actions:
        """Add the stored retries. If it `runs`, add new ones in their place, unless those have passed."""
        fresh = [each for each in self._retries if each.action == "reuse"]
        stored = [each for each in fresh if each.committed]
        is_unfinished = any(each.interrupted for each in self._retries)
        has_passed = case_status((each.trial.status for each in stored), self._first.case.policy) is Status.PASS
        count = len(stored)
        if runs and (is_unfinished or not has_passed):
            stored, count = [each for each in fresh if each.interrupted], len(self._tasks["skill"])
        tasks = [self._job.add(evolve(self._first, retry=True)) for _ in range(count)]
        actions = [self._use(task, each) for task, each in zip(tasks, stored, strict=False)]
        return actions + [("run", steps.RETRY)] * (count - len(actions))

    def _tasks_for(self, arm: Arm, count: int) -> Sequence[TrialTask]:
        """The arm's tasks, with more added to the job if they are fewer than `count`."""
        tasks = self._tasks[arm]
        return [*tasks, *(self._job.add(evolve(tasks[0])) for _ in range(count - len(tasks)))]

    def _cost_of_one(self, action: Action, arm: Arm) -> float | None:
        """Estimate from this arm's stored trials, or else from all of the suite's on this model."""
        if action in ("reuse", "leave"):
            return 0.0
        own, every_trial = [each.trial for each in self._candidates[arm]], self._stored.every_trial
        agent = mean_cost((t.usage for t in own), (t.usage for t in every_trial())) if action == "run" else 0.0
        if self._first.needed_judge is None:
            return agent
        return total_cost([agent, mean_cost((t.judge_usage for t in own), (t.judge_usage for t in every_trial()))])


def _needs_regrading(candidate: Candidate) -> bool:
    # A check that broke on a reply will break on it again, and must not keep the case from running for ever.
    # Nor must one that can't be fingerprinted, and so is graded again every time.
    will_break = kind_of(candidate.trial.error) is ErrorKind.ASSERTION and not candidate.freshness.was_edited
    return candidate.action == "regrade" and not (will_break or candidate.freshness.is_in_doubt)
