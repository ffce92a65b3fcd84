"""Finding in an agent's calls what may have decided a trial, other than the skill's instructions and the model."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from skilleval.core.activation import activates, activations, failure_cause, opens, requested_skill
from skilleval.core.conversation import Reply, ToolCall, possible_cause
from skilleval.core.errors import ErrorKind
from skilleval.core.skill import Skill
from skilleval.core.text import WORKSPACE_FOLDER, excerpt, quoted
from skilleval.reading.skill_file import skill_name, skill_text, split_front_matter
from skilleval.workspace.hidden import HiddenPaths
from skilleval.workspace.sandbox.policy import Policy

_REFUSED = re.compile(
    r"(?:: |\] |\()(?:read-only file system|permission denied|operation not permitted)\b|\b(?:EROFS|EACCES|EPERM)[:,]",
    re.IGNORECASE,
)
_ABSOLUTE_PATH = re.compile(r"""(?<![\w.$}/-])/[^\s"'`;|&<>()]+""")
_PLUGIN_PART = re.compile(r"Agent type '([^']+)' not found|No such tool available: (mcp__plugin_[\w-]+)")
# How ApiAgent, Gemini CLI and Claude Code turn a call down. Claude Code's harness notes its permission checks itself.
_NOT_PERMITTED = re.compile(
    r'^Permission denied: |^The tool "[A-Z]\w+" is not available|is outside the working directory, '
    r"|(?i:denied by policy)|Path not in workspace|ignored by configured ignore patterns"
    r'|^Tool "[a-z_]+" not found|No such tool available: [A-Z]'
)
_MOST_REFUSALS = 3
_DISTINCT_LINE = 12  # characters


class Causes:
    """Reads the replies of one workspace's agent. `skills` are under test, and `others` are installed with them."""

    def __init__(
        self,
        skills: Sequence[Skill],
        others: Sequence[Skill],
        hidden: HiddenPaths,
        policy: Callable[[], Policy],
        sandbox: bool,
    ) -> None:
        self._skills, self._others, self._hidden, self._policy, self._sandbox = skills, others, hidden, policy, sandbox

    def notes(self, reply: Reply) -> list[str]:
        """The notes to add to a reply, each a possible cause of a failure."""
        failed = [call for call in reply.tool_calls or () if call.failed]
        refused = (*_not_permitted(failed), *(self._sandbox_refusals(reply) if self._sandbox else ()))
        refusals = list(dict.fromkeys(refused))[:_MOST_REFUSALS]
        causes = dict.fromkeys((*self._not_loaded(reply, failed), *self._not_installed(failed), *refusals))
        return list(map(possible_cause, causes))

    def baseline_error(self, replies: Sequence[Reply]) -> str | None:
        """The error for a baseline whose agent got a skill that was meant to be hidden from it."""
        calls = [call for reply in replies for call in reply.tool_calls or () if call.output]
        installed = (*self._skills, *self._others)
        if not (calls and (folders := self._hidden.skills - {str(skill.path.resolve()) for skill in installed})):
            return None
        own = {line for skill in installed for line in _lines(skill_text(skill.path))}
        for folder in map(Path, sorted(folders)):
            skill = Skill(skill_name(folder), "", folder)
            has_version = any(other.name == skill.name for other in installed)
            if call := _first_to_show(skill, calls, own, has_version):
                arguments = excerpt(" ".join(map(str, call.arguments.values())), 200)
                return ErrorKind.BASELINE_READ_SKILL.with_message(
                    f'the baseline got the skill "{skill.name}" with {call.name} {arguments}, so it is no baseline. '
                    "Name that copy in hide=, or take it out of the case's files."
                )
        return None

    def _not_loaded(self, reply: Reply, failed: Sequence[ToolCall]) -> Iterator[str]:
        skills = (*self._skills, *self._others)
        opened = activations(reply, skills) if failed else {}
        for call in failed:
            for skill in skills:
                if skill.name not in opened and skill.name not in reply.unlisted and opens(call, skill):
                    yield f'the agent asked for the skill "{skill.name}", which failed to load: {failure_cause(call)}'

    def _not_installed(self, failed: Sequence[ToolCall]) -> Iterator[str]:
        """What the skill under test may rely on. A baseline is meant to lack it."""
        for call in failed if self._skills else ():
            if part := _PLUGIN_PART.search(_output(call)):
                name = quoted(part[1] or part[2])
                yield f'the agent asked for {name}, which is not installed. For a whole plugin, pass install="plugin".'
            name = requested_skill(call) or ""
            if name and not any(opens(call, skill) for skill in (*self._skills, *self._others)):
                is_sibling = self._policy().has_skill(name) or any(name in skill_text(s.path) for s in self._skills)
                hint = ' To install the repository\'s other skills, pass install="neighbours" or install="plugin".'
                yield f"the agent asked for the skill {quoted(name)}, which is not installed.{hint * is_sibling}"

    def _sandbox_refusals(self, reply: Reply) -> Iterator[str]:
        calls = reply.tool_calls
        outputs = (
            [reply.log] if calls is None else [_output(call) for call in calls if call.failed or call.name == "Bash"]
        )
        for output in filter(_REFUSED.search, outputs):
            line = next(filter(_REFUSED.search, output.split("\n")))
            yield f"the sandbox may have refused this: {quoted(line)}. To open a path, pass it as allow=."
        # Under bubblewrap, a hidden folder just looks empty.
        for call in (call for call in calls or () if call.failed and self._skills):
            for path in map(Path, _ABSOLUTE_PATH.findall(" ".join(map(str, call.arguments.values())))):
                if not re.search(f"./{WORKSPACE_FOLDER}", str(path)) and self._policy().hides(path):
                    yield f"the agent tried to use {quoted(str(path))}, which the sandbox hides."


def _not_permitted(failed: Sequence[ToolCall]) -> Iterator[str]:
    for call in failed:
        if call.name != "Skill" and _NOT_PERMITTED.search(output := _output(call).partition("\n")[0]):
            yield f"the agent was not permitted to use {call.name}: {quoted(output)}"


def _first_to_show(skill: Skill, calls: Sequence[ToolCall], own: set[str], has_version: bool) -> ToolCall | None:
    """The first call that shows the skill's instructions. Lines that are in the baseline's `own` skills don't count.

    One line is enough if the call names the skill's file. Otherwise a template that a fixture shares would be too.
    """
    body = split_front_matter(skill_text(skill.path))[1]
    lines = _lines(body) - own
    distinct = {line for line in lines if len(line) >= _DISTINCT_LINE}
    for call in calls:
        output = _output(call)
        shown = sum(line in output for line in distinct)
        is_whole = bool(lines) and all(line in output for line in lines)
        if call.name == "Skill":
            is_read = not has_version and activates(call, skill)
        elif opens(call, skill) or f"name: {skill.name}" in output:
            is_read = shown > 0 or is_whole
        else:
            is_read = shown >= max(3, len(distinct) / 2)
        if is_read:
            return call
    return None


def _lines(text: str) -> set[str]:
    return set(filter(None, map(str.strip, text.split("\n"))))


def _output(call: ToolCall) -> str:
    return str(call.output or "")  # A caller's own harness may report anything, which must not cost its trial.
