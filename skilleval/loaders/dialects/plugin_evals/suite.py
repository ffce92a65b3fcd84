"""Case folders to suites, one for each plugin under test."""

import os
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

from attrs import evolve

from skilleval.core.errors import FixtureError, LoadError
from skilleval.core.finding import Finding
from skilleval.loaders import fixtures
from skilleval.loaders.cases import read_entries
from skilleval.loaders.detect import EvalFile, findings_of
from skilleval.loaders.dialects.plugin_evals.case import CaseFolder, open_case, read_case
from skilleval.loaders.dialects.plugin_evals.plugin import plugin_of, read_plugin, suite_folder
from skilleval.loaders.discovery import Scan, SkillIndex, real
from skilleval.loaders.eval_file import FileContents, FileContext


def read_plugin_evals(survey: Scan, catalogue: SkillIndex, target: Path) -> Iterator[EvalFile]:
    """The suites that bear on `target`. Within a suite, it picks the cases that lie in it or around it."""
    suites: dict[Path, list[Path]] = defaultdict(list)
    for folder in sorted(survey.case_folders):
        suites[suite_folder(folder)].append(folder)
    for suite, folders in suites.items():
        repository = survey.case_folders[folders[0]].repository
        plugin = plugin_of(suite, repository)
        if target.is_relative_to(suite):
            folders = [case for case in folders if case.is_relative_to(target) or target.is_relative_to(case)]
        elif not (suite.is_relative_to(target) or target.is_relative_to(plugin)):
            continue
        site = FileContext(suite, None, repository or plugin, False, True, False, catalogue.names)
        for file in _read(folders, plugin, site, catalogue):
            yield evolve(file, path=target) if target.is_relative_to(suite) else file


def _read(folders: list[Path], plugin: Path, site: FileContext, catalogue: SkillIndex) -> Iterator[EvalFile]:
    suite, plugin_at = site.file, cache(read_plugin)
    groups: dict[tuple[Path, ...], list[tuple[CaseFolder, FileContext]]] = defaultdict(list)
    for folder in folders:
        case = open_case(folder, own := evolve(site, included={}))
        try:
            tested = tuple(
                fixtures.find(fixtures.relative(at), [folder], site) for at in case.setting("plugins").items()
            )
        except (FixtureError, LoadError) as error:
            case, tested = evolve(case, problem=error), ()
        groups[tested or (real(plugin),)].append((case, own))
    for tested, found in groups.items():
        plugins = [plugin_at(folder) for folder in tested]
        cases = read_entries(
            (case.entry, partial(read_case, case=case, plugins=plugins, suite=suite, site=own)) for case, own in found
        )
        skills = [skill for folder in tested for skill in _skills(folder, catalogue)]
        findings = findings_of(document for _, own in found for document in own.included.values())
        if not skills:
            message = f"No skill was found in {tested[0]}, so the cases run without one. Put the skills in its skills/."
            findings.append(Finding(suite, None, "no-skill", "warning", message))
        yield EvalFile(
            suite,
            skills[0] if len(skills) == 1 else None,
            contents=FileContents(cases, name="+".join(plugin.name for plugin in plugins), answers=[suite]),
            findings=list(dict.fromkeys(findings)),
            further_skills=skills,
        )


def _skills(plugin: Path, catalogue: SkillIndex) -> list[Path]:
    """Those under its `skills/` folder or linked from there; without that folder, all that lie in it."""
    home = plugin / "skills" if os.path.isdir(plugin / "skills") else plugin
    inside = [folder for folder in catalogue.skills if f"{folder}/".startswith(f"{real(home)}/")]
    visible = [folder for folder in inside if not any(p[0] == "." for p in folder.relative_to(real(home)).parts)]
    linked = (catalogue.known_as(path) or catalogue.known_as(real(path)) for path in sorted(home.glob("*")))
    return list(dict.fromkeys(filter(None, (catalogue.known_as(plugin), *visible, *linked))))
