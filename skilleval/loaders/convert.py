"""Converting an `evals.json` to an AgentV `EVAL.yaml`, with a check that nothing is lost."""

import os
import warnings
from pathlib import Path
from typing import Any

import attrs

from skilleval.core.case import Case
from skilleval.core.errors import ArgumentError, ErrorKind, LoadError, kind_of
from skilleval.core.suite import Suite
from skilleval.core.text import listing
from skilleval.core.validators import StrPath
from skilleval.loaders.dialects.agentv import AGENTV
from skilleval.loaders.dialects.agentv.writer import (
    suite_as_yaml,
)
from skilleval.loaders.discovery import resolve_links
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.load import load_suite
from skilleval.loaders.scaffold import write_new
from skilleval.reading import layout
from skilleval.reading.decoding import read_text
from skilleval.reading.document import parse_document


def convert(source: StrPath, to: StrPath | None = None) -> str:
    """Convert an `evals.json` to an AgentV `EVAL.yaml`, with comments on what that format adds.

    The result is loaded back and compared with the source. On any error, no file is left. There is a warning if the
    skill can't be found from the new file.

    Args:
        source: The eval file to convert. It is not changed.
        to: A new `.yaml` or `.yml` file to write, or a folder to write `EVAL.yaml` in. Without it nothing is written,
            and the text is for a file beside `source`.

    Returns:
        The YAML text.

    Raises:
        LoadError: `source` can't be loaded, has a bad or unsupported case, has no cases or tests several skills, or the
            new file would not give the same cases and triggers.
        ValueError: `source` is a folder or a SKILL.md, or `to` exists, is not named like YAML or can't be written. It
            is also a `SkillEvalError`.
    """
    source_file = _absolute_path(source)
    suite = _load_convertible(source_file)
    target = None if to is None else _absolute_path(to)
    if target and os.path.isdir(target):
        target /= "EVAL.yaml"
    if target and target.suffix.lower() not in (".yaml", ".yml"):
        raise ArgumentError(f'{target} is not named like YAML. End its name in ".yaml".')
    root = parse_document(source_file, *read_text(source_file)).root
    skill = next((skill.path for skill in suite.skills), None)
    folder = (target or source_file).parent
    bases = [base for base in (skill, folder, layout.repository(folder), folder.parent) if base]
    text = suite_as_yaml(suite, root, folder, bases)
    reloaded = _save_and_load(text, target) if target else _load_text(text, source_file, skill)
    if difference := _difference(suite, reloaded):
        if target:
            target.unlink()
        raise LoadError(f"can't be converted: {difference}", source_file)
    if target and suite.skills and not reloaded.skills:
        message = f'The skill "{suite.name}" can\'t be found from {target}, which would run without it.'
        warnings.warn(f"{message} Move the file into {skill}.", stacklevel=2)
    return text


def _absolute_path(path: StrPath) -> Path:
    absolute = Path(os.path.expanduser(path)).absolute()
    return resolve_links(absolute) if os.path.isdir(absolute) else resolve_links(absolute.parent) / absolute.name


def _load_convertible(file: Path) -> Suite:
    """Load the source, and raise if a conversion would lose a part of it."""
    if os.path.isdir(file) or file.name.lower() == "skill.md":
        raise ArgumentError(f"{file} is no eval file. Name one, such as evals/evals.json.")
    suite = load_suite(file)
    for found in suite.findings:
        lost = found.rule == "unsupported" or (found.severity == "error" and found.rule != "bad-fixture")
        if lost and found.path == file:
            raise LoadError(f"can't be converted until this is fixed: {found.message}", file, found.line)
    if not suite.cases:
        raise LoadError("has no cases to convert. Name a file of evals; a trigger set needs no converting.", file)
    if len(suite.skills) > 1:
        raise LoadError("tests several skills, and an EVAL.yaml tests one. Give each skill its own file.", file)
    return suite


def _save_and_load(text: str, file: Path) -> Suite:
    write_new(file, text)
    try:
        return load_suite(file)
    except BaseException:
        file.unlink()
        raise


def _load_text(text: str, source_file: Path, skill: Path | None) -> Suite:
    """Load the new text without saving it, as if it were beside the source."""
    context = FileContext(
        source_file, skill, layout.repository(source_file.parent), False, among_evals=True, shared=False, skill_names=()
    )
    contents = AGENTV.read(parse_document(source_file, text).root, context)
    return Suite("converted", contents.cases, triggers=contents.triggers)


def _difference(original: Suite, reloaded: Suite) -> str | None:
    """Describe the first difference between the two suites, for an error message."""
    if reloaded.skills and original.skills and reloaded.skills != original.skills:
        return f"there it would test the skill in {reloaded.skills[0].path}. Write the new file beside the old one."
    if reloaded.triggers != original.triggers or len(reloaded.cases) != len(original.cases):
        return "an EVAL.yaml can't hold all its cases and triggers. Keep this file as it is."
    pairs = list(zip(original.cases, reloaded.cases, strict=True))
    if lost := [after.id for before, after in pairs if _has_fixture_error(after) and not before.error]:
        return f'the fixtures of case "{lost[0]}" can\'t be reached from there. Write the new file beside the old one.'
    for case, other in (map(_comparable, pair) for pair in pairs):
        if keys := [key for key in case if case[key] != other[key]]:
            return f'case "{case["id"]}" would not keep its {listing(keys)}. Keep that case in a file of its own.'
    return None


def _has_fixture_error(case: Case) -> bool:
    return kind_of(case.error) is ErrorKind.FIXTURE


def _comparable(case: Case) -> dict[str, Any]:
    """Return the fields of a case, without the differences that a conversion may cause."""
    values = {field.name: getattr(case, field.name) for field in attrs.fields(Case) if field.eq}
    if _has_fixture_error(case):
        values.update(error=ErrorKind.FIXTURE, files=None)
    values["turns"] = [(turn.prompt.lstrip("\n"), turn.assertions) for turn in case.turns]  # The reader strips these.
    del values["prompt"]
    if len(case.turns) > 1:  # AgentV scales the final weights of a conversation to 1, which changes no score.
        total = sum(each.weight for each in values["assertions"]) or 1
        values["assertions"] = [
            attrs.evolve(each, weight=round(each.weight / total, 9)) for each in values["assertions"]
        ]
    return values
