"""Every problem under a path, or of one suite."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from skilleval.checks.collection import check_collections
from skilleval.checks.manifests import check_manifest, check_plugin, manifest_root, plugin_around
from skilleval.checks.skills import check_skills
from skilleval.checks.suites import check_cases, check_entities, entity_file
from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding, unreadable
from skilleval.core.suite import Suite
from skilleval.core.validators import StrPath
from skilleval.loaders.load import suites_in, target_of
from skilleval.loaders.survey import Survey, real, survey_around


def check(path: StrPath, *, strict: bool = False) -> list[Finding]:
    """Find the problems of a skill, an eval file, a plugin, a marketplace or a repository, without running anything.

    An error stops an agent or skilleval from using the file. A warning only breaks the Agent Skills specification, or
    may surprise you; `strict` makes the specification's rules errors. Findings come in the order of file and line.
    A file that can't be read is a finding, and so is a path with nothing to check.
    """
    target = Path(os.path.expanduser(path)).absolute()
    try:
        return _in_order(_findings(target, strict))
    except LoadError as error:
        return [unreadable(error)]


def check_suite(suite: Suite) -> list[Finding]:
    """`Suite.findings`, and the problems of the suite's skills and of the plugin that they lie in."""
    _, findings = check_skills((skill.path for skill in suite.skills), strict=False)
    for plugin in {plugin_around(skill.path) for skill in suite.skills}:
        findings += check_plugin(plugin) if plugin else ()
    return _in_order([*findings, *suite.findings, *check_cases(suite)])


def _findings(target: Path, strict: bool) -> list[Finding]:
    if (root := manifest_root(target)) and os.path.exists(target):
        return list(check_manifest(target, root))
    survey = survey_around(target := target_of(target))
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


def _within(survey: Survey, folder: Path) -> tuple[set[Path], dict[Path, Path]]:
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
