"""Evaluating without an API key: hand out the questions, and grade answers that were made elsewhere."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from attrs import field, frozen

from skilleval.core.case import Case, Files, every_assertion
from skilleval.core.conversation import Message
from skilleval.core.errors import ArgumentError, SkillEvalError
from skilleval.core.results import Results
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing, printable, shorten, suggestion
from skilleval.core.trial import Arm, Trial, require_arm
from skilleval.core.validators import StrPath
from skilleval.judge.grading import needs_judge
from skilleval.judge.relayed import RelayedJudge
from skilleval.loaders.load import load_suite
from skilleval.runner.mirror import mirror
from skilleval.runner.playback import SKILLS_FOLDER, Answer, AnswerLike, Playback, as_answers
from skilleval.runner.run_trial import run_trial
from skilleval.workspace.workspace import Workspace

__all__ = ["Answer", "CaseInput", "case_input", "grade_answers", "judge_prompts", "overview"]

_Value = TypeVar("_Value")

_STEPS = """\
For each case, with the functions of skilleval.runner.offline:
1. case_input(suite, id, folder=...) gives its input and sets up a folder. Have a fresh agent answer there.
2. judge_prompts(suite, id, answer) gives the judge's prompts, if it has any. Have another fresh agent reply to each.
Then grade_answers(suite, answers, judge_replies) gives the results."""


@frozen(kw_only=True)
class CaseInput:
    """What an agent gets of a case, and nothing of how it is graded.

    `prompts` has one entry for each turn, and `system` is resolved. `skills` are the folders of the skills on offer.
    """

    id: str
    prompts: tuple[str, ...]
    system: str | None
    history: tuple[Message, ...]
    files: Files = field(hash=False)
    skills: tuple[Path, ...]


def overview(suite: Suite | StrPath) -> str:
    """The cases of a suite and the steps to evaluate it, as text for a person or an agent. It gives no answer away."""
    suite = _loaded(suite)
    lines = [
        printable(f"Suite {suite.name}: {counted(len(suite.cases), 'case')}"),
        printable(f"Skills: {listing(skill.name for skill in suite.skills)}"),
        *(printable(f"- {case.id}: {_summary(case)}") for case in suite.cases),
    ]
    return "\n".join([*lines, "", _STEPS])


def case_input(
    suite: Suite | StrPath,
    id: str | int,
    *,
    folder: StrPath | None = None,
    arm: Arm = "skill",
    sandbox: bool | str = True,
) -> CaseInput:
    """The input of one case. The arm `"baseline"` has no skills.

    A new or empty `folder` gets the case's files after its set-up, and copies of the skills without their evals.
    """
    require_arm(arm)
    suite = _loaded(suite)
    case, skills = _case(suite, id), suite.skills if arm == "skill" else ()
    if case.error or not case.turns:
        raise ArgumentError(f'Case "{case.id}" can\'t start: {case.error or case.skip}')
    places = [skill.path for skill in skills]
    if folder is not None:
        target = Path(folder).expanduser().absolute()
        if os.path.lexists(target) and (not target.is_dir() or any(target.iterdir())):
            raise ArgumentError(f"{target} is in use. Pass a new or empty folder.")
        with Workspace.for_case(case, skills=skills, sandbox=sandbox) as workspace:
            target.mkdir(parents=True, exist_ok=True)
            mirror(workspace.path, target)
            places = [target / SKILLS_FOLDER / skill.folder_name for skill in skills]
            for place in places:
                place.mkdir(parents=True, exist_ok=True)
                mirror((workspace.link_skills(SKILLS_FOLDER) / place.name).resolve(), place)
    return CaseInput(
        id=case.id,
        prompts=tuple(turn.prompt for turn in case.turns),
        system=case.request().system,
        history=case.history,
        files=case.files,
        skills=tuple(places),
    )


def judge_prompts(
    suite: Suite | StrPath, id: str | int, answer: AnswerLike, *, sandbox: bool | str = True
) -> list[str]:
    """What the judge would be asked: one prompt for each turn that has criteria, then one for the final criteria.

    `answer` is text, a `Reply` or an `Answer`, or a list with one for each turn. The case's other checks run too.
    """
    suite = _loaded(suite)
    case, judge = _case(suite, id), _judge(suite, ())
    trial = _trial(suite, case, as_answers(answer, case), judge, "offline/agent", "skill", sandbox)
    if trial.error and len(trial.replies) < max(1, len(case.turns)):
        raise SkillEvalError(f'Case "{case.id}" can\'t be judged: {trial.error}')
    return judge.prompts


def grade_answers(
    suite: Suite | StrPath,
    answers: Mapping[Any, AnswerLike],
    judge_replies: Mapping[Any, str | Sequence[str]] | None = None,
    *,
    model: str = "offline/agent",
    arm: Arm = "skill",
    sandbox: bool | str = True,
) -> Results:
    """One trial for each case, graded as in any run. Both mappings go by the case's id.

    A case without its answer, or without a readable reply to each of its `judge_prompts`, is in error. Add the results
    of several calls for more trials or a baseline.
    """
    require_arm(arm)
    suite = _loaded(suite)
    given, replies = _by_id(suite, "answers", answers), _by_id(suite, "judge_replies", judge_replies or {})
    ready = [(c, as_answers(given.get(c.id), c), _judge(suite, replies.get(c.id) or ())) for c in suite.cases]
    return Results.from_trials(suite, [_trial(suite, *parts, model, arm, sandbox) for parts in ready])


def _trial(
    suite: Suite, case: Case, answers: list[Answer], judge: RelayedJudge, model: str, arm: Arm, sandbox: bool | str
) -> Trial:
    skills = suite.skills if arm == "skill" else ()
    return run_trial(case, Playback(model, answers), skills=skills, arm=arm, judge=judge, sandbox=sandbox)


def _judge(suite: Suite, replies: str | Sequence[str]) -> RelayedJudge:
    several = replies if isinstance(replies, list | tuple) else [replies]
    texts = [reply for reply in several if isinstance(reply, str)]
    if len(texts) < len(several):
        raise ArgumentError("A judge's reply is its text as it came. Give one, or a list with one for each prompt.")
    return RelayedJudge(texts, instructions=suite.judge_instructions, context=suite.judge_context)


def _loaded(suite: Suite | StrPath) -> Suite:
    return suite if isinstance(suite, Suite) else load_suite(suite)


def _case(suite: Suite, id: str | int) -> Case:
    cases = {case.id: case for case in suite.cases}
    if str(id) not in cases:
        raise ArgumentError(f'Suite "{suite.name}" has no case "{id}". {suggestion(str(id), cases)}')
    return cases[str(id)]


def _by_id(suite: Suite, name: str, given: Mapping[Any, _Value]) -> dict[str, _Value]:
    if not isinstance(given, Mapping):
        raise ArgumentError(f"{name} maps each case's id to its text, and can't be a {type(given).__name__}.")
    known = {case.id for case in suite.cases}
    return {str(id) if str(id) in known else _case(suite, id).id: value for id, value in given.items()}


def _summary(case: Case) -> str:
    if case.error or case.skip:
        return f"needs no answer ({case.error or case.skip})"
    facts = [
        counted(len(case.turns), "turn"),
        counted(len(case.files), "file") if case.files else "",
        "needs the judge" if needs_judge(every_assertion(case)) else "",
        "has tools or entities, which can't be handed out" if case.tools or case.entities else "",
    ]
    return f"{shorten(' '.join(case.turns[0].prompt.split()), 200)} ({', '.join(filter(None, facts))})"
