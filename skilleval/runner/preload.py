"""Loading a workspace's skills for the agent, as when a user names them."""

from attrs import evolve

from skilleval.core.activation import PRELOAD_NOTE
from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import HarnessError
from skilleval.core.usage import Usage
from skilleval.harnesses.api.builtin_tools import skills as api_skills
from skilleval.harnesses.base import Harness
from skilleval.harnesses.cli.claude_code import ClaudeCode
from skilleval.harnesses.cli.codex import Codex
from skilleval.harnesses.cli.skill_listing import front_matter
from skilleval.reading import paths
from skilleval.runner.task import ask
from skilleval.workspace.workspace import Workspace


def ask_preloaded(harness: Harness, request: Request, workspace: Workspace, spent: list[Usage]) -> Reply:
    """Like `ask`, with the skills loaded. The baseline uses it too, since both arms may have to do without tools."""
    request = evolve(request, tools_optional=True)
    if not workspace.skills:
        return ask(harness, request, workspace, spent)
    names = [skill.name for skill in workspace.skills]
    if request.state is not None:  # The harness still has the earlier turns, with the skills in them.
        reply = ask(harness, request, workspace, spent)
    elif invocation := _invocation(harness, request, workspace):
        reply = ask(harness, evolve(request, prompt=f"{invocation} {request.prompt}"), workspace, spent)
        if not set(names) <= set(reply.preloaded):
            problem = f"The agent did not load the skill that {invocation} names. Check the skill's front matter."
            raise HarnessError(problem, log=reply.log)
    else:
        reply = ask(
            harness, evolve(request, prompt=_prompt_with_instructions(harness, request, workspace)), workspace, spent
        )
    loaded = list(dict.fromkeys((*reply.preloaded, *names)))
    return evolve(reply, preloaded=loaded, unlisted={}, notes=(*reply.notes, PRELOAD_NOTE))


def _invocation(harness: Harness, request: Request, workspace: Workspace) -> str | None:
    """What a user of this agent would type to load the skills, if anything would."""
    if isinstance(harness, Codex):
        return " ".join(f"${skill.name}" for skill in workspace.skills)
    # A command has to come first in the message, where a case's history would stand.
    if isinstance(harness, ClaudeCode) and len(workspace.skills) == 1 and not request.history:
        skill = workspace.skills[0]
        for_users = str(front_matter(skill).get("user-invocable")).lower() != "false"
        if for_users and len(skill.folder_name.split()) == 1:
            return f"/{skill.folder_name}"
    return None


def _prompt_with_instructions(harness: Harness, request: Request, workspace: Workspace) -> str:
    """The prompt, with the skills' instructions before it."""
    folder = getattr(harness, "skills_folder", None) or getattr(harness, "_skills_folder", api_skills.SKILLS_FOLDER)
    links = workspace.link_skills(folder)
    texts = (
        api_skills.skill_instructions(s, links / paths.to_native(s.folder_name), request.prompt)
        for s in workspace.skills
    )
    return "".join(f"<loaded_skill>\n{text}\n</loaded_skill>\n\n" for text in texts) + request.prompt
