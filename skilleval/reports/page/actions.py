"""What an agent said, called and changed, as data for the page's script."""

import json
from collections.abc import Iterator

import attrs

from skilleval.core.conversation import Reply, ToolCall
from skilleval.core.text import clean, counted
from skilleval.core.trial import ChangedFile, Changes
from skilleval.reports.page.texts import Data, Share, ends, filled


def turn_data(reply: Reply, keep: Share, most: int) -> Data:
    first, omitted, last = ends(reply.tool_calls or (), most)
    gap = [{"gap": keep(f"{counted(omitted, 'call')} left out")}] if omitted else []
    notes = (
        *(["This agent can't report its tool calls."] if reply.tool_calls is None else []),
        *(f"The prompt called the skill {name}." for name in reply.preloaded),
        *(f"The description of {name} was not shown whole: {cause}" for name, cause in reply.unlisted.items()),
        *reply.notes,
    )
    return filled(
        text=keep(reply.text),
        calls=[*(_call(call, keep) for call in first), *gap, *(_call(call, keep) for call in last)],
        notes=[keep(note) for note in notes],
    )


def _call(call: ToolCall, keep: Share) -> Data:
    return filled(
        name=keep(call.name),
        arguments=[[keep(str(name)), keep(_argument(value))] for name, value in call.arguments.items()],
        output=keep(call.output and clean(call.output)),
        unanswered=call.output is None,
        failed=call.failed,
    )


def _argument(value: object) -> str:
    if isinstance(value, str):
        return value
    try:
        return json.dumps(value, ensure_ascii=False, default=_plain)
    except (TypeError, ValueError, RecursionError):
        return f"(a {type(value).__name__} that JSON can't hold)"


def _plain(value: object) -> object:
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    # The default repr holds an address, which differs from one process to the next.
    return f"<{type(value).__name__}>" if type(value).__repr__ is object.__repr__ else str(value)


def changes_data(changes: Changes, keep: Share) -> Data:
    shown = changes.files[: keep.items]
    omitted = changes.omitted + len(changes.files) - len(shown)
    entities = changes.entities and attrs.asdict(changes.entities)
    return {
        "files": [_file(file, keep) for file in shown],
        **filled(
            omitted=omitted and keep(f"and {omitted:,} more"),
            obstacle=keep(changes.obstacle),
            entities=entities and keep("\n".join(_entity_lines(entities))),
        ),
    }


def _entity_lines(entities: Data) -> Iterator[str]:
    for kind, records in entities.items():
        if records:
            yield f"{kind}:"
            yield from (f"  {_argument(record)}" for record in records)


def _file(file: ChangedFile, keep: Share) -> Data:
    text, note = _content(file)
    size = counted(file.size, "byte") if file.kind == "file" and file.size is not None else None
    about = ", ".join(filter(None, (size, note)))
    return filled(path=keep(file.path), change=file.change, text=keep(text), note=keep(about))


def _content(file: ChangedFile) -> tuple[str, str]:
    """Its text, or why there is none to show."""
    if file.change == "deleted":
        return "", ""
    if file.kind != "file":
        return "", {"link": f"link to {file.target}", "folder": "empty folder"}.get(file.kind, "special file")
    if (content := file.read()) is None:
        return "", "content not kept"
    try:
        return ("", "binary") if b"\0" in content else (content.decode(), "")
    except UnicodeDecodeError:
        return "", "not UTF-8 text"
