"""The reports that other tools read."""

import csv
import io
import json

import pytest
from attrs import evolve
from junitparser import JUnitXml

from skilleval import Reply, SkillEvalError, Verdict
from skilleval.reports import to_benchmark, to_json, to_jsonl, to_junit, to_markdown, to_tool_log, write_evaluation
from tests.reports.samples import HOSTILE, crash, hostile, mixed, results, several, trial


def junit(found):
    return JUnitXml.fromstring(to_junit(found).encode())


def test_junit_reads_back_with_each_status():
    report = junit(mixed())
    outcomes = {test.name: [type(result).__name__ for result in test.result] for suite in report for test in suite}
    assert outcomes == {
        "good": [],
        "bad": ["Failure"],
        "shaky": ["Error"],
        "idle": ["Skipped"],
        "k should trigger: found": [],
        "k should trigger: stolen": ["Failure"],
        "k should trigger: slow": ["Error"],
        "k should trigger: unseen": ["Skipped"],
        "no-name in the suite": ["Failure"],
        "sales on acme/small: later": ["Error"],
    }
    written = (report.tests, report.failures, report.errors, report.skipped)
    report.update_statistics()
    assert written == (report.tests, report.failures, report.errors, report.skipped) == (10, 3, 3, 2)


def test_junit_keeps_hostile_text_and_makes_duplicate_names_unique():
    test = next(iter(next(iter(junit(hostile())))))
    assert test.name == HOSTILE.partition("\n")[0] + r"\n# h\x00\x1b\u202e\u2028\uffff\ud800 日本語"
    [suite] = junit(results(trial("a\n", 1), trial("a\\n", 0)))
    assert len({test.name for test in suite}) == 2
    assert len({test.classname for suite in junit(several()) for test in suite}) == 3


def test_json_has_the_figures_of_both_arms_and_the_change():
    [entry] = json.loads(to_json(mixed(), previous=results(trial("bad", 1))))["results"]
    assert (entry["skill"]["passed"], entry["skill"]["graded"], entry["skill"]["errors"]) == (2, 3, 3)
    assert (entry["baseline"]["pass_rate"], entry["baseline"]["cost"]["total"]) == (0, 0.1)
    assert (entry["lift"]["value"], entry["lift"]["cases"], entry["triggers"]["score"]) == (0.5, 2, 0.5)
    assert (entry["change"]["regressed"], entry["change"]["score"], entry["stale"]) == ([{"case": "bad"}], -0.5, 1)
    assert entry["cases"][1]["failed_checks"][0]["evidence"] == "it did not"


def test_json_says_null_for_what_is_unknown():
    [entry] = json.loads(to_json(results(crash("a"))))["results"]
    arm = entry["skill"]
    assert {arm["pass_rate"], arm["score"], arm["opened"], arm["tokens"]["total"], entry["lift"]} == {None}


def test_write_evaluation_replaces_both_files_and_leaves_nothing_else(tmp_path):
    write_evaluation(several(), tmp_path / "new")
    paths = write_evaluation(hostile(), str(tmp_path / "new"))
    assert [path.name for path in paths] == ["EVALUATION.md", "EVALUATION.json"]
    assert [path.read_bytes().decode() for path in paths] == [to_markdown(hostile()), to_json(hostile())]
    assert set((tmp_path / "new").iterdir()) == set(paths)
    with pytest.raises(SkillEvalError, match="Can't write a report"):
        write_evaluation(several(), paths[0])


def test_json_lines_hold_every_trial_trigger_finding_and_gap():
    lines = [json.loads(line) for line in to_jsonl(mixed()).splitlines()]
    assert [line["type"] for line in lines] == ["trial"] * 9 + ["trigger"] * 4 + ["finding"] * 2 + ["missing"]
    assert (lines[2]["verdicts"][1]["status"], lines[2]["replies"]) == ("fail", ["Done."])


def test_the_tool_log_tells_no_calls_from_unknown_ones():
    others = [trial("a", 1, replies=(Reply("", tool_calls=calls),)) for calls in ([], None)]
    first, none, unknown = (
        json.loads(line)["calls"] for line in to_tool_log(results(trial("a", 1), *others)).splitlines()
    )
    assert [(call["turn"], call["name"], call["arguments"], call["output"]) for call in first] == [
        (1, "Read", {"file_path": "a"}, "A")
    ]
    assert (none, unknown) == ([], None)


@pytest.mark.parametrize(("of", "count"), [("trials", 9), ("cases", 4), ("triggers", 4)])
def test_rows_are_flat_and_alike(of, count):
    rows = mixed().to_rows(of)
    assert len(rows) == count
    assert {type(value) for row in rows for value in row.values()} <= {str, int, float, bool, type(None)}
    csv.DictWriter(io.StringIO(), rows[0]).writerows(rows)


def test_a_crash_has_no_score_or_cost_in_its_row():
    [row] = results(crash("a")).to_rows()
    assert (row["status"], row["score"], row["cost"], row["seconds"]) == ("error", None, None, None)
    with pytest.raises(SkillEvalError, match='"cases"'):
        mixed().to_rows("case")


def test_the_benchmark_passes_scores_at_four_fifths_and_gives_the_delta():
    found = results(trial("7", 0.8, 0.79), trial("7", 1, 1), trial("7", 0, 0.5, arm="baseline"), crash("7"))
    benchmark = json.loads(to_benchmark(found))
    assert [
        (r["eval_id"], r["configuration"], r["run_number"], r["result"]["pass_rate"]) for r in benchmark["runs"]
    ] == [
        (7, "with_skill", 1, 0.5),
        (7, "with_skill", 2, 1),
        (7, "without_skill", 1, 0),
    ]
    assert benchmark["runs"][0]["eval_name"] == "7 (3 of 4 graded)"
    summary = benchmark["run_summary"]
    assert list(summary) == ["with_skill", "without_skill", "delta"]
    assert summary["with_skill"]["pass_rate"] == {"mean": 0.75, "stddev": 0.3536, "min": 0.5, "max": 1}
    assert summary["delta"] == {"pass_rate": "+0.75", "time_seconds": "+0.0", "tokens": "+0"}


def test_the_benchmarks_delta_owes_nothing_to_opening_the_skill_or_to_a_lost_baseline():
    def opened(arm):
        made = trial("a", 1, arm=arm)
        return evolve(made, verdicts=(*made.verdicts, Verdict("pass" if arm == "skill" else "fail", in_lift=False)))

    found = results(opened("skill"), opened("baseline"), trial("b", 0), crash("b", arm="baseline"))
    benchmark = json.loads(to_benchmark(found))
    assert benchmark["run_summary"]["delta"]["pass_rate"] == "+0.00"
    assert "1 of 2 cases that were graded in both arms" in benchmark["notes"][-1]


def test_the_benchmark_leaves_out_unknown_tokens_and_says_when_it_pools():
    benchmark = json.loads(to_benchmark(results(trial("a", 1, usage=None))))
    assert list(benchmark["run_summary"]["with_skill"]) == ["pass_rate", "time_seconds"]
    pooled = json.loads(to_benchmark(several()))
    assert pooled["metadata"]["evals_run"] == [1, 2, 3]
    assert "pools several" in pooled["notes"][1]


def test_the_benchmark_gives_the_viewer_no_text_where_it_escapes_none():
    benchmark = json.loads(to_benchmark(results(trial("<b>", 0, evidence='" onclick="x'))))
    assert benchmark["metadata"]["evals_run"] == [1]
    assert '"' not in benchmark["runs"][0]["expectations"][0]["evidence"]


def test_a_failed_check_reads_as_what_was_expected():
    failed = results(trial("a", 0, text="a.md matches /x/"))
    assert 'message="passes: 0/1; expected, but not so: a.md matches /x/"' in to_junit(failed)
    assert "expected, but not so in 1 of 1 trial: a.md matches /x/" in to_markdown(failed)


def test_the_agents_trials_and_trigger_runs_stand_under_one_label():
    [line] = [line for line in to_markdown(mixed()).splitlines() if line.startswith("**Agent**")]
    assert " trials; " in line
    assert line.endswith("trigger runs")
