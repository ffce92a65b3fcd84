"""One run of one case, graded."""

import os
import random
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Literal

from attrs import evolve, field, frozen

from skilleval.core import fields
from skilleval.core.activation import activated
from skilleval.core.changes import Changes
from skilleval.core.conversation import Reply, for_keeping
from skilleval.core.errors import ArgumentError
from skilleval.core.fingerprints import Fingerprints
from skilleval.core.outcome import Outcome
from skilleval.core.scoring import trial_status, weighted_score
from skilleval.core.secrets import holds_any, redact
from skilleval.core.silence import excuse
from skilleval.core.usage import Usage, total
from skilleval.core.verdict import Status, Verdict, as_status

Arm = Literal["skill", "baseline"]

# `os.urandom` would hand the GIL over in every trial. Nobody's `random.seed` reaches this, and a fork seeds it anew.
_IDS = random.Random()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_IDS.seed)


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
    score: float | None = field(default=None, validator=fields.fraction)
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
        replies = tuple([for_keeping(reply, secrets) for reply in outcome.replies])
        error = _first_error(kept) if status is Status.ERROR else None
        if status is Status.FAIL and (error := excuse(replies)):
            status = Status.ERROR
        fingerprints, changes = outcome.workspace._testimony(outcome, kept)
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
    if not holds_any("\n".join(parts), secrets):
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
    if verdict.reason.startswith("judge_error"):
        return verdict.reason
    return f"assertion_error: {verdict.text}: {verdict.reason or verdict.evidence}"
