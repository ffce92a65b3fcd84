"""`optimize_description`: have a model rewrite a description, and test the best one on held-out queries."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

from attrs import evolve

from skilleval.checks.skills import MAX_DESCRIPTION
from skilleval.core.errors import ArgumentError
from skilleval.core.results import Results, every_run
from skilleval.core.skill import Skill
from skilleval.core.suite import Trigger, offered_skills
from skilleval.core.text import clean, counted, printable, shorten
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.validators import require_count
from skilleval.core.verdict import Status
from skilleval.harnesses.base import Harness
from skilleval.improve.arguments import ResultsLike, results_of
from skilleval.improve.cost import CostEstimate, JobStopped, as_estimate, expense_from_history, expense_from_prices
from skilleval.improve.descriptions.front_matter import main_file, with_description
from skilleval.improve.descriptions.queries import neighbours_queries, own_queries, split
from skilleval.improve.descriptions.result import Candidate, Rewrite, losses, passed
from skilleval.improve.experiment import Experiment
from skilleval.improve.file_edits import diff_lines
from skilleval.improve.proposal import Data, MalformedAnswer, Proposer, message
from skilleval.judge.judge import PINNED_MODEL
from skilleval.reading.skill_file import load_skill, split_front_matter
from skilleval.runner.budget import mean_cost
from skilleval.runner.options import TRIGGER_RUNS, HarnessesLike, RunOptions, SuitesLike
from skilleval.runner.progress import Progress
from skilleval.workspace.workspace import Paths

_TAG = re.compile(r"</?[A-Za-z][^<>]*>")

_TASK = """\
An AI agent decides whether to open a skill from its name and description alone. Rewrite the description of the skill \
below, so that the agent opens it for the queries that need it and for no others."""

_METHOD = f"""\
Say what the skill does and when to use it, in the third person and in positive wording. Describe kinds of request, \
not single queries: the description will be tested on queries that you have not seen. Claim only what the skill can \
do, and leave the other skills their own requests. Write one paragraph of at most {MAX_DESCRIPTION} characters, with \
no XML tags.

End your answer with one JSON object of this form:

{{"description": "..."}}"""


def optimize_description(
    suite: SuitesLike,
    harness: HarnessesLike,
    results: ResultsLike = None,
    *,
    model: Harness | str = PINNED_MODEL,
    rounds: int = 3,
    seed: int = 0,
    trigger_runs: int = TRIGGER_RUNS,
    max_cost: float | None = None,
    concurrency: int = 4,
    sandbox: bool | str = True,
    hide: Paths = (),
    allow: Paths = (),
    progress: Progress = "auto",
) -> Rewrite:
    """Have a model rewrite a skill's description, and test the best version on queries that it never saw.

    The neighbours' queries must not get worse. No file changes until `Rewrite.apply`.

    Args:
        suite: One suite with one skill, or its path. It needs four queries that should trigger and four that should
            not.
        harness: The agents, as for `run_suite`.
        results: Earlier results. They only tell `estimate_cost` what a run costs.
        model: The model that writes the descriptions, as a name or a harness.
        rounds: The most descriptions to try.
        seed: Decides which queries are held out.
        trigger_runs: The most runs of each query.
        max_cost: The US dollars that the model and the agents may spend together. Nothing starts after that.
        concurrency, sandbox, hide, allow, progress: As for `run_suite`.

    Returns:
        The rewrite, accepted or rejected. An error in a run or a spent budget is a reason for rejection.

    Raises:
        SkillEvalError: For a bad argument, too few queries, a description that can't be replaced, or a model that
            can't run here.
    """
    options = RunOptions(
        max_cost=max_cost, concurrency=concurrency, sandbox=sandbox, hide=hide, allow=allow, progress=progress
    )
    experiment = Experiment(suite, harness, results, options)
    return DescriptionJob(experiment, model=model, rounds=rounds, seed=seed, trigger_runs=trigger_runs).run()


class DescriptionJob:
    """One call of `optimize_description`. Making it checks the arguments, and asks no model."""

    def __init__(
        self, experiment: Experiment, *, model: Harness | str, rounds: int, seed: int, trigger_runs: int
    ) -> None:
        require_count("rounds", rounds)
        require_count("trigger_runs", trigger_runs)
        require_count("seed", seed, least=0)
        self._experiment = experiment
        self._suite = suite = evolve(experiment.suite, cases=(), findings=())
        if len(suite.skills) != 1:
            raise ArgumentError(
                f'Suite "{suite.name}" has {counted(len(suite.skills), "skill")}, and one description is rewritten at '
                "a time. Pass one skill's folder, or make the others its neighbours."
            )
        self._skill = skill = load_skill(suite.skills[0].path)
        self._file = main_file(skill)
        self._model, self._rounds, self._runs = model, rounds, trigger_runs
        self._earlier = results_of(suite, experiment.results)
        self._training, self._held_out = split(own_queries(suite, skill), skill, seed)
        self._neighbours = [other for other in offered_skills(suite) if other.path != skill.path]
        self._neighbour_queries = neighbours_queries(suite, skill, self._neighbours)
        self._notes = [
            f'No queries of the neighbour "{other.name}" were found, so it is not checked.'
            for other in self._neighbours
            if not any(each.skill == other.name for each in self._neighbour_queries)
        ]
        self._candidates: list[Candidate] = []
        self._scores: dict[str, Results] = {}

    def estimate(self) -> CostEstimate:
        queries = (1 + self._rounds) * len(self._training) + 2 * (len(self._held_out) + len(self._neighbour_queries))
        prices = [
            mean_cost(run.usage for run in every_run(t for t in self._earlier.triggers if t.model == harness.model))
            for harness in self._experiment.harnesses
            if self._suite.allows(harness.model)
        ]
        length = len(message(self._prompt(Candidate(self._skill.description, Results()))))
        length += sum(len(trigger.query) + 50 for trigger in self._training)
        proposals = expense_from_prices("the proposals", self._model, [length] * self._rounds)
        return as_estimate([proposals, expense_from_history("agents", prices * queries * self._runs)])

    def run(self) -> Rewrite:
        try:
            reasons = self._choose(self._experiment.proposer(self._model)) or self._test()
        except JobStopped as error:
            reasons = [str(error)]
        description = self._best().description if self._candidates else self._skill.description
        text = self._text(description)
        return Rewrite(
            suite=self._suite.name,
            reasons=tuple(reasons),
            notes=tuple(self._notes),
            description=description,
            candidates=tuple(self._candidates),
            held_out=tuple(self._held_out),
            diff="".join(f"{line}\n" for line in diff_lines(self._file.path.name, self._file.text, text)),
            usage=self._experiment.budget.usage,
            folder=self._skill.path,
            read=(self._file,),
            contents={self._file.path: self._file.encoded(text)},
            **self._scores,
        )

    def _choose(self, proposer: Proposer) -> list[str]:
        """Collect candidates, without using the held-out queries. Returns the reasons why none won, if any."""
        self._add(self._skill.description)
        problems = []
        for _ in range(self._rounds):
            if not any(result.status is Status.FAIL for result in self._best().results.triggers):
                break
            try:
                self._add(proposer.propose(self._prompt(self._best()), "description", self._read))
            except MalformedAnswer as error:
                problems.append(str(error))
                break  # The next round would send the same message again.
        if self._best() is not self._candidates[0]:
            self._notes += problems
            return []
        if len(self._candidates) > 1:
            return ["No candidate did better than the original on the queries that they were chosen on.", *problems]
        return problems or ["There is nothing to learn from: no query that is not held out is missed or stolen."]

    def _test(self) -> list[str]:
        """Test the winner on the held-out and the neighbours' queries. Returns the reasons to reject it."""
        before, after = self._compare(self._held_out, "")
        if why := _why_ungraded(before) or _why_ungraded(after):
            return [f"Not every held-out query could be graded: {why}."]
        reasons, notes = losses(before, after, "the held-out queries")
        self._notes += notes
        gain, room = passed(after.triggers) - passed(before.triggers), any(t.status == "fail" for t in before.triggers)
        if reasons or (room and not gain):
            return reasons or [
                "It does no better on the held-out queries, so it may fit only those that the model saw."
            ]
        self._notes.append(
            f"The gain rests on {len(self._held_out)} held-out queries, and a difference of a few may be chance."
            if gain
            else "The original passed every held-out query too, so they show only that it is no worse. Add harder ones."
        )
        if self._neighbour_queries:
            before, after = self._compare(self._neighbour_queries, "neighbours_")
            reasons, notes = losses(before, after, 'the queries of the neighbour "{}"')
            if why := _why_ungraded(before):
                notes.append(f"Some of the neighbours' queries could not be graded, so harm would not show: {why}.")
            self._notes += notes
        return reasons

    def _compare(self, triggers: Sequence[Trigger], prefix: str) -> tuple[Results, Results]:
        for side, description in (("before", self._skill.description), ("after", self._best().description)):
            self._scores[prefix + side] = results = self._run(description, triggers)
            self._experiment.require_no_errors(results, f"{side} the change")
        return self._scores[f"{prefix}before"], self._scores[f"{prefix}after"]

    def _add(self, description: str) -> None:
        results = self._run(description, self._training)
        self._experiment.require_no_errors(results, "while the candidates were compared")
        if not self._candidates and (why := _why_ungraded(results)):
            raise JobStopped(f"Not every query could be graded: {why}.")
        self._candidates.append(Candidate(description, results))

    def _best(self) -> Candidate:
        """The best candidate. The earliest wins a tie, so that the original stays unless it is beaten."""
        return max(self._candidates, key=lambda candidate: passed(candidate.results.triggers))

    def _prompt(self, best: Candidate) -> list[str | Data]:
        body = split_front_matter(self._file.text)[1]
        for trigger in self._held_out:  # Authors take their queries from the skill's own examples.
            if words := re.findall(r"\w+", trigger.query):
                body = re.sub(r"(?<![A-Za-z])" + r"\W+".join(words) + r"(?![A-Za-z])", "[...]", body, flags=re.I)
        tried = [candidate.description for candidate in self._candidates if candidate is not best]
        skill = evolve(self._skill, description=best.description)
        return _description_prompt(skill, body, self._neighbours, best.results.triggers, tried)

    def _read(self, answer: dict[str, Any]) -> str:
        description = _read_description(answer)
        if any(description == candidate.description for candidate in self._candidates):
            raise MalformedAnswer("that description has been tried already")
        try:
            self._file.encoded(self._text(description))
        except UnicodeError:
            raise MalformedAnswer(
                f"the file is saved as {self._file.encoding}, which lacks one of its characters"
            ) from None
        return description

    def _text(self, description: str) -> str:
        if description == self._skill.description:
            return self._file.text
        if (text := with_description(self._file.text, description)) is None:
            raise MalformedAnswer("the description can't be written as YAML")
        return text

    def _run(self, description: str, triggers: Sequence[Trigger]) -> Results:
        contents = {self._file.path: self._file.encoded(self._text(description))}
        options = evolve(self._experiment.options, tiers="triggers", trigger_runs=self._runs)
        return self._experiment.run(evolve(self._suite, triggers=triggers), options, contents)


def _why_ungraded(results: Results) -> str | None:
    """Why the first skipped query was skipped, if there is one."""
    skipped = (each for each in results.triggers if each.status is Status.SKIP)
    return next(((each.void or f"{each.model} can't report its tool calls").rstrip(".") for each in skipped), None)


def _description_prompt(
    skill: Skill, body: str, neighbours: Iterable[Skill], results: Sequence[TriggerResult], tried: Iterable[str]
) -> list[str | Data]:
    """The message for the model. `results` are those of `skill.description`; those in `tried` did no better."""
    wrong = [result for result in results if result.status is Status.FAIL]
    sections = {
        "The skill's name and present description": [f"{skill.name}: {skill.description}"],
        "Its instructions": [shorten(body, 12_000)],
        "The other skills on offer": [f"{other.name}: {shorten(other.description, 1_100)}" for other in neighbours],
        "Missed: queries that should have opened it": [_line(r) for r in wrong if r.should_trigger],
        "Stolen: queries that opened it and should not have": [_line(r) for r in wrong if not r.should_trigger],
        "Queries that went right, and must stay so": [_line(r) for r in results if r.status is Status.PASS],
        "Descriptions that did no better": list(tried),
    }
    parts: list[str | Data] = [_TASK]
    for title, lines in sections.items():
        if text := "\n".join(dict.fromkeys(lines)):
            parts += f"# {title}", Data(shorten(text, 60_000))
    return [*parts, "# How to answer", _METHOD]


def _line(result: TriggerResult) -> str:
    line = {"query": shorten(result.query, 2_000), "should_open": result.should_trigger, "opened": [*result.activated]}
    return json.dumps(line, ensure_ascii=False)


def _read_description(answer: dict[str, Any]) -> str:
    """Take the description from an answer, as one line within the specification's limits."""
    written = answer["description"]
    if not isinstance(written, str) or not (description := " ".join(clean(written).split())):
        raise MalformedAnswer('"description" must be text that is not empty')
    if len(description) > MAX_DESCRIPTION:
        raise MalformedAnswer(
            f"the description has {len(description):,} characters, and the limit is {MAX_DESCRIPTION:,}"
        )
    if _TAG.search(description) or printable(description) != description:
        raise MalformedAnswer("the description holds an XML tag or a control character")
    return description
