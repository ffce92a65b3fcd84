"""Every problem under a path, or of one suite."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from skilleval.checks.collection import check_collections
from skilleval.checks.manifests import check_manifest, check_plugin, manifest_root, plugin_around
from skilleval.checks.skills import check_skill, check_skill_file, unreadable
from skilleval.core.errors import LoadError
from skilleval.core.fields import StrPath
from skilleval.core.finding import Finding
from skilleval.core.suite import Suite
from skilleval.loaders.load import load_suites
from skilleval.loaders.survey import real, survey_around
from skilleval.reading.skill_file import read_skill_file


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
    findings = [found for skill in suite.skills for found in check_skill(skill.path)]
    for plugin in {plugin_around(skill.path) for skill in suite.skills}:
        findings += check_plugin(plugin) if plugin else ()
    return _in_order([*findings, *suite.findings])


def _findings(target: Path, strict: bool) -> Iterator[Finding]:
    if root := manifest_root(target):
        yield from check_manifest(target, root)
        return
    suites = load_suites(target)
    target = real(target.parent if target.name.lower() == "skill.md" else target)
    survey = survey_around(target)
    folders = {folder for folder in survey.skills if folder.is_relative_to(target)}
    folders.update(skill.path for suite in suites for skill in suite.skills)
    files = []
    for folder in folders:
        try:
            files.append(read_skill_file(folder))
        except LoadError as error:
            yield unreadable(error)
    for file in files:
        yield from check_skill_file(file, strict=strict)
    manifests = {file: root for file in survey.files if file.is_relative_to(target) and (root := manifest_root(file))}
    for manifest, root in manifests.items():
        yield from check_manifest(manifest, root)
    if plugin := plugin_around(target):
        yield from check_plugin(plugin)
    yield from check_collections(files, [root for file, root in manifests.items() if file.name == "plugin.json"])
    for suite in suites:
        yield from suite.findings
    if not (suites or folders or manifests):
        message = "There is no skill, suite or manifest here. Name a skill's folder, an eval file or a repository."
        yield Finding(target, None, "nothing-to-check", "error", message)


def _in_order(findings: Iterable[Finding]) -> list[Finding]:
    """Each problem once. A skill's come first, since `strict` may have raised them above the suite's copy."""
    once: dict[tuple[str, int, str, str], Finding] = {}
    for found in findings:
        once.setdefault((str(found.path), found.line or 0, found.rule, found.message), found)
    return [once[key] for key in sorted(once)]
