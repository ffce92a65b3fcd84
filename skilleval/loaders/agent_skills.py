"""The `evals.json` of Agent Skills, and what other dialects of that shape share with it."""

import re
from collections.abc import Callable
from pathlib import Path

from skilleval.assertions import Criterion
from skilleval.core.suite import Trigger
from skilleval.loaders import fixtures, names
from skilleval.loaders.cases import Draft, count, filled, prose, read_cases, seconds, words
from skilleval.loaders.check_lists import read_checks
from skilleval.loaders.dialect import Contents, Dialect, Site, are_results, entries, has, maps
from skilleval.loaders.trigger_sets import read_triggers
from skilleval.reading.document import Value

_GRADED_BY = (*names.CHECKS, *names.EXPECTED_OUTPUT)


def holds_evals(root: Value, _: Site) -> bool:
    listed = entries(root, names.CASES)
    if are_results(listed):
        return False
    if listed.keys == ("evals",):
        found = maps(listed) or ([listed.data] if isinstance(listed.data, dict) else [])
        return listed.data == [] or any(has(entry, (*names.PROMPT, *_GRADED_BY)) for entry in found)
    return any(has(entry, names.PROMPT) and has(entry, _GRADED_BY) for entry in maps(listed))


def read_evals(root: Value, site: Site, locate: fixtures.Locate, finish: Callable[[Draft], None]) -> Contents:
    """A file of this shape. `locate` is the dialect's rule for fixtures, and `finish` has the last word on a case."""
    triggers = read_triggers(root["triggers"])

    def fill(draft: Draft) -> None:
        prompt = draft.entry.first(*names.PROMPT)
        with draft.reading(prompt):
            draft.fields["prompt"] = filled(prompt)
        draft.take("name", Value.text)
        draft.take("expected_output", prose, *names.EXPECTED_OUTPUT)
        draft.take("max_turns", count)
        draft.take("timeout", seconds, *names.TIMEOUT)
        draft.take("tags", words)
        draft.take("allowed_tools", words, *names.ALLOWED_TOOLS)
        if any(draft.entry.data.get(key) == [] for key in names.ALLOWED_TOOLS):
            draft.fields.setdefault("allowed_tools", ())
        read_checks(draft)
        fixtures.read_files(draft, site, locate)
        if (label := draft.entry.first(*names.SHOULD_TRIGGER)) and "prompt" in draft.fields:
            with draft.reading(label):
                triggers.append(Trigger(draft.fields["prompt"], label.flag()))
        finish(draft)

    cases = read_cases(entries(root, names.CASES), fill)
    return Contents(cases, triggers, models=words(root["models"]), tags=words(root["tags"]))


def _locate(written: str, site: Site) -> tuple[str, Path]:
    bases = (site.skill, site.file.parent, site.repository, site.file.parent.parent)
    return fixtures.without_parents(written), fixtures.find(written, bases, site)


def _finish(draft: Draft) -> None:
    if not draft.assertions and (expected := draft.fields.get("expected_output", "").strip()):
        draft.assertions.append(Criterion(expected))
    prompt = draft.fields.get("prompt")
    if prompt and (unnamed := [place for place in draft.files if place != "." and not _names(prompt, place)]):
        draft.fields["prompt"] = f"{prompt.rstrip()}\n\nInput files: {', '.join(unnamed)}"


def _names(prompt: str, place: str) -> bool:
    """Whether the prompt has this very path, and not a longer one that holds it."""
    return place in prompt and bool(re.search(rf"(?<![\w./-])(?:\./)?{re.escape(place)}(?!\.?[\w-])", prompt, re.ASCII))


def _read(root: Value, site: Site) -> Contents:
    return read_evals(root, site, _locate, _finish)


AGENT_SKILLS = Dialect('{"evals": [{"prompt": ..., "assertions": [...]}]}', ("evals", *_GRADED_BY), holds_evals, _read)
