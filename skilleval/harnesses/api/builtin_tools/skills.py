"""The Skill tool: listing skills by their descriptions, and loading one on request."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from skilleval.core.errors import WorkspaceError
from skilleval.core.skill import Skill
from skilleval.core.text import encodable, listing
from skilleval.harnesses.api.builtin_tools.base import Arguments, BuiltinTool
from skilleval.harnesses.tools.schemas import ToolFailure
from skilleval.reading import paths
from skilleval.reading.decoding import read_text
from skilleval.reading.skill_file import skill_file, split_front_matter
from skilleval.workspace.workspace import Workspace

SKILLS_FOLDER = ".claude/skills"
_HEADING = "The following skills are available for use with the Skill tool:"
_USER_ONLY = re.compile(r"""^disable-model-invocation[ \t]*:[ \t]*["']?(?i:true)\b""", re.MULTILINE)


class SkillTool:
    """Offers the skills of one turn to the model."""

    def __init__(self, workspace: Workspace, skills: Sequence[Skill]) -> None:
        self._workspace = workspace
        self._skills = skills
        self._offered = [skill for skill in skills if not _USER_ONLY.search(_front_matter_and_body(skill)[0] or "")]
        self._links: dict[Path, Path] | None = None

    def listing(self) -> str:
        """The list of skills for the system prompt."""
        lines = [f"- {skill.name}: {' '.join(skill.description.split())}" for skill in self._offered]
        return "\n".join([_HEADING, "", *lines]) if lines else ""

    def unlisted(self) -> dict[str, str]:
        """The names of the skills that are hidden from the model, each with the reason."""
        cause = "its front matter sets disable-model-invocation"
        return {skill.name: cause for skill in self._skills if skill not in self._offered}

    def tools(self) -> list[BuiltinTool]:
        description = (
            "Load a skill's instructions by its name. "
            "If a listed skill fits the task, load it before you do anything else, and follow it."
        )
        return [BuiltinTool("Skill", description, self._load, {"skill": str}, {"args": str})] if self._offered else []

    def invoked_by(self, prompt: str) -> dict[str, str]:
        """If the prompt is `/name arguments`, map that skill's name to its instructions."""
        for skill in self._skills:
            if call := re.fullmatch(rf"\s*/{re.escape(skill.name)}(\s.*)?", prompt, re.DOTALL):
                return {skill.name: self._instructions(skill, (call[1] or "").strip())}
        return {}

    def link(self) -> Mapping[Path, Path]:
        """Link the skills into the workspace on first use. Returns a map from each read-only copy to its link."""
        if self._links is None:
            if self._skills:
                self._workspace.link_skills(SKILLS_FOLDER)
            links = {self._workspace.copy_of(skill): self._link_of(skill) for skill in self._skills}
            # In an earlier turn the agent may have pointed a link elsewhere.
            self._links = {copy: link for copy, link in links.items() if paths.real_path(link) == copy}
        return self._links

    def _link_of(self, skill: Skill) -> Path:
        return self._workspace.path / SKILLS_FOLDER / paths.to_native(skill.folder_name)

    def _load(self, arguments: Arguments) -> str:
        name = arguments["skill"].strip().lstrip("/")
        for skill in self._offered:
            if name in (skill.name, skill.folder_name):
                return self._instructions(skill, arguments.get("args", ""))
        raise ToolFailure(f'There is no skill "{name}". There is: {listing(skill.name for skill in self._offered)}.')

    def _instructions(self, skill: Skill, arguments: str) -> str:
        self.link()
        return skill_instructions(skill, self._link_of(skill), arguments)


def skill_instructions(skill: Skill, link: Path, arguments: str = "") -> str:
    """The text that a model gets when the skill at `link` is loaded."""
    base = paths.from_native(str(link))
    body = _front_matter_and_body(skill)[1].replace("${CLAUDE_SKILL_DIR}", base).replace("$ARGUMENTS", arguments)
    return encodable(f"Base directory for this skill: {base}\n\n{body.strip()}")


def _front_matter_and_body(skill: Skill) -> tuple[str | None, str]:
    file = skill_file(skill.path)
    if file is None:
        raise WorkspaceError(f"{skill.path} has no SKILL.md any more. Load the skill again.")
    return split_front_matter(read_text(file)[0])
