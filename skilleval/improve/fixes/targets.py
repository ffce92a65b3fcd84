"""The texts that a fix may change, and applying a model's edits to them. An edit to anything else is rejected."""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, Literal, cast

import attrs
from attrs import evolve, frozen

from skilleval.assertions.command import CodeJudge, Command
from skilleval.core.case import every_assertion, walk_assertions
from skilleval.core.suite import Suite
from skilleval.core.text import encodable, excerpt, listing, unix_lines
from skilleval.harnesses.base import Harness
from skilleval.improve.cost import JobStopped
from skilleval.improve.experiment import files_of, with_copied_skills
from skilleval.improve.file_edits import AuthorFile
from skilleval.improve.proposal import MalformedAnswer
from skilleval.reading.paths import real_path
from skilleval.reading.skill_file import split_front_matter

Kind = Literal["skill", "system", "tools"]
KINDS: tuple[Kind, ...] = ("skill", "system", "tools")

_MAX_BYTES = 200_000  # bytes, for all files together
_TEST = re.compile(r"(?:^|/)(?:tests?/|__tests__/|test_[^/]*$|conftest\.py$|[^/]*[._](?:test|spec)\.\w+$)")


@frozen
class Target:
    """A text that a fix may change: a `file`, or the system prompt or a `tool`'s description for these `models`."""

    text: str
    file: AuthorFile | None = None
    tool: str | None = None
    models: tuple[str, ...] = ()


def targets_of(
    suite: Suite, harnesses: Sequence[Harness], kinds: Collection[str], hide: Sequence[Path]
) -> dict[str, Target]:
    """Find the targets, by name.

    If the suite has a skill, a harness without a system prompt gets none: that would fix the test and not the skill.
    """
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


def _files(suite: Suite, hide: Sequence[Path]) -> Iterator[tuple[str, Target]]:
    fixtures = [real_path(source) for case in suite.cases for source in case.files.values() if isinstance(source, Path)]
    checks = walk_assertions(assertion for case in suite.cases for assertion in every_assertion(case))
    programs = [str(check.run) for check in checks if isinstance(check, Command | CodeJudge)]
    programs += (repr(step) for case in suite.cases for step in case.setup)
    room = _MAX_BYTES
    with with_copied_skills(suite, hide) as copy:
        for skill, its_copy in zip(suite.skills, copy.skills, strict=True):
            for relative, path in files_of(skill, its_copy.path).items():
                used = any(map(path.is_relative_to, fixtures)) or any(path.name in program for program in programs)
                is_test = relative != "SKILL.md" and (used or _TEST.search(relative))
                if is_test or real_path(path) != path or (size := os.path.getsize(path)) > room:
                    continue
                if file := AuthorFile.read(path):
                    room -= size
                    yield (
                        f"{skill.folder_name}/{relative}" if len(suite.skills) > 1 else relative,
                        Target(file.text, file),
                    )


def apply_edits(targets: Mapping[str, Target], edits: object) -> dict[str, str]:
    """Return the new text of each target that the edits change.

    Raises `JobStopped` for a forbidden edit, and `MalformedAnswer` for a mistake that the model may correct.
    """
    keys = ("target", "old", "new")
    if not isinstance(edits, list) or not all(
        isinstance(edit, dict) and all(isinstance(edit.get(key), str) for key in keys) for edit in edits
    ):
        raise MalformedAnswer('"edits" must be a list of objects with the texts "target", "old" and "new"')
    texts: dict[str, str] = {}
    for edit in edits:
        name, old, new = (unix_lines(encodable(edit[key])) for key in keys)
        if name not in targets:
            raise JobStopped(
                f"It would change {excerpt(name, 200)}, which is off limits, as are all tests, links and files outside "
                f"the skill. A fix may change {listing(targets)}."
            )
        text = texts.get(name, targets[name].text)
        if old and (times := text.count(old)) != 1:
            raise MalformedAnswer(f'an edit\'s "old" stands {times} times in {name}, and must stand there exactly once')
        if "\0" in new:
            raise MalformedAnswer('an edit\'s "new" holds a NUL character')
        texts[name] = text.replace(old, new) if old else _appended(text, new)
    for name, text in texts.items():
        _require_valid(name, targets[name], text)
    return {name: text for name, text in texts.items() if text != targets[name].text}


def _appended(text: str, new: str) -> str:
    if text.endswith("\n"):
        return text + new + "\n" * (bool(new) and not new.endswith("\n"))
    return f"{text}\n{new}" if text and new and not new[0].isspace() else text + new


def _require_valid(name: str, target: Target, text: str) -> None:
    if target.file is None:
        return
    is_main = PurePosixPath(name).name == "SKILL.md"
    if is_main and split_front_matter(text)[0] != split_front_matter(target.text)[0]:
        raise JobStopped(
            f"It would change the front matter of {name}, which decides when the skill opens and what it may do. "
            "The cases can't test that: for the description, use optimize_description."
        )
    try:
        target.file.encoded(text)
    except UnicodeError:
        raise MalformedAnswer(
            f"{name} is saved as {target.file.encoding}, which lacks a character of the new text"
        ) from None


def file_contents(targets: Mapping[str, Target], texts: Mapping[str, str]) -> dict[Path, bytes]:
    return {file.path: file.encoded(text) for name, text in texts.items() if (file := targets[name].file)}


def changed_harness(harness: Harness, targets: Mapping[str, Target], texts: Mapping[str, str]) -> Harness:
    """Copy a harness with its new system prompt and tool descriptions."""
    changed: Any = harness
    for name, text in texts.items():
        if harness.model in (target := targets[name]).models and target.tool is None:
            changed = evolve(changed, system=text)
        elif harness.model in target.models:
            tools = [evolve(tool, description=text) if tool.name == target.tool else tool for tool in changed.tools]
            changed = evolve(changed, tools=tools)
    return cast("Harness", changed)
