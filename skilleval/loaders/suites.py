"""A file that serves several skills, whose cases and triggers each name their own."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from attrs import evolve

from skilleval.core.case import Case
from skilleval.core.errors import ErrorKind
from skilleval.core.finding import Finding, unreadable
from skilleval.core.suite import Suite, Trigger
from skilleval.core.text import listing, shorten
from skilleval.loaders.detect import EvalFile
from skilleval.loaders.dialects.trigger_sets import asking, both_ways
from skilleval.loaders.discovery import SkillIndex
from skilleval.reading import layout

# MERGED FROM loaders.assembly: Several files to one suite.


def name_without_skill(file: EvalFile) -> str:
    """The name that the file gives, else the nearest one in its path that says something."""
    if given := file.contents.name or file.declared:
        return given
    stem = file.path.name.split(".")[0].strip()
    if stem and stem not in ("suite", "dataset") and not layout.EVAL_FILE.fullmatch(f"{stem}.json"):
        return stem
    folders = (folder.name.strip() for folder in file.path.parents if folder.name not in layout.EVAL_FOLDERS)
    return next(filter(None, folders), "evals")


def assemble(files: Sequence[EvalFile], catalogue: SkillIndex, known: Sequence[EvalFile]) -> Suite:
    """The suite of `files`, which are about one skill or none. `known` are all the eval files that were found."""
    files = sorted(files, key=lambda file: (file.path.stem != "evals", len(file.path.parts), str(file.path)))
    folder = files[0].skill
    findings = list(_findings(files, catalogue))
    cases = [_hiding_suites_in_fixtures(case, known) for case in _cases(files)]
    if folder in catalogue.errors:
        cases = [
            evolve(case, error=case.error or ErrorKind.LOAD.with_message(str(catalogue.errors[folder])))
            for case in cases
        ]
    restricted = [file for file in files if file.contents.models]
    for file in restricted[1:]:
        if set(file.contents.models) != set(restricted[0].contents.models):
            message = f'"models" differs from that of {restricted[0].path.name}, which is used. Keep it in one file.'
            findings.append(Finding(file.path, None, "models-differ", "warning", message))
    folders = dict.fromkeys(filter(None, (folder, *(other for file in files for other in file.further_skills))))
    neighbours = catalogue.neighbours(next(iter(folders))) if folders else []
    return Suite(
        catalogue.skills[folder].name if folder and not files[0].contents.alone else name_without_skill(files[0]),
        cases,
        triggers=_triggers(files, findings),
        skills=[catalogue.skills[tested] for tested in folders],
        neighbours=[skill for skill in neighbours if skill.path not in folders] if len(folders) > 1 else neighbours,
        tags=_common_tags(files),
        models=restricted[0].contents.models if restricted else (),
        sources=dict.fromkeys(source for file in files for source in (file.path, *file.contents.answers)),
        findings=findings,
        **_about(files),
    )


def _about(files: Sequence[EvalFile]) -> dict[str, Any]:
    """What the files say of the suite, where those that say it agree."""
    said: dict[str, set[str]] = defaultdict(set)
    for file in files:
        for key, text in file.contents.about.items():
            said[key].update([text] if text else [])
    return {key: texts.pop() for key, texts in said.items() if len(texts) == 1}


def _common_tags(files: Sequence[EvalFile]) -> list[str]:
    """Those of every file with cases. A file's other tags go to its own cases alone."""
    first, *others = [file.contents.tags for file in files if file.contents.cases] or [()]
    return [tag for tag in dict.fromkeys(first) if all(tag in tags for tags in others)]


def _triggers(files: Sequence[EvalFile], findings: list[Finding]) -> list[Trigger]:
    first: dict[tuple[str | None, str], tuple[Trigger, EvalFile]] = {}
    conflicts = set()
    for file in files:
        for trigger in file.contents.triggers:
            earlier, holder = first.setdefault(key := asking(trigger), (trigger, file))
            if earlier.should_trigger != trigger.should_trigger:
                conflicts.add(key)
                message = both_ways(trigger, f"in {holder.path.name}")
                findings.append(Finding(file.path, _line(trigger, file), "query-both-ways", "error", message))
    kept = [found for key, found in first.items() if key not in conflicts]
    in_a_set = next(((trigger, file) for trigger, file in kept if trigger.query in file.contents.queries), None)
    if in_a_set and len({trigger.should_trigger for trigger, _ in kept}) == 1:
        trigger, file = in_a_set
        opens, wanted = ("always", "should not") if trigger.should_trigger else ("never", "should")
        message = (
            f"All queries have one label, so a skill that {opens} opens would pass. Add some that {wanted} open it."
        )
        findings.append(Finding(file.path, _line(trigger, file), "one-label", "warning", message))
    return [trigger for trigger, _ in kept]


def _line(trigger: Trigger, file: EvalFile) -> int | None:
    return file.contents.queries[trigger.query].line if trigger.query in file.contents.queries else None


def _findings(files: Sequence[EvalFile], catalogue: SkillIndex) -> Iterator[Finding]:
    if folder := files[0].skill:
        yield from catalogue.findings[folder]
        if folder in catalogue.errors:
            yield unreadable(catalogue.errors[folder])
    for file in files:
        yield from file_findings(file)


def file_findings(file: EvalFile) -> Iterator[Finding]:
    yield from file.findings
    if file.error and file.foreign:
        yield Finding(file.path, None, "not-a-suite", "warning", file.error.message)
    elif file.error:
        yield unreadable(file.error)


def _cases(files: Sequence[EvalFile]) -> Iterator[Case]:
    """Every file counts its cases from 1, so one whose ids are taken puts its name before them."""
    taken: set[str] = set()
    common = _common_tags(files)
    for file in files:
        prefix, tags = "", [tag for tag in file.contents.tags if tag not in common]
        while any(prefix + case.id in taken for case in file.contents.cases):
            prefix = f"{file.path.parent.name}/{prefix}" if prefix else f"{file.path.name}/"
        for case in file.contents.cases:
            taken.add(prefix + case.id)
            yield evolve(case, id=prefix + case.id, tags=dict.fromkeys((*case.tags, *tags))) if prefix or tags else case


def _hiding_suites_in_fixtures(case: Case, known: Sequence[EvalFile]) -> Case:
    folders = tuple(f"{source}/" for source in case.files.values() if isinstance(source, Path) and source.is_dir())
    inside = [file.path for file in known if str(file.path).startswith(folders)] if folders else []
    return evolve(case, hide=inside) if inside else case


def shares(file: EvalFile, catalogue: SkillIndex, *, whole: bool) -> list[EvalFile]:
    """Each skill's share of the file; or the `whole` file, with all those skills under test."""
    contents = file.contents
    named = dict.fromkeys(filter(None, (*contents.skills.values(), *(trigger.skill for trigger in contents.triggers))))
    if not named:
        return [file]
    folders = {name: folder for name in named if (folder := catalogue.named(name, file.path))}
    findings = list(file.findings)
    if unknown := [f'"{shorten(name, 80)}"' for name in named if name not in folders]:
        message = f"No skill was found for {listing(unknown)}, so what names one runs without it. Correct the names."
        findings.append(Finding(file.path, None, "no-skill", "warning", message))
    cases: dict[Path | None, list[Case]] = defaultdict(list)
    triggers: dict[Path | None, list[Trigger]] = defaultdict(list)
    whole = whole or not file.shared
    for case in contents.cases:
        name = contents.skills.get(case.id)
        cases[file.skill if whole or not name else folders.get(name)].append(case)
    for trigger in contents.triggers:
        folder = folders.get(trigger.skill) if trigger.skill else file.skill
        name = catalogue.skills[folder].name if folder else trigger.skill
        triggers[file.skill if whole else folder].append(evolve(trigger, skill=name) if trigger.skill else trigger)
    return [
        evolve(
            file,
            skill=folder,
            further_skills=tuple(folders.values()) if whole and file.shared else (),
            contents=evolve(contents, cases=cases[folder], triggers=triggers[folder]),
            findings=findings,
        )
        for folder in dict.fromkeys((*cases, *triggers))
    ] or [evolve(file, findings=findings)]
