"""The Skill tool: listing skills by their descriptions, and loading one on request."""

import re
from collections.abc import Sequence
from pathlib import Path

from skilleval.core.skill import Skill
from skilleval.core.text import encodable, listing
from skilleval.harnesses.api.builtin_tools.base import Arguments, BuiltinTool
from skilleval.harnesses.tools.schemas import ToolFailure
from skilleval.reading import paths
from skilleval.reading.decoding import decode
from skilleval.reading.skill_file import disables_model_invocation, skill_file, split_front_matter
from skilleval.workspace.contents import read_bytes
from skilleval.workspace.workspace import Workspace

SKILLS_FOLDER = ".claude/skills"
_HEADING = "The following skills are available for use with the Skill tool:"


class SkillTool:
    """Offers the skills of one turn to the model."""

    def __init__(self, workspace: Workspace, skills: Sequence[Skill]) -> None:
        self._workspace = workspace
        self._skills = skills
        self._offered = [skill for skill in skills if not disables_model_invocation(skill.path)]
        self._is_installed = not skills

    def listing(self) -> str:
        """The list of skills for the system prompt."""
        lines = [f"- {skill.name}: {' '.join(skill.description.split())}" for skill in self._offered]
        return "\n".join([_HEADING, "", *lines]) if lines else ""

    def unlisted(self) -> dict[str, str]:
        """The names of the skills that are hidden from the model, each with the reason."""
        cause = "its front matter sets disable-model-invocation"
        return {skill.name: cause for skill in set(self._skills) - set(self._offered)}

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

    def install(self) -> None:
        """Install the skills, unless that is done. A turn that uses no tool does without a folder."""
        if not self._is_installed:
            self._workspace.link_skills(SKILLS_FOLDER, scans_folder=False)
            self._is_installed = True

    def _load(self, arguments: Arguments) -> str:
        name = arguments["skill"].strip().lstrip("/")
        for skill in self._offered:
            if name in (skill.name, skill.folder_name):
                return self._instructions(skill, arguments.get("args", ""))
        raise ToolFailure(f'There is no skill "{name}". There is: {listing(skill.name for skill in self._offered)}.')

    def _instructions(self, skill: Skill, arguments: str) -> str:
        self.install()
        return skill_instructions(self._workspace.copy_of(skill), arguments)


def skill_instructions(copy: Path, arguments: str = "") -> str:
    """The text that a model gets when the skill whose copy is in this folder is loaded."""
    base = paths.from_native(str(copy))
    # The agent may have put a link to anywhere in its place, which `read_bytes` refuses.
    text = decode(read_bytes(copy, (skill_file(copy) or copy / "SKILL.md").name))[0]
    body = split_front_matter(text)[1].replace("${CLAUDE_SKILL_DIR}", base).replace("$ARGUMENTS", arguments)
    return encodable(f"Base directory for this skill: {base}\n\n{body.strip()}")
