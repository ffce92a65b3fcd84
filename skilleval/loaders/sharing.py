"""A file that serves several skills, whose cases and triggers each name their own."""

from collections import defaultdict
from pathlib import Path

from attrs import evolve

from skilleval.core.case import Case
from skilleval.core.finding import Finding
from skilleval.core.suite import Trigger
from skilleval.core.text import listing, shorten
from skilleval.loaders.catalogue import Catalogue
from skilleval.loaders.eval_file import EvalFile


def shares(file: EvalFile, catalogue: Catalogue, *, whole: bool) -> list[EvalFile]:
    """Each skill's share of the file; or the `whole` file, with all those skills under test."""
    contents = file.contents
    named = dict.fromkeys(filter(None, (*contents.skills.values(), *(trigger.skill for trigger in contents.triggers))))
    if not named:
        return [file]
    folders = {name: folder for name in named if (folder := catalogue.named(name, file.path))}
    findings = list(file.findings)
    if unknown := [f'"{shorten(name, 80)}"' for name in named if name not in folders]:
        message = f"No skill was found for {listing(unknown)}, so what names one runs without it. Correct the names."
        findings.append(Finding(file.path, None, "no-skill", "warning", message))
    cases: dict[Path | None, list[Case]] = defaultdict(list)
    triggers: dict[Path | None, list[Trigger]] = defaultdict(list)
    whole = whole or not file.shared
    for case in contents.cases:
        name = contents.skills.get(case.id)
        cases[file.skill if whole or not name else folders.get(name)].append(case)
    for trigger in contents.triggers:
        folder = folders.get(trigger.skill) if trigger.skill else file.skill
        name = catalogue.skills[folder].name if folder else trigger.skill
        triggers[file.skill if whole else folder].append(evolve(trigger, skill=name) if trigger.skill else trigger)
    return [
        evolve(
            file,
            skill=folder,
            further_skills=tuple(folders.values()) if whole and file.shared else (),
            contents=evolve(contents, cases=cases[folder], triggers=triggers[folder]),
            findings=findings,
        )
        for folder in dict.fromkeys((*cases, *triggers))
    ] or [evolve(file, findings=findings)]
