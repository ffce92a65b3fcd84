"""Every problem under a path, or of one suite."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from skilleval.checks.manifests import check_manifest, check_plugin, manifest_root, plugin_around
from skilleval.checks.skills import check_collections, check_skills
from skilleval.core.case import Case
from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding, unreadable
from skilleval.core.suite import Suite
from skilleval.core.text import quoted
from skilleval.core.validators import StrPath
from skilleval.loaders.detect import findings_of
from skilleval.loaders.dialects.struere import ENTITY_FILE, read_entities
from skilleval.loaders.discovery import Scan, real, scan_around
from skilleval.loaders.eval_file import FileContext
from skilleval.loaders.load import suites_in, target_of
from skilleval.reading import layout


def check(path: StrPath, *, strict: bool = False) -> list[Finding]:
    """Find the problems of a skill, an eval file, a plugin, a marketplace or a repository, without running anything.

    An error stops an agent or skilleval from using the file. A warning only breaks the Agent Skills specification, or
    may surprise you; `strict` makes the specification's rules errors. Findings come in the order of file and line.
    A file that can't be read is a finding, and so is a path with nothing to check.
    """
    target = Path(os.path.expanduser(path)).absolute()
    try:
        return _in_order(_check_path(target, strict))
    except LoadError as error:
        return [unreadable(error)]


def check_suite(suite: Suite) -> list[Finding]:
    """`Suite.findings`, and the problems of the suite's skills and of the plugin that they lie in."""
    _, findings = check_skills((skill.path for skill in suite.skills), strict=False)
    for plugin in {plugin_around(skill.path) for skill in suite.skills}:
        findings += check_plugin(plugin) if plugin else ()
    return _in_order([*findings, *suite.findings, *check_cases(suite)])


def _check_path(target: Path, strict: bool) -> list[Finding]:
    if (root := manifest_root(target)) and os.path.exists(target):
        return list(check_manifest(target, root))
    survey = scan_around(target := target_of(target))
    suites, passed_over = suites_in(survey, target)
    folders, manifests = _within(survey, target)
    folders.update(skill.path for suite in suites for skill in suite.skills)
    if not (suites or folders or manifests):
        if fixture := entity_file(target):
            return check_entities(fixture)
        message = "There is no skill, suite or manifest here. Name a skill's folder, an eval file or a repository."
        return [Finding(target, None, "nothing-to-check", "error", message)]
    files, findings = check_skills(folders, strict=strict)
    plugins = {root for file, root in manifests.items() if file.name == "plugin.json"}
    if plugin := plugin_around(real(target)):
        plugins.add(plugin)
    for plugin in plugins:
        findings += check_plugin(plugin)
    for file, root in manifests.items():
        findings += check_manifest(file, root) if file.name != "plugin.json" else ()
    findings += (*check_collections(files, plugins), *passed_over)
    for suite in suites:
        # Two suites of one name are the same problem as their two skills.
        findings += (found for found in suite.findings if not (suite.skills and found.rule == "repeated-name"))
        findings += check_cases(suite)
    return findings


def _within(survey: Scan, folder: Path) -> tuple[set[Path], dict[Path, Path]]:
    """The skills, whether or not they have a suite, and each manifest with its plugin or marketplace."""
    start = os.path.join(folder, "")
    skills = {survey.aliases.get(at, at) for at in (*survey.skills, *survey.aliases) if f"{at}/".startswith(start)}
    with suppress(OSError):  # A folder of installed skills often holds only links.
        skills.update(survey.skills.keys() & {real(link) for link in folder.iterdir() if link.is_symlink()})
    files = (file for file in survey.files if str(file).startswith(start))
    return skills, {file: root for file in files if (root := manifest_root(file))}


def _in_order(findings: Iterable[Finding]) -> list[Finding]:
    """Each problem once. A skill's come first, since `strict` may have raised them above the suite's copy."""
    once: dict[tuple[str, int, str, str], Finding] = {}
    for found in findings:
        once.setdefault((str(found.path), found.line or 0, found.rule, found.message), found)
    return [once[key] for key in sorted(once)]


# MERGED FROM checks.suites: What the loaders leave unsaid about suites and their fixtures.


def check_cases(suite: Suite) -> Iterator[Finding]:
    """A file that was converted or copied, and left beside the new one, doubles the bill."""
    if len(suite.sources) < 2:
        return
    seen: dict[tuple[str, ...], list[Case]] = {}
    reported = set()
    for case in suite.cases:
        alike = seen.setdefault((str(case.expected_output), *(turn.prompt for turn in case.turns)), [])
        first = next((other for other in alike[:10] if other.source != case.source and _same(case, other)), None)
        alike.append(case)
        if first and first.source and case.source not in reported:
            reported.add(case.source)
            message = f"Case {quoted(first.id)} of {first.source.name} is here too, and would run twice. Keep one file."
            yield Finding(case.source, None, "repeated-case", "warning", message)


def _same(case: Case, other: Case) -> bool:
    keys = ("assertions", "turns", "history", "system", "context", "models", "setup")
    runs = not (case.error or case.skip) and case.files.keys() == other.files.keys()
    return runs and all(getattr(case, key) == getattr(other, key) for key in keys)


def entity_file(path: Path) -> Path | None:
    """A Struere fixture: `path` itself, or the first in that folder or in its `fixtures/`."""
    found = (path, *sorted(path.glob("*")), *sorted(path.glob("fixtures/*"))) if os.path.isdir(path) else (path,)
    return next((file for file in found if ENTITY_FILE.fullmatch(file.name) and os.path.isfile(file)), None)


def check_entities(file: Path) -> list[Finding]:
    """It is read with those beside it, whose entities its relations may name."""
    site = FileContext(
        file, None, layout.repository(file.parent), False, among_evals=False, shared=False, skill_names=()
    )
    read_entities(site)
    return findings_of(site.included.values())
