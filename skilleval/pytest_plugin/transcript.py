"""Formatting attempts as text, for a failure's report and for a log file."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from skilleval.core.secrets import redact
from skilleval.core.text import counted, printable, shorten
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status, Verdict
from skilleval.fingerprints.files import short_digest
from skilleval.reports.wording import FAILED_CHECK_PREFIX

REPORT_LIMIT, _LOG_LIMIT = 2_000, 200_000  # characters of any one text
TEST_VERDICT = "the test"
"""The text of the verdict on a whole test function. Its reason repeats the check that ended the test."""
_EXPLANATION = re.compile(r"\n +\+ +(?:where|and) .*")  # pytest's report already shows these lines


def format_failures(verdicts: Iterable[Verdict]) -> str:
    """Format the failed verdicts, one on each line."""
    failed = (verdict for verdict in verdicts if verdict.status is Status.FAIL)
    return _printable_lines(
        "\n".join(": ".join(filter(None, (FAILED_CHECK_PREFIX, v.text, v.reason, v.evidence))) for v in failed)
    )


def format_score(statuses: Sequence[Status]) -> str:
    """Format the attempts' pass rate. It is rounded down, so that 100% means that none failed."""
    passed, graded = statuses.count(Status.PASS), sum(status.graded for status in statuses)
    counts = f"{passed} of {graded} passed" if graded == len(statuses) else f"{graded} of {len(statuses)} graded"
    errors = f", {counted(statuses.count(Status.ERROR), 'error')}" if Status.ERROR in statuses else ""
    percent = f"{100 * passed // graded}%" if graded else "no score"
    return f"{percent} ({counts}{errors})"


def format_transcript(trial: Trial, prompts: Sequence[str], secrets: set[str], *, for_log: bool) -> str:
    """Format an attempt's conversation and ending. A log has longer texts, the tools' output and the raw events."""
    limit = _LOG_LIMIT if for_log else REPORT_LIMIT
    parts = _transcript_parts(trial, prompts, for_log)
    # Redact before shortening: a secret that was cut in two would no longer be found.
    texts = ((title, _printable_lines(shorten(redact(text, secrets), limit))) for title, text in parts)
    return "\n".join(f"{title}: " + text.replace("\n", "\n    ") for title, text in texts)


def _transcript_parts(trial: Trial, prompts: Sequence[str], for_log: bool) -> Iterator[tuple[str, str]]:
    """Yield the title and text of each part."""
    for prompt, reply in zip(prompts, trial.replies, strict=False):
        yield "Prompt", prompt
        for call in reply.tool_calls or ():
            arguments = json.dumps(dict(call.arguments), ensure_ascii=False, default=repr, skipkeys=True)
            yield "Tool call (failed)" if call.failed else "Tool call", f"{call.name} {arguments}"
            if call.output and for_log:
                yield "Tool output", call.output
        if not reply.tool_calls:
            yield "Tool calls", "not reported by this agent" if reply.tool_calls is None else "none"
        yield "Reply" if reply.stop_reason == "finished" else f"Reply ({reply.stop_reason})", reply.text
        if reply.log and for_log:
            yield "Log", reply.log
    if trial.status is Status.FAIL:
        reason = next((verdict.reason for verdict in trial.verdicts if verdict.text == TEST_VERDICT), None)
        reason = reason or format_failures(trial.verdicts)
        yield "Failed", reason if for_log else _EXPLANATION.sub("", reason)
    if trial.error:
        yield "Error", trial.error
    if trial.log and for_log:
        yield "Log", trial.log


def _printable_lines(text: str) -> str:
    return "\n".join(printable(line.expandtabs()) for line in text.split("\n"))


def write_log(folder: Path, key: Sequence[str], attempt: int, text: str) -> None:
    """Write one attempt's log file. `key` is the suite, the test and the model.

    The file's name has a digest of the key, since those names may contain `../` or differ only in their symbols.
    """
    slug = re.sub(r"[^A-Za-z0-9_]+", "-", " ".join(key[1:])).strip("-")[:100] or "test"
    path = folder / f"{slug}-{short_digest(ascii(key))}-{attempt}.log"
    folder.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)  # It may be a link.
    path.write_text(text, encoding="utf-8", errors="replace")
