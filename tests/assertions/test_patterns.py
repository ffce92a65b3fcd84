import pytest

from skilleval import SkillEvalError
from skilleval.assertions import NotRegex, Regex


@pytest.mark.parametrize(
    ("pattern", "hit", "miss"),
    [
        (r"^fix(?!up)", "x\nfix: a", "x\nfixup"),
        (r"(?<=\$)\d+$", "$12\nx", "12"),
        (r"\b(\w+) \1\b", "the the", "the cat"),
        (r"end\Z", "the end", "end\nmore"),
        (r"caf\u00e9", "café", "cafe"),
        (r"^a{,2}$", "aa", "a{,2}"),
        (r"^[{,2}]$", ",", "0"),
        (r"^a{1001}$", "a" * 1001, "a" * 1000),
        (r"\Qa.b\E", "a.b", "axb"),
        (r"(?s)a.b", "a\nb", "ab"),
        (r"(^|\PL)café($|\PL)", "un café noir", "des cafés"),
        (r"^\w+$", "cafe", "café"),
    ],
)
def test_patterns_from_go_python_and_javascript_mean_what_they_say(make_outcome, pattern, hit, miss):
    assert [Regex(pattern).check(make_outcome(text)).status for text in (hit, miss)] == ["pass", "fail"]


def test_a_pattern_that_would_backtrack_for_ever_is_decided(make_outcome):
    assert Regex(r"^(a|aa)+$").check(make_outcome("a" * 50_000 + "!")).status == "fail"


def test_a_slow_pattern_with_lookaround_is_an_error_and_no_pass(make_outcome):
    verdict = NotRegex(r"^(?=a)(a|aa)+$").check(make_outcome("a" * 200 + "!"))
    assert verdict.status == "error"
    assert "without lookaround" in verdict.reason


@pytest.mark.parametrize(
    ("pattern", "message"),
    [("(open", "does not compile"), ("", "not empty"), (None, "is text"), (r"((a{999}){999}){999}", "smaller counts")],
)
def test_a_bad_pattern_is_refused_quietly_when_the_check_is_made(capfd, pattern, message):
    with pytest.raises(SkillEvalError, match=message):
        Regex(pattern)
    assert capfd.readouterr() == ("", "")
