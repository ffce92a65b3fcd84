"""A trial, which is one graded run of a case, and the rules that give trials and cases their status."""

import math
import operator
import os
import random
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Literal, Protocol, cast

from attrs import evolve, field, frozen

from skilleval.core import validators
from skilleval.core.activation import activated
from skilleval.core.case import Outcome, Policy
from skilleval.core.conversation import Agent, Reply, redact_reply, silence_error
from skilleval.core.entities import Entities
from skilleval.core.errors import ArgumentError, ErrorKind, kind_of
from skilleval.core.protocols import skills_under_test
from skilleval.core.secrets import contains_secret, redact
from skilleval.core.usage import Usage, total
from skilleval.core.verdict import NOT_INSTALLED, WITHOUT_JUDGE, Status, Verdict, as_status

Arm = Literal["skill", "baseline"]
ARMS: tuple[Arm, ...] = ("skill", "baseline")
Content = Callable[[], bytes | None]

UNKNOWN_JUDGE, NO_JUDGE = "unknown", "none"
UNRELIABLE = "?"
"""Begins a digest that misses something which can decide a result."""

_ROUNDING = 1e-9  # Weights of 0.7 and 0.1 must reach a threshold of 0.8.

# `os.urandom` would release the GIL in every trial. `random.seed` doesn't affect this, and a fork seeds it again.
_IDS = random.Random()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_IDS.seed)


@frozen(kw_only=True)
class Fingerprints:
    """Digests of a trial's inputs as they were when it ran. An empty one means that there was no such input.

    One that begins with `?` misses something that could not be read, and its trial is never reused.

    Attributes:
        case: The prompts, settings and fixtures that the agent got.
        skills: The agent's copy of the skills.
        agent: The harness.
        checks: The assertions and their code, the expected output and the threshold.
        judge: The judge. It is `"unknown"` if one was asked but we can't tell which.
        sandbox: The options `sandbox`, `allow` and `hide`. It is empty if they are not known.
        incomplete: The checks, counted from 0, that could not be graded in full for lack of a judge or a program.
    """

    case: str
    skills: str = ""
    agent: str = ""
    checks: str = ""
    judge: str = ""
    sandbox: str = ""
    incomplete: tuple[int, ...] = ()


@frozen(kw_only=True)
class ChangedFile:
    """A file, link or empty folder that the agent made, changed or deleted.

    Attributes:
        path: Its path, relative to the workspace.
        change: `"made"`, `"changed"` or `"deleted"`.
        kind: `"file"`, `"link"`, `"folder"`, or `"other"` for a pipe, socket or device.
        mode: Its permission bits.
        size: A file's size in bytes.
        target: Where a link leads.
        digest: The SHA-256 of what `read` returns, or `None` if the content was not stored.
    """

    path: str
    change: Literal["made", "changed", "deleted"]
    kind: Literal["file", "link", "folder", "other"] = "file"
    mode: int | None = None
    size: int | None = None
    target: str | None = None
    digest: str | None = None
    _content: Content | None = field(default=None, eq=False, repr=False)

    def read(self) -> bytes | None:
        """Read the file's content. Each call reads it from disk again.

        Returns:
            The content without secrets, or `None` if it is not available.
        """
        return self._content() if self._content else None


@frozen(kw_only=True)
class Changes:
    """What an agent changed in its workspace. `Workspace.restore` applies it to a fresh one.

    The attributes from `earlier` on are internal, and only serve to rebuild the workspace.

    Attributes:
        files: The `ChangedFile`s, up to a limit.
        omitted: How many more files were changed beyond that limit.
        entities: The entities as the agent left them.
        obstacle: Why the workspace can't be rebuilt from these changes, or `None` if it can.
        earlier: The changes after each earlier turn, if that turn was graded.
        start: A digest of the files that the set-up made.
        skill_folders: The folders that the harness linked the skills into.
        git: Whether the harness made the workspace a git repository.
        untouched: Whether the agent used neither the folder nor any entity.
    """

    files: tuple[ChangedFile, ...] = ()
    omitted: int = 0
    entities: Entities | None = None
    obstacle: str | None = None
    earlier: "tuple[Changes | None, ...]" = field(default=(), repr=False)
    start: str | None = field(default=None, repr=False)
    skill_folders: tuple[str, ...] = field(default=(), repr=False)
    git: bool = field(default=False, repr=False)
    untouched: bool = field(default=False, repr=False)


class _Causes(Protocol):
    def notes(self, reply: Reply) -> list[str]: ...
    def baseline_error(self, replies: Sequence[Reply]) -> str | None: ...


class _Tracker(Protocol):
    """The part of a workspace's `ChangeTracker` that a trial is made from."""

    causes: _Causes

    def fingerprints(self, outcome: Outcome, verdicts: Sequence[Verdict]) -> Fingerprints: ...
    def changes(self, outcome: Outcome) -> Changes: ...


class _TrackedWorkspace(Protocol):
    tracker: _Tracker


@frozen(kw_only=True, repr=False)
class Trial:
    """The result of running a case once.

    Args:
        case_id: The id of the case.
        model: The model that ran it, as the harness names it.
        arm: `"skill"`, or `"baseline"` for a run without the skill.
        status: A `Status`, or its word.
        score: From 0 to 1, or `None` if the trial was not graded.
        verdicts: What the assertions found.
        replies: The agent's reply to each turn.
        skills: The names of the skills under test that were installed.
        activated: Whether the agent opened one of them, or `None` if it can't report that.
        error: What went wrong. It begins with the kind, such as `file_copy_error`.
        log: What the failed try printed.
        usage: All that the agent spent, including failed tries, or `None` if it never started.
        workspace: The workspace's folder, if it was kept.
        changes: The files and entities that the agent changed, or `None` if they are not known.
        fingerprints: Digests of what the trial depended on, or `None` if they are not known.
        reused: Whether an earlier run paid for the agent.
        id: The id of the agent's run. It stays the same when the trial is graded again.
        retry: Whether it ran only because its case had failed, with nothing changed. It then counts in no rate.

    Raises:
        SkillEvalError: If `arm`, `status` or `score` is not valid.
    """

    case_id: str
    model: str
    arm: Arm = "skill"
    status: Status = field(converter=as_status)
    score: float | None = field(default=None, validator=validators.fraction)
    verdicts: tuple[Verdict, ...] = ()
    replies: tuple[Reply, ...] = ()
    skills: tuple[str, ...] = ()
    activated: bool | None = None
    error: str | None = None
    log: str = ""
    usage: Usage | None = None
    workspace: Path | None = None
    changes: Changes | None = field(default=None, eq=False)
    fingerprints: Fingerprints | None = field(default=None, eq=False)
    reused: bool = field(default=False, eq=False)
    id: str = field(factory=lambda: f"{_IDS.getrandbits(48):012x}", eq=False)
    retry: bool = False
    # If its sweep asked for fewer trials than were stored, and so added to them: how many it asked for.
    _added: int = field(default=0, eq=False, alias="_added")

    def __attrs_post_init__(self) -> None:
        require_arm(self.arm)

    @classmethod
    def from_outcome(cls, outcome: Outcome, verdicts: Iterable[Verdict], *, model: str, arm: Arm = "skill") -> "Trial":
        """Make a trial from a graded outcome. Call it before the workspace is closed, so that its changes are recorded.

        Args:
            outcome: What the agent did.
            verdicts: What `grade` returned for it.
            model: The model that ran the case.
            arm: `"skill"` or `"baseline"`.

        Returns:
            The trial with its status and score. Secrets are removed from its replies and verdicts, and the replies get
            a note for each possible cause of a failure. A baseline that is seen to read the skill is an error.

        Raises:
            SkillEvalError: If `arm` is not valid.
        """
        secrets, skills = outcome.workspace.secrets, skills_under_test(outcome.workspace)
        tracker = cast(_TrackedWorkspace, outcome.workspace).tracker
        redacted = tuple([redact_verdict(verdict, secrets) for verdict in verdicts] if secrets else verdicts)
        status = trial_status(redacted, outcome.case.threshold)
        replies = tuple([redact_reply(reply, secrets) for reply in outcome.replies])
        error = _first_error(redacted) if status is Status.ERROR else None
        if status is Status.FAIL and (error := silence_error(replies)):
            status = Status.ERROR
        if arm == "baseline" and (leak := tracker.causes.baseline_error(replies)):
            status, error = Status.ERROR, leak
        fingerprints, changes = tracker.fingerprints(outcome, redacted), tracker.changes(outcome)
        if secrets and any(map(_had_secret, outcome.replies, replies)):
            changes = evolve(changes, obstacle="the agent repeated a secret, which is not kept")
        return cls(
            case_id=outcome.case.id,
            model=model,
            arm=arm,
            status=status,
            score=weighted_score(redacted) if status.graded else None,
            verdicts=redacted,
            replies=tuple([_with_causes(reply, tracker.causes) for reply in replies]),
            skills=tuple([skill.name for skill in skills]),
            activated=activated(outcome.replies, skills),
            error=error,
            usage=total([reply.usage for reply in replies]),
            changes=changes,
            fingerprints=fingerprints,
        )

    @property
    def judge_usage(self) -> Usage | None:
        """What grading spent, or `None` if no judge was asked."""
        spent = [verdict.usage for verdict in self.verdicts if verdict.usage is not None]
        return total(spent) if spent else None

    @property
    def seconds(self) -> float | None:
        """How long the agent worked, without set-up and grading."""
        durations = [reply.seconds for reply in self.replies if reply.seconds is not None]
        return sum(durations) if durations and len(durations) == len(self.replies) else None

    def __repr__(self) -> str:
        detail = self.error or ("" if self.score is None else f"{self.score:.2f}")
        return f"<Trial {self.case_id!r} {self.model} {self.arm}: {self.status} {detail}".rstrip() + ">"


def added_by(trial: Trial) -> int:
    """How many trials the sweep asked for that added this one to more stored ones. It is 0 for any other trial."""
    return trial._added


def incomplete_checks(trial: Trial) -> frozenset[int]:
    """The checks of a trial, counted from 0, that were skipped in whole or in part for lack of a judge or a program."""
    if trial.fingerprints and trial.fingerprints.sandbox:
        return frozenset(trial.fingerprints.incomplete)
    # Release 0.1.0 recorded neither field.
    causes = WITHOUT_JUDGE, NOT_INSTALLED
    return frozenset(number for number, each in enumerate(trial.verdicts) if any(c in _skips(each) for c in causes))


def _skips(verdict: Verdict) -> str:
    """Why a verdict was skipped, or the lines of its evidence about the members of a group that were."""
    lines = (line for line in verdict.evidence.splitlines() if line.startswith("skip: "))
    return verdict.reason if verdict.status is Status.SKIP else "".join(lines)


def require_arm(arm: str) -> None:
    if arm not in ARMS:
        raise ArgumentError(f'arm is "skill" or "baseline", not {arm!r}.')


def weighted_score(verdicts: Iterable[Verdict]) -> float | None:
    """Compute the weighted mean of the graded verdicts, or their plain mean if all weights are 0."""
    scores, weights = [], []
    for verdict in verdicts:
        if verdict.score is not None:
            scores.append(verdict.score)
            weights.append(verdict.weight)
    if weight := math.fsum(weights):
        return math.fsum(map(operator.mul, scores, weights)) / weight
    return math.fsum(scores) / len(scores) if scores else None


def reaches(score: float, threshold: float) -> bool:
    """Whether a score is at least the threshold, allowing for rounding errors."""
    return score >= threshold - _ROUNDING


def trial_status(verdicts: Sequence[Verdict], threshold: float | None) -> Status:
    """Decide a trial's status from its verdicts. docs/statistics.md has the rules."""
    statuses = {verdict.status for verdict in verdicts}
    if Status.ERROR in statuses:
        return Status.ERROR
    if threshold is None:
        if Status.FAIL in statuses:
            return Status.FAIL
        return Status.PASS if Status.PASS in statuses else Status.SKIP
    score = weighted_score(verdicts)
    if score is None:
        return Status.SKIP
    required_failed = any(verdict.required and verdict.status is Status.FAIL for verdict in verdicts)
    return Status.PASS if reaches(score, threshold) and not required_failed else Status.FAIL


def case_status(trials: Iterable[Status], policy: Policy) -> Status:
    """Decide a case's status from those of its trials. It is `error` if the trials in error could have changed it."""
    counts = Counter(trials)
    passes, errors = counts[Status.PASS], counts[Status.ERROR]
    tried = passes + counts[Status.FAIL] + errors
    if not tried:
        return Status.SKIP
    needed = tried if policy == "always" else math.ceil(2 * tried / 3)
    if passes >= needed:
        return Status.PASS
    return Status.FAIL if passes + errors < needed else Status.ERROR


def redact_verdict(verdict: Verdict, secrets: Collection[str]) -> Verdict:
    """Remove the secrets from a verdict's texts."""
    parts = verdict.text, verdict.evidence, verdict.reason
    if not contains_secret("\n".join(parts), secrets):
        return verdict
    text, evidence, reason = (redact(part, secrets) for part in parts)
    return evolve(verdict, text=text, evidence=evidence, reason=reason)


def agent_of(trial: Trial) -> Agent | None:
    return next((reply.agent for reply in trial.replies if reply.agent), None)


def _with_causes(reply: Reply, causes: _Causes) -> Reply:
    notes = causes.notes(reply) if reply.tool_calls or reply.log else ()
    return evolve(reply, notes=dict.fromkeys((*reply.notes, *notes))) if notes else reply


def _had_secret(reply: Reply, redacted: Reply) -> bool:
    """Whether redaction changed what assertions see. A check that no key was printed would then pass on regrading."""
    if redacted is reply:
        return False
    calls = repr(redacted.tool_calls).count("[secret]") > repr(reply.tool_calls).count("[secret]")
    return calls or redacted.text != reply.text


def _first_error(verdicts: Iterable[Verdict]) -> str:
    verdict = next(verdict for verdict in verdicts if verdict.status is Status.ERROR)
    if kind_of(verdict.reason) is ErrorKind.JUDGE:
        return verdict.reason
    return ErrorKind.ASSERTION.with_message(f"{verdict.text}: {verdict.reason or verdict.evidence}")
