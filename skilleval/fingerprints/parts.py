"""The digest of each part of `Fingerprints` (case, skills, agent, checks, judge), and of a trigger's query.

These digests are stored. A change to how one is computed makes users' results stale, and they pay to run them again.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

from attrs import evolve

from skilleval.core.case import Case, runs_commands
from skilleval.core.conversation import Reply
from skilleval.core.errors import LoadError
from skilleval.core.skill import Skill
from skilleval.core.suite import Suite
from skilleval.core.trial import Trial
from skilleval.fingerprints import files
from skilleval.fingerprints.files import short_digest, unique_on_error
from skilleval.fingerprints.values import (
    canonical,
    canonical_settings,
    field_defaults,
    non_default_fields,
    value_digest,
)
from skilleval.reading.skill_file import load_skill

_LABELS = ("id", "name", "description", "tags", "policy", "trials", "models", "source", "hide")
_ABOUT_PLUGINS = ("_needs_plugin", "_plugin_sources")
_GRADING = ("assertions", "expected_output", "threshold", "skip")
_DIGESTED_SEPARATELY = ("prompt", "turns", "files", "setup", "settings", "error")
# A field that is added to `Case` counts as seen by the agent until it is listed above.
_SEEN = field_defaults(Case, without=(*_LABELS, *_ABOUT_PLUGINS, *_GRADING, *_DIGESTED_SEPARATELY))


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


@unique_on_error
def case_digest(case: Case, fixtures: str, neighbours: str = "") -> str:
    """The digest of what the agent is given in both arms, with the digests of its files and of the neighbours."""
    authored, seen = split_digest(fixtures)
    if neighbours:
        authored, seen = (f"{a}+{b}" for a, b in zip((authored, seen), split_digest(neighbours), strict=True))
    digest = _case_digest(case, seen)
    return digest if authored == seen else join_digests(_case_digest(case, authored), digest)


def _case_digest(case: Case, fixtures: str) -> str:
    parts: list[object] = [[turn.prompt for turn in case.turns], fixtures, non_default_fields(case, _SEEN)]
    if case.settings:
        parts.append(canonical_settings(case.settings.items()))
    # A check that may write between two turns is part of what the agent finds in the next.
    for number, turn in enumerate(case.turns[:-1]):
        parts += [(number, canonical(check)) for check in turn.assertions if runs_commands([check])]
    return files.short_digest(ascii(parts))


@unique_on_error
def checks_digest(case: Case) -> str:
    """The digest of how a case is graded."""
    turns = tuple([turn.assertions for turn in case.turns])
    return value_digest((turns, case.assertions, case.expected_output, case.threshold, case.skip))


def skills_digest(digests: Mapping[str, str]) -> str:
    """Combine the digests of the skills that were installed together, by the names of their folders."""
    if not digests:
        return ""
    rows = sorted((name, *split_digest(digest)) for name, digest in digests.items())
    authored, seen = [(name, each) for name, each, _ in rows], [(name, each) for name, _, each in rows]
    return join_digests(short_digest(ascii(authored)), short_digest(ascii(seen)))


@unique_on_error
@functools.lru_cache(64)
def agent_digest(fingerprint: str | None) -> str:
    """The digest of what a harness's `fingerprint()` returned."""
    return files.short_digest(fingerprint) if fingerprint else ""


def replies_digest(replies: Sequence[Reply]) -> str:
    return agent_digest(replies[0].agent.fingerprint) if replies and replies[0].agent else ""


@unique_on_error
def judge_digest(judge: object) -> str:
    """The digest of a judge and its settings."""
    # The model is included even if it is the default, since a later release may change the default.
    return "none" if judge is None else value_digest((getattr(judge, "model", None), judge))


@unique_on_error
def harness_digest(harness: object) -> str:
    """The digest of a harness. It is empty for one without `fingerprint()`, which only its `model` identifies."""
    own = getattr(harness, "fingerprint", None)
    return agent_digest(own() if own else None)


def with_agent(trial: Trial, agent: str) -> Trial:
    """Set the agent's digest in a trial. Only our own harnesses put it in their replies, so the runner adds it."""
    known = trial.fingerprints
    return trial if known is None or known.agent == agent else evolve(trial, fingerprints=evolve(known, agent=agent))


def offer_digest(skills: Iterable[Skill], *, reread: bool = True) -> str:
    """The digest of the names and descriptions of the skills on offer.

    With `reread` they are taken from the files as they are now. A store compares with the suite's `skills` and
    `neighbours`, so pass those.
    """
    current = (_reread(skill) if reread else skill for skill in skills)
    return short_digest(ascii(sorted({(skill.name, skill.description) for skill in current})))


def _reread(skill: Skill) -> Skill:
    try:
        return load_skill(skill.path)
    except LoadError:
        return skill


def query_digest(query: str, offer: str, agent: str = "") -> str:
    """Make a `TriggerRun.fingerprint` from an `offer_digest` and a `harness_digest`."""
    return f"{offer}{short_digest(query)}-{agent}"


def rubric_digest(suite: Suite) -> str:
    """The digest of the judge's settings in a suite's file, or an empty string if it has none."""
    settings = suite.judge_model, suite.judge_instructions, suite.judge_context
    return short_digest(ascii(settings)) if any(settings) else ""


def split_query_digest(digest: str) -> tuple[str, str]:
    """The part of a `query_digest` that follows from the author's files, and the agent's part."""
    authored, _, agent = digest.partition("-")
    return authored, agent


class HarnessDigests:
    """Takes each harness's digest once, and only when it is needed: that may start a program to ask its version."""

    def __init__(self) -> None:
        self._by_id: dict[int, Callable[[], str]] = {}

    def lazy(self, harness: object) -> Callable[[], str]:
        """A function that returns the harness's digest."""
        if id(harness) not in self._by_id:
            self._by_id[id(harness)] = functools.cache(functools.partial(harness_digest, harness))
        return self._by_id[id(harness)]
