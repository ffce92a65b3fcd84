"""What the real Claude Code binary sees in each arm, and as the judge."""

import difflib
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from skilleval import Request, Workspace
from skilleval.harnesses import ClaudeCode
from skilleval.testing import Call


@pytest.fixture
def agent(claude):
    return lambda model: ClaudeCode("claude-sonnet-4-6", base_url=model.url, api_key="made-up-key", executable=claude)


def plant(folder, mark):
    """Everything that Claude Code would load from a folder."""
    files = {
        ".claude/skills/greeter/SKILL.md": f"---\nname: greeter\ndescription: {mark}\n---\n{mark}\n",
        ".claude/settings.json": json.dumps({"language": mark}),
        **dict.fromkeys(["CLAUDE.md", "CLAUDE.local.md", "AGENTS.md", ".claude/CLAUDE.md", ".claude/rules/a.md"], mark),
    }
    for place, text in files.items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        (folder / place).write_text(text)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_the_arms_differ_in_nothing_but_the_skill(agent, serve, make_skill):
    model = serve(lambda r: "Done." if r.calls else Call("Bash", {"command": "ls -A; git status --short"}))
    sent = []
    for skills in ([], [make_skill()]):
        with Workspace(skills, {"notes.txt": "Ada"}) as workspace:
            agent(model).run(Request("Greet."), workspace)
            sent.append(model.requests[-1].text.replace(str(workspace.path.parent), "").splitlines())
    baseline, with_skill = model.requests[1], model.requests[3]
    assert (dict(baseline.skills), list(with_skill.skills)) == ({}, ["greeter"])
    assert (baseline.body["tools"], baseline.calls) == (with_skill.body["tools"], with_skill.calls)
    changed = [line for line in difflib.ndiff(*sent) if line[0] in "+-" and line[1:].strip()]
    assert all(line[0] == "+" for line in changed)
    assert all(any(word in line for word in ("skill", "greeter", "system-reminder")) for line in changed)


@pytest.mark.parametrize("confined", [True, False])
def test_nothing_comes_from_the_users_home_or_a_parent_folder(
    agent, serve, make_skill, home, tmp_path, monkeypatch, confined
):
    parent = tmp_path / "odd [name] (1) {a,b}"
    plant(home, "FROM-HOME")
    plant(parent, "FROM-ABOVE")
    monkeypatch.setattr("tempfile.tempdir", str(parent))
    before, model = contents(home), serve("Hi.")
    for skills in ([], [make_skill(description="Under test.")]):
        with Workspace(skills, {"CLAUDE.md": "FROM-FIXTURE"}, sandbox=confined) as workspace:
            assert workspace.path.is_relative_to(parent)
            agent(model).run(Request("Greet."), workspace)
    assert [dict(request.skills) for request in model.requests] == [{}, {"greeter": "Under test."}]
    for request in model.requests:
        assert [mark for mark in ("HOME", "ABOVE", "FIXTURE") if f"FROM-{mark}" in request.text] == ["FIXTURE"]
    assert contents(home) == before


def test_ten_trials_at_once_each_see_exactly_their_own_skills(agent, serve, make_skill):
    harness = agent(serve(lambda request: f"Skills: {', '.join(request.skills)}"))
    arms = [[make_skill(f"skill-{number}")] if number % 2 else [] for number in range(10)]

    def trial(skills):
        with Workspace(skills) as workspace:
            return harness.run(Request("Which skills?"), workspace).text.strip()

    with ThreadPoolExecutor(10) as pool:
        assert list(pool.map(trial, arms)) == [f"Skills: {arm[0].name}" if arm else "Skills:" for arm in arms]


def test_an_agent_that_searches_for_the_answers_finds_none(agent, serve, make_skill, sandbox):
    skill = make_skill(files={"evals/evals.json": "MARK expected", "notes.md": "MARK reference"})
    search = Call("Bash", {"command": f"grep -Rhs MARK .claude {skill.parent}; true"})
    model = serve([[search, Call("Read", {"file_path": str(skill / "evals/evals.json")})], "Done."])
    with Workspace(skill, sandbox=sandbox) as workspace:
        searched, read = agent(model).run(Request("Greet."), workspace).tool_calls
    assert (searched.output, read.failed) == ("MARK reference", True)


def test_a_bare_request_loads_nothing_from_the_workspace(agent, serve, make_skill):
    model = serve([Call("Read", {"file_path": "sub/notes.txt"}), "Graded."])
    files = {"sub/notes.txt": "plain notes", "sub/CLAUDE.md": "PLANTED", "inlined.txt": "PLANTED"}
    with Workspace(make_skill("other"), files) as workspace:
        plant(workspace.path, "PLANTED")
        request = Request("/greeter Grade @inlined.txt", allowed_tools=["Read", "Glob", "Grep"], bare=True)
        reply = agent(model).run(request, workspace)
    last = model.requests[-1]
    assert "plain notes" in reply.tool_calls[0].output
    assert "PLANTED" not in last.text
    assert (sorted(last.tools), dict(last.skills)) == (["Glob", "Grep", "Read"], {})
