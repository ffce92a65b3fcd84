"""Several files to one suite."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from attrs import evolve

from skilleval.core.case import Case
from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.core.suite import Suite
from skilleval.loaders.catalogue import Catalogue
from skilleval.loaders.eval_file import EvalFile
from skilleval.reading import layout


def name_without_skill(file: EvalFile) -> str:
    """The name that the file gives, else the nearest one in its path that says something."""
    if file.declared:
        return file.declared
    stem = file.path.name.split(".")[0].strip()
    if stem and not layout.EVAL_FILE.fullmatch(f"{stem}.json"):
        return stem
    folders = (folder.name.strip() for folder in file.path.parents if folder.name not in layout.EVAL_FOLDERS)
    return next(filter(None, folders), "evals")


def assemble(files: Sequence[EvalFile], catalogue: Catalogue, known: Sequence[EvalFile]) -> Suite:
    """The suite of `files`, which are about one skill or none. `known` are all the eval files that were found."""
    files = sorted(files, key=lambda file: (file.path.stem != "evals", len(file.path.parts), str(file.path)))
    folder = files[0].skill
    findings = list(_findings(files, catalogue))
    cases = [_hiding_suites_in_fixtures(case, known) for case in _cases(files)]
    if folder in catalogue.errors:
        cases = [evolve(case, error=case.error or f"load_error: {catalogue.errors[folder]}") for case in cases]
    restricted = [file for file in files if file.contents.models]
    for file in restricted[1:]:
        if set(file.contents.models) != set(restricted[0].contents.models):
            message = f'"models" differs from that of {restricted[0].path.name}, which is used. Keep it in one file.'
            findings.append(Finding(file.path, None, "models-differ", "warning", message))
    folders = dict.fromkeys(filter(None, (folder, *(other for file in files for other in file.further_skills))))
    neighbours = catalogue.neighbours(next(iter(folders))) if folders else []
    return Suite(
        catalogue.skills[folder].name if folder else name_without_skill(files[0]),
        cases,
        triggers=dict.fromkeys(trigger for file in files for trigger in file.contents.triggers),
        skills=[catalogue.skills[tested] for tested in folders],
        neighbours=[skill for skill in neighbours if skill.path not in folders] if len(folders) > 1 else neighbours,
        tags=dict.fromkeys(tag for file in files for tag in file.contents.tags),
        models=restricted[0].contents.models if restricted else (),
        sources=[file.path for file in files],
        findings=findings,
    )


def _findings(files: Sequence[EvalFile], catalogue: Catalogue) -> Iterator[Finding]:
    if folder := files[0].skill:
        yield from catalogue.findings[folder]
        if folder in catalogue.errors:
            yield _unreadable(catalogue.errors[folder])
    for file in files:
        yield from file.findings
        if file.error and file.foreign:
            yield Finding(file.path, None, "not-a-suite", "warning", file.error.message)
        elif file.error:
            yield _unreadable(file.error)


def _unreadable(error: LoadError) -> Finding:
    return Finding(error.path, error.line, "unreadable-file", "error", error.message)


def _cases(files: Sequence[EvalFile]) -> Iterator[Case]:
    """Every file counts its cases from 1, so one whose ids are taken puts its name before them."""
    taken: set[str] = set()
    for file in files:
        prefix = ""
        while any(prefix + case.id in taken for case in file.contents.cases):
            prefix = f"{file.path.parent.name}/{prefix}" if prefix else f"{file.path.name}/"
        for case in file.contents.cases:
            taken.add(prefix + case.id)
            yield evolve(case, id=prefix + case.id) if prefix else case


def _hiding_suites_in_fixtures(case: Case, known: Sequence[EvalFile]) -> Case:
    folders = tuple(f"{source}/" for source in case.files.values() if isinstance(source, Path) and source.is_dir())
    inside = [file.path for file in known if str(file.path).startswith(folders)] if folders else []
    return evolve(case, hide=inside) if inside else case
