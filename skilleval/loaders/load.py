"""From a path to suites."""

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
from skilleval.loaders.detect import EvalFile, read_eval_file
from skilleval.loaders.dialects.plugin_evals.suite import read_plugin_evals
from skilleval.loaders.discovery import Scan, SkillIndex, real, scan_around
from skilleval.loaders.suites import assemble, file_findings, name_without_skill, shares
from skilleval.reading import layout


def load_suite(path: StrPath) -> Suite:
    """Read a skill's evals and triggers, given its folder or its SKILL.md, or read one eval file.

    Raises `LoadError` if there is no suite, or a file can't be read at all. Lesser problems are in `Suite.findings`,
    and a bad case is loaded with its `error`.
    """
    target = target_of(path)
    catalogue, groups, known = _gather(scan_around(target), target)
    own = catalogue.known_as(target)
    groups = [files for files in groups if own is None or files[0].skill == own]
    suites = [files for files in groups if not all(file.foreign for file in files)]
    if not suites:
        raise _no_suite(target, own, groups)
    if len(suites) > 1:
        names = listing(assemble(files, catalogue, known).name for files in suites)
        raise LoadError(f"holds {len(suites)} suites: {names}. Name one skill's folder, or use load_suites.", target)
    [files] = suites
    if files[0].skill in catalogue.errors:
        raise catalogue.errors[files[0].skill]
    if error := next((file.error for file in files if file.error and not file.foreign), None):
        raise error
    return _suite(files, catalogue, known, target)


def load_suites(root: StrPath) -> list[Suite]:
    """Read every suite under `root`, such as a repository, a plugin or a marketplace, in the order of their names.

    A file that can't be read is an error finding of its suite. Files that are no suites are passed over.
    """
    target = target_of(root)
    return suites_in(scan_around(target), target)[0]


def suites_in(survey: Scan, target: Path) -> tuple[list[Suite], list[Finding]]:
    """The suites, and a warning for each file that is named like one in a skill that has none."""
    catalogue, groups, known = _gather(survey, target)
    lost = [file for files in groups if all(file.foreign for file in files) for file in files if file.skill]
    suites = [_suite(files, catalogue, known, target) for files in groups if not all(file.foreign for file in files)]
    suites.sort(key=lambda suite: (suite.name, len(suite.sources[0].parts), suite.sources))
    return _named_apart(suites), [finding for file in lost for finding in file_findings(file)]


def target_of(path: StrPath) -> Path:
    written = Path(os.path.expanduser(path)).absolute()
    if not os.path.exists(written):
        raise LoadError("does not exist. Name a skill's folder, an eval file or a repository.", written)
    if os.path.isdir(written):
        return real(written)
    # A link to an eval file belongs where the link lies.
    return real(written.parent) if written.name.lower() == "skill.md" else real(written.parent) / written.name


def _gather(survey: Scan, target: Path) -> tuple[SkillIndex, list[list[EvalFile]], list[EvalFile]]:
    """The files that lie under `target` or whose skill does, suite by suite, and all the eval files that were read."""
    catalogue = SkillIndex(survey)
    files = _without_fixtures(_read(survey, catalogue, target), target)
    files += read_plugin_evals(survey, catalogue, target)
    groups: dict[object, list[EvalFile]] = defaultdict(list)
    for file in files:
        if _under(file.path, target) or _under(file.skill, catalogue.known_as(target) or target):
            groups[_suite_key(file)].append(file)
    return catalogue, list(groups.values()), [file for file in files if not file.foreign]


def _suite_key(file: EvalFile) -> object:
    if file.contents.alone or (file.further_skills and not file.skill):
        return file.path, tuple(file.further_skills)
    return file.skill or (file.path.parent, name_without_skill(file), file.contents.about.get("agent"))


def _under(path: Path | None, folder: Path) -> bool:
    return path is not None and f"{path}/".startswith(os.path.join(folder, ""))


def _read(survey: Scan, catalogue: SkillIndex, target: Path) -> list[EvalFile]:
    """Every file that may bear on `target`, which leaves out those that plainly belong to some other skill."""
    files = []
    for path, spot in sorted(survey.files.items(), key=lambda item: str(item[0])):
        if not _under(path, target):
            skill = catalogue.paired_with(path) or (spot.skill != spot.repository and catalogue.known_as(spot.skill))
            related = not skill or _under(skill, catalogue.known_as(target) or target) or _under(target, skill)
            if not (related or path.parent == target.parent):
                continue
        if file := read_eval_file(path, spot, catalogue, asked_for=path == target):
            files += shares(file, catalogue, whole=path == target)
    return files


def _without_fixtures(files: list[EvalFile], target: Path) -> list[EvalFile]:
    """An input that a case keeps below its own file is no suite, whatever it looks like. Nor is a part of one."""
    inputs = {
        str(source)
        for file in files
        for case in file.contents.cases
        for source in case.files.values()
        if isinstance(source, Path) and _under(source.parent, file.path.parent)
    }
    inputs.update(str(part) for file in files for part in file.parts if part != file.path)

    def is_input(path: str) -> bool:
        while path not in inputs and path != (parent := os.path.dirname(path)):
            path = parent
        return path in inputs

    return [file for file in files if _under(target, file.path) or not is_input(str(file.path))]


def _suite(files: list[EvalFile], catalogue: SkillIndex, known: list[EvalFile], target: Path) -> Suite:
    suite = assemble(files, catalogue, known)
    if files[0].path != target or not suite.skills:
        return suite
    # One file was asked for, but the skill's others hold answers too, and may restrict the models.
    others = [file for file in known if file.skill == files[0].skill and file.path != target]
    models = next((file.contents.models for file in others if file.path.parent == target.parent), ())
    cases = [evolve(case, hide=(*case.hide, *(file.path for file in others))) for case in suite.cases]
    return evolve(suite, cases=cases, models=suite.models or (() if cases else models))


def _no_suite(target: Path, skill: Path | None, groups: list[list[EvalFile]]) -> LoadError:
    if error := next((file.error for files in groups for file in files), None):
        return error
    if skill:
        return LoadError(
            'has no evals. Add evals/evals.json, with {"evals": [{"prompt": ..., "assertions": [...]}]}.', target
        )
    return LoadError("has no SKILL.md and no eval file. Name a skill's folder or an eval file.", target)


def _named_apart(suites: Iterable[Suite]) -> list[Suite]:
    """Results are kept under the suite's name, so two suites can't share one."""
    named: dict[str, Suite] = {}
    for suite in suites:
        if first := named.get(suite.name):
            source, other = suite.sources[0], first.sources[0]
            name = f"{suite.name} ({source.relative_to(os.path.commonpath([source, other]))})"
            message = f'The suite in {other} is named "{suite.name}" too, so this one is "{name}". Rename one skill.'
            finding = Finding(source, None, "repeated-name", "warning", message)
            suite = evolve(suite, name=name, findings=(*suite.findings, finding))
        named[suite.name if suite.name not in named else str(suite.sources[0])] = suite
    return list(named.values())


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
