import json

import pytest

from skilleval import Reply, ToolCall, Verdict, load_suite, run_trial
from skilleval.assertions.criterion import SCALES
from skilleval.harnesses import FunctionHarness


@pytest.fixture
def write(tmp_path):
    """Write skills and files under a folder, and return it. Data that is not text or bytes becomes JSON."""

    def write(*skills, files=(), git=False):
        root = tmp_path / "project"
        front = "---\nname: {}\ndescription: Does a job.\n---\nDo it.\n"
        everything = {f"{folder}/SKILL.md": front.format((root / folder).name) for folder in skills} | dict(files)
        for relative, content in everything.items():
            text = content if isinstance(content, str | bytes) else json.dumps(content, indent=1)
            (root / relative).parent.mkdir(parents=True, exist_ok=True)
            (root / relative).write_bytes(text if isinstance(text, bytes) else text.encode())
        if git:
            (root / ".git").mkdir(exist_ok=True)
        return root

    return write


@pytest.fixture
def load(write):
    """The suite of the skill "sums", given the content of its one eval file."""

    def load(content, name="evals.json", files=()):
        inside = {f"sums/{relative}": data for relative, data in {f"evals/{name}": content, **dict(files)}.items()}
        return load_suite(write("sums", files=inside) / "sums")

    return load


@pytest.fixture
def case(load):
    """The case with these keys, and a prompt."""
    return lambda **keys: load({"evals": [{"id": 1, "prompt": "Sum it.", **keys}]}).cases[0]


class Marks:
    """A judge that gives each criterion the mark of the first phrase in it, on the criterion's own scale."""

    def __init__(self, marks):
        self.marks = marks

    def grade(self, criteria, outcome):
        verdicts = []
        for criterion in criteria:
            scale = SCALES[criterion.scale]
            mark = next((mark for phrase, mark in self.marks.items() if phrase in criterion.text), scale.highest)
            verdicts.append(Verdict("pass" if scale.passes(mark) else "fail", score=scale.fraction(mark)))
        return verdicts


@pytest.fixture
def run():
    """One trial of a case by an agent that says `text` and makes `calls`, or by a function."""

    def run(case, text="Done.", calls=(), marks=None, skills=(), **reply):
        made = [ToolCall(call, {}) if isinstance(call, str) else ToolCall(*call) for call in calls]
        agent = text if callable(text) else lambda request, workspace: Reply(text, tool_calls=made, **reply)
        return run_trial(case, FunctionHarness(agent), judge=Marks(marks or {}), skills=skills)

    return run
