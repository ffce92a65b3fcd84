from datetime import datetime, timedelta, timezone

from skilleval import Case, Results, Suite
from skilleval.assertions import Criterion
from skilleval.reports import write_run_folder
from tests.reports.samples import hostile, mixed, results, several, trial
from tests.reports.test_markdown import tokens

WHEN = datetime(2026, 3, 1, 12, 30, tzinfo=timezone(timedelta(hours=2)))


def files(folder):
    return {path.name: path.read_text(encoding="utf-8") for path in folder.iterdir()}


def test_each_case_has_a_file_that_starts_with_its_status(tmp_path):
    written = files(write_run_folder(mixed(), tmp_path))
    cases = ["ERROR_shaky.md", "FAIL_bad.md", "PASS_good.md", "SKIP_idle.md"]
    assert sorted(written) == [*cases, "summary.md", "tool-calls.jsonl"]
    for name in cases:
        assert written[name].startswith(f"# {name.partition('_')[0]}: ")
        assert f"]({name})" in written["summary.md"]
    for expected in ("Do it.", "Done.", "Read {", "FAIL: it works", "it did not", "## Baseline trial 1"):
        assert expected in written["FAIL_bad.md"]
    assert "1 of 4 graded" in written["ERROR_shaky.md"]


def test_a_second_run_in_the_same_second_gets_its_own_folder_with_the_same_bytes(tmp_path):
    first, second = (write_run_folder(mixed(), tmp_path, when=WHEN) for _ in range(2))
    assert (first.name, second.name) == ("2026-03-01T10-30-00Z", "2026-03-01T10-30-00Z-2")
    assert files(first) == files(second)


def test_no_name_leaves_the_folder_or_takes_another_cases_file(tmp_path):
    ids = ["../../up", "/abs", "a/b", "a-b", "A-B", "a-b_2", "..", "?", "日本語" * 200, "x\x00\n\\y"]
    folder = write_run_folder(results(*(trial(id, 1) for id in ids)) + several(), tmp_path / "runs")
    assert {path.parent for path in tmp_path.rglob("*") if path.is_file()} == {folder}
    assert len({name.lower() for name in files(folder)}) == len(ids) + 3 + 2


def test_a_reply_cannot_close_its_fence(tmp_path):
    def shape(found):
        [path] = write_run_folder(found, tmp_path).glob("FAIL_*")
        return [token.type for token in tokens(path.read_text(encoding="utf-8"))]

    assert shape(hostile()) == shape(hostile("plain"))


def test_a_score_from_one_to_five_is_shown_so(tmp_path):
    suite = Suite("s", [Case("a", "Do it.", [Criterion("It is kind", scale="1-5")])])
    [path] = write_run_folder(Results.from_trials(suite, [trial("a", 0.25, text="It is kind")]), tmp_path).glob("FAIL*")
    assert "Score 0.25 (2.0 of 5)" in path.read_text()
    assert "FAIL, 2 of 5: It is kind" in path.read_text()
