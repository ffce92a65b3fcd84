"""One task for an agent, and how to tell whether it was done."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias, cast

from attrs import field, frozen

from skilleval.core import validators
from skilleval.core.conversation import Message, Reply, Request, StopWhen, Tool, ToolCall, as_tools, messages
from skilleval.core.entities import Entities, as_entities
from skilleval.core.errors import ArgumentError
from skilleval.core.protocols import WorkspaceView
from skilleval.core.setup import Step
from skilleval.core.verdict import Verdict


class Assertion(Protocol):
    """Anything that turns an outcome into a verdict."""

    def check(self, outcome: "Outcome") -> Verdict:
        """The verdict on what the agent did. An exception is a verdict in error."""


class Judging(Protocol):
    """Any judge: one verdict for each `Criterion`, in order."""

    def grade(self, criteria: Sequence[Any], outcome: "Outcome") -> list[Verdict]: ...


AssertionLike: TypeAlias = Assertion | Callable[["Outcome"], bool | Verdict | None]


Policy = Literal["always", "usually"]
Fixture = Path | bytes | str
Files = Mapping[str, Fixture]


def as_assertions(value: Iterable[AssertionLike]) -> tuple[AssertionLike, ...]:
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
    """Places made normal and sources absolute, so that a later change of directory can't change a case."""
    if not value:
        return {}
    if not isinstance(value, Mapping):
        raise ArgumentError('files maps a place in the workspace to its content: {"a.csv": Path("data/a.csv")}.')
    files: dict[str, Fixture] = {}
    for written, content in value.items():
        place = validators.workspace_path(written)
        if place in files:
            raise ArgumentError(f'Two files land on "{place}". Give each its own place.')
        if not isinstance(content, os.PathLike | bytes | str):
            raise ArgumentError(f'The file "{place}" must be a Path, bytes or text, not {type(content).__name__}.')
        files[place] = content if isinstance(content, bytes | str) else Path(content).absolute()
    return files


def _id(value: str | int) -> str:
    return str(value)


@frozen
class Turn:
    """One message of a conversation, with the assertions on that turn's own reply and tool calls."""

    prompt: str = field(validator=validators.not_blank)
    assertions: tuple[AssertionLike, ...] = field(default=(), converter=as_assertions)
    _from_prompt: bool = field(default=False, init=False, eq=False, repr=False)


def _turns(value: Iterable[Turn | str]) -> tuple[Turn, ...]:
    return tuple(turn if isinstance(turn, Turn) else Turn(turn) for turn in value)


def _steps(value: Iterable[Step]) -> tuple[Step, ...]:
    return tuple(value)


@frozen
class Case:
    """A `prompt`, or several `turns`, with the `assertions` on the whole outcome.

    `files` maps a place in the workspace to a `Path` (file or folder), `bytes`, or `str` (the text itself).
    `expected_output` is context for the judge. With a `threshold`, a trial passes on its score instead of needing
    every verdict. `policy` says whether all graded trials must pass, or two thirds. `source` is the file that holds
    the case; it and the paths in `hide` are kept from the agent. A case with an `error`, or a reason to `skip`, is
    reported as such and costs no run.

    `history` is what was said before the first turn. `system`, `tools`, `env` and `settings` add to the harness's own,
    and `context` fills the system prompt's `{{threadContext.*}}`. `entities` are data behind the `entity.*` tools.
    `setup` prepares the workspace. `trials` and `models` are like the suite's, for this case alone.
    """

    id: str = field(converter=_id, validator=validators.not_blank)
    prompt: str | None = None
    assertions: tuple[AssertionLike, ...] = field(default=(), converter=as_assertions)
    turns: tuple[Turn, ...] = field(default=(), converter=_turns, kw_only=True)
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
    history: tuple[Message, ...] = field(default=(), converter=messages, kw_only=True)
    system: str | None = field(default=None, kw_only=True)
    tools: tuple[Tool, ...] = field(default=(), converter=as_tools, kw_only=True)
    env: Mapping[str, str] = field(factory=dict, kw_only=True, hash=False, repr=False)
    settings: Mapping[str, Any] = field(factory=dict, kw_only=True, hash=False)
    setup: tuple[Step, ...] = field(default=(), converter=_steps, kw_only=True)
    trials: int | None = field(default=None, validator=validators.count, kw_only=True)
    models: tuple[str, ...] = field(default=(), converter=validators.words, kw_only=True)
    source: Path | None = field(default=None, converter=validators.optional_path, kw_only=True, eq=False)
    hide: tuple[Path, ...] = field(default=(), converter=validators.paths, kw_only=True, eq=False, repr=False)
    error: str | None = field(default=None, kw_only=True)
    skip: str | None = field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.policy not in ("always", "usually"):
            raise ArgumentError(f'policy is "always" or "usually", not {self.policy!r}.')
        for name in ("context", "env", "settings"):
            if not isinstance(value := getattr(self, name), Mapping):
                raise ArgumentError(f'Case "{self.id}" needs a mapping as its {name}, not {type(value).__name__}.')
        if not isinstance(self.system, str | None):
            raise ArgumentError(f'Case "{self.id}" needs text as its system, not {type(self.system).__name__}.')
        if self.prompt is not None:
            # `attrs.evolve` hands back the turn that was made here.
            if not all(turn._from_prompt for turn in self.turns):
                raise ArgumentError(f'Case "{self.id}" has both a prompt and turns. Make the prompt the first turn.')
            object.__setattr__(self, "turns", (Turn(self.prompt),))
            object.__setattr__(self.turns[0], "_from_prompt", True)
        elif not (self.turns or self.error or self.skip):
            raise ArgumentError(f'Case "{self.id}" needs a prompt or turns.')

    def request(self, replies: Sequence[Reply] = (), *, stop_when: StopWhen | None = None) -> Request:
        """The request for the next turn, given the replies so far. `stop_when` answers its `should_stop`."""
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


def every_assertion(case: Case) -> list["AssertionLike"]:
    """The assertions of each turn, and then the final ones."""
    return [*(assertion for turn in case.turns for assertion in turn.assertions), *case.assertions]


# MERGED FROM core.outcome: What an agent did with a case.


def _replies(value: Iterable[Reply]) -> tuple[Reply, ...]:
    replies = tuple(value) if hasattr(value, "__iter__") else None
    if replies is None or not validators.are_all(replies, Reply):
        raise ArgumentError("An Outcome takes a list of Reply records: write [Reply(text)].")
    return replies


@frozen
class Outcome:
    """The replies to a case and the workspace as they left it.

    For one turn's assertions, `replies` is that turn's alone and `earlier` holds those before it. `grade()` fills in
    `judge`, for assertions that want to ask it themselves.
    """

    case: Case
    replies: tuple[Reply, ...] = field(converter=_replies)
    workspace: WorkspaceView
    earlier: tuple[Reply, ...] = field(default=(), converter=_replies, kw_only=True)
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


def walk_assertions(assertions: Iterable[AssertionLike], *, stop_at: tuple[type, ...] = ()) -> Iterator[AssertionLike]:
    """Yield each assertion and those nested in it, at any depth, except inside those of the `stop_at` types."""
    for assertion in assertions:
        yield assertion
        # `BaseAssertion` lies in a layer above this one, so it is recognised by an attribute.
        if hasattr(assertion, "_changes_workspace") and not isinstance(assertion, stop_at):
            yield from walk_assertions(cast(Any, assertion)._parts(), stop_at=stop_at)


def needs_judge(assertions: Iterable[AssertionLike]) -> bool:
    """Whether grading these is known to ask a judge."""
    return any(getattr(each, "_needs_judge", False) is True for each in walk_assertions(assertions))


def runs_commands(assertions: Iterable[AssertionLike]) -> bool:
    """Whether grading these is known to start a program, which needs the sandbox and may change files."""
    return any(getattr(each, "_changes_workspace", False) is True for each in walk_assertions(assertions))


def may_change_workspace(assertions: Iterable[AssertionLike]) -> bool:
    """Whether grading these could change files. The caller's own code could, also in a subclass of ours."""
    return any(
        not type(each).__module__.startswith("skilleval.") or runs_commands([each])
        for each in walk_assertions(assertions)
    )
