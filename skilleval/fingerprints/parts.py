"""The digest of each part of `Fingerprints` (case, skills, agent, checks, judge, sandbox), and of a trigger's query.

These digests are stored. A change to how one is computed makes users' results stale, and they pay to run them again.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import evolve

from skilleval.core.case import Case, every_assertion, may_change_workspace, runs_commands
from skilleval.core.conversation import Reply
from skilleval.core.errors import LoadError
from skilleval.core.skill import Skill
from skilleval.core.suite import Suite
from skilleval.core.trial import NO_JUDGE, UNRELIABLE, Trial
from skilleval.fingerprints import files
from skilleval.fingerprints.agents import function_digest
from skilleval.fingerprints.checkout import portable_path
from skilleval.fingerprints.doubts import collect_doubts, doubt, is_reliable, marks_doubts
from skilleval.fingerprints.files import short_digest
from skilleval.fingerprints.named_files import with_file_digests, with_writable
from skilleval.fingerprints.values import (
    canonical,
    canonical_settings,
    field_defaults,
    non_default_fields,
    value_digest,
)
from skilleval.reading.layout import is_store
from skilleval.reading.skill_file import forbids_implicit_invocation, front_matter, load_skill

_LABELS = ("id", "name", "description", "tags", "policy", "trials", "models", "source", "hide")
_ABOUT_PLUGINS = ("_needs_plugin", "_plugin_sources")
_GRADING = ("assertions", "expected_output", "threshold", "skip")
_DIGESTED_SEPARATELY = ("prompt", "turns", "files", "setup", "settings", "error")
# A field that is added to `Case` counts as seen by the agent until it is listed above.
_SEEN = field_defaults(Case, without=(*_LABELS, *_ABOUT_PLUGINS, *_GRADING, *_DIGESTED_SEPARATELY))
# The keys of a skill's front matter that change whether, or how, an agent is offered the skill.
_ABOUT_OFFER = ("when_to_use", "disable-model-invocation", "paths")

SANDBOX_ON, SANDBOX_OFF = "on", "off"

Once = Callable[[Hashable, Callable[[], Any]], Any]
"""Returns what its function returned when its key was first asked for."""


def join_digests(authored: str, seen: str) -> str:
    """Make one digest from that of the author's files and that of what the agent saw of them.

    The two differ only where `hide=` took a file out of a skill or a fixture. A store's `load` doesn't know what was
    hidden, and needs the first to tell whether the files have changed.
    """
    return seen if authored == seen else f"{authored}~{seen}"


def split_digest(digest: str) -> tuple[str, str]:
    """The two digests that `join_digests` was given."""
    authored, _, seen = digest.partition("~")
    return authored, seen or authored


@marks_doubts
def case_digest(case: Case, fixtures: str, neighbours: str = "") -> str:
    """The digest of what the agent is given in both arms, with the digests of its files and of the neighbours."""
    if not is_reliable(fixtures + neighbours):
        doubt("its files can't all be read")
    authored, seen = split_digest(fixtures)
    if neighbours:
        authored, seen = (f"{a}+{b}" for a, b in zip((authored, seen), split_digest(neighbours), strict=True))
    digest = _case_digest(case, seen)
    return digest if authored == seen else join_digests(_case_digest(case, authored), digest)


def _case_digest(case: Case, fixtures: str) -> str:
    prompts = [with_file_digests(turn.prompt, folders=False) for turn in case.turns]
    parts: list[object] = [prompts, fixtures, non_default_fields(case, _SEEN)]
    if case.settings:
        parts.append(canonical_settings(case.settings.items()))
    # A check that may write between two turns is part of what the agent finds in the next.
    for number, turn in enumerate(case.turns[:-1]):
        parts += [(number, canonical(check)) for check in turn.assertions if runs_commands([check])]
    return files.short_digest(ascii(parts))


@marks_doubts
def checks_digest(case: Case, once: Once | None = None) -> str:
    """The digest of how a case is graded. With `once`, a check that many trials share is read only the first time."""
    turns = tuple([turn.assertions for turn in case.turns])
    if not may_change_workspace(every_assertion(case)):  # They have no code and no files, and are quick to read.
        return value_digest((turns, case.assertions, case.expected_output, case.threshold, case.skip))

    def describe(check: object) -> object:
        _, described, doubts = once(("check", id(check)), lambda: _read_check(check)) if once else _read_check(check)
        for reason in doubts:
            doubt(reason)
        return described

    own = [[list(map(describe, checks)) for checks in turns], list(map(describe, case.assertions))]
    return short_digest(ascii([*own, *map(canonical, (case.expected_output, case.threshold, case.skip))]))


def _read_check(check: object) -> tuple[object, object, list[str]]:
    """The check itself, which keeps its id from being used again, its description, and the doubts about that."""
    with collect_doubts() as doubts:
        return check, canonical(check), doubts


def skills_digest(digests: Mapping[str, str]) -> str:
    """Combine the digests of the skills that were installed together, by the names of their folders."""
    if not digests:
        return ""
    rows = sorted((name, *split_digest(digest)) for name, digest in digests.items())
    authored, seen = [(name, each) for name, each, _ in rows], [(name, each) for name, _, each in rows]
    mark = "" if all(map(is_reliable, digests.values())) else UNRELIABLE
    return mark + join_digests(short_digest(ascii(authored)), short_digest(ascii(seen)))


def sandbox_digest(sandbox: bool | str, allow: Iterable[Path] = (), hide: Iterable[Path] = ()) -> str:
    """The digest of these options: the sandbox's name, then `+` and what it allows, then `~` and what it hides."""
    digest = sandbox if isinstance(sandbox, str) else SANDBOX_ON if sandbox else SANDBOX_OFF
    for sign, paths in (("+", allow), ("~", [path for path in hide if not is_store(path)])):
        if names := sorted(set(map(portable_path, paths))):
            digest += sign + short_digest(ascii(names))
    return digest


@marks_doubts
@functools.lru_cache(64)
def agent_digest(fingerprint: str | None) -> str:
    """The digest of what a harness's `fingerprint()` returned."""
    if not fingerprint or fingerprint == UNRELIABLE:
        return fingerprint or ""
    return (UNRELIABLE if fingerprint.startswith(UNRELIABLE) else "") + files.short_digest(fingerprint)


def replies_digest(replies: Sequence[Reply]) -> str:
    return agent_digest(replies[0].agent.fingerprint) if replies and replies[0].agent else ""


@marks_doubts
def judge_digest(judge: object) -> str:
    """The digest of a judge and its settings."""
    # The model is included even if it is the default, since a later release may change the default.
    return NO_JUDGE if judge is None else value_digest((getattr(judge, "model", None), judge))


@marks_doubts
def harness_digest(harness: object, allow: Iterable[Path] = ()) -> str:
    """The digest of a harness that may write to `allow`. Without `fingerprint()`, its code and attributes count."""
    own = getattr(harness, "fingerprint", None)
    with with_writable(allow):
        return agent_digest(own() if own else function_digest(harness))


def with_agent(trial: Trial, agent: str, sandbox: str | None = None) -> Trial:
    """Set the digests that only the runner knows: of a caller's own harness, and of the options as they were given."""
    known = trial.fingerprints
    if known is None or (known.agent == agent and sandbox in (None, known.sandbox)):
        return trial
    return evolve(trial, fingerprints=evolve(known, agent=agent, sandbox=sandbox or known.sandbox))


def offer_digest(skills: Iterable[Skill], *, reread: bool = True) -> str:
    """The digest of the names and descriptions of the skills on offer, and of what else decides how they are listed.

    With `reread` they are taken from the files as they are now. A store compares with the suite's `skills` and
    `neighbours`, so pass those.
    """
    current = (_reread(skill) if reread else skill for skill in skills)
    return short_digest(ascii(sorted({(skill.name, skill.description, *_how_offered(skill)) for skill in current})))


def _how_offered(skill: Skill) -> list[str]:
    front = front_matter(skill)
    found = [f"{key}: {front[key]}" for key in _ABOUT_OFFER if front.get(key)]
    return found + ["only explicit"] * forbids_implicit_invocation(skill.path)


def _reread(skill: Skill) -> Skill:
    try:
        return load_skill(skill.path)
    except LoadError:
        return skill


def query_digest(query: str, offer: str, agent: str = "", sandbox: str = SANDBOX_ON) -> str:
    """Make a `TriggerRun.fingerprint` from an `offer_digest`, a `harness_digest` and a `sandbox_digest`."""
    return f"{offer}{short_digest(query)}-{agent}" + ("" if sandbox == SANDBOX_ON else f"/{sandbox}")


def rubric_digest(suite: Suite) -> str:
    """The digest of the judge's settings in a suite's file, or an empty string if it has none."""
    settings = suite.judge_model, suite.judge_instructions, suite.judge_context
    return short_digest(ascii(settings)) if any(settings) else ""


def split_query_digest(digest: str) -> tuple[str, str]:
    """The part of a `query_digest` that follows from the author's files, and the agent's part."""
    authored, _, agent = digest.partition("-")
    return authored, agent


class HarnessDigest:
    """Takes a harness's digest once, when it is first called: that may start a program to ask its version.

    `doubts` then say why the digest is not reliable, if it isn't.
    """

    def __init__(self, harness: object, allow: Sequence[Path]) -> None:
        self.harness, self._allow, self.doubts = harness, allow, list[str]()
        self._digest: str | None = None

    def __call__(self) -> str:
        if self._digest is None:
            with collect_doubts() as self.doubts:
                self._digest = harness_digest(self.harness, self._allow)
        return self._digest

    def has_changed(self) -> bool:
        """Whether the harness is no longer as it was when its digest was taken."""
        return (
            self._digest is not None and not self.doubts and self._digest != harness_digest(self.harness, self._allow)
        )


class HarnessDigests:
    """The digests of one sweep's harnesses."""

    def __init__(self, allow: Sequence[Path]) -> None:
        self._allow = allow
        self._by_id: dict[int, HarnessDigest] = {}

    def lazy(self, harness: object) -> HarnessDigest:
        if id(harness) not in self._by_id:
            self._by_id[id(harness)] = HarnessDigest(harness, self._allow)
        return self._by_id[id(harness)]
