"""Evaluating without an API key: hand out the questions, and grade answers that were made elsewhere."""

import filecmp
import os
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from attrs import evolve, field, frozen

from skilleval.core.case import Case, Files, every_assertion, fixtures, needs_judge
from skilleval.core.conversation import Agent, Message, Reply, Request
from skilleval.core.errors import ArgumentError, ErrorKind, HarnessError, SkillEvalError
from skilleval.core.results import Results
from skilleval.core.skill import Installation, Skill
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing, printable, shorten, suggestion
from skilleval.core.trial import Arm, Trial, require_arm
from skilleval.core.validators import StrPath
from skilleval.judge.judge import RelayedJudge
from skilleval.loaders.load import load_suite
from skilleval.runner.trial import run_trial
from skilleval.workspace.skills.installed import export
from skilleval.workspace.workspace import Workspace

__all__ = ["Answer", "CaseInput", "case_input", "grade_answers", "judge_prompts", "overview"]

_SKILLS_FOLDER = ".agents/skills"
_Value = TypeVar("_Value")

_STEPS = """\
For each case, with the functions of skilleval.runner.offline:
1. case_input(suite, id, folder=...) gives its input and sets up a folder. Have a fresh agent answer there.
2. judge_prompts(suite, id, answer) gives the judge's prompts, if it has any. Have another fresh agent reply to each.
Then grade_answers(suite, answers, judge_replies) gives the results."""


def _as_reply(value: str | Reply) -> Reply:
    if not isinstance(value, str | Reply):
        raise ArgumentError(f"An answer is text, a Reply or an Answer, not {type(value).__name__}.")
    return Reply(value) if isinstance(value, str) else value


def _as_files(value: Files | StrPath | None) -> Files | Path:
    if not isinstance(value, str | os.PathLike):
        return fixtures(value)
    if not (folder := Path(value).expanduser().absolute()).is_dir():
        raise ArgumentError(f'{folder} is not a folder. Pass the one that the agent worked in, or {{"a.txt": text}}.')
    return folder


@frozen
class Answer:
    """What an agent answered in one turn, with the files that it left.

    Args:
        reply: Its text, or a `Reply`.
        files: The folder that the agent worked in, or a mapping of the files that it wrote.

    Raises:
        SkillEvalError: If `reply` is neither, or the folder doesn't exist.
    """

    reply: Reply = field(converter=_as_reply)
    files: Files | Path = field(default=None, converter=_as_files, kw_only=True, hash=False)


AnswerLike: TypeAlias = str | Reply | Answer | Sequence[str | Reply | Answer]


@frozen(kw_only=True)
class CaseInput:
    """What an agent gets of a case, and nothing of how it is graded.

    Attributes:
        id: The case's id.
        prompts: One prompt for each turn.
        system: The system prompt, with its placeholders filled.
        history: What was said before the first turn.
        files: The case's files.
        skills: The folders of the skills on offer.
    """

    id: str
    prompts: tuple[str, ...]
    system: str | None
    history: tuple[Message, ...]
    files: Files = field(hash=False)
    skills: tuple[Path, ...]


def overview(suite: Suite | StrPath) -> str:
    """List a suite's cases and the steps to evaluate it.

    Args:
        suite: A `Suite`, or a path to load it from.

    Returns:
        Text for a person or an agent. It gives no answer away.

    Raises:
        LoadError: If the suite can't be loaded.
    """
    suite = _as_suite(suite)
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
    """Get the input of one case, to hand to an agent.

    Args:
        suite: A `Suite`, or a path to load it from.
        id: The case's id.
        folder: A new or empty folder. It gets the case's files after its set-up, and copies of the skills without
            their evals.
        arm: `"skill"`, or `"baseline"` for no skills.
        sandbox: The sandbox for the case's set-up and checks, as for `run_suite`.

    Returns:
        The prompts and all else that the agent may see.

    Raises:
        SkillEvalError: If there is no such case, it can't start, or the folder is in use.
    """
    require_arm(arm)
    suite = _as_suite(suite)
    case, skills = _find_case(suite, id), suite.skills if arm == "skill" else ()
    if case.error or not case.turns:
        raise ArgumentError(f'Case "{case.id}" can\'t start: {case.error or case.skip}')
    skill_folders = [skill.path for skill in skills]
    if folder is not None:
        target = Path(folder).expanduser().absolute()
        if os.path.lexists(target) and (not target.is_dir() or any(target.iterdir())):
            raise ArgumentError(f"{target} is in use. Pass a new or empty folder.")
        with Workspace.for_case(case, skills=skills, sandbox=sandbox) as workspace:
            target.mkdir(parents=True, exist_ok=True)
            _mirror(workspace.path, target)
        skill_folders = [_hand_out(skill, case, target / _SKILLS_FOLDER / skill.folder_name) for skill in skills]
    return CaseInput(
        id=case.id,
        prompts=tuple(turn.prompt for turn in case.turns),
        system=case.request().system,
        history=case.history,
        files=case.files,
        skills=tuple(skill_folders),
    )


def _hand_out(skill: Skill, case: Case, folder: Path) -> Path:
    """Copy a skill to `folder`, and return the copy. One that refers to other files lies below it, among those."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    return export(Installation((skill,)), (), case).without_project().write(folder)[skill.path]


def judge_prompts(
    suite: Suite | StrPath, id: str | int, answer: AnswerLike, *, sandbox: bool | str = True
) -> list[str]:
    """Get the prompts that the judge would be given for an answer. The case's other checks run too.

    Args:
        suite: A `Suite`, or a path to load it from.
        id: The case's id.
        answer: Text, a `Reply` or an `Answer`, or a list with one for each turn.
        sandbox: The sandbox for the case's set-up and checks, as for `run_suite`.

    Returns:
        One prompt for each turn that has criteria, and then one for the final criteria.

    Raises:
        SkillEvalError: If there is no such case, it can't start, or the answers don't fit its turns.
    """
    suite = _as_suite(suite)
    case, judge = _find_case(suite, id), _relayed_judge(suite, ())
    trial = _play_back(suite, case, _as_answers(answer, case), judge, "offline/agent", "skill", sandbox)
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
    """Grade answers that were made elsewhere, as in any run.

    Add up the results of several calls for more trials or a baseline.

    Args:
        suite: A `Suite`, or a path to load it from.
        answers: For each case's id, its answer as for `judge_prompts`.
        judge_replies: For each case's id, the judge's reply to each of its `judge_prompts`.
        model: The name under which the results go.
        arm: `"skill"` or `"baseline"`.
        sandbox: The sandbox for the case's set-up and checks, as for `run_suite`.

    Returns:
        One trial for each case. It is in error if its answer or a readable reply of the judge is missing.

    Raises:
        SkillEvalError: If an id belongs to no case, or an answer or reply has the wrong form.
    """
    require_arm(arm)
    suite = _as_suite(suite)
    by_id, replies = _by_id(suite, "answers", answers), _by_id(suite, "judge_replies", judge_replies or {})
    ready = [(c, _as_answers(by_id.get(c.id), c), _relayed_judge(suite, replies.get(c.id) or ())) for c in suite.cases]
    return Results.from_trials(suite, [_play_back(suite, *parts, model, arm, sandbox) for parts in ready])


def _play_back(
    suite: Suite, case: Case, answers: list[Answer], judge: RelayedJudge, model: str, arm: Arm, sandbox: bool | str
) -> Trial:
    skills = suite.skills if arm == "skill" else ()
    return run_trial(case, _PlaybackHarness(model, answers), skills=skills, arm=arm, judge=judge, sandbox=sandbox)


def _relayed_judge(suite: Suite, replies: str | Sequence[str]) -> RelayedJudge:
    several = replies if isinstance(replies, list | tuple) else [replies]
    texts = [reply for reply in several if isinstance(reply, str)]
    if len(texts) < len(several):
        raise ArgumentError("A judge's reply is its text as it came. Give one, or a list with one for each prompt.")
    return RelayedJudge(texts, instructions=suite.judge_instructions, context=suite.judge_context)


def _as_suite(suite: Suite | StrPath) -> Suite:
    return suite if isinstance(suite, Suite) else load_suite(suite)


def _find_case(suite: Suite, id: str | int) -> Case:
    cases = {case.id: case for case in suite.cases}
    if str(id) not in cases:
        raise ArgumentError(f'Suite "{suite.name}" has no case "{id}". {suggestion(str(id), cases)}')
    return cases[str(id)]


def _by_id(suite: Suite, name: str, values: Mapping[Any, _Value]) -> dict[str, _Value]:
    if not isinstance(values, Mapping):
        raise ArgumentError(f"{name} maps each case's id to its text, and can't be a {type(values).__name__}.")
    known = {case.id for case in suite.cases}
    return {str(id) if str(id) in known else _find_case(suite, id).id: value for id, value in values.items()}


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


def _as_answers(values: AnswerLike | None, case: Case) -> list[Answer]:
    several: Sequence[Any] = [] if values is None else values if isinstance(values, list | tuple) else [values]
    answers = [answer if isinstance(answer, Answer) else Answer(answer) for answer in several]
    if case.turns and len(answers) > len(case.turns):
        raise ArgumentError(
            f'Case "{case.id}" has {counted(len(case.turns), "turn")} and got {len(answers)} answers. '
            "Give one for each turn. For several trials, grade each set of answers and add the results."
        )
    return answers


class _PlaybackHarness:
    """The harness of one trial. It plays back answers that were made elsewhere."""

    def __init__(self, model: str, answers: Sequence[Answer]) -> None:
        self.model, self._answers = model, answers
        self._turn = 0

    def run(self, request: Request, workspace: Workspace) -> Reply:
        self._turn += 1
        if self._turn > len(self._answers):
            raise HarnessError(f"No answer was given for turn {self._turn}.", kind=ErrorKind.MISSING_ANSWER)
        answer = self._answers[self._turn - 1]
        workspace.entities = None  # Their end state is unknown, and must not pass for unchanged.
        if isinstance(answer.files, Path):
            skills = [answer.files / _SKILLS_FOLDER / skill.folder_name for skill in workspace.skills]
            _mirror(answer.files, workspace.path, skip=skills)
        elif answer.files:
            with Workspace(files=answer.files) as written:
                _mirror(written.path, workspace.path, prune=False)
        reply = answer.reply
        return evolve(reply, agent=reply.agent or Agent("offline"), system=reply.system or request.system)


def _mirror(source: Path, target: Path, *, prune: bool = True, skip: Collection[Path] = ()) -> None:
    """Make the folder `target` hold what `source` does, without the paths in `skip`, and following no link.

    A file that is the same in both is left untouched, so it does not count as changed.
    """
    target.mkdir(exist_ok=True)
    wanted = {path.name: path for path in source.iterdir() if path not in skip}
    for old in target.iterdir():
        if not _can_stay(old, wanted[old.name]) if old.name in wanted else prune:
            shutil.rmtree(old) if _is_folder(old) else old.unlink()
    for name, path in wanted.items():
        if _is_folder(path):
            _mirror(path, target / name, prune=prune, skip=skip)
        elif os.path.lexists(target / name):
            continue
        elif path.is_symlink():
            (target / name).symlink_to(path.readlink())
        elif path.is_file():
            shutil.copyfile(path, target / name)
            (target / name).chmod(path.stat().st_mode & 0o777 | 0o600)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _can_stay(old: Path, new: Path) -> bool:
    if old.is_symlink() or new.is_symlink():
        return old.is_symlink() and new.is_symlink() and old.readlink() == new.readlink()
    if old.is_dir() or new.is_dir():
        return old.is_dir() and new.is_dir()
    return old.stat().st_mode & 0o100 == new.stat().st_mode & 0o100 and filecmp.cmp(old, new, shallow=False)
