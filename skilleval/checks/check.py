"""Running all static checks on a path or on one suite."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from skilleval.checks.manifests import check_manifest, check_plugin, manifest_root
from skilleval.checks.skills import check_collections, check_skills
from skilleval.checks.trials import check_trials
from skilleval.core.case import Case
from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding, unreadable
from skilleval.core.skill import Install
from skilleval.core.suite import Suite
from skilleval.core.text import quoted
from skilleval.core.validators import StrPath
from skilleval.loaders.dialects.struere import ENTITY_FILE, read_entities
from skilleval.loaders.discovery import Scan, resolve_links, scan_around
from skilleval.loaders.eval_file import FileContext, findings_of
from skilleval.loaders.load import resolve_target, suites_in
from skilleval.reading import layout
from skilleval.reading.plugins import plugin_around


def check(path: StrPath, *, strict: bool = False) -> list[Finding]:
    """Find the problems of a skill, an eval file, a plugin, a marketplace or a repository, without running anything.

    An error stops an agent or skilleval from using the file. A warning only breaks the Agent Skills specification, or
    may surprise you. A bad path raises nothing: a file that can't be read is a finding, and so is a path with nothing
    to check.

    Args:
        path: The file or folder to check. A folder is checked with everything under it.
        strict: Whether to report what breaks the specification as errors.

    Returns:
        Each finding once, sorted by file and line.
    """
    target = Path(os.path.expanduser(path)).absolute()
    try:
        return _sorted_unique(_check_path(target, strict))
    except LoadError as error:
        return [unreadable(error)]


def check_suite(suite: Suite, install: Install | None = None) -> list[Finding]:
    """Return `Suite.findings`, and the problems of the suite's cases, its skills and their plugins."""
    files, findings = check_skills((skill.path for skill in suite.skills), strict=False)
    findings += check_trials(suite, {file.skill.path: file for file in files}, install)
    for plugin in {plugin_around(skill.path) for skill in suite.skills}:
        findings += check_plugin(plugin) if plugin else ()
    return _sorted_unique([*findings, *suite.findings, *_check_repeated_cases(suite)])


def _check_path(target: Path, strict: bool) -> list[Finding]:
    if (root := manifest_root(target)) and os.path.exists(target):
        return list(check_manifest(target, root))
    scan = scan_around(target := resolve_target(target))
    suites, unrecognised = suites_in(scan, target)
    folders, manifests = _skills_and_manifests(scan, target)
    folders.update(skill.path for suite in suites for skill in suite.skills)
    if not (suites or folders or manifests):
        if fixture := _find_entity_file(target):
            return _check_entities(fixture)
        message = "There is no skill, suite or manifest here. Name a skill's folder, an eval file or a repository."
        return [Finding(target, None, "nothing-to-check", "error", message)]
    files, findings = check_skills(folders, strict=strict)
    plugins = {root for file, root in manifests.items() if file.name == "plugin.json"}
    if plugin := plugin_around(resolve_links(target)):
        plugins.add(plugin)
    for plugin in plugins:
        findings += check_plugin(plugin)
    for file, root in manifests.items():
        findings += check_manifest(file, root) if file.name != "plugin.json" else ()
    findings += (*check_collections(files, plugins), *unrecognised)
    by_folder = {file.skill.path: file for file in files}
    for suite in suites:
        findings += check_trials(suite, by_folder, None)
        # Two suites of one name are the same problem as their two skills.
        findings += (found for found in suite.findings if not (suite.skills and found.rule == "repeated-name"))
        findings += _check_repeated_cases(suite)
    return findings


def _skills_and_manifests(scan: Scan, folder: Path) -> tuple[set[Path], dict[Path, Path]]:
    """Return the skills under `folder`, with or without a suite, and each manifest with its plugin or marketplace."""
    start = os.path.join(folder, "")
    skills = {
        scan.linked_skills.get(skill, skill)
        for skill in (*scan.skills, *scan.linked_skills)
        if f"{skill}/".startswith(start)
    }
    with suppress(OSError):  # A folder of installed skills often contains only links.
        skills.update(scan.skills.keys() & {resolve_links(link) for link in folder.iterdir() if link.is_symlink()})
    files = (file for file in scan.files if str(file).startswith(start))
    return skills, {file: root for file in files if (root := manifest_root(file))}


def _sorted_unique(findings: Iterable[Finding]) -> list[Finding]:
    """Sort findings by file and line, and keep the first copy of each.

    Callers list a skill's findings before its suite's, because `strict` may have raised their severity.
    """
    unique: dict[tuple[str, int, str, str], Finding] = {}
    for found in findings:
        unique.setdefault((str(found.path), found.line or 0, found.rule, found.message), found)
    return [unique[key] for key in sorted(unique)]


def _check_repeated_cases(suite: Suite) -> Iterator[Finding]:
    """Warn of a case that is in two files. A converted or copied file that is left in place doubles the cost."""
    if len(suite.sources) < 2:
        return
    seen: dict[tuple[str, ...], list[Case]] = {}
    reported = set()
    for case in suite.cases:
        alike = seen.setdefault((str(case.expected_output), *(turn.prompt for turn in case.turns)), [])
        first = next(
            (other for other in alike[:10] if other.source != case.source and _are_duplicates(case, other)), None
        )
        alike.append(case)
        if first and first.source and case.source not in reported:
            reported.add(case.source)
            message = f"Case {quoted(first.id)} of {first.source.name} is here too, and would run twice. Keep one file."
            yield Finding(case.source, None, "repeated-case", "warning", message)


def _are_duplicates(case: Case, other: Case) -> bool:
    keys = ("assertions", "turns", "history", "system", "context", "models", "setup")
    runs = not (case.error or case.skip) and case.files.keys() == other.files.keys()
    return runs and all(getattr(case, key) == getattr(other, key) for key in keys)


def _find_entity_file(path: Path) -> Path | None:
    """Find a Struere fixture: `path` itself, or the first one in that folder or in its `fixtures/`."""
    found = (path, *sorted(path.glob("*")), *sorted(path.glob("fixtures/*"))) if os.path.isdir(path) else (path,)
    return next((file for file in found if ENTITY_FILE.fullmatch(file.name) and os.path.isfile(file)), None)


def _check_entities(file: Path) -> list[Finding]:
    """Check a Struere fixture together with those beside it, since its relations may name their entities."""
    context = FileContext(
        file, None, layout.repository(file.parent), False, among_evals=False, shared=False, skill_names=()
    )
    read_entities(context)
    return findings_of(context.included.values())
