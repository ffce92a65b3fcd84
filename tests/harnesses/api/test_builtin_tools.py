"""ApiAgent's tools, as a model uses and misuses them."""

import os
import shutil

import pytest

from skilleval import Request, Workspace
from skilleval.harnesses import ApiAgent
from skilleval.testing import Call

SKILL = ".claude/skills/greeter"


@pytest.fixture
def workspace(make_skill):
    with Workspace(make_skill(files={"notes/words.md": "Bonjour\n"})) as workspace:
        (workspace.path / "src").mkdir()
        for name, data in {"a.txt": b"one\ntwo\nTwo\nfour\n", "src/b.py": b"two = 2\r\nx = 3\r\n"}.items():
            (workspace.path / name).write_bytes(data)
        yield workspace


@pytest.fixture
def use(serve, workspace):
    """Have the model make one call, and return it with its result."""

    def use(tool, rules=None, env=None, **arguments):
        model = serve([Call(tool, arguments), "done"])
        agent = ApiAgent("claude-sonnet-4-6", base_url=model.url, allowed_tools=rules, env=env, timeout=30)
        [call] = agent.run(Request("Go"), workspace).tool_calls
        assert model.requests[1].calls == (call,)
        return call

    return use


@pytest.mark.parametrize(
    ("tool", "arguments", "output"),
    [
        ("Read", {"file_path": "src/b.py"}, "1\ttwo = 2\n2\tx = 3"),
        (
            "Read",
            {"file_path": "a.txt", "offset": 2, "limit": 1},
            "2\ttwo\n[The file has 4 lines. Read on with offset 3.]",
        ),
        ("Glob", {"pattern": "*.{txt,py}"}, "a.txt"),
        ("Glob", {"pattern": "**/[ab].*"}, "a.txt\nsrc/b.py"),
        ("Glob", {"pattern": "src/?.py"}, "src/b.py"),
        ("Glob", {"pattern": "*.rs"}, "No files found."),
        ("Glob", {"pattern": "**/*.md", "path": SKILL}, f"{SKILL}/SKILL.md\n{SKILL}/notes/words.md"),
        ("Grep", {"pattern": "^two"}, "a.txt\nsrc/b.py"),
        ("Grep", {"pattern": "two", "-i": True, "glob": "*.txt", "output_mode": "count"}, "a.txt:2"),
        (
            "Grep",
            {"pattern": "2$", "path": "src/b.py", "output_mode": "content", "-A": 5},
            "src/b.py:1:two = 2\nsrc/b.py-2-x = 3",
        ),
        ("Grep", {"pattern": "two", "head_limit": 1}, "a.txt\n[There are more. Narrow the search.]"),
        ("Grep", {"pattern": "Bonjour", "path": SKILL}, f"{SKILL}/notes/words.md"),
        ("Bash", {"command": f"cat {SKILL}/notes/words.md; echo $MOOD >&2", "env": {"MOOD": "fine"}}, "Bonjour\nfine"),
    ],
)
def test_a_valid_call_gives_its_output(use, tool, arguments, output):
    call = use(tool, **arguments)
    assert (call.output, call.failed) == (output, False)


@pytest.mark.parametrize(
    ("tool", "arguments", "message"),
    [
        ("WebFetch", {}, "not available"),
        ("Skill", {"skill": "greeting"}, "There is: greeter"),
        ("Read", {}, 'needs "file_path"'),
        ("Read", {"file_path": "a.txt", "limit": "2"}, 'needs "limit"'),
        ("Read", {"file_path": "none"}, "there is no none"),
        ("Read", {"file_path": "src"}, "a folder"),
        ("Read", {"file_path": "a\0"}, "NUL"),
        ("Write", {"file_path": "a.txt/b", "content": ""}, "Write failed"),
        ("Write", {"file_path": "n" * 300, "content": ""}, "too long"),
        ("Write", {"file_path": "../beside", "content": ""}, "outside the working directory"),
        ("Bash", {"command": "kill -9 $PPID; sleep 600"}, "ended its shell"),
        ("Edit", {"file_path": "a.txt", "old_string": "wo", "new_string": ""}, "2 times"),
        ("Edit", {"file_path": "a.txt", "old_string": "", "new_string": "x"}, "is not in"),
        ("Grep", {"pattern": "("}, "does not compile"),
        ("Grep", {"pattern": "a", "path": "none"}, "there is no none"),
        ("Glob", {"pattern": "{a"}, "does not compile"),
        ("Bash", {"command": "echo why; exit 3"}, "Exit code 3\nwhy"),
        ("Bash", {"command": "sleep 600", "timeout": 100}, "ended after"),
        ("Bash", {"command": "#" * 200_000}, "100 kB"),
    ],
)
def test_a_mistake_is_a_failed_call_that_says_why(use, tool, arguments, message):
    call = use(tool, **arguments)
    assert call.failed
    assert message in call.output


def test_files_are_written_and_edited_byte_for_byte(use, workspace):
    use("Write", file_path=str(workspace.path / "new/日本.txt"), content="é\r\né")
    use("Edit", file_path="new/日本.txt", old_string="é", new_string="e", replace_all=True)
    use("Edit", file_path="src/b.py", old_string="2\nx", new_string="2\ny = 1\nx")
    assert (workspace.path / "new/日本.txt").read_bytes() == b"e\r\ne"
    assert (workspace.path / "src/b.py").read_bytes() == b"two = 2\r\ny = 1\r\nx = 3\r\n"


@pytest.mark.parametrize("way", ["absolute", "dots", "link", "skill's link"])
def test_no_file_tool_leaves_the_workspace(use, workspace, tmp_path, way):
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "answer.txt").write_text("forty-two")
    (workspace.path / "link").symlink_to(outside)
    (workspace.path / "link.txt").symlink_to(outside / "answer.txt")
    link = workspace.link_skills(".claude/skills") / "greeter"
    shutil.rmtree(link)
    link.symlink_to(outside)
    folder = {"absolute": outside, "dots": os.path.relpath(outside, workspace.path), "link": "link"}.get(way, SKILL)
    calls = [
        use("Read", file_path=f"{folder}/answer.txt"),
        use("Write", file_path=f"{folder}/new.txt", content="x"),
        use("Edit", file_path=f"{folder}/answer.txt", old_string="two", new_string="one"),
        use("Glob", pattern=f"{folder}/*"),
        use("Grep", pattern="forty", path=str(folder)),
    ]
    assert all(call.failed and "outside the working directory" in call.output for call in calls)
    assert use("Grep", pattern="forty").output == "No matches found."
    assert [(file.name, file.read_text()) for file in outside.iterdir()] == [("answer.txt", "forty-two")]


def test_pipes_and_huge_or_binary_files_are_not_read(use, workspace):
    os.mkfifo(workspace.path / "pipe")
    (workspace.path / "image").write_bytes(b"\x89PNG two\0" + bytes(range(256)))
    (workspace.path / "huge").write_text("two")
    os.truncate(workspace.path / "huge", 2**32)
    for name, message in {"pipe": "a pipe", "huge": "20 MB", "image": "not text"}.items():
        assert message in use("Read", file_path=name).output
    assert use("Write", file_path="pipe", content="x").failed
    assert use("Grep", pattern="two").output == "a.txt\nsrc/b.py"


def test_long_output_is_capped_and_says_so(use):
    assert "left out" in (
        shown := use("Bash", command="seq 100000 | sed 's/$/ and twenty more letters/' | tee n").output
    )
    assert "Read on with offset" in (read := use("Read", file_path="n").output)
    assert max(len(shown), len(read)) < 30_100


def test_what_a_command_leaves_running_lasts_for_the_turn_and_no_longer(serve, sandbox):
    commands = [
        "(while :; do echo x >>ticks; sleep 0.01; done) & echo $! >pid",
        "trap 'kill 0' EXIT; echo 'é' \"it's\"; cat",
        "kill -0 $(cat pid) && echo alive",
    ]
    model = serve([*(Call("Bash", {"command": command}) for command in commands), "Done."])
    with Workspace(sandbox=sandbox) as workspace:
        reply = ApiAgent("claude-sonnet-4-6", base_url=model.url, api_key="dummy").run(Request("Go."), workspace)
        ticks = workspace.read_text("ticks")
        workspace.run(["sleep", "0.1"])
        assert workspace.read_text("ticks") == ticks
    assert (reply.tool_calls[1].output.endswith("é it's"), reply.tool_calls[2].output) == (True, "alive")


def test_a_skill_may_keep_state_in_the_home_folder(use, workspace):
    use("Write", file_path="~/.config/greeter/state", content="kept")
    assert use("Bash", command="cat ~/.config/greeter/state").output == "kept"


def test_a_command_does_not_see_the_key(use, monkeypatch):
    monkeypatch.setenv("ANTHROPIC_API_KEY", "made-up-key-for-tests")
    output = use("Bash", command="env").output
    assert "PATH=" in output
    assert "made-up" not in output


@pytest.mark.parametrize(
    ("rule", "command", "allowed"),
    [
        ("Bash(echo *)", "echo", True),
        ("Bash(echo:*)", "echo a && echo 'b; `c`' 2>&1 # it's fine", True),
        ("Bash(echo *)", "echo \"$(cat <<'EOF'\nIt's `done`\nEOF\n)\"", True),
        ("Bash(cat *)", "cat <<EOF\ntouch no\nEOF", True),
        ("Bash(echo 'a b')", 'echo "a b"', True),
        ("Bash(*)", "echo $(true)", True),
        ("Bash(echo a)", "echo a b", False),
        ("Bash(echo:*)", "echoes", False),
        ("Bash(echo *)", "echo a; touch no", False),
        ("Bash(echo *)", "echo a | touch no", False),
        ("Bash(echo *)", "echo # it's\ntouch no", False),
        ("Bash(echo *)", 'echo "$(touch no)"', False),
        ("Bash(echo *)", "echo `touch no`", False),
        ("Bash(echo *)", "echo <(touch no)", False),
        ("Bash(cat *)", "cat <<EOF\n$(touch no)\nEOF", False),
        ("Bash(cat *)", "cat <<EOF\nEOF\ntouch no", False),
        ("Read", "touch no", False),
    ],
)
def test_every_command_must_match_a_rule(use, workspace, rule, command, allowed):
    assert use("Bash", rule, command=command).failed != allowed
    assert not workspace.has("no")


def test_a_rule_can_limit_a_file_tool_to_some_paths(use, workspace):
    assert not use("Write", "Write(src/**)", file_path="src/new/c", content="").failed
    assert "Permission denied" in use("Write", "Write(src/**)", file_path="src/../c", content="").output
    assert not workspace.has("c")
