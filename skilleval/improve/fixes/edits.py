"""Telling a rule that a change teaches from an answer that it pastes in."""

import json
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, Literal, cast

import attrs
from attrs import evolve, frozen

from skilleval.assertions.command import CodeJudge, Command
from skilleval.assertions.composite import Not
from skilleval.assertions.content import Contains, Equals, Regex
from skilleval.assertions.json_checks import JsonField
from skilleval.core.case import Case, every_assertion, walk_assertions
from skilleval.core.suite import Suite
from skilleval.core.text import encodable, excerpt, listing, unix_lines
from skilleval.harnesses.base import Harness
from skilleval.improve.budget import Stopped
from skilleval.improve.experiment import copied, files_of
from skilleval.improve.file_edits import AuthorFile
from skilleval.improve.proposal import Malformed
from skilleval.reading.paths import real_path
from skilleval.reading.skill_file import split_front_matter

# MERGED FROM improve.targets: What a fix may change, and a model's edits to it. A name that is not on this list leads nowhere.


Kind = Literal["skill", "system", "tools"]
KINDS: tuple[Kind, ...] = ("skill", "system", "tools")

_ROOM = 200_000  # bytes, for all files together
_TEST = re.compile(r"(?:^|/)(?:tests?/|__tests__/|test_[^/]*$|conftest\.py$|[^/]*[._](?:test|spec)\.\w+$)")


@frozen
class Target:
    """A `file`, or else the system prompt or a `tool`'s description in the harnesses of these `models`."""

    text: str
    file: AuthorFile | None = None
    tool: str | None = None
    models: tuple[str, ...] = ()


def targets_of(
    suite: Suite, harnesses: Sequence[Harness], kinds: Collection[str], hide: list[Path]
) -> dict[str, Target]:
    """By name. A skill's own agent gets no system prompt that it lacks: that would fix the test and not the skill."""
    targets = dict(_files(suite, hide)) if "skill" in kinds else {}
    texts: dict[str | None, dict[str, list[str]]] = {}
    for harness in harnesses:
        settings = attrs.asdict(cast("Any", harness), recurse=False) if attrs.has(type(harness)) else {}
        if "system" in kinds and "system" in settings and (settings["system"] or not suite.skills):
            texts.setdefault(None, {}).setdefault(settings["system"] or "", []).append(harness.model)
        for tool in settings.get("tools", ()) if "tools" in kinds else ():
            texts.setdefault(tool.name, {}).setdefault(tool.description, []).append(harness.model)
    for tool, versions in texts.items():
        for text, models in versions.items():
            name = (f"tool:{tool}" if tool else "system:prompt") + (f" ({models[0]})" if len(versions) > 1 else "")
            targets[name] = Target(unix_lines(text), tool=tool, models=tuple(models))
    return targets


def _files(suite: Suite, hide: list[Path]) -> Iterator[tuple[str, Target]]:
    fixtures = [real_path(source) for case in suite.cases for source in case.files.values() if isinstance(source, Path)]
    checks = walk_assertions(assertion for case in suite.cases for assertion in every_assertion(case))
    programs = [str(check.run) for check in checks if isinstance(check, Command | CodeJudge)]
    programs += (repr(step) for case in suite.cases for step in case.setup)
    room = _ROOM
    with copied(suite, hide) as copy:
        for skill, its_copy in zip(suite.skills, copy.skills, strict=True):
            for place, path in files_of(skill, its_copy.path).items():
                used = any(map(path.is_relative_to, fixtures)) or any(path.name in program for program in programs)
                of_a_test = place != "SKILL.md" and (used or _TEST.search(place))
                if of_a_test or real_path(path) != path or (size := os.path.getsize(path)) > room:
                    continue
                if file := AuthorFile.read(path):
                    room -= size
                    yield f"{skill.folder_name}/{place}" if len(suite.skills) > 1 else place, Target(file.text, file)


def edited(targets: Mapping[str, Target], edits: object) -> dict[str, str]:
    """The new text of each target that changes. `Stopped` is for what is forbidden, `Malformed` for a slip."""
    keys = ("target", "old", "new")
    if not isinstance(edits, list) or not all(
        isinstance(edit, dict) and all(isinstance(edit.get(key), str) for key in keys) for edit in edits
    ):
        raise Malformed('"edits" must be a list of objects with the texts "target", "old" and "new"')
    texts: dict[str, str] = {}
    for edit in edits:
        name, old, new = (unix_lines(encodable(edit[key])) for key in keys)
        if name not in targets:
            raise Stopped(
                f"It would change {excerpt(name, 200)}, which is off limits, as are all tests, links and files outside "
                f"the skill. A fix may change {listing(targets)}."
            )
        text = texts.get(name, targets[name].text)
        if old and (times := text.count(old)) != 1:
            raise Malformed(f'an edit\'s "old" stands {times} times in {name}, and must stand there exactly once')
        if "\0" in new:
            raise Malformed('an edit\'s "new" holds a NUL character')
        texts[name] = text.replace(old, new) if old else _appended(text, new)
    for name, text in texts.items():
        _require_sound(name, targets[name], text)
    return {name: text for name, text in texts.items() if text != targets[name].text}


def _appended(text: str, new: str) -> str:
    if text.endswith("\n"):
        return text + new + "\n" * (bool(new) and not new.endswith("\n"))
    return f"{text}\n{new}" if text and new and not new[0].isspace() else text + new


def _require_sound(name: str, target: Target, text: str) -> None:
    if target.file is None:
        return
    is_main = PurePosixPath(name).name == "SKILL.md"
    if is_main and split_front_matter(text)[0] != split_front_matter(target.text)[0]:
        raise Stopped(
            f"It would change the front matter of {name}, which decides when the skill opens and what it may do. "
            "The cases can't test that: for the description, use optimize_description."
        )
    try:
        target.file.encoded(text)
    except UnicodeError:
        raise Malformed(f"{name} is saved as {target.file.encoding}, which lacks a character of the new text") from None


def file_contents(targets: Mapping[str, Target], texts: Mapping[str, str]) -> dict[Path, bytes]:
    return {file.path: file.encoded(text) for name, text in texts.items() if (file := targets[name].file)}


def changed_harness(harness: Harness, targets: Mapping[str, Target], texts: Mapping[str, str]) -> Harness:
    changed: Any = harness
    for name, text in texts.items():
        if harness.model in (target := targets[name]).models and target.tool is None:
            changed = evolve(changed, system=text)
        elif harness.model in target.models:
            tools = [evolve(tool, description=text) if tool.name == target.tool else tool for tool in changed.tools]
            changed = evolve(changed, tools=tools)
    return cast("Harness", changed)


_RUN = 8  # words in a row, which nobody repeats by chance
_WORD = re.compile(r"\w+(?:[.,]\d+)*")
_LIST_NUMBER = re.compile(r"^\s*\d+[.)]\s", re.MULTILINE)
_NO_TEXT = re.compile(r"\\[A-Za-z]|\[(?:\\.|[^\]\\])*\]|\(\?[a-zA-Z]*[:)]|\{[\d,]*\}|(?<!\\)[.*+?^$|()]")
_ESCAPED = re.compile(r"\\([^A-Za-z0-9])")


def pasted(before: str, after: str, shown: Iterable[Case], cases: Sequence[Case]) -> tuple[list[str], list[str]]:
    """Reasons to reject the change, and doubts about it. The model has seen only the cases in `shown`."""
    before, after = _plain(before), _plain(after)
    reasons, doubts = [], []

    def is_new(words: str) -> bool:
        return _holds(after, words) and not _holds(before, words)

    for case in shown:
        said = [("expected output", case.expected_output or ""), *(("prompt", turn.prompt) for turn in case.turns)]
        for what, text in said:
            if run := next(filter(is_new, _runs(text, _RUN // 2 if what == "prompt" else 1)), None):
                reasons.append(f'It pastes in the {what} of case "{case.id}": {excerpt(run, 120)}.')
        others = [_plain(text) for c in cases if c.id != case.id for text in _expected(c, every_piece=True)]
        for text in (text for text in _expected(case) if is_new(_plain(text))):
            if any(_holds(other, _plain(text)) for other in others):
                doubts.append(f"It spells out {excerpt(text, 120)}, which several cases expect. See that it is a rule.")
            else:
                reasons.append(
                    f'It pastes in {excerpt(text, 120)}, the answer that only case "{case.id}" expects. '
                    "If that is a general rule, add a second case that checks it."
                )
    return list(dict.fromkeys(reasons)), list(dict.fromkeys(doubts))


def _plain(text: str) -> str:
    """The words alone, so that case, markup and the commas in a number hide nothing."""
    return " ".join(_WORD.findall(_LIST_NUMBER.sub("", text).casefold())).replace(",", "")


def _holds(text: str, words: str) -> bool:
    # Japanese and Chinese have no spaces to tell where a word ends.
    unspaced = any(ord(character) >= 0x2E80 for character in words)
    return bool(words) and (words in text if unspaced else f" {words} " in f" {text} ")


def _runs(text: str, fewest: int) -> Iterator[str]:
    if len(words := _plain(text).split()) >= fewest:
        yield from (" ".join(words[start : start + _RUN]) for start in range(max(1, len(words) - _RUN + 1)))


def _expected(case: Case, *, every_piece: bool = False) -> Iterator[str]:
    for check in walk_assertions(every_assertion(case), stop_at=(Not,)):
        if isinstance(check, Contains | Equals):
            yield from [check.text] if isinstance(check.text, str) else check.text
        elif isinstance(check, JsonField) and not isinstance(check.expected, bool | None):
            yield check.expected if isinstance(check.expected, str) else json.dumps(check.expected, ensure_ascii=False)
        elif isinstance(check, Regex) and check.count != 0:
            # Escaped brackets are text. Of the pieces between the operators the longest says most, unless the pattern
            # allows so many alternatives that none of them is the answer.
            written = _NO_TEXT.split(check.pattern.replace("\\[", " ").replace("\\]", " "))
            pieces = [_ESCAPED.sub(r"\1", piece).strip() for piece in written]
            if every_piece:
                yield from pieces
            elif check.pattern.count("|") < 2 and len(longest := max(pieces, key=len)) > 1:
                yield longest
