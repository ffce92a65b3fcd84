"""A script for `ScriptedModel` that plays both agent and judge for the example skill, so the examples need no key.

Like a real model it decides from what it is sent: it knows the house style only once it has opened the skill.
"""

import json
import re

from skilleval.testing import Call, ModelRequest

HEADINGS = {"!": "Before you upgrade", "feat": "Fresh", "fix": "Mended"}
TOPICS = re.compile(r"release notes|changelog|what is new|notes for", re.IGNORECASE)
# What the example's criteria ask for, as far as a pattern can tell.
CRITERIA = {
    "mention the CSV export": r"(?is)(?=.*by owner)(?=.*date filter).*?(export a report as CSV)",
    "Python 3.11 is listed before": r"(?s)Before you upgrade[^#]*(Python 3\.11)",
    "how many changes were left out": r"(left out \d+ changes?)",
}


def script(request: ModelRequest) -> str | Call:
    if '{"verdicts":' in request.prompt:
        return judge(request.prompt)
    done = {call.name: call for call in request.calls}
    if "release-notes" in request.skills and TOPICS.search(request.prompt) and "Skill" not in done:
        return Call("Skill", {"skill": "release-notes"})
    source, version = re.search(r"evals/files/\w+\.txt", request.prompt), re.search(r"\d+\.\d+\.\d+", request.prompt)
    if not (source and version):
        return "I am a scripted model, and have no answer to this."
    if "Read" not in done:
        return Call("Read", {"file_path": source[0]})
    changes = re.findall(r"#(\d+) (\w+)(!?): (.+)", done["Read"].output or "")
    knows_style = "# Larkspur <version>" in request.text
    if "Write" not in done:
        notes = house_notes(version[0], changes) if knows_style else plain_notes(version[0], changes)
        return Call("Write", {"file_path": "RELEASE_NOTES.md", "content": notes})
    left_out = sum((breaking or kind) not in HEADINGS for _, kind, breaking, _ in changes)
    return f"I wrote RELEASE_NOTES.md and left out {left_out} changes." if knows_style else "I wrote RELEASE_NOTES.md."


def house_notes(version: str, changes: list[tuple[str, str, str, str]]) -> str:
    parts = [f"# Larkspur {version}"]
    for wanted, heading in HEADINGS.items():
        own = [(number, text) for number, kind, breaking, text in changes if (breaking or kind) == wanted]
        if own:
            parts += f"## {heading}", "\n".join(f"- {text[0].upper()}{text[1:]}. [LK-{number}]" for number, text in own)
    return "\n\n".join([*parts, f"Upgrade: pip install larkspur=={version}\n"])


def plain_notes(version: str, changes: list[tuple[str, str, str, str]]) -> str:
    return f"# Larkspur {version}\n\n" + "".join(f"- {text} (#{number})\n" for number, _, _, text in changes)


def judge(prompt: str) -> str:
    evidence, _, criteria = prompt.rpartition("# Criteria")
    evidence = evidence.partition("# What the case's author expects")[0]
    verdicts = []
    for number, text in re.findall(r"^(\d+)\. (.+)", criteria, re.MULTILINE):
        pattern = next((pattern for words, pattern in CRITERIA.items() if words in text), None)
        found = pattern and re.search(pattern, evidence)
        reason = "It is there." if found else "It is not there." if pattern else "A script can't judge this."
        quote = found[1] if found else ""
        verdicts.append({"criterion": int(number), "reason": reason, "evidence": quote, "score": int(bool(found))})
    return json.dumps({"verdicts": verdicts})
