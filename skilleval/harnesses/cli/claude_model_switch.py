"""Which models did Claude Code's work. A skill's `model:` can put another in the place of the session's."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from skilleval.core.skill import Skill
from skilleval.harnesses.cli.events import Json, Noted
from skilleval.harnesses.cli.journal import Journal
from skilleval.harnesses.cli.listing import front_matter
from skilleval.harnesses.models import model_switch_notes, same_model


class ClaudeModels:
    """The output names a skill's model as if it were the session's, and omits a forked skill's. The files have both."""

    def __init__(self, home: Path, skills: Sequence[Skill]) -> None:
        self._home, self._skills = home, skills
        self._session = self._first = ""
        self._answering: dict[str, None] = {}
        self._forks: dict[str, str] = {}

    def printed(self, event: Json) -> None:
        match event:
            case {"subtype": "init", "session_id": str(session), "model": str(model)}:
                self._session, self._first = session, model
            case {"type": "assistant", "message": {"model": str(model)}} if not event.get("parent_tool_use_id"):
                self._answering[model] = None
            case {"subtype": "task_started", "task_id": str(task), "description": str(command)}:
                for skill in self._skills:
                    if command in (f"/{skill.folder_name}", f"/{skill.name}"):
                        self._forks[task] = str(front_matter(skill).get("model") or "inherit")

    def began_on_another(self) -> bool:
        """Whether the turn's first request went to a skill's model."""
        return not same_model(self._asked(), self._first)

    def notes(self) -> Iterator[Noted]:
        # A fork whose skill names no model has a sub-agent's usual one.
        forked = [found for task, named in self._forks.items() if named != "inherit" for found in self._of_fork(task)]
        models, asked = [model for model in (*self._answering, *forked) if model != "<synthetic>"], self._asked()
        for model in dict.fromkeys(models):
            yield from map(Noted, model_switch_notes(asked, model))

    def _asked(self) -> str:
        """The session's model, with any alias resolved."""
        for file, record in Journal(self._home, ".claude/projects/*/*.jsonl").news():
            match record:
                case {"attachment": {"type": "model", "identity": {"modelId": str(model)}}} if (
                    file.stem == self._session
                ):
                    return model
        return self._first

    def _of_fork(self, task: str) -> Iterator[str]:
        for file, record in Journal(self._home, ".claude/projects/*/*/subagents/*.jsonl").news():
            match record:
                case {"type": "assistant", "message": {"model": str(model)}} if file.stem.endswith(task):
                    yield model
