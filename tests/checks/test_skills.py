import pytest

from skilleval import check

FRONT = "---\nname: demo\ndescription: Greets.\n---\n"


@pytest.fixture
def found(write):
    def found(text, others=(), **options):
        root = write({"demo/SKILL.md": text, **dict.fromkeys(others, "")})
        return [(each.rule, each.line, each.severity) for each in check(root / "demo", **options)]

    return found


@pytest.mark.parametrize(
    ("front", "rule", "line", "plain", "strict"),
    [
        ("description: Greets.", "name-missing", 2, "warning", "error"),
        ("description: Greets.\nname: other", "name-differs", 3, "warning", "error"),
        ("name: demo", "description-missing", 2, "error", "error"),
        ("name: demo\ndescription: ' '", "description-missing", 3, "error", "error"),
        ("name: demo\ndescription: #1 at greeting", "description-missing", 3, "error", "error"),
        (f"name: demo\ndescription: {'x' * 1025}", "description-too-long", 3, "warning", "error"),
        ("name: demo\ndescription: Fixes issue #12 fast", "description-cut", 3, "warning", "warning"),
        ("name: demo\ndescription: Fixes\n  issue #12\n  # a note", "description-cut", 3, "warning", "warning"),
        ("name: demo\ndescription: Use when: asked", "front-matter-unquoted", 3, "warning", "error"),
        (f"name: demo\ndescription: x\ncompatibility: {'x' * 501}", "compatibility-too-long", 4, "warning", "error"),
        ("name: demo\ndescription: x\ncompatibility:\n  - git", "compatibility-format", 4, "warning", "error"),
        ("name: demo\ndescription: x\nauthor: me\ntags: a", "unknown-keys", 4, "warning", "error"),
        ("name: demo\ndescription: x\ndescription: y", "repeated-key", 4, "error", "error"),
        ("- name\n- description", "unreadable-file", 2, "error", "error"),
    ],
)
def test_each_fault_of_the_front_matter_is_found_once_on_its_line(found, front, rule, line, plain, strict):
    assert found(f"---\n{front}\n---\nGreet.\n") == [(rule, line, plain)]
    assert found(f"---\n{front}\n---\nGreet.\n", strict=True) == [(rule, line, strict)]


@pytest.mark.parametrize(
    "description", ['"Fixes issue #12"', "Writes C# and F#", ">\n  Fixes issue #12", "'Greets' # a note", "x\n# a note"]
)
def test_a_hash_that_cuts_nothing_is_no_finding(found, description):
    assert found(f"---\nname: demo\ndescription: {description}\n---\n") == []


def test_a_key_that_an_agent_reads_counts_only_when_strict(found):
    text = "---\nname: demo\ndescription: Greets.\nargument-hint: [name]\n---\n"
    assert found(text) == []
    assert found(text, strict=True) == [("unknown-keys", 4, "error")]


def test_the_hint_names_the_key_and_the_name_that_were_meant(write):
    root = write({"My_Skill/SKILL.md": "---\nname: My_Skill\ndescription: x\nallowed_tools: Read\n---\n"})
    name, key = check(root)
    assert 'Write "my-skill"' in name.message
    assert 'Write "allowed-tools"' in key.message


def test_no_front_matter_is_one_error(found):
    assert found("# Greet\n") == [("front-matter-missing", 1, "error")]


def test_lines_count_from_the_start_of_the_file_when_the_front_matter_is_late(found):
    text = "\n\n---\nname: other\ndescription: x\n---\n"
    assert found(text) == [("front-matter-late", 1, "warning"), ("name-differs", 4, "warning")]


def test_a_body_may_have_500_lines(found):
    assert found(FRONT + "\n" + "Greet.\n" * 500 + "\n") == []
    assert found(FRONT + "Greet.\n" * 501, strict=True) == [("body-too-long", 5, "warning")]


@pytest.mark.parametrize(
    "link",
    ["[a](no.md)", "![a](img/no.png 'A')", "[a](<no file.md>)", "[`a`](./no.md#top)", "[a]: no.md", "[a](no(1).md)"],
)
def test_a_link_to_nothing_is_found_once(found, link):
    assert found(f"{FRONT}```\ncode\n```\n{link}\n{link}\n") == [("broken-link", 8, "warning")]


@pytest.mark.parametrize(
    "text",
    [
        "[a](docs/a%20b.md#top) [b](<docs/a b.md>) [c](docs/) [d](#top)",
        "[a](https://example.com/a.md) [b](mailto:a@example.com) [c](/etc/none.md)",
        "[title](url) [a]({baseDir}/a.md) [b]($DIR/a.md) [c](path/to/a.md)",
        "Write `[a](no.md)` <!-- [b](no.md) -->",
        "````md\n```\n[a](no.md)\n```\n[b](no.md)\n````",
        "- ~~~\n  [a](no.md)\n  ~~~",
    ],
)
def test_links_that_resolve_and_those_that_only_show_a_format_are_no_finding(found, text):
    assert found(f"{FRONT}{text}\n", ["demo/docs/a b.md"]) == []


def test_the_body_is_checked_though_the_front_matter_is_broken(found):
    assert [rule for rule, *_ in found("---\n- a\n---\n[a](no.md)\n")] == ["unreadable-file", "broken-link"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_gives_the_same_findings(found, encoding):
    text = "---\nname: other\ndescription: Fixes #1\n---\n[a](no.md)\n"
    assert found(text.replace("\n", "\r\n").encode(encoding)) == found(text) != []


def test_an_authors_text_cannot_break_the_line_of_a_finding(write):
    findings = check(write({"demo/SKILL.md": '---\nname: "a\\nb\\e[2J"\ndescription: x\n---\n'}))
    assert len(findings) == 2
    assert all(str(each).isprintable() for each in findings)
