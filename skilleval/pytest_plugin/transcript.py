"""An attempt as text: for a failure's report, and for a log."""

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

SHOWN, LOGGED = 2_000, 200_000  # characters of any one text
THE_TEST = "the test"
"""The verdict on a whole test function, which repeats whichever check ended it."""
_EXPLANATION = re.compile(r"\n +\+ +(?:where|and) .*")  # pytest's own, which stands above already


def unmet(verdicts: Iterable[Verdict]) -> str:
    failed = (verdict for verdict in verdicts if verdict.status is Status.FAIL)
    return _lines(
        "\n".join(": ".join(filter(None, (FAILED_CHECK_PREFIX, v.text, v.reason, v.evidence))) for v in failed)
    )


def score(statuses: Sequence[Status]) -> str:
    """Rounded down, so that only a clean sheet is 100%."""
    passed, graded = statuses.count(Status.PASS), sum(status.graded for status in statuses)
    counts = f"{passed} of {graded} passed" if graded == len(statuses) else f"{graded} of {len(statuses)} graded"
    errors = f", {counted(statuses.count(Status.ERROR), 'error')}" if Status.ERROR in statuses else ""
    return f"{f'{100 * passed // graded}%' if graded else 'no score'} ({counts}{errors})"


def transcript(trial: Trial, prompts: Sequence[str], secrets: set[str], limit: int) -> str:
    def parts() -> Iterator[tuple[str, str]]:
        for prompt, reply in zip(prompts, trial.replies, strict=False):
            yield "Prompt", prompt
            for call in reply.tool_calls or ():
                arguments = json.dumps(dict(call.arguments), ensure_ascii=False, default=repr, skipkeys=True)
                yield "Tool call" + " (failed)" * call.failed, f"{call.name} {arguments}"
                if call.output and limit == LOGGED:
                    yield "Tool output", call.output
            if not reply.tool_calls:
                yield "Tool calls", "not reported by this agent" if reply.tool_calls is None else "none"
            yield "Reply" + (f" ({reply.stop_reason})" if reply.stop_reason != "finished" else ""), reply.text
            if reply.log and limit == LOGGED:
                yield "Log", reply.log
        if trial.status is Status.FAIL:
            failed = next((v.reason for v in trial.verdicts if v.text == THE_TEST), None) or unmet(trial.verdicts)
            yield "Failed", failed if limit == LOGGED else _EXPLANATION.sub("", failed)
        if trial.error:
            yield "Error", trial.error
        if trial.log and limit == LOGGED:
            yield "Log", trial.log

    # Secrets go first: one that was cut in two would no longer be found.
    texts = ((title, _lines(shorten(redact(text, secrets), limit))) for title, text in parts())
    return "\n".join(f"{title}: " + text.replace("\n", "\n    ") for title, text in texts)


def _lines(text: str) -> str:
    return "\n".join(printable(line.expandtabs()) for line in text.split("\n"))


def write_log(folder: Path, key: Sequence[str], attempt: int, text: str) -> None:
    """`key` is the suite, the test and the model, any of which may hold `../` or differ only in its symbols."""
    slug = re.sub(r"[^A-Za-z0-9_]+", "-", " ".join(key[1:])).strip("-")[:100] or "test"
    path = folder / f"{slug}-{short_digest(ascii(key))}-{attempt}.log"
    folder.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)  # It may be a link.
    path.write_text(text, encoding="utf-8", errors="replace")
