"""What is known before a sweep to keep a skill from the model, or from working, on the agents that will run it."""

from collections.abc import Iterator, Sequence

from skilleval.checks.check import check_suite
from skilleval.checks.trials import TRIAL_RULES
from skilleval.core.errors import located
from skilleval.core.skill import Skill
from skilleval.core.text import counted, listing
from skilleval.core.verdict import Status
from skilleval.harnesses.base import Harness, ModelHarness
from skilleval.harnesses.cli.skill_listing import listed_length
from skilleval.runner.options import RunOptions
from skilleval.runner.plan import Plan
from skilleval.runner.preload import needs_preload
from skilleval.runner.trial import CaseJob


def warnings_for(plan: Plan, options: RunOptions) -> Iterator[str]:
    """Yield the warnings for `plan_suite`. The same one may come several times."""
    for suite in plan.suites:
        checked = suite.findings if "checks" in options.tiers else check_suite(suite, options.install)
        yield from (located(found.message, found.path, found.line) for found in checked if found.rule in TRIAL_RULES)
        yield from (found.message for found in suite.findings if found.rule == "not-installed")
        by_harness: dict[int, list[CaseJob]] = {}
        for job in plan.cases[suite.name]:
            by_harness.setdefault(id(job.tasks[0].harness), []).append(job)
        for jobs in by_harness.values():
            yield from (f'Suite "{suite.name}" on {jobs[0].tasks[0].model}: {each}' for each in _about_cases(jobs))
    for task in {(id(job.task.harness), id(job.task.skills)): job.task for job in plan.triggers.jobs}.values():
        yield from (f"Triggers on {task.model}: {each}" for each in _over_budget(task.harness, task.skills))


def _about_cases(jobs: Sequence[CaseJob]) -> Iterator[str]:
    task = jobs[0].tasks[0]
    harness, installation = task.harness, task.installation
    skipped = (trial for job in jobs if job.is_precomputed and not job.tasks[0].case.skip for trial in job.trials())
    for trial in (trial for trial in skipped if trial.status is Status.SKIP):
        yield f'the case "{trial.case_id}" is skipped: {trial.verdicts[0].evidence}'
    if task.preload:
        return
    yield from _over_budget(harness, installation.skills + installation.neighbours)
    if ids := [job.tasks[0].case.id for job in jobs if needs_preload(harness, installation.skills, job.tasks[0].case)]:
        yield f"only a user can invoke the skill, so it is loaded for the agent in these cases: {listing(ids)}."
    elif len(installation.skills) > 1 and (names := [s.name for s in installation.skills if _is_unlisted(harness, s)]):
        yield f"only a user can invoke {listing(names)}. To test one, begin a case's prompt with /{names[0]}."


def _over_budget(harness: Harness, skills: Sequence[Skill]) -> Iterator[str]:
    if not (isinstance(harness, ModelHarness) and (limits := harness._listing_limits())):
        return
    budget, max_length = limits
    listed = [skill for skill in skills if not _is_unlisted(harness, skill)]
    if cut := [skill.name for skill in listed if len(skill.description) > max_length]:
        yield f"the agent cuts a description at {max_length:,} characters. Shorten that of {listing(cut)}."
    if (length := listed_length(listed, max_length)) > budget:
        yield (
            f"the list of {counted(len(listed), 'skill')} takes {length:,} characters, and the agent has room for "
            f"about {budget:,}, so the model won't be shown every description. Shorten them, or install fewer skills."
        )


def _is_unlisted(harness: Harness, skill: Skill) -> bool:
    return isinstance(harness, ModelHarness) and harness._leaves_to_user(skill)
