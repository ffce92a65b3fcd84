"""Answers that were made elsewhere, played back as an agent."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from attrs import evolve, field, frozen

from skilleval.core.case import Case, Files, fixtures
from skilleval.core.conversation import Agent, Reply, Request
from skilleval.core.errors import ArgumentError, HarnessError
from skilleval.core.text import counted
from skilleval.core.validators import StrPath
from skilleval.runner.mirror import mirror
from skilleval.workspace.workspace import Workspace

SKILLS_FOLDER = ".agents/skills"


def _reply(value: str | Reply) -> Reply:
    if not isinstance(value, str | Reply):
        raise ArgumentError(f"An answer is text, a Reply or an Answer, not {type(value).__name__}.")
    return Reply(value) if isinstance(value, str) else value


def _files(value: Files | StrPath | None) -> Files | Path:
    if not isinstance(value, str | os.PathLike):
        return fixtures(value)
    if not (folder := Path(value).expanduser().absolute()).is_dir():
        raise ArgumentError(f'{folder} is not a folder. Pass the one that the agent worked in, or {{"a.txt": text}}.')
    return folder


@frozen
class Answer:
    """One turn's reply with its `files`: the folder that the agent worked in, or a mapping of those that it wrote."""

    reply: Reply = field(converter=_reply)
    files: Files | Path = field(default=None, converter=_files, kw_only=True, hash=False)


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
            raise HarnessError(f"No answer was given for turn {self._turn}.", kind="missing_answer")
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
