"""One file, read in whichever dialect it turns out to be."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from attrs import Factory, frozen

from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.core.text import listing, shorten, suggestion
from skilleval.loaders import aliases
from skilleval.loaders.dialects.agent_skills import AGENT_SKILLS
from skilleval.loaders.dialects.agentv import AGENTV
from skilleval.loaders.dialects.evolve import EVOLVE
from skilleval.loaders.dialects.struere import STRUERE
from skilleval.loaders.dialects.trigger_sets import TRIGGER_SETS
from skilleval.loaders.discovery import Location, SkillIndex
from skilleval.loaders.eval_file import FileContents, FileContext
from skilleval.loaders.values import note
from skilleval.reading import layout
from skilleval.reading.decoding import read_text
from skilleval.reading.document import Document, Value, parse_document

DIALECTS = (STRUERE, AGENTV, TRIGGER_SETS, EVOLVE, AGENT_SKILLS)
"""The first that recognises a file reads it."""

_WORDS = {word for dialect in DIALECTS for word in dialect.words}
_KEYS = re.compile(rf"""\b(?:{"|".join(map(re.escape, sorted(_WORDS)))})["']? ?:""")
_EXPECTED = " or ".join(dict.fromkeys(dialect.shape for dialect in reversed(DIALECTS)))
_BY_PRODUCT = re.compile(
    r"result|report|baseline|metadata|schema|grading|benchmark|config|output|summary", re.IGNORECASE
)


@frozen
class EvalFile:
    """What a file gave. With an `error` it gave nothing, and is `foreign` if it is sound but no suite."""

    path: Path
    skill: Path | None
    declared: str | None = None
    contents: FileContents = Factory(FileContents)
    findings: Sequence[Finding] = ()
    error: LoadError | None = None
    foreign: bool = False
    shared: bool = False
    further_skills: Sequence[Path] = ()
    parts: Sequence[Path] = ()


def named_like_a_suite(path: Path, spot: Location) -> bool:
    """Whether a file that we can't read is worth a word. The content can't tell, and any repository has such files."""
    if _BY_PRODUCT.search(path.name) or not (spot.in_evals or spot.skill or path.stem in ("evals", "triggers")):
        return False
    return bool(layout.EVAL_FILE.fullmatch(path.name)) or (spot.in_evals and path.stem == "cases")


def read_eval_file(path: Path, spot: Location, catalogue: SkillIndex, *, asked_for: bool = False) -> EvalFile | None:
    """`None` for a file that is no suite and was never meant as one."""
    expected = asked_for or named_like_a_suite(path, spot)
    declared, recognised = None, False
    try:
        text, guess = read_text(path)
        if not (expected or spot.in_evals or any(word in text for word in _WORDS)):
            return None
        # From here on, a file that doesn't parse is reported if it has the keys of a suite.
        recognised = spot.in_evals and not _BY_PRODUCT.search(path.name) and bool(_KEYS.search(text))
        document = parse_document(path, text, guess)
        root = document.root
        if isinstance((named := root.first(*aliases.SKILL)).data, str) and named:
            declared = named.text().strip()
        skill = catalogue.owner(path, spot, declared)
        paired = catalogue.paired_with(path) is not None
        shared = not paired and spot.skill in (None, spot.repository)
        among_evals = expected or spot.in_evals or bool(layout.EVAL_FILE.fullmatch(path.name))
        site = FileContext(path, skill, spot.repository, paired, among_evals, shared, catalogue.names)
        dialect = next((dialect for dialect in DIALECTS if dialect.recognises(root, site)), None)
        if dialect is None:
            error = LoadError(f"is not a suite. Expected {_EXPECTED}.", path)
            return EvalFile(path, skill, declared, error=error, foreign=True) if expected else None
        recognised = True
        document.asked.clear()
        note(root, "$schema", *aliases.SKILL)
        contents = dialect.read(root, site)
    except LoadError as error:
        owner = catalogue.owner(path, spot, declared)
        return EvalFile(path, owner, declared, error=error) if expected or recognised else None
    if not (contents.cases or contents.triggers or document.findings):
        if not expected:
            return None
        root.report("empty-suite", "warning", "The file has no cases and no triggers. Add one.")
    mentioned = [] if skill else [found for name in contents.mentioned if (found := catalogue.named(name, path))]
    if contents.alone and not (declared or paired or spot.skill):
        skill = None  # The skills of an agent's repository are for those who work on it.
    elif not mentioned:
        _report_skill(named, declared, site, contents, catalogue)
    parts = [] if contents.is_part else list(site.included)
    findings = findings_of([document, *site.included.values()])
    return EvalFile(path, skill, declared, contents, findings, shared=shared, further_skills=mentioned, parts=parts)


def findings_of(documents: Iterable[Document]) -> list[Finding]:
    """Those of each document by line, once it has been read."""
    findings = []
    for document in documents:
        _report_unread(document)
        findings += sorted(dict.fromkeys(document.findings), key=lambda found: found.line or 0)
    return findings


def _report_skill(
    named: Value, declared: str | None, site: FileContext, contents: FileContents, catalogue: SkillIndex
) -> None:
    if site.skill:
        name = catalogue.skills[site.skill].name
        if declared and declared not in (name, site.skill.name):
            message = f'The file names the skill "{declared}", but lies with "{name}" and tests that. Correct the name.'
            named.report("skill-name-differs", "warning", message)
        return
    if misnamed := _misnamed_skill_file(site.file):
        message = f"No skill for this file was found, so it runs without one. Rename {misnamed} to SKILL.md."
        named.report("no-skill", "warning", message)
        return
    for_a_skill = (
        declared or site.file.parent.parent.name == "evals" or (catalogue.skills and site.file.stem == "evals")
    )
    if (for_a_skill and len(contents.skills) < len(contents.cases)) or not all(
        trigger.skill for trigger in contents.triggers
    ):
        cure = "Put the file in the skill's evals/ folder."
        if declared and catalogue.skills:
            cure = suggestion(shorten(declared, 100), catalogue.names)
        which = f'skill "{declared}"' if declared else "skill for this file"
        named.report("no-skill", "warning", f"No {which} was found, so it runs without one. {cure}")


def _misnamed_skill_file(eval_file: Path) -> Path | None:
    """Such as the SKILL.md.txt that an editor saves, beside the folder of evals."""
    if eval_file.parent.name not in layout.EVAL_FOLDERS:
        return None
    beside = (eval_file.parent.parent / name for name in ("SKILL.md.txt", "SKILL.md.md", "SKILL.txt", "SKILLS.md"))
    return next(filter(os.path.isfile, beside), None)


def _report_unread(document: Document) -> None:
    unread: dict[str, Value] = {}
    for value in document.unread():
        unread.setdefault(f'"{shorten(str(value.keys[-1]), 60)}"', value)
    if unread:
        meant = filter(None, (aliases.meant_by(str(value.keys[-1])) for value in list(unread.values())[:30]))
        guesses = " and ".join(f'"{key}"' for key in dict.fromkeys(meant))
        cure = f"Did you mean {guesses}?" if guesses else "Check their spelling."
        message = f"These keys are not read, and change nothing: {listing(unread, 30)}. {cure}"
        min(unread.values(), key=lambda value: value.line or 0).report("unread-keys", "warning", message)
