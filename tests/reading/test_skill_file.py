import contextlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from skilleval import LoadError, load_skill, load_suite


@pytest.fixture
def folder(tmp_path):
    def write(content, name="SKILL.md"):
        (tmp_path / "sums").mkdir(exist_ok=True)
        (tmp_path / "sums" / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "sums"

    return write


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("Sums rows.", "Sums rows."),
        (">\n  Sums\n  rows.", "Sums rows."),
        ("|\n  Sums\n  rows.", "Sums\nrows."),
        ("Sums\n  rows.", "Sums rows."),
        ("Use when: it's a sum", "Use when: it's a sum"),
        ("Use when: sums\n  or means", "Use when: sums or means"),
        ("\n  Use when: sums,\n  or means", "Use when: sums, or means"),
        ("\n  Use when: sums", "Use when: sums"),
        ("[Beta]", "[Beta]"),
        ("@mentions sums", "@mentions sums"),
        ('"Sum" or "total"', '"Sum" or "total"'),
        ("no", "no"),
    ],
)
def test_a_description_is_read_as_meant(folder, written, meant):
    skill = load_skill(folder(f"---\nname: adder # short\ndescription: {written}\nmetadata:\n  v: 1\n---\nBody\n---\n"))
    assert (skill.name, skill.description) == ("adder", meant)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_is_the_same_skill(folder, encoding):
    path = folder("---\r\nname: sums\r\ndescription: Café\r\n---\r\n".encode(encoding), "skill.md")
    assert load_skill(path).description == "Café"
    assert load_skill(path / "skill.md") == load_skill(path)


@pytest.mark.parametrize(
    ("text", "rule", "severity", "line"),
    [
        ("# Sums\n", "front-matter-missing", "error", 1),
        ("---\nname: sums\ndescription: a: b\n---\n", "front-matter-unquoted", "warning", 3),
    ],
)
def test_what_was_read_leniently_is_a_finding_of_the_suite(folder, text, rule, severity, line):
    folder('[{"prompt": "Sum", "assertions": ["A"]}]', "evals.json")
    suite = load_suite(folder(text))
    assert suite.name == "sums"
    assert [(found.rule, found.severity, found.line) for found in suite.findings] == [(rule, severity, line)]


def test_a_folder_without_a_skill_says_so(tmp_path):
    with pytest.raises(LoadError, match=r"has no SKILL\.md"):
        load_skill(tmp_path)
    with pytest.raises(LoadError, match="does not exist"):
        load_skill(tmp_path / "gone")


@settings(suppress_health_check=list(HealthCheck))
@given(front=st.binary(max_size=40) | st.text("[]{}:,'\"\\&*!|>-# \na", max_size=30).map(str.encode))
def test_any_front_matter_gives_a_skill_or_a_load_error(folder, front):
    with contextlib.suppress(LoadError):
        assert load_skill(folder(b"---\nname: " + front + b"\n---\n")).name
