import importlib.util
import re
import shutil
import subprocess
import tempfile

import pytest
from attrs import evolve

from skilleval import (
    Case,
    Hook,
    Outcome,
    Reply,
    Repository,
    Results,
    ResultStore,
    Suite,
    Trial,
    Verdict,
    Workspace,
    WorkspaceGroup,
    load_suite,
    run_trial,
)
from skilleval.assertions import CodeJudge, Contains, Criterion
from skilleval.harnesses import FunctionHarness
from tests.store.wiring import edit, greet, run, sweep


def stale(results):
    return [case.stale for case in results.cases], [trigger.stale for trigger in results.triggers]


def parts(*assertions, **settings):
    """The fingerprints that a store gives a trial of this case."""
    suite = Suite("s", [Case("a", "Go.", assertions, **settings)])
    with tempfile.TemporaryDirectory() as folder:
        ResultStore(folder).save(Results.from_trials(suite, [Trial(case_id="a", model="m", status="pass")]))
        return ResultStore(folder).load().cases[0].trials[0].fingerprints


@pytest.mark.parametrize(
    ("place", "old", "new", "cases", "triggers"),
    [
        ("evals/files/name.txt", "Ana", "Ada", [True, True], False),
        ("greet.sh", "bonjour", "Bonjour", [True, True], False),
        ("evals/evals.json", "Greet a.", "Greet a!", [True, False], False),
        ("evals/evals.json", "Bonjour", "bonjour", [True, True], False),
        ("SKILL.md", "French", "Welsh", [True, True], False),
        ("SKILL.md", "Greets people", "Greets anyone", [True, True], True),
        ("evals/evals.json", '"id"', '\n"id"', [False, False], False),
    ],
)
def test_one_changed_byte_makes_its_results_stale(suite, store, place, old, new, cases, triggers):
    store.save(sweep(suite))
    edit(suite.skills[0].path / place, old, new)
    assert stale(store.load(suite.skills[0].path)) == (cases, [triggers] * 2)


def test_a_checkout_elsewhere_is_not_stale(suite, store, tmp_path):
    store.save(sweep(suite))
    moved = shutil.copytree(tmp_path / "project", tmp_path / "other" / "place", copy_function=shutil.copy)
    loaded = ResultStore(moved / "results").load(moved)
    assert (stale(loaded), loaded.missing) == (([False] * 2, [False] * 2), ())


def test_a_store_inside_the_skill_is_no_part_of_it(suite):
    store = ResultStore(suite.skills[0].path / "kept" / "results")
    store.save(sweep(suite))
    assert stale(store.load(suite))[0] == [False, False]


def test_an_edit_between_running_and_saving_is_noticed(suite, store):
    results = sweep(suite)
    edit(suite.skills[0].path / "SKILL.md", "Greets people", "Greets anyone")
    store.save(results)
    assert stale(store.load(suite.skills[0].path)) == ([True] * 2, [True] * 2)


def test_an_edit_while_the_agent_runs_is_noticed(suite, store):
    def agent(request, workspace):
        assert workspace.read_text(*workspace.list_files()) == "Ana\n"
        edit(suite.skills[0].path / "evals/files/name.txt", "Ana", "Ada")
        return "Bonjour"

    store.save(Results.from_trials(suite, [run(suite.cases[0], agent, skills=suite.skills)]))
    assert stale(store.load(suite))[0] == [True]


def test_a_linked_copy_has_the_fingerprint_of_its_source(suite, store):
    def agent(request, workspace):
        workspace.link_skills(".claude/skills")
        return "Bonjour"

    case = suite.cases[0]
    trial = run_trial(case, FunctionHarness(agent), skills=suite.skills, sandbox=False)
    store.save(Results.from_trials(suite, [trial]))
    assert stale(store.load(suite))[0] == [False]


def test_a_shared_copy_has_the_fingerprint_of_the_skill_as_it_was_copied(suite, store):
    case = suite.cases[0]
    with WorkspaceGroup() as group, Workspace.for_case(case, skills=suite.skills, group=group) as workspace:
        outcome = Outcome(case, [Reply("Bonjour")], workspace)
        before = Trial.from_outcome(outcome, [], model="m").fingerprints
        edit(suite.skills[0].path / "greet.sh", "bonjour", "salut")
        workspace.link_skills(".claude/skills")
        trial = Trial.from_outcome(outcome, [], model="m")
    store.save(Results.from_trials(suite, [trial]))
    assert (trial.fingerprints.skills == before.skills, stale(store.load(suite))[0]) == (False, [False])


def test_what_has_no_result_is_missing_on_each_model(suite, store):
    store.save(sweep(suite) + sweep(suite.select(ids="a"), model="acme/large"))
    assert [(each.model, each.case) for each in store.load(suite).missing] == [("acme/large", "b")]
    assert store.load(load_suite(suite.skills[0].path).select(ids="a")).missing == ()


def test_grading_and_labels_are_apart_from_what_the_agent_saw():
    plain = parts(Contains("x"))
    for graded in (
        parts(Contains("y")),
        parts(Contains("x"), threshold=0.5),
        parts(Contains("x"), expected_output="x"),
    ):
        assert (graded.case == plain.case, graded.checks == plain.checks) == (True, False)
    assert parts(Contains("x"), tags=["t"], policy="always", name="n", trials=3) == plain
    for seen in ({"system": "Be brief."}, {"max_turns": 2}, {"tools": [greet]}, {"setup": [Hook("true")]}):
        assert parts(Contains("x"), **seen).case != plain.case


def test_keys_and_ports_are_no_part_of_a_fingerprint():
    def env(key, port, level="1"):
        return parts(env={"API_KEY": key, "URL": f"http://127.0.0.1:{port}/v1", "LEVEL": level})

    assert env("dummy-key-one", 80) == env("dummy-key-two", 81) != env("dummy-key-one", 80, "2")


def test_a_password_in_an_address_is_left_out_and_the_rest_counts():
    def env(url):
        return parts(env={"DATABASE": url})

    assert env("pg://a:password-1@one/db") == env("pg://a:password-2@one/db") != env("pg://a:password-1@two/db")
    assert parts(env={"ANSWER_KEY": "the-answer-1"}) != parts(env={"ANSWER_KEY": "the-answer-2"})


def test_a_check_is_known_by_its_code_and_the_values_it_reads():
    def has(word):
        return lambda outcome: re.search(word, outcome.text) is not None

    assert parts(has("a")) == parts(has("a")) != parts(has("b"))
    assert parts(has(re.compile("a"))) != parts(has(re.compile("b")))
    longer, shorter = lambda outcome: len(outcome.text) > 1, lambda outcome: len(outcome.text) < 1
    assert parts(longer) != parts(shorter)


def test_what_a_check_counts_as_it_runs_is_no_part_of_it():
    seen = []

    class Counting:
        def __init__(self, word):
            self.word, self.calls = word, 0

        def check(self, outcome):
            self.calls += 1
            seen.append(outcome.text)
            return Verdict("pass")

    check = Counting("a")
    before = parts(check)
    assert run(Case("a", "Go.", [check])).fingerprints.checks == before.checks != parts(Counting("b")).checks


def test_the_functions_that_a_check_calls_count_and_its_comments_and_place_do_not(tmp_path):
    def imported(name, text):
        (tmp_path / f"{name}.py").write_text(text)
        spec = importlib.util.spec_from_file_location(name, tmp_path / f"{name}.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return module.check

    text = "LIMIT = 3\ndef short(text):\n    return len(text) < LIMIT\ndef check(o):\n    return short(o.text)\n"
    first = parts(imported("one", text))
    assert parts(imported("two", "# Moved.\n\n" + text.replace("o.text)", "o.text)  # Why."))) == first
    assert parts(imported("three", text.replace("<", ">"))) != first
    assert parts(imported("four", text.replace("3", "4"))) != first
    running = imported("five", text.replace("<", ">"))
    (tmp_path / "five.py").write_text(text)
    assert parts(running) != first


def test_a_script_counts_by_content_and_its_suite_does_not(tmp_path):
    (script := tmp_path / "judge.py").write_text("print(1)")
    check = CodeJudge(["python", script], folder=tmp_path)
    before = parts(check)
    (tmp_path / "evals.json").write_text("{}")
    assert parts(check) == before
    script.write_text("print(0)")
    assert parts(check).checks != before.checks


def test_a_local_repository_counts_by_its_commit(tmp_path):
    git = ["git", "-C", tmp_path, "-c", "user.name=t", "-c", "user.email=t@example.invalid"]
    subprocess.run([*git, "init", "-q"], check=True)
    subprocess.run([*git, "commit", "-qm", "One", "--allow-empty"], check=True)
    before = parts(setup=[Repository(tmp_path)])
    (tmp_path / "untracked").touch()
    assert parts(setup=[Repository(tmp_path)]) == before
    subprocess.run([*git, "commit", "-qm", "Two", "--allow-empty"], check=True)
    assert parts(setup=[Repository(tmp_path)]) != before


def test_the_suites_instructions_to_the_judge_count(store):
    suite = Suite("s", [Case("a", "Go.", [Criterion("It is kind."), Contains("e")])], judge_instructions="Be strict.")
    store.save(sweep(suite))
    assert stale(store.load(suite))[0] == [False]
    assert stale(store.load(evolve(suite, judge_instructions="Be mild.")))[0] == [True]
