import json
import shutil
import subprocess

import pytest

from skilleval import SkillEvalError
from skilleval.assertions import NotRegex, Regex

PATTERNS = [
    *(
        r"^b$",
        r"a$",
        r"a.b",
        r"\bcaf\b",
        r"\Bé",
        r"^\w+$",
        r"[\w]+",
        r"[^\W_]+",
        r"[\W]",
        r"\W",
        r"\d+",
        r"[\D]",
        r"\s",
    ),
    *(r"a[^]b", r"a[]", r"[[a]", r"a{,2}", r"a{e<=1}", r"a{2}", r"\Aa", r"\e", r"\u00e9", r"\x61", r"\cJ", r"\/", "É"),
    *(r"(?<x>a)\k<x>", r"(a)\1", r"(?<!a+)b", r"^(?![\s\S]*b)", r"[a\]]", r"[$^]", r"[a^]", r"a|b", r"[\b]", r"[\w-]+"),
]
UNICODE = [r"\p{L}+", r"\u{1F600}", r"\ud83d\ude00", r"[^\p{Lu}]"]
TEXTS = ["a\nb", "a\n", "café", "aab ab", "٣ 3", "a{,2} a{e<=1}", "Aa/e [", "a\u00a0]^", "k-s_I"]
COUNT = """
const cases = JSON.parse(require("fs").readFileSync(0, "utf8"));
console.log(JSON.stringify(cases.map(([p, f, t]) => [...t.matchAll(new RegExp(p, f + "g"))].length)));
"""


def test_patterns_match_as_often_as_in_node(make_outcome, require_program):
    if not shutil.which("node"):
        require_program("node is not installed")
    cases = [(pattern, flags, text) for pattern in PATTERNS for flags in ("", "i", "m", "s", "y") for text in TEXTS]
    cases += [(pattern, "u", text) for pattern in UNICODE for text in (*TEXTS, "😀")]
    node = subprocess.run(["node", "-e", COUNT], input=json.dumps(cases), capture_output=True, text=True, check=True)
    outcomes = {text: make_outcome(text) for text in (*TEXTS, "😀")}
    differences = [
        (pattern, flags, text, count)
        for (pattern, flags, text), count in zip(cases, json.loads(node.stdout), strict=True)
        if Regex(pattern, js_flags=flags, count=count).check(outcomes[text]).status != "pass"
    ]
    assert differences == []


def test_anchors_take_whole_lines_only_with_the_flag(make_outcome):
    assert [Regex("^b", js_flags=flags).check(make_outcome("a\nb")).status for flags in ("", "m")] == ["fail", "pass"]


def test_a_slow_pattern_is_an_error(make_outcome):
    assert NotRegex(r"^(a|aa)+$", js_flags="").check(make_outcome("a" * 200 + "!")).status == "error"


@pytest.mark.parametrize(("pattern", "flags"), [("(", ""), ("a", "x"), ("[a", ""), ("(a{1000}){1000}", ""), ("\\", "")])
def test_a_bad_pattern_or_flag_is_refused(pattern, flags):
    with pytest.raises(SkillEvalError):
        Regex(pattern, js_flags=flags)
