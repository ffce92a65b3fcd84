"""Cutting results down to what is committed."""

import os
import re
import tempfile
from collections.abc import Collection, Iterable
from pathlib import Path

from attrs import evolve

from skilleval.core.finding import Finding
from skilleval.core.secrets import redact
from skilleval.core.suite import Suite
from skilleval.core.text import WORKSPACE_FOLDER, encodable, shorten
from skilleval.core.trial import Arm, Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun, harness_of
from skilleval.core.verdict import Status, Verdict
from skilleval.reading import layout
from skilleval.store.entries import placeholder_replies, run_id

_MAX_TEXT, _MAX_REPEATED_TEXT = 600, 60
_WORKSPACE = re.compile(rf"(?<![\w.-])(?:/[\w.@+-]+)*?/{WORKSPACE_FOLDER}(?:/work)?")


class Summarizer:
    """Cuts results down to what is committed: the figures, and why something did not pass.

    It also takes secrets and this machine's paths out of all text.
    """

    def __init__(self, store: Path, suite: Suite | None, secrets: Collection[str]) -> None:
        self._secrets = secrets
        own = [skill.path for skill in suite.skills] or suite.sources if suite else []
        projects = [layout.repository(path) or path.parent for path in (*own, store)]
        short_names = {
            tempfile.gettempdir(): "<temp>",
            os.path.expanduser("~"): "~",
            **dict.fromkeys(map(str, projects), "."),
        }
        self._short_names = {
            form: name for path, name in short_names.items() for form in (path, os.path.realpath(path)) if len(form) > 1
        }
        longest_first = sorted(self._short_names, key=len, reverse=True)
        self._paths = re.compile(rf"(?<![\w.-])(?:{'|'.join(map(re.escape, longest_first))})(?![\w-])")

    def text(self, text: str, limit: int = _MAX_TEXT) -> str:
        text = redact(encodable(text), self._secrets)
        if "/skilleval-" in text:
            text = _WORKSPACE.sub("<workspace>", text)
        text = self._paths.sub(lambda found: self._short_names[found[0]], text)
        # With room for the note on what is left out, so that a text is never cut twice.
        return text if len(text) <= limit + 50 else shorten(text, limit)

    def arm(self, trials: Iterable[Trial]) -> list[Trial]:
        explained: set[str] = set()
        return [self._trial(trial, explained) for trial in trials]

    def _trial(self, trial: Trial, explained: set[str]) -> Trial:
        stops = list(dict.fromkeys(reply.stop_reason for reply in trial.replies if reply.stop_reason != "finished"))
        return evolve(
            trial,
            verdicts=tuple(self._verdict(verdict, trial.arm, explained) for verdict in trial.verdicts),
            replies=placeholder_replies(trial.seconds, stops, trial.replies[0].agent) if trial.replies else (),
            error=trial.error and self.text(trial.error),
            log="",
            workspace=None,
            changes=None,
            reused=False,
        )

    def _verdict(self, verdict: Verdict, arm: Arm, explained: set[str]) -> Verdict:
        """Shorten a verdict. `explained` collects the checks for which an earlier trial has the full text."""
        passed = verdict.status is Status.PASS and verdict.verified is not False
        # The baseline is meant to fail, and would otherwise fill most of the file.
        if passed or (arm == "baseline" and verdict.status.graded):
            evidence = reason = ""
        elif verdict.text in explained:
            evidence = "" if verdict.reason else self.text(verdict.evidence, _MAX_REPEATED_TEXT)
            reason = self.text(verdict.reason, _MAX_REPEATED_TEXT)
        else:
            explained.add(verdict.text)
            evidence, reason = self.text(verdict.evidence), self.text(verdict.reason)
        return evolve(verdict, text=self.text(verdict.text, 2000), evidence=evidence, reason=reason)

    def trigger(self, result: TriggerResult) -> TriggerResult:
        void = result.void and self.text(result.void)
        attempts, retries = map(self._run, result.attempts), map(self._run, result.retries)
        return evolve(
            result, attempts=attempts, retries=retries, void=void, stale=False, _harness=harness_of(result) or ""
        )

    def _run(self, run: TriggerRun) -> TriggerRun:
        return evolve(
            run,
            denied={self.text(name): self.text(cause) for name, cause in run.denied.items()},
            unknown={self.text(name): self.text(cause) for name, cause in run.unknown.items()},
            error=run.error and self.text(run.error),
            log="",
            reply=None,
            reused=False,
            id=run_id(run),
        )

    def findings(self, findings: Iterable[Finding]) -> tuple[Finding, ...]:
        return tuple(evolve(each, path=self._path(each.path), message=self.text(each.message)) for each in findings)

    def _path(self, path: Path | None) -> Path | None:
        shown = path and Path(self.text(str(path)))
        return Path(shown.name) if shown and shown.is_absolute() else shown
