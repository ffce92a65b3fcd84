"""Loading suites from a path.

`discovery` finds the files, `detect` reads each one with its dialect, and `suites` combines them.
"""

import contextlib
import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

from attrs import evolve

from skilleval.core.errors import LoadError
from skilleval.core.finding import Finding
from skilleval.core.skill import Skill
from skilleval.core.suite import Suite
from skilleval.core.text import listing
from skilleval.core.validators import StrPath
from skilleval.loaders.detect import read_eval_file
from skilleval.loaders.dialects.plugin_evals.suite import read_plugin_evals
from skilleval.loaders.discovery import Scan, SkillIndex, resolve_links, scan_around
from skilleval.loaders.eval_file import EvalFile
from skilleval.loaders.suites import build_suite, file_findings, name_without_skill, split_by_skill
from skilleval.reading import layout


def load_suite(path: StrPath) -> Suite:
    """Load one suite: all of a skill's evals and triggers, or one eval file.

    A problem that leaves the files readable raises nothing. It is listed in `Suite.findings`, and a bad case is loaded
    with its `error` set.

    Args:
        path: A skill's folder, its SKILL.md, or an eval file.

    Returns:
        The suite, with its skills and their neighbours.

    Raises:
        LoadError: The path does not exist or does not have exactly one suite, or an eval file or the SKILL.md can't be
            read at all.
    """
    target = resolve_target(path)
    skill_index, groups, all_files = _group_files(scan_around(target), target)
    skill = skill_index.resolve(target)
    groups = [files for files in groups if skill is None or files[0].skill == skill]
    suites = [files for files in groups if not all(file.not_a_suite for file in files)]
    if not suites:
        raise _no_suite_error(target, skill, groups)
    if len(suites) > 1:
        names = listing(build_suite(files, skill_index, all_files).name for files in suites)
        raise LoadError(f"holds {len(suites)} suites: {names}. Name one skill's folder, or use load_suites.", target)
    [files] = suites
    if files[0].skill in skill_index.errors:
        raise skill_index.errors[files[0].skill]
    if error := next((file.error for file in files if file.error and not file.not_a_suite), None):
        raise error
    return _suite_for_target(files, skill_index, all_files, target)


def load_suites(root: StrPath) -> list[Suite]:
    """Load every suite under a folder, such as a repository, a plugin or a marketplace.

    A file that can't be read is an error finding of its suite. Files that are not suites are ignored.

    Args:
        root: The folder to search.

    Returns:
        The suites, sorted by name. The list is empty if there are none.

    Raises:
        LoadError: `root` does not exist.
    """
    target = resolve_target(root)
    return suites_in(scan_around(target), target)[0]


def eval_files_around(skills: Iterable[Skill]) -> list[Path]:
    """Find the files of every suite in these skills' repositories. An agent must not read any of them."""
    folders = {skill.path for skill in skills}
    siblings = Counter(folder.parent for folder in folders)
    # Outside a repository, the folder around a lone skill may be a whole home or temp folder.
    roots = {layout.repository(path) or (path.parent if siblings[path.parent] > 1 else path) for path in folders}
    files: list[Path] = []
    for root in sorted(roots):
        with contextlib.suppress(LoadError):
            files += (source for suite in load_suites(root) for source in suite.sources)
    return files


def suites_in(scan: Scan, target: Path) -> tuple[list[Suite], list[Finding]]:
    """Return the suites under `target`, and a warning for each unrecognised eval file of a skill without a suite."""
    skill_index, groups, all_files = _group_files(scan, target)
    unused = [file for files in groups if all(file.not_a_suite for file in files) for file in files if file.skill]
    suites = [
        _suite_for_target(files, skill_index, all_files, target)
        for files in groups
        if not all(file.not_a_suite for file in files)
    ]
    suites.sort(key=lambda suite: (suite.name, len(suite.sources[0].parts), suite.sources))
    return _with_unique_names(suites), [finding for file in unused for finding in file_findings(file)]


def resolve_target(path: StrPath) -> Path:
    """Return the real, absolute path to load from. A SKILL.md gives its folder."""
    absolute = Path(os.path.expanduser(path)).absolute()
    if not os.path.exists(absolute):
        raise LoadError("does not exist. Name a skill's folder, an eval file or a repository.", absolute)
    if os.path.isdir(absolute):
        return resolve_links(absolute)
    # A link to an eval file belongs to the folder of the link.
    return (
        resolve_links(absolute.parent)
        if absolute.name.lower() == "skill.md"
        else resolve_links(absolute.parent) / absolute.name
    )


def _group_files(scan: Scan, target: Path) -> tuple[SkillIndex, list[list[EvalFile]], list[EvalFile]]:
    """Read the eval files, and group by suite those that are under `target` or whose skill is.

    Returns the skill index, the groups, and all eval files that were read.
    """
    skill_index = SkillIndex(scan)
    files = _without_fixtures(_read_files(scan, skill_index, target), target)
    files += read_plugin_evals(scan, skill_index, target)
    groups: dict[object, list[EvalFile]] = defaultdict(list)
    for file in files:
        if _is_under(file.path, target) or _is_under(file.skill, skill_index.resolve(target) or target):
            groups[_suite_key(file)].append(file)
    return skill_index, list(groups.values()), [file for file in files if not file.not_a_suite]


def _suite_key(file: EvalFile) -> object:
    """Return a key that is equal for the files of one suite."""
    if file.contents.standalone or ((file.extra_skills or file.plugins) and not file.skill):
        return file.path, tuple(file.extra_skills), tuple(file.plugins)
    return file.skill or (file.path.parent, name_without_skill(file), file.contents.suite_arguments.get("agent"))


def _is_under(path: Path | None, folder: Path) -> bool:
    return path is not None and f"{path}/".startswith(os.path.join(folder, ""))


def _read_files(scan: Scan, skill_index: SkillIndex, target: Path) -> list[EvalFile]:
    """Read every file that may matter for `target`. Files that clearly belong to another skill are not read."""
    files = []
    for path, location in sorted(scan.files.items(), key=lambda item: str(item[0])):
        if not _is_under(path, target):
            skill = skill_index.paired_skill(path) or (
                location.skill != location.repository and skill_index.resolve(location.skill)
            )
            related = not skill or _is_under(skill, skill_index.resolve(target) or target) or _is_under(target, skill)
            if not (related or path.parent == target.parent):
                continue
        if file := read_eval_file(path, location, skill_index, asked_for=path == target):
            files += split_by_skill(file, skill_index, whole=path == target)
    return files


def _without_fixtures(files: list[EvalFile], target: Path) -> list[EvalFile]:
    """Drop the files that only look like suites: a case's fixtures below its eval file, and included files."""
    inputs = {
        str(source)
        for file in files
        for case in file.contents.cases
        for source in case.files.values()
        if isinstance(source, Path) and _is_under(source.parent, file.path.parent)
    }
    inputs.update(str(part) for file in files for part in file.included if part != file.path)

    def is_input(path: str) -> bool:
        while path not in inputs and path != (parent := os.path.dirname(path)):
            path = parent
        return path in inputs

    return [file for file in files if _is_under(target, file.path) or not is_input(str(file.path))]


def _suite_for_target(files: list[EvalFile], skill_index: SkillIndex, all_files: list[EvalFile], target: Path) -> Suite:
    suite = build_suite(files, skill_index, all_files)
    if files[0].path != target or not suite.skills:
        return suite
    # One file was asked for, but the skill's other eval files must be hidden too, and may restrict the models.
    others = [file for file in all_files if file.skill == files[0].skill and file.path != target]
    models = next((file.contents.models for file in others if file.path.parent == target.parent), ())
    cases = [evolve(case, hide=(*case.hide, *(file.path for file in others))) for case in suite.cases]
    return evolve(suite, cases=cases, models=suite.models or (() if cases else models))


def _no_suite_error(target: Path, skill: Path | None, groups: list[list[EvalFile]]) -> LoadError:
    if error := next((file.error for files in groups for file in files), None):
        return error
    if skill:
        return LoadError(
            'has no evals. Add evals/evals.json, with {"evals": [{"prompt": ..., "assertions": [...]}]}.', target
        )
    return LoadError("has no SKILL.md and no eval file. Name a skill's folder or an eval file.", target)


def _with_unique_names(suites: Iterable[Suite]) -> list[Suite]:
    """Rename the suites whose name is taken, because results are stored under a suite's name."""
    by_name: dict[str, Suite] = {}
    for suite in suites:
        if first := by_name.get(suite.name):
            source, other = suite.sources[0], first.sources[0]
            name = f"{suite.name} ({source.relative_to(os.path.commonpath([source, other]))})"
            message = f'The suite in {other} is named "{suite.name}" too, so this one is "{name}". Rename one skill.'
            finding = Finding(source, None, "repeated-name", "warning", message)
            suite = evolve(suite, name=name, findings=(*suite.findings, finding))
        by_name[suite.name if suite.name not in by_name else str(suite.sources[0])] = suite
    return list(by_name.values())
