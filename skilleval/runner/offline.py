"""Evaluating without an API key: hand out the questions, and grade answers that were made elsewhere."""

import filecmp
import os
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from attrs import evolve, field, frozen

from skilleval.core.case import Case, Files, every_assertion, fixtures
from skilleval.core.conversation import Agent, Message, Reply, Request
from skilleval.core.errors import ArgumentError, ErrorKind, HarnessError, SkillEvalError
from skilleval.core.results import Results
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing, printable, shorten, suggestion
from skilleval.core.trial import Arm, Trial, require_arm
from skilleval.core.validators import StrPath
from skilleval.judge.grade import needs_judge
from skilleval.judge.judge import RelayedJudge
from skilleval.loaders.load import load_suite
from skilleval.runner.trial import run_trial
from skilleval.workspace.workspace import Workspace

# MERGED FROM runner.playback: Answers that were made elsewhere, played back as an agent.


SKILLS_FOLDER = ".agents/skills"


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
    """One turn's reply with its `files`: the folder that the agent worked in, or a mapping of those that it wrote."""

    reply: Reply = field(converter=_as_reply)
    files: Files | Path = field(default=None, converter=_as_files, kw_only=True, hash=False)


AnswerLike: TypeAlias = str | Reply | Answer | Sequence[str | Reply | Answer]


def as_answers(given: AnswerLike | None, case: Case) -> list[Answer]:
    several: Sequence[Any] = [] if given is None else given if isinstance(given, list | tuple) else [given]
    answers = [answer if isinstance(answer, Answer) else Answer(answer) for answer in several]
    if case.turns and len(answers) > len(case.turns):
        raise ArgumentError(
            f'Case "{case.id}" has {counted(len(case.turns), "turn")} and got {len(answers)} answers. '
            "Give one for each turn. For several trials, grade each set of answers and add the results."
        )
    return answers


class Playback:
    """The harness of one trial."""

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
            skills = [answer.files / SKILLS_FOLDER / skill.folder_name for skill in workspace.skills]
            mirror(answer.files, workspace.path, skip=skills)
        elif answer.files:
            with Workspace(files=answer.files) as written:
                mirror(written.path, workspace.path, prune=False)
        reply = answer.reply
        return evolve(reply, agent=reply.agent or Agent("offline"), system=reply.system or request.system)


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


# MERGED FROM runner.mirror: Moving a workspace's files to a caller's folder, and back.


def mirror(source: Path, target: Path, *, prune: bool = True, skip: Collection[Path] = ()) -> None:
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
            mirror(path, target / name, prune=prune, skip=skip)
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
