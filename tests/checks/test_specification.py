"""`check(strict=True)` beside the specification's own validator."""

import json
import tempfile
from pathlib import Path

import pytest
import skills_ref
from hypothesis import given, settings
from hypothesis import strategies as st

from skilleval import check


def verdicts(text, folder="demo", file="SKILL.md"):
    """Whether we accept the skill, and whether skills-ref does."""
    with tempfile.TemporaryDirectory() as scratch:
        skill = Path(scratch, folder)
        skill.mkdir()
        (skill / file).write_bytes(text.encode() if isinstance(text, str) else text)
        return all(found.severity != "error" for found in check(skill, strict=True)), not skills_ref.validate(skill)


def front(more="", name="demo", description="Greets."):
    return f"---\nname: {name}\ndescription: {description}\n{more}\n---\nGreet.\n"


@pytest.mark.parametrize(
    ("name", "valid"),
    [
        *((name, True) for name in ("a", "a-1-b", "123", "1e3", "no", "a" * 64, "café", "cafe\u0301", "技能", "навык")),
        *((name, False) for name in ("a" * 65, "Demo", "-a", "a-", "a--b", "a_b", "a b", "a.b", "a:b", "Навык")),
    ],
)
def test_both_agree_on_a_name(name, valid):
    assert verdicts(front(name=name), name) == (valid, valid)


@pytest.mark.parametrize(
    ("text", "valid"),
    [
        (front(description="é" * 1024), True),
        (front(description="x" * 1025), False),
        (front(description=">-\n  " + "x" * 1024), True),
        (front(description=">\n  " + "x" * 1024), False),
        (front(description=""), False),
        (front(description="' '"), False),
        (front(description="Use when: asked"), False),
        (front(description="[Beta]"), False),
        (front(description="\n  - a"), False),
        (front(description="Fixes #12 in <b>"), True),
        (front(name="other"), False),
        (front(name=""), False),
        (front("compatibility: " + "x" * 500), True),
        (front("compatibility: " + "x" * 501), False),
        (front("compatibility:\n  os: linux"), False),
        (front("compatibility:"), True),
        (front("license: MIT\nallowed-tools: Read Bash(git:*)\nmetadata:\n  version: 1.0"), True),
        (front("metadata:\n  tags:\n    - a\nallowed-tools:\n  - Read"), True),
        (front("version: 1"), False),
        (front("user-invocable: false"), False),
        (front("name: demo"), False),
        (front().replace("\n", "\r\n"), True),
        (front() + "[a](no.md)\n" * 600, True),
        ("\n" + front(), False),
        ("---\nname: demo\n---\n", False),
        ("---\ndescription: Greets.\n---\n", False),
        ("---\nname: demo\ndescription: Greets.\n", False),
        ("---\n---\n", False),
        ("# Greet\n", False),
        ("", False),
    ],
    ids=lambda value: repr(value)[:70],
)
def test_both_agree_on_a_file(text, valid):
    assert verdicts(text) == (valid, valid)


@pytest.mark.parametrize(("file", "valid"), [("skill.md", True), ("Skill.md", False), ("README.md", False)])
def test_both_agree_on_the_files_name(file, valid):
    assert verdicts(front(), file=file) == (valid, valid)


@pytest.mark.parametrize(
    ("text", "valid"),
    [
        (front("allowed-tools: [Read, Grep]"), True),
        (front("metadata: {version: '1'}"), True),
        (front("license: &terms MIT\ncompatibility: *terms"), True),
        (front(description='"Splits at --- lines"'), True),
        ("\ufeff" + front(), True),
        (front(description="a --- " + "x" * 1024), False),
        (front("author: me", description="a --- b"), False),
        (front(description="null"), False),
        ("---name: demo\ndescription: Greets.---", False),
    ],
    ids=lambda value: repr(value)[:70],
)
def test_where_skills_ref_is_wrong(text, valid):
    assert verdicts(text) == (valid, not valid)


@pytest.mark.parametrize(("encoding", "errors"), [("utf-16", []), ("cp1252", ["encoding"])])
def test_skills_ref_crashes_on_another_encoding(write, encoding, errors):
    folder = write({"demo/SKILL.md": front(description="Café").encode(encoding)}) / "demo"
    assert [found.rule for found in check(folder, strict=True) if found.severity == "error"] == errors
    with pytest.raises(UnicodeDecodeError):
        skills_ref.validate(folder)


def mostly(valid, anything):
    return st.integers(0, 4).flatmap(lambda number: valid if number else anything)


def written(text):
    """Text as a YAML value, in each of the usual styles."""
    styles = ["{}".format, lambda text: json.dumps(text, ensure_ascii=False), ">-\n  {}".format, "|\n  {}".format]
    return st.builds(lambda style, text: style(text), st.sampled_from(styles), text)


def prose(limit):
    near_the_limit = st.integers(limit - 2, limit + 2).map("é".__mul__)
    return written(mostly(st.text("ab é#", min_size=1), near_the_limit | st.text("ab :#'\"@,")))


NAMES = mostly(
    st.from_regex(r"[a-c1é]{1,4}(-[a-c1]{1,3})?", fullmatch=True),
    st.text("aB1-_ éÉ技ﬁ", min_size=1, max_size=5) | st.integers(63, 66).map("a".__mul__),
).filter(lambda name: "---" not in name)


@settings(max_examples=200)
@given(st.data())
def test_both_agree_on_generated_skills(data):
    folder = data.draw(NAMES)
    fields = {"name": written(mostly(st.just(folder), NAMES)), "description": prose(1024)}
    optional = {"compatibility": prose(500), "license": prose(9), "metadata": st.just("\n  a: b"), "model": prose(9)}
    for key in data.draw(st.sets(st.sampled_from(sorted(optional)), max_size=2).map(sorted)):
        fields[key] = optional[key]
    lines = data.draw(st.permutations([f"{key}: {data.draw(value)}\n" for key, value in fields.items()]))
    ours, theirs = verdicts(f"---\n{''.join(lines)}---\nGreet.\n", folder)
    assert ours == theirs
