"""Detecting the dialect of an eval file, and reading the file with it."""

import os
import re
from pathlib import Path

from skilleval.core.errors import LoadError
from skilleval.core.text import shorten, suggestion
from skilleval.loaders import aliases
from skilleval.loaders.dialects.agent_skills import AGENT_SKILLS
from skilleval.loaders.dialects.agentv import AGENTV
from skilleval.loaders.dialects.evolve import EVOLVE
from skilleval.loaders.dialects.struere import STRUERE
from skilleval.loaders.dialects.trigger_sets import TRIGGER_SETS
from skilleval.loaders.discovery import Location, SkillIndex
from skilleval.loaders.eval_file import EvalFile, FileContents, FileContext, findings_of
from skilleval.loaders.values import mark_read
from skilleval.reading import layout
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Value, parse_document

DIALECTS = (STRUERE, AGENTV, TRIGGER_SETS, EVOLVE, AGENT_SKILLS)
"""A file is read by the first of these that recognises it."""

_KEYWORDS = {word for dialect in DIALECTS for word in dialect.keywords}
_SUITE_KEY = re.compile(rf"""\b(?:{"|".join(map(re.escape, sorted(_KEYWORDS)))})["']? ?:""")
_EXPECTED_SHAPES = " or ".join(dict.fromkeys(dialect.shape for dialect in reversed(DIALECTS)))
_NON_SUITE_NAME = re.compile(
    r"result|report|baseline|metadata|schema|grading|benchmark|config|output|summary", re.IGNORECASE
)


def read_eval_file(
    path: Path, location: Location, skill_index: SkillIndex, *, asked_for: bool = False
) -> EvalFile | None:
    """Read one file in whichever dialect recognises it.

    Returns `None` for a file that is not a suite and does not seem meant as one. `asked_for` says that the caller named
    this file.
    """
    expected = asked_for or _is_named_like_a_suite(path, location)
    declared_skill, recognised = None, False
    try:
        text, guessed_encoding = read_text(path)
        if not (expected or location.in_evals or any(word in text for word in _KEYWORDS)):
            return None
        # From here on, a file that doesn't parse is reported if it has the keys of a suite.
        recognised = location.in_evals and not _NON_SUITE_NAME.search(path.name) and bool(_SUITE_KEY.search(text))
        document = parse_document(path, text, guessed_encoding)
        root = document.root
        if isinstance((skill_field := root.first(*aliases.SKILL)).data, str) and skill_field:
            declared_skill = skill_field.text().strip()
        skill = skill_index.skill_for(path, location, declared_skill)
        paired = skill_index.paired_skill(path) is not None
        shared = not paired and location.skill in (None, location.repository)
        among_evals = expected or location.in_evals or bool(layout.EVAL_FILE.fullmatch(path.name))
        context = FileContext(path, skill, location.repository, paired, among_evals, shared, skill_index.names)
        dialect = next((dialect for dialect in DIALECTS if dialect.recognises(root, context)), None)
        if dialect is None:
            error = LoadError(f"is not a suite. Expected {_EXPECTED_SHAPES}.", path)
            return EvalFile(path, skill, declared_skill, error=error, not_a_suite=True) if expected else None
        recognised = True
        document.looked_up.clear()
        mark_read(root, "$schema", *aliases.SKILL)
        contents = dialect.read(root, context)
    except LoadError as error:
        owner = skill_index.skill_for(path, location, declared_skill)
        return EvalFile(path, owner, declared_skill, error=error) if expected or recognised else None
    if not (contents.cases or contents.triggers or document.findings):
        if not expected:
            return None
        root.report("empty-suite", "warning", "The file has no cases and no triggers. Add one.")
    mentioned_skills = (
        [] if skill else [found for name in contents.mentioned_skills if (found := skill_index.find(name, path))]
    )
    if contents.standalone and not (declared_skill or paired or location.skill):
        skill = None  # The skills in an agent's repository are for its developers, and are not tested.
    elif not mentioned_skills:
        _report_skill_problem(skill_field, declared_skill, context, contents, skill_index)
    included = [] if contents.is_part else list(context.included)
    findings = findings_of([document, *context.included.values()])
    return EvalFile(
        path, skill, declared_skill, contents, findings, shared=shared, extra_skills=mentioned_skills, included=included
    )


def _is_named_like_a_suite(path: Path, location: Location) -> bool:
    """Whether to report this file if it can't be read. Only its path can tell: any repository has broken data files."""
    is_plausible = location.in_evals or location.skill or path.stem in ("evals", "triggers")
    if _NON_SUITE_NAME.search(path.name) or not is_plausible:
        return False
    return bool(layout.EVAL_FILE.fullmatch(path.name)) or (location.in_evals and path.stem == "cases")


def _report_skill_problem(
    skill_field: Value,
    declared_skill: str | None,
    context: FileContext,
    contents: FileContents,
    skill_index: SkillIndex,
) -> None:
    """Warn if the file names the wrong skill, or if it seems to need a skill and none was found."""
    if context.skill:
        name = skill_index.skills[context.skill].name
        if declared_skill and declared_skill not in (name, context.skill.name):
            message = f'The file names the skill "{declared_skill}", but belongs to "{name}" and tests that.'
            skill_field.report("skill-name-differs", "warning", f"{message} Correct the name.")
        return
    if misnamed := _misnamed_skill_file(context.file):
        message = f"No skill for this file was found, so it runs without one. Rename {misnamed} to SKILL.md."
        skill_field.report("no-skill", "warning", message)
        return
    for_a_skill = (
        declared_skill
        or context.file.parent.parent.name == "evals"
        or (skill_index.skills and context.file.stem == "evals")
    )
    cases_need_skill = for_a_skill and len(contents.case_skills) < len(contents.cases)
    if cases_need_skill or not all(trigger.skill for trigger in contents.triggers):
        hint = "Put the file in the skill's evals/ folder."
        if declared_skill and skill_index.skills:
            hint = suggestion(shorten(declared_skill, 100), skill_index.names)
        which = f'skill "{declared_skill}"' if declared_skill else "skill for this file"
        skill_field.report("no-skill", "warning", f"No {which} was found, so it runs without one. {hint}")


def _misnamed_skill_file(eval_file: Path) -> Path | None:
    """Find a misnamed SKILL.md beside the folder of evals, such as the SKILL.md.txt that an editor saves."""
    if eval_file.parent.name not in layout.EVAL_FOLDERS:
        return None
    beside = (eval_file.parent.parent / name for name in ("SKILL.md.txt", "SKILL.md.md", "SKILL.txt", "SKILLS.md"))
    return next(filter(os.path.isfile, beside), None)
