"""What the loaders leave unsaid about suites and their fixtures."""

import os
from collections.abc import Iterator
from pathlib import Path

from skilleval.checks.quoting import quoted
from skilleval.core.case import Case
from skilleval.core.finding import Finding
from skilleval.core.suite import Suite
from skilleval.loaders.dialect import Site
from skilleval.loaders.entity_files import ENTITY_FILE, read_entities
from skilleval.loaders.eval_file import findings_of
from skilleval.reading import layout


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
    site = Site(file, None, layout.repository(file.parent), False, among_evals=False, shared=False, skill_names=())
    read_entities(site)
    return findings_of(site.included.values())
