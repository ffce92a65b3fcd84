"""All that the judge is told of an outcome, as plain records."""

from collections.abc import Iterator, Mapping
from typing import Any

from attrs import frozen

from skilleval.core.case import Outcome
from skilleval.core.conversation import Message, Reply, StopReason, ToolCall, join_prompts
from skilleval.judge.blinding import Blinding
from skilleval.judge.snapshot import Snapshot

_MOST_LISTED = 100


@frozen
class Exchange:
    """One turn. An earlier turn, which only gives context, is not `graded`."""

    prompt: str
    reply: str
    calls: tuple[ToolCall, ...] | None
    stop_reason: StopReason
    graded: bool


@frozen
class FileEntry:
    """A file of the agent's. `note` says what is special about it, and `text` is `None` if it has none to show."""

    name: str
    note: str = ""
    text: str | None = None


@frozen
class Account:
    """An outcome without secrets or signs of its arm. `unlisted` counts the changed files beyond `changed`."""

    exchanges: tuple[Exchange, ...]
    expected_output: str | None = None
    changed: tuple[FileEntry, ...] = ()
    unlisted: int = 0
    altered: tuple[FileEntry, ...] = ()
    """Files that the agent did not change, and whose copies are renamed, cut or missing."""
    system: str | None = None
    history: tuple[Message, ...] = ()

    def agent_texts(self) -> Iterator[str]:
        """Everything here that came from the agent or its tools."""
        for exchange in self.exchanges:
            yield exchange.reply
            for call in exchange.calls or ():
                yield from _strings([call.name, call.arguments, call.output])
        for file in self.changed:
            yield from _strings([file.name, file.text])


def account_of(outcome: Outcome, copy: Snapshot) -> Account:
    """`copy` holds the outcome's files as the judge will find them."""
    blinding = Blinding(outcome.workspace.skills, outcome.workspace.secrets, [*copy.places, *copy.gaps])
    prompts = [turn.prompt for turn in outcome.case.turns]

    def exchange(number: int, reply: Reply) -> Exchange:
        calls = None if reply.tool_calls is None else tuple(filter(None, map(blinding.call, reply.tool_calls)))
        prompt = blinding.text(prompts[number]) if number < len(prompts) else ""
        return Exchange(prompt, blinding.text(reply.text), calls, reply.stop_reason, number >= len(outcome.earlier))

    def entry(name: str, *, with_text: bool) -> FileEntry:
        text = copy.read_text(copy.places[name]) if with_text and name in copy.places else None
        if text is not None and "\0" in text:
            return FileEntry(blinding.text(name), _note(name, copy) or "not text")
        return FileEntry(blinding.text(name), blinding.text(_note(name, copy)), text and blinding.text(text))

    # A caller's own harness may not report its system prompt. It was given the case's.
    system = outcome.replies[-1].system if outcome.replies else None
    system = system or join_prompts(outcome.case.system, context=outcome.case.context)
    changed = set(copy.changed)
    altered = [name for name in {**copy.places, **copy.gaps} if name not in changed and _note(name, copy)]
    return Account(
        tuple(exchange(number, reply) for number, reply in enumerate((*outcome.earlier, *outcome.replies))),
        outcome.case.expected_output and blinding.text(outcome.case.expected_output),
        tuple(entry(name, with_text=True) for name in copy.changed[:_MOST_LISTED]),
        len(copy.changed[_MOST_LISTED:]),
        tuple(entry(name, with_text=False) for name in altered[:_MOST_LISTED]),
        system and blinding.text(system),
        tuple(Message(message.role, blinding.text(message.text)) for message in outcome.case.history),
    )


def _note(name: str, copy: Snapshot) -> str:
    if name not in copy.places:
        return copy.gaps.get(name, "deleted")
    moved = f"your copy is {copy.places[name]}" if copy.places[name] != name else ""
    return "; ".join(filter(None, [moved, copy.gaps.get(name)]))


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item)
