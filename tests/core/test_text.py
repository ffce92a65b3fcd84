import pytest

from skilleval import Reply, ToolCall, Verdict
from skilleval.core.secrets import redact, secrets_in
from skilleval.core.text import shorten
from tests.core.records import trial

KEY = "made-up-0123456789"


def test_a_reply_has_no_ansi_codes_and_unix_line_ends():
    assert Reply("\x1b[1;31m赤\x1b[0m\r\n\x1b]0;title\x07b\r\ud83d").text == "赤\nb\n\ufffd"


def test_shortening_keeps_both_ends_and_counts_the_rest():
    assert shorten("abcdefgh", 8) == "abcdefgh"
    assert shorten("abcdefgh", 4) == "ab [... 4 characters left out ...] gh"
    assert shorten("abcdefgh", 1).strip() == "[... 8 characters left out ...]"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ANTHROPIC_API_KEY", KEY),
        ("OPENAI_API_KEY_2", f"{KEY}\n"),
        ("GITHUB_PAT", KEY),
        ("DATABASE_URL", f"postgres://app:{KEY}@db/app"),
        ("ANTHROPIC_CUSTOM_HEADERS", f"X-Team: a\nAuthorization: Bearer {KEY}"),
    ],
)
def test_a_secret_is_found_in_the_environment(name, value):
    assert redact(f"it is {KEY}.", secrets_in({name: value})) == "it is [secret]."


def test_ordinary_settings_are_no_secrets():
    assert not secrets_in({"PWD": "/home/project", "KEYBOARD": "dvorak-left", "MAX_TOKENS": "10000000", "KEY": "none"})
    assert redact("text", [""]) == "text"


def test_a_trial_keeps_no_secret(monkeypatch):
    monkeypatch.setenv("ANTHROPIC_API_KEY", KEY)
    reply = Reply(KEY, tool_calls=[ToolCall("Bash", {"command": [KEY]}, output=KEY)], log=KEY)
    kept = trial("a", [Verdict("error", evidence=KEY, reason=KEY)], reply=reply)
    assert KEY not in repr((kept.replies, kept.replies[0].log, kept.verdicts, kept.error))
    assert kept.replies[0].text == "[secret]"
