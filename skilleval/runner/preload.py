"""Loading a workspace's skills for the agent, as when a user names them."""

import re
from collections.abc import Sequence

from attrs import evolve

from skilleval.assertions import Not, SkillOpened
from skilleval.core.activation import PRELOAD_NOTE, USER_ONLY_NOTE
from skilleval.core.case import Case, every_assertion, walk_assertions
from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import HarnessError
from skilleval.core.protocols import skills_under_test
from skilleval.core.skill import Skill
from skilleval.core.usage import Usage
from skilleval.harnesses.api.builtin_tools import skills as api_skills
from skilleval.harnesses.base import Harness, ModelHarness, loads_plugins
from skilleval.harnesses.cli.claude_code import ClaudeCode
from skilleval.harnesses.cli.codex import Codex
from skilleval.reading.skill_file import front_matter
from skilleval.runner.task import ask
from skilleval.workspace.workspace import Workspace


def ask_preloaded(harness: Harness, request: Request, workspace: Workspace, spent: list[Usage]) -> Reply:
    """Like `ask`, with the skills loaded. The baseline uses it too, since both arms may have to do without tools."""
    return _ask_loaded(harness, evolve(request, tools_optional=True), workspace, spent, PRELOAD_NOTE)


def ask_as_user(harness: Harness, request: Request, workspace: Workspace, spent: list[Usage]) -> Reply:
    """Like `ask`, for a skill that `needs_preload`."""
    return _ask_loaded(harness, request, workspace, spent, USER_ONLY_NOTE)


def needs_preload(harness: Harness, skills: Sequence[Skill], case: Case) -> bool:
    """Whether the case would measure nothing otherwise: the model can't open its one skill, and no prompt does.

    A case that checks that the skill stays closed measures just that.
    """
    if not (len(skills) == 1 and isinstance(harness, ModelHarness) and harness._leaves_to_user(skills[0])):
        return False
    names = "|".join(map(re.escape, (skills[0].name, skills[0].folder_name)))
    call = rf"\$(?:{names})(?![\w-])" if isinstance(harness, Codex) else rf"\A/(?:[\w.-]+:)?(?:{names})(?!\S)"
    negated = (check for check in walk_assertions(every_assertion(case)) if isinstance(check, Not))
    stays_closed = any(isinstance(check, SkillOpened) for check in walk_assertions(negated))
    return not (stays_closed or any(re.search(call, turn.prompt) for turn in case.turns))


def _ask_loaded(harness: Harness, request: Request, workspace: Workspace, spent: list[Usage], note: str) -> Reply:
    if not (skills := skills_under_test(workspace)):
        return ask(harness, request, workspace, spent)
    names = [skill.name for skill in skills]
    if request.state is not None:  # The harness still has the earlier turns, with the skills in them.
        reply = ask(harness, request, workspace, spent)
    elif invocation := _invocation(harness, request, skills):
        reply = ask(harness, evolve(request, prompt=f"{invocation} {request.prompt}"), workspace, spent)
        if not set(names) <= set(reply.preloaded):
            problem = f"The agent did not load the skill that {invocation} names. Check the skill's front matter."
            raise HarnessError(problem, log=reply.log)
    else:
        prompt = _prompt_with_instructions(harness, request, workspace, skills)
        reply = ask(harness, evolve(request, prompt=prompt), workspace, spent)
    loaded = list(dict.fromkeys((*reply.preloaded, *names)))
    unlisted = {name: cause for name, cause in reply.unlisted.items() if name not in names}
    return evolve(reply, preloaded=loaded, unlisted=unlisted, notes=(*reply.notes, note))


def _invocation(harness: Harness, request: Request, skills: Sequence[Skill]) -> str | None:
    """What a user of this agent would type to load the skills, if anything would."""
    if isinstance(harness, Codex):
        return " ".join(f"${skill.name}" for skill in skills)
    # A command has to come first in the message, where a case's history would stand.
    if isinstance(harness, ClaudeCode) and len(skills) == 1 and not request.history:
        fields, name = front_matter(skills[0]), skills[0].folder_name
        # A skill with `paths:` is no command until the agent has used such a file.
        if str(fields.get("user-invocable")).lower() != "false" and not fields.get("paths") and len(name.split()) == 1:
            return f"/{name}"
    return None


def _prompt_with_instructions(harness: Harness, request: Request, workspace: Workspace, skills: Sequence[Skill]) -> str:
    """The prompt, with the skills' instructions before it."""
    if loads_plugins(harness):
        workspace.link_plugins()
    folder = getattr(harness, "skills_folder", None) or getattr(harness, "_skills_folder", api_skills.SKILLS_FOLDER)
    workspace.link_skills(folder, scans_folder=not isinstance(harness, ModelHarness))
    texts = (api_skills.skill_instructions(workspace.copy_of(skill), request.prompt) for skill in skills)
    return "".join(f"<loaded_skill>\n{text}\n</loaded_skill>\n\n" for text in texts) + request.prompt
