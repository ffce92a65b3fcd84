"""An `evals.json` as an AgentV `EVAL.yaml`."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs

from skilleval.core.case import Case
from skilleval.core.errors import ArgumentError, ErrorKind, FixtureError, LoadError, kind_of
from skilleval.core.suite import Suite
from skilleval.core.text import listing
from skilleval.core.validators import StrPath
from skilleval.loaders import aliases
from skilleval.loaders.cases import case_id
from skilleval.loaders.dialects.agentv import AGENTV
from skilleval.loaders.dialects.agentv.writer import as_yaml, case_entry, comment, fixture_entry
from skilleval.loaders.discovery import real
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.load import load_suite
from skilleval.loaders.new_file import write_new
from skilleval.loaders.values import entries
from skilleval.reading import layout
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Value, parse_document

_GUIDE = """\
#
# A judge costs a model call and may waver. Where a fact can be tested, put one of these under "assert":
#   - {type: contains, value: "42"}        likewise regex, equals and is-json; "path" reads a file, not the reply
#   - {type: code-judge, command: [python, grade.py]}            your own script: JSON in, a score out
#   - {type: tool-trajectory, minimums: {Read: 1}}               which tools were called, and in what order
#   - {type: composite, assert: [...]}                           several as one, each with its "weight"
# A test may also have "turns" for a conversation, and a "workspace" with a template, repos and hooks.

"""
_THRESHOLD = """
default_test:
  # Without a threshold, every assertion must pass. With 0.8, a weighted score of 0.8 is enough.
  threshold: null

tests:
"""


def convert(source: StrPath, to: StrPath | None = None) -> str:
    """The cases of an `evals.json` as an `EVAL.yaml` with guiding comments, also written to the new file `to`.

    Without `to`, the text is for a file beside `source`. The result is loaded back first: if it would not give the same
    cases, or `to` exists, this raises and leaves no file.
    """
    old = _file(source)
    suite = _sound_suite(old)
    new = None if to is None else _file(to)
    if new and os.path.isdir(new):
        new /= "EVAL.yaml"
    if new and new.suffix.lower() not in (".yaml", ".yml"):
        raise ArgumentError(f'{new} is not named like YAML. End its name in ".yaml".')
    root = parse_document(old, *read_text(old)).root
    skill = next((skill.path for skill in suite.skills), None)
    folder = (new or old).parent
    bases = [base for base in (skill, folder, layout.repository(folder), folder.parent) if base]
    text = _written(suite, root, folder, bases)
    back = _saved(text, new) if new else _unsaved(text, old, skill)
    if difference := _difference(suite, back):
        if new:
            new.unlink()
        raise LoadError(f"can't be converted: {difference}", old)
    if new and suite.skills and not back.skills:
        message = f'The skill "{suite.name}" can\'t be found from {new}, which would run without it.'
        warnings.warn(f"{message} Move the file into {skill}.", stacklevel=2)
    return text


def _file(path: StrPath) -> Path:
    written = Path(os.path.expanduser(path)).absolute()
    return real(written) if os.path.isdir(written) else real(written.parent) / written.name


def _sound_suite(file: Path) -> Suite:
    if os.path.isdir(file) or file.name.lower() == "skill.md":
        raise ArgumentError(f"{file} is no eval file. Name one, such as evals/evals.json.")
    suite = load_suite(file)
    for found in suite.findings:
        lost = found.rule == "unsupported" or (found.severity == "error" and found.rule != "bad-fixture")
        if lost and found.path == file:
            raise LoadError(f"can't be converted until this is mended: {found.message}", file, found.line)
    if not suite.cases:
        raise LoadError("has no cases to convert. Name a file of evals; a trigger set needs no converting.", file)
    if len(suite.skills) > 1:
        raise LoadError("tests several skills, and an EVAL.yaml tests one. Give each skill its own file.", file)
    return suite


def _written(suite: Suite, root: Value, folder: Path, bases: Sequence[Path]) -> str:
    old = root.document.path.name
    parts = [comment(f"Converted from {old}. Remove that file when you adopt this one, or each case runs twice.")]
    parts += (comment(f"Not carried over from {old}. {f.message}") for f in suite.findings if f.rule == "unread-keys")
    parts += (_GUIDE, as_yaml(_settings(suite, root)), _THRESHOLD)
    as_typed = {case_id(item): item for item in (root, *entries(root, aliases.CASES).items())}
    for case in suite.cases:
        test, files = case_entry(case), dict(case.files)
        if case.error:
            parts.append(comment("A file of this test was not found, so all its paths are as they were typed.", 2))
            typed = as_typed.get(case.id, root)
            holders = (typed, typed.first(*aliases.PROMPT))
            listed: list[object] = [item.data for at in holders for key in aliases.FILES for item in at[key].items()]
        else:
            if isinstance(template := files.pop(".", None), Path):
                test["workspace"] = {"template": os.path.relpath(template, folder)}
            listed = [fixture_entry(place, content, bases) for place, content in files.items()]
        if "brace" in test.get("vars", ()):
            parts.append(comment('"{{ brace }}" stands for "{", so that text like a template stays text.', 2))
        parts += as_yaml([test | ({"files": listed} if listed else {})], 2), "\n"
    if suite.triggers:
        triggers = [attrs.asdict(trigger, filter=lambda _, value: value is not None) for trigger in suite.triggers]
        parts += as_yaml({"triggers": triggers}), "\n"
    return "".join(parts[:-1])


def _settings(suite: Suite, root: Value) -> dict[str, Any]:
    of_a_skill = suite.skills or isinstance(root.first(*aliases.SKILL).data, str)
    given = {"description": suite.description, "tags": suite.tags, "models": suite.models}
    return {"skill_name" if of_a_skill else "name": suite.name, **{key: value for key, value in given.items() if value}}


def _saved(text: str, file: Path) -> Suite:
    write_new(file, text)
    try:
        return load_suite(file)
    except BaseException:
        file.unlink()
        raise


def _unsaved(text: str, beside: Path, skill: Path | None) -> Suite:
    site = FileContext(
        beside, skill, layout.repository(beside.parent), False, among_evals=True, shared=False, skill_names=()
    )
    contents = AGENTV.read(parse_document(beside, text).root, site)
    return Suite("converted", contents.cases, triggers=contents.triggers)


def _difference(meant: Suite, back: Suite) -> str | None:
    if back.skills and meant.skills and back.skills != meant.skills:
        return f"there it would test the skill in {back.skills[0].path}. Write the new file beside the old one."
    if back.triggers != meant.triggers or len(back.cases) != len(meant.cases):
        return "an EVAL.yaml can't hold all its cases and triggers. Keep this file as it is."
    pairs = list(zip(meant.cases, back.cases, strict=True))
    if lost := [now.id for was, now in pairs if _lacks_files(now) and not was.error]:
        return f'the fixtures of case "{lost[0]}" can\'t be reached from there. Write the new file beside the old one.'
    for case, other in (map(_comparable, pair) for pair in pairs):
        if keys := [key for key in case if case[key] != other[key]]:
            return f'case "{case["id"]}" would not keep its {listing(keys)}. Keep that case in a file of its own.'
    return None


def _lacks_files(case: Case) -> bool:
    return kind_of(case.error) is ErrorKind.FIXTURE


def _comparable(case: Case) -> dict[str, Any]:
    held = {field.name: getattr(case, field.name) for field in attrs.fields(Case) if field.eq}
    if _lacks_files(case):
        held.update(error=FixtureError.kind, files=None)
    held["turns"] = [(turn.prompt.lstrip("\n"), turn.assertions) for turn in case.turns]  # As AgentV is read.
    del held["prompt"]
    if len(case.turns) > 1:  # AgentV scales the final weights of a conversation to 1, which changes no score.
        total = sum(each.weight for each in held["assertions"]) or 1
        held["assertions"] = [attrs.evolve(each, weight=round(each.weight / total, 9)) for each in held["assertions"]]
    return held
