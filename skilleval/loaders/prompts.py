"""What the user says in a case: one prompt or several turns, with any context."""

import re
from collections.abc import Iterable

from skilleval.core.text import encodable
from skilleval.loaders import names
from skilleval.loaders.cases import Unsupported, filled, key_of, prose
from skilleval.reading.document import Value

_AS_TURNS = 'List what the user says under "user_turns", or write the case in an EVAL.yaml.'


def read_turns(entry: Value) -> list[str]:
    """At least one. The context follows the first, so that a leading `/command` stays in front."""
    prompt = entry.first(*names.PROMPT)
    if isinstance(prompt.data, dict):
        prompt = prompt.first(*names.REQUEST)
    dialogue = dialogue_of(entry)
    if dialogue and prompt:
        raise Unsupported(f'the "{key_of(dialogue[0])}" beside its prompt', _AS_TURNS)
    first, *later = map(_said, dialogue or (prompt.items() if prompt.keys[-1] in names.CONVERSATION else [prompt]))
    later += map(filled, entry.first(*names.LATER_TURNS).items())
    if context := entry["context"]:
        first = f"{first.rstrip()}\n\nContext:\n{_context(context)}"
    return [first, *later]


def dialogue_of(entry: Value) -> list[Value]:
    """The turns that stand in place of a prompt."""
    keys = (key for key in names.DIALOGUE if key in entry.data and isinstance(entry.data[key], list))
    return [turn for listed in entry.each(*keys) for turn in listed.items()]


def _said(turn: Value) -> str:
    if not isinstance(turn.data, dict):
        return filled(turn)
    if turn["role"].data not in (None, "user") or len(turn.data.keys() - {"role", *names.CHECKS}) > 1:
        turn.pass_over()
        raise Unsupported("a turn that holds more than the user's words and checks", _AS_TURNS)
    return filled(turn.first(*names.SAID))


def _context(context: Value) -> str:
    if not isinstance(context.data, dict):
        return prose(context)
    return encodable("\n".join(f"{part.keys[-1]}:\n{prose(part)}" for part in context.each(*context.data)))


def naming_files(prompt: str, places: Iterable[str]) -> str:
    """The prompt, with a closing line for the files that it doesn't name."""
    unnamed = [place for place in places if place != "." and not _names(prompt, place)]
    return f"{prompt.rstrip()}\n\nInput files: {', '.join(unnamed)}" if unnamed else prompt


def _names(prompt: str, place: str) -> bool:
    """Whether the prompt has this very path, and not a longer one that holds it."""
    return place in prompt and bool(re.search(rf"(?<![\w./-])(?:\./)?{re.escape(place)}(?!\.?[\w-])", prompt, re.ASCII))
