"""The message that asks for a fix."""

from collections.abc import Iterator, Mapping, Sequence

from skilleval.core.case import Case
from skilleval.core.text import shorten
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status
from skilleval.improve.proposer import Data
from skilleval.improve.targets import Target
from skilleval.judge.prompt import format_call

MOST_TRANSCRIPTS = 12
ROOM_FOR_ONE = 12_000  # characters

_TASK = """\
An AI agent failed the test cases recorded below. Find the cause in the instructions that it was given, and propose \
the smallest change to them that would make it succeed."""

_METHOD = """\
Change only the targets listed above, and leave the front matter of a SKILL.md as it is. The tests stay as they are.

Teach the general rule that the agent missed, so that it also succeeds on tasks that you have not seen. A change that \
spells out one case's answer or prompt is rejected. Other cases pass now, and must go on passing. Say what to do \
("do X"); say what to avoid only where there is no positive way to put it.

End your answer with one JSON object of this form:

{"diagnosis": "the cause, in a few sentences", "edits": [{"target": NAME, "old": "...", "new": "..."}]}

"old" is a passage that stands exactly once in the target, and "new" replaces it. With "old": "", "new" is added at \
the end. If no change to the targets can help, as when a test is wrong, say so in the diagnosis and give no edits."""


def fix_prompt(targets: Mapping[str, Target], failures: Sequence[tuple[Case, Trial]]) -> list[str | Data]:
    parts: list[str | Data] = [_TASK, "# Targets\n\nEach has its name on the first line, and its text after that."]
    parts += (Data(f"{name}\n{target.text}") for name, target in targets.items())
    parts.append("# Failed trials")
    parts += (Data("\n".join(_transcript(case, trial))) for case, trial in failures)
    return [*parts, "# How to answer", _METHOD]


def _transcript(case: Case, trial: Trial) -> Iterator[str]:
    yield f"Case: {case.id}\nModel: {trial.model}"
    if trial.skills and trial.activated is not None:
        yield f"The skill was {'opened' if trial.activated else 'never opened'}."
    room = ROOM_FOR_ONE // (4 * len(case.turns))
    for turn, reply in zip(case.turns, trial.replies, strict=False):
        yield f"User: {shorten(turn.prompt, room)}"
        if reply.tool_calls:
            yield "Tool calls:\n" + shorten("\n".join(format_call(call, 600) for call in reply.tool_calls), room)
        yield f"Agent: {shorten(reply.text, room)}"
        if reply.stop_reason != "finished":
            yield f"The agent stopped early: {reply.stop_reason}."
    failed = (verdict for verdict in trial.verdicts if verdict.status is Status.FAIL)
    checks = (f"Failed check: {v.text}. Found: {shorten(f'{v.evidence} {v.reason}'.strip(), 500)}" for v in failed)
    yield shorten("\n".join(checks), ROOM_FOR_ONE // 4)
