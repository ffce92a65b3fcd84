"""One run of one case, graded."""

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
from skilleval.core.conversation import Reply, redact_reply, silence_error
from skilleval.core.entities import Entities
from skilleval.core.errors import ArgumentError, ErrorKind, kind_of
from skilleval.core.secrets import contains_secret, redact
from skilleval.core.usage import Usage, total
from skilleval.core.verdict import Status, Verdict, as_status

# MERGED FROM core.scoring: From verdicts to a trial's status, and from trials to a case's.


_ROUNDING = 1e-9  # Weights of 0.7 and 0.1 must reach a threshold of 0.8.


def weighted_score(verdicts: Iterable[Verdict]) -> float | None:
    """The weighted mean of the graded verdicts; their plain mean if none has any weight."""
    scores, weights = [], []
    for verdict in verdicts:
        if verdict.score is not None:
            scores.append(verdict.score)
            weights.append(verdict.weight)
    if weight := math.fsum(weights):
        return math.fsum(map(operator.mul, scores, weights)) / weight
    return math.fsum(scores) / len(scores) if scores else None


def reaches(score: float, threshold: float) -> bool:
    return score >= threshold - _ROUNDING


def trial_status(verdicts: Sequence[Verdict], threshold: float | None) -> Status:
    found = {verdict.status for verdict in verdicts}
    if Status.ERROR in found:
        return Status.ERROR
    if threshold is None:
        return Status.FAIL if Status.FAIL in found else Status.PASS if Status.PASS in found else Status.SKIP
    score = weighted_score(verdicts)
    if score is None:
        return Status.SKIP
    vetoed = any(verdict.required and verdict.status is Status.FAIL for verdict in verdicts)
    return Status.PASS if reaches(score, threshold) and not vetoed else Status.FAIL


def case_status(trials: Iterable[Status], policy: Policy) -> Status:
    """Pass or fail only where that holds however the trials in error would have gone."""
    counts = Counter(trials)
    passes, errors = counts[Status.PASS], counts[Status.ERROR]
    tried = passes + counts[Status.FAIL] + errors
    if not tried:
        return Status.SKIP
    needed = tried if policy == "always" else math.ceil(2 * tried / 3)
    if passes >= needed:
        return Status.PASS
    return Status.FAIL if passes + errors < needed else Status.ERROR


# MERGED FROM core.fingerprints: What a result depends on, in parts.


UNKNOWN_JUDGE = "unknown"


@frozen(kw_only=True)
class Fingerprints:
    """Digests of a trial's inputs as they were when it ran. An empty one means that there was no such input.

    The agent saw the `case` (prompts, settings, fixtures) and its copy of the `skills`, and `agent` stands for the
    harness. It was graded by the `checks` (assertions and their code, expected output, threshold) and the `judge`,
    which is `"unknown"` where one was asked and nothing told us which.
    """

    case: str
    skills: str = ""
    agent: str = ""
    checks: str = ""
    judge: str = ""


# MERGED FROM core.changes: What an agent left different from how it found it.


Content = Callable[[], bytes | None]


@frozen(kw_only=True)
class ChangedFile:
    """A file, link or empty folder that the agent made, changed or deleted.

    `mode` holds the permission bits, `target` is where a link leads, and `digest` is the SHA-256 of what `read`
    returns: `None` where the content was not kept.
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
        """The content without secrets, or `None` if it is not at hand. It is read from disk each time."""
        return self._content() if self._content else None


@frozen(kw_only=True)
class Changes:
    """The `files` that an agent changed, with `omitted` more beyond the cap, and the `entities` as it left them.

    `obstacle` says why the workspace can't be rebuilt from these. The rest serves that rebuilding: `earlier` has the
    changes after each earlier turn, if graded, `start` is a digest of what the set-up made, `skill_folders` and
    `git` are what the harness added, and `untouched` says that the agent used neither the folder nor any entity.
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


Arm = Literal["skill", "baseline"]

# `os.urandom` would hand the GIL over in every trial. Nobody's `random.seed` reaches this, and a fork seeds it anew.
_IDS = random.Random()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_IDS.seed)


class _Tracker(Protocol):
    """The part of a workspace's `ChangeTracker` that a trial is made from."""

    def fingerprints(self, outcome: Outcome, verdicts: Sequence[Verdict]) -> Fingerprints: ...
    def changes(self, outcome: Outcome) -> Changes: ...


class _TrackedWorkspace(Protocol):
    tracker: _Tracker


def require_arm(arm: str) -> None:
    if arm not in ("skill", "baseline"):
        raise ArgumentError(f'arm is "skill" or "baseline", not {arm!r}.')


@frozen(kw_only=True, repr=False)
class Trial:
    """What came of running a case once.

    `score` is `None` unless the trial was graded. `skills` names those that were installed, and `activated` says
    whether the agent opened one (`None` if it can't report that). `error` begins with the kind, such as
    `file_copy_error`, and `log` is what the failed try printed. `usage` is all that the agent spent, failed tries
    included, or `None` if it never started. `workspace` is set where the folder was kept.

    `changes` are the files and entities that the agent changed, and `fingerprints` what the trial depended on; both
    are `None` where they are not known. `reused` says that an earlier run paid for the agent. `id` stands for the
    agent's run, so it stays the same when the trial is graded again.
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

    def __attrs_post_init__(self) -> None:
        require_arm(self.arm)

    @classmethod
    def from_outcome(cls, outcome: Outcome, verdicts: Iterable[Verdict], *, model: str, arm: Arm = "skill") -> "Trial":
        """Score the verdicts, and keep the replies without any secret that the agent repeated."""
        secrets, skills = outcome.workspace.secrets, outcome.workspace.skills
        kept = tuple([redact_verdict(verdict, secrets) for verdict in verdicts] if secrets else verdicts)
        status = trial_status(kept, outcome.case.threshold)
        replies = tuple([redact_reply(reply, secrets) for reply in outcome.replies])
        error = _first_error(kept) if status is Status.ERROR else None
        if status is Status.FAIL and (error := silence_error(replies)):
            status = Status.ERROR
        tracker = cast(_TrackedWorkspace, outcome.workspace).tracker
        fingerprints, changes = tracker.fingerprints(outcome, kept), tracker.changes(outcome)
        if secrets and any(map(_lost_a_secret, outcome.replies, replies)):
            changes = evolve(changes, obstacle="the agent repeated a secret, which is not kept")
        return cls(
            case_id=outcome.case.id,
            model=model,
            arm=arm,
            status=status,
            score=weighted_score(kept) if status.graded else None,
            verdicts=kept,
            replies=replies,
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
        known = [reply.seconds for reply in self.replies if reply.seconds is not None]
        return sum(known) if known and len(known) == len(self.replies) else None

    def __repr__(self) -> str:
        detail = self.error or ("" if self.score is None else f"{self.score:.2f}")
        return f"<Trial {self.case_id!r} {self.model} {self.arm}: {self.status} {detail}".rstrip() + ">"


def redact_verdict(verdict: Verdict, secrets: Collection[str]) -> Verdict:
    parts = verdict.text, verdict.evidence, verdict.reason
    if not contains_secret("\n".join(parts), secrets):
        return verdict
    text, evidence, reason = (redact(part, secrets) for part in parts)
    return evolve(verdict, text=text, evidence=evidence, reason=reason)


def _lost_a_secret(reply: Reply, kept: Reply) -> bool:
    """A check that no key was printed would pass on what is kept."""
    if kept is reply:
        return False
    calls = repr(kept.tool_calls).count("[secret]") > repr(reply.tool_calls).count("[secret]")
    return calls or kept.text != reply.text


def _first_error(verdicts: Iterable[Verdict]) -> str:
    verdict = next(verdict for verdict in verdicts if verdict.status is Status.ERROR)
    if kind_of(verdict.reason) is ErrorKind.JUDGE:
        return verdict.reason
    return ErrorKind.ASSERTION.with_message(f"{verdict.text}: {verdict.reason or verdict.evidence}")
