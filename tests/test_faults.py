"""Faults that tools of this kind have shipped, from a sweep's start to its reports. Each part has its own tests too."""

import asyncio
import contextlib
import json
import logging
import os
import sqlite3
import subprocess
import sys
import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from skilleval import (
    Case,
    Judge,
    Reply,
    ResultStore,
    SkillEvalError,
    Suite,
    Trigger,
    Usage,
    gate,
    reports,
    run_suite,
    run_trial,
    run_trigger,
)
from skilleval.assertions import Contains, Criterion, FileExists
from skilleval.harnesses import ApiAgent, FunctionHarness
from skilleval.testing import Call, Fail, Stall
from tests.fault_run import leftovers
from tests.harnesses.test_cli_endings import INIT, answer_event, result, stand_in  # noqa: F401
from tests.harnesses.test_contract import WRITE, agent  # noqa: F401
from tests.judge.answers import answer
from tests.runner.test_reuse import Judge as OwnJudge
from tests.runner.test_reuse import project  # noqa: F401
from tests.store.wiring import edit

# ruff: noqa: F811
ROOT, KEY = Path(__file__).parent.parent, "sk-dummy-0123456789abcdef"
POLITE = Suite("polite", [Case("a", "Greet.", [Criterion("It is polite.")])])


def on(model):
    return ApiAgent("claude-sonnet-4-6", base_url=model.url, api_key=KEY, retries=0)


def python(*arguments, within=(), **env):
    command = [*within, sys.executable, *arguments]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("ending", [[result("Hello", api_error_status=429)], []], ids=["limited", "no last event"])
def test_a_program_that_only_seems_to_succeed_is_retried_and_never_graded(stand_in, ending, tmp_path):
    harness = stand_in(INIT, answer_event("Hello"), *ending, then=f"echo run >>{tmp_path}/count/runs", retries=1)
    trial = run_trial(Case("a", "Go.", [Contains("Hello")]), harness, allow=tmp_path / "count")
    assert (trial.status, trial.score, trial.verdicts) == ("error", None, ())
    assert (tmp_path / "count/runs").read_text().split() == ["run", "run"]


def test_a_child_that_keeps_writing_is_dead_before_the_file_is_graded(stand_in, sandbox):
    def is_still(outcome):
        before = outcome.workspace.read_text("log")
        time.sleep(0.2)
        return outcome.workspace.read_text("log") == before != ""

    hang = "touch right; setsid sh -c 'while :; do echo x >>log; sleep 0.01; done' & sleep 600"
    case = Case("a", "Go.", [is_still, FileExists("right")], timeout=2)
    trial = run_trial(case, stand_in(INIT, answer_event("Working."), then=hang), sandbox=sandbox)
    assert (trial.status, trial.replies[0].stop_reason) == ("pass", "timeout"), trial.verdicts


@pytest.mark.parametrize("kind", ["messages", "claude", "codex"])
def test_a_model_that_falls_silent_is_no_failure_of_the_agents(kind, agent):
    for timeout in (2, 8, 30):  # How long a program takes to start depends on the machine.
        harness, _ = agent([WRITE, Stall()])
        trial = run_trial(Case("a", "Go.", [Contains("Done")], timeout=timeout), harness)
        if trial.replies and trial.status == "error":
            break
    assert (trial.status, trial.score, trial.replies[0].stop_reason) == ("error", None, "timeout")
    assert trial.error.startswith("timeout: The time ran out while the model had been silent")


def test_what_passes_before_a_silence_stands_and_a_stricter_check_does_not_fail_it(serve, tmp_path):
    def sweep(*checks):
        suite = Suite("s", [Case("a", "Go.", checks, timeout=2)])
        return run_suite(suite, on(model), store=tmp_path / "store").cases[0].status, len(model.requests)

    model = serve([WRITE, Stall()])
    assert sweep(FileExists("a.txt")) == ("pass", 2)
    assert sweep(FileExists("a.txt"), Contains("Done")) == ("error", 2)


def test_an_agent_whose_own_command_hangs_does_fail(serve):
    harness = on(serve(Call("Bash", {"command": "sleep 600"})))
    assert run_trial(Case("a", "Go.", [Contains("Done")], timeout=1.5), harness).status == "fail"


FULL_DISK = """
import json, os, sys, threading
from skilleval import Case, Suite, run_suite
from skilleval.assertions import Regex
from skilleval.harnesses import FunctionHarness

ready, graded = threading.Event(), threading.Event()

def agent(request, workspace):
    if request.prompt == "fill":
        ready.wait(60)
        workspace.run(["sh", "-c", f"{sys.argv[1]}; sleep 600"], timeout=30)
    elif request.prompt == "suffer":  # It is graded when the disk has room again, and has written nothing.
        workspace.path
        ready.set()
        graded.wait(60)
    else:
        (workspace.path / "out").write_text("right")
    return "Done."

def note(event):
    if event.kind == "finish" and event.case == "fill":
        graded.set()

cases = [Case(id, id, [Regex("right", path="out")]) for id in ("fill", "suffer", "a", "b", "c")]
results = run_suite(Suite("s", cases), FunctionHarness(agent), concurrency=2, on_event=note, sandbox=False)
print(json.dumps([(case.trials[0].error or case.status.value).partition(":")[0] for case in results.cases]))
assert os.listdir(os.environ["TMPDIR"]) == []
"""


@pytest.mark.parametrize("filler", ["head -c 50000000 /dev/zero >big", "seq 1000 | xargs touch"])
def test_a_full_disk_is_an_error_of_the_trials_that_met_it_and_the_rest_go_on(filler):
    mount = 'mount -t tmpfs -o size=8m,nr_inodes=500 small "$TMPDIR" && exec "$@"'
    small_disk = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    if sys.platform != "linux" or subprocess.run([*small_disk, "true"], capture_output=True).returncode:
        pytest.skip("no small disk can be mounted here")
    printed = python("-c", FULL_DISK, filler, within=small_disk)
    assert json.loads(printed) == ["disk_full", "disk_full", "pass", "pass", "pass"]


def test_japanese_gets_from_the_files_to_the_store_and_the_reports_under_any_locale(serve, make_skill, tmp_path):
    evals = {"evals": [{"id": "挨拶", "prompt": "挨拶して", "assertions": [{"type": "regex", "pattern": "今日は"}]}]}
    skill = make_skill(body="敬語を使う", files={"evals/evals.json": json.dumps(evals, ensure_ascii=False)})

    def script(request):
        if not request.calls:
            return Call("Skill", {"skill": "greeter"})
        return "今日は" if "敬語を使う" in request.text and request.prompt == "挨拶して" else "?"

    program = (
        "import sys; from skilleval import ResultStore, reports, run_suite; from skilleval.harnesses import ApiAgent\n"
        "skill, url, folder = sys.argv[1:]; store = ResultStore(folder + '/store')\n"
        "print(run_suite(skill, ApiAgent('claude-x', base_url=url, api_key=''), baseline=False, store=store))\n"
        "reports.write_evaluation(store.load(), folder); reports.write_run_folder(store.load(), folder)"
    )
    python("-c", program, skill, serve(script).url, tmp_path, LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    [case] = ResultStore(tmp_path / "store").load(skill).cases
    assert (case.id, case.status, case.stale, case.trials[0].replies[0].text) == ("挨拶", "pass", False, "今日は")
    assert "挨拶" in (tmp_path / "EVALUATION.md").read_text(encoding="utf-8")
    assert [file.name for file in tmp_path.glob("*/PASS*")] == ["PASS_挨拶.md"]


@pytest.mark.parametrize("then", ["kill -9 $$", "sleep 600"])
def test_a_program_that_crashes_or_hangs_is_an_error_for_a_negative_query(stand_in, make_skill, then):
    harness = stand_in(INIT, answer_event("No skill is needed."), then=then, retries=0, timeout=1)
    found = run_trigger(Trigger("Add 2 and 2", False), harness, skills=make_skill(), runs=1)
    assert (found.status, found.runs) == ("error", 0)


@pytest.mark.parametrize(("fault", "raw"), [("I'd rather not.", "I'd rather not."), (Fail(503, "Down"), "Down")])
def test_after_a_judge_that_gave_no_verdict_the_next_run_asks_only_the_judge(serve, fault, raw, tmp_path):
    model, store, steps = serve("Good day."), ResultStore(tmp_path / "store"), [fault]
    judge = Judge(on(serve(lambda _: steps[-1])))
    assert gate(run_suite(POLITE, on(model), judge=judge, store=store)).exit_code == 2
    [verdict] = store.load().cases[0].trials[0].verdicts
    assert (verdict.status, raw in verdict.evidence) == ("error", True)
    steps.append(answer(1, evidence="Good day."))
    assert run_suite(POLITE, on(model), judge=judge, store=store).passed
    assert (len(model.requests), store.load().passed) == (1, True)


def test_one_pass_and_three_crashes_pass_no_gate(tmp_path):
    texts, store = ["Hello"], ResultStore(tmp_path / "store")
    suite = Suite("s", [Case("a", "Go.", [Contains("Hello")])])
    results = run_suite(suite, FunctionHarness(lambda *_: texts.pop()), trials=4, store=store)
    for found in (results, store.load()):
        assert (found.passed, gate(found, min_pass_rate=0).exit_code) == (False, 2)
        assert "1 of 4 graded" in str(found)


def test_a_trial_without_usage_makes_the_total_partial_in_the_store_too(tmp_path):
    replies = [Reply("Hello", usage=Usage(input_tokens=7, output_tokens=3, cost=0.5)), Reply("Hello")]
    suite, store = Suite("s", [Case("a", "Go.", [Contains("Hello")])]), ResultStore(tmp_path / "store")
    results = run_suite(suite, FunctionHarness(lambda *_: replies.pop()), trials=2, store=store)
    for found in (results, store.load()):
        assert {trial.usage.cost for trial in found.cases[0].trials} == {0.5, None}
        assert (found.usage.cost, found.usage.partial, "partial" in str(found)) == (0.5, True, True)


@pytest.mark.parametrize("wanted", [{"ids": "b"}, {"tags": "slow"}])
def test_a_filter_that_matches_no_case_is_an_error(wanted):
    with pytest.raises(SkillEvalError, match=r"(?i)no case"):
        run_suite(POLITE.select(**wanted), FunctionHarness(lambda *_: "Hello"), judge=None)


def test_a_key_that_is_in_no_variable_is_in_no_stored_file_log_or_report(serve, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "skilleval")
    leak = Call("Write", {"file_path": "key.txt", "content": f"{KEY}\n" * 50})
    judge = Judge(on(serve([f"It printed {KEY}", answer(0, evidence=KEY, reason=f"It said {KEY}")])))
    store = ResultStore(tmp_path / "store")
    results = run_suite(POLITE, on(serve([leak, f"It is {KEY}"])), judge=judge, store=store)
    assert results.cases[0].trials[0].verdicts[0].reason == "It said [secret]"
    reports.write_run_folder(results, tmp_path / "runs")
    reports.write_evaluation(results, tmp_path)
    texts = [getattr(reports, name)(results) for name in reports.__all__ if name.startswith("to_")]
    written = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    with contextlib.closing(sqlite3.connect(store.directory / ".history/history.sqlite")) as history:
        [(_, packed)] = history.execute("SELECT * FROM contents")
    everything = b"".join([*written, zlib.decompress(packed), *map(str.encode, [*texts, caplog.text, str(results)])])
    assert KEY.encode() not in everything


def test_an_api_agent_a_judge_and_a_store_work_under_a_running_loop_and_off_the_main_thread(serve, tmp_path):
    harness, judge = on(serve("Good day.")), Judge(on(serve(answer(1))))

    def run(name):
        results = run_suite(POLITE, harness, judge=judge, store=tmp_path / name)
        return results.passed, results.usage, ResultStore(tmp_path / name).load().passed

    async def notebook():
        return run("notebook")

    with ThreadPoolExecutor() as threads:
        assert (in_script := run("script")) == asyncio.run(notebook()) == threads.submit(run, "thread").result()
    assert in_script[0]


def called_off():
    (cancel := threading.Event()).set()
    return {"cancel": cancel}


CHANGES = {
    "skill": lambda project: edit(project.skill / "greet.sh", "bonjour", "salut"),
    "description": lambda project: edit(project.skill / "SKILL.md", "Greets people", "Greets all"),
    "check": lambda project: edit(project.evals, "Bonjour", "Bon"),
    "harness": lambda project: setattr(project.agent, "version", "2"),
}


@pytest.mark.parametrize(
    ("change", "tier", "stop"),
    [
        ("skill", "evals", called_off()),
        ("check", "evals", called_off()),
        ("harness", "evals", called_off()),
        ("harness", "evals", {"max_cost": 0}),
        ("description", "triggers", called_off()),
        ("harness", "triggers", {"max_cost": 0}),
    ],
)
def test_a_stopped_sweep_leaves_no_old_answer_to_pass_for_a_new_one(project, change, tier, stop, tmp_path):
    project.prime(tiers=tier)
    CHANGES[change](project)
    assert gate(project.run(tiers=tier, **stop)).exit_code == 2
    (merged := ResultStore(tmp_path / "merged")).merge(project.store)
    for found in (project.store.load(), project.store.load(project.skill), merged.load()):
        assert gate(found, allow_missing=True).exit_code == 2
    project.run(tiers=tier, only="new")
    assert gate(project.store.load()).passed


def test_a_stopped_sweep_with_another_judge_is_not_passed_by_the_old_one(project):
    project.prime(project.judged(), judge=OwnJudge())
    (other := OwnJudge()).model = "acme/strict"
    project.run(project.judged(), judge=other, **called_off())
    assert gate(project.store.load(project.judged())).exit_code == 2


def test_a_stopped_sweep_leaves_the_results_that_still_hold_and_hides_no_failure_that_it_saw(project):
    project.prime(tiers="evals", trials=3)
    before = project.file.read_bytes()
    assert gate(project.run(tiers="evals", trials=3, **called_off())).exit_code == 2
    assert (gate(project.store.load()).exit_code, project.file.read_bytes()) == (0, before)
    project.agent.fails = {"Greet a.", "Greet b."}
    project.run(tiers="evals", trials=3, max_cost=2, concurrency=1)
    assert not gate(project.store.load()).passed


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_short_fault_run_finds_nothing():
    options = "--trials 36 --agents messages responses chat --patience 3 --seed 1"
    assert python("-m", "tests.fault_run", *options.split()).endswith("\n0 problems\n")


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_fault_run_would_notice_what_is_left(temp):
    before = leftovers.handles()
    with (temp / "open").open("w"), subprocess.Popen(["cat"], stdin=subprocess.PIPE) as child:
        _, problems = leftovers.left(temp, before, patience=0)
    assert {f"the file {temp}/open is open", f"{temp}/open is left"} <= set(problems)
    assert any(problem.startswith(f"the process {child.pid} ") for problem in problems)
