import os

import pytest

from skilleval import LoadError, load_suite

CASE = '[{"prompt": "Sum", "assertions": ["A"]}]'


def nested(levels, quote):
    """A suite that is `levels` deep. Without quotes around its keys it is YAML."""
    extra = "[" * (levels - 1) + "]" * (levels - 1)
    return f'{{"evals": {CASE}, "x": {extra}}}' if quote else f"evals: {CASE}\nx: {extra}"


def aliases(leaf, levels):
    return f"a0: &a0 {leaf}\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(levels))


@pytest.mark.parametrize("quote", [True, False], ids=["json", "yaml"])
def test_a_hundred_levels_load(tmp_path, quote):
    (tmp_path / "evals.json").write_text(nested(100, quote))
    assert len(load_suite(tmp_path / "evals.json").cases) == 1


@pytest.mark.parametrize(
    ("text", "says"),
    [
        pytest.param(lambda: nested(101, True), "100 levels", id="json depth"),
        pytest.param(lambda: nested(101, False), "100 levels", id="yaml depth"),
        pytest.param(lambda: nested(200_000, True), "100 levels", id="json beyond the stack"),
        pytest.param(lambda: nested(200_000, False), "100 levels", id="yaml beyond the stack"),
        pytest.param(
            lambda: "a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(101)),
            "100 levels",
            id="depth by aliases",
        ),
        pytest.param(lambda: "[" + '"",' * 1_000_000 + '""]', "1,000,000 values", id="json nodes"),
        pytest.param(lambda: aliases("x", 9), "1,000,000 values", id="nodes by aliases"),
        pytest.param(lambda: aliases("x" * 30_000, 3), "20 MB with its aliases", id="text by aliases"),
        pytest.param(lambda: "a: &a [*a]", "names no anchor", id="a cycle"),
        pytest.param(lambda: " " * (20 * 1024 * 1024 + 1), "larger than 20 MB", id="size"),
    ],
)
def test_a_file_beyond_a_limit_is_refused(tmp_path, text, says):
    (tmp_path / "evals.json").write_text(text())
    with pytest.raises(LoadError, match=says):
        load_suite(tmp_path / "evals.json")


def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "evals.json")
    with pytest.raises(LoadError, match="not a regular file"):
        load_suite(tmp_path / "evals.json")
