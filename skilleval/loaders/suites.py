"""Building suites from eval files: splitting a file that serves several skills, and merging the files of one skill."""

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
from skilleval.loaders.dialects.trigger_sets import conflict_message, trigger_key
from skilleval.loaders.discovery import SkillIndex
from skilleval.loaders.eval_file import EvalFile
from skilleval.reading import layout


def build_suite(files: Sequence[EvalFile], skill_index: SkillIndex, all_files: Sequence[EvalFile]) -> Suite:
    """Merge `files`, which test one skill or none, into a suite. `all_files` are all eval files that were found."""
    files = sorted(files, key=lambda file: (file.path.stem != "evals", len(file.path.parts), str(file.path)))
    folder = files[0].skill
    findings = list(_findings(files, skill_index))
    cases = [_hide_suites_in_fixtures(case, all_files) for case in _merge_cases(files)]
    if folder in skill_index.errors:
        error = ErrorKind.LOAD.with_message(str(skill_index.errors[folder]))
        cases = [evolve(case, error=case.error or error) for case in cases]
    restricted = [file for file in files if file.contents.models]
    for file in restricted[1:]:
        if set(file.contents.models) != set(restricted[0].contents.models):
            message = f'"models" differs from that of {restricted[0].path.name}, which is used. Keep it in one file.'
            findings.append(Finding(file.path, None, "models-differ", "warning", message))
    folders = dict.fromkeys(filter(None, (folder, *(other for file in files for other in file.extra_skills))))
    neighbours = skill_index.neighbours(next(iter(folders))) if folders else []
    suite_files = [file for file in files if not _is_skills_own(file)]
    return Suite(
        skill_index.skills[folder].name
        if folder and not files[0].contents.standalone
        else name_without_skill(files[0]),
        cases,
        triggers=_merge_triggers(files, findings),
        skills=[skill_index.skills[tested] for tested in folders],
        neighbours=[skill for skill in neighbours if skill.path not in folders] if len(folders) > 1 else neighbours,
        plugins=dict.fromkeys(plugin for file in files for plugin in file.plugins),
        tags=_common_tags(files),
        models=restricted[0].contents.models if restricted else (),
        sources=dict.fromkeys(
            source for file in suite_files or files for source in (file.path, *file.contents.sources)
        ),
        findings=findings,
        **_agreed_arguments(files),
    )


def _is_skills_own(file: EvalFile) -> bool:
    """Whether a file only has a suite's name, as a skill's `config/triggers.yaml` may. The agent needs it then."""
    return file.not_a_suite and not layout.is_suite_file(str(file.path)) and file.path.parent.name != "evals"


def name_without_skill(file: EvalFile) -> str:
    """Name a suite that has no skill: as the file says, or else by the nearest meaningful name in its path."""
    if name := file.contents.name or file.declared_skill:
        return name
    stem = file.path.name.split(".")[0].strip()
    if stem and stem not in ("suite", "dataset") and not layout.EVAL_FILE.fullmatch(f"{stem}.json"):
        return stem
    folders = (folder.name.strip() for folder in file.path.parents if folder.name not in layout.EVAL_FOLDERS)
    return next(filter(None, folders), "evals")


def split_by_skill(file: EvalFile, skill_index: SkillIndex, *, whole: bool) -> list[EvalFile]:
    """Split a file whose cases and triggers name their own skills into one part for each skill.

    With `whole`, the file is not split, and tests all those skills together.
    """
    contents = file.contents
    skill_names = dict.fromkeys(
        filter(None, (*contents.case_skills.values(), *(trigger.skill for trigger in contents.triggers)))
    )
    if not skill_names:
        return [file]
    folders = {name: folder for name in skill_names if (folder := skill_index.find(name, file.path))}
    findings = list(file.findings)
    if unknown := [f'"{shorten(name, 80)}"' for name in skill_names if name not in folders]:
        message = f"No skill was found for {listing(unknown)}, so what names one runs without it. Correct the names."
        findings.append(Finding(file.path, None, "no-skill", "warning", message))
    cases: dict[Path | None, list[Case]] = defaultdict(list)
    triggers: dict[Path | None, list[Trigger]] = defaultdict(list)
    whole = whole or not file.shared
    for case in contents.cases:
        name = contents.case_skills.get(case.id)
        cases[file.skill if whole or not name else folders.get(name)].append(case)
    for trigger in contents.triggers:
        folder = folders.get(trigger.skill) if trigger.skill else file.skill
        name = skill_index.skills[folder].name if folder else trigger.skill
        triggers[file.skill if whole else folder].append(evolve(trigger, skill=name) if trigger.skill else trigger)
    return [
        evolve(
            file,
            skill=folder,
            extra_skills=tuple(folders.values()) if whole and file.shared else (),
            contents=evolve(contents, cases=cases[folder], triggers=triggers[folder]),
            findings=findings,
        )
        for folder in dict.fromkeys((*cases, *triggers))
    ] or [evolve(file, findings=findings)]


def file_findings(file: EvalFile) -> Iterator[Finding]:
    yield from file.findings
    if file.error and file.not_a_suite:
        yield Finding(file.path, None, "not-a-suite", "warning", file.error.message)
    elif file.error:
        yield unreadable(file.error)


def _findings(files: Sequence[EvalFile], skill_index: SkillIndex) -> Iterator[Finding]:
    if folder := files[0].skill:
        yield from skill_index.findings[folder]
        if folder in skill_index.errors:
            yield unreadable(skill_index.errors[folder])
    for file in files:
        yield from file_findings(file)


def _merge_cases(files: Sequence[EvalFile]) -> Iterator[Case]:
    """Yield the cases of all files. Files often number their cases from 1, so taken ids get the file's name first."""
    taken: set[str] = set()
    common = _common_tags(files)
    for file in files:
        prefix, tags = "", [tag for tag in file.contents.tags if tag not in common]
        while any(prefix + case.id in taken for case in file.contents.cases):
            prefix = f"{file.path.parent.name}/{prefix}" if prefix else f"{file.path.name}/"
        for case in file.contents.cases:
            taken.add(prefix + case.id)
            yield evolve(case, id=prefix + case.id, tags=dict.fromkeys((*case.tags, *tags))) if prefix or tags else case


def _common_tags(files: Sequence[EvalFile]) -> list[str]:
    """Return the tags that every file with cases has. A file's other tags go only to its own cases."""
    first, *others = [file.contents.tags for file in files if file.contents.cases] or [()]
    return [tag for tag in dict.fromkeys(first) if all(tag in tags for tags in others)]


def _hide_suites_in_fixtures(case: Case, all_files: Sequence[EvalFile]) -> Case:
    """Hide from the agent any eval file inside a folder that the case uses as a fixture."""
    folders = tuple(f"{source}/" for source in case.files.values() if isinstance(source, Path) and source.is_dir())
    inside = [file.path for file in all_files if str(file.path).startswith(folders)] if folders else []
    return evolve(case, hide=inside) if inside else case


def _merge_triggers(files: Sequence[EvalFile], findings: list[Finding]) -> list[Trigger]:
    """Return the triggers of all files, without repeats and conflicts. Problems are added to `findings`."""
    first: dict[tuple[str | None, str], tuple[Trigger, EvalFile]] = {}
    conflicts = set()
    for file in files:
        for trigger in file.contents.triggers:
            earlier, earlier_file = first.setdefault(key := trigger_key(trigger), (trigger, file))
            if earlier.should_trigger != trigger.should_trigger:
                conflicts.add(key)
                message = conflict_message(trigger, f"in {earlier_file.path.name}")
                findings.append(Finding(file.path, _query_line(trigger, file), "query-both-ways", "error", message))
    unique = [found for key, found in first.items() if key not in conflicts]
    from_a_set = next(((trigger, file) for trigger, file in unique if trigger.query in file.contents.queries), None)
    if from_a_set and len({trigger.should_trigger for trigger, _ in unique}) == 1:
        trigger, file = from_a_set
        opens, wanted = ("always", "should not") if trigger.should_trigger else ("never", "should")
        message = (
            f"All queries have one label, so a skill that {opens} opens would pass. Add some that {wanted} open it."
        )
        findings.append(Finding(file.path, _query_line(trigger, file), "one-label", "warning", message))
    return [trigger for trigger, _ in unique]


def _query_line(trigger: Trigger, file: EvalFile) -> int | None:
    return file.contents.queries[trigger.query].line if trigger.query in file.contents.queries else None


def _agreed_arguments(files: Sequence[EvalFile]) -> dict[str, Any]:
    """Return the arguments for `Suite` on which all files that set them agree."""
    values: dict[str, set[str]] = defaultdict(set)
    for file in files:
        for key, text in file.contents.suite_arguments.items():
            values[key].update([text] if text else [])
    return {key: texts.pop() for key, texts in values.items() if len(texts) == 1}
