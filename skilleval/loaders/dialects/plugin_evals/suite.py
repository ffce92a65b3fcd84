"""Grouping the case folders of plugin evals into suites, one for each plugin under test."""

import os
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

from attrs import evolve

from skilleval.core.errors import FixtureError, LoadError
from skilleval.core.finding import Finding
from skilleval.loaders import fixtures
from skilleval.loaders.cases import read_cases_with
from skilleval.loaders.dialects.plugin_evals.case import CaseFolder, open_case, read_case
from skilleval.loaders.dialects.plugin_evals.files import plugin_of_suite, suite_folder
from skilleval.loaders.discovery import Scan, SkillIndex, resolve_links
from skilleval.loaders.eval_file import EvalFile, FileContents, FileContext, findings_of
from skilleval.reading.plugins import MANIFESTS, Plugin, read_plugin
from skilleval.reading.skill_file import skill_file


def read_plugin_evals(scan: Scan, skill_index: SkillIndex, target: Path) -> Iterator[EvalFile]:
    """Read the suites that matter for `target`. A target inside a suite selects the cases in or around it."""
    suites: dict[Path, list[Path]] = defaultdict(list)
    for folder in sorted(scan.case_folders):
        suites[suite_folder(folder)].append(folder)
    for suite, folders in suites.items():
        repository = scan.case_folders[folders[0]].repository
        plugin = plugin_of_suite(suite, repository)
        if target.is_relative_to(suite):
            folders = [case for case in folders if case.is_relative_to(target) or target.is_relative_to(case)]
        elif not (suite.is_relative_to(target) or target.is_relative_to(plugin)):
            continue
        context = FileContext(suite, None, repository or plugin, False, True, False, skill_index.names)
        for file in _read(folders, plugin, context, skill_index):
            yield evolve(file, path=target) if target.is_relative_to(suite) else file


def _read(folders: list[Path], plugin: Path, context: FileContext, skill_index: SkillIndex) -> Iterator[EvalFile]:
    suite, cached_plugin = context.file, cache(read_plugin)
    groups: dict[tuple[Path, ...], list[tuple[CaseFolder, FileContext]]] = defaultdict(list)
    for folder in folders:
        case = open_case(folder, case_context := evolve(context, included={}))
        try:
            tested = tuple(
                fixtures.find(fixtures.relative_path(entry), [folder], context)
                for entry in case.setting("plugins").items()
            )
        except (FixtureError, LoadError) as error:
            case, tested = evolve(case, problem=error), ()
        groups[tested or (resolve_links(plugin),)].append((case, case_context))
    for tested, found in groups.items():
        plugins = [cached_plugin(folder) for folder in tested]
        cases = read_cases_with(
            (case.entry, partial(read_case, case=case, plugins=plugins, suite=suite, context=case_context))
            for case, case_context in found
        )
        skills = [skill for folder in tested for skill in _skills(folder, skill_index)]
        findings = findings_of(document for _, case_context in found for document in case_context.included.values())
        if not (skills or any(plugin.other_parts() for plugin in plugins)):
            message = f"No skill was found in {tested[0]}, so the cases run without one. Put the skills in its skills/."
            findings.append(Finding(suite, None, "no-skill", "warning", message))
        yield EvalFile(
            suite,
            skills[0] if len(skills) == 1 else None,
            contents=FileContents(cases, name="+".join(plugin.name for plugin in plugins), sources=[suite]),
            findings=list(dict.fromkeys(findings)),
            extra_skills=skills,
            plugins=[plugin.path for plugin in plugins if _is_plugin(plugin)],
        )


def _is_plugin(plugin: Plugin) -> bool:
    """Whether there is more to install than skills. Evals may also lie in a lone skill, or beside a folder of them."""
    return os.path.lexists(plugin.path / MANIFESTS[0]) or (not skill_file(plugin.path) and bool(plugin.other_parts()))


def _skills(plugin: Path, skill_index: SkillIndex) -> list[Path]:
    """Return the skills in or linked from a plugin's `skills/` folder. Without that folder, search the whole plugin."""
    root = plugin / "skills" if os.path.isdir(plugin / "skills") else plugin
    inside = [folder for folder in skill_index.skills if f"{folder}/".startswith(f"{resolve_links(root)}/")]
    visible = [
        folder for folder in inside if not any(p[0] == "." for p in folder.relative_to(resolve_links(root)).parts)
    ]
    linked = (skill_index.resolve(path) or skill_index.resolve(resolve_links(path)) for path in sorted(root.glob("*")))
    return list(dict.fromkeys(filter(None, (skill_index.resolve(plugin), *visible, *linked))))
