import pytest

from skilleval import Reply, Skill, ToolCall
from skilleval.core.activation import activated

SKILL = Skill("csv", "Reads CSV.", "/source/csv")
FILE = ".claude/skills/csv/SKILL.md"


def opened(*calls):
    return activated([Reply("", tool_calls=calls)], [SKILL])


def shell(command, **result):
    return ToolCall("Bash", {"command": command}, **result)


@pytest.mark.parametrize(
    ("name", "hit"), [("csv", True), ("/csv", True), ("data:csv", True), ("csv-tools", False), ("csv:pdf", False)]
)
def test_the_skill_tool_must_name_exactly_this_skill(name, hit):
    assert opened(ToolCall("Glob"), ToolCall("Skill", {"skill": "other"}), ToolCall("Skill", {"skill": name})) is hit


@pytest.mark.parametrize(
    ("path", "hit"),
    [(f"/w/{FILE}", True), ("csv/x/../SKILL.md", True), ("skills/my-csv/SKILL.md", False), ("csv/notes.md", False)],
)
def test_the_file_tool_must_read_its_skill_file(path, hit):
    assert opened(ToolCall("Read", {"file_path": path})) is hit


@pytest.mark.parametrize(
    "command",
    [
        f"cat {FILE}",
        f"ls && /bin/sed -n '1,200p' \"{FILE}\" 2>&1 | head",
        f"bash -lc 'cat {FILE}'",
        f"bash -l -c 'cat {FILE}'",
        "cd .claude/skills/csv; cat SKILL.md",
        "cd .claude/skills/csv && sh -c 'cat *.md'",
        f"# Let's see what it says\ncat {FILE}",
        f"cat > a.txt <<'END'\nIt's here\nEND\ncat {FILE}",
        f"if [ -f {FILE} ]; then cat {FILE}; fi",
        f"LC_ALL=C cat < {FILE}",
        f"echo '# one'; cat {FILE}",
        "cat .claude/skills/*/SKILL.md",
    ],
)
def test_a_read_by_the_shell_is_a_hit(command):
    assert opened(shell(command)) is True


@pytest.mark.parametrize(
    "command",
    [
        f"ls -l {FILE}",
        f"echo 'cat {FILE}'",
        f"echo {FILE} | cat",
        f"cat a.md > {FILE}",
        f"sed -i s/a/b/ {FILE}",
        f"cat a.md # not {FILE}",
        f"cat > notes.md <<END\ncat {FILE}\nEND",
        "find . -name SKILL.md",
        "cat .claude/skills/pdf/SKILL.md",
        "ls .claude/skills; cat */*",
        "SKILL=1",
        "cat 'skill",
    ],
)
def test_listing_or_mentioning_is_none(command):
    assert opened(shell(command)) is False


def test_a_failed_call_counts_only_if_it_printed_the_skill():
    assert opened(ToolCall("Skill", {"skill": "csv"}, failed=True)) is False
    assert opened(shell(f"cat {FILE}", failed=True, output="No such file")) is False
    assert opened(shell(f"cat {FILE}; ls gone", failed=True, output="---\nname: csv\n")) is True


def test_it_is_unknown_where_calls_cannot_be_seen():
    assert activated([Reply("I used csv.")], [SKILL]) is None
    assert activated([], [SKILL]) is None
    assert activated([Reply("", preloaded="csv")], [SKILL]) is True
