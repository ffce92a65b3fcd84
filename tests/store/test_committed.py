import json
import shutil
import subprocess

import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st

from skilleval import Case, Reply, Results, Suite, Trial, Usage, Verdict, load_suite
from skilleval.assertions import Criterion, Regex
from skilleval.store import ResultStore, StoreError
from tests.store.wiring import MODEL, USAGE, asked, committed, edit, greet, run, sweep, write_suite


def cloned(store):
    shutil.rmtree(store.directory / ".history")
    return store


def crash(id="a", error="rate_limit: slow down"):
    return Trial(case_id=id, model=MODEL, status="error", error=error)


@pytest.mark.parametrize("format", ["json", "yaml"])
def test_the_committed_part_alone_gives_the_same_figures_and_reasons(suite, store, format):
    def agent(request, workspace):
        if "b" in request.prompt:
            return Reply("Hi", stop_reason="timeout", seconds=4.5, usage=Usage(output_tokens=3, partial=True))
        return evolve(greet(request, workspace), seconds=2.0, preloaded=[skill.name for skill in workspace.skills])

    fresh = sweep(suite, agent, trials=3)
    ResultStore(store.directory, format=format).save(fresh)
    assert (store.directory / "greeter" / f"results.{format}").exists()
    loaded = cloned(store).load(suite)
    assert loaded.lift() == fresh.lift()
    assert loaded.usage == fresh.usage
    assert [(t.status, t.hits, t.activated) for t in loaded.triggers] == [
        (t.status, t.hits, t.activated) for t in fresh.triggers
    ]
    assert str(loaded) == str(fresh)


def test_an_unchanged_rerun_leaves_the_file_byte_for_byte(suite, store, file):
    words = iter(range(100))

    def agent(request, workspace):
        return Reply(f"Hello {next(words)}", usage=Usage(cost=next(words) / 7))

    store.save(sweep(suite, agent))
    before = file.read_bytes()
    store.save(sweep(suite, agent))
    assert file.read_bytes() == before
    assert before.endswith(b"}\n")
    assert [line["case"] for line in json.loads(before)["entries"] if isinstance(line, dict)] == ["a", "b"]
    assert len(store.history()) == 2


def test_saving_some_entries_keeps_the_others(suite, store, file):
    store.save(sweep(suite) + sweep(suite, model="acme/large"))
    before = committed(store)
    store.save(Results.from_trials(suite, [run(suite.cases[0], lambda *_: "No.", skills=suite.skills)]))
    loaded = store.load()
    assert [(c.model, c.id) for c in loaded.cases if c.status == "fail"] == [(MODEL, "a")]
    assert (len(loaded.cases), len(loaded.triggers)) == (4, 4)
    assert [name for name, content in committed(store).items() if content != before[name]] == [file.name]
    assert len(set(file.read_bytes().splitlines()) - set(before[file.name].splitlines())) == 1


def test_a_deleted_case_or_query_leaves_and_a_filtered_one_stays(suite, store, tmp_path):
    store.save(sweep(suite))
    store.save(sweep(suite.select(ids="a")))
    store.save(sweep(load_suite(suite.skills[0].path / "evals/evals.json")))
    store.save(sweep(load_suite(suite.skills[0].path / "evals/triggers.json")))
    assert (len(store.load().cases), len(store.load().triggers)) == (2, 2)
    smaller = write_suite(tmp_path / "project", ids=["a"], queries=["Greet Ana"])
    store.save(sweep(smaller, model="acme/large"))
    assert {case.id for case in store.load().cases} == {"a"}
    assert {trigger.query for trigger in store.load().triggers} == {"Greet Ana"}


def test_a_case_deleted_from_a_suite_built_in_python_leaves_and_a_selected_away_one_stays(suite, store):
    coded = Suite("coded", [Case(id, "Greet.", [Regex("Bonjour")]) for id in "abc"])
    store.save(sweep(coded))
    store.save(sweep(coded.select(ids=["a", "b"]).select(ids="a")))
    assert [case.id for case in store.load().cases] == ["a", "b", "c"]
    store.save(sweep(Suite("coded", coded.cases[:2]).select(ids="a")))
    assert [case.id for case in store.load().cases] == ["a", "b"]


def test_a_file_that_is_broken_for_now_deletes_nothing(suite, store):
    store.save(sweep(suite))
    (suite.skills[0].path / "evals/evals.json").write_text("{")
    store.save(sweep(suite.select(ids="a")))
    assert len(store.load().cases) == 2


def test_an_error_does_not_displace_a_result_that_still_holds(suite, store, file, caplog):
    store.save(sweep(suite))
    before = file.read_bytes()
    store.save(Results.from_trials(suite, [crash()], triggers=asked(suite, error="rate_limit: slow down")))
    assert file.read_bytes() == before
    assert "earlier result stays" in caplog.text
    assert store.history()[-1].summary.errors == 1
    edit(suite.skills[0].path / "greet.sh", "bonjour", "salut")
    store.save(Results.from_trials(suite, [crash(), crash("b", "cancelled: not run")]))
    assert [(case.status, case.stale) for case in store.load(suite).cases] == [("error", False), ("pass", True)]


def test_a_baseline_of_an_older_prompt_gives_no_lift(suite, store):
    store.save(sweep(suite.select(ids="a")))
    changed = evolve(suite, cases=[evolve(suite.cases[0], prompt="Greet them all.")])
    store.save(Results.from_trials(changed, [run(changed.cases[0], skills=suite.skills)]))
    assert store.load(changed).lift() is None


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: f"<<<<<<< HEAD\n{text}=======\n{text}>>>>>>> main\n", ".json:1: has merge-conflict"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "Update skilleval"),
        (lambda text: '{"schema": 3, "models": {}}', "not written by skilleval"),
        (lambda text: "[]", "not written by skilleval"),
        (lambda text: text[:200], "not JSON"),
        (lambda text: "", "not JSON"),
        (
            lambda text: text.replace('"pp",false', '"pp","false"'),
            "damaged.*activated",
        ),
        (lambda text: text.replace('"version": 2', '"version": "2"'), "damaged.*version"),
        (lambda text: text.replace('"pass",1,', '"pass",7,'), "damaged"),
        (lambda text: text.replace('"pp"', '"p"'), "damaged.*marks"),
        (lambda text: text.replace('["greeter"]', '"greeter"'), "damaged"),
        (lambda text: text.replace('"suite": "greeter"', '"suite": "other"'), 'the suite "other"'),
    ],
)
def test_a_file_that_is_not_ours_to_read_is_refused_and_left_alone(suite, store, file, damage, message):
    results = sweep(suite.select(ids="a"))
    store.save(results)
    file.write_text(text := damage(file.read_text()))
    for use in (store.load, lambda: store.load(suite), lambda: store.save(sweep(suite))):
        with pytest.raises(StoreError, match=message):
            use()
    assert file.read_text() == text
    assert len(store.history()[-1].results.cases) == 2


def test_results_are_not_given_to_a_query_that_was_edited_in_the_store_too(suite, store, file):
    store.save(sweep(suite))
    edit(file.with_name("results.json"), '"query":"Greet Ana"', '"query":"Greet Bo"')
    with pytest.raises(StoreError, match=r"Greet Ana .* has been edited"):
        store.load()


def test_a_file_that_git_gave_windows_line_ends_reads_the_same(suite, store, file):
    store.save(sweep(suite))
    before = store.load()
    file.write_bytes(b"\xef\xbb\xbf" + file.read_bytes().replace(b"\n", b"\r\n"))
    assert store.load() == before


def test_any_suite_name_stays_inside_and_has_its_own_file(store):
    names = [
        "../x",
        "x",
        "X",
        "/x",
        "x/",
        "..",
        ".history",
        "con",
        "a" * 300,
        "a" * 301,
        "日本",
        "本日",
        "x\0",
        "\udc80",
    ]
    for name in names:
        store.save(sweep(Suite(name, [Case("../a|\n", "Go.", [lambda outcome: True])]), lambda *_: "ok"))
    files = list(store.directory.parent.rglob("results.json"))
    assert len({str(file).lower() for file in files if file.parent.parent == store.directory}) == len(names)
    assert sorted(case.suite for case in store.load().cases) == sorted(names)


@settings(max_examples=15)
@given(text=st.text(min_size=1).filter(str.strip), format=st.sampled_from(["json", "yaml"]))
def test_any_text_comes_back_as_it_was(tmp_path_factory, text, format):
    store = ResultStore(tmp_path_factory.mktemp("store"), format=format)
    verdicts = (Verdict("fail", text=text, evidence=text),)
    trial = Trial(case_id=text, model=text, status="fail", score=0, verdicts=verdicts)
    store.save(Results.from_trials(Suite("s", [Case(text, "Go.")]), [trial]))
    assert store.load().cases[0].trials == store.history()[0].results.cases[0].trials == (trial,)


def test_the_file_names_no_path_of_this_machine(suite, store, file, tmp_path, home, temp):
    def check(outcome):
        raise AssertionError(f"{outcome.workspace.path}/a, {suite.skills[0].path}, {home}/b")

    case = evolve(suite.cases[0], assertions=[check])
    store.save(Results.from_trials(suite, [run(case)]))
    assert "<workspace>/a, ./greeter, ~/b" in file.read_text()
    assert str(tmp_path.parent) not in file.read_text()


def test_a_key_that_the_agent_prints_and_the_judge_quotes_is_in_no_file(store, monkeypatch):
    key = "sk-dummy-0123456789abcdef"
    monkeypatch.setenv("ANTHROPIC_API_KEY", key)

    class Quoting:
        def grade(self, criteria, outcome):
            return [Verdict("fail", evidence=key, reason=f"It said {key}.")]

    def agent(request, workspace):
        (workspace.path / f"{key}.txt").write_text(key)
        return Reply(key, log=key)

    suite = Suite("s", [Case("a", "Go.", [Criterion("It is discreet.")]), Case("b", "Go.")])
    by_hand = Trial(case_id="b", model=MODEL, status="error", error=key, log=key, replies=(Reply(key),))
    store.save(Results.from_trials(suite, [run(suite.cases[0], agent, judge=Quoting()), by_hand]))
    assert not [path for path in store.directory.rglob("*") if path.is_file() and key.encode() in path.read_bytes()]
    assert store.load().cases[0].trials[0].changes.files[0].read() == b"[secret]"


def test_git_sees_only_the_committed_part(suite, store):
    project = store.directory.parent
    git = ["git", "-C", project, "-c", "user.name=t", "-c", "user.email=t@example.invalid"]
    subprocess.run([*git, "init", "-qb", "trunk"], check=True)
    subprocess.run([*git, "commit", "-qm", "Start", "--allow-empty"], check=True)
    store.save(sweep(suite))
    seen = subprocess.check_output([*git, "ls-files", "--others", "--exclude-standard", "results"], text=True)
    assert seen.split() == [
        "results/.skilleval-store",
        *(f"results/greeter/{name}" for name in sorted(committed(store))),
    ]
    [made] = store.history()
    assert (made.branch, made.commit) == (
        "trunk",
        subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip(),
    )


def test_three_cases_and_fourteen_queries_on_twelve_models_are_small(tmp_path, store):
    queries = [
        f"{'Greet' if n % 2 else 'Thank'} guest {n} " + "and say a few more words about it " * 5 for n in range(14)
    ]
    suite = write_suite(tmp_path / "project", "abc", queries)

    class Wordy:
        def grade(self, criteria, outcome):
            passed = "pass" if outcome.workspace.skills else "fail"
            first, *others = [
                Verdict(passed, text=each.text, reason="why " * 60, evidence="quote " * 30, verified=True)
                for each in criteria
            ]
            return [evolve(first, usage=USAGE), *others]

    criteria = [Criterion(f"The answer meets requirement {n} of the style guide in full.") for n in range(2)]
    suite = evolve(suite, cases=[evolve(case, assertions=[*case.assertions, *criteria]) for case in suite.cases])
    sweeps = (sweep(suite, model=f"anthropic/claude-sonnet-4-{n}", trials=3, judge=Wordy()) for n in range(12))
    store.save(sum(sweeps, Results()))
    assert sum(map(len, committed(store).values())) < 260_000 / 3


def test_reading_an_absent_store_makes_nothing(suite, store):
    loaded = store.load(suite)
    assert (len(loaded.missing), loaded.passed, len(store.history()), store.prune(keep=0)) == (4, False, 0, 0)
    assert not store.directory.exists()


def test_a_skills_own_folder_is_refused(suite):
    with pytest.raises(StoreError, match="folder of its own"):
        ResultStore(suite.skills[0].path).save(sweep(suite))
