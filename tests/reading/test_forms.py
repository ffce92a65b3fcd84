import json

import pytest
import yaml

from skilleval import LoadError, load_suite

CASES = [
    {"id": 1, "prompt": "Café “menu”: 5 €\nsee http://a/b /* c */,]", "assertions": ["Sums"], "max_turns": 3},
    {"id": 2, "prompt": "Again", "assertions": [{"type": "regex", "pattern": r"^\d+$"}], "should_trigger": False},
]
JSON = json.dumps({"evals": CASES}, indent=2, ensure_ascii=False)
YAML = yaml.safe_dump({"evals": CASES}, allow_unicode=True)


@pytest.fixture
def read(tmp_path):
    def read(content, name="evals.yaml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_suite(tmp_path / name)

    return read


@pytest.mark.parametrize("text", [JSON, YAML], ids=["json", "yaml"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_and_line_end_gives_the_same_suite(read, text, line_end, encoding):
    suite = read(text.replace("\n", line_end).encode(encoding))
    assert suite == read(JSON)
    assert suite.cases[0].prompt == CASES[0]["prompt"]
    assert ("encoding" in [finding.rule for finding in suite.findings]) == (encoding == "cp1252")


@pytest.mark.parametrize(
    "text",
    [
        "// Sums\n" + JSON.replace('"id": 1,', '"id": 1, /* it\'s "one" */').replace("[\n", "[ // a list\n"),
        JSON.replace("\n  ]\n}", ",\n  ],\n}"),
        "\n".join(map(json.dumps, CASES)) + "\n\n",
        f"---\n# Sums\n{YAML}...\n",
    ],
    ids=["comments", "trailing commas", "lines", "yaml"],
)
def test_any_syntax_gives_the_same_suite_whatever_the_suffix(read, text):
    assert read(text, "evals.json") == read(JSON, "evals.json")


@pytest.mark.parametrize(
    "prompt",
    ["Сложи числа".encode("cp1251"), "计算总和".encode("gbk"), "表を合計".encode("cp932"), "é".encode() + b"\xff"],
)
def test_garbled_text_is_refused_before_a_run_is_paid_for(read, prompt):
    with pytest.raises(LoadError, match=r"evals.json:2: .* Save it as UTF-8"):
        read(b'[{"assertions": ["A"],\n"prompt": "' + prompt + b'"}]', "evals.json")


@pytest.mark.parametrize("scalar", ["no", "1.10", "010", "2026-01-02", "1e3", "12:30", "True", "0x1F"])
def test_a_yaml_scalar_stays_as_typed(read, scalar):
    [case] = read(f"evals:\n- id: {scalar}\n  prompt: {scalar}\n  assertions:\n  - {scalar}\n").cases
    assert (case.id, case.prompt, case.assertions[0].text) == (scalar,) * 3


def test_an_emoji_written_as_two_escapes_is_one_character(read):
    assert read('evals:\n- prompt: "\\ud83d\\ude00"\n  assertions: [A]\n').cases[0].prompt == "😀"


def test_anchors_and_merges_are_followed(read):
    cases = read("evals:\n- &a {id: 1, prompt: Sum, assertions: [A]}\n- {id: 2, <<: *a}\n").cases
    assert [(case.id, case.prompt) for case in cases] == [("1", "Sum"), ("2", "Sum")]


@pytest.mark.parametrize(
    "text",
    [
        '{"evals": [{"prompt": "Sum", "//": "a", "//": "b",\n"assertions": ["A"],\n"assertions": ["B"]}]}',
        "- prompt: Sum\n  assertions: [A]\n  assertions: [B]\n",
    ],
)
def test_a_repeated_key_is_a_finding_at_its_line(read, text):
    errors = [(found.rule, found.line) for found in read(text).findings if found.severity == "error"]
    assert errors == [("repeated-key", 3)]


@pytest.mark.parametrize(
    ("name", "text", "line", "says"),
    [
        ("evals.json", '{"evals":\n["\\d"]}', 2, "backslash twice"),
        ("evals.json", '{"evals": [\n<<<<<<< HEAD\n]}', 2, "merge conflict"),
        ("evals.json", '{"evals": []}\n]', 2, "More follows"),
        ("evals.json", " \n", None, "is empty"),
        ("evals.json", "```json\n[]\n```", 1, "code fence"),
        ("evals.yaml", "evals:\n- id:\xa01\n  prompt: a\n", 3, "Line 2 has a no-break space"),
        ("evals.yaml", "evals:\n- prompt: a: b\n", 2, "single quotes"),
        ("evals.yaml", "evals:\n- prompt: *bold*\n", 2, "quotes"),
        ("evals.yaml", "evals:\n- prompt: {{ x }}\n", 2, "in quotes"),
        ("evals.yaml", "evals: []\n---\nevals: []\n", 3, "several YAML documents"),
    ],
)
def test_broken_syntax_names_the_line_and_the_fix(read, name, text, line, says):
    with pytest.raises(LoadError, match=says) as raised:
        read(text, name)
    assert (raised.value.path.name, raised.value.line) == (name, line)
