"""Each part of `Fingerprints`, from what it stands for."""

import functools
import os
import stat
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from skilleval.core.case import Case, Files, Fixture
from skilleval.core.conversation import Reply
from skilleval.core.errors import FixtureError
from skilleval.core.setup import Step
from skilleval.core.skill import Skill
from skilleval.workspace import contents, staging
from skilleval.workspace.digests import files
from skilleval.workspace.digests.failures import or_unique
from skilleval.workspace.digests.values import digest, fields_of, plain, set_fields, settings

_LABELS = ("id", "name", "description", "tags", "policy", "trials", "models", "source", "hide")
_GRADING = ("assertions", "expected_output", "threshold", "skip")
_APART = ("prompt", "turns", "files", "setup", "settings", "error")
# A field that is added to `Case` counts as seen by the agent until it is listed above.
_SEEN = fields_of(Case, without=(*_LABELS, *_GRADING, *_APART))


@or_unique
def of_fixtures(
    fixtures: Files, setup: tuple[Step, ...], answers: Collection[Path], plan: staging.Plan | None = None
) -> str:
    """What is in the workspace as the agent starts."""
    if not (fixtures or setup):
        return ""
    try:
        entries = (plan or staging.plan(fixtures, answers)).items()
        found = [(contents.from_native(p.as_posix()), _fixture(c)) for p, c in entries if not files.is_incidental(p)]
    except (FixtureError, OSError):
        return "unreadable"
    return files.short(ascii((sorted(found), plain(setup))))


def _fixture(content: Fixture) -> str:
    if not isinstance(content, Path):
        return files.of_bytes(content.encode("utf-8", "surrogatepass") if isinstance(content, str) else content)
    mode = os.lstat(content).st_mode
    if stat.S_ISLNK(mode):
        return "link " + os.path.relpath(contents.real(content), content.parent)
    return "folder" if stat.S_ISDIR(mode) else files.of_file(content)


@or_unique
def of_case(case: Case, fixtures: str) -> str:
    """What the agent is given, apart from the skills. `fixtures` is from `of_fixtures`."""
    parts: list[object] = [[turn.prompt for turn in case.turns], fixtures, set_fields(case, _SEEN)]
    if case.settings:
        parts.append(settings(case.settings.items()))
    # A check that may write between two turns is part of what the agent finds in the next.
    for number, turn in enumerate(case.turns[:-1]):
        parts += [(number, plain(check)) for check in turn.assertions if has_trait([check], "_changes_workspace")]
    return files.short(ascii(parts))


def has_trait(checks: Iterable[Any], trait: str, *, default: bool = False) -> bool:
    """Whether one of these assertions or their parts has it. `default` holds for the caller's own."""
    for check in checks:
        if getattr(check, trait, default):
            return True
        if hasattr(check, trait) and (parts := check._parts()) and has_trait(parts, trait, default=default):
            return True
    return False


@or_unique
def of_checks(case: Case) -> str:
    turns = tuple([turn.assertions for turn in case.turns])
    return digest((turns, case.assertions, case.expected_output, case.threshold, case.skip))


def of_skills(copies: Iterable[tuple[Skill, str]]) -> str:
    """From each skill and the digest of its copy."""
    found = sorted((skill.folder_name, copy) for skill, copy in copies)
    return files.short(ascii(found)) if found else ""


@or_unique
@functools.lru_cache(64)
def of_agent(fingerprint: str | None) -> str:
    """From what a harness's `fingerprint()` returned."""
    return files.short(fingerprint) if fingerprint else ""


def of_replies(replies: Sequence[Reply]) -> str:
    return of_agent(replies[0].agent.fingerprint) if replies and replies[0].agent else ""


@or_unique
def of_judge(judge: object) -> str:
    # Its model is named even where that is the default, which a later release may move.
    return "none" if judge is None else digest((getattr(judge, "model", None), judge))
