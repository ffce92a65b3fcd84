"""A case, which is one task for an agent with its assertions, and the outcome that they check."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias, cast

from attrs import field, frozen

from skilleval.core import validators
from skilleval.core.conversation import Message, Reply, Request, StopWhen, Tool, ToolCall, as_messages, as_tools
from skilleval.core.entities import Entities, as_entities
from skilleval.core.errors import ArgumentError
from skilleval.core.protocols import WorkspaceView
from skilleval.core.setup import Step
from skilleval.core.verdict import Verdict


class Assertion(Protocol):
    """The interface of an assertion: any object with a `check` method."""

    def check(self, outcome: "Outcome") -> Verdict:
        """Check what the agent did. An exception that this raises becomes a verdict with the status `error`.

        Args:
            outcome: The agent's replies and its workspace.

        Returns:
            The verdict.
        """


class Judging(Protocol):
    """The interface of a judge: `grade` returns one verdict for each `Criterion`, in order."""

    def grade(self, criteria: Sequence[Any], outcome: "Outcome") -> list[Verdict]: ...


AssertionLike: TypeAlias = Assertion | Callable[["Outcome"], bool | Verdict | None]


Policy = Literal["always", "usually"]
Fixture = Path | bytes | str
Files = Mapping[str, Fixture]


def as_assertions(value: Iterable[AssertionLike]) -> tuple[AssertionLike, ...]:
    """Convert a list of assertions to a tuple. Raises `ArgumentError` for anything else."""
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        raise ArgumentError(f"Assertions go in a list: write [{value!r}].")
    assertions = tuple(value)
    for assertion in assertions:
        if isinstance(assertion, type) or not (hasattr(assertion, "check") or callable(assertion)):
            raise ArgumentError(
                f"{assertion!r} is not an assertion. Use one from skilleval.assertions, such as Criterion(text) "
                "for the judge or Contains(text), or a function of the outcome."
            )
    return assertions


def fixtures(value: Files | None) -> Files:
    """Normalize a case's `files`. Sources become absolute, so that a later change of directory can't change a case."""
    if not value:
        return {}
    if not isinstance(value, Mapping):
        raise ArgumentError('files maps a path in the workspace to its content: {"a.csv": Path("data/a.csv")}.')
    files: dict[str, Fixture] = {}
    for raw_path, content in value.items():
        path = validators.workspace_path(raw_path)
        if path in files:
            raise ArgumentError(f'Two files have the path "{path}". Give each its own.')
        if not isinstance(content, os.PathLike | bytes | str):
            raise ArgumentError(f'The file "{path}" must be a Path, bytes or text, not {type(content).__name__}.')
        files[path] = content if isinstance(content, bytes | str) else Path(content).absolute()
    return files


def _as_id(value: str | int) -> str:
    return str(value)


@frozen
class Turn:
    """One user message of a conversation, with the assertions on that turn's own reply and tool calls.

    Args:
        prompt: The message.
        assertions: Assertions, or functions of the `Outcome`.

    Raises:
        SkillEvalError: If the prompt is blank, or `assertions` is not a list of assertions.
    """

    prompt: str = field(validator=validators.not_blank)
    assertions: tuple[AssertionLike, ...] = field(default=(), converter=as_assertions)
    _from_prompt: bool = field(default=False, init=False, eq=False, repr=False)


def _as_turns(value: Iterable[Turn | str]) -> tuple[Turn, ...]:
    return tuple(turn if isinstance(turn, Turn) else Turn(turn) for turn in value)


def _as_steps(value: Iterable[Step]) -> tuple[Step, ...]:
    return tuple(value)


@frozen
class Case:
    """One task for an agent: a `prompt` or several `turns`, and the `assertions` on the whole outcome.

    Args:
        id: Its id, which is unique in its suite. A number becomes text.
        prompt: The task, for a case with one turn.
        assertions: Assertions, or functions of the `Outcome`. They are checked after the last turn.
        turns: The user's messages, each a `Turn` or text. Use them instead of `prompt`.
        name, description: Text for readers. The agent doesn't see it.
        files: The files to start with. Each key is a path in the workspace, and each value a `Path` (a file or a
            folder), `bytes`, or a `str` with the text itself.
        expected_output: Context for the judge.
        allowed_tools: Rules for the tools that the agent may use, such as `Read` and `Bash(git *)`.
        max_turns: The most answers that the model may give in one turn.
        timeout: The seconds that the agent has for one turn.
        tags: Words to choose cases by, with `Suite.select`.
        policy: Whether all graded trials must pass (`"always"`), or two thirds of them (`"usually"`).
        threshold: A score from 0 to 1. With it, a trial passes by its score and needs only the `required` verdicts.
        context: The values of `{{threadContext.*}}` in the system prompt.
        entities: The data behind the `entity.*` tools: `Entities`, or a fixture's mapping or list.
        history: The `Message`s before the first turn.
        system, tools, env, settings: A system prompt, tools, environment variables and settings to add to the
            harness's own.
        setup: The `Hook`s and `Repository`s that prepare the workspace, in order.
        trials, models: As for `Suite`, for this case alone.
        source: The file that holds the case. The agent can't read it.
        hide: Further paths that the agent can't read.
        error: Why the case can't run. It is then reported as an error, and costs nothing.
        skip: Why the case should not run. It is then reported as skipped, and costs nothing.

    Raises:
        SkillEvalError: If a value is not valid, or the case has both a prompt and turns, or needs one and has neither.
    """

    id: str = field(converter=_as_id, validator=validators.not_blank)
    prompt: str | None = None
    assertions: tuple[AssertionLike, ...] = field(default=(), converter=as_assertions)
    turns: tuple[Turn, ...] = field(default=(), converter=_as_turns, kw_only=True)
    name: str | None = field(default=None, kw_only=True)
    description: str | None = field(default=None, kw_only=True)
    files: Files = field(default=None, converter=fixtures, kw_only=True, hash=False)
    expected_output: str | None = field(default=None, kw_only=True)
    allowed_tools: tuple[str, ...] | None = field(default=None, converter=validators.tool_rules, kw_only=True)
    max_turns: int | None = field(default=None, validator=validators.count, kw_only=True)
    timeout: float | None = field(default=None, validator=validators.duration, kw_only=True)
    tags: tuple[str, ...] = field(default=(), converter=validators.words, kw_only=True)
    policy: Policy = field(default="usually", kw_only=True)
    threshold: float | None = field(default=None, validator=validators.fraction, kw_only=True)
    context: Mapping[str, Any] = field(factory=dict, kw_only=True, hash=False)
    entities: Entities | None = field(default=None, converter=as_entities, kw_only=True)
    history: tuple[Message, ...] = field(default=(), converter=as_messages, kw_only=True)
    system: str | None = field(default=None, kw_only=True)
    tools: tuple[Tool, ...] = field(default=(), converter=as_tools, kw_only=True)
    env: Mapping[str, str] = field(factory=dict, kw_only=True, hash=False, repr=False)
    settings: Mapping[str, Any] = field(factory=dict, kw_only=True, hash=False)
    setup: tuple[Step, ...] = field(default=(), converter=_as_steps, kw_only=True)
    trials: int | None = field(default=None, validator=validators.count, kw_only=True)
    models: tuple[str, ...] = field(default=(), converter=validators.words, kw_only=True)
    source: Path | None = field(default=None, converter=validators.optional_path, kw_only=True, eq=False)
    hide: tuple[Path, ...] = field(default=(), converter=validators.paths, kw_only=True, eq=False, repr=False)
    error: str | None = field(default=None, kw_only=True)
    skip: str | None = field(default=None, kw_only=True)
    # The part of a whole plugin without which the case would be skipped, such as "the hooks of the plugin".
    _needs_plugin: str | None = field(default=None, kw_only=True, repr=False, alias="_needs_plugin")
    # The sources of the skills, commands and agents of the plugins under test. Unlike `hide`, copies may have them.
    _plugin_sources: tuple[Path, ...] = field(default=(), kw_only=True, eq=False, repr=False, alias="_plugin_sources")

    def __attrs_post_init__(self) -> None:
        if self.policy not in ("always", "usually"):
            raise ArgumentError(f'policy is "always" or "usually", not {self.policy!r}.')
        for name in ("context", "env", "settings"):
            if not isinstance(value := getattr(self, name), Mapping):
                raise ArgumentError(f'Case "{self.id}" needs a mapping as its {name}, not {type(value).__name__}.')
        if not isinstance(self.system, str | None):
            raise ArgumentError(f'Case "{self.id}" needs text as its system, not {type(self.system).__name__}.')
        if self.prompt is not None:
            # `attrs.evolve` passes both the prompt and the turn that was made from it here.
            if not all(turn._from_prompt for turn in self.turns):
                raise ArgumentError(f'Case "{self.id}" has both a prompt and turns. Make the prompt the first turn.')
            object.__setattr__(self, "turns", (Turn(self.prompt),))
            object.__setattr__(self.turns[0], "_from_prompt", True)
        elif not (self.turns or self.error or self.skip):
            raise ArgumentError(f'Case "{self.id}" needs a prompt or turns.')

    def request(self, replies: Sequence[Reply] = (), *, stop_when: StopWhen | None = None) -> Request:
        """Build the request for the next turn.

        Args:
            replies: The agent's replies to the earlier turns.
            stop_when: A function of the tool calls so far. The request's `should_stop` returns its result.

        Returns:
            The request, with the earlier turns as its `history`.

        Raises:
            SkillEvalError: If the case has no further turn.
        """
        if len(replies) >= len(self.turns):
            raise ArgumentError(self.error or f'Case "{self.id}" has no turn {len(replies) + 1}.')
        history = list(self.history)
        for turn, reply in zip(self.turns, replies, strict=False):
            history += Message("user", turn.prompt), Message("assistant", reply.text)
        return Request(
            self.turns[len(replies)].prompt,
            history=history,
            system=self.system,
            tools=self.tools,
            context=self.context,
            env=self.env,
            settings=self.settings,
            allowed_tools=self.allowed_tools,
            max_turns=self.max_turns,
            timeout=self.timeout,
            state=replies[-1].state if replies else None,
            stop_when=stop_when,
        )


def needed_plugin_part(case: Case) -> str | None:
    """What the case needs of a whole plugin, if it can't run with the plugin's skills alone."""
    return case._needs_plugin


def plugin_sources(case: Case) -> tuple[Path, ...]:
    return case._plugin_sources


def every_assertion(case: Case) -> list[AssertionLike]:
    """List the assertions of each turn, and then the final ones."""
    return [*(assertion for turn in case.turns for assertion in turn.assertions), *case.assertions]


def _as_replies(value: Iterable[Reply]) -> tuple[Reply, ...]:
    replies = tuple(value) if hasattr(value, "__iter__") else None
    if replies is None or not all(isinstance(reply, Reply) for reply in replies):
        raise ArgumentError("An Outcome takes a list of Reply records: write [Reply(text)].")
    return replies


@frozen
class Outcome:
    """What an agent did with a case: its replies, and the workspace as it left it.

    Args:
        case: The case that it ran.
        replies: One `Reply` for each turn. For the assertions of one turn, only that turn's reply.
        workspace: The `Workspace` that it ran in.
        earlier: For the assertions of one turn, the replies before it.
        judge: The judge, for assertions that ask it themselves. `grade()` sets this.

    Raises:
        SkillEvalError: If `replies` or `earlier` is not a list of `Reply` records.
    """

    case: Case
    replies: tuple[Reply, ...] = field(converter=_as_replies)
    workspace: WorkspaceView
    earlier: tuple[Reply, ...] = field(default=(), converter=_as_replies, kw_only=True)
    judge: Judging | None = field(default=None, kw_only=True)

    @property
    def text(self) -> str:
        """What the agent answered, with a blank line between turns."""
        replies = self.replies
        return replies[0].text if len(replies) == 1 else "\n\n".join([reply.text for reply in replies])

    @property
    def entities(self) -> Entities | None:
        """The case's entities as the agent left them."""
        return self.workspace.entities

    @property
    def tool_calls(self) -> tuple[ToolCall, ...] | None:
        """All calls in order, or `None` if the agent can't report them."""
        if any(reply.tool_calls is None for reply in self.replies):
            return None
        return tuple(call for reply in self.replies for call in reply.tool_calls or ())


def walk_assertions(assertions: Iterable[Any], *, stop_at: tuple[type, ...] = ()) -> list[AssertionLike]:
    """List each assertion and those nested in it, at any depth, except inside those of the `stop_at` types."""
    found = []
    for assertion in assertions:
        found.append(assertion)
        # `BaseAssertion` is in a layer above this one, so it is recognised by an attribute.
        parts = assertion._parts() if hasattr(assertion, "_changes_workspace") else ()
        if parts and not isinstance(assertion, stop_at):
            found += walk_assertions(parts, stop_at=stop_at)
    return found


def needs_judge(assertions: Iterable[AssertionLike]) -> bool:
    """Whether grading these is known to ask a judge."""
    return _any_has_flag(assertions, "_needs_judge")


def required_programs(assertions: Iterable[AssertionLike]) -> list[str]:
    """The programs without which one of these, or a part of one, is skipped."""
    commands = (each for each in walk_assertions(assertions) if getattr(each, "_changes_workspace", False) is True)
    return [program for each in commands for program in cast("Any", each)._required_programs()]


def runs_commands(assertions: Iterable[AssertionLike]) -> bool:
    """Whether grading these is known to start a program, which needs the sandbox and may change files."""
    return _any_has_flag(assertions, "_changes_workspace")


def may_change_workspace(assertions: Sequence[AssertionLike]) -> bool:
    """Whether grading these could change files. The caller's own code could, also in a subclass of ours."""
    has_callers_code = any(not type(each).__module__.startswith("skilleval.") for each in walk_assertions(assertions))
    return has_callers_code or runs_commands(assertions)


def _any_has_flag(assertions: Iterable[AssertionLike], flag: str) -> bool:
    # `is True`, since a caller's own assertion, such as a mock, may have any attribute.
    return any(getattr(each, flag, False) is True for each in walk_assertions(assertions))
